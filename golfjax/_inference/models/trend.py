"""Linear means with flat priors, and the check that the observations determine them."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Bool, Float
from numpyro.distributions import ImproperUniform, constraints
from scipy.linalg import qr
from scipy.sparse.linalg import LinearOperator, lsmr

from ..._core.pytree import pytree, static
from ..._core.trend import check_columns, check_each


@dataclasses.dataclass(frozen=True, kw_only=True)
class Trend:
    """The mean of a ready-made model: any of three kinds of term, each with a flat prior.

    Attributes:
        per_site: a (steps, terms) basis on which each site has its own coefficients.
        per_step: a (*sites, terms) basis on which each step has its own coefficients. With
            `per_site` as well, these coefficients are orthogonal to that basis.
        shared: regressors of shape (steps, *sites, terms) with one coefficient each. Axes of
            length 1 broadcast.

    Example:
        >>> lines = golfjax.models.Trend(per_site=np.vander(np.arange(9), 2))
        >>> model = golfjax.models.separable(np.arange(9), [np.arange(4)], trend=lines)
    """

    per_site: ArrayLike | None = None
    per_step: ArrayLike | None = None
    shared: ArrayLike | None = None


def _flat(name: str, shape: tuple[int, ...]) -> Array:
    return jnp.asarray(numpyro.sample(name, ImproperUniform(constraints.real, (), shape)))


@pytree
class LinearMean:
    """`anchors` are steps whose free coefficients are zero, which removes the null space."""

    per_site: Float[Array, "steps terms"] | None
    per_step: Float[Array, "*sites terms"] | None
    shared: Float[Array, "#steps *#sites terms"] | None
    steps: int = static()
    anchors: tuple[int, ...] = static()

    @property
    def per_site_terms(self) -> int:
        return 0 if self.per_site is None else self.per_site.shape[1]

    @property
    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        if self.per_step is not None:
            name = "per_step_free" if self.anchors else "per_step_coefficients"
            shapes[name] = (self.steps - len(self.anchors), self.per_step.shape[-1])
        if self.shared is not None:
            shapes["shared_coefficients"] = self.shared.shape[-1:]
        return shapes

    def sample(self) -> Array | float:
        """Everything but the per-site trend, which the process integrates out."""
        values = {name: _flat(name, shape) for name, shape in self.site_shapes.items()}
        mean: Array | float = 0.0
        if self.per_step is not None:
            coefficients = next(iter(values.values()))
            if self.per_site is not None:
                free = np.delete(np.arange(self.steps), self.anchors)
                padded = jnp.zeros((self.steps, coefficients.shape[1]), coefficients.dtype)
                padded = padded.at[free].set(coefficients)
                span = jnp.linalg.qr(self.per_site)[0]
                coefficients = padded - span @ (span.T @ padded)
                numpyro.deterministic("per_step_coefficients", coefficients)
            mean += jnp.tensordot(coefficients, self.per_step, (1, -1))
        if self.shared is not None:
            mean += self.shared @ values["shared_coefficients"]
        return mean

    def check(self, observed: Bool[np.ndarray, "steps *sites"]) -> None:
        seen = observed.reshape(self.steps, -1)
        per_site = np.zeros((len(seen), 0))
        per_step = np.zeros((seen.shape[1], 0))
        shared = None
        if self.per_site is not None:
            per_site = np.linalg.qr(np.asarray(self.per_site, float))[0]
            check_each("per_site", "site", per_site, seen.T, observed.shape[1:])
        if self.per_step is not None:
            per_step = np.linalg.qr(np.asarray(self.per_step, float).reshape(seen.shape[1], -1))[0]
            check_each("per_step", "step", per_step, seen, observed.shape[:1])
        if self.shared is not None:
            shared = np.broadcast_to(self.shared, observed.shape + self.shared.shape[-1:])
            shared = shared.reshape(*seen.shape, -1)
            check_columns("shared basis, at the observed cells,", shared[seen])
        if sum(term is not None for term in (self.per_site, self.per_step, self.shared)) > 1:
            _check_together(per_site, per_step, shared, seen)


def _check_together(
    per_site: np.ndarray, per_step: np.ndarray, shared: np.ndarray | None, seen: np.ndarray
) -> None:
    """Random coefficients must be recoverable from the observed cells of their mean."""
    columns = np.zeros((*seen.shape, 0)) if shared is None else shared
    columns = columns / np.linalg.norm(columns[seen], axis=0)
    shapes = (per_site.shape[1], seen.shape[1]), (len(seen), per_step.shape[1])
    edges = np.cumsum([np.prod(shape) for shape in shapes])

    def mean(coefficients: np.ndarray) -> np.ndarray:
        a, b, c = np.split(coefficients, edges)
        return per_site @ a.reshape(shapes[0]) + b.reshape(shapes[1]) @ per_step.T + columns @ c

    def transpose(values: np.ndarray) -> np.ndarray:
        field = values.reshape(seen.shape) * seen
        parts = per_site.T @ field, field @ per_step, np.tensordot(field, columns, 2)
        return np.concatenate([part.ravel() for part in parts])

    truth = np.random.default_rng(0).normal(size=edges[-1] + columns.shape[-1])
    design = LinearOperator((seen.size, truth.size), lambda c: (mean(c) * seen).ravel(), transpose)
    error = lsmr(design, design @ truth, atol=1e-12, btol=1e-12, maxiter=5000)[0] - truth
    shared_error = np.abs(error[edges[-1] :])
    cell_error = np.abs(mean(error))
    if shared_error.max(initial=0) > 1e-5:
        raise ValueError(
            f"Shared coefficient {shared_error.argmax()} is not determined: the other trend terms "
            "already explain its regressor. Drop one of them."
        )
    if cell_error.max() > 1e-5:
        step, site = np.unravel_index(cell_error.argmax(), seen.shape)
        raise ValueError(
            f"No observations link the coefficients of step {step} to those of site {site}, so "
            "the mixed trend is not determined there. Drop the per_site or the per_step term."
        )


def linear_mean(trend: Trend | None, shape: tuple[int, ...]) -> LinearMean:
    """Check a trend's bases against a lattice of this shape."""
    bases: dict[str, np.ndarray | None] = {}
    for name, lead in {"per_site": shape[:1], "per_step": shape[1:], "shared": shape}.items():
        given = getattr(trend or Trend(), name)
        bases[name] = basis = None if given is None else np.asarray(given, float)
        if basis is None:
            continue
        allowed = [(n, 1) if name == "shared" else (n,) for n in lead]
        fits = all(n in sizes for n, sizes in zip(basis.shape, allowed, strict=False))
        if basis.ndim != len(lead) + 1 or not fits:
            raise ValueError(f"The {name} basis has shape {basis.shape}; give {(*lead, 'terms')}.")
        check_columns(f"{name} basis", basis.reshape(-1, basis.shape[-1]))
    anchors: tuple[int, ...] = ()
    if bases["per_site"] is not None and bases["per_step"] is not None:
        pivots = qr(bases["per_site"].T, mode="r", pivoting=True)[1]
        anchors = tuple(sorted(map(int, pivots[: bases["per_site"].shape[1]])))
    arrays = (None if basis is None else jnp.asarray(basis) for basis in bases.values())
    return LinearMean(*arrays, shape[0], anchors)  # type: ignore[call-arg,arg-type]
