"""Pure steps that move the parameters and the gaps, and the one loop that drives them."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import MCMC

from ..._core.covariance import Field
from ..._inference.blocks.draws import Conditional, DrawInfo
from ..._inference.compilation import program
from ..._inference.imputer import (
    ROUGH,
    Imputer,
    exact_variance,
    linked,
    no_noise,
    remixed,
    white_noise,
)
from ..._inference.map.objective import Objective
from ..._inference.models.base import Bound, Model
from ..._inference.models.learned import Learned
from ..._inference.models.pooled import NOISE_FLOOR
from ..._inference.observation import Values
from ..._solvers.measurement import loosening
from ..._solvers.protocol import TOLERANCE
from ..links.learner import Learner
from ..problem import Parameters
from .hmc import Chance, hmc_step


class Exact(NamedTuple):
    """The moments of the field at some parameters."""

    mean: Field
    variance: Field


@dataclasses.dataclass(frozen=True)
class State:
    """`memory` is whatever the step carries forward. `info` is of the solve that drew the gaps."""

    parameters: Values
    drawn: Values
    links: Learned | None = None
    memory: Any = None
    info: DrawInfo | None = None
    exact: Exact | None = None

    def law(self, imputer: Imputer) -> Conditional:
        law = imputer.at(self.parameters, self.drawn)
        return linked(law, self.links.links()) if self.links else law


class Turn(NamedTuple):
    """One sweep. Its `number` is negative during warm-up. Moments alone need no exact draws."""

    imputer: Imputer
    rng: np.random.Generator
    number: int
    is_exact: bool = True


Move = Callable[[State, Turn], State]
Step = Callable[[State, Turn], list[State]]


def stay(state: State, turn: Turn) -> State:
    return state


def next_given(given: Parameters, state: State, turn: Turn) -> State:
    """Stored draws in turn. A parameter that is not given keeps its value."""
    own = {k: v[turn.number % len(v)] for k, v in given.items() if k in state.parameters}
    return dataclasses.replace(state, parameters=state.parameters | own)


def move_by_hmc(objective: Objective, state: State, turn: Turn) -> State:
    energy = partial(objective, parts=objective.summarise(state.drawn).parts)
    start = state.memory.under(energy)
    moved = hmc_step(energy, start, Chance.drawn(turn.rng, start), turn.number < 0)
    found = objective.parameters(moved.point.position, state.drawn)
    parameters = {name: found[name] for name in state.parameters}
    return dataclasses.replace(state, parameters=parameters, memory=moved)


@program
def _innovations(law: Conditional, drawn: Values, jitter: Field) -> Array:
    return law.system.innovations(law.residual(drawn) + jitter)


def innovations(state: State, imputer: Imputer, rng: np.random.Generator) -> np.ndarray:
    """With noise at the model's floor, or links would take the spread far below it."""
    jitter = NOISE_FLOOR**0.5 * white_noise(rng, imputer.latent.size)
    law = imputer.at(state.parameters, state.drawn)
    return np.asarray(_innovations(law, state.drawn, jitter.reshape(imputer.latent.shape)))


def move_links(state: State, turn: Turn) -> State:
    """The kernels stay at their estimates, for the links can undo any error in them."""
    learner: Learner = state.memory
    found = innovations(state, turn.imputer, turn.rng)
    adapt = turn.number < 0 and turn.number % 3 == 0
    learner, links = learner.step(found, rng=turn.rng, adapt=adapt)
    return dataclasses.replace(state, links=links, memory=learner)


def draw_gaps(
    state: State,
    imputer: Imputer,
    rng: np.random.Generator,
    count: int,
    *,
    rough: float,
    is_exact: bool = False,
    looser: Any = 1.0,
) -> list[State]:
    """So many draws at the state's parameters. Bounds and outliers make each depend on the last."""
    law = state.law(imputer)
    states = []
    for size in [count] if imputer.is_gaussian else [1] * count:
        law = remixed(law, state.drawn, rng, looser)
        noises = [white_noise(rng, law.noise_size) for _ in range(size)]
        exact = size * is_exact
        for drawn, info in imputer.solve(law, state.drawn, noises, size, rough=rough, exact=exact):
            states.append(dataclasses.replace(state, drawn=drawn, info=info))
        state = states[-1]
    return states


