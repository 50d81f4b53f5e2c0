"""`estimate`: fit or reuse a model's parameters. Its result draws the gaps, and calibrates them."""

import contextlib
import copy
import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._inference.imputer import FOR_SPREAD, Imputer, SolveCounts
from .._inference.threads import Threads, one_blas_thread
from .denoising import Outliers, Signal
from .fitting.chain import State
from .fitting.routes import Fitting, Route, bound_model, given_route, own_route
from .geometry import Lattice
from .judge import crps, winner
from .keeping import Keeper, inherited_errors
from .links.linking import can_link, fit_links
from .moments import ENOUGH_DRAWS, Moments, find_moments, usual_draws
from .padding import Padded, for_steps, with_steps
from .problem import Diagnostics, Marginals, Moves, Prediction, Problem, Progress, Tick
from .spread.calibration import (
    Calibration,
    calibrate,
    for_few_observations,
    ratio_beyond_bounds,
    roughness,
)

# Steps of the links' fit before the held-out cells are scored, and after they are put back. Small
# scenes can afford more of both, but too many would leave links unlike those that were calibrated.
_FEWEST_FIRST_STEPS = 8
_FEWEST_LAST_STEPS = 4
_MOST_STEPS = 12
_CELL_STEPS = 1.5e6
_TRIAL_DRAWS_OF_CHAIN = 12


def _roughness(problem: Problem, moments: Moments) -> Lattice:
    """Cells on a bound count as they were drawn. The others alone would seem too rough."""
    seen = ~np.isnan(problem.y)
    if problem.estimates:
        seen &= ~problem.estimates.cells
    ratios = roughness(problem.geometry, seen, moments.leave_one_out, problem.is_borrowed)
    if problem.error_model.outlier_scale is not None and seen.any():
        # Good observations have less error than the heavy-tailed law allows, which is no sign
        # that the gaps are any more certain.
        ratios /= min(1, ratios[seen].mean())
    return ratios


def _depths_beyond(problem: Problem, values: Lattice) -> Lattice:
    """The nearer bound. They are negative between the bounds."""
    lower, upper = problem.error_model.bounds or (-np.inf, np.inf)
    return np.maximum(lower - values, values - upper)


class _Trial(NamedTuple):
    """How the held-out cells were predicted, and the loss in each hole.

    A proposal that does not lower the loss under this model `is_refuted`.
    """

    calibration: Calibration
    losses: Float[np.ndarray, " holes"]
    is_refuted: bool


def _try_held_out(
    problem: Problem, route: Route, imputer: Imputer, rng: np.random.Generator, tick: Tick
) -> tuple[_Trial, State]:
    assert problem.held_out
    # Noise in the variances would pass for errors that are too large.
    independent = usual_draws(problem, imputer.has_cheap_variance)
    draws = _TRIAL_DRAWS_OF_CHAIN if route.step else min(independent, ENOUGH_DRAWS)
    holes, y, unit, proposal = problem.held_out
    sampling = dataclasses.replace(problem.sampling, draws=draws, chains=1, ensemble=0)
    trial = dataclasses.replace(
        problem, y=problem.held_out.rest, wanted=holes > 0, sampling=sampling
    )
    route = dataclasses.replace(route, draws=draws)
    moments = find_moments(trial, route, imputer, rng, [], tick, rough=FOR_SPREAD)
    stated = problem.error_model.error
    variance = moments.variance + (0 if stated is None else stated**2)
    # Where a bound may have cut the reading off, the error says too little.
    depths = _depths_beyond(problem, moments.mean)
    is_clear = depths < -2 * np.sqrt(variance)
    squares = (y - moments.mean) ** 2 / np.where(variance > 0, variance, np.inf)
    scored = holes * (is_clear & (variance > 0))
    rough = _roughness(trial, moments)
    calibration = calibrate(problem.geometry, scored, squares, rough, problem.learns_tails)
    beyond = (holes > 0) & (depths > 0) & (variance > 0)
    scores = depths[beyond] / np.sqrt(variance[beyond])
    ratio_beyond = ratio_beyond_bounds(scores, _depths_beyond(problem, y)[beyond] >= 0)
    calibration = calibration._replace(ratio_beyond=ratio_beyond)
    sds = unit * np.sqrt(
        variance * np.where(beyond, ratio_beyond, calibration.with_roughness(rough))
    )
    lower, upper = problem.error_model.bounds or (-np.inf, np.inf)

    def losses_of(mean: Lattice) -> Float[np.ndarray, " holes"]:
        errors = unit * (y - np.clip(mean, lower, upper))
        return np.bincount(holes[holes > 0], crps(errors[holes > 0], sds[holes > 0]))

    losses = losses_of(moments.mean)
    is_refuted = False
    if proposal is not None:
        # Taking a mean out and adding it back changes a fill by what kriging misses of it.
        kriged = moments.at_rest.response(proposal)[: len(y)]
        is_refuted = not winner([losses, losses_of(moments.mean + proposal - kriged)])
    return _Trial(calibration, losses, is_refuted), moments.last


