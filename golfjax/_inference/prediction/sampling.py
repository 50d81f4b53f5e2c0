"""Where a prediction's draws come from: a chain, the best parameters, or given ones."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..blocks.draws import LOOSE_SWEEPS
from ..imputer import Imputers
from ..learning.bands import candidate_axes
from ..learning.learned import Learned
from ..learning.learner import Learner, choose_learner
from ..map.fit import default_tolerance, start_search
from ..map.objective import Objective
from ..map.search import MapFit, Search
from ..models.base import Model
from ..models.pooled import PooledModel
from ..observation import Values
from ..threads import Threads
from .chains import BATCH, Draw, draws_at, gibbs_chain, hmc_chain, linked_chain
from .hmc import HmcState

Parameters = dict[str, Float[np.ndarray, " draws *shape"]]
Tick = Callable[[], object]
Progress = Callable[[str, int | None], Tick]  # begins a named stage of so many steps

_MAX_EM_STEPS = 300
_LINKED_WARMUP = 30
# With fewer observations, the parameters are so uncertain that they should move at every draw.
_CELLS_TO_BATCH = 3000


def no_progress(stage: str, steps: int | None) -> Tick:
    return lambda: None


@dataclasses.dataclass(frozen=True)
class Sampling:
    """Draws and warm-up are for each chain, and by default depend on the model and its size."""

    method: str = "mcmc"
    imputation: str = "joint"
    draws: int | None = None
    warmup: int | None = None
    chains: int = 1
    seed: int = 0
    ensemble: int = 0

    def lengths(self, model: Model, cells: int) -> tuple[int, int]:
        """Warm-up sweeps and draws for each chain. Small scenes can afford more."""
        pooled, is_gaussian = isinstance(model, PooledModel), model._flaws.is_gaussian
        warmup, fewest, cell_draws = (10, 128, 1e6) if pooled else (100, 150, 5e7)
        slower = 20 if self.imputation == "factors" else 1
        fewest = fewest if is_gaussian else 3 * fewest // 2  # each draw remembers the last
        usual = slower * np.clip(cell_draws / cells, fewest, 500)
        draws = self.draws or math.ceil(usual / self.chains)
        warmup = max(slower * warmup, draws // (12 if pooled else 6))
        warmup = warmup if self.warmup is None else self.warmup
        return warmup, max(draws, 4, math.ceil(self.ensemble / self.chains))


@dataclasses.dataclass(frozen=True)
class Sampler:
    """`start` begins an endless chain."""

    start: Callable[[PRNGKeyArray], Iterator[Draw]]
    warmup: int
    draws: int
    fit: MapFit | None

    def run(self, key: PRNGKeyArray, tick: Tick) -> Iterator[Draw]:
        for i, draw in enumerate(itertools.islice(self.start(key), self.warmup + self.draws)):
            jax.block_until_ready(draw)
            tick()
            if i >= self.warmup:
                yield draw


def _hmc_start(objective: Objective, fit: MapFit) -> HmcState:
    """The scales of the steps may be thousands, so they stay at their estimates."""
    position, slots = objective.layout.flatten(fit._free), objective.layout.slots
    moving = np.concatenate([slots[name] for name in slots if name != "log_step_scale"])
    root = np.zeros((len(position), len(moving)))
    root[moving] = np.linalg.cholesky(fit._curvature.covariance(moving))
    return HmcState(position, root)


def _cycle(given: Parameters, start: Values) -> Iterator[Values]:
    """A parameter that is not given keeps its starting value."""
    for i in itertools.cycle(range(len(next(iter(given.values()))))):
        yield {name: given[name][i] if name in given else start[name] for name in start}  # type: ignore[misc]


@dataclasses.dataclass(frozen=True)
class Setting:
    """What every sampler works on. Only the first `steps` of `y` are real."""

    model: Model
    y: Array
    imputers: Imputers
    steps: int
    is_stack: bool
    threads: Threads


def _learner(setting: Setting, parameters: Values, drawn: Values) -> Learner | None:
    model, shape = setting.model, (setting.steps, *setting.model._ranks)
    if not isinstance(model, PooledModel) or model._mean.per_site is not None:
        return None
    if not any(candidate_axes(shape, model._unordered, setting.is_stack)):
        return None
    innovations = setting.imputers.at(parameters, drawn).innovations(drawn)
    squared = model._squared_wavenumbers(np.asarray(parameters.get("log_anisotropy", [])), np)
    return choose_learner(innovations[: setting.steps], squared, model._unordered, setting.is_stack)


def _fit(
    setting: Setting, key: PRNGKeyArray, tick: Tick, may_link: bool
) -> tuple[Objective, MapFit]:
    """The fit stops early if links are found, for they take over from the kernels."""
    model, imputers = setting.model, setting.imputers
    start, bound = model.initial_values(setting.y), imputers.model
    drawn = {name: start.pop(name) for name in ["y_filled", *model._mean.site_shapes]}
    is_free = model._is_unconstrained
    free = start if is_free else start_search(bound, start | drawn)[0]
    free = {name: free[name] for name in start}
    objective = Objective.of(bound, free, jacobian=True, is_unconstrained=is_free)
    return objective, Search(objective, free, drawn, imputers, key, setting.threads).run(
        None,
        default_tolerance(imputers.observed, len(objective.layout.flatten(free))),
        _MAX_EM_STEPS,
        anneal=isinstance(model, PooledModel),
        on_step=tick,
        suffices=lambda *state: may_link and _learner(setting, *state),
    )


def given_sampler(
    setting: Setting,
    options: Sampling,
    given: Parameters,
    links: Learned | None,
    fit: MapFit | None = None,
) -> Sampler:
    model, first = setting.model, setting.model.initial_values(setting.y)
    drawn = {name: first.pop(name) for name in ["y_filled", *model._mean.site_shapes]}
    loose = 0 if fit or model._flaws.is_gaussian else LOOSE_SWEEPS

    def start(key: PRNGKeyArray) -> Iterator[Draw]:
        state = _cycle(given, first), fit._drawn if fit else drawn
        return draws_at(
            setting.imputers, *state, key, links=links, loose_sweeps=loose, threads=setting.threads
        )

    return Sampler(start, 2 * loose, options.lengths(model, setting.y.size)[1], fit)


def fitted_sampler(
    setting: Setting, options: Sampling, key: PRNGKeyArray, progress: Progress
) -> Sampler:
    model, y, imputers, threads = setting.model, setting.y, setting.imputers, setting.threads
    warmup, draws = options.lengths(model, y.size)
    own_chain = partial(gibbs_chain, model, y, warmup=warmup, imputation=options.imputation)
    if options.method == "mcmc" and not isinstance(model, PooledModel):
        return Sampler(own_chain, warmup, draws, None)
    objective, fit = _fit(setting, key, progress("Fitting", None), options.imputation == "joint")
    if options.imputation == "factors":
        return Sampler(partial(own_chain, start=fit._free | fit._drawn), warmup, draws, fit)
    if learner := _learner(setting, fit.params, fit._drawn):
        warmup = _LINKED_WARMUP if options.warmup is None else warmup
        start = partial(linked_chain, imputers, fit.params, learner, fit._drawn)
        return Sampler(partial(start, warmup=warmup, threads=threads), warmup, draws, fit)
    if options.method == "map":
        best = {name: np.asarray(value)[None] for name, value in fit.params.items()}
        return given_sampler(setting, options, best, None, fit)
    batch = BATCH if imputers.observed >= _CELLS_TO_BATCH else 1
    start = partial(hmc_chain, objective, imputers, _hmc_start(objective, fit), fit._drawn)
    start = partial(
        start, warmup=warmup, batch=batch, side_by_side=model._flaws.is_gaussian, threads=threads
    )
    return Sampler(start, warmup, draws, fit)
