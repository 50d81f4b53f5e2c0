"""Jumps in the level of a series, as when a sensor is moved. A spike is two of them.

A Gaussian model could explain one only by making every change large. So they go in its mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .lines import Noise, Table, fit_lines

Series = Float[np.ndarray, " steps"]

# More than this are the series' habit, and its gaps may hold others.
_MOST_JUMPS = 8
_READINGS_PER_JUMP = 50
# To judge a change across a gap, the record must hold so many stretches as long.
_FEWEST_STRETCHES = 5
_ROUNDING = 1e-12  # of a square, in standard units


class Jump(NamedTuple):
    """Between the readings of one series at two steps. Across a gap, any time is as likely."""

    series: int
    before: int
    after: int
    size: float

    def chance(self, times: Series) -> Series:
        """That it has come by each time."""
        return np.interp(times, times[[self.before, self.after]], [0, 1])


def _without(series: Series, times: Series, jumps: Sequence[Jump]) -> Series:
    return series - sum(jump.size * jump.chance(times) for jump in jumps)


def _discount(calm: Series, lag: int) -> float:
    """The mean square of a change over one step, as a share of that over so many."""
    one, many = ((calm[k:] - calm[:-k]) ** 2 for k in (1, lag))
    one = one[~np.isnan(one)]
    many = many[~np.isnan(many)]
    if min(len(one), len(many)) < _FEWEST_STRETCHES * lag:
        return np.nan
    return one.mean() / many.mean() if many.mean() > one.mean() + _ROUNDING else 1.0


def _outweighing(values: Table, times: Series, column: int) -> list[Jump]:
    """Changes that each have a larger square than all the rest together."""
    series = values[:, column]
    steps = np.flatnonzero(~np.isnan(series))
    changes = np.diff(series[steps])
    largest = np.argsort(-np.abs(changes))[: min(_MOST_JUMPS, len(steps) // _READINGS_PER_JUMP)]
    jumps = [Jump(column, steps[i], steps[i + 1], changes[i]) for i in largest]
    if values.shape[1] > 1:  # within a gap, the other series know better what happened
        jumps = [jump for jump in jumps if jump.after - jump.before == 1]
    calm = _without(series, times, jumps)
    squares = {jump: jump.size**2 * _discount(calm, jump.after - jump.before) for jump in jumps}
    jumps = sorted((jump for jump in jumps if squares[jump] > 0), key=squares.__getitem__)
    rest = np.sum(changes[~np.isin(steps[1:], [jump.after for jump in jumps])] ** 2)
    while jumps and not rest < squares[jumps[0]]:
        rest += squares[jumps.pop(0)]
    # A flood that comes at once and ebbs slowly leaves no new level.
    is_lasting = bool(jumps) and np.nanvar(_without(series, times, jumps)) < np.nanvar(series)
    return sorted(jumps) if is_lasting else []


def _is_own(jump: Jump, values: Table, found: Sequence[Jump]) -> bool:
    """What several series may share is an event, and tells of the gaps in the others."""
    is_seen = ~np.isnan(values[[jump.before, jump.after]]).any(0)
    is_shared = sum(other.after == jump.after for other in found) > 1
    return values.shape[1] == 1 or (is_seen.sum() > 1 and not is_shared)


def _sized(jumps: list[Jump], series: Series, times: Series) -> list[Jump]:
    """By generalised least squares, or the noise of two readings would last as a false shift."""
    residual = _without(series, times, jumps)[:, None]
    noise = Noise.of(residual - np.nanmean(residual), times, np.ones((1, 1)))
    design = np.column_stack([np.ones(len(times)), *(jump.chance(times) for jump in jumps)])
    sizes = fit_lines(series[:, None], design, noise, np.zeros((design.shape[1], 1)))[1:, 0]
    return [jump._replace(size=size) for jump, size in zip(jumps, sizes, strict=True)]


def find_jumps(values: Table, times: Series) -> list[Jump]:
    by_series = [_outweighing(values, times, column) for column in range(values.shape[1])]
    found = [jump for own in by_series for jump in own]
    kept = []
    for series, own in zip(values.T, by_series, strict=True):
        if own and all(_is_own(jump, values, found) for jump in own):
            kept += _sized(own, series, times)
    return kept


def jump_levels(jumps: Sequence[Jump], times: Series, count: int) -> Table:
    """Of so many series, each 0 on average."""
    levels = np.zeros((len(times), count))
    for jump in jumps:
        levels[:, jump.series] += jump.size * jump.chance(times)
    return levels - levels.mean(0)


def timing_errors(
    jumps: Sequence[Jump], times: Series, count: int, members: int
) -> tuple[Table, Float[np.ndarray, "members steps series"]]:
    """The variance of the levels within gaps, and members that each jump at a time of their own."""
    variance = np.zeros((len(times), count))
    departures = np.zeros((members, len(times), count))
    for jump in jumps:
        chance = jump.chance(times)
        turns = (np.random.default_rng(jump.after).permutation(members) + 0.5) / members
        variance[:, jump.series] += jump.size**2 * chance * (1 - chance)
        departures[..., jump.series] += jump.size * ((chance > turns[:, None]) - chance)
    return variance, departures
