"""Choosing a solver by its cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._core.covariance import NO_DENSITY, Outline
from .._core.operators import Operator
from .cholesky import Cholesky
from .direct import DirectSolver
from .iterative.solver import ConjugateGradients
from .kriging import Kriging
from .operators import DirectThrough, IterativeThrough, OperatorSolver
from .protocol import Cost, Pattern, Solver
from .smoother import KalmanSmoother

MEMBERS: tuple[type[Solver], ...] = KalmanSmoother, Cholesky, Kriging, ConjugateGradients
KINDS = "auto", "direct", "iterative"

# The limits of a direct solver: some seconds of a core, and the numbers that a gradient keeps.
_MOST_OPERATIONS = 1e11
_MOST_ENTRIES = 1e8

Member = TypeVar("Member", bound=Solver)


class TooLarge(ValueError):
    """No direct solver is affordable."""


class Work(NamedTuple):
    """What a solver will be asked for, roughly. The `steps` of a fit need only a rough density."""

    factorisations: float = 1
    solves: float = 1
    coefficients: int = 0
    steps: float = 0
    variances: float = 0


# A fit evaluates the likelihood and its gradient many times, and solves between them.
FITTING = Work(factorisations=3, solves=40, steps=300)
SAMPLING = Work(factorisations=300, solves=40)
FILLING = Work(factorisations=2, solves=20, variances=2)
CLOSE_FITTING = Work(factorisations=300, solves=300)
NEWTON = Work(factorisations=4, solves=8)


def _operations(member: type[Solver], outline: Outline, pattern: Pattern, work: Work) -> float:
    """Infinite if the solver cannot do the work."""
    if outline.is_noiseless and not member.takes_no_noise(outline, pattern):
        return np.inf
    return _total(member, member.cost(outline, member.unknowns(pattern)), work)


def _total(member: type[Solver], cost: Cost, work: Work) -> float:
    factorising = work.factorisations * cost.factorising
    factorising += work.steps * min(cost.steering, cost.factorising) if work.steps else 0
    if not member.is_direct:
        return factorising + work.solves * cost.solving
    if cost.factorising > _MOST_OPERATIONS or cost.entries > _MOST_ENTRIES:
        return np.inf
    solves = work.solves * (1 + work.coefficients)
    return factorising + solves * cost.solving + work.variances * cost.variance


def _of_kind(members: Sequence[type[Member]], kind: str) -> list[type[Member]]:
    if kind not in KINDS:
        raise ValueError(f"Unknown solver {kind!r}. Choose from {', '.join(KINDS)}.")
    return [m for m in members if kind == "auto" or m.is_direct == (kind == "direct")]


def choose_through(operator: Operator, outline: Outline, work: Work, kind: str) -> OperatorSolver:
    """The cheapest of its kind, for the readings of an operator."""
    count = operator.offset.size
    members = _of_kind((DirectThrough, IterativeThrough), kind)
    costs = [_total(member, member.cost(outline, count), work) for member in members]
    if min(costs) == np.inf:
        raise TooLarge(
            f"An exact likelihood or a direct solve is too costly for {count:,} readings of "
            f'{math.prod(outline.shape):,} cells. Pass marginal="stochastic" to golfjax.observe, '
            'or solver="iterative" to condition.'
        )
    return members[int(np.argmin(costs))](operator)


def choose_solver(outline: Outline, pattern: Pattern, work: Work, kind: str = "auto") -> Solver:
    """The cheapest of its kind."""
    members = _of_kind(MEMBERS, kind)
    costs = [_operations(member, outline, pattern, work) for member in members]
    is_refused = min(costs, default=np.inf) == np.inf
    if is_refused and outline.is_noiseless and outline.ranks != outline.shape[1:]:
        raise ValueError(NO_DENSITY)
    if is_refused:
        shape = " x ".join(map(str, outline.shape))
        raise TooLarge(
            f"An exact likelihood or a direct solve is too costly for {shape} cells at rank "
            f"{math.prod(outline.ranks):,}, of which up to {Solver.unknowns(pattern):,} "
            "are missing or inexact. Lower the rank, or take a way that suits any size: "
            'marginal="stochastic" in golfjax.observe for SVI, expected_log_prob for optax, '
            "marginal=False with the golfjax.JointDraw block for MCMC, or golfjax.fit_map."
        )
    return members[int(np.argmin(costs))].of(pattern)


def least_operations(outline: Outline, pattern: Pattern) -> float:
    """Of one direct solve."""
    direct = (member for member in MEMBERS if member.is_direct)
    return min((_operations(m, outline, pattern, Work()) for m in direct), default=np.inf)


def choose_direct(outline: Outline, pattern: Pattern) -> DirectSolver:
    """For the likelihood and whatever else needs a determinant."""
    solver = choose_solver(outline, pattern, Work(), "direct")
    assert isinstance(solver, DirectSolver)
    return solver
