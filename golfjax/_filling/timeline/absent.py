"""The steps that a regular series lacks."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..._estimator.scene import ROUNDING
from ..phrases import Step
from .intervals import (
    DAY,
    MONTH,
    Times,
    are_dates,
    later,
    lengths,
    months_later,
    strays,
    usual_interval,
)

# So many equal intervals in a row are a logging rate, and so many absences a habit.
_BEYOND_CHANCE = 8
_MOST_DAYS_OF_MONTH = 6


@dataclasses.dataclass(frozen=True)
class Steps:
    """After each of the `ordered` times but the last come `counts` steps, each of that length.

    Steps such as dekads fall on fixed days of each month, and `on_days` are then all of them.
    """

    ordered: Times
    local: Float[np.ndarray, " intervals"]
    counts: Int[np.ndarray, " intervals"]
    usual: float
    are_months: bool
    on_days: Times | None = None

    @property
    def is_even(self) -> bool:
        if self.on_days is not None:
            return True
        ratios = lengths(np.diff(self.ordered)) / self.usual
        return bool(np.all(np.abs(ratios - self.counts) <= ROUNDING))

    @property
    def absent_count(self) -> int:
        return int(np.sum(self.counts - 1))

    def absent(self) -> Times:
        if self.on_days is not None:
            return np.setdiff1d(self.on_days, self.ordered)
        lacking = self.counts - 1
        owners = np.repeat(np.arange(len(lacking)), lacking)
        ranks = 1 + np.arange(len(owners)) - np.repeat(np.cumsum(lacking) - lacking, lacking)
        if self.are_months:
            return months_later(self.ordered[owners], ranks * round(self.usual / MONTH))
        shares = lengths(np.diff(self.ordered)) / self.counts
        is_even = np.abs(shares / self.local - 1) * self.counts <= ROUNDING
        return later(self.ordered[owners], ranks * np.where(is_even, shares, self.local)[owners])


def _local_steps(intervals: np.ndarray, usual: float) -> np.ndarray:
    """Where the logging rate changes, the slower of the steady rates on either side."""
    changes = np.abs(np.diff(np.log(intervals), prepend=np.inf)) > 0.1
    runs = pd.Series(intervals).groupby(np.cumsum(changes))
    steady = runs.transform("median").where(runs.transform("size") >= _BEYOND_CHANCE)
    slower = np.fmax(steady.ffill(), steady.bfill()).fillna(usual).to_numpy()
    return np.where(np.abs(slower / usual - 1) < 0.1, usual, slower)


def _in_steps(ordered: Times, local: np.ndarray, usual: float, are_months: bool) -> Steps:
    """The way to a stray date has no steps."""
    counts = np.clip(np.round(lengths(np.diff(ordered)) / local), 1, 2**40).astype(int)
    is_stray = strays(ordered)
    counts[is_stray[1:] | is_stray[:-1]] = 1
    return Steps(ordered, local, counts, usual, are_months)


def given_steps(ordered: Times, step: Step) -> Steps:
    length = step.size * (MONTH if step.unit == "month" else 1)
    return _in_steps(ordered, np.full(len(ordered) - 1, length), length, step.unit == "month")


def _on_days_of_month(ordered: Times) -> Times | None:
    """All the steps, if each time lies on one of a few days of its month, at one hour."""
    if ordered.dtype.kind != "M" or len(ordered) < 2 * _BEYOND_CHANCE:
        return None
    dates = pd.DatetimeIndex(ordered[[0, -1]])
    if lengths(np.diff(ordered)).min() < 4 * DAY or (lengths(np.diff(ordered)) % DAY).any():
        return None
    daily = pd.date_range(dates[0], dates[1], freq="D")
    for days in (daily.day, np.where(daily.is_month_end, 31, daily.day)):
        used = np.unique(days[daily.isin(ordered)])
        every = daily[np.isin(days, used)].to_numpy().astype(ordered.dtype)
        if 1 < len(used) <= _MOST_DAYS_OF_MONTH and len(every) < 3 * len(ordered):
            return every
    return None


def regular_steps(ordered: Times) -> Steps | None:
    """None unless the intervals are whole steps, and many of them single ones."""
    if len(intervals := lengths(np.diff(ordered))) < 2:
        return None
    usual = usual_interval(intervals)
    if (every := _on_days_of_month(ordered)) is not None:
        counts = np.diff(np.searchsorted(every, ordered))
        return Steps(ordered, np.full(len(intervals), usual), counts, usual, False, every)
    months = round(usual / MONTH) if are_dates(ordered) else 0
    are_months = months > 0 and abs(usual / MONTH - months) < 0.1 and (intervals % usual).any()
    usual = months * MONTH if are_months else usual
    local = np.full(len(intervals), usual) if are_months else _local_steps(intervals, usual)
    ratios = intervals / local
    # Composites start afresh each year, which cuts one step short.
    is_whole = np.abs(ratios - np.maximum(np.round(ratios), 1)) <= ROUNDING
    if is_whole.mean() < 0.9 or np.mean(ratios < 1.5) < 1 / 3:
        return None
    return _in_steps(ordered, local, usual, bool(are_months))


def _calendar(times: Times) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each cycle of the calendar: the place of each time in it, and which turn it is in."""
    dates = pd.DatetimeIndex(times)
    days, clock = np.divmod(np.round(lengths(times - np.datetime64("1970-01-05"))), DAY)
    weeks, weekday = np.divmod(days, 7)
    return {
        "days of the week": (weekday, weeks),
        "times of day": (clock, days),
        "times of the week": (weekday * DAY + clock, weeks),
        "months": (dates.month.to_numpy(), dates.year.to_numpy()),
        "leap days": ((dates.month == 2) & (dates.day == 29), dates.year.to_numpy()),
    }


def never_in_calendar(present: Times, absent: Times) -> Bool[np.ndarray, " absent"]:
    """Steps such as weekends or nights, whose place in the calendar is empty every time."""
    misses = np.zeros(len(absent), int)
    if present.dtype.kind != "M":
        return misses > 0
    known = _calendar(present)
    for cycle, (places, turns) in _calendar(absent).items():
        repeats = pd.Series(turns).groupby(places).transform("nunique").to_numpy()
        misses = np.maximum(misses, repeats * ~np.isin(places, known[cycle][0]))
    # In a short record it takes more to tell the calendar from chance: it must explain nearly all.
    return misses >= (2 if np.sum(misses >= 2) >= 0.8 * len(absent) else _BEYOND_CHANCE)
