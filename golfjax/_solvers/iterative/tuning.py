"""Choosing between the two preconditioners: levels, which are free, and windows, which are not.

Windows are built once slow solves have wasted as much as building them costs, if as much work is
left, and they stay for as long as they win trials. Costs count passes over the field, and never
the clock, so a seed still fixes the result.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..protocol import Effort, SolveReport, System, Tuner
from .windows import Windows, build_windows, choose_sides, count_entries, passes_to_probe

if TYPE_CHECKING:
    from .solver import IterativeSystem

# For each tenfold reduction of the error: what windows cost at best, and in iterations.
_GOOD_COST = 50.0
_GOOD_PACE = 8.0
# Compiling takes as long as a pass over so many cells, and building an entry as one over so many.
_COMPILING = 4e7
_BUILDING = 2
_DECADES_OF_A_SOLVE = 3
# Windows work in double precision, and each pass is worth this many of their entries for a cell.
_PASSES_OF_WINDOWS = 2
_ENTRIES_PER_PASS = 50
# About twenty times what a trial of the levels takes.
_PASSES_BETWEEN_TRIALS = 3000


def _passes(system: "IterativeSystem", windows: Windows | None) -> float:
    """Of one iteration."""
    if windows:
        return _PASSES_OF_WINDOWS + windows.entries / (_ENTRIES_PER_PASS * system.latent.size)
    sizes = [math.prod(level.ranks) for level in system.preconditioner.loadings]
    return 1 + sum(sizes) / sizes[0]


class _ShortSolves(NamedTuple):
    """Short solves of a system, with one preconditioner or another."""

    system: "IterativeSystem"
    run: Callable[[System], Effort]


class WindowTuner(Tuner):
    """Windows are built on the host, so it needs concrete systems."""

    def __init__(self) -> None:
        self._windows: Windows | None = None
        self._sides: list[int] | None = None
        self._has_links = False
        self._building = 0.0
        self._variances: Any = None
        self._readings_move = False
        self._is_outdated = False
        self._fair_cost = _GOOD_COST
        self._cost_of_levels = np.inf
        self._waste = 0.0
        self._spent_since_trial = 0.0
        self._flattery = 1.0  # how much cheaper the levels look in a short trial than in a solve

    def tuned(self, system: Any) -> "IterativeSystem":
        """Bounds and outliers redraw the readings' variances, and old windows then do harm."""
        variances = system.readings.variances
        are_same = variances is self._variances or np.array_equal(variances, self._variances)
        self._readings_move = not are_same
        self._variances = variances
        self._is_outdated |= self._follows_readings
        if self._is_outdated and self._windows:
            self._rebuild(system)
        self._is_outdated = False
        return dataclasses.replace(system, windows=self._windows)

    @property
    def _follows_readings(self) -> bool:
        """Whether windows are cheap enough to build for each solve."""
        solve_by_levels = _DECADES_OF_A_SOLVE * self._cost_of_levels
        return self._readings_move and self._building < solve_by_levels / 2

    def forget_gaps(self) -> None:
        self._is_outdated = True

    def _rebuild(self, system: "IterativeSystem") -> None:
        """For these parameters and these gaps, in the shape of any windows before."""
        latent = np.asarray(system.latent)
        weights = 0.0 if system.readings.variances is None else system.readings.weights
        like = self._windows
        self._windows = None
        if self._sides and latent.any():
            self._windows = build_windows(system.precision, latent, self._sides, weights, like)

    def _choose_sides(self, system: "IterativeSystem") -> None:
        """No larger than could halve the cost."""
        passes = self._cost_of_levels / (2 * _GOOD_PACE) - _PASSES_OF_WINDOWS
        budget = passes * _ENTRIES_PER_PASS * system.latent.size
        latent = np.asarray(system.latent)
        self._sides = choose_sides(system.precision, latent, budget)
        self._has_links = bool(system.precision.links)
        self._windows = None
        entries = count_entries(latent, self._sides) if self._sides else 0
        self._building = passes_to_probe(system.precision) + _BUILDING * entries / latent.size

    def _settle(self, cost: float) -> None:
        self._fair_cost = max(2 * cost, _GOOD_COST)
        self._waste = 0.0
        self._spent_since_trial = 0.0

    def _cost_in_trial(self, solves: _ShortSolves, windows: Windows | None) -> float:
        effort = solves.run(dataclasses.replace(solves.system, windows=windows))
        upkeep = self._building if windows and self._follows_readings else 0
        return _passes(solves.system, windows) * float(effort.pace) + upkeep / _DECADES_OF_A_SOLVE

    def _price_levels(self, solves: _ShortSolves) -> None:
        """Again, for a fit can pass through parameters much harder than those it ends at."""
        cost = self._cost_in_trial(solves, None)
        is_whole_solve = cost < _GOOD_COST
        self._cost_of_levels = cost if is_whole_solve else self._flattery * cost
        self._spent_since_trial = 0.0

    def _give_up_if_beaten(self, solves: _ShortSolves, cost: float) -> None:
        self._price_levels(solves)
        if self._cost_of_levels < cost:
            self._windows = None
            self._settle(self._cost_of_levels)

    def _build_if_worth(self, solves: _ShortSolves, cost: float, gain: float) -> None:
        """New windows stay if they win a trial."""
        system = solves.system
        if gain < max(self._building, passes_to_probe(system.precision)):
            return
        is_first = self._windows is None
        if is_first:
            self._cost_of_levels = cost
        if is_first or self._has_links != bool(system.precision.links):
            self._choose_sides(system)
        if gain < self._building:
            return
        self._rebuild(system)
        cost_of_windows = self._cost_in_trial(solves, self._windows) if self._windows else np.inf
        if not is_first and cost_of_windows > self._cost_of_levels:
            self._price_levels(solves)
        if not cost_of_windows < self._cost_of_levels:
            self._windows = None
        elif is_first:
            self._flattery = max(cost / max(self._cost_in_trial(solves, None), 1), 1)
        self._settle(min(self._cost_of_levels, cost_of_windows))

    def review(
        self,
        system: Any,
        solved: Sequence[tuple[SolveReport, Effort]],
        try_out: Callable[[System], Effort],
        rounds_left: float,
    ) -> bool:
        reports = [report for report, _ in solved]
        if not all(np.isfinite(report.residual) for report in reports):
            return False
        solves = _ShortSolves(system, try_out)
        old = self._windows
        passes = _passes(system, old)
        pace = max(float(effort.pace) for _, effort in solved)
        cost = passes * max(pace, 1)  # a solve that ends exactly has a pace of 0
        spent = passes * max(int(report.iterations) for report in reports)
        has_converged = all(report.converged for report in reports)
        self._waste = max(self._waste + spent * (1 - self._fair_cost / cost), 0)
        self._spent_since_trial += spent

        is_due = self._spent_since_trial > _PASSES_BETWEEN_TRIALS
        if old and is_due and has_converged and rounds_left > 0:
            self._give_up_if_beaten(solves, cost)
        if self._windows is old:
            gain = min(self._waste, max(spent, 1) * rounds_left / 2)
            has_failed = cost > self._fair_cost and not has_converged
            gain = np.inf if has_failed else gain - _COMPILING / system.latent.size
            self._build_if_worth(solves, cost, gain)
        return self._windows is not old
