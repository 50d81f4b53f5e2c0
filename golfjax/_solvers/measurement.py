"""Data and their error model, as the readings that a solver takes.

A stated error is a reading's variance. Outliers and values at a bound are scale mixtures of normal
readings, so one rule redraws those and a solve does the rest.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.covariance import Field
from .._core.factors import LOG_TWO_PI
from .._core.pytree import is_concrete, pytree
from .protocol import Cells, Pattern, Readings

PerCell = Float[Array, "#steps *#sites"] | Float[np.ndarray, "#steps *#sites"]

# In standard deviations of the data. A harder wall makes the cells behind it mix more slowly.
_WALL_SOFTNESS = 0.02
# Errors beyond this many scales have a prior probability of 1%.
_GROSS_ERROR = 10
_LOOSE_ERROR = 0.3
# Walls and outliers' scales start this much wider, and tighten over this many sweeps.
_FIRST_LOOSENING = 15.0
LOOSE_SWEEPS = 20


def loosening(sweeps_left: Array | int) -> Array | float:
    """Otherwise a chain would take hundreds of sweeps to leave the observed values."""
    return _FIRST_LOOSENING ** (sweeps_left / LOOSE_SWEEPS)


@pytree
class ErrorModel:
    """Standard errors, the bounds that censor the field, and the scale of Student-t errors."""

    error: PerCell | None = None
    bounds: tuple[PerCell, PerCell] | None = None
    outlier_scale: PerCell | None = None

    @property
    def is_gaussian(self) -> bool:
        return self.bounds is None and self.outlier_scale is None

    @property
    def is_exact(self) -> bool:
        return self.is_gaussian and self.error is None


@pytree
class Measurement:
    """`data` has NaN in its gaps."""

    data: Field
    error_model: ErrorModel

    @property
    def _values(self) -> Field:
        return jnp.where(jnp.isnan(self.data), 0, self.data)

    @property
    def _scale(self) -> Field:
        """Of each observation's error, or 1 where it has none."""
        parts = (
            part
            for part in (self.error_model.error, self.error_model.outlier_scale)
            if part is not None
        )
        variance = sum(
            (jnp.where(self._is_noisy, part, 1) ** 2 for part in parts), 0 * self._values
        )
        return jnp.sqrt(jnp.where(self._is_noisy, variance, 1))

    @property
    def _is_noisy(self) -> Cells:
        noisy = jnp.zeros(self.data.shape, bool)
        for part in (self.error_model.error, self.error_model.outlier_scale):
            noisy = noisy if part is None else noisy | (part > 0)
        return noisy & ~jnp.isnan(self.data)

    @property
    def _outwards(self) -> Field:
        """-1 at the lower bound, 1 at the upper, and 0 elsewhere."""
        if self.error_model.bounds is None:
            return jnp.zeros_like(self.data)
        lower, upper = self.error_model.bounds
        return (self.data >= upper).astype(self.data.dtype) - (self.data <= lower)

    @property
    def _softness(self) -> Float[Array, ""]:
        return _WALL_SOFTNESS * jnp.maximum(jnp.nanstd(self.data), jnp.finfo(self.data.dtype).eps)

    @property
    def censored(self) -> Cells:
        return self._outwards != 0

    @property
    def latent(self) -> Cells:
        """Where the field is not simply what was observed."""
        return jnp.isnan(self.data) | self._is_noisy | self.censored

    def pattern(self, by_site: bool = False, padding: int = 0) -> Pattern:
        gaps = (np if is_concrete(self.data) else jnp).isnan(self.data)
        if self.error_model.is_exact:
            return Pattern(gaps, None, by_site, padding, ~gaps)
        latent, loose = self._latent_and_loose()
        return Pattern(latent, loose, by_site, padding, ~gaps)

    @jax.jit
    def _latent_and_loose(self) -> tuple[Cells, Cells]:
        """The solver does best to see a very poor observation as a gap."""
        error = 0 if self.error_model.error is None else self.error_model.error
        return self.latent, jnp.isnan(self.data) | (error > _LOOSE_ERROR * jnp.nanstd(self.data))

    def _stated_error(self) -> tuple[Cells, Field]:
        """Where a censored value has an error that outweighs the wall, and that error."""
        error = 0 * self._values if self.error_model.error is None else self.error_model.error
        is_stated = self.censored & (error > self._softness)
        return is_stated, jnp.where(is_stated, error, 1)

    def log_likelihood(self, field: Field) -> Field:
        """Of each inexact observation, and 0 at the others."""
        misfit = field - self._values
        scale = self._scale
        terms = -((misfit / scale) ** 2 + LOG_TWO_PI) / 2
        if self.error_model.outlier_scale is not None:  # two degrees of freedom
            terms = -1.5 * jnp.log(2 + (misfit / scale) ** 2)
        terms = jnp.where(self._is_noisy, terms - jnp.log(scale), 0)
        if self.error_model.bounds is None:
            return terms
        beyond = self._outwards * misfit
        wall = 2 * jnp.minimum(beyond, 0) / self._softness
        if self.error_model.error is not None:
            is_stated, error = self._stated_error()
            wall = jnp.where(is_stated, log_ndtr(beyond / error), wall)
        return jnp.where(self.censored, wall, terms)

    def readings(
        self,
        field: Field | None = None,
        key: PRNGKeyArray | None = None,
        loosening: Array | float = 1.0,
    ) -> Readings:
        """Bounds and outliers need a `field`, given which their mixing variables are drawn.

        A `loosening` above 1 widens walls and outlier scales, so that a chain can find its way.
        """
        values = self._values
        seen = ~jnp.isnan(self.data)
        if self.error_model.is_exact:
            return Readings(values, seen)
        scale = self._scale
        variances = jnp.where(self._is_noisy, scale**2, 0)
        if self.error_model.is_gaussian:
            return Readings(values, seen, variances)
        assert field is not None and key is not None
        normal_key, uniform_key, tail_key = jax.random.split(key, 3)
        chi_square = (
            jax.random.normal(normal_key, field.shape, jnp.float32).astype(field.dtype) ** 2
        )
        uniform = 1 - jax.random.uniform(uniform_key, field.shape, jnp.float32).astype(field.dtype)
        if self.error_model.outlier_scale is not None:
            three_degrees = chi_square - 2 * jnp.log(uniform)
            variances = (2 * (loosening * scale) ** 2 + (field - values) ** 2) / three_degrees
            variances = jnp.where(self._is_noisy, variances, 0)
        if self.error_model.bounds is None:
            return Readings(values, seen, variances)

        # Polson and Scott's mixture for the wall: 1 / mixing is inverse Gaussian.
        softness = loosening * self._softness
        outwards = self._outwards
        distance = jnp.abs(field - values) / softness
        larger = distance + chi_square / 2 + jnp.sqrt(chi_square * (chi_square / 4 + distance))
        is_larger = uniform * (larger + distance) <= larger
        mixing = jnp.maximum(jnp.where(is_larger, larger, distance**2 / larger), 1e-6)
        beyond = mixing * softness
        variance = mixing * softness**2
        if self.error_model.error is not None:  # draw the reading that the bound cut off
            is_stated, error = self._stated_error()
            inside = outwards * (values - field) / error
            excess = jax.random.truncated_normal(
                tail_key, jnp.minimum(inside, 7), jnp.inf, dtype=field.dtype
            )
            beyond = jnp.where(is_stated, error * jnp.maximum(excess - inside, 0), beyond)
            variance = jnp.where(is_stated, error**2, variance)
        variances = jnp.where(self.censored, variance, variances)
        return Readings(values + outwards * beyond, seen, variances)

    def is_outlier(self, field: Field) -> Cells:
        """Whether this field puts an observation's error far out in its tail."""
        assert self.error_model.outlier_scale is not None
        limit = _GROSS_ERROR * self.error_model.outlier_scale
        limit = (
            limit
            if self.error_model.error is None
            else jnp.maximum(limit, 4 * self.error_model.error)
        )
        return self._is_noisy & ~self.censored & (jnp.abs(field - self._values) > limit)


