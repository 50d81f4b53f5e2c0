"""Gibbs draws of the links, given the innovations of a completed field."""

import copy
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Inexact
from scipy.special import gammaln

from ..._core.links import to_columns
from ..._inference.models.learned import Learned
from .bands import Bands, candidate_axes, find_bands
from .wishart import Prior, Square, best_prior, white_log_density

Innovations = Float[np.ndarray, "steps *factors"]

_TAIL_DEGREES = np.geomspace(3, 3000, 16)
# In log likelihood for each cell. Less would cost time and change no prediction by a percent.
_LEAST_GAIN = 0.01
_LEAST_TOTAL_GAIN = 30.0


def _tail_degrees(squares: np.ndarray, entries: int) -> float:
    """How alike the columns' sizes are: the best degrees of freedom of a multivariate t."""
    half = _TAIL_DEGREES / 2
    fit = np.mean(np.log1p(squares / _TAIL_DEGREES[:, None]), 1) * (half + entries / 2)
    density = gammaln(half + entries / 2) - gammaln(half) - entries / 2 * np.log(half) - fit
    return float(_TAIL_DEGREES[density.argmax()])


class Learner:
    """Each column is normal, with its band's covariance over a gamma weight of its own."""

    def __init__(self, bands: Bands, innovations: Innovations) -> None:
        self._bands = bands
        self._members = bands.members()
        self._steps = len(innovations)
        self._parts = 1 if bands.axes == (0,) else 2
        self._weights = np.ones(len(bands.of_columns))
        self._tails = np.full(len(self._members), _TAIL_DEGREES[-1])
        scatters = self._last_scatters = self._scatters([self._columns(innovations)])
        self._priors = self._best_priors(scatters)
        pairs = zip(self._priors, scatters[1:], strict=True)
        self.gain = sum(prior.evidence - white_log_density(scatter) for prior, scatter in pairs)

    def _columns(self, innovations: Innovations) -> np.ndarray:
        return to_columns(innovations, self._bands.axes, np) / np.sqrt(self._parts)

    def _scatters(self, draws: Sequence[np.ndarray]) -> list[Square]:
        def scatter(members: np.ndarray) -> Square:
            weighted = np.hstack([own[:, members] * self._weights[members] for own in draws])
            return weighted @ weighted.conj().T / len(draws)

        return list(map(scatter, self._members))

    def _best_priors(self, scatters: list[Square]) -> list[Prior]:
        counts = np.array([len(members) for members in self._members])
        shapes = np.array(
            [s * len(s) / max(np.trace(s).real, np.finfo(float).tiny) for s in scatters]
        )
        priors = []
        for band in range(1, len(counts)):
            shares = self._bands.nearness[band] * counts
            borrowed = np.tensordot(shares / shares.sum(), shapes, 1) if shares.any() else None
            priors.append(best_prior(scatters[band], counts[band], borrowed))
        return priors

    def roots(self, rng: np.random.Generator | None) -> Inexact[np.ndarray, "bands size size"]:
        """Given the last innovations: a draw, or with no `rng` the mean."""
        roots = [np.eye(len(self._last_scatters[0]))]
        for band, prior in enumerate(self._priors, 1):
            evidence = self._last_scatters[band], len(self._members[band])
            roots.append(prior.draw_root(*evidence, rng) if rng else prior.mean_root(*evidence))
        return np.array(roots)

    def step(
        self, *innovations: Innovations, rng: np.random.Generator | None, adapt: bool
    ) -> tuple["Learner", Learned]:
        """The next state, and a draw or with no `rng` the mean. `adapt` chooses new priors.

        The mean may average over the innovations of several completed fields.
        """
        draws = [self._columns(own[: self._steps]) for own in innovations]
        new = copy.copy(self)
        return new, new._take(draws, rng, adapt)  # noqa: SLF001

    def _take(
        self, draws: Sequence[np.ndarray], rng: np.random.Generator | None, adapt: bool
    ) -> Learned:
        scatters = self._scatters(draws)
        size = len(draws[0])
        if adapt:
            self._priors = self._best_priors(scatters)
        self._weights = self._weights.copy()
        self._tails = self._tails.copy()
        self._last_scatters = scatters
        roots = self.roots(rng)
        entries = self._parts * size
        for band, members in enumerate(self._members[1:], 1):
            white = [roots[band] @ own[:, members] for own in draws]
            squares = self._parts * np.sum(np.abs(white) ** 2, (0, 1)) / len(draws)
            if adapt:
                self._tails[band] = _tail_degrees(squares, entries)
            degrees = np.full(len(members), self._tails[band] + entries)
            gammas = rng.chisquare(degrees) if rng else degrees
            self._weights[members] = np.sqrt(gammas / (self._tails[band] + squares))
        bands = self._bands
        return Learned(roots, self._weights, bands.of_columns, bands.axes, self._steps)


def choose_learner(
    innovations: Innovations,
    squared_wavenumbers: np.ndarray,
    unordered: Sequence[int],
    is_stack: bool,
    observed_share: float = 1.0,
) -> Learner | None:
    """For the axes along which links have the most evidence, unless none has enough."""
    learners = (
        Learner(find_bands(innovations, squared_wavenumbers, axes), innovations)
        for axes in candidate_axes(innovations.shape, unordered, is_stack)
    )
    # The gaps were drawn without links, which hides some of the evidence.
    enough = max(_LEAST_GAIN * innovations.size * observed_share**0.5, _LEAST_TOTAL_GAIN)
    return max(
        (each for each in learners if each.gain > enough), key=lambda each: each.gain, default=None
    )
