"""The distribution of what an operator reads of a process, with the field integrated out."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from .._core.checks import spoiled_if
from .._core.covariance import Field
from .._core.operators import Operator
from .._solvers.choice import Work, choose_through
from .._solvers.conditioning import condition_through
from .._solvers.measurement import with_nan
from .._solvers.operators import DirectThrough, IterativeThrough
from .._solvers.posterior import Posterior
from .._solvers.protocol import Goal, Readings

if TYPE_CHECKING:
    from .distribution import GOLF

_GRADIENT = Work(factorisations=3, solves=2)


class Through(Distribution):
    """With a `key`, the density is only an estimate, whose gradient is unbiased at any size."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("process", "operator", "error", "key")

    def __init__(
        self,
        process: "GOLF",
        function: Callable[[Field], ArrayLike],
        error: ArrayLike | None,
        key: PRNGKeyArray | None = None,
    ) -> None:
        process._unbatched()
        self.process = process
        self.operator = Operator.of(function, process.mean)
        shape = self.operator.offset.shape
        self.error = jnp.asarray(0 if error is None else with_nan(error), process.mean.dtype)
        if np.broadcast_shapes(self.error.shape, shape) != shape:
            raise ValueError(f"The error has shape {self.error.shape}, and the readings {shape}.")
        self.key = key
        super().__init__((), shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.dependent(is_discrete=False, event_dim=self.event_dim)

    def read(self, field: Field) -> Array:
        return self.operator.offset + self.operator.linear(field)

    def with_errors(self, field: Field, key: PRNGKeyArray) -> Array:
        return self.read(field) + self.error * jax.random.normal(key, self.event_shape, field.dtype)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(keys: PRNGKeyArray) -> Array:
            return self.with_errors(self.process.sample(keys[0]), keys[1])

        draws = jax.vmap(draw)(jax.random.split(key, (int(np.prod(sample_shape)), 2)))
        return draws.reshape(self.shape(sample_shape))

    def _readings(self, value: ArrayLike) -> Readings:
        data = jnp.asarray(with_nan(value), self.error.dtype)
        if data.shape != self.event_shape:
            raise ValueError(
                f"The data have shape {data.shape}, but the operator gives {self.event_shape}."
            )
        seen = ~jnp.isnan(data)
        errors = jnp.where(seen, self.error, 0)
        message = "The data hold infinity, or an error is negative or missing. Mark gaps with NaN."
        errors = spoiled_if(jnp.isinf(data).any() | ~(errors >= 0).all(), message, errors)
        readings = Readings(jnp.where(seen, data, 0).ravel(), seen.ravel(), errors.ravel() ** 2)
        return readings.less(self.read(self.process.mean).ravel())

    def log_prob(self, value: ArrayLike) -> Array:
        covariance = self.process._parts[0]
        kind = "direct" if self.key is None else "auto"
        solver = choose_through(self.operator, covariance.outline(), _GRADIENT, kind)
        if isinstance(solver, DirectThrough):
            return solver.log_density(covariance, self._readings(value))
        assert isinstance(solver, IterativeThrough) and self.key is not None
        return solver.estimated_log_density(covariance, self._readings(value), self.key, Goal())

    def condition(self, value: ArrayLike, tolerance: float, kind: str = "auto") -> Posterior:
        readings = self._readings(value)
        return condition_through(self.operator, *self.process._parts, readings, tolerance, kind)
