"""Gibbs draws of missing cells and mean coefficients."""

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
from ..._core.gaps import Gaps, find_gaps
from ..._core.imputation import (
    Regression,
    System,
    assemble,
    conditional_factors,
    factorise,
    joint_step,
)
from ..._core.pytree import is_concrete, pytree, static
from ..observation import Trace, Values, log_joint, observation, process_site
from .base import Block, BlockState, Run

TOLERANCE = 3e-3


class DrawInfo(NamedTuple):
    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    perturbation: Field
    pull: Field


def _normal_prior(name: str, entry: dict[str, Any]) -> tuple[Array, Array]:
    """The mean and precision of each element of a site."""
    prior, zero = entry["fn"], jnp.zeros_like(entry["value"])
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


def missing_cells(trace: Trace, site: str | None, values: Values) -> Bool[Array, "steps *sites"]:
    """The cells that a block owning `values` draws."""
    name = process_site(trace, site)
    if f"{name}_filled" in values:
        return jnp.isnan(trace[f"{name}_filled"]["fn"].data)
    return jnp.zeros(trace[name]["fn"].event_shape, bool)


@pytree
class Conditional:
    """The law of a GOLF site's gaps and mean coefficients, given the rest of the model.

    `mean` is at the `coefficients`. The `regression`'s force holds its prior's means.
    """

    system: System
    mean: Array
    value: Field
    coefficients: Values
    regression: Regression | None
    filled: str = static()

    def draw(
        self,
        values: Values,
        key: PRNGKeyArray,
        randomness: Array | float = 1.0,
        perturbation: Array | float = 0.0,
        tolerance: float = TOLERANCE,
        max_iterations: int = 1000,
    ) -> tuple[Values, DrawInfo]:
        """Redraw `values`. With zero `randomness`, solve for the given perturbation instead."""
        field = jnp.where(self.system.missing, values.get(self.filled, self.value), self.value)
        flat, unravel = ravel_pytree({name: values[name] for name in self.coefficients})
        # Single precision is plenty for noise, and its generator compiles and runs faster.
        white = randomness * jax.random.normal(key, (field.size + flat.size,), jnp.float32)
        white, shock = jnp.split(white.astype(field.dtype), [field.size])
        force = self.system.precision.colour(white.reshape(field.shape)) + perturbation
        residual, regression = field - self.mean, self.regression
        if regression is not None:
            residual -= regression.design(flat - ravel_pytree(self.coefficients)[0])
            weight = regression.prior_precision
            regression = regression._replace(
                force=weight * (regression.force - flat) + weight**0.5 * shock
            )
        step = joint_step(
            self.system,
            residual,
            force,
            regression,
            tolerance=tolerance,
            max_iterations=max_iterations,
        )
        new = {} if step.coefficients is None else unravel(flat + step.coefficients)
        if self.filled in values:
            new[self.filled] = field + step.cells
        return new, DrawInfo(**step.report._asdict(), perturbation=force, pull=step.pull)


def conditional(run: Run, site: str | None, values: Values, gaps: Gaps) -> Conditional:
    trace = run(values)
    filled, observed = f"{process_site(trace, site)}_filled", observation(trace, site)
    coefficients = {name: value for name, value in values.items() if name != filled}
    regression = None
    if coefficients:
        flat, unravel = ravel_pytree(coefficients)
        priors = {name: _normal_prior(name, trace[name]) for name in coefficients}
        centre, weight = (ravel_pytree({n: p[i] for n, p in priors.items()})[0] for i in (0, 1))
        _, design = jax.linearize(
            lambda c: -observation(run(values | unravel(c)), site).residual, flat
        )
        regression = Regression(design, weight, centre)  # type: ignore[arg-type]
    system = factorise(observed.covariance, gaps)
    return Conditional(system, observed.mean, observed.value, coefficients, regression, filled)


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
    """Draws missing cells and mean coefficients together, exactly, by conjugate gradients.

    Give it the site `{name}_filled` of `observe`, any sites with Normal or flat priors that
    enter the mean linearly, or both. The factors are integrated out. A solve that does not
    converge is flagged in `info.converged`, in the progress bar and by `to_arviz`.

    Args:
        model: the NumPyro model.
        site: the GOLF site, if the model has several.
        tolerance: the solver's error in conditional standard deviations.
    """

    def __init__(
        self, model: Callable, *, site: str | None = None, tolerance: float = TOLERANCE
    ) -> None:
        super().__init__(model, site=site)
        self._tolerance = tolerance

    def _start(self, run: Run, values: Values) -> Gaps:
        _check_linear(run, self._site, values)
        return find_gaps(missing_cells(run(values), self._site, values))

    def _blank_info(self, run: Run, values: Values) -> DrawInfo:
        field = observation(run(values), self._site).value
        return DrawInfo(jnp.float32(0), jnp.int32(0), jnp.bool(True), 0 * field, 0 * field)

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        law = conditional(run, self._site, state.z, state.memory)
        return *law.draw(state.z, key, tolerance=self._tolerance), state.memory

    def get_diagnostics_str(self, state: BlockState) -> str:
        return f"{state.info.iterations} CG steps" + (
            "" if state.info.converged else ", UNCONVERGED"
        )


class FactorDraw(Block):
    """The imputation of Gu and Li's Algorithm 1: draw the factors, then the missing cells.

    Give it the site `{name}_filled` of `observe`. A sweep is cheap, but in a large hole it
    moves by about one noise standard deviation, so prefer `JointDraw` there.
    """

    def _start(self, run: Run, values: Values) -> tuple[()]:
        filled = f"{process_site(run(values), self._site)}_filled"
        if list(values) != [filled]:
            raise ValueError(f"Give FactorDraw just the site {filled!r}, not {list(values)}.")
        return ()

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        trace = run(state.z)
        observed, keys = observation(trace, self._site), jax.random.split(key, 3)
        parts = conditional_factors(observed.covariance, observed.residual, keys[0], keys[1])
        draw = observed.mean + assemble(observed.covariance, parts, keys[2])
        missing = missing_cells(trace, self._site, state.z)
        return dict.fromkeys(state.z, jnp.where(missing, draw, observed.value)), (), ()
