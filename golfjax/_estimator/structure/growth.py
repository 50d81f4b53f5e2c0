"""A rise or fall that a whole field shares, and that a forecast should carry on."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import stdtrit

from ..judge import FALSE_ALARM
from ..scene import Scene

_STRETCHES = 8


class Growth(NamedTuple):
    """For each layer: the slope for a step, and its standard error, or zeros."""

    slopes: list[float]
    errors: list[float]


def _slope(means: Float[np.ndarray, " steps"], times: np.ndarray) -> tuple[float, float]:
    """Unless a random walk that wanders as much could have made it."""
    seen = ~np.isnan(means)
    if seen.sum() < _STRETCHES:
        return 0.0, 0.0
    times = times[seen]
    slope = np.polyfit(times, means[seen], 1)[0]
    rest = means[seen] - slope * times
    lag = len(rest) // _STRETCHES
    wander = np.mean((rest[lag:] - rest[:-lag]) ** 2 / (times[lag:] - times[:-lag]))
    # The line has taken one stretch's share of it, and a walk's least-squares slope has 6/5 of it.
    error = np.sqrt(1.2 * wander * _STRETCHES / (_STRETCHES - 1) / np.ptp(times))
    is_clear = abs(slope) > error * stdtrit(_STRETCHES - 1, 1 - FALSE_ALARM / 2)
    return (float(slope), float(error)) if is_clear else (0.0, 0.0)


def _shared_level(layer: np.ndarray) -> Float[np.ndarray, " steps"]:
    """With the sites' own levels taken out, or the gaps would move it."""
    table = layer.reshape(len(layer), -1)
    levels = np.zeros((len(table), 1))
    with warnings.catch_warnings(action="ignore"):  # of sites and steps that were never seen
        for _ in range(3):
            levels = np.nanmean(table - np.nanmean(table - levels, 0), 1, keepdims=True)
    return levels[:, 0]


def find_growth(scene: Scene) -> Growth | None:
    found = [_slope(_shared_level(layer), scene.axes[0].positions) for layer in scene.layers()]
    slopes, errors = map(list, zip(*found, strict=True))
    return Growth(slopes, errors) if any(slopes) else None
