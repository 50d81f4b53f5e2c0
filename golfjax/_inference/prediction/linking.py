"""Whether a fitted model needs links, and their estimate by Monte Carlo EM."""

import dataclasses

import numpy as np

from ..imputer import ROUGH, Imputer
from ..learning.bands import candidate_axes
from ..learning.learned import MeanLinks
from ..learning.learner import Learner, choose_learner
from ..models.pooled import PooledModel
from ..observation import Values
from .chain import State, Sweep, draw_gaps, innovations
from .problem import Problem, Tick

# With one draw a step, the links learn its noise and pass that on to the next.
_DRAWS_PER_STEP = 2


def find_learner(
    problem: Problem, imputer: Imputer, parameters: Values, drawn: Values
) -> Learner | None:
    model, steps, is_stack = problem.model, len(problem.y), problem.geometry.is_stack
    if not isinstance(model, PooledModel) or model._mean.per_site is not None:
        return None
    if problem.sampling.imputation != "joint":
        return None
    if not any(candidate_axes((steps, *model._ranks), model._unordered, is_stack)):
        return None
    found = innovations(State(parameters, drawn), imputer, np.random.default_rng(0))
    squared = model._squared_wavenumbers(np.asarray(parameters.get("log_anisotropy", [])), np)
    share = imputer.observed / problem.y.size
    return choose_learner(found[:steps], squared, model._unordered, is_stack, share)


def _m_step(states: list[State], sweep: Sweep) -> State:
    learner: Learner = states[0].memory
    found = [innovations(state, sweep.imputer, sweep.rng) for state in states]
    learner, links = learner.step(*found, rng=None, adapt=True)
    return dataclasses.replace(states[-1], links=links, memory=learner)


def fit_links(state: State, sweep: Sweep, steps: int, averaged: int, tick: Tick) -> State:
    """From a draw of the gaps, with a learner as its memory. The last few steps are `averaged`."""
    if state.links is None:
        state = _m_step([state], sweep)
    mean = MeanLinks()
    for step in range(steps):
        state = _m_step(draw_gaps(state, sweep, _DRAWS_PER_STEP, 2 * ROUGH), sweep)
        if step >= steps - averaged:
            mean.add(state.links)
        tick()
    return dataclasses.replace(state, links=mean.result())
