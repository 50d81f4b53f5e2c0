"""From a process and its data to a posterior, or straight to one draw of the gaps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.covariance import Covariance, Field
from .._core.pytree import is_concrete
from .iterative.cg import TOLERANCE, Goal
from .iterative.gaps import find_gaps
from .iterative.solver import Step, System, Tether, factorise, joint_step
from .iterative.windows import build_windows, choose_sides
from .laplace import LogLikelihood, Pseudo, find_mode, pseudo_observations
from .measurement import LOOSE_SWEEPS, Imperfections, Measurement, Pull, loosening
from .posterior import Posterior, Target

_PATIENCE = 300
_MOST_ITERATIONS = 2000
_SWEEPS_FOR_BOUNDS = 100


def usual_tolerance(field: Field) -> float:
    return 1e-5 if field.dtype == jnp.float64 else 0.1


def condition(
    covariance: Covariance, mean: Array, measurement: Measurement, tolerance: float
) -> Posterior:
    gaps = measurement.gaps()
    data = measurement.data
    known = jnp.where(jnp.isnan(data), 0, data)
    residual = jnp.where(jnp.isnan(data), 0, known - mean)
    pull = None
    tether = None
    if not measurement.flaws.is_exact:
        pull = Pull(residual, measurement.pull(known, None).weight)
        tether = Tether(pull.weight, 0 * residual)
    system = factorise(covariance, gaps)

    def solve(system: System, max_iterations: int) -> Step:
        goal = Goal(tolerance, max_iterations=max_iterations)
        return joint_step(system, residual, 0 * residual, goal, None, tether)

    # Windows are built on the host, which needs the values.
    can_add_windows = is_concrete((system, residual, tether))
    step = solve(system, _PATIENCE if can_add_windows else _MOST_ITERATIONS)
    if can_add_windows and step.report.iterations >= _PATIENCE:
        missing = np.asarray(gaps.missing)
        options = [system]
        if sides := choose_sides(system.precision, missing):
            windows = build_windows(system.precision, missing, sides, pull.weight if pull else 0.0)
            options.insert(0, dataclasses.replace(system, windows=windows))
        for system in options:
            if (step := solve(system, _MOST_ITERATIONS)).report.converged:
                break
    if is_concrete(step) and not step.report.converged:
        raise RuntimeError(
            f"The solve for the missing cells stopped at an error of {step.report.residual:.1e} "
            f"standard deviations, above the tolerance of {tolerance:.1e}. Use float64, more noise "
            "or a wider tolerance."
        )
    residual = jnp.where(step.report.converged, residual + step.cells, jnp.nan)
    target = Target(None, mean, covariance.scale, covariance.trend_basis, covariance.loadings)
    goal = Goal(tolerance, step.effort.slowest)
    return Posterior(
        system, known, ~jnp.isnan(data), mean, residual, pull, target, step.report, goal
    )


def laplace_posterior(
    covariance: Covariance,
    mean: Array,
    seen: Bool[Array, "steps *sites"],
    log_likelihood: LogLikelihood,
    tolerance: float,
) -> Posterior:
    """Given the pseudo-observations at the mode. It needs no determinant, so any size will do."""
    everywhere = np.ones(seen.shape, bool)
    system = factorise(covariance, find_gaps(everywhere, ~seen))
    centre = jnp.broadcast_to(mean, seen.shape)

    def solve(pseudo: Pseudo, _guess: Field) -> Field:
        weight = seen / pseudo.variances
        residual = pseudo.values - centre
        tether = Tether(weight, weight * residual)
        zero = jnp.zeros_like(centre)
        step = joint_step(system, zero, zero, Goal(min(tolerance, 1e-2)), None, tether)
        return weight * (residual - step.cells)

    mode = find_mode(log_likelihood, solve, centre, seen)
    if is_concrete(mode) and np.isnan(mode).any():
        raise RuntimeError(
            "Newton's method found no mode of the field. Use float64 and a log-concave likelihood, "
            "or sample the field itself with `colour`."
        )
    measurement = pseudo_measurement(pseudo_observations(log_likelihood, mode), seen)
    return condition(covariance, mean, measurement, tolerance)


def pseudo_measurement(pseudo: Pseudo, seen: Bool[Array, "..."]) -> Measurement:
    # A mode of NaN must spoil the result, and not pass for a field of gaps.
    data = jnp.where(seen, jnp.where(jnp.isnan(pseudo.values), jnp.inf, pseudo.values), jnp.nan)
    return Measurement(data, Imperfections(jnp.sqrt(pseudo.variances)))


@jax.jit
def completed(
    covariance: Covariance, mean: Array, measurement: Measurement, key: PRNGKeyArray
) -> Field:
    """A draw of the field given the data, or NaN if a solve fails. Bounds need a short chain."""
    system = factorise(covariance, measurement.gaps())
    flaws = measurement.flaws
    start = jnp.where(jnp.isnan(measurement.data), mean, measurement.data)
    sweeps = 1 if flaws.is_gaussian else _SWEEPS_FOR_BOUNDS

    def sweep(field: Field, number: Array) -> tuple[Field, None]:
        pull_key, white_key = jax.random.split(jax.random.fold_in(key, number))
        white = jax.random.normal(white_key, (2, *field.shape), field.dtype)
        tether = None
        if not flaws.is_exact:
            looser = loosening(jnp.maximum(LOOSE_SWEEPS - number, 0)).astype(field.dtype)  # type: ignore[union-attr]
            pull = measurement.pull(field, pull_key, looser)
            tether = Tether(pull.weight, pull.force(field, white[1]))
        goal = Goal(TOLERANCE, max_iterations=_MOST_ITERATIONS)
        step = joint_step(system, field - mean, white[0], goal, None, tether)
        return jnp.where(step.report.converged, field + step.cells, jnp.nan), None

    return jax.lax.scan(sweep, start, jnp.arange(sweeps))[0]
