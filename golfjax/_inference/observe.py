"""`observe`: a GOLF process with gaps, as the sites of a NumPyro model."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, Normal, constraints

from .._core.covariance import Covariance, Field
from .._core.factors import LOG_TWO_PI
from .._core.pytree import unfolded
from .._solvers.conditioning import as_measurement, completed, usual_tolerance
from .._solvers.measurement import Measurement, measure, with_nan
from .._solvers.protocol import TOLERANCE
from .context import GuideWatch, is_masked_out, key_for_estimates
from .distribution import GOLF
from .likelihoods import Likelihood, check_likelihood
from .marginal import NO_TRUE_DENSITY, Marginal, is_over_cells
from .through import Through

Bounds = tuple[ArrayLike | None, ArrayLike | None]


class Completion(Distribution):
    """A field that is free in the gaps, and tied to each inexact observation by its likelihood.

    Its shape is the whole lattice, so it does not depend on the pattern of the gaps. The entries
    at exact observations are never used; a unit normal keeps them proper for NUTS and SVI.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("process", "measurement")
    pytree_aux_fields = ("is_exact",)

    def __init__(self, process: GOLF, measurement: Measurement) -> None:
        self.process = process
        self.measurement = measurement
        self.is_exact = is_masked_out()
        super().__init__(measurement.data.shape[: -process.event_dim], process.event_shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self._batch_shape, self.data.shape[: -self.event_dim])

    @property
    def data(self) -> Field:
        return self.measurement.data

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def _conditional_draw(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Array:
        shape = jnp.broadcast_shapes(self.shape(sample_shape), self.process.shape())
        error_model, structure = jax.tree.flatten(self.measurement.error_model)
        seeds = jax.random.bits(key, (*shape[: -self.event_dim], *[1] * self.event_dim))

        def draw(
            covariance: Covariance, mean: Array, data: Array, seed: Array, *error_model: Array
        ) -> Array:
            measurement = Measurement(data, jax.tree.unflatten(structure, error_model))
            return completed(covariance, mean, measurement, jax.random.key(seed.ravel()[0]))

        data, *error_model = (jnp.broadcast_to(own, shape) for own in (self.data, *error_model))
        return self.process._map(draw, data, seeds, *error_model)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Outside `Predictive`, only initial values are drawn this way, and those cost no solve."""
        if self.is_exact:
            return self._conditional_draw(key, sample_shape)
        white = jax.random.normal(key, self.shape(sample_shape), self.data.dtype)
        return jnp.nan_to_num(self.data) + white

    def sample_with_intermediates(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list]:
        """What a model that is run forwards calls."""
        return self._conditional_draw(key, sample_shape), []

    def mask(self, mask: ArrayLike) -> Distribution:
        if is_over_cells(self, mask):
            raise ValueError(
                "A mask over the cells cannot be combined with their completion. Mark the gaps "
                "with NaN, or pass marginal=True to golfjax.observe."
            )
        return super().mask(mask)

    def expand(self, batch_shape: Sequence[int]) -> "Completion":
        expanded = copy.copy(self)
        expanded._batch_shape = tuple(batch_shape)
        return expanded

    def log_prob(self, value: Array) -> Array:
        unused = -((value - jnp.nan_to_num(self.data)) ** 2 + LOG_TWO_PI) / 2
        used = (
            0 if self.measurement.error_model.is_exact else self.measurement.log_likelihood(value)
        )
        axes = tuple(range(-len(self.event_shape), 0))
        return jnp.sum(jnp.where(self.measurement.latent, used, unused), axes)


class Censored(Marginal):
    """What a sensor with bounds would read. It serves only to simulate."""

    pytree_data_fields = ("bounds",)

    def __init__(self, process: GOLF, error: ArrayLike | None, bounds: Bounds) -> None:
        super().__init__(process, error)
        self.bounds = bounds

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.clip(super().sample(key, sample_shape), *self.bounds)

    def log_prob(self, value: ArrayLike) -> Array:
        raise ValueError("Values on a bound have no density here. Pass the data to `observe`.")


def observe_measurement(name: str, process: GOLF, measurement: Measurement) -> Field:
    process._check_shape(measurement.data.shape)
    with (watch := GuideWatch()):
        filled = numpyro.sample(f"{name}_filled", Completion(process, measurement))
    if watch.is_guided:
        warnings.warn(
            f"A guide over {name}_filled biases the other parameters: a point estimate of the gaps "
            "understates the noise, and a factorised law misses their correlation. Pass "
            'marginal=True or marginal="stochastic" to golfjax.observe, or use golfjax.fit_map.',
            stacklevel=3,
        )
    field = jnp.where(measurement.latent, filled, measurement.data)
    return jnp.asarray(numpyro.sample(name, process, obs=field))


def _simulate(name: str, law: Marginal, bounds: Bounds | None) -> Array:
    process = law.process
    if law.likelihood is not None:
        field = numpyro.sample(f"{name}_filled", process)
        return jnp.asarray(numpyro.sample(name, law.likelihood(field).to_event(process.event_dim)))
    if bounds is not None:
        return jnp.asarray(numpyro.sample(name, Censored(process, law.error, bounds)))
    return jnp.asarray(numpyro.sample(name, process if law.error is None else law))


def _with_drawn_gaps(name: str, law: Marginal, data: Any, key: PRNGKeyArray) -> Array:
    """The completed field is an observed site, so that no sampler takes it for a parameter."""
    process = law.process
    values = process._as_field(data)
    field_key, key = jax.random.split(key)
    if law.likelihood is None:
        measurement = measure(values, law.error)
    else:
        measurement = as_measurement(law.as_normal(data).readings)
    completion = Completion(process, measurement)
    filled = numpyro.sample(f"{name}_filled", completion, obs=completion.sample(field_key))
    field = jnp.where(measurement.latent, filled, measurement.data)
    if law.likelihood is not None:
        field = jnp.where(law.seen(data), values, law.likelihood(field).sample(key))
    return jnp.asarray(numpyro.sample(name, law, obs=field))


def _observe_marginal(name: str, law: Marginal, data: Any, is_stochastic: bool) -> Array:
    """Under `Predictive`, the gaps are drawn after all."""
    if is_masked_out():
        if (key := numpyro.prng_key()) is not None:
            return _with_drawn_gaps(name, law, data, key)
    elif is_stochastic:
        if (key := key_for_estimates()) is None:
            raise ValueError(NO_TRUE_DENSITY)
        law = law.estimated(key, TOLERANCE)
    numpyro.sample(name, law, obs=data)
    return law.process._as_field(data)


def _observe_through(name: str, law: Through, data: Any, is_stochastic: bool) -> Array:
    """Under `Predictive`, the field and the missing readings are drawn after all."""
    if data is None:
        field = numpyro.sample(f"{name}_filled", law.process)
        errors = Normal(law.read(field), law.error, validate_args=False)
        return jnp.asarray(numpyro.sample(name, errors.to_event(law.event_dim)))
    if is_masked_out():
        if (key := numpyro.prng_key()) is not None:
            field_key, key = jax.random.split(key)
            field = law.condition(data, usual_tolerance(law.process.mean)).sample(field_key)
            numpyro.sample(f"{name}_filled", law.process.mask(False), obs=field)
            data = jnp.where(jnp.isnan(data), law.with_errors(field, key), data)
    elif is_stochastic:
        law.key = key_for_estimates()
        if law.key is None:
            raise ValueError(NO_TRUE_DENSITY)
    return jnp.asarray(numpyro.sample(name, law, obs=data))


def observe(
    name: str,
    process: GOLF,
    data: ArrayLike | None,
    *,
    error: ArrayLike | None = None,
    bounds: Bounds | None = None,
    marginal: bool | str = False,
    likelihood: Likelihood | None = None,
    operator: Callable[[Field], ArrayLike] | None = None,
) -> Float[Array, "..."]:
    """Like `numpyro.sample(name, process, obs=data)`, for data with NaN or a mask in their gaps.

    By default it adds the latent site `{name}_filled`, the completed field, and returns that
    field. With `data=None` it simulates data, errors and all. Under `Predictive` the gaps are
    always drawn, from their law given the data.

    Args:
        error: the standard error of each observation, on top of the process's own noise. It
            may depend on other sites. The completed field is free of these errors.
        bounds: (lower, upper), either of which may be None. An observation on a bound says only
            that the field lies beyond it. Clip the completed field to get what would be seen.
        marginal: integrate out the gaps and the errors, exactly. There is then no latent site,
            so NUTS, SVI and optax need no help. The data are returned with their NaN.
            "stochastic" takes any size, and gives only an unbiased gradient, for SVI.
        likelihood: maps the field to the data's distribution, cell by cell, as in
            `lambda field: dist.Poisson(jnp.exp(field))`. The field is integrated out by
            Laplace's method. Under `Predictive` it is the site `{name}_filled`.
        operator: any linear JAX function of the field, of which the data are readings. The field
            is integrated out, and under `Predictive` it is the site `{name}_filled`.

    Example:
        >>> process = golfjax.GOLF(np.eye(1), golfjax.Matern12(5), np.arange(3), noise_variance=0.1)
        >>> with numpyro.handlers.trace() as sites, numpyro.handlers.seed(rng_seed=0):
        ...     field = golfjax.observe("y", process, np.array([[1.0], [np.nan], [2.0]]))
        >>> list(sites)
        ['y_filled', 'y']
    """
    if not isinstance(process, GOLF):
        raise TypeError(
            f"Expected a golfjax.GOLF, got {type(process).__name__}. Mark gaps with NaN."
        )
    data = with_nan(data)
    error = with_nan(error)
    if likelihood is not None:
        check_likelihood(likelihood, process, data, error)
    if isinstance(marginal, str) and marginal != "stochastic":
        raise ValueError(f'`marginal` is {marginal!r}. Give True, False or "stochastic".')
    if operator is not None:
        if likelihood is not None or bounds is not None:
            raise ValueError(
                "An `operator` takes normal errors only. Drop `likelihood` and `bounds`."
            )
        law = Through(process, operator, error)
        return _observe_through(name, law, data, marginal == "stochastic")
    if data is None:
        return _simulate(name, Marginal(process, error, likelihood), bounds)
    with jax.ensure_compile_time_eval():
        measurement = measure(process._as_constant(data), error, bounds)
    if not marginal and likelihood is None:
        return observe_measurement(name, process, unfolded(measurement))
    if bounds is not None:
        raise ValueError(
            "Values on a bound cannot be integrated out exactly. Drop `marginal` and `likelihood` "
            "and use the golfjax.JointDraw block, or give a censored likelihood."
        )
    data = data if isinstance(data, jax.Array) else np.asarray(data)
    return _observe_marginal(
        name, Marginal(process, error, likelihood), data, marginal == "stochastic"
    )
