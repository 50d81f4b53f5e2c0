"""A fit that stops when the fill stops moving.

Every step of EM completes the field with the same noise. So the steps are deterministic, each
solve starts next to its answer, and any change in the gaps is owed to the parameters alone.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from ..._inference.imputer import ROUGH, Imputer, no_noise, white_noise
from ..._inference.map.search import Optimum, Search
from ..._inference.observation import Values

_ANNEALING_STEPS = 3
_MOST_STEPS = 100
# Before these steps the curvature is measured, and after those, the spread of the gaps.
_CURVATURES = (1, 4, 12, 32)
_REVIEWS = (6, 16, 40)
# What is left of the way, in standard deviations of the gaps.
_SETTLED = 0.04


class RepeatedEM:
    """It can go on after the search has been given more data."""

    def __init__(self, search: Search, wanted: Bool[np.ndarray, "steps *sites"]) -> None:
        self._cells = wanted if wanted.any() else search.imputers[0].latent
        self._search = search
        self._steps = 0
        self._spread = 0.0
        self._same_noise = functools.cache(functools.partial(white_noise, search.rng))
        self._prior_weights = search.begin(_ANNEALING_STEPS)

    def _distance(self, other: Values) -> float:
        change = np.subtract(self._search.drawn["y_filled"], np.asarray(other["y_filled"]))
        return float(np.linalg.norm(change[self._cells]))

    def _step(self, accuracy: float) -> float:
        """How far the gaps moved."""
        search = self._search
        self._steps = self._steps + 1
        is_early = self._steps <= _ANNEALING_STEPS + 1
        if self._steps in _CURVATURES:
            self._curvature = search.curvature()
        search.maximise(self._curvature, 10 if is_early else 4, 0)
        search.velocity *= not is_early
        before = search.drawn
        search.solves_converged = True
        search.refill(self._same_noise, ROUGH if self._steps < _ANNEALING_STEPS else accuracy)
        search.prior_weight = next(self._prior_weights)
        return np.inf if is_early else self._distance(before)

    def run(
        self,
        on_step: Callable[[], object],
        suffices: Callable[[Values, Values], object],
        slack: float = 1.0,
    ) -> Optimum:
        """The `shortfall` is the last move. The fit also ends once a rough one `suffices`."""
        search = self._search
        moved = np.inf
        is_done = False
        # A step of EM covers about the observed share of the way that is left, and with momentum
        # the root of that.
        enough = slack * _SETTLED * search.imputers[0].information ** 0.5
        while not is_done and self._steps < _MOST_STEPS and not np.isnan(moved):
            moved = self._step(enough / 2)
            on_step()
            if self._steps in _REVIEWS:
                parameters = search.objective.parameters(search.position, search.drawn)
                if is_done := bool(suffices(parameters, search.drawn)):
                    break
                self._spread = self._distance(search.completed(no_noise))
            is_done = self._steps >= _REVIEWS[0] and moved <= enough * self._spread
        return search.result(search.position, self._curvature, is_done, moved, self._steps)

    def resume(self, imputer: Imputer, on_step: Callable[[], object]) -> Optimum:
        self._search.imputers = [imputer]
        self._search.refill(self._same_noise, _SETTLED / 2)
        return self.run(on_step, lambda parameters, drawn: False)
