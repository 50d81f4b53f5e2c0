"""Gibbs draws of missing cells and mean coefficients."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.distributions import (
    ExpandedDistribution,
    ImproperUniform,
    Independent,
    Normal,
    constraints,
)

from ..._core.covariance import Field
from ..._core.pytree import is_concrete, pytree, static
from ..._core.signal import assemble, conditional_factors
from ..._solvers.choice import Work, choose_solver
from ..._solvers.direct import DirectSystem
from ..._solvers.iterative.solver import FEW_COEFFICIENTS
from ..._solvers.measurement import LOOSE_SWEEPS, ErrorModel, Measurement, loosening
from ..._solvers.protocol import (
    TOLERANCE,
    Columns,
    Effort,
    Goal,
    Readings,
    Regression,
    Solver,
    SolveReport,
    System,
    White,
)
from ..observation import Trace, Values, log_joint, observation, process_site
from .base import Block, BlockState, Run


class DrawInfo(NamedTuple):
    """The solver's report, the noise that made the draw, and the score at each cell."""

    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    effort: Effort
    white: Float[Array, " noise"]
    score: Field

    @property
    def report(self) -> SolveReport:
        return SolveReport(self.residual, self.iterations, self.converged)


def _normal_prior(name: str, entry: dict[str, Any]) -> tuple[Array, Array]:
    """The mean and precision of each element of a site."""
    prior = entry["fn"]
    zero = jnp.zeros_like(entry["value"])
    while isinstance(prior, Independent | ExpandedDistribution):
        prior = prior.base_dist
    if isinstance(prior, Normal):
        return zero + prior.loc, zero + jnp.asarray(prior.scale) ** -2.0
    support = getattr(prior.support, "base_constraint", prior.support)
    if isinstance(prior, ImproperUniform) and support == constraints.real:
        return zero, zero
    raise ValueError(
        f"JointDraw needs a Normal or flat prior on the coefficients {name!r}, not "
        f"{type(prior).__name__}. Change the prior, or leave the site to NUTS."
    )


def measurement_of(trace: Trace, site: str | None, values: Values) -> Measurement:
    """Its latent cells are those that a block owning `values` draws."""
    name = process_site(trace, site)
    if f"{name}_filled" in values:
        return trace[f"{name}_filled"]["fn"].measurement
    return Measurement(jnp.zeros(trace[name]["fn"].event_shape), ErrorModel())


@pytree
class Conditional:
    """The law of a GOLF site's gaps and mean coefficients, given the rest of the model.

    `mean` is at the `coefficients`, and the `regression` is of departures from them. The law is
    Gaussian, because the system's readings stand for any bounds and outliers.
    """

    system: System
    mean: Array
    coefficients: Values
    regression: Regression | None
    measurement: Measurement
    filled: str = static()

    @property
    def readings(self) -> Readings:
        return self.system.readings

    def variance(self) -> Field:
        assert isinstance(self.system, DirectSystem)
        return self.system.variance(self.regression)

    def with_readings(self, readings: Readings) -> "Conditional":
        return dataclasses.replace(self, system=self.system.with_readings(readings))

    def _departures(self, values: Values) -> Float[Array, " coefficients"]:
        change = {name: values[name] - old for name, old in self.coefficients.items()}
        return ravel_pytree(change)[0]

    def mean_at(self, values: Values) -> Array:
        if self.regression is None:
            return self.mean
        return self.mean + self.regression.design(self._departures(values))

    def residual(self, values: Values) -> Field:
        """Of the completed field."""
        read = self.readings.values
        field = jnp.where(self.readings.latent, values.get(self.filled, read), read)
        return field - self.mean_at(values)

    @property
    def noise_size(self) -> int:
        coefficients = sum(value.size for value in self.coefficients.values())
        fields = 1 if self.readings.variances is None else 2
        return fields * self.readings.values.size + coefficients

    def draw(
        self, values: Values, white: Float[Array, " noise"], goal: Goal
    ) -> tuple[Values, DrawInfo]:
        """Linear in standard normal `white`, so zeros give the mean. It starts from `values`."""
        read = self.readings.values
        flat, unravel = ravel_pytree({name: values[name] for name in self.coefficients})
        of_field, of_prior, of_errors = jnp.split(
            white.astype(read.dtype), [read.size, read.size + flat.size]
        )
        noise = White(of_field.reshape(read.shape))
        if self.readings.variances is not None:
            noise = noise._replace(errors=of_errors.reshape(read.shape))
        if (regression := self.regression) is not None:
            precision = regression.prior_precision
            score = regression.prior_score - precision * self._departures(values)
            regression = regression._replace(prior_score=score + precision**0.5 * of_prior)
        mean = self.mean_at(values)
        found = self.system.solve(read - mean, self.residual(values), noise, goal, regression)
        new = {} if found.coefficients is None else unravel(flat + found.coefficients)
        if self.filled in values:
            new[self.filled] = jnp.where(self.readings.latent, mean + found.field, read)
        return new, DrawInfo(*found.report, found.effort, white, found.score)


