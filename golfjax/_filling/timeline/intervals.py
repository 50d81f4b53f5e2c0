"""The intervals between times, which may be NumPy's dates, those of any calendar, or numbers."""

import datetime

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

Times = Shaped[np.ndarray, " times"]
Lengths = Float[np.ndarray, " times"]  # in seconds, or in the units of numeric times

DAY = 86400.0
MONTH = 365.25 * DAY / 12
# A stray lies further from the other times than so many steps, and than this share of their span.
_STRAY_STEPS = 50
_STRAY_SHARE = 0.25


def are_dates(times: Times) -> bool:
    return times.dtype.kind in "MO"


def lengths(differences: np.ndarray) -> Lengths:
    if differences.dtype.kind == "O":
        return np.array([difference.total_seconds() for difference in differences], float)
    if differences.dtype.kind == "m":
        return differences / np.timedelta64(1, "s")
    return differences.astype(float)


def later(times: Times, amounts: Lengths) -> Times:
    if times.dtype.kind == "O":
        return times + np.array([datetime.timedelta(seconds=x) for x in amounts], object)
    if times.dtype.kind in "Mm":
        moved = times + np.round(amounts * 1e6).astype("m8[us]")
    else:
        moved = times + amounts
    narrow = moved.astype(times.dtype)
    return narrow if times.dtype.kind == "f" or np.array_equal(narrow, moved) else moved


def months_later(times: Times, months: Int[np.ndarray, " times"]) -> Times:
    """The last day of a month goes to the last day of another."""

    def move(time: datetime.datetime, count: int) -> datetime.datetime:
        year, month = divmod(12 * time.year + time.month - 1 + count, 12)
        first = time.replace(year=year, month=month + 1, day=1)
        is_last = time.day == _days_in_month(time)
        return first.replace(day=min(31 if is_last else time.day, _days_in_month(first)))

    dates = times if times.dtype.kind == "O" else pd.DatetimeIndex(times)
    return np.array(list(map(move, dates, months.tolist())), times.dtype)


def _days_in_month(time: datetime.datetime) -> int:
    return time.days_in_month if isinstance(time, pd.Timestamp) else time.daysinmonth  # type: ignore[attr-defined]


def usual_interval(intervals: Lengths) -> float:
    """The commonest, though each may be a little off. Absent steps only ever lengthen them."""
    candidates = np.quantile(intervals, [0.5, 0.25, 0.1], method="lower")
    near = [intervals[np.abs(intervals / candidate - 1) < 0.1] for candidate in candidates]
    return float(np.quantile(max(near, key=len), 0.5, method="lower"))


def strays(ordered: Times) -> Bool[np.ndarray, " times"]:
    """A few at either end, far from all the others: most often a mistyped or reset date."""
    count = len(ordered)
    few = max(1, len(ordered) // 100)
    found = np.zeros(count, bool)
    if count < 12:
        return found
    intervals = lengths(np.diff(ordered))
    far = max(_STRAY_STEPS * usual_interval(intervals), _STRAY_SHARE * intervals[few:-few].sum())
    for cut in np.flatnonzero(intervals > far) + 1:
        found[:cut] |= cut <= few
        found[cut:] |= count - cut <= few
    return found


def as_text(time: object) -> str:
    return str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time)


def length_as_text(length: float, times: Times) -> str:
    if times.dtype.kind not in "MmO":
        return f"{length:g}"
    units = {"month": MONTH, "d": DAY, "h": 3600, "min": 60, "s": 1}
    unit = next((name for name, size in units.items() if length % size == 0), "s")
    return f"{length / units[unit]:g}{unit}"
