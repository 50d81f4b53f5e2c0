"""A chain over the parameters alone, where the likelihood of the observed cells is at hand.

Such problems are small, and a call from the host would cost more than a sweep. So two programs do
a whole block of sweeps: one moves the parameters, and one solves at each of them.
"""

import operator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._inference.compilation import program
from ..._inference.imputer import Imputer, conditional_law, white_noise
from ..._inference.map.objective import LogPosterior, Objective, constrained, loss_and_gradient
from ..._inference.observation import Values
from ..._solvers.protocol import Goal, Solver
from .chain import Exact, State, Turn
from .hmc import Chance, HmcState, hmc_step

SWEEPS_IN_A_BLOCK = 32


@partial(program, statics=1)
def _moved(
    is_unconstrained: bool,
    posterior: LogPosterior,
    like: Values,
    drawn: Values,
    prior_weight: float,
    state: HmcState,
    chances: Chance,
    adapt: bool,
) -> tuple[HmcState, Values]:
    """The `prior_weight` is an argument, as in the search, so that both share one traced loss."""
    unravel = ravel_pytree(like)[1]

    def energy(position: Array) -> tuple[Array, Array]:
        free = unravel(position)
        value, gradient = loss_and_gradient.inline(posterior, free, drawn, prior_weight)
        return value, ravel_pytree(gradient)[0]

    def sweep(state: HmcState, chance: Chance) -> tuple[HmcState, Values]:
        state = hmc_step(energy, state, chance, adapt, lax.fori_loop)
        free = unravel(state.point.position)
        return state, free if is_unconstrained else constrained(posterior.model, free, drawn)

    return lax.scan(sweep, state, chances)


class Block(NamedTuple):
    """A draw and the exact moments at each sweep's parameters, and the scores of both."""

    drawn: Values
    exact: Exact
    score_of_draw: Float[Array, "sweeps steps *sites"]
    score_of_mean: Float[Array, "sweeps steps *sites"]


@program
def _solved(
    model: Any, solver: Solver, drawn: Values, parameters: Values, noises: Float[Array, "sweeps _"]
) -> Block:
    def at(own: tuple[Values, Array]) -> Block:
        parameters, noise = own
        law = conditional_law.inline("y", model, parameters, drawn, solver)
        noise = noise[: law.noise_size]
        whites = jnp.stack([jnp.zeros_like(noise), noise])
        both, infos = lax.map(lambda white: law.draw(drawn, white, Goal()), whites)
        draw = jax.tree.map(operator.itemgetter(1), both)
        exact = Exact(both["y_filled"][0], law.variance())
        return Block(draw, exact, infos.score[1], infos.score[0])

    return lax.map(at, (parameters, noises))


def solve_block(
    imputer: Imputer, start: Values, parameters: Values, rng: np.random.Generator
) -> Block:
    """The `parameters` have a leading axis of sweeps."""
    # Enough for the cells, for any errors of theirs, and for the coefficients.
    size = imputer.latent.size + sum(map(np.size, start.values()))
    noises = white_noise(rng, SWEEPS_IN_A_BLOCK * size).reshape(-1, size)
    block = _solved(imputer.model, imputer.solver, start, parameters, noises)
    block = jax.tree.map(np.asarray, block)
    imputer.tally.failures += not np.isfinite(block.exact).all()
    return block


def _move(objective: Objective, state: State, turn: Turn) -> tuple[HmcState, Values]:
    filled = {"y_filled": state.drawn["y_filled"]}
    # The energy is another once the held-out cells are back.
    start = state.memory.under(partial(objective, parts=[filled]))
    like = objective.packing.unflatten(start.point.position)
    chances = Chance.drawn(turn.rng, start, SWEEPS_IN_A_BLOCK)
    fixed = objective.is_unconstrained, objective.posterior
    return _moved(*fixed, like, filled, 1.0, start, chances, turn.number < 0)


def collapsed_step(objective: Objective, state: State, turn: Turn) -> list[State]:
    """A block of sweeps. In warm-up it needs no solves."""
    memory, found = _move(objective, state, turn)
    if turn.number < 0:
        return [State(state.parameters, state.drawn, memory=memory)] * SWEEPS_IN_A_BLOCK
    parameters: dict = {name: np.asarray(found[name]) for name in state.parameters}
    drawn, exact, *_ = solve_block(turn.imputer, state.drawn, parameters, turn.rng)
    return [
        State(
            parameters={name: values[i, ...] for name, values in parameters.items()},
            drawn={name: values[i] for name, values in drawn.items()},
            memory=memory,
            exact=Exact(exact.mean[i], exact.variance[i]),
        )
        for i in range(SWEEPS_IN_A_BLOCK)
    ]
