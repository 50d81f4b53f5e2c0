"""Telling a running total, such as a meter's reading, from a quantity that happens to rise."""

import dataclasses
import re

import numpy as np
import xarray as xr

from ..notes import Notes
from ..options import Options, as_list
from ..phrases import for_variable, monotone
from .axes import describe_axis
from .quantity import Quantity, Total, is_signed, words_of

_TOTAL = re.compile(r"accum|cumul|counter|odometer|\bmeter\b|\btotal|energy|\b[km]?wh\b|reading")
# Rises that prove it: with a telling name, and without.
_FEWEST_NAMED_RISES = 5
_FEWEST_RISES = 100
# A reset falls to this share of the reading before, and comes in this share of the steps at most.
_RESET = 0.2
_MOST_RESETS = 0.1


def _time_dim(array: xr.DataArray, options: Options) -> str | None:
    dims = [
        str(d) for d, size in array.sizes.items() if size > 1 and d not in as_list(options.each)
    ]
    times = [dim for dim in dims if describe_axis(array, dim).is_time]
    return (
        options.along
        if options.along in dims
        else next(iter(times or dims * (len(dims) == 1)), None)
    )


def _neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each reading and the one before it, along the last axis."""
    series, _ = np.nonzero(seen := ~np.isnan(values))
    readings = values[seen]
    is_pair = series[1:] == series[:-1]
    return readings[:-1][is_pair], readings[1:][is_pair]


def _never_falls(quantity: Quantity, before: np.ndarray, after: np.ndarray) -> bool:
    rises = after > before
    falls = after < before
    is_reset = falls & (after >= 0) & (after <= _RESET * before)
    if (falls & ~is_reset).any() or is_reset.sum() > _MOST_RESETS * rises.sum():
        return False
    if _TOTAL.search(words_of(quantity.array)):
        return bool(rises.sum() >= _FEWEST_NAMED_RISES)
    # What rises smoothly, such as a trend, is better filled as it is.
    steps = (after - before)[~falls]
    is_rough = len(steps) > 2 and np.median(np.abs(np.diff(steps))) > 0.05 * np.median(steps)
    return bool(rises.sum() >= _FEWEST_RISES and (is_rough or np.median(steps) == 0))


def with_direction(quantity: Quantity, options: Options, notes: Notes) -> Quantity:
    """As --monotone says, or else as the readings and the name suggest."""
    array = quantity.array
    given = for_variable(options.monotone, quantity.name)
    direction = None if given is None else monotone(given)
    is_plain = not (
        quantity.period or quantity.error is not None or options.smooth or options.outliers
    )
    may_infer = (
        is_plain and options.fit is None and not is_signed(array) and options.transform is None
    )
    if direction == 0 or (direction is None and not may_infer):
        return quantity
    if (dim := _time_dim(array, options)) not in array.dims or not is_plain:
        if direction is None:
            return quantity
        raise ValueError(
            "--monotone needs exact readings along time. Name the axis with --along, and drop "
            "--circular, --error, --outliers and --smooth."
        )
    axis = describe_axis(array, dim)
    spacing = np.diff(axis.positions, prepend=-1)
    total = Total(direction or 1, array.dims.index(dim), np.argsort(axis.places), spacing)
    before, after = _neighbours(total.direction * total.as_series(array.values))
    resets = int(np.sum(after < before))
    if direction is None and not _never_falls(quantity, before, after):
        return quantity
    if resets > _MOST_RESETS * len(before):
        raise ValueError(
            f"{quantity.name!r} is not {given}: it turns back at {resets:,} of {len(before):,} "
            "readings. Correct them, or drop --monotone."
        )
    notes.say(
        f"{quantity.name} is a running total that never {'rises' if direction == -1 else 'falls'}"
        + f", but for {resets:,} reset{'s' * (resets > 1)}" * bool(resets)
        + ". See --monotone."
    )
    return dataclasses.replace(quantity, total=total)
