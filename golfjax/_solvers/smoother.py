"""A direct solver for a low rank and any gaps: the Kalman smoother over all the factors."""

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core.covariance import Covariance, Field, Outline, Scalar
from .._core.factors import LOG_TWO_PI
from .._core.points import merged
from .._core.pytree import is_concrete, pytree
from .._core.signal import Target
from .direct import DirectSolver, DirectSystem, Fields, Kriged, LeastSquares
from .joint_filter import (
    Gains,
    JointDynamics,
    expanded,
    filter_gains,
    filter_means,
    gram_and_determinant,
    site_variances,
    smooth_covariances,
    smooth_means,
)
from .protocol import Cells, Cost, Pattern, Readings, White

# What a step of the loop costs beyond its arithmetic: for one factor, and with a call to LAPACK.
_SCALAR_STEP = 1e3
_MATRIX_STEP = 2e5
# The backward pass moves its matrices entry by entry, which is far slower than a product.
_STATE_ENTRY = 400


def _dynamics(covariance: Covariance) -> JointDynamics:
    return JointDynamics.of(covariance.kernel, covariance.inputs.spacing, covariance.loadings.ranks)


def _counted(covariance: Covariance, readings: Readings) -> Cells:
    """The seen cells, without steps that only pad the shape."""
    if (present := covariance.inputs.present) is None:
        return readings.seen
    return readings.seen & (present > 0).reshape(-1, *[1] * (readings.seen.ndim - 1))


def _noise(covariance: Covariance, readings: Readings) -> Field:
    """The variance of each reading about the signal, in units of the scale. A gap's is 1."""
    noise = covariance.noise_variance + readings.own_variances / covariance.scale**2
    return jnp.where(_counted(covariance, readings), noise, 1)


def _weights(covariance: Covariance, readings: Readings) -> Field:
    return _counted(covariance, readings) / _noise(covariance, readings)


def _trend_columns(basis: jax.Array, sites: tuple[int, ...]) -> Fields:
    """The regressor of each site's coefficient on each term, in units of the scale."""
    identity = jnp.eye(math.prod(sites), dtype=basis.dtype)
    return jnp.einsum("tk,rs->krts", basis, identity).reshape(-1, len(basis), *sites)


@pytree
class SmootherSystem(DirectSystem):
    solver: "KalmanSmoother"
    covariance: Covariance
    readings: Readings
    dynamics: JointDynamics
    gains: Gains
    trend: LeastSquares | None = None

    @property
    def _weights(self) -> Field:
        return _weights(self.covariance, self.readings)

    def _factors(self, columns: Fields) -> jax.Array:
        """Their mean, given each column as the values."""
        weighted = self._weights * columns / self.covariance.scale
        filtered = filter_means(self.dynamics, self.gains, self.covariance.loadings, weighted)
        return smooth_means(self.dynamics, self.gains, filtered).factors

    def without_trend(self, columns: Fields) -> Kriged:
        covariance = self.covariance
        signal = covariance.scale * expanded(covariance.loadings, self._factors(columns))
        misfits = self._weights * (columns - signal)
        return Kriged(signal + covariance.noise_variance * misfits, -misfits / covariance.scale**2)

    def krige(self, values: Field, white: White | None = None) -> Kriged:
        """A draw is one from the prior, corrected by the mean of what it leaves unexplained."""
        readings = self.readings
        prior = jnp.zeros_like(values)
        surprise = values
        if white is not None:
            prior = self.covariance.unpadded().colour(white.field)
            surprise -= prior
        if white is not None and white.errors is not None:
            surprise += jnp.sqrt(readings.weights) * readings.own_variances * white.errors
        columns = self.without_trend(jnp.where(readings.seen, surprise, 0)[None])
        found = Kriged(columns.field[0], columns.score[0])
        if self.trend is not None:
            found = self.trend.adjust(found, 0.0)[0]
        return Kriged(jnp.where(readings.latent, prior + found.field, values), found.score)

    def _signal_variances(self) -> Field:
        """Without the trend, in units of the scale."""
        covariances = smooth_covariances(self.dynamics, self.gains).covariances
        return site_variances(self.covariance.loadings, covariances)

    def field_variance(self) -> Field:
        noise = self.covariance.noise_variance
        freedom = 1 - noise * self._weights
        variance = freedom * (freedom * self._signal_variances() + noise) * self.covariance.scale**2
        if self.trend is not None:
            variance += self.trend.spread(self.trend.columns - self.trend.kriged.field)
        return jnp.where(self.readings.latent, jnp.maximum(variance, 0), 0)

    def precision_diagonal(self) -> Field:
        weights = self._weights
        diagonal = weights * (1 - weights * self._signal_variances()) / self.covariance.scale**2
        if self.trend is not None:
            diagonal -= self.trend.spread(self.trend.kriged.score)
        return diagonal

    @jax.jit
    def signal_variance_at(self, target: Target) -> Field:
        """The new inputs join the old ones as steps with no readings."""
        assert target.inputs is not None
        inputs, old, new = merged(self.covariance.inputs, target.inputs)

        def among_new(values: jax.Array, rest: float) -> jax.Array:
            shape = len(inputs), *values.shape[1:]
            return jnp.full(shape, rest, values.dtype).at[old].set(values)

        covariance = dataclasses.replace(
            self.covariance, inputs=inputs, scale=among_new(self.covariance.scale, 1)
        )
        if covariance.trend_basis is not None:
            basis = among_new(covariance.trend_basis, 0).at[new].set(target.trend_basis)
            covariance = dataclasses.replace(covariance, trend_basis=basis)
        readings = jax.tree.map(lambda part: among_new(part, 0), self.readings)
        longer = self.solver.factorise(covariance, readings)
        covariances = smooth_covariances(longer.dynamics, longer.gains).covariances
        variance = site_variances(target.loadings, covariances[new])
        if (trend := longer.trend) is not None:
            variance += trend.spread(trend.columns - trend.kriged.field)[new]
        return target.scale**2 * jnp.maximum(variance, 0)


