"""Whether a fitted model needs links, and their posterior mean from a short chain."""

import dataclasses

import numpy as np

from ..._inference.imputer import ROUGH, Imputer
from ..._inference.models.learned import Learned, MeanLinks
from ..._inference.observation import Values
from ..fitting.chain import State, draw_gaps, innovations
from ..problem import Problem, Tick
from .bands import candidate_axes
from .learner import Learner, choose_learner

# With one draw a step, the links learn its noise and pass that on to the next.
_DRAWS_PER_STEP = 2
# Rough draws have too little spread. That harms only links with few cells, where solves are cheap.
_FEW_CELLS = 30_000
_ROUGHNESS_OF_FEW = 0.3 * ROUGH
_ROUGHNESS_OF_MANY = 4 * ROUGH


def can_link(problem: Problem) -> bool:
    spectrum = problem.model.spectrum()
    if spectrum is None or problem.sampling.imputation != "joint":
        return False
    shape = len(problem.y), *problem.model.outline().ranks
    return any(candidate_axes(shape, spectrum.unordered, problem.geometry.is_stack))


def find_learner(
    problem: Problem, imputer: Imputer, parameters: Values, drawn: Values
) -> Learner | None:
    if not can_link(problem):
        return None
    spectrum = problem.model.spectrum(parameters)
    assert spectrum
    found = innovations(State(parameters, drawn), imputer, np.random.default_rng(0))
    share = imputer.observed / problem.y.size
    return choose_learner(found[: len(problem.y)], *spectrum, problem.geometry.is_stack, share)


def _moved(
    states: list[State], imputer: Imputer, rng: np.random.Generator
) -> tuple[State, Learned]:
    """The next state, and the mean of the links given these completed fields.

    The state has a draw of their covariances. Gaps that were drawn under the mean would only
    confirm it, and the prior would grow too strong.
    """
    found = [innovations(state, imputer, rng) for state in states]
    learner, mean = states[-1].memory.step(*found, rng=None, adapt=True)
    drawn = dataclasses.replace(mean, roots=learner.roots(rng))
    return dataclasses.replace(states[-1], links=drawn, memory=learner), mean


def fit_links(
    state: State, imputer: Imputer, rng: np.random.Generator, steps: int, averaged: int, tick: Tick
) -> State:
    """From a draw of the gaps, with a learner as its memory. The last few steps are `averaged`."""
    if state.links is None:
        state = _moved([state], imputer, rng)[0]
    mean = MeanLinks()
    rough = _ROUGHNESS_OF_FEW if imputer.latent.size <= _FEW_CELLS else _ROUGHNESS_OF_MANY
    for step in range(steps):
        draws = draw_gaps(state, imputer, rng, _DRAWS_PER_STEP, rough=rough)
        state, links = _moved(draws, imputer, rng)
        if step >= steps - averaged:
            mean.add(links)
        tick()
    return dataclasses.replace(state, links=mean.result())