def conditional(
    run: Run,
    site: str | None,
    values: Values,
    solver: Solver,
    key: PRNGKeyArray | None = None,
    looser: Array | float = 1.0,
) -> Conditional:
    """The `key` draws the readings that stand for bounds and outliers."""
    trace = run(values)
    filled = f"{process_site(trace, site)}_filled"
    observed = observation(trace, site)
    coefficients = {name: value for name, value in values.items() if name != filled}
    regression = None
    if coefficients:
        flat, unravel = ravel_pytree(coefficients)
        priors = {name: _normal_prior(name, trace[name]) for name in coefficients}
        centre, weight = (ravel_pytree({n: p[i] for n, p in priors.items()})[0] for i in (0, 1))
        _, design = jax.linearize(
            lambda c: -observation(run(values | unravel(c)), site).residual, flat
        )
        if len(flat) <= FEW_COEFFICIENTS:  # unlike a closure, this can be stored with a program
            design = Columns(jax.vmap(design)(jnp.eye(len(flat), dtype=flat.dtype)))
        regression = Regression(design, weight, weight * (centre - flat))
    measurement = measurement_of(trace, site, values)
    key = jax.random.key(0) if key is None else key
    readings = measurement.readings(observed.value, key, looser)
    if filled not in values:
        readings = dataclasses.replace(readings, values=observed.value)
    system = solver.factorise(observed.covariance, readings)
    return Conditional(system, observed.mean, coefficients, regression, measurement, filled)


def _check_linear(run: Run, site: str | None, values: Values) -> None:
    """Coefficients may enter only the mean, linearly, and their own priors."""
    trace = run(values)
    name = process_site(trace, site)
    names = sorted(set(values) - {f"{name}_filled"})
    if not names or not is_concrete(observation(trace, site)):
        return
    shift = {n: np.random.default_rng(0).normal(size=values[n].shape) for n in names}
    traces = [run(values | {n: values[n] + k * shift[n] for n in names}) for k in range(3)]
    seen = [observation(moved, site) for moved in traces]
    others = [
        log_joint({k: v for k, v in t.items() if k not in names}, without=name) for t in traces
    ]
    curvature = np.abs(seen[0].mean - 2 * seen[1].mean + seen[2].mean).max()
    same = jax.tree.map(np.array_equal, *((seen[i].covariance, others[i]) for i in (0, 1)))
    if curvature > 1e-4 * max(np.abs(s.mean).max() for s in seen) or not jax.tree.all(same):
        raise ValueError(
            f"JointDraw needs the sites {names} to enter the model only through the mean of "
            f"{name!r}, and linearly. Leave any other site to NUTS."
        )


