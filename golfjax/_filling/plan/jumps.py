"""Jumps in the level of a series, as when a sensor is moved. A spike is two of them.

A Gaussian model could explain one only by making every change large. So they go in its mean.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .lines import Noise, Table, fit_lines

Series = Float[np.ndarray, " steps"]
# True at the first reading after each jump.
Jumps = Bool[np.ndarray, "steps series"]

# More than this are the series' habit, and its gaps may hold others.
_MOST_JUMPS, _READINGS_PER_JUMP = 8, 50


def _outweighing(series: Series) -> Int[np.ndarray, " jumps"]:
    """Changes from one step to the next, each with a larger square than all the rest together.

    A change across a gap is among the rest, for it may have come at any step.
    """
    steps = np.flatnonzero(~np.isnan(series))
    squares = np.diff(series[steps]) ** 2
    most = min(_MOST_JUMPS, len(steps) // _READINGS_PER_JUMP)
    largest = np.argsort(-squares * (np.diff(steps) == 1))[:most]
    rest = np.delete(squares, largest).sum()
    for count in range(most, 0, -1):
        if 0 < rest < squares[largest[count - 1]] and np.all(np.diff(steps)[largest[:count]] == 1):
            return steps[1 + largest[:count]]
        rest += squares[largest[count - 1]]
    return steps[:0]


def _by_differences(values: Table, jumps: Jumps) -> Table:
    return np.cumsum(np.where(jumps, np.diff(values, axis=0, prepend=0), 0), 0)


def find_jumps(values: Table) -> Jumps:
    jumps = np.zeros(values.shape, bool)
    for i, series in enumerate(values.T):
        jumps[_outweighing(series), i] = True
    if values.shape[1] > 1:
        # What several series may share is an event, and tells of the gaps in the others.
        is_calm = ~np.isnan(np.diff(values, axis=0, prepend=np.nan)) & ~jumps
        is_own = (jumps.sum(1) == 1) & is_calm.any(1)
        jumps &= np.all(is_own[:, None] | ~jumps, 0)
    for i in np.flatnonzero(jumps.any(0)):
        # A flood that comes at once and ebbs slowly leaves no new level.
        series, own = values[:, [i]], jumps[:, [i]]
        jumps[:, i] &= np.nanvar(series - _by_differences(series, own)) < np.nanvar(series)
    return jumps


def levels(values: Table, times: Series, jumps: Jumps) -> Table:
    """Constant between jumps, and 0 on average.

    By generalised least squares, or the noise of two readings would last as a false shift.
    """
    found = np.zeros(values.shape)
    for i in np.flatnonzero(jumps.any(0)):
        series, own = values[:, [i]], jumps[:, [i]]
        residual = series - _by_differences(series, own)
        noise = Noise.of(residual - np.nanmean(residual), times, np.ones((1, 1)))
        design = np.eye(1 + own.sum())[np.cumsum(own)]
        level = design @ fit_lines(series, design, noise, np.zeros((design.shape[1], 1)))
        found[:, [i]] = level - level[noise.seen].mean()
    return found
