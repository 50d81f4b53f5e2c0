"""The covariance of one band under an inverse Wishart prior that the data weigh for themselves."""

import dataclasses

import numpy as np
from jaxtyping import Inexact
from scipy.linalg import eigh, solve_triangular
from scipy.special import gammaln

Square = Inexact[np.ndarray, "size size"]

_BORROWED_SHARES = 0.0, 0.4, 0.7, 0.9, 0.98
_SPARE_DEGREES = np.geomspace(0.1, 300, 18)
_LEVELS = np.geomspace(0.7, 1.4, 9)


@dataclasses.dataclass(frozen=True)
class Prior:
    """Worth `degrees` columns that have this `scatter`. `evidence` is the log marginal density."""

    degrees: float
    scatter: Square
    evidence: float

    def draw_root(self, scatter: Square, count: int, rng: np.random.Generator) -> Square:
        """R, lower triangular, where R'R is a posterior draw of the precision (Bartlett)."""
        size = len(scatter)
        parts = 1 + np.iscomplexobj(scatter)
        white = np.tensordot([1, 1j][:parts], rng.standard_normal((parts, size, size)), 1)
        squares = rng.chisquare(parts * (self.degrees + count - np.arange(size)[::-1]))
        triangle = (np.tril(white, -1) + np.diag(np.sqrt(squares))) / np.sqrt(parts)
        posterior = np.linalg.cholesky(self.scatter + scatter)
        return solve_triangular(posterior.T, triangle.T, lower=False).T

    def mean_root(self, scatter: Square, count: int) -> Square:
        """The same root for the posterior mean of the covariance."""
        degrees = self.degrees + count - len(scatter) - (not np.iscomplexobj(scatter))
        posterior = np.linalg.cholesky((self.scatter + scatter) / degrees)
        return solve_triangular(posterior, np.eye(len(scatter)), lower=True)


def log_evidence(
    eigenvalues: np.ndarray, count: int, degrees: np.ndarray, weight: np.ndarray, parts: int
) -> np.ndarray:
    """Of columns whose scatter has these eigenvalues, if the prior's is `weight` times I.

    A complex entry has two `parts`. The constant is that of `white_log_density`.
    """
    size = len(eigenvalues)
    half = parts / 2
    shapes = half * (degrees[..., None] - np.arange(size))
    gammas = np.sum(gammaln(shapes + half * count) - gammaln(shapes), -1)
    fit = (degrees + count) * np.sum(np.log1p(eigenvalues / weight[..., None]), -1)
    return gammas - half * (fit + count * size * np.log(half * weight))


def white_log_density(scatter: Square) -> float:
    return -(1 + np.iscomplexobj(scatter)) / 2 * float(np.trace(scatter).real)


def best_prior(scatter: Square, count: int, borrowed: Square | None) -> Prior:
    """Centred between the identity and what other bands suggest, wherever the evidence is most."""
    size = len(scatter)
    parts = 1 + np.iscomplexobj(scatter)
    spare = np.maximum(size, 8) * _SPARE_DEGREES[:, None]
    degrees = size + 1 + spare
    priors = []
    for share in _BORROWED_SHARES[: 1 if borrowed is None else None]:
        centre = (1 - share) * np.eye(size) + (0 if borrowed is None else share * borrowed)
        eigenvalues = np.maximum(eigh(scatter, centre, eigvals_only=True), 0)
        weight = spare * _LEVELS * eigenvalues.mean() / count
        evidence = log_evidence(eigenvalues, count, degrees, weight, parts)
        evidence -= parts / 2 * count * np.linalg.slogdet(centre)[1]
        best = np.unravel_index(evidence.argmax(), evidence.shape)
        priors.append(Prior(degrees[best[0], 0], weight[best] * centre, evidence[best]))
    return max(priors, key=lambda prior: prior.evidence)
