"""What is kept of the draws besides their moments: ensemble members, and parameters to save."""

import numpy as np
from jaxtyping import Float

from .._inference.observation import Values
from .fitting.chain import State
from .fitting.routes import Route
from .geometry import Cells
from .moments import Draws
from .problem import Estimates, Parameters, Problem

_KEPT_PARAMETER_DRAWS = 32

Members = Float[np.ndarray, "members cells"]


def _without_cells(state: State) -> Values:
    return state.parameters | {k: v for k, v in state.drawn.items() if k != "y_filled"}


class Keeper:
    """Of a chain it takes evenly spaced draws, and of independent draws the first."""

    def __init__(self, wanted: Cells, problem: Problem, route: Route) -> None:
        members = problem.sampling.ensemble
        total = route.draws * problem.sampling.chains
        self._for_members = set(np.linspace(0, max(total, members) - 1, members).astype(int))
        kept = _KEPT_PARAMETER_DRAWS * route.moves.changes_parameters
        self._for_parameters = set(np.linspace(0, total - 1, kept).astype(int))
        self._wanted = wanted
        self._seen = 0
        self._members: list[np.ndarray] = []
        self._parameters: list[Values] = []

    def offer(self, state: State) -> None:
        if self._seen in self._for_members:
            self._members.append(np.asarray(state.drawn["y_filled"])[self._wanted])
        if self._seen in self._for_parameters:
            self._parameters.append(_without_cells(state))
        self._seen += 1

    def members(self) -> Members:
        return np.reshape(self._members, (len(self._members), self._wanted.sum()))

    def parameters(self, last: State) -> Parameters:
        draws = self._parameters or [_without_cells(last)]
        return {name: np.stack([draw[name] for draw in draws]) for name in draws[0]}


def inherited_errors(at_rest: Draws, estimates: Estimates, wanted: Cells) -> Members:
    """How the mean of the wanted cells moves with each draw of the estimates' errors."""
    responses = []
    for errors in estimates.errors:
        change = np.zeros(estimates.cells.shape)
        change[estimates.cells] = errors
        responses.append(at_rest.response(change)[wanted].astype(np.float32))
    return np.array(responses)