def with_nan(data: Any) -> Any:
    """A masked array with NaN in place of its mask. Anything else is left as it is."""
    if not isinstance(data, np.ma.MaskedArray):
        return data
    return np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)


def measure(
    data: Field,
    error: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Measurement:
    """Check a user's errors and bounds against the data, as far as their values are known."""

    def per_cell(name: str, given: ArrayLike) -> PerCell:
        value = jnp.asarray(given, data.dtype)
        pairs = zip(value.shape[::-1], data.shape[::-1], strict=False)
        if value.ndim > data.ndim or any(n not in (1, m) for n, m in pairs):
            raise ValueError(f"The {name} has shape {value.shape}; the data have {data.shape}.")
        return jnp.array(value, ndmin=data.ndim)

    stated = None
    limits = None
    if error is not None:
        stated = jnp.where(jnp.isnan(data), 0, per_cell("error", error))
        if is_concrete(stated) and (wrong := np.sum(~np.isfinite(stated) | (stated < 0))):
            raise ValueError(
                f"The error of {wrong} observations is negative, infinite or NaN. Give each a "
                "standard error, which is 0 if it is exact, or make it a gap."
            )
    if bounds is not None:
        lower, upper = (
            per_cell("bound", open_end if given is None else given)
            for given, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        limits = (lower, upper)
        beyond = (data < lower) | (data > upper) | (lower >= upper)
        if is_concrete(beyond) and beyond.any():
            raise ValueError(
                f"{beyond.sum()} observations lie outside the bounds, which must be (lower, "
                "upper). Widen them, or set a censored value to its bound."
            )
    return Measurement(data, ErrorModel(stated, limits))
