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

from .._core.factors import LOG_TWO_PI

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


class Pseudo(NamedTuple):
    """The normal observations that match a likelihood's slope and curvature at some field."""

    values: Fields
    variances: Fields

    def log_likelihood(self, field: Fields) -> Fields:
        squares = (self.values - field) ** 2 / self.variances
        return -(squares + jnp.log(self.variances) + LOG_TWO_PI) / 2


# From pseudo-observations to the inverse of their covariance times their residual. The second
# argument is a guess at that answer, and the derivatives are as good as the guess.
Solve = Callable[[Pseudo, Fields], Fields]


class _Newton(NamedTuple):
    """`pull` is the prior's precision times the field's departure from its mean."""

    field: Fields
    pull: Fields
    change: Float[Array, ""]
    steps: Int[Array, ""]


def pseudo_observations(
    log_likelihood: LogLikelihood, field: Fields, *, holds_curvature: bool = False
) -> Pseudo:
    slope_at = jax.grad(lambda f: jnp.sum(log_likelihood(f)))
    slope, curvature = jax.jvp(slope_at, (field,), (jnp.ones_like(field),))
    weights = jnp.maximum(-curvature, _LEAST_WEIGHT)
    weights = lax.stop_gradient(weights) if holds_curvature else weights
    return Pseudo(field + slope / weights, 1 / weights)


def find_mode(
    log_likelihood: LogLikelihood, solve: Solve, mean: Fields, seen: Bool[Array, "..."]
) -> Fields:
    """At the seen cells, or NaN if it was not found. Its first derivatives are exact."""

    def newton(state: _Newton) -> tuple[Fields, Fields, Pseudo]:
        pseudo = pseudo_observations(log_likelihood, state.field, holds_curvature=True)
        pull = jnp.where(seen, solve(pseudo, state.pull), 0)
        return jnp.where(seen, pseudo.values - pseudo.variances * pull, mean), pull, pseudo

    def objective(field: Fields, pull: Fields) -> Array:
        return lax.stop_gradient(jnp.sum(log_likelihood(field) - pull * (field - mean) / 2))

    def damped(state: _Newton) -> _Newton:
        field, pull, pseudo = lax.stop_gradient(newton(state))
        before = objective(state.field, state.pull)
        slack = 100 * jnp.finfo(before.dtype).eps * (jnp.abs(before) + seen.size)

        def moved(halvings: Array) -> tuple[Fields, Fields]:
            share = (0.5**halvings).astype(field.dtype)
            return state.field + share * (field - state.field), state.pull + share * (
                pull - state.pull
            )

        def overshoots(halvings: Array) -> Array:
            return ~(objective(*moved(halvings)) >= before - slack) & (halvings < _MOST_HALVINGS)

        halvings = lax.while_loop(overshoots, lambda count: count + 1, jnp.int32(0))
        change = jnp.max(jnp.abs(field - state.field) / jnp.sqrt(pseudo.variances))
        return _Newton(*moved(halvings), change, state.steps + 1)

    centre = lax.stop_gradient(mean)
    start = _Newton(
        centre, jnp.zeros_like(centre), jnp.full((), jnp.inf, centre.dtype), jnp.int32(0)
    )
    end = lax.while_loop(lambda s: (s.change > _TOLERANCE) & (s.steps < _MOST_STEPS), damped, start)
    # At the mode, a Newton step has the derivatives of the mode itself, even at a fixed curvature.
    return jnp.where(end.change <= _TOLERANCE, newton(end)[0], jnp.nan)


def quadrature(mean: Fields, variance: Fields) -> tuple[np.ndarray, Fields]:
    """Gauss-Hermite weights, and the fields at their nodes, for an average under each normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    sd = jnp.sqrt(jnp.maximum(variance, 0))
    return weights / weights.sum(), mean + jnp.tensordot(nodes.astype(mean.dtype), sd, 0)