def with_mean(state: State, imputer: Imputer, rough: float = 0.0) -> State:
    """The gaps at their mean, given the state's parameters."""
    law = state.law(imputer)
    [(drawn, _)] = imputer.solve(law, state.drawn, [no_noise(law.noise_size)], rough=rough)
    return dataclasses.replace(state, drawn=drawn)


def rehearse(state: State, imputer: Imputer, needs_variance: bool) -> None:
    """Run the programs of a direct solver once, so that they are compiled."""
    draw_gaps(state, imputer, np.random.default_rng(0), 1, rough=ROUGH)
    if needs_variance and imputer.has_cheap_variance:
        exact_variance(state.law(imputer))


def gibbs_step(
    move: Move, batch: int, state: State, turn: Turn, *, loose_sweeps: int = 0
) -> list[State]:
    """Move the parameters, and draw a batch of gaps at them. In warm-up one rough draw will do.

    Censoring and outliers' scales tighten over the first half of `2 * loose_sweeps` of warm-up.
    """
    state = move(state, turn)
    imputer, rng, number, is_exact = turn
    looser = loosening(max(-number - loose_sweeps, 0) * bool(loose_sweeps))
    count, rough = (1, ROUGH) if number < 0 else (batch, 0.0)
    return draw_gaps(state, imputer, rng, count, rough=rough, is_exact=is_exact, looser=looser)


def _strongly_typed(state: Any) -> Any:
    """A type that changed between sweeps would compile the sweep a second time."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@partial(program, statics=2)
def _first_state(
    warmup: int, imputation: str, model: Model, y: Field, start: Values, seed: int
) -> Any:
    kernel = model.sampler(imputation=imputation)
    return _strongly_typed(kernel.init(jax.random.key(seed), warmup, start, (y,), {}))


@partial(program, statics=2)
def _next_state(
    warmup: int, imputation: str, model: Model, y: Field, state: Any, tolerance: float
) -> Any:
    # One sweep a call, so that the caller can keep moments, show progress and be interrupted.
    kernel = model.sampler_within(tolerance, imputation)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=1, progress_bar=False)
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, y)
    return _strongly_typed(mcmc.last_state)


def own_step(warmup: int, imputation: str, start: Values, state: State, turn: Turn) -> list[State]:
    """One sweep of the model's own sampler, which begins at any values in `start`."""
    bound = turn.imputer.model
    assert isinstance(bound, Bound)
    fixed = (warmup, imputation, bound.model, bound.y)
    memory = state.memory
    if memory is None:
        memory = _first_state(*fixed, start, int(turn.rng.integers(2**31)))
    is_exact = turn.is_exact and turn.number >= 0
    tolerance = TOLERANCE if is_exact else turn.imputer.tolerance_for_spread
    memory = _next_state(*fixed, memory, tolerance)
    if info := memory.block_states[0].info or None:
        turn.imputer.tally.add(info, counts=turn.number >= 0, is_exact=is_exact)
    parameters = {name: value for name, value in memory.z.items() if name not in state.drawn}
    return [State(parameters, {name: memory.z[name] for name in state.drawn}, None, memory, info)]


def run_chain(
    step: Step,
    state: State,
    imputer: Imputer,
    rng: np.random.Generator,
    warmup: int,
    tick: Callable[[], object] = lambda: None,
    is_exact: bool = True,
) -> Iterator[State]:
    """Endless draws, after so many sweeps of warm-up."""
    number = -warmup
    while True:
        states = step(state, Turn(imputer, rng, number, is_exact))
        for state in states:
            tick()
            if number >= 0:
                yield state
        # In warm-up, a step that does a block of sweeps gives a state for each.
        number = min(number + len(states), 0) if number < 0 else number + 1
