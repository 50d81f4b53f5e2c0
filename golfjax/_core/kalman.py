"""Factor covariances in linear time, by the Kalman filter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from . import small
from .factors import LOG_TWO_PI, Factors, Inputs, PerFactor, Process, Series
from .kernels import Dynamics, Kernel
from .points import Points, merged
from .pytree import pytree, static
from .scans import LinearStep, linear_scan, parallel_covariances, scan
from .small import Matrix, Vector


def _observe(space: Dynamics, covariance: Matrix, noise_variance: Array) -> tuple[Vector, Array]:
    """The state's covariance with an observation, and that observation's variance."""
    cross = space.read_columns(covariance)
    # The floor is reached only by rounding, in float32 with a tiny nugget.
    return cross, jnp.maximum(space.read(cross), 0) + noise_variance


def _advance(space: Dynamics, covariance: Matrix, cross: Vector, variance: Array) -> Matrix:
    weights = [entry / variance for entry in cross]
    filtered = small.symmetric(len(cross), lambda i, j: covariance[i][j] - weights[i] * cross[j])
    return small.upper(small.sandwich(space.transition, filtered, space.noise))


def _first_covariance(space: Dynamics, like: Series) -> Matrix:
    zero = jnp.zeros_like(like[0])
    size = len(space.initial)
    return small.upper(small.build(size, lambda i, j: small.total((zero, space.initial[i][j]))))


def _prior_covariances(space: Dynamics, like: Series) -> Matrix:
    """Of the state at every step, given nothing."""

    def step(half: Matrix, space: Dynamics) -> tuple[Matrix, Matrix]:
        return small.upper(small.sandwich(space.transition, small.mirror(half), space.noise)), half

    return small.mirror(scan(step, _first_covariance(space, like), space, like)[1])


def _add_to_outputs(space: Dynamics, state: Vector, value: Array) -> Vector:
    return tuple(x + value if i in space.outputs else x for i, x in enumerate(state))


@pytree
class KalmanFactors(Factors):
    """The filter's gains, which do not depend on the data and serve any number of solves."""

    space: Dynamics
    gain: Vector
    variance: Series
    parallel: bool = static()

    def _run(self, step: LinearStep, values: Series, reverse: bool = False) -> Series:
        moves = Dynamics(self.space.transition, (), (), self.space.outputs)
        parameters = moves, self.gain
        return linear_scan(
            step, len(self.gain), parameters, values, parallel=self.parallel, reverse=reverse
        )

    def _innovations(self, values: Series) -> Series:
        def step(state: Vector, parameters: Any, value: Array) -> tuple[Vector, Array]:
            space, gain = parameters
            error = value - space.read(state)
            return small.add_scaled(small.apply(space.transition, state), error, gain), error

        return self._run(step, values)

    def _innovations_transpose(self, values: Series) -> Series:
        def step(state: Vector, parameters: Any, value: Array) -> tuple[Vector, Array]:
            space, gain = parameters
            weight = value - small.dot(gain, state)
            state = small.apply(small.transpose(space.transition), state)
            return _add_to_outputs(space, state, weight), weight

        return self._run(step, values, reverse=True)

    def log_determinant(self) -> PerFactor:
        return jnp.sum(jnp.log(jnp.where(jnp.isinf(self.variance), 1, self.variance)), 0)

    def whiten(self, values: Series) -> Series:
        return self._innovations(values) / jnp.sqrt(self.variance)

    def whiten_transpose(self, values: Series) -> Series:
        return self._innovations_transpose(values / jnp.sqrt(self.variance))

    def solve(self, values: Series) -> Series:
        return self._innovations_transpose(self._innovations(values) / self.variance)

    def colour(self, white: Series) -> Series:
        def step(state: Vector, parameters: Any, error: Array) -> tuple[Vector, Array]:
            space, gain = parameters
            moved = small.apply(space.transition, state)
            return small.add_scaled(moved, error, gain), space.read(state) + error

        return self._run(step, white * jnp.sqrt(self.variance))


