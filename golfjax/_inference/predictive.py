"""Posterior moments of the missing cells, in memory that does not grow with the draws."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import HMC, MCMC
from numpyro.infer.mcmc import MCMCKernel

from .._core.covariance import Field
from .._core.gaps import find_gaps
from .blocks.base import runner
from .blocks.draws import DrawInfo
from .compilation import program
from .map.objective import redraw
from .models.base import Model, Sweep
from .observation import Values, observation

_WATCHED_CELLS = 256
_CALIBRATION_PRIOR_CELLS = 10


class Draw(NamedTuple):
    """`info` is None when the cells came from Algorithm 1's step, which solves nothing."""

    values: Values
    info: DrawInfo | None


def _kernel(model: Model, imputation: str, covariance: Array | None) -> MCMCKernel:
    if covariance is None:
        return model.sampler(imputation=imputation)
    # With the curvature at the mode as its mass, a few leapfrog steps cross the posterior.
    hmc = HMC(
        model,
        step_size=0.3,
        num_steps=3,
        trajectory_length=None,
        inverse_mass_matrix=covariance,
        dense_mass=True,
        adapt_mass_matrix=False,
        target_accept_prob=0.75,
    )
    return Sweep(model, [*model._draw_blocks(imputation), (hmc, None)])


@partial(program, static_argnums=(0, 1))
def _first_state(
    warmup: int, imputation: str, model: Model, covariance: Any, y: Field, start: Values, key: Any
) -> Any:
    return _kernel(model, imputation, covariance).init(key, warmup, start, (y,), {})


@partial(program, static_argnums=(0, 1))
def _sweep(
    warmup: int, imputation: str, model: Model, covariance: Any, y: Field, state: Any
) -> Any:
    # One sweep a call, so that the caller can keep moments, show progress and be interrupted.
    kernel = _kernel(model, imputation, covariance)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=1, progress_bar=False)
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, y)
    return mcmc.last_state


def chain(
    model: Model,
    y: Field,
    key: PRNGKeyArray,
    *,
    warmup: int,
    imputation: str = "joint",
    start: Values | None = None,
    covariance: Array | None = None,
) -> Iterator[Draw]:
    """An endless chain, warm-up included. Given a `covariance`, parameters move by HMC."""
    fixed = warmup, imputation, model, covariance, y
    state = _first_state(*fixed, start or {}, key)
    # Weak types in the first state would compile the sweep a second time.
    state = jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)
    while True:
        state = _sweep(*fixed, state)
        yield Draw(model._held | state.z, state.block_states[0].info or None)


@program
def _weighted_residual(model: Partial, values: Values) -> Field:
    observed = observation(runner(model)(values), None)
    return observed.covariance.precision().multiply(observed.residual)


class Imputer:
    """Joint draws of a model's cells and coefficients at given parameters."""

    def __init__(self, model: Model, y: Field) -> None:
        self._model, self._gaps = model._bind(y), find_gaps(np.isnan(y))
        self._names = ["y_filled", *model._mean.site_shapes]
        self._zero = jnp.zeros_like(y)

    def _solve(self, values: Values, key: PRNGKeyArray, randomness: float, force: Array) -> Draw:
        drawn = {name: values[name] for name in self._names}
        given = {name: value for name, value in values.items() if name not in drawn}
        drawn, info = redraw(self._model, given, drawn, self._gaps, key, randomness, force)
        return Draw(given | drawn, info)

    def draws(
        self, start: Values, parameters: Iterable[Values], key: PRNGKeyArray
    ) -> Iterator[Draw]:
        for i, values in enumerate(parameters):
            draw = self._solve(start | values, jax.random.fold_in(key, i), 1.0, self._zero)
            start = draw.values
            yield draw

    def response(self, values: Values, perturbation: Array) -> tuple[np.ndarray, bool]:
        """How far a perturbation moves the cells from their conditional mean."""
        centre = self._solve(values, jax.random.key(0), 0.0, self._zero)
        moved = self._solve(centre.values, jax.random.key(0), 0.0, perturbation)
        converged = all(draw.info and draw.info.converged for draw in (centre, moved))
        return np.asarray(moved.values["y_filled"] - centre.values["y_filled"]), converged

    def site_calibration(self, values: Values, key: PRNGKeyArray) -> Float[np.ndarray, "*sites"]:
        """How large each site's leave-one-out errors are, relative to what the model expects.

        At observed cells, Q times the conditional mean is the leave-one-out error over its
        variance. A draw's w - Q (draw - mean) is that same quantity for simulated data.
        """
        centre = self._solve(values, key, 0.0, self._zero).values
        actual, simulated = _weighted_residual(self._model, centre), []
        for draw in self.draws(centre, [{}] * 4, key):
            assert draw.info is not None
            simulated.append(
                draw.info.perturbation - _weighted_residual(self._model, draw.values) + actual
            )
        seen = ~np.asarray(self._gaps.missing)
        ratio = np.sum(np.square(actual) * seen, 0) / np.maximum(
            np.sum(np.mean(np.square(simulated), 0) * seen, 0), 1e-300
        )
        counts = seen.sum(0)
        return np.sqrt(
            (counts * ratio + _CALIBRATION_PRIOR_CELLS) / (counts + _CALIBRATION_PRIOR_CELLS)
        )


@dataclasses.dataclass(frozen=True)
class Moments:
    """Of the wanted cells. The sample size and R-hat are the median cell's."""

    mean: Float[np.ndarray, " cells"]
    sd: Float[np.ndarray, " cells"]
    draws: int
    effective_draws: float
    r_hat: float
    residual: float
    iterations: float
    failed_solves: int


def summarise(
    chains: Iterable[Iterable[Draw]],
    wanted: Bool[np.ndarray, "steps *sites"],
    imputer: Imputer | None,
    on_draw: Callable[[Draw], object],
) -> Moments:
    """Running moments over equally long chains. An `imputer` removes most of the mean's error."""
    count, failed, residual, iterations = 0, 0, 0.0, 0
    mean, squares = np.zeros((2, wanted.sum()))
    watched = np.random.default_rng(0).permutation(len(mean))[:_WATCHED_CELLS]
    traces: list[list[np.ndarray]] = []
    perturbation, reference = np.zeros(wanted.shape), None
    for draws in chains:
        traces.append([])
        for draw in draws:
            cells, count = np.asarray(draw.values["y_filled"])[wanted], count + 1
            surprise = cells - mean
            mean += surprise / count
            squares += surprise * (cells - mean)
            traces[-1].append(cells[watched].astype(np.float32))
            reference = reference or draw.values
            if draw.info:
                perturbation += np.asarray(draw.info.perturbation)
                failed += not draw.info.converged
                residual = max(residual, float(draw.info.residual))
                iterations += int(draw.info.iterations)
            on_draw(draw)
    if imputer and reference:
        # The perturbations have mean zero, so the response to their average is a control
        # variate: at fixed parameters it is exactly the Monte Carlo error of the mean.
        error, converged = imputer.response(reference, jnp.asarray(perturbation / count))
        mean, failed = mean - error[wanted], failed + (not converged)
    effective, r_hat = float(count), 1.0
    if len(mean):
        trace = np.array(traces, float)
        with np.errstate(divide="ignore"):  # a very short chain can look perfectly antithetic
            effective = min(count, float(np.median(np.abs(effective_sample_size(trace)))))
        r_hat = float(np.median(split_gelman_rubin(trace)))
    sd = np.sqrt(squares / (count - 1))
    return Moments(mean, sd, count, effective, r_hat, residual, iterations / count, failed)