def _calibration(problem: Problem, moments: Moments, trial: _Trial | None) -> Calibration:
    is_needed = problem.smoothed is not None or problem.wanted.any()
    if not (problem.model.needs_calibration and moments.leave_one_out and is_needed):
        return Calibration(np.ones(problem.y.shape))
    found = Calibration(np.ones(()))
    if trial:
        found = trial.calibration
    elif problem.learns_tails and not problem.is_borrowed:
        found = for_few_observations(int(np.sum(~np.isnan(problem.y))))
    ratios = found.with_roughness(_roughness(problem, moments))
    if trial:
        ratios = np.where(_depths_beyond(problem, moments.mean) > 0, found.ratio_beyond, ratios)
    return Calibration(ratios, found.tails)


def _predict(
    problem: Problem,
    route: Route,
    imputer: Imputer,
    trial: _Trial | None,
    rng: np.random.Generator,
    tick: Tick,
) -> Prediction:
    wanted = problem.wanted
    padded = partial(with_steps, steps=len(imputer.latent))
    kept = Keeper(padded(wanted), problem, route)
    signal = None
    if problem.smoothed is not None:
        signal = Signal(imputer.model, padded(problem.smoothed), rng)
    outliers = None
    if problem.error_model.outlier_scale is not None:
        outliers = Outliers(bound_model(imputer))
    watchers = [each.offer for each in (kept, signal, outliers) if each]
    moments = find_moments(problem, route, imputer, rng, watchers, tick)
    calibration = _calibration(problem, moments, trial)
    widening = np.sqrt(calibration.ratios)
    last = moments.at_rest

    inherited = None
    far_sd = np.zeros(wanted.shape)
    if problem.estimates:
        responses = inherited_errors(last, problem.estimates, padded(wanted))
        inherited = responses[: problem.sampling.ensemble]
        far_sd[wanted] = np.sqrt(np.mean(responses**2, 0))

    def widened(mean: np.ndarray, sd: np.ndarray, cells: np.ndarray | None) -> Marginals:
        return Marginals(mean, np.hypot(widening[cells] * sd, far_sd[cells]))

    mean = moments.mean[wanted]
    diagnostics = Diagnostics(
        moves=route.moves,
        is_direct=imputer.solver.is_direct,
        has_exact_spread=imputer.has_cheap_variance,
        draws=moments.draws,
        effective_draws=moments.effective_draws,
        r_hat=moments.r_hat,
        tally=imputer.tally,
    )
    return Prediction(
        marginals=widened(mean, np.sqrt(moments.variance[wanted]), wanted),
        members=mean + widening[wanted] * (kept.members() - mean),
        parameters=for_steps(kept.parameters(last.state), len(wanted)),
        fit=route.fit,
        links=last.state.links,
        diagnostics=diagnostics,
        widening=float(np.sqrt(np.mean(widening[wanted] ** 2))) if wanted.any() else 1.0,
        tails=calibration.tails,
        signal=widened(*signal.marginals(), problem.smoothed) if signal else None,
        outliers=outliers.probabilities()[padded(~np.isnan(problem.y))] if outliers else None,
        inherited=inherited,
    )


@contextlib.contextmanager
def working(cells: float = np.inf) -> Iterator[Threads]:
    with jax.enable_x64(True), one_blas_thread, Threads(cells) as threads:
        yield threads


