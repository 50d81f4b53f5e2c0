"""Moving stamps onto their steps: by a few seconds unasked, and by any amount with --step."""

import datetime

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..notes import Notes
from ..phrases import Step
from .absent import regular_steps
from .intervals import (
    DAY,
    MONTH,
    Lengths,
    Times,
    are_dates,
    later,
    length_as_text,
    lengths,
    months_later,
    strays,
    usual_interval,
)

Series = Int[np.ndarray, " times"]  # the station or cell to which each stamp belongs

_ROUND_LENGTHS = np.append(
    np.outer([1, 60], [1, 2, 3, 5, 10, 15, 20, 30]), 3600 * np.array([1, 2, 3, 4, 6, 8, 12])
)
_LONGEST_DELAY = 60.0


def _own_intervals(times: Times, series: Series) -> Lengths:
    if series.any():
        order = np.lexsort([times, series])
        intervals = lengths(np.diff(times[order]))[np.diff(series[order]) == 0]
    else:
        intervals = lengths(np.diff(np.sort(times, kind="stable")))
    return intervals[intervals > 0]


def _round_length(seconds: float) -> float:
    """What a person would have set the logger to."""
    if seconds < 1:
        return float(f"{seconds:.2g}")
    if seconds > 0.9 * MONTH:
        return round(seconds / MONTH) * MONTH
    if seconds > 0.75 * DAY:
        return round(seconds / DAY) * DAY
    return float(_ROUND_LENGTHS[np.abs(np.log(_ROUND_LENGTHS / seconds)).argmin()])


def _delay(step: float) -> float:
    return min(step / 5, _LONGEST_DELAY)


def _since_midnight(times: Times) -> Lengths:
    """Of the first day. Durations and numbers count from zero."""
    first = times.min()
    if times.dtype.kind == "M":
        return lengths(times - first.astype("M8[D]"))
    if times.dtype.kind == "O":
        return lengths(times - first.replace(hour=0, minute=0, second=0, microsecond=0))
    return lengths(times)


def _offsets(times: Times, step: float) -> Lengths:
    """From the nearest step. Steps fall on round times, unless the stamps agree on another."""
    elapsed = _since_midnight(times)
    turn = np.mean(np.exp(2j * np.pi * elapsed / step))
    phase = np.angle(turn) / (2 * np.pi) * step if abs(turn) > 0.8 else 0.0
    # The first of these that is near enough: on the step, on a minute, on a second.
    grains = [step, 60.0, 1.0] if times.dtype.kind in "MmO" else [step]
    rounder = (round(phase / grain) * grain for grain in grains)
    phase = next((own for own in rounder if abs(own - phase) < _delay(step) / 2), phase)
    return (elapsed - phase + step / 2) % step - step / 2


def _move(times: Times, amounts: Lengths) -> Times:
    moved = later(times, amounts)
    if moved.dtype.kind in "Mm":  # nanoseconds are lost in the sums above
        return pd.Index(moved).round("10us").to_numpy()
    return moved


def without_jitter(times: Times, series: Series, notes: Notes) -> Times:
    """Stamps that are a few seconds off a round step, put on it."""
    if times.dtype.kind != "M" or len(intervals := _own_intervals(times, series)) < 4:
        return times
    if not series.any() and np.all(intervals == _round_length(intervals[0])):
        return times
    usual = usual_interval(intervals)
    step = min(_round_length(usual), DAY)
    offsets = _offsets(times, step)
    is_near = np.abs(offsets) <= _delay(step)
    if is_near.mean() < 0.9 or np.ptp(offsets[is_near]) < 1e-4:
        return times
    notes.say(
        f"Times are rounded to steps of {length_as_text(step, times)}, by at most "
        f"{np.abs(offsets[is_near]).max():.3g} s. See --step."
    )
    return _move(times, -offsets * is_near)


def automatic_step(times: Times, series: Series) -> Step | None:
    """None if the times have one already, so that none needs to move."""
    distinct = np.unique(times)
    if len(intervals := _own_intervals(times, series)) < 2:
        return None
    found = regular_steps(distinct[~strays(distinct)])
    usual = usual_interval(intervals)
    if found and found.is_even and found.usual > usual / 2:
        return None
    if times.dtype.kind not in "MmO":
        return Step(usual, "")
    shortest = intervals.min()
    if np.mean(intervals == shortest) > 0.1 and not (intervals % shortest).any() and shortest < DAY:
        return Step(shortest, "s")
    length = _round_length(usual)
    is_monthly = are_dates(times) and length % MONTH == 0
    return Step(length / MONTH, "month") if is_monthly else Step(length, "s")


def _start_of_months(times: Times, count: int) -> Times:
    dates = times if times.dtype.kind == "O" else pd.DatetimeIndex(times)
    months = np.array([12 * date.year + date.month - 1 for date in dates]) // count * count
    first: datetime.datetime = dates.min()
    origin = first.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    distinct, places = np.unique(months, return_inverse=True)
    origins = np.array([origin] * len(distinct), times.dtype)
    return months_later(origins, distinct - 12 * first.year)[places]


def onto_steps(times: Times, step: Step) -> Times:
    """Each goes to the nearest step, or to the day or month that it falls in."""
    is_timed = times.dtype.kind in "MmO"
    if is_timed != bool(step.unit) or (step.unit == "month" and not are_dates(times)):
        example = "a duration, such as 10min" if is_timed else "a plain number, as the times are"
        raise ValueError(f"This --step does not suit the time axis. Give {example}.")
    if step.unit == "month":
        return _start_of_months(times, int(step.size))
    if is_timed and step.size % DAY == 0:
        delay = _delay(step.size)
        return _move(times, delay - (_since_midnight(times) + delay) % step.size)
    if not is_timed:  # equal steps must give equal numbers
        origin = float(times.min() - _offsets(times, step.size)[times.argmin()])
        counts = np.floor((times - origin) / step.size + 0.5)
        return later(np.zeros_like(times), np.round(origin + counts * step.size, 12))
    return _move(times, -_offsets(times, step.size))


def rounded(
    times: Times, series: Series, given: Step | str | None, notes: Notes
) -> tuple[Times, Step | str | None]:
    """The stamps on their steps, and what --step means for them from here on."""
    if given in (None, "auto"):
        times = without_jitter(times, series, notes)
    if given == "auto":
        given = automatic_step(times, series) or given
    return onto_steps(times, given) if isinstance(given, Step) else times, given
