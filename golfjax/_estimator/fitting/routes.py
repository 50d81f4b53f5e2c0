"""Fitting a model, and choosing the cheapest route from the fit to draws of the gaps."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from ..._inference.imputer import Imputer
from ..._inference.map.fit import default_tolerance, start_search
from ..._inference.map.objective import Layout, Objective
from ..._inference.map.search import MapFit, Search
from ..._inference.models.base import Bound
from ..._inference.models.pooled import PooledModel
from ..._inference.threads import Threads
from ..._solvers.measurement import LOOSE_SWEEPS
from ..links.learner import Learner
from ..links.linking import find_learner
from ..padding import with_steps
from ..problem import Parameters, Problem, Tick
from .chain import (
    State,
    Step,
    Sweep,
    gibbs_step,
    move_by_hmc,
    move_links,
    next_given,
    own_step,
    stay,
)
from .em import Settling
from .factor_sample import sample_factors
from .hmc import HmcState

_MAX_EM_STEPS = 300
_CELLS_OF_M_STEP = 60_000
# With fewer observations for each parameter, their uncertainty shows in the intervals.
_OBSERVATIONS_PER_PARAMETER = 25
_SMALL_DRAWS = 200
# Draws that share one factorisation. Links are many and uncertain, so they move more often.
_BATCH = 4
_LINKED_BATCH = 2
_LINKED_WARMUP = 30


@dataclasses.dataclass(frozen=True)
class Route:
    """With no `step` the draws are independent. Otherwise `chain` says what the step moves."""

    start: State
    fit: MapFit | None = None
    chain: str = ""
    step: Step | None = None
    warmup: int = 0
    draws: int = 0

    @property
    def moves_parameters(self) -> bool:
        return self.chain.endswith("parameters")

    @property
    def needs_mean_links(self) -> bool:
        return isinstance(self.start.memory, Learner) and self.chain != "the links"


def bound_model(imputer: Imputer) -> Bound:
    assert isinstance(imputer.model, Bound)
    return imputer.model


def _chain_lengths(problem: Problem) -> tuple[int, int]:
    """Warm-up sweeps and draws for each chain. Small scenes can afford more."""
    options = problem.sampling
    pooled = isinstance(problem.model, PooledModel)
    is_full = options.method == "mcmc" or options.imputation == "factors"
    warmup, fewest, cell_draws = (10, 128, 1e6) if pooled else (100, 150, 5e7)
    if not problem.flaws.is_gaussian:  # each draw remembers the last
        fewest = 3 * fewest // 2
    slower = 20 if options.imputation == "factors" else 1
    usual = slower * np.clip(cell_draws / problem.y.size, fewest if is_full else fewest / 2, 500)
    draws = options.draws or math.ceil(usual / options.chains)
    warmup = max(slower * warmup, draws // (12 if pooled else 6))
    warmup = warmup if options.warmup is None else options.warmup
    return warmup, max(draws, 4, math.ceil(options.ensemble / options.chains))


def _search(
    imputer: Imputer, most_cells: float, rng: np.random.Generator, threads: Threads
) -> Search:
    bound = bound_model(imputer)
    model = bound.model
    start, drawn = bound.model._start(bound.y)
    free = start if model._is_unconstrained else start_search(bound, start | drawn)[0]
    free = {name: free[name] for name in start}
    objective = Objective(bound, Layout(free), True, model._is_unconstrained)
    if isinstance(model, PooledModel) and (sample := sample_factors(model, most_cells, rng)):
        objective = dataclasses.replace(objective, model=sample.model, summarise=sample.summarise)
    return Search(objective, free, drawn, [imputer], rng, threads)


def _kernel_slots(layout: Layout) -> np.ndarray:
    """The scales of the steps may be thousands, so they stay at their estimates."""
    return np.concatenate([own for name, own in layout.slots.items() if name != "log_step_scale"])


def _hmc_start(layout: Layout, fit: MapFit) -> HmcState:
    position = layout.flatten(fit._free)
    moving = _kernel_slots(layout)
    root = np.zeros((len(position), len(moving)))
    root[moving] = np.linalg.cholesky(fit._curvature.covariance(moving))
    return HmcState(position, root)


def _at_fixed_parameters(problem: Problem, start: State, fit: MapFit | None) -> Route:
    """A chain only if bounds or outliers need one."""
    if problem.flaws.is_gaussian:
        return Route(start, fit)
    warmup, draws = _chain_lengths(problem)
    loose = 0 if fit else LOOSE_SWEEPS
    step = partial(gibbs_step, stay, _BATCH, loose_sweeps=loose)
    return Route(start, fit, "bounds or outliers", step, max(warmup, 2 * loose), draws)


def given_route(problem: Problem, imputer: Imputer, given: Parameters) -> Route:
    bound = bound_model(imputer)
    start = State(*bound.model._start(bound.y), problem.links)
    start = next_given(given, start, Sweep(imputer, np.random.default_rng(0), 0))
    route = _at_fixed_parameters(problem, start, None)
    if len(next(iter(given.values()))) == 1:
        return route
    loose = LOOSE_SWEEPS * (not problem.flaws.is_gaussian)
    step = partial(gibbs_step, partial(next_given, given), _BATCH, loose_sweeps=loose)
    draws = _chain_lengths(problem)[1]
    return Route(start, None, "the saved parameters", step, 2 * loose, draws)


class Fitting:
    """From the data to a route. With cells held out, the fit goes on once they are back."""

    def __init__(
        self, problem: Problem, imputer: Imputer, rng: np.random.Generator, threads: Threads
    ) -> None:
        self._problem = problem
        method = problem.sampling.method
        most_cells = _CELLS_OF_M_STEP if method == "auto" else np.inf
        self._search = _search(imputer, most_cells, rng, threads)
        # The gaps hide some of what even the observed cells could tell.
        worth = imputer.observed * imputer.information
        self._is_small = worth < _OBSERVATIONS_PER_PARAMETER * len(
            _kernel_slots(self._search.layout)
        )
        self._needs_chain = method == "mcmc" or (method == "auto" and self._is_small)
        is_quick = method == "auto" and imputer.is_gaussian and not self._is_small
        self._settling = (
            Settling(self._search, with_steps(problem.wanted, len(imputer.missing)))
            if is_quick
            else None
        )

    def _stochastic_em(self, tick: Tick, **how: Any) -> MapFit:
        search = self._search
        tolerance = default_tolerance(search.imputers[0].observed, len(search.position))
        return search.run(None, tolerance, _MAX_EM_STEPS, on_step=tick, **how)

    def first_route(self, tick: Tick) -> Route:
        """The fit stops early if links are found, for they take over from the kernels."""
        problem = self._problem
        learner_at = partial(find_learner, problem, self._search.imputers[0])
        if self._settling:
            fit = self._settling.run(tick, learner_at, 1 if problem.held_out is None else 2)
        else:
            is_pooled = isinstance(problem.model, PooledModel)
            fit = self._stochastic_em(tick, anneal=is_pooled, suffices=learner_at)
        return self._route(fit, learner_at(fit.params, fit._drawn))

    def with_all_cells(self, route: Route, imputer: Imputer, tick: Tick) -> Route:
        """A chain, or the learning of links, takes in the new cells by itself."""
        if route.step or route.start.memory is not None:
            return route
        if self._settling:
            return self._route(self._settling.resume(imputer, tick), None)
        self._search.imputers = [imputer]
        return self._route(self._stochastic_em(tick), None)

    def _route(self, fit: MapFit, learner: Learner | None) -> Route:
        problem = self._problem
        start = State(fit.params, fit._drawn, memory=learner)
        options = problem.sampling
        warmup, draws = _chain_lengths(problem)
        if options.imputation == "factors":
            step = partial(own_step, warmup, "factors", fit._free | fit._drawn)
            return Route(start, fit, "the parameters", step, warmup, draws)
        if not self._needs_chain:
            return _at_fixed_parameters(problem, start, fit)
        if options.method == "auto" and not options.draws:  # pooling makes up for the rest
            draws = max(min(draws, _SMALL_DRAWS), options.ensemble)
        if learner:
            warmup = _LINKED_WARMUP if options.warmup is None else warmup
            step = partial(gibbs_step, move_links, _LINKED_BATCH)
            return Route(start, fit, "the links", step, warmup, draws)
        start = dataclasses.replace(start, memory=_hmc_start(self._search.layout, fit))
        move = partial(move_by_hmc, self._search.objective)
        step = partial(gibbs_step, move, 1 if self._is_small else _BATCH)
        return Route(start, fit, "the parameters", step, warmup, draws)


def own_route(problem: Problem, imputer: Imputer) -> Route:
    """The model's own sampler, from its own start."""
    bound = bound_model(imputer)
    warmup, draws = _chain_lengths(problem)
    step = partial(own_step, warmup, problem.sampling.imputation, {})
    return Route(State(*bound.model._start(bound.y)), None, "the parameters", step, warmup, draws)
