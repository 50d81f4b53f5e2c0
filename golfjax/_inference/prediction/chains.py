"""Endless streams of draws: from a Markov chain, or at given parameters."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpyro.infer import MCMC

from ..._core.covariance import Field
from ..blocks.draws import ROUGH_TOLERANCE, TOLERANCE, DrawInfo, loosening
from ..compilation import program
from ..imputer import Imputer, Imputers
from ..learning.learned import Learned
from ..learning.learner import Learner
from ..map.objective import Objective
from ..models.base import Model
from ..observation import Values
from ..threads import Threads
from .hmc import HmcState, hmc_step

# Draws that share one factorisation, and that can run side by side.
BATCH = 4
# Links are many and uncertain, so they move more often.
_LINKED_BATCH = 2


class Draw(NamedTuple):
    """`info` is None when the cells came from Algorithm 1's step, which solves nothing."""

    parameters: Values
    drawn: Values
    info: DrawInfo | None
    links: Learned | None = None

    def imputer(self, imputers: Imputers) -> Imputer:
        links = self.links.links() if self.links else None
        return imputers.at(self.parameters, self.drawn).linked(links)


def _strongly_typed(state: Any) -> Any:
    """A type that changed between sweeps would compile the sweep a second time."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@partial(program, static_argnums=(0, 1))
def _first_state(
    warmup: int, imputation: str, model: Model, y: Field, start: Values, key: Any
) -> Any:
    return _strongly_typed(model.sampler(imputation=imputation).init(key, warmup, start, (y,), {}))


@partial(program, static_argnums=(0, 1))
def _sweep(warmup: int, imputation: str, model: Model, y: Field, state: Any) -> Any:
    # One sweep a call, so that the caller can keep moments, show progress and be interrupted.
    kernel = model.sampler(imputation=imputation)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=1, progress_bar=False)
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, y)
    return _strongly_typed(mcmc.last_state)


def gibbs_chain(
    model: Model,
    y: Field,
    key: PRNGKeyArray,
    *,
    warmup: int,
    imputation: str = "joint",
    start: Values | None = None,
) -> Iterator[Draw]:
    """The model's own sampler, warm-up included."""
    fixed, names = (warmup, imputation, model, y), ["y_filled", *model._mean.site_shapes]
    state = _first_state(*fixed, start or {}, key)
    while True:
        state = _sweep(*fixed, state)
        parameters = {name: value for name, value in state.z.items() if name not in names}
        drawn = {name: state.z[name] for name in names}
        yield Draw(parameters, drawn, state.block_states[0].info or None)


def _keys(key: PRNGKeyArray) -> Iterator[PRNGKeyArray]:
    return (jax.random.fold_in(key, i) for i in itertools.count())


def _batch(
    imputers: Imputers,
    imputer: Imputer,
    start: Values,
    keys: Iterable[PRNGKeyArray],
    threads: Threads,
    loose_sweeps: Iterator[int] | None = None,
    tolerance: float = TOLERANCE,
) -> Iterator[tuple[Values, DrawInfo]]:
    if imputer.is_gaussian:
        futures = [(key, threads.submit(imputer.draw, start, key, tolerance)) for key in keys]
        for key, future in futures:
            drawn, info = imputers.settle(imputer, future.result(), start, key)
            yield drawn, info
    else:
        for key in keys:
            looser = loosening(next(loose_sweeps, 0) if loose_sweeps else 0)
            imputer = imputer.pulled(start, key, float(looser))
            start, info = imputers.settle(imputer, imputer.draw(start, key, tolerance), start, key)
            yield start, info
    imputers.review(imputer, info, tolerance)


def _generator(key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def hmc_chain(
    objective: Objective,
    imputers: Imputers,
    state: HmcState,
    drawn: Values,
    key: PRNGKeyArray,
    *,
    warmup: int,
    batch: int,
    side_by_side: bool,
    threads: Threads,
) -> Iterator[Draw]:
    """Joint draws and HMC in turn, warm-up included.

    If draws at the same parameters are independent, they run `side_by_side`, and the parameters
    move given the first of each batch. Otherwise they move given the last.
    """
    keys, rng = _keys(key), _generator(key)
    for sweep in itertools.count():
        parameters, warming = objective.parameters(state.position, drawn), sweep < warmup
        count = 1 if warming else batch
        imputer = imputers.at(parameters, drawn)
        results = _batch(imputers, imputer, drawn, itertools.islice(keys, count), threads)
        draws = (Draw(parameters, *result) for result in results)
        ready = list(itertools.islice(draws, 1 if side_by_side else count))
        drawn = ready[-1].drawn
        moved = threads.submit(hmc_step, partial(objective, drawn=drawn), state, rng, adapt=warming)
        yield from (*ready, *draws)
        state = moved.result()


def draws_at(
    imputers: Imputers,
    parameters: Iterable[Values],
    drawn: Values,
    key: PRNGKeyArray,
    *,
    links: Learned | None,
    loose_sweeps: int,
    threads: Threads,
) -> Iterator[Draw]:
    """A batch of draws at each of the given values."""
    keys, loose = _keys(key), iter(range(loose_sweeps, 0, -1))
    on_device = links.links() if links else None
    for values in parameters:
        imputer, start = imputers.at(values, drawn).linked(on_device), drawn
        for drawn, info in _batch(
            imputers, imputer, start, itertools.islice(keys, BATCH), threads, loose
        ):
            yield Draw(values, drawn, info, links)


def linked_chain(
    imputers: Imputers,
    parameters: Values,
    learner: Learner,
    drawn: Values,
    key: PRNGKeyArray,
    *,
    warmup: int,
    threads: Threads,
) -> Iterator[Draw]:
    """Joint draws and draws of the links in turn, warm-up included.

    The kernels stay at their estimates, for the links can undo any error in them. Links make
    cells more certain than the preconditioner knows, so it overstates a solve's error, and the
    rough tolerance serves.
    """
    keys, rng, learner = _keys(key), _generator(key), copy.deepcopy(learner)
    unlinked = imputers.at(parameters, drawn)
    for sweep in itertools.count():
        warming = sweep < warmup
        learned = learner.step(unlinked.innovations(drawn), rng, adapt=warming and sweep % 2 == 0)
        imputer = imputers.current(unlinked.linked(learned.links()))
        batch, start = itertools.islice(keys, 1 if warming else _LINKED_BATCH), drawn
        for drawn, info in _batch(imputers, imputer, start, batch, threads, None, ROUGH_TOLERANCE):
            yield Draw(parameters, drawn, info, learned)
