"""Tables with periods across their columns: months, times of day or dates. They are one series."""

import calendar
import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..._estimator.scene import LAYER
from .. import dates
from ..interpret.quantity import Quantity

_MONTHS = {
    name.lower(): number
    for names in (calendar.month_abbr, calendar.month_name)
    for number, name in enumerate(names)
    if name
}
_CLOCK = re.compile(r"(\d?\d):([0-5]\d)(:00)?")
_FEWEST_PERIODS = 4


@dataclasses.dataclass(frozen=True)
class Periods:
    """The variables at these `numbers` have these `times`: one each, or one for each row too."""

    numbers: list[int]
    times: np.ndarray

    def unfolded(self, layers: xr.DataArray) -> xr.DataArray:
        """With the values in the same order, and time in the place of the layers."""
        dim = "time" if "time" not in layers.coords or self.times.ndim > 1 else "golfjax_time"
        if self.times.ndim == 1:
            return layers.rename({LAYER: dim}).assign_coords({dim: self.times})
        return xr.DataArray(layers.values.ravel(), {dim: self.times.ravel()}, dim)


def _of_months(names: Sequence[str], rows: np.ndarray) -> np.ndarray | None:
    is_years = rows.dtype.kind in "iu" and rows.min() >= 1000 and rows.max() <= 9999
    if not is_years:
        return None
    months = np.array([_MONTHS[name.lower()] - 1 for name in names])
    return np.add.outer(months, 12 * (rows - 1970)).astype("M8[M]").astype("M8[s]")


def _of_clocks(names: Sequence[str], rows: np.ndarray) -> np.ndarray | None:
    """Columns that start after midnight may end on it, as 00:00."""
    if rows.dtype.kind != "M":
        return None
    found = [_CLOCK.fullmatch(name) for name in names]
    minutes = np.unwrap([60 * int(own[1]) + int(own[2]) for own in found if own], period=1440)
    return np.add.outer(minutes.astype("m8[m]"), rows)


def _of_dates(names: Sequence[str], rows: np.ndarray) -> np.ndarray | None:
    try:
        times = dates.from_text(names)
    except ValueError:  # the day cannot be told from the month, so they stay names
        return None
    return None if rows.dtype.kind == "M" or pd.isna(times).any() else times


_KINDS: list[tuple[Callable[[str], object], Callable]] = [
    (lambda name: name.lower() in _MONTHS, _of_months),
    (_CLOCK.fullmatch, _of_clocks),
    (dates.looks_like_date, _of_dates),
]


def find_periods(quantities: Sequence[Quantity]) -> Periods | None:
    array = quantities[0].array
    if array.ndim != 1:
        return None
    plain = [i for i, own in enumerate(quantities) if not (own.period or own.total)]
    for is_period, times_of in _KINDS:
        numbers = [i for i in plain if is_period(quantities[i].name)]
        if len(numbers) >= _FEWEST_PERIODS:
            times = times_of([quantities[i].name for i in numbers], array[array.dims[0]].values)
            if times is not None and len(np.unique(times)) == times.size:
                return Periods(numbers, times)
    return None
