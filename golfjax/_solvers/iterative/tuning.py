"""Choosing between the two preconditioners: levels, which are free, and windows, which are not.

Windows are built once slow solves have wasted as much as building them costs, if as much work is
left, and they stay if they win a trial. Costs count passes over the field, and never the clock,
so a seed still fixes the result.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..._inference.blocks.draws import Conditional, DrawInfo
from .windows import Windows, build_windows, choose_sides

# For each tenfold reduction of the error: what windows cost at best, and in iterations.
_GOOD_COST = 50.0
_GOOD_PACE = 8.0
# Building takes so many passes, and compiling takes as long as a pass over so many cells.
_BUILDING = 1000
_COMPILING = 4e7
# Windows work in double precision, and each pass is worth this many of their entries for a cell.
_PASSES_OF_WINDOWS = 2
_ENTRIES_PER_PASS = 50


def _passes(law: Conditional, windows: Windows | None) -> float:
    """Of one iteration."""
    if windows:
        return _PASSES_OF_WINDOWS + windows.entries / (_ENTRIES_PER_PASS * law.value.size)
    sizes = [math.prod(level.ranks) for level in law.system.preconditioner.loadings]
    return 1 + sum(sizes) / sizes[0]


class Choice:
    def __init__(self) -> None:
        self.windows: Windows | None = None
        self._sides: list[int] | None = None
        self._has_links = False
        self._fair_cost = _GOOD_COST
        self._cost_of_levels = np.inf
        self._waste = 0.0

    def rebuild(self, law: Conditional) -> None:
        """For these parameters and these gaps, in the shape of any windows before."""
        missing = np.asarray(law.system.missing)
        weight = law.pull.weight if law.pull else 0.0
        like = self.windows
        self.windows = None
        if self._sides and missing.any():
            self.windows = build_windows(law.system.precision, missing, self._sides, weight, like)

    def review(
        self,
        law: Conditional,
        infos: Sequence[DrawInfo],
        try_out: Callable[[Windows | None], DrawInfo],
        rounds_left: float,
    ) -> bool:
        """Whether these solves have led to another preconditioner."""
        if not all(np.isfinite(info.residual) for info in infos):
            return False
        passes = _passes(law, self.windows)
        old = self.windows
        cost = passes * max(float(info.effort.pace) for info in infos)
        spent = passes * max(int(info.iterations) for info in infos)
        self._waste = max(self._waste + spent * (1 - self._fair_cost / cost), 0)
        gain = min(self._waste, max(spent, 1) * rounds_left / 2)
        has_failed = cost > self._fair_cost and not all(info.converged for info in infos)
        if gain < _BUILDING + _COMPILING / law.value.size and not has_failed:
            return False

        def cost_with(windows: Windows | None) -> float:
            return _passes(law, windows) * float(try_out(windows).effort.pace)

        if old is None:
            self._cost_of_levels = cost
        if old is None or self._has_links != bool(law.system.precision.links):
            self._choose_sides(law)
        self.rebuild(law)
        cost_of_windows = cost_with(self.windows) if self.windows else np.inf
        if old and cost_of_windows > self._cost_of_levels:  # which was measured long ago
            self._cost_of_levels = cost_with(None)
        if not cost_of_windows < self._cost_of_levels:
            self.windows = None
        self._fair_cost = max(2 * min(self._cost_of_levels, cost_of_windows), _GOOD_COST)
        self._waste = 0.0
        return self.windows is not old

    def _choose_sides(self, law: Conditional) -> None:
        """No larger than could halve the cost."""
        passes = self._cost_of_levels / (2 * _GOOD_PACE) - _PASSES_OF_WINDOWS
        budget = passes * _ENTRIES_PER_PASS * law.value.size
        precision = law.system.precision
        missing = np.asarray(law.system.missing)
        self._sides = choose_sides(precision, missing, budget)
        self.windows = None
        self._has_links = bool(precision.links)