@dataclasses.dataclass
class Estimate:
    """A model that has been fitted to a problem. It predicts any number of times, and alike."""

    problem: Problem
    route: Route
    trial: _Trial | None
    rng: np.random.Generator
    tally: SolveCounts
    imputer: Imputer | None

    def lighten(self) -> None:
        """Let go of the solver's memory. A prediction then builds it again."""
        self.imputer = None

    def _imputer(self, threads: Threads) -> Imputer:
        imputer = self.imputer
        if imputer is None:
            has_links = self.route.start.links is not None or self.route.moves is Moves.LINKS
            imputer = Padded(self.problem).imputer(self.problem.y, has_links)
            imputer.tally = self.tally
        return imputer.forked(threads)

    def predict(self, progress: Progress, **changes: Any) -> Prediction:
        """The `changes` to the problem may be to its wanted and smoothed cells and its sampling."""
        problem = dataclasses.replace(self.problem, **changes)
        rng = copy.deepcopy(self.rng)
        if problem.sampling.seed != self.problem.sampling.seed:
            rng = np.random.default_rng(problem.sampling.seed)
        route = self.route.long_enough_for(problem.sampling)
        with working(problem.y.size) as threads:
            imputer = self._imputer(threads)
            return _predict(problem, route, imputer, self.trial, rng, progress("Sampling", None))


def _link_steps(problem: Problem, fewest: int) -> int:
    return int(np.clip(_CELL_STEPS / problem.y.size, fewest, _MOST_STEPS))


def _with_links(
    route: Route, imputer: Imputer, rng: np.random.Generator, steps: int, averaged: int, tick: Tick
) -> Route:
    if not route.needs_mean_links:
        return route
    start = fit_links(route.start, imputer, rng, steps, averaged, tick)
    return dataclasses.replace(route, start=start)


class _Contender:
    """A problem that has been fitted without its held-out cells, and tried on them."""

    def __init__(self, problem: Problem, tick: Tick, threads: Threads) -> None:
        problem.model.check(problem.y)
        self._problem = problem
        self._rng = np.random.default_rng(problem.sampling.seed)
        self._padded = Padded(problem)
        may_link = can_link(problem) if problem.parameters is None else problem.links is not None
        seen = problem.held_out.rest if problem.held_out else problem.y
        self._imputer = self._padded.imputer(seen, may_link)
        self._imputer.threads = threads
        self._fitting: Fitting | None = None
        route = self._first_route(tick)
        steps = _link_steps(problem, _FEWEST_FIRST_STEPS)
        route = _with_links(route, self._imputer, self._rng, steps, 1, tick)
        self.trial = None
        if problem.held_out:
            self.trial, last = _try_held_out(problem, route, self._imputer, self._rng, tick)
            if route.step:  # without a chain `last` is a mean, too smooth to learn links from
                route = dataclasses.replace(route, start=last)
        self._route = route

    def _first_route(self, tick: Tick) -> Route:
        problem = self._problem
        imputer = self._imputer
        if problem.parameters is not None:
            return given_route(problem, imputer, for_steps(problem.parameters, len(imputer.latent)))
        if problem.sampling.method == "mcmc" and problem.model.has_own_chain:
            return own_route(problem, imputer)
        self._fitting = Fitting(problem, imputer, self._rng)
        return self._fitting.first_route(tick)

    def with_all_cells(self, tick: Tick) -> Estimate:
        problem = self._problem
        imputer = self._imputer
        route = self._route
        if problem.held_out:
            imputer = self._padded.with_all_cells(imputer)
            if self._fitting:
                route = self._fitting.with_all_cells(route, imputer, tick)
        steps = _link_steps(problem, _FEWEST_LAST_STEPS)
        route = _with_links(route, imputer, self._rng, steps, steps, tick)
        return Estimate(problem, route, self.trial, self._rng, imputer.tally, imputer)


def estimate_best(problems: Sequence[Problem], progress: Progress) -> tuple[int, Estimate]:
    """Several problems are rival guesses, and hold out the same cells. These choose among them.

    The first is the favourite. It is not fitted at all if a rival refutes what it proposes.
    """
    tick = progress("Fitting", None)
    with working(problems[0].y.size) as threads:
        contenders: dict[int, _Contender] = {}
        for place in reversed(range(len(problems))):
            is_refuted = any(own.trial and own.trial.is_refuted for own in contenders.values())
            if place or not is_refuted:
                contenders[place] = _Contender(problems[place], tick, threads)
        places = sorted(contenders)
        losses = [trial.losses for place in places if (trial := contenders[place].trial)]
        best = places[winner(losses) if losses else 0]
        return best, contenders[best].with_all_cells(tick)


def estimate(problem: Problem, progress: Progress) -> Estimate:
    """Any held-out cells are predicted on the way, and then put back."""
    return estimate_best([problem], progress)[1]
