"""`predict`: fit or reuse a model's parameters, draw the gaps, and calibrate their spread."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from .._inference.imputer import FOR_SPREAD, Imputer
from .._inference.models.pooled import PooledModel
from .._inference.threads import Threads
from .denoising import Outliers, Signal
from .fitting.chain import State
from .fitting.routes import Fitting, Route, bound_model, given_route, own_route
from .geometry import Lattice
from .holdout import Holes
from .keeping import Keeper, inherited_errors
from .links.linking import fit_links
from .moments import ENOUGH_DRAWS, Moments, affordable_draws, find_moments
from .padding import for_steps, imputers_for, with_steps
from .problem import Diagnostics, Marginals, Prediction, Problem, Progress, Tick
from .spread.calibration import calibrate, roughness

# Steps of the links' fit before the held-out cells are scored.
_FIRST_STEPS = 8
# Those after they are put back are averaged, against their noise. Small scenes can afford more.
_FEWEST_LAST_STEPS = 4
_MOST_LAST_STEPS = 12
_CELL_STEPS = 1.5e6
_TRIAL_DRAWS = 3


def _roughness(problem: Problem, moments: Moments) -> Lattice:
    lower, upper = problem.flaws.bounds or (-np.inf, np.inf)
    seen = np.asarray((lower < problem.y) & (problem.y < upper))
    if problem.estimates:
        seen &= ~problem.estimates.cells
    ratios = roughness(problem.geometry, seen, moments.leave_one_out, problem.is_borrowed)
    if problem.flaws.outlier_scale is not None and seen.any():
        # Good observations have less error than the heavy-tailed law allows, which is no sign
        # that the gaps are any more certain.
        ratios /= min(1, ratios[seen].mean())
    return ratios


class _Trial(NamedTuple):
    """How the held-out cells were predicted. `squares` are errors over their variances."""

    holes: Holes
    squares: Lattice
    roughness: Lattice


def _try_held_out(
    problem: Problem, route: Route, imputer: Imputer, rng: np.random.Generator, tick: Tick
) -> tuple[_Trial, State]:
    assert problem.held_out
    # Noise in the variances would pass for errors that are too large.
    independent = min(affordable_draws(problem, _TRIAL_DRAWS), ENOUGH_DRAWS)
    draws = 4 * _TRIAL_DRAWS if route.step else independent
    holes, y = problem.held_out
    sampling = dataclasses.replace(problem.sampling, draws=draws, chains=1, ensemble=0)
    trial = dataclasses.replace(
        problem, y=problem.held_out.rest, wanted=holes > 0, sampling=sampling
    )
    route = dataclasses.replace(route, draws=draws)
    moments = find_moments(trial, route, imputer, rng, [], tick, rough=FOR_SPREAD)
    variance = moments.variance + (0 if problem.flaws.error is None else problem.flaws.error) ** 2
    # Where a bound may have cut the reading off, the error says too little.
    lower, upper = problem.flaws.bounds or (-np.inf, np.inf)
    is_clear = np.minimum(moments.mean - lower, upper - moments.mean) > 2 * np.sqrt(variance)
    squares = (y - moments.mean) ** 2 / np.where(variance > 0, variance, np.inf)
    scored = holes * (is_clear & (variance > 0))
    return _Trial(scored, squares, _roughness(trial, moments)), moments.last


def _find_route(
    problem: Problem, rng: np.random.Generator, progress: Progress, threads: Threads
) -> tuple[Route, Imputer, _Trial | None]:
    """Any held-out cells are predicted on the way, and then put back."""
    imputer, put_back = imputers_for(problem, threads)
    fitting = None
    trial = None
    tick = progress("Fitting", None)
    if problem.parameters is not None:
        route = given_route(problem, imputer, for_steps(problem.parameters, len(imputer.missing)))
    elif problem.sampling.method == "mcmc" and not isinstance(problem.model, PooledModel):
        route = own_route(problem, imputer)
    else:
        fitting = Fitting(problem, imputer, rng, threads)
        route = fitting.first_route(tick)

    def with_links(route: Route, imputer: Imputer, steps: int, averaged: int) -> Route:
        if not route.needs_mean_links:
            return route
        start = fit_links(route.start, imputer, rng, steps, averaged, tick)
        return dataclasses.replace(route, start=start)

    route = with_links(route, imputer, _FIRST_STEPS, 1)
    if problem.held_out:
        trial, last = _try_held_out(problem, route, imputer, rng, tick)
        imputer = put_back()
        if route.step:  # without a chain `last` is a mean, too smooth to learn links from
            route = dataclasses.replace(route, start=last)
        if fitting:
            route = fitting.with_all_cells(route, imputer, tick)
    steps = int(np.clip(_CELL_STEPS / problem.y.size, _FEWEST_LAST_STEPS, _MOST_LAST_STEPS))
    return with_links(route, imputer, steps, steps), imputer, trial


def _widening(problem: Problem, moments: Moments, trial: _Trial | None) -> Lattice:
    """A multiplier for each cell's standard deviation."""
    is_needed = problem.smoothed is not None or problem.wanted.any()
    if not (isinstance(problem.model, PooledModel) and moments.leave_one_out and is_needed):
        return np.ones(problem.y.shape)
    in_holes = calibrate(problem.geometry, *trial) if trial else 1
    return np.sqrt(_roughness(problem, moments) * in_holes)


