"""The distribution of a process's observed cells, with everything else integrated out."""

import copy
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, Independent, constraints

from .._core.covariance import Covariance
from .._core.pytree import is_concrete
from .._core.trend import check_each
from .._solvers.choice import Route, choose_route
from .._solvers.laplace import (
    Fields,
    LogLikelihood,
    Pseudo,
    find_mode,
    pseudo_observations,
    quadrature,
)
from .._solvers.measurement import with_nan
from .context import part_of_obs_mask
from .likelihoods import Likelihood, cell_by_cell

if TYPE_CHECKING:
    from .distribution import GOLF


def is_over_cells(law: Distribution, mask: ArrayLike) -> bool:
    """Whether a mask is meant for the cells of a field, and not for whole fields of a batch."""
    shape = np.shape(mask)
    batch = law.batch_shape
    if len(shape) <= len(batch) and all(
        1 in (n, m) or n == m for n, m in zip(shape[::-1], batch[::-1], strict=False)
    ):
        return False
    fits = all(n in (1, m) for n, m in zip(shape[::-1], law.event_shape[::-1], strict=False))
    if not fits and shape[::-1] == law.event_shape:
        raise ValueError(
            f"The mask has shape {shape}, but the process has (steps, *sites) = "
            f"{law.event_shape}. Put the axis of the inputs first."
        )
    return fits


class _Fields(Independent):
    """Several fields as one event, which a mask over the cells still reaches."""

    def mask(self, mask: ArrayLike) -> Distribution:
        if not is_over_cells(self, mask):
            return super().mask(mask)
        return self.base_dist.mask(jnp.broadcast_to(mask, self.shape())).to_event(
            self.reinterpreted_batch_ndims
        )


def as_one_event(law: Distribution, axes: int | None) -> Distribution:
    axes = len(law.batch_shape) if axes is None else axes
    return _Fields(law, axes) if axes else law


class Marginal(Distribution):
    """Cells count if they are `observed` and not NaN. Each may have an error or a likelihood."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("process", "observed", "error")
    pytree_aux_fields = ("likelihood",)

    def __init__(
        self, process: "GOLF", error: ArrayLike | None = None, likelihood: Likelihood | None = None
    ) -> None:
        self.process = process
        self.error = error
        self.likelihood = likelihood
        self.observed: Any = True
        super().__init__(process.batch_shape, process.event_shape)

    @property
    def support(self) -> constraints.Constraint:
        # NaN is a gap, and not a value outside the support.
        return constraints.dependent(is_discrete=False, event_dim=self.event_dim)

    def mask(self, mask: ArrayLike) -> Distribution:
        if not is_over_cells(self, mask):
            return super().mask(mask)
        if (part := part_of_obs_mask()) == "unobserved":
            return self.process.mask(False)  # the other part has integrated these cells out
        if part:
            warnings.warn(
                "With obs_mask the density is right, but NumPyro adds an idle latent site, and "
                "returns an array of the wrong shape. Mark the gaps with NaN and drop obs_mask.",
                stacklevel=2,
            )
        masked = copy.copy(self)
        xp = np if is_concrete((mask, self.observed)) else jnp
        masked.observed = xp.logical_and(self.observed, mask)
        batch = masked.observed.shape[: -self.event_dim]
        return masked.expand(jnp.broadcast_shapes(batch, self.batch_shape))

    def expand(self, batch_shape: Sequence[int]) -> "Marginal":
        expanded = copy.copy(self)
        expanded.process = self.process.expand(batch_shape)
        expanded._batch_shape = tuple(batch_shape)
        return expanded

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        return as_one_event(self, reinterpreted_batch_ndims)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Fields:
        field_key, key = jax.random.split(key)
        field = self.process.sample(field_key, sample_shape)
        if self.likelihood is not None:
            return jnp.asarray(self.likelihood(field).sample(key))
        error = 0 if self.error is None else self.error
        return field + error * jax.random.normal(key, field.shape, field.dtype)

    def seen(self, value: ArrayLike) -> Any:
        """In NumPy where it can be, for then the route can follow the gaps."""
        xp = np if is_concrete((value, self.observed)) else jnp
        self.process._check_shape(np.shape(value))
        return ~xp.isnan(xp.asarray(with_nan(value))) & self.observed

    def route(self, value: ArrayLike) -> Route:
        covariance = self.process._parts[0]
        seen = self.seen(value)
        if covariance.trend_basis is not None and is_concrete((seen, covariance.trend_basis)):
            for own in seen.reshape(-1, *self.event_shape):
                basis = np.asarray(covariance.trend_basis, float)
                check_each("trend", "site", basis, own.reshape(len(own), -1).T, own.shape[1:])
        if self.likelihood is not None or not is_concrete((seen, self.error)):
            return choose_route(covariance, None)
        return choose_route(
            covariance, ~seen | (self.error is not None and np.greater(self.error, 0))
        )

    def _each(self, method: Any, seen: Any, observations: Pseudo, *others: Fields) -> Any:
        def apply(covariance: Covariance, mean: Array, y: Array, seen: Array, *more: Array) -> Any:
            return method(covariance, jnp.where(seen, y, 0) - mean, seen, *more)

        values, variances = observations
        return self.process._map(apply, *jnp.broadcast_arrays(values, seen, variances, *others))

    def _as_normal(self, value: ArrayLike) -> tuple[Pseudo, LogLikelihood | None, Fields]:
        """The observations, or those that stand for them at the mode; and that mode."""
        data = self.process._as_field(value)
        seen = self.seen(value)
        route = self.route(value)
        if self.likelihood is None:
            error = self.process._as_field(0 if self.error is None else self.error)
            return Pseudo(data, jnp.where(seen, error, 0) ** 2), None, data

        def solve(pseudo: Pseudo, guess: Fields) -> Fields:
            return self._each(route.solve, seen, pseudo, guess)

        log_likelihood = cell_by_cell(self.likelihood, self.process, data, seen)
        mean, seen = jnp.broadcast_arrays(self.process.mean, seen)
        mode = find_mode(log_likelihood, solve, mean, seen)
        return pseudo_observations(log_likelihood, mode), log_likelihood, mode

    def log_prob(self, value: ArrayLike) -> Array:
        self.process._warn_of_noise_by_site(np.shape(value))
        seen = self.seen(value)
        normal, log_likelihood, mode = self._as_normal(value)
        total = self._each(self.route(value).log_density, seen, normal)
        if log_likelihood is None:
            return total
        excess = jnp.where(seen, log_likelihood(mode) - normal.log_likelihood(mode), 0)
        return total + jnp.sum(excess, tuple(range(-self.event_dim, 0)))

    def pointwise(self, value: ArrayLike) -> Fields:
        """The log density of each observed cell, given all the others."""
        normal, log_likelihood, _ = self._as_normal(value)
        errors, variances = self._each(self.route(value).leave_one_out, self.seen(value), normal)
        if log_likelihood is None:
            return Pseudo(errors, variances).log_likelihood(0 * errors)
        weights, fields = quadrature(normal.values - errors, variances - normal.variances)
        terms = jax.vmap(log_likelihood)(jnp.nan_to_num(fields))
        return logsumexp(terms, 0, weights.reshape(-1, *[1] * errors.ndim))
