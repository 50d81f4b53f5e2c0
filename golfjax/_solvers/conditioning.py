"""From a process and its data to a posterior, or straight to one draw of the gaps."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.checks import spoiled_if
from .._core.covariance import Covariance, Field
from .._core.operators import Operator
from .._core.pytree import is_concrete, unfolded
from .._core.signal import Target
from .choice import NEWTON, Work, choose_solver, choose_through
from .laplace import Laplace, LogLikelihood
from .measurement import LOOSE_SWEEPS, ErrorModel, Measurement, loosening
from .posterior import Posterior
from .protocol import Cells, Effort, Goal, Pattern, Readings, Solution, Solver, System, White

# A tuner may step in after the first of these.
_PATIENCE = 300
_MOST_ITERATIONS = 2000
_SWEEPS_FOR_BOUNDS = 100
# Some callers want only the mean, and others a standard deviation, which takes hundreds of draws.
_WORK_OF_POSTERIOR = Work(solves=5)


def usual_tolerance(field: Field) -> float:
    return 1e-5 if field.dtype == jnp.float64 else 0.1


def _mean_given(system: System, goal: Goal) -> Solution:
    values = system.readings.values
    return system.solve(values, values, White(jnp.zeros_like(values)), goal)


def _tuned_mean(solver: Solver, system: System, tolerance: float) -> tuple[System, Solution]:
    """Raises if the solve fails. A tuner works on the host, which needs the values."""
    if not is_concrete(system):
        return system, _mean_given(system, Goal(tolerance, max_iterations=_MOST_ITERATIONS))

    def try_out(other: System) -> Effort:
        return _mean_given(other, Goal(tolerance, max_iterations=_PATIENCE // 2)).effort

    found = _mean_given(system, Goal(tolerance, max_iterations=_PATIENCE))
    if found.report.iterations >= _PATIENCE:
        tuner = solver.tuner()
        tuner.review(system, [(found.report, found.effort)], try_out, np.inf)
        system = tuner.tuned(system)
        found = _mean_given(system, Goal(tolerance, max_iterations=_MOST_ITERATIONS))
    if not found.report.converged:
        raise RuntimeError(
            f"The solve for the missing cells stopped at an error of {found.report.residual:.1e} "
            f"standard deviations, above the tolerance of {tolerance:.1e}. Use float64, more noise "
            "or a wider tolerance."
        )
    return system, found


def condition(
    covariance: Covariance, mean: Array, measurement: Measurement, tolerance: float, kind: str
) -> Posterior:
    """`kind` is that of the solver."""
    with jax.ensure_compile_time_eval():  # so that data which are closed over show their gaps
        solver = choose_solver(
            covariance.outline(), measurement.pattern(), _WORK_OF_POSTERIOR, kind
        )
    solver, measurement = unfolded((solver, measurement))
    readings = measurement.readings()
    system, found = _tuned_mean(
        solver, solver.factorise(covariance, readings.less(mean)), tolerance
    )
    residual = jnp.where(found.report.converged, found.field, jnp.nan)
    target = Target(None, mean, covariance.scale, covariance.trend_basis, covariance.loadings)
    goal = Goal(tolerance, found.effort.least_eigenvalue)
    return Posterior(system, readings.values, mean, residual, target, found.report, goal)


def condition_through(
    operator: Operator,
    covariance: Covariance,
    mean: Array,
    readings: Readings,
    tolerance: float,
    kind: str,
) -> Posterior:
    """The readings are flat, and less what the mean would read as."""
    solver = choose_through(operator, covariance.outline(), _WORK_OF_POSTERIOR, kind)
    system = solver.factorise(covariance, readings)
    goal = Goal(tolerance, max_iterations=_MOST_ITERATIONS)
    zeros = system.process.zeros
    found = system.solve(readings.values, zeros, White(zeros), goal)
    message = (
        "The solve for the readings failed. Give them some `error`, or use float64 or a wider "
        "tolerance."
    )
    residual = spoiled_if(~found.report.converged, message, found.field)
    target = Target(None, mean, covariance.scale, covariance.trend_basis, covariance.loadings)
    return Posterior(system, zeros, mean, residual, target, found.report, goal)


def laplace_posterior(
    covariance: Covariance,
    mean: Array,
    seen: Cells,
    log_likelihood: LogLikelihood,
    tolerance: float,
    kind: str,
) -> Posterior:
    """Given the pseudo-observations at the mode. It needs no determinant, so any size will do."""
    pattern = Pattern(np.ones(seen.shape, bool), ~seen)
    solver = unfolded(choose_solver(covariance.outline(), pattern, NEWTON, kind))
    centre = jnp.broadcast_to(mean, seen.shape)
    laplace = Laplace(
        solver, covariance, centre, unfolded(seen), log_likelihood, max(tolerance, 1e-3)
    )
    mode = laplace.mode()
    if is_concrete(mode) and np.isnan(mode).any():
        raise RuntimeError(
            "Newton's method found no mode of the field. Use float64 and a log-concave likelihood, "
            "or sample the field itself with `colour`."
        )
    measurement = as_measurement(laplace.readings(mode))
    return condition(covariance, mean, measurement, tolerance, kind)


def as_measurement(readings: Readings) -> Measurement:
    assert readings.variances is not None
    # A mode of NaN must spoil the result, and not pass for a field of gaps.
    values = jnp.where(jnp.isnan(readings.values), jnp.inf, readings.values)
    data = jnp.where(readings.seen, values, jnp.nan)
    return Measurement(data, ErrorModel(jnp.sqrt(readings.variances)))


@jax.jit
def completed(
    covariance: Covariance, mean: Array, measurement: Measurement, key: PRNGKeyArray
) -> Field:
    """A draw of the field given the data, or NaN if a solve fails. Bounds need a short chain."""
    sweeps = 1 if measurement.error_model.is_gaussian else _SWEEPS_FOR_BOUNDS
    solver = choose_solver(covariance.outline(), measurement.pattern(), Work(sweeps, sweeps))
    start = jnp.where(jnp.isnan(measurement.data), mean, measurement.data)
    system = solver.factorise(covariance, measurement.readings(start, key))

    def sweep(field: Field, number: Array) -> tuple[Field, None]:
        mixing_key, white_key = jax.random.split(jax.random.fold_in(key, number))
        white = White(*jax.random.normal(white_key, (2, *field.shape), field.dtype))
        looser = jnp.asarray(loosening(jnp.maximum(LOOSE_SWEEPS - number, 0)), field.dtype)
        readings = measurement.readings(field, mixing_key, looser).less(mean)
        goal = Goal(max_iterations=_MOST_ITERATIONS)
        found = system.with_readings(readings).solve(readings.values, field - mean, white, goal)
        return jnp.where(found.report.converged, mean + found.field, jnp.nan), None

    return jax.lax.scan(sweep, start, jnp.arange(sweeps))[0]
