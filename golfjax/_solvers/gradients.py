"""The gradient of the readings' log density where no determinant is affordable.

With K their covariance, s = -K⁻¹ y their score and u a draw from N(0, K⁻¹), the derivative of the
log density is the expectation of

    s' dy + (s' dK s - u' dK u) / 2.

A solve for the mean gives s, and one for a draw gives u. This is Fisher's identity with the field
integrated out, so its noise is no larger for all that the gaps hide.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PRNGKeyArray

from .._core.covariance import Covariance, Scalar
from .direct import DirectSolver
from .protocol import Goal, Readings, Solver, White

_MOST_ITERATIONS = 2000


def _scores(
    solver: Solver, covariance: Covariance, readings: Readings, white: White, goal: Goal
) -> tuple[Array, Array]:
    """s and u, by one program."""
    system = solver.factorise(covariance, readings)

    def score(is_draw: Array) -> Array:
        values = (1 - is_draw) * readings.values
        found = system.solve(values, values, jax.tree.map(is_draw.__mul__, white), goal)
        return jnp.where(found.report.converged, jnp.where(readings.seen, found.score, 0), jnp.nan)

    of_data, of_noise = jax.lax.map(score, jnp.arange(2, dtype=readings.values.dtype))
    return of_data, of_noise


@jax.custom_jvp
def _estimate(
    covariance: Covariance, readings: Readings, solver: Solver, white: White, goal: Goal
) -> Scalar:
    score = _scores(solver, covariance, readings, white, goal)[0]
    return jnp.sum(score * readings.values) / 2


def _estimate_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    covariance, readings, solver, white, goal = primals
    if not isinstance(tangents[0].trend_basis, SymbolicZero | None):
        raise ValueError(
            "A stochastic gradient cannot follow a trend_basis that has parameters. Put that "
            "trend in the mean."
        )
    score, probe = _scores(solver, covariance, readings, white, goal)

    def expected(covariance: Covariance, readings: Readings) -> Scalar:
        def square(values: Array) -> Scalar:
            return jnp.sum(values * (covariance.multiply(values) + readings.own_variances * values))

        return jnp.sum(score * readings.values) + (square(score) - square(probe)) / 2

    changes = jax.tree.map(_instantiated, tangents[:2])
    change = jax.jvp(expected, (covariance, readings), changes)[1]
    return jnp.sum(score * readings.values) / 2, change


def _instantiated(tangent: Array | SymbolicZero) -> Array:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    return (np if tangent.dtype == jax.dtypes.float0 else jnp).zeros(tangent.shape, tangent.dtype)


_estimate.defjvp(_estimate_jvp, symbolic_zeros=True)


@jax.jit
def estimated_log_density(
    solver: Solver, covariance: Covariance, readings: Readings, key: PRNGKeyArray, tolerance: float
) -> Scalar:
    """Its derivatives are unbiased for those of the log density, of readings whose mean is zero.

    The value itself lacks the determinant, unless the solver is direct.
    """
    if isinstance(solver, DirectSolver):
        return solver.log_density(covariance, readings)
    # In units of the scale, which then has no part in the trend.
    scale = covariance.scale
    covariance = dataclasses.replace(covariance, scale=jnp.ones((1,) * scale.ndim, scale.dtype))
    variances = None if readings.variances is None else readings.variances / scale**2
    readings = Readings(readings.values / scale, readings.seen, variances)
    white = White.drawn(key, readings)
    goal = Goal(jnp.asarray(tolerance), max_iterations=_MOST_ITERATIONS)
    jacobian = jnp.sum(readings.seen * jnp.log(scale))
    return _estimate(covariance, readings, solver, white, goal) - jacobian
