"""Laplace's method: the field integrated out under any likelihood that works cell by cell.

Near the mode, the likelihood of a cell acts as a normal pseudo-observation. So each Newton step
is a Gaussian problem, and so is the integral (Rasmussen and Williams, section 3.4).
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.checks import spoiled_if
from .._core.covariance import Covariance
from .direct import DirectSystem
from .protocol import Goal, Readings, Solver, System, White

Fields = Float[Array, "..."]
# From the field to each cell's log likelihood, which is 0 in the gaps.
LogLikelihood = Callable[[Fields], Fields]

_MOST_STEPS = 500
_MOST_HALVINGS = 30
_STEPS_BY_CELL = 4
# A direct solver keeps its factorisation while each step is at most this share of the last.
_CONTRACTION = 0.3
# A shorter step cannot overshoot, in standard deviations of a pseudo-observation.
_SAFE_STEP = 0.1
# A likelihood that is flat or convex at a cell still counts as this informative.
_LEAST_WEIGHT = 1e-6
_NODES = 20
_MIXES_CELLS = (
    "The likelihood of a cell depends on other cells of the field, and Laplace's method cannot "
    "follow that. Pass a linear mix as `operator`, or sample the field itself with `colour`."
)


def _derivatives(
    log_likelihood: LogLikelihood, field: Fields, along: Fields
) -> tuple[Fields, Fields]:
    return jax.jvp(jax.grad(lambda f: jnp.sum(log_likelihood(f))), (field,), (along,))


def pseudo_observations(
    log_likelihood: LogLikelihood, field: Fields, seen: Bool[Array, "..."]
) -> Readings:
    """The normal readings that match a likelihood's slope and curvature at this field."""
    slope, curvature = _derivatives(log_likelihood, field, jnp.ones_like(field))
    weights = jnp.maximum(-curvature, _LEAST_WEIGHT)
    return Readings(field + slope / weights, seen, 1 / weights)


def _mixes_cells(log_likelihood: LogLikelihood, field: Fields) -> Array:
    """Whether the Hessian is other than diagonal, as one irregular direction shows."""
    probe = jnp.sin(jnp.arange(field.size, dtype=field.dtype) * 2.4).reshape(field.shape)
    slope, diagonal = _derivatives(log_likelihood, field, jnp.ones_like(field))
    error = jnp.abs(_derivatives(log_likelihood, field, probe)[1] - diagonal * probe)
    rounding = jnp.finfo(field.dtype).eps ** 0.5 * (1 + jnp.abs(slope).max())
    return lax.stop_gradient(error.max() > 1e-3 * jnp.abs(diagonal).max() + rounding)


def _kriged(system: System, values: Fields, guess: Fields, goal: Goal) -> Fields:
    if isinstance(system, DirectSystem):
        return system.krige(values).field
    found = system.solve(values, guess, White(jnp.zeros_like(values)), goal)
    return jnp.where(found.report.converged, found.field, jnp.nan)