def _predict(problem: Problem, progress: Progress, threads: Threads) -> Prediction:
    rng = np.random.default_rng(problem.sampling.seed)
    wanted = problem.wanted
    route, imputer, trial = _find_route(problem, rng, progress, threads)
    padded = partial(with_steps, steps=len(imputer.missing))

    kept = Keeper(padded(wanted), problem, route)
    signal = None
    outliers = None
    if problem.smoothed is not None:
        signal = Signal(imputer.model, padded(problem.smoothed), rng)
    if problem.flaws.outlier_scale is not None:
        outliers = Outliers(bound_model(imputer))
    watchers = [each.offer for each in (kept, signal, outliers) if each]
    moments = find_moments(problem, route, imputer, rng, watchers, progress("Sampling", None))
    widening = _widening(problem, moments, trial)
    last = moments.at_rest

    inherited = None
    far_sd = np.zeros(wanted.shape)
    if problem.estimates:
        responses = inherited_errors(imputer, last, problem.estimates, padded(wanted))
        inherited = responses[: problem.sampling.ensemble]
        far_sd[wanted] = np.sqrt(np.mean(responses**2, 0))

    def widened(mean: np.ndarray, sd: np.ndarray, cells: np.ndarray | None) -> Marginals:
        return Marginals(mean, np.hypot(widening[cells] * sd, far_sd[cells]))

    mean = moments.mean[wanted]
    mixing = (moments.draws, moments.effective_draws, moments.r_hat)
    return Prediction(
        marginals=widened(mean, np.sqrt(moments.variance[wanted]), wanted),
        members=mean + widening[wanted] * (kept.members() - mean),
        parameters=for_steps(kept.parameters(last.state), len(wanted)),
        fit=route.fit,
        links=last.state.links,
        diagnostics=Diagnostics(route.chain, *mixing, imputer.tally),
        widening=float(np.sqrt(np.mean(widening[wanted] ** 2))) if wanted.any() else 1.0,
        signal=widened(*signal.marginals(), problem.smoothed) if signal else None,
        outliers=outliers.probabilities()[padded(~np.isnan(problem.y))] if outliers else None,
        inherited=inherited,
    )


def predict(problem: Problem, progress: Progress) -> Prediction:
    # After each small eigenproblem, BLAS's threads would spin on the cores that XLA needs.
    with jax.enable_x64(True), threadpool_limits(1, "blas"), Threads() as threads:
        problem.model.check(problem.y)
        return _predict(problem, progress, threads)