@pytree
class KalmanProcess(Process):
    kernel: Kernel
    inputs: Points
    shape: tuple[int, ...] = static()
    parallel: bool = static()

    def _space(self, spacing: Array) -> Dynamics:
        return self.kernel.dynamics(self._column(spacing))

    def _column(self, per_step: Array) -> Array:
        return per_step.reshape((-1,) + (1,) * len(self.shape))

    def _zeros(self, steps: int) -> Series:
        return jnp.zeros((steps, *self.shape), self.inputs.spacing.dtype)

    def _merge(self, new: Inputs | None) -> tuple[Dynamics, Series, Any, Any]:
        """The model on the inputs and `new` together: its zeros, and where each set went."""
        if new is None:
            zeros = self._zeros(len(self.inputs))
            return self._space(self.inputs.spacing), zeros, slice(None), slice(None)
        inputs, old_places, new_places = merged(self.inputs, new)
        return self._space(inputs.spacing), self._zeros(len(inputs)), old_places, new_places

    def _filter(self, space: Dynamics, noise: Array, like: Series) -> tuple[Vector, Series]:
        if self.parallel:
            return _observe(space, parallel_covariances(space, like + noise), noise)

        def step(half: Matrix, inputs: tuple[Dynamics, Array]) -> tuple[Matrix, Any]:
            covariance = small.mirror(half)
            observed = _observe(inputs[0], covariance, inputs[1])
            return _advance(inputs[0], covariance, *observed), observed

        return scan(step, _first_covariance(space, like), (space, noise), like)[1]

    @jax.jit
    def with_noise(self, noise_variance: Array) -> KalmanFactors:
        space, like, _, _ = self._merge(None)
        cross, variance = self._filter(space, noise_variance, like)
        gain = tuple(entry / variance for entry in small.apply(space.transition, cross))
        if self.inputs.present is not None:
            variance = jnp.where(self._column(self.inputs.present) > 0, variance, jnp.inf)
        return KalmanFactors(space, gain, variance, self.parallel)

    @jax.jit
    def log_density(self, values: Series, noise_variance: Array) -> PerFactor:
        if self.parallel:
            return self.with_noise(noise_variance).log_density(values)

        # One loop for means, covariances and the sum, so that nothing is written to memory.
        def step(carry: tuple[Vector, Matrix, Array], inputs: Any) -> tuple[Any, None]:
            state, half, deviance = carry
            space, noise, value, present = inputs
            covariance = small.mirror(half)
            cross, variance = _observe(space, covariance, noise)
            error = value - space.read(state)
            weight = error / variance
            state = small.apply(space.transition, small.add_scaled(state, weight, cross))
            half = _advance(space, covariance, cross, variance)
            term = error * weight + jnp.log(variance) + LOG_TWO_PI
            return (state, half, deviance + (term if present is None else present * term)), None

        space = self._space(self.inputs.spacing)
        zero = jnp.zeros_like(values[0])
        start = (zero,) * len(space.noise), _first_covariance(space, values), zero
        present = None if self.inputs.present is None else self._column(self.inputs.present)
        (*_, deviance), _ = scan(step, start, (space, noise_variance, values, present), values)
        return -deviance / 2

    def multiply(self, weights: Series, new: Inputs | None = None) -> Series:
        space, zeros, old_places, new_places = self._merge(new)
        weights = zeros.at[old_places].set(weights)
        if not self.kernel.is_stationary:
            space = dataclasses.replace(space, initial=_prior_covariances(space, zeros))

        def from_the_past(state: Vector, space: Dynamics, weight: Array) -> tuple[Vector, Array]:
            state = small.add_scaled(state, weight, space.read_columns(space.initial))
            return small.apply(space.transition, state), space.read(state)

        def from_the_future(state: Vector, space: Dynamics, weight: Array) -> Any:
            state = small.apply(small.transpose(space.transition), state)
            value = small.dot(space.read_columns(space.initial), state)
            return _add_to_outputs(space, state, weight), value

        problem = len(space.noise), space, weights
        past = linear_scan(from_the_past, *problem, parallel=self.parallel)
        future = linear_scan(from_the_future, *problem, parallel=self.parallel, reverse=True)
        return (past + future)[new_places]

    def simulate(self, key: PRNGKeyArray, new: Inputs | None = None) -> tuple[Series, Series]:
        space, zeros, old_places, new_places = self._merge(new)
        size = len(space.noise)
        white = jax.random.normal(key, (size, len(zeros) + 1, *self.shape), zeros.dtype)
        start = small.apply(small.cholesky(space.initial), tuple(white[:, -1]))
        shocks = small.apply(small.cholesky(space.noise), tuple(white[:, :-1]))
        first_step = zeros.at[0].set(1)

        def step(state: Vector, parameters: Any, one: Array) -> tuple[Vector, Array]:
            space, start, shocks, is_first = parameters
            state = small.add_scaled(state, one * is_first, start)
            moved = small.apply(space.transition, state)
            return small.add_scaled(moved, one, shocks), space.read(state)

        parameters = space, start, shocks, first_step
        values = linear_scan(step, size, parameters, zeros + 1, parallel=self.parallel)
        return values[old_places], values[new_places]

    def _smooth(
        self,
        space: Dynamics,
        noise: Array,
        like: Series,
        answer: Callable[[Dynamics, Vector, Array, Matrix, Matrix], Array],
    ) -> Series:
        """At each step, an `answer` from the filter's covariance and variance, and from what the
        later readings say of the next state and the readings from this step on of the present."""
        size = len(space.noise)

        def step(half: Matrix, inputs: Any) -> tuple[Matrix, Array]:
            space, cross, variance = inputs
            gain = small.apply(space.transition, cross)
            closed_loop = tuple(
                small.add_scaled(column, -1 / variance if j in space.outputs else None, gain)
                for j, column in enumerate(small.transpose(space.transition))
            )
            seen = small.build(
                size, lambda i, j: 1 / variance if {i, j} <= set(space.outputs) else None
            )
            later = small.mirror(half)
            information = small.sandwich(closed_loop, later, seen)
            return small.upper(information), answer(space, cross, variance, later, information)

        start = small.upper(small.build(size, lambda i, j: like[0]))
        return scan(step, start, (space, *self._filter(space, noise, like)), like, reverse=True)[1]

    def posterior_variance(self, noise_variance: Array, new: Inputs | None = None) -> Series:
        space, zeros, old_places, new_places = self._merge(new)
        # A new point is an observation with infinite noise.
        noise = jnp.full(len(zeros), jnp.finfo(zeros.dtype).max ** 0.5, zeros.dtype)
        noise = self._column(noise.at[old_places].set(noise_variance))

        def left(space: Dynamics, cross: Vector, _: Array, __: Matrix, known: Matrix) -> Array:
            return space.read(cross) - small.dot(cross, small.apply(known, cross))

        return jnp.maximum(self._smooth(space, noise, zeros, left)[new_places], 0)

    def precision_diagonal(self, noise_variance: Array) -> Series:
        def entry(
            space: Dynamics, cross: Vector, variance: Array, later: Matrix, _: Matrix
        ) -> Array:
            gain = small.apply(space.transition, cross)
            return (1 + small.dot(gain, small.apply(later, gain)) / variance) / variance

        space, zeros, _, _ = self._merge(None)
        return self._smooth(space, noise_variance, zeros, entry)
