"""The distribution of a process's observed cells, with everything else integrated out."""

import copy
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, Independent, constraints

from .._core.covariance import Covariance
from .._core.pytree import is_concrete, unfolded
from .._core.trend import check_each
from .._solvers.choice import NEWTON, Work, choose_solver, least_operations
from .._solvers.gradients import estimated_log_density
from .._solvers.laplace import Fields, Laplace, LogLikelihood, quadrature
from .._solvers.measurement import with_nan
from .._solvers.protocol import TOLERANCE, Pattern, Readings, Solver
from .context import part_of_obs_mask
from .likelihoods import Likelihood, cell_by_cell

if TYPE_CHECKING:
    from .distribution import GOLF

NO_TRUE_DENSITY = (
    'marginal="stochastic" gives a gradient for SVI, and not the density that a sampler needs. '
    "Pass marginal=True, or for a large grid drop it and use the golfjax.JointDraw block."
)
_GRADIENT = Work(factorisations=3, solves=2)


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


def _with_axes(values: ArrayLike, count: int) -> Any:
    return (np if is_concrete(values) else jnp).array(values, ndmin=count)


class AsNormal(NamedTuple):
    """The observations, or the readings that stand for a likelihood at the field's mode."""

    readings: Readings
    log_likelihood: LogLikelihood | None = None
    mode: Fields | None = None


