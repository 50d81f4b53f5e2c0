"""Fitting a model, and choosing the cheapest route from the fit to draws of the gaps."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from ..._inference.imputer import ROUGH, Imputer
from ..._inference.map.fit import default_tolerance, start_search
from ..._inference.map.objective import LogPosterior, Objective, Raveller
from ..._inference.map.search import Optimum, Search
from ..._inference.models.base import Bound
from ..._inference.threads import compiling_meanwhile
from ..._solvers.direct import DirectSolver
from ..._solvers.measurement import LOOSE_SWEEPS
from ..links.learner import Learner
from ..links.linking import can_link, find_learner
from ..padding import with_steps
from ..problem import Moves, Parameters, Problem, Sampling, Tick
from .chain import (
    State,
    Step,
    Turn,
    draw_gaps,
    gibbs_step,
    move_by_hmc,
    move_links,
    next_given,
    own_step,
    rehearse,
    stay,
    with_mean,
)
from .collapsed import SWEEPS_IN_A_BLOCK, collapsed_step
from .em import RepeatedEM
from .factor_sample import sample_factors
from .hmc import HmcState

_MAX_STEPS = 300
_EXACT_TOLERANCE = 0.2  # of log posterior
_CELLS_OF_M_STEP = 60_000
# With fewer observations for each parameter, their uncertainty shows in the intervals.
_OBSERVATIONS_PER_PARAMETER = 25
_SMALL_DRAWS = 200
_EXACT_DRAWS = 64
_MOST_DRAWS = 500
_SLOWER_BY_FACTORS = 20
# Draws that share one factorisation. Links are many and uncertain, so they move more often.
_BATCH = 4
_LINKED_BATCH = 2
_LINKED_WARMUP = 30


@dataclasses.dataclass(frozen=True)
class Route:
    """With no `step` the draws are independent."""

    start: State
    fit: Optimum | None = None
    moves: Moves = Moves.NOTHING
    step: Step | None = None
    warmup: int = 0
    draws: int = 0

    @property
    def needs_mean_links(self) -> bool:
        return isinstance(self.start.memory, Learner) and self.moves is not Moves.LINKS

    def long_enough_for(self, sampling: Sampling) -> "Route":
        if self.step is None:
            return self
        for_members = math.ceil(sampling.ensemble / sampling.chains)
        return dataclasses.replace(self, draws=max(sampling.draws or self.draws, for_members))


def bound_model(imputer: Imputer) -> Bound:
    assert isinstance(imputer.model, Bound)
    return imputer.model


def _chain_lengths(problem: Problem) -> tuple[int, int]:
    """Warm-up sweeps and draws for each chain. Small scenes can afford more."""
    options = problem.sampling
    usual = problem.model.usual_chain
    fewest: float = usual.fewest_draws
    if options.method != "mcmc" and options.imputation != "factors":
        fewest /= 2
    elif not problem.error_model.is_gaussian:  # each draw remembers the last
        fewest *= 1.5
    slower = _SLOWER_BY_FACTORS if options.imputation == "factors" else 1
    affordable = slower * np.clip(usual.cell_draws / problem.y.size, fewest, _MOST_DRAWS)
    draws = options.draws or math.ceil(affordable / options.chains)
    warmup = max(slower * usual.warmup, int(draws * usual.warmup_share))
    return warmup if options.warmup is None else options.warmup, draws


def _is_exact(imputer: Imputer) -> bool:
    """Whether the likelihood of the observed cells is at hand, so that a fit needs no draws."""
    return imputer.solver.is_direct and imputer.is_gaussian and bool(imputer.latent.any())


def _of_observed_cells(imputer: Imputer) -> LogPosterior:
    assert isinstance(imputer.solver, DirectSolver)
    return LogPosterior(imputer.model, True, {"y": imputer.solver.for_fitting(imputer.pattern)})


def _search(imputer: Imputer, most_cells: float, rng: np.random.Generator) -> Search:
    bound = bound_model(imputer)
    model = bound.model
    start, drawn = model.start(bound.y)
    free = start | drawn if model.is_unconstrained else start_search(bound, start | drawn).free
    if _is_exact(imputer):
        filled = {"y_filled": drawn["y_filled"]}
        free = {name: free[name] for name in start | drawn if name not in filled}
        objective = Objective(_of_observed_cells(imputer), Raveller(free), model.is_unconstrained)
        return Search(objective, free, filled, [], rng, imputer.threads)
    free = {name: free[name] for name in start}
    objective = Objective(LogPosterior(bound, True), Raveller(free), model.is_unconstrained)
    if sample := sample_factors(model, most_cells, rng):
        posterior = LogPosterior(sample.model, True)
        objective = dataclasses.replace(objective, posterior=posterior, summarise=sample.summarise)
    return Search(objective, free, drawn, [imputer], rng, imputer.threads)


def _hmc_start(packing: Raveller, fit: Optimum) -> HmcState:
    return HmcState.at(packing.flatten(fit.free), np.linalg.cholesky(fit.curvature.covariance()))


def _at_fixed_parameters(problem: Problem, start: State, fit: Optimum | None) -> Route:
    """A chain only if bounds or outliers need one."""
    if problem.error_model.is_gaussian:
        return Route(start, fit)
    warmup, draws = _chain_lengths(problem)
    loose = 0 if fit else LOOSE_SWEEPS
    step = partial(gibbs_step, stay, _BATCH, loose_sweeps=loose)
    return Route(start, fit, Moves.READINGS, step, max(warmup, 2 * loose), draws)


def given_route(problem: Problem, imputer: Imputer, given: Parameters) -> Route:
    bound = bound_model(imputer)
    start = State(*bound.model.start(bound.y), problem.links)
    start = next_given(given, start, Turn(imputer, np.random.default_rng(0), 0))
    if len(next(iter(given.values()))) == 1:
        if problem.wanted.any() and imputer.is_gaussian and not imputer.solver.is_direct:
            start = with_mean(start, imputer, ROUGH)  # from which every later solve is shorter
        return _at_fixed_parameters(problem, start, None)
    loose = 0 if problem.error_model.is_gaussian else LOOSE_SWEEPS
    step = partial(gibbs_step, partial(next_given, given), _BATCH, loose_sweeps=loose)
    return Route(start, None, Moves.SAVED_PARAMETERS, step, 2 * loose, _chain_lengths(problem)[1])


class Fitting:
    """From the data to a route. With cells held out, the fit goes on once they are back."""

    def __init__(self, problem: Problem, imputer: Imputer, rng: np.random.Generator) -> None:
        method = problem.sampling.method
        self._problem = problem
        self._imputer = imputer
        self._rng = rng
        self._search = _search(imputer, _CELLS_OF_M_STEP if method == "auto" else np.inf, rng)
        # From EM, the gaps hide some of what even the observed cells could tell.
        self._is_exact = _is_exact(imputer)
        worth = imputer.observed * (1 if self._is_exact else imputer.information)
        parameters = len(self._search.position)
        self._is_small = worth < _OBSERVATIONS_PER_PARAMETER * parameters
        self._needs_chain = method == "mcmc" or (method == "auto" and self._is_small)
        self._repeated_em = None
        if method == "auto" and imputer.is_gaussian and not (self._is_small or self._is_exact):
            wanted = with_steps(problem.wanted, len(imputer.latent))
            self._repeated_em = RepeatedEM(self._search, wanted)

    def _stochastic_em(self, tick: Tick, **how: Any) -> Optimum:
        tolerance = default_tolerance(self._imputer.observed, len(self._search.position))
        return self._search.run(None, tolerance, _MAX_STEPS, on_step=tick, **how)

    @property
    def _needs_own_solves(self) -> bool:
        """A collapsed chain solves by itself, but links are sought in a draw of the gaps."""
        return can_link(self._problem) or not self._is_collapsed

    def _rehearse(self, start: State, imputer: Imputer) -> None:
        """Run the programs that follow the fit once, so that they are compiled."""
        if self._needs_own_solves:
            rehearse(start, imputer, not self._needs_chain)
        elif self._is_small:  # or a block of sweeps would take too long
            position = self._search.position
            start = dataclasses.replace(start, memory=HmcState.at(position, np.eye(len(position))))
            self._hmc_step()(start, Turn(imputer, np.random.default_rng(0), 0))

    def _exactly(self, tick: Tick) -> Optimum:
        """Where it is of use, it ends as EM does: with a draw of the gaps and coefficients."""
        bound = bound_model(self._imputer)
        start = State(*bound.model.start(bound.y))
        threads = self._imputer.threads
        rehearsal = partial(self._rehearse, start, self._imputer.forked(threads))
        with compiling_meanwhile(threads, rehearsal):
            fit = self._search.descend(_EXACT_TOLERANCE, _MAX_STEPS, tick, is_checked=False)
            if self._needs_chain:
                fit = dataclasses.replace(fit, curvature=self._search.curvature())
        state = dataclasses.replace(start, parameters={k: fit.params[k] for k in start.parameters})
        if self._needs_own_solves:
            [state] = draw_gaps(state, self._imputer, self._rng, 1, rough=ROUGH)
        return dataclasses.replace(fit, params=state.parameters, drawn=state.drawn)

    def first_route(self, tick: Tick) -> Route:
        """The fit stops early if links are found, for they take over from the kernels."""
        problem = self._problem
        learner_at = partial(find_learner, problem, self._imputer)
        if self._is_exact:
            fit = self._exactly(tick)
        elif self._repeated_em:
            fit = self._repeated_em.run(tick, learner_at, 1 if problem.held_out is None else 2)
        else:
            fit = self._stochastic_em(tick, anneal=problem.model.anneals, suffices=learner_at)
        return self._route(fit, learner_at(fit.params, fit.drawn))

    def with_all_cells(self, route: Route, imputer: Imputer, tick: Tick) -> Route:
        """A chain takes in the new cells by itself, and so does the learning of links."""
        self._imputer = imputer
        search = self._search
        if self._is_exact:
            posterior = _of_observed_cells(imputer)
            search.objective = dataclasses.replace(search.objective, posterior=posterior)
        if isinstance(route.start.memory, HmcState):
            return dataclasses.replace(route, step=self._hmc_step())
        if route.step or route.start.memory is not None:
            return route
        if self._is_exact:
            return self._route(self._exactly(tick), None)
        if self._repeated_em:
            return self._route(self._repeated_em.resume(imputer, tick), None)
        search.imputers = [imputer]
        return self._route(self._stochastic_em(tick), None)

    @property
    def _is_collapsed(self) -> bool:
        is_joint = self._problem.sampling.imputation == "joint"
        is_cheap = self._is_exact and self._imputer.has_cheap_variance
        return self._needs_chain and is_joint and is_cheap

    def _hmc_step(self) -> Step:
        objective = self._search.objective
        if self._is_collapsed:
            return partial(collapsed_step, objective)
        move = partial(move_by_hmc, objective)
        return partial(gibbs_step, move, 1 if self._is_small else _BATCH)

    def _route(self, fit: Optimum, learner: Learner | None) -> Route:
        problem = self._problem
        options = problem.sampling
        start = State(fit.params, fit.drawn, memory=learner)
        warmup, draws = _chain_lengths(problem)
        if options.imputation == "factors":
            step = partial(own_step, warmup, "factors", fit.free | fit.drawn)
            return Route(start, fit, Moves.PARAMETERS, step, warmup, draws)
        if not self._needs_chain:
            return _at_fixed_parameters(problem, start, fit)
        if options.method == "auto":  # pooling, or the exact moments, make up for the rest
            draws = min(draws, _EXACT_DRAWS if self._is_exact else _SMALL_DRAWS)
        if learner:
            warmup = _LINKED_WARMUP if options.warmup is None else warmup
            step = partial(gibbs_step, move_links, _LINKED_BATCH)
            return Route(start, fit, Moves.LINKS, step, warmup, draws)
        if options.method == "auto" and options.warmup is None and self._is_collapsed:
            warmup = SWEEPS_IN_A_BLOCK  # from the mode, only the step size has to adapt
        start = dataclasses.replace(start, memory=_hmc_start(self._search.packing, fit))
        return Route(start, fit, Moves.PARAMETERS, self._hmc_step(), warmup, draws)


def own_route(problem: Problem, imputer: Imputer) -> Route:
    """The model's own sampler, from its own start."""
    bound = bound_model(imputer)
    warmup, draws = _chain_lengths(problem)
    step = partial(own_step, warmup, problem.sampling.imputation, {})
    return Route(State(*bound.model.start(bound.y)), None, Moves.PARAMETERS, step, warmup, draws)
