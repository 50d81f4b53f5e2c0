"""Laplace's method: the field integrated out under any likelihood that works cell by cell.

Near the mode, the likelihood of a cell acts as a normal pseudo-observation. So each Newton step
is a Gaussian problem, and so is the integral (Rasmussen and Williams, section 3.4).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .protocol import Readings

Fields = Float[Array, "..."]
# From the field to each cell's log likelihood, which is 0 in the gaps.
LogLikelihood = Callable[[Fields], Fields]

_MOST_STEPS = 60
_MOST_HALVINGS = 30
# In standard deviations of a pseudo-observation. One more step follows, and squares it.
_TOLERANCE = 2e-3
# A likelihood that is flat or convex at a cell still counts as this informative.
_LEAST_WEIGHT = 1e-6
_NODES = 20


# The field's mean given these readings. The second argument is a guess at it.
Solve = Callable[[Readings, Fields], Fields]


class _Newton(NamedTuple):
    """`prior_slope` is the prior's precision times the field's departure from its mean."""

    field: Fields
    prior_slope: Fields
    change: Float[Array, ""]
    steps: Int[Array, ""]


def pseudo_observations(
    log_likelihood: LogLikelihood, field: Fields, seen: Bool[Array, "..."]
) -> Readings:
    """The normal readings that match a likelihood's slope and curvature at this field."""
    slope_at = jax.grad(lambda f: jnp.sum(log_likelihood(f)))
    slope, curvature = jax.jvp(slope_at, (field,), (jnp.ones_like(field),))
    weights = jnp.maximum(-curvature, _LEAST_WEIGHT)
    return Readings(field + slope / weights, seen, 1 / weights)


def find_mode(
    log_likelihood: LogLikelihood, solve: Solve, mean: Fields, seen: Bool[Array, "..."]
) -> Fields:
    """Or NaN if it was not found."""

    def newton(field: Fields) -> Fields:
        return solve(pseudo_observations(log_likelihood, field, seen), field)

    def objective(field: Fields, prior_slope: Fields) -> Array:
        return jnp.sum(log_likelihood(field) - prior_slope * (field - mean) / 2)

    def damped(state: _Newton) -> _Newton:
        readings = pseudo_observations(log_likelihood, state.field, seen)
        field = solve(readings, state.field)
        prior_slope = readings.weights * (readings.values - field)
        before = objective(state.field, state.prior_slope)
        slack = 100 * jnp.finfo(before.dtype).eps * (jnp.abs(before) + seen.size)

        def moved(halvings: Array) -> tuple[Fields, Fields]:
            share = (0.5**halvings).astype(field.dtype)
            return (
                state.field + share * (field - state.field),
                state.prior_slope + share * (prior_slope - state.prior_slope),
            )

        def overshoots(halvings: Array) -> Array:
            return ~(objective(*moved(halvings)) >= before - slack) & (halvings < _MOST_HALVINGS)

        halvings = lax.while_loop(overshoots, lambda count: count + 1, jnp.int32(0))
        change = jnp.max(jnp.abs(field - state.field) * jnp.sqrt(readings.weights))
        return _Newton(*moved(halvings), change, state.steps + 1)

    def search(_: Callable, field: Fields) -> Fields:
        unknown = jnp.full((), jnp.inf, field.dtype)
        start = _Newton(field, jnp.zeros_like(field), unknown, jnp.int32(0))
        end = lax.while_loop(
            lambda state: (state.change > _TOLERANCE) & (state.steps < _MOST_STEPS), damped, start
        )
        return jnp.where(end.change <= _TOLERANCE, newton(end.field), jnp.nan)

    # At the mode, a Newton step does not change with the field that it starts from.
    return lax.custom_root(lambda field: newton(field) - field, mean, search, lambda _, y: -y)


def quadrature(mean: Fields, variance: Fields) -> tuple[np.ndarray, Fields]:
    """Gauss-Hermite weights, and the fields at their nodes, for an average under each normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    sd = jnp.sqrt(jnp.maximum(variance, 0))
    return weights / weights.sum(), mean + jnp.tensordot(nodes.astype(mean.dtype), sd, 0)