class Marginal(Distribution):
    """Cells count if they are `observed` and not NaN. Each may have an error or a likelihood.

    With a `key`, the density is only an estimate, whose gradient is unbiased at any size.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields: tuple[str, ...] = ("process", "observed", "error", "key")
    pytree_aux_fields = ("likelihood", "tolerance")

    def __init__(
        self,
        process: "GOLF",
        error: ArrayLike | None = None,
        likelihood: Likelihood | None = None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        self.process = process
        self.error: Any = None if error is None else _with_axes(error, process.event_dim)
        self.likelihood = likelihood
        self.key = key
        self.tolerance = TOLERANCE
        self.observed: Any = _with_axes(True, process.event_dim)
        super().__init__(process.batch_shape, process.event_shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(
            self.process.batch_shape, self.observed.shape[: -self.event_dim]
        )

    def estimated(self, key: PRNGKeyArray, tolerance: float) -> "Marginal":
        changed = copy.copy(self)
        changed.key = key
        changed.tolerance = tolerance
        return changed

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
        return masked.expand(masked.batch_shape)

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
        """In NumPy where it can be, for then the solver can suit the gaps."""
        xp = np if is_concrete((value, self.observed)) else jnp
        self.process._check_shape(np.shape(value))
        return ~xp.isnan(xp.asarray(with_nan(value))) & self.observed

    def pattern(self, value: ArrayLike) -> Pattern:
        """The cells that are latent in any field of a batch, and those seen in none."""
        seen = self.seen(value)
        xp = np if is_concrete(seen) else jnp
        unseen = ~seen.reshape(-1, *self.event_shape)
        ever = ~unseen.all(0)
        if self.likelihood is not None or not is_concrete(self.error):
            return Pattern(np.ones(self.event_shape, bool), ~ever, seen=ever)
        if self.error is None:
            return Pattern(unseen.any(0), seen=ever)
        inexact = np.broadcast_arrays(self.error > 0, np.zeros(self.event_shape))[0]
        latent = xp.logical_or(unseen.any(0), inexact.reshape(-1, *self.event_shape).any(0))
        return Pattern(latent, ~ever, seen=ever)

    def needs_estimate(self, value: ArrayLike) -> bool:
        """Whether the exact density is too costly, or was not asked for and would cost more."""
        if self.key is not None:
            return not self._solver(value).is_direct
        return least_operations(self.process._parts[0].outline(), self.pattern(value)) == np.inf

    def _solver(self, value: ArrayLike, kind: str | None = None) -> Any:
        """By default, any `kind` may serve an estimate, and only a direct one the density."""
        covariance = self.process._parts[0]
        seen = self.seen(value)
        if covariance.trend_basis is not None and is_concrete((seen, covariance.trend_basis)):
            basis = np.asarray(covariance.trend_basis, float)
            for own in seen.reshape(-1, *self.event_shape):
                check_each("trend", "site", basis, own.reshape(len(own), -1).T, own.shape[1:])
        kind = kind or ("direct" if self.key is None else "auto")
        work = _GRADIENT if self.likelihood is None else NEWTON
        with jax.ensure_compile_time_eval():
            solver = choose_solver(covariance.outline(), self.pattern(value), work, kind)
        return unfolded(solver)

    def _each(self, function: Callable[[Covariance, Readings], Any], readings: Readings) -> Any:
        """For each field of a batch, with its readings less its mean."""
        leaves, structure = jax.tree.flatten(readings)

        def apply(covariance: Covariance, mean: Array, *leaves: Array) -> Any:
            return function(covariance, jax.tree.unflatten(structure, leaves).less(mean))

        return self.process._map(apply, *jnp.broadcast_arrays(*leaves))

    def as_normal(self, value: ArrayLike, solver: Solver | None = None) -> AsNormal:
        data = self.process._as_field(value)
        seen = jnp.asarray(unfolded(self.seen(value)))
        if self.likelihood is None:
            variances = None
            if self.error is not None:
                variances = jnp.where(seen, self.process._as_field(self.error), 0) ** 2
            return AsNormal(Readings(jnp.where(seen, data, 0), seen, variances))
        log_likelihood = cell_by_cell(self.likelihood, self.process, data, seen)
        batch = self.process._batch(seen)
        laplace = Laplace(
            solver=solver or self._solver(value, "auto"),
            covariance=self.process._flat_covariance(batch),
            mean=batch.flat_field(self.process._parts[1]),
            seen=batch.flat_field(seen),
            log_likelihood=lambda field: batch.flat_field(log_likelihood(batch.shaped(field))),
            tolerance=self.tolerance,
            each=batch.each,
        )
        mode = laplace.mode()
        readings = jax.tree.map(batch.shaped, laplace.readings(mode))
        return AsNormal(readings, log_likelihood, batch.shaped(mode))

    def _log_density(self, solver: Any, covariance: Covariance, readings: Readings) -> Array:
        if self.key is None:
            return solver.log_density(covariance, readings)
        return estimated_log_density(solver, covariance, readings, self.key, self.tolerance)

    def log_prob(self, value: ArrayLike) -> Array:
        self.process._warn_of_noise_by_site(np.shape(value))
        solver = self._solver(value)
        readings, log_likelihood, mode = self.as_normal(value, solver)
        total = self._each(partial(self._log_density, solver), readings)
        if log_likelihood is None or mode is None:
            return total
        excess = log_likelihood(mode) - readings.log_likelihood(mode)
        return total + jnp.sum(excess, tuple(range(-self.event_dim, 0)))

    def leave_one_out(self, value: ArrayLike, readings: Readings) -> tuple[Fields, Fields]:
        """The errors and their variances, with the solver that suits `value`."""
        solver = self._solver(value, "direct")

        def errors(covariance: Covariance, own: Readings) -> tuple[Fields, Fields]:
            return solver.factorise(covariance, own).leave_one_out(own.values)

        return self._each(errors, readings)

    def pointwise(self, value: ArrayLike) -> Fields:
        """The log density of each observed cell, given all the others."""
        readings, log_likelihood, _ = self.as_normal(value)
        errors, variances = self.leave_one_out(value, readings)
        if log_likelihood is None:
            return norm.logpdf(errors, scale=jnp.sqrt(variances))
        weights, fields = quadrature(readings.values - errors, variances - readings.own_variances)
        terms = jax.vmap(log_likelihood)(jnp.nan_to_num(fields))
        return logsumexp(terms, 0, weights.reshape(-1, *[1] * errors.ndim))