class JointDraw(Block):
    """Draws missing cells and mean coefficients together, exactly, by the cheapest solver.

    Give it the site `{name}_filled` of `observe`, any sites with Normal or flat priors that
    enter the mean linearly, or both. Cells with a stated error or on a bound are drawn with the
    gaps. The factors are integrated out. A solve that does not converge is flagged in
    `info.converged`, in the progress bar and by `to_arviz`.

    Args:
        model: the NumPyro model.
        site: the GOLF site, if the model has several.
        tolerance: bounds the solver's error at every cell, in conditional standard deviations.

    Example:
        >>> model = golfjax.models.separable(np.arange(9), [np.arange(4)])
        >>> block = (golfjax.JointDraw(model), ["y_filled"])
        >>> kernel = numpyro.infer.Gibbs([block, (numpyro.infer.NUTS(model), None)])
    """

    def __init__(
        self, model: Callable, *, site: str | None = None, tolerance: float = TOLERANCE
    ) -> None:
        super().__init__(model, site=site)
        self._tolerance = tolerance

    def _start(self, run: Run, values: Values) -> tuple[Solver, Array]:
        _check_linear(run, self._site, values)
        trace = run(values)
        filled = f"{process_site(trace, self._site)}_filled"
        work = Work(coefficients=sum(v.size for name, v in values.items() if name != filled))
        outline = observation(trace, self._site).covariance.outline()
        pattern = measurement_of(trace, self._site, values).pattern()
        return choose_solver(outline, pattern, work), jnp.int32(LOOSE_SWEEPS)

    def _blank_info(self, run: Run, values: Values) -> DrawInfo:
        field = observation(run(values), self._site).value
        is_exact = measurement_of(run(values), self._site, values).error_model.is_exact
        filled = f"{process_site(run(values), self._site)}_filled"
        size = field.size * (2 - is_exact) + sum(v.size for k, v in values.items() if k != filled)
        report = jnp.float32(0), jnp.int32(0), jnp.bool(True)
        return DrawInfo(*report, Effort.unknown(), jnp.zeros(size, jnp.float32), 0 * field)

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        solver, loose_sweeps = state.memory
        loose_sweeps = jnp.clip(loose_sweeps - 1, 0, state.warmup_left // 2)
        mixing_key = jax.random.fold_in(key, 1)
        law = conditional(run, self._site, state.z, solver, mixing_key, loosening(loose_sweeps))
        # Single precision is plenty for noise, and its generator compiles and runs faster.
        white = jax.random.normal(key, (law.noise_size,), jnp.float32)
        goal = Goal(self._tolerance, state.info.effort.least_eigenvalue)
        return *law.draw(state.z, white, goal), (solver, loose_sweeps)

    def get_diagnostics_str(self, state: BlockState) -> str:
        return f"{state.info.iterations} CG steps" + (
            "" if state.info.converged else ", UNCONVERGED"
        )


class FactorDraw(Block):
    """The imputation of Gu and Li's Algorithm 1: draw the factors, then the missing cells.

    Give it the site `{name}_filled` of `observe`. A sweep is cheap, but in a large hole it
    moves by about one noise standard deviation, so prefer `JointDraw` there.

    Example:
        >>> model = golfjax.models.separable(np.arange(9), [np.arange(4)])
        >>> block = (golfjax.FactorDraw(model), ["y_filled"])
        >>> kernel = numpyro.infer.Gibbs([block, (numpyro.infer.NUTS(model), None)])
    """

    def _start(self, run: Run, values: Values) -> tuple[()]:
        filled = f"{process_site(run(values), self._site)}_filled"
        if list(values) != [filled]:
            raise ValueError(f"Give FactorDraw just the site {filled!r}, not {list(values)}.")
        observation(run(values), self._site).covariance.refuse_links("factors apart from its noise")
        return ()

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        trace = run(state.z)
        observed = observation(trace, self._site)
        keys = jax.random.split(key, 4)
        covariance = observed.covariance
        measurement = measurement_of(trace, self._site, state.z)
        parts = conditional_factors(covariance, observed.residual, keys[0], keys[1])
        centre = observed.mean + assemble(covariance, parts, None)
        variance = covariance.scale**2 * covariance.noise_variance
        if not measurement.error_model.is_exact:
            readings = measurement.readings(observed.value, keys[3])
            variance = variance / (1 + variance * readings.weights)
            centre += variance * readings.weights * (readings.values - centre)
        draw = centre + jnp.sqrt(variance) * jax.random.normal(keys[2], centre.shape, centre.dtype)
        return dict.fromkeys(state.z, jnp.where(measurement.latent, draw, observed.value)), (), ()
