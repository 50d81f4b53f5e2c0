"""Where a fill's draws come from: a chain, the best parameters, or a saved fit."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..map.fit import search_for
from ..map.objective import Layout
from ..map.search import MapFit
from ..models.base import Model
from ..models.pooled import PooledModel
from ..observation import Values
from .chains import Draw, Imputer, chain

Parameters = dict[str, Float[np.ndarray, " draws *shape"]]
Tick = Callable[[], object]
Progress = Callable[[str, int | None], Tick]  # begins a named stage of so many steps

_MAX_EM_STEPS = 300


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


@dataclasses.dataclass(frozen=True)
class Sampler:
    """`start` begins an endless chain. `imputer` is None if the chain solves for nothing."""

    start: Callable[[PRNGKeyArray], Iterator[Draw]]
    warmup: int
    draws: int
    imputer: Imputer | None
    fit: MapFit | None

    def run(self, key: PRNGKeyArray, tick: Tick) -> Iterator[Draw]:
        for i, draw in enumerate(itertools.islice(self.start(key), self.warmup + self.draws)):
            jax.block_until_ready(draw)
            tick()
            if i >= self.warmup:
                yield draw


def _lengths(pooled: bool, options: Sampling, cells: int) -> tuple[int, int]:
    """Warm-up sweeps and draws for each chain. Small scenes can afford more."""
    warmup, fewest, cell_draws = (20, 128, 2e6) if pooled else (100, 150, 5e7)
    slower = 20 if options.imputation == "factors" else 1
    draws = options.draws or math.ceil(
        slower * np.clip(cell_draws / cells, fewest, 500) / options.chains
    )
    warmup = max(slower * warmup, draws // 6) if options.warmup is None else options.warmup
    return warmup, max(draws, 4, math.ceil(options.ensemble / options.chains))


def _fit(model: Model, y: Array, pooled: bool, key: PRNGKeyArray, progress: Progress) -> MapFit:
    tick = progress("Fitting", None)
    coefficients = tuple(model._mean.site_shapes)
    search, tolerance = search_for(model._bind(y), model.initial_values(y), key, True, coefficients)
    return search.run(None, tolerance, _MAX_EM_STEPS, anneal=pooled, on_step=tick)


def _hmc_from(fit: MapFit, model: Model, y: Array) -> Callable[..., Iterator[Draw]]:
    """The scales of the steps may be thousands, so they stay at their estimates."""
    held = {name: value for name, value in fit.params.items() if name == "log_step_scale"}
    free = {name: value for name, value in fit._free.items() if name not in held}
    slots = Layout(fit._free).slots
    covariance = fit._curvature.covariance(np.concatenate([slots[name] for name in sorted(free)]))
    model = dataclasses.replace(model, _held=held)
    return partial(chain, model, y, start=free | fit._drawn, covariance=jnp.asarray(covariance))


def _cycle(saved: Parameters, start: Values) -> Iterator[Values]:
    count = len(next(iter(saved.values())))
    for i in itertools.cycle(range(count)):
        yield {name: jnp.asarray(draws[i]) for name, draws in saved.items() if name in start}


def prepare_sampler(
    model: Model,
    y: Array,
    options: Sampling,
    saved: Parameters | None,
    key: PRNGKeyArray,
    progress: Progress,
) -> Sampler:
    pooled = isinstance(model, PooledModel)
    warmup, draws = _lengths(pooled, options, y.size)
    imputer, fit = Imputer(model, y), None
    if saved is None and options.method == "mcmc":
        fit = _fit(model, y, pooled, key, progress) if pooled else None
        start = _hmc_from(fit, model, y) if fit else partial(chain, model, y)
        start = partial(start, warmup=warmup, imputation=options.imputation)
        return Sampler(
            start, warmup, draws, imputer if options.imputation == "joint" else None, fit
        )
    if saved is None:
        fit = _fit(model, y, pooled, key, progress)
        saved = {name: np.asarray(value)[None] for name, value in fit.params.items()}
    first = model.initial_values(y)
    return Sampler(lambda k: imputer.draws(first, _cycle(saved, first), k), 0, draws, imputer, fit)