class _Newton(NamedTuple):
    """`prior_slope` is the prior's precision times the field's departure from its mean."""

    field: Fields
    prior_slope: Fields
    system: Any
    is_stale: Bool[Array, ""]
    change: Float[Array, ""]
    steps: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Laplace:
    """For a batch, the arrays have a leading axis, and `each` is `vmap`.

    The `tolerance` is that of an iterative solver.
    """

    solver: Solver
    covariance: Covariance
    mean: Fields
    seen: Bool[Array, "..."]
    log_likelihood: LogLikelihood
    tolerance: float
    each: Callable[[Callable], Callable] = lambda function: function

    def readings(self, field: Fields) -> Readings:
        return pseudo_observations(self.log_likelihood, field, self.seen)

    def _slope(self, field: Fields) -> Fields:
        return jax.grad(lambda f: jnp.sum(self.log_likelihood(f)))(field)

    def _factorised(self, field: Fields) -> Any:
        return self.each(self.solver.factorise)(self.covariance, self.readings(field))

    def _step(self, system: Any, field: Fields, mean: Fields) -> tuple[Fields, Fields]:
        """Newton's, but with the system's own weights: the next field, and its prior slope."""
        variances = system.readings.variances
        values = jnp.where(self.seen, field + variances * self._slope(field) - mean, 0)
        goal = Goal(self.tolerance)
        found = self.each(partial(_kriged, goal=goal))(system, values, field - mean)
        return mean + found, self.seen * (values - found) / variances

    def _start(self) -> Fields:
        """Each cell's own mode, as if the others said nothing of it."""
        unlinked = dataclasses.replace(self.covariance, links=None)
        precision = 1 / self.each(Covariance.variance)(unlinked)

        def improved(field: Fields, _: None) -> tuple[Fields, None]:
            readings = self.readings(field)
            slope = readings.weights * (readings.values - field) - precision * (field - self.mean)
            reach = precision**-0.5
            return field + jnp.clip(slope / (readings.weights + precision), -reach, reach), None

        field = lax.scan(improved, self.mean, length=_STEPS_BY_CELL)[0]
        return jnp.where(jnp.isfinite(self.log_likelihood(field)), field, self.mean)

    def _objective(self, field: Fields, prior_slope: Fields) -> Array:
        value = jnp.sum(self.log_likelihood(field) - prior_slope * (field - self.mean) / 2)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def _damped(self, state: _Newton, field: Fields, prior_slope: Fields) -> tuple[Fields, Fields]:
        before = self._objective(state.field, state.prior_slope)
        slack = 100 * jnp.finfo(before.dtype).eps * (jnp.abs(before) + self.seen.size)
        slack += 0 if self.solver.is_direct else self.tolerance * self.seen.size**0.5

        def moved(halvings: Array) -> tuple[Fields, Fields]:
            share = (0.5**halvings).astype(field.dtype)
            return (
                state.field + share * (field - state.field),
                state.prior_slope + share * (prior_slope - state.prior_slope),
            )

        def overshoots(halvings: Array) -> Array:
            return (self._objective(*moved(halvings)) < before - slack) & (
                halvings < _MOST_HALVINGS
            )

        return moved(lax.while_loop(overshoots, lambda count: count + 1, jnp.int32(0)))

    def _reweighted(self, system: Any, field: Fields) -> Any:
        return self.each(lambda own, new: own.with_readings(new))(system, self.readings(field))

    def _search(self) -> Fields:
        """The mode, or NaN. Changes are in standard deviations of a pseudo-observation."""
        enough = jnp.finfo(self.mean.dtype).eps ** 0.4
        if not self.solver.is_direct:
            enough = max(enough, self.tolerance)
        guess = self._start()

        def step(state: _Newton) -> _Newton:
            at = jnp.where(state.steps == 0, guess, state.field)
            system = state.system
            if self.solver.is_direct:
                system = lax.cond(
                    state.is_stale, self._reweighted, lambda same, _: same, system, at
                )
            else:
                system = self._reweighted(system, at)
            moved = self._step(system, at, self.mean)
            change = jnp.max(self.seen * jnp.abs(moved[0] - at) / system.readings.variances**0.5)
            is_safe = (change < _SAFE_STEP) & (state.steps > 0)
            damped = partial(self._damped, state)
            field, prior_slope = lax.cond(is_safe, lambda *same: same, damped, *moved)
            is_stale = change > _CONTRACTION * state.change
            return _Newton(field, prior_slope, system, is_stale, change, state.steps + 1)

        unknown = jnp.full((), jnp.inf, guess.dtype)
        system = self._factorised(guess)
        start = _Newton(self.mean, 0 * guess, system, jnp.bool(False), unknown, jnp.int32(0))
        end = lax.while_loop(lambda s: (s.change > enough) & (s.steps < _MOST_STEPS), step, start)
        return jnp.where(end.change <= enough, end.field, jnp.nan)

    def mode(self) -> Fields:
        """NaN if it was not found. Its derivatives are those of the fixed point of a step."""
        mixes_cells = _mixes_cells(self.log_likelihood, self.mean)
        validity = spoiled_if(mixes_cells, _MIXES_CELLS, jnp.ones((), self.mean.dtype))
        found = validity * _without_derivatives(self._search)
        held = lax.stop_gradient(self.covariance)
        readings = lax.stop_gradient(self.readings(found))
        multiply = self.each(Covariance.multiply)

        def residual(field: Fields) -> Fields:
            """A change in the covariance acts as one in the mean. So the solver stays as it is,
            and only a product needs a derivative, unless a trend's columns may change too."""
            if self.covariance.trend_basis is not None:
                system = self.each(self.solver.factorise)(self.covariance, readings)
                return self._step(system, field, self.mean)[0] - field
            system = self.each(self.solver.factorise)(held, readings)
            slope = self._slope(field)
            shift = multiply(self.covariance, slope) - multiply(held, slope)
            return self._step(system, field, self.mean + shift)[0] - field

        curvature = _derivatives(self.log_likelihood, found, jnp.ones_like(found))[1]
        is_convex = lax.stop_gradient((curvature > _LEAST_WEIGHT).any())
        return lax.custom_root(residual, found, lambda *_: found, _tangent_solver(is_convex))


def _without_derivatives(compute: Callable[[], Fields]) -> Fields:
    """Of a function that closes over whatever may have one."""
    function, constants = jax.closure_convert(compute)
    return function(*lax.stop_gradient(constants))


def _tangent_solver(is_convex: Array) -> Callable:
    """With the likelihood's own curvature as weights, the residual's derivative is minus the
    identity. Where a likelihood is convex they differ, and the steps are repeated."""

    def solve(multiply: Callable[[Fields], Fields], target: Fields) -> Fields:
        enough = jnp.finfo(target.dtype).eps ** 0.4 * jnp.abs(target).max()

        def step(state: tuple[Fields, Array, Array]) -> tuple[Fields, Array, Array]:
            solution, _, count = state
            change = multiply(solution) - target
            return solution + change, jnp.abs(change).max(), count + 1

        start = -target, jnp.where(is_convex, jnp.inf, 0 * enough), jnp.int32(0)
        solution, error, _ = lax.while_loop(
            lambda s: (s[1] > enough) & (s[2] < 2 * _MOST_STEPS), step, start
        )
        return jnp.where(error <= enough, solution, jnp.nan)

    return lambda multiply, target: lax.custom_linear_solve(multiply, target, solve, solve)


def quadrature(mean: Fields, variance: Fields) -> tuple[np.ndarray, Fields]:
    """Gauss-Hermite weights, and the fields at their nodes, for an average under each normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    sd = jnp.sqrt(jnp.maximum(variance, 0))
    return weights / weights.sum(), mean + jnp.tensordot(nodes.astype(mean.dtype), sd, 0)