@pytree
class KalmanSmoother(DirectSolver):
    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        if not outline.order or outline.has_links:
            return Cost(np.inf, np.inf)
        steps, *sides = outline.shape
        sites = math.prod(sides)
        rank = math.prod(outline.ranks)
        state = rank * outline.order
        columns = 1 + outline.terms * sites
        overhead = _SCALAR_STEP if rank == 1 else _MATRIX_STEP
        gains = overhead + 2 * state**2 * rank + 6 * rank**3 + 2 * max(sides) * rank**2
        means = 2 * (state * rank + sites * (columns + rank))
        solving = steps * (overhead / 4 + 2 * means)
        entries = steps * (state**2 + columns * sites)
        variance = steps * _STATE_ENTRY * outline.order * state**2
        return Cost(steps * (gains + columns * means), solving, entries, variance=variance)

    @classmethod
    def takes_no_noise(cls, outline: Outline, pattern: Pattern) -> bool:
        """No reading may be exact. Where that cannot be known yet, one gives NaN."""
        return not is_concrete(pattern.latent) or bool(np.all(pattern.latent))

    @classmethod
    def of(cls, pattern: Pattern) -> Self:
        return cls()

    @jax.jit
    def factorise(self, covariance: Covariance, readings: Readings) -> SmootherSystem:
        dynamics = _dynamics(covariance)
        gains = filter_gains(dynamics, covariance.loadings, _weights(covariance, readings))
        system = SmootherSystem(self, covariance, readings, dynamics, gains)
        if covariance.trend_basis is None:
            return system
        columns = covariance.scale * _trend_columns(covariance.trend_basis, covariance.shape[1:])
        trend = LeastSquares.of(columns, system.without_trend(columns), 0.0)
        return dataclasses.replace(system, trend=trend)

    @jax.jit
    @jax.default_matmul_precision("highest")
    def log_density(self, covariance: Covariance, readings: Readings) -> Scalar:
        seen = _counted(covariance, readings)
        columns = (jnp.where(seen, readings.values, 0) / covariance.scale)[None]
        if covariance.trend_basis is not None:
            trend = _trend_columns(covariance.trend_basis, covariance.shape[1:])
            columns = jnp.concatenate([columns, trend])
        gram, determinant = gram_and_determinant(
            _dynamics(covariance), covariance.loadings, _weights(covariance, readings), columns
        )
        of_noise = jnp.log(_noise(covariance, readings) * covariance.scale**2) + LOG_TWO_PI
        deviance = gram[0, 0] + determinant + jnp.sum(jnp.where(seen, of_noise, 0))
        if len(gram) > 1:
            information = gram[1:, 1:]
            deviance -= gram[0, 1:] @ jnp.linalg.solve(information, gram[1:, 0])
            deviance += jnp.linalg.slogdet(information)[1] - len(information) * LOG_TWO_PI
        return -deviance / 2
