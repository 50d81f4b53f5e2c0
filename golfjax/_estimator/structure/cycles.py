"""The strongest cycles along the Kalman axis, whose kernels let a season's shape drift."""

import math

import numpy as np

from ..geometry import Lattice
from ..periodogram import background, pooled_periodogram
from ..scene import Axis

CALENDAR = {"day": 86400.0, "year": 365.2425 * 86400, "week": 7 * 86400.0}  # in seconds
_OVERSAMPLING = 16
MOST_CYCLES = 2
# A peak's power over that around it. Where the calendar points, far less is proof enough.
_SHARP_PEAK = 20
_EXPECTED_PEAK = 4


def _power(values: Lattice, positions: np.ndarray, length: int) -> np.ndarray | None:
    series = values.reshape(len(values), -1)
    series = series[:, np.isfinite(series).sum(0) >= 12]
    if not series.size or length > 20 * len(values):
        return None
    series = series[:, :: math.ceil(series.shape[1] / 200)]
    centred = np.nan_to_num(series - np.nanmean(series, 0))
    return pooled_periodogram(centred, positions, _OVERSAMPLING)


def find_cycles(values: Lattice, axis: Axis) -> list[float]:
    """Their periods in steps, strongest first."""
    length = round(axis.positions[-1]) + 1
    if (power := _power(values, axis.positions, length)) is None:
        return []
    level = background(power, 12 * _OVERSAMPLING + 1)
    turns = np.arange(len(power)) / _OVERSAMPLING
    total = power.sum() / _OVERSAMPLING
    usable = (turns >= 1.8) & (turns <= length / 2.5) & (power > 0.03 * total)
    periods: list[float] = []
    for period in np.array(list(CALENDAR.values())) / axis.unit if axis.is_dated else ():
        peak = round(_OVERSAMPLING * length / period)
        if peak < len(power) and usable[peak] and power[peak] > _EXPECTED_PEAK * level[peak]:
            periods.append(round(float(period), 6))
            usable &= np.abs(turns - turns[peak]) > 3
    usable &= power > _SHARP_PEAK * level
    while len(periods) < MOST_CYCLES and (peak := int(np.argmax(power * usable))):
        if power[peak] == power[peak - _OVERSAMPLING : peak + _OVERSAMPLING + 1].max():
            periods.append(round(float(length / turns[peak]), 6))
        usable &= np.abs(turns - turns[peak]) > 3
    return periods[:MOST_CYCLES]
