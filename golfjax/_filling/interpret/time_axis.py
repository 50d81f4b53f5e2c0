"""The time axis of any input: which steps it gains, and which readings share a step."""

import json
import math
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from .. import phrases
from ..memory import LONGEST_AXIS, check_cells, check_memory
from ..names import is_time
from ..notes import Notes, listed
from ..options import Options, as_list
from ..phrases import Step
from ..timeline.absent import Steps, given_steps, never_in_calendar, regular_steps
from ..timeline.intervals import Times, are_dates, as_text, length_as_text, strays
from ..timeline.rounding import rounded
from ..timeline.zones import in_one_zone
from .companions import Files
from .coordinates import as_dates
from .resampling import resampled

# Unasked, an axis grows by no more than this. Files may well be the few scenes worth keeping.
_TABLE_GROWTH = 10
_SERIES_GROWTH = 2
_BYTES_PER_STEP = 100
_STATED_ZONE = re.compile(r":\d\d(\.\d+)? *(Z|UTC|GMT|[+-]\d\d?(:?\d\d)?)$")
_MONTH = pd.Timedelta(days=365.2425 / 12)


def _time_axis(array: xr.DataArray, options: Options) -> tuple[Hashable, Times] | None:
    for dim in array.dims:
        if dim in array.coords and dim not in as_list(options.each):
            dates = as_dates(array[dim])
            is_counted = is_time(array[dim]) and array[dim].dtype.kind in "fiu"
            times = array[dim].values if dates is None else dates
            if (dates is not None or is_counted) and not pd.isna(times).any():
                return dim, times
    return None


def _ties_the_axis(dataset: xr.Dataset, files: Files, dim: Hashable, options: Options) -> bool:
    """Whether a covariate, or anything from elsewhere, has a value for each of today's steps."""
    covariates = [given for given in as_list(options.covariate) if isinstance(given, str)]
    arrays = [
        given for given in options.companions if getattr(given, "ndim", 0) or type(given) is list
    ]
    return (
        any(dim in file.dims for file in files.values())
        or any(dataset.sizes[dim] in np.shape(array) for array in arrays)
        or any(name in dataset and dim in dataset[name].dims for name in covariates)
    )


def _mention_strays(ordered: Times, dim: Hashable, notes: Notes) -> None:
    if are_dates(ordered) and (is_stray := strays(ordered)).any():
        first, last = map(as_text, ordered[~is_stray][[0, -1]])
        notes.warn(
            f"{dim!r} holds {listed(list(map(as_text, ordered[is_stray])), 3)}, far from its other "
            f"times ({first} to {last}). No steps are added on the way. If that is a slip, "
            "correct it."
        )


def _all_absent(steps: Steps, others: list[int], max_memory: str | float | None) -> Times:
    total = len(steps.ordered) + steps.absent_count
    remedy = "Look for a wrong date, or pass a longer --step"
    check_cells([total], LONGEST_AXIS, remedy)
    check_cells([total, math.prod(others)], None, remedy)
    check_memory({"steps": total}, _BYTES_PER_STEP * total, max_memory, remedy)
    return steps.absent()


def _absent_unasked(steps: Steps | None, growth: int, dim: Hashable, notes: Notes) -> Times | None:
    """Those that are gaps, if the axis may grow by so much. Otherwise the user is told."""
    if steps is None or not steps.absent_count:
        return None
    count = steps.absent_count
    limit = (growth - 1) * len(steps.ordered)
    if count <= _TABLE_GROWTH**2 * len(steps.ordered):
        absent = steps.absent()
        is_habit = never_in_calendar(steps.ordered, absent)
        if is_habit.any():
            notes.say(
                f"{is_habit.sum():,} steps that the calendar of {dim} never has, such as weekends "
                "or nights, stay absent. See --step."
            )
        if (count := int(np.sum(~is_habit))) <= limit:
            return absent[~is_habit]
    notes.warn(
        f"{dim!r} lacks {count:,} steps of {length_as_text(steps.usual, steps.ordered)}, and they "
        "stay absent. To fill them too, pass --step auto."
    )
    return None


def on_time_axis(
    dataset: xr.Dataset,
    files: Files,
    names: list[str],
    others: list[str],
    options: Options,
    notes: Notes,
) -> xr.Dataset:
    """The dataset itself if its axis stays. `names` are to be filled, and `others` are read."""
    array = dataset[names[0]]
    step = phrases.step(options.step)
    is_table, is_series = (dataset.encoding.get(key, False) for key in ("is_table", "is_series"))
    if (found := _time_axis(array, options)) is None:
        if step not in (None, "none") or options.timezone:
            raise ValueError(f"{names[0]!r} has no time axis. Drop --step and --timezone.")
        return dataset
    dim, given = found
    times = given
    one_series = np.zeros(len(given), int)
    if is_table:  # whose rows were put on their steps as they were read
        step = dataset.encoding.get("step", step)
    else:
        if (zone := phrases.zone(options.timezone)) and given.dtype.kind == "M":
            is_stated = _STATED_ZONE.search(str(array[dim].encoding.get("units")))
            are_utc = np.full(len(times), bool(is_stated or dataset.encoding.get("has_zone")))
            times = in_one_zone(times, are_utc, one_series, zone, step, notes)
        if step is not None:
            times, step = rounded(times, one_series, step, notes)
    ordered = np.unique(times)
    absent = None
    _mention_strays(ordered, dim, notes)
    steps = given_steps(ordered, step) if isinstance(step, Step) else regular_steps(ordered)
    if step is None:
        growth = _TABLE_GROWTH if is_table else _SERIES_GROWTH if is_series else 1
        growth = 1 if _ties_the_axis(dataset, files, dim, options) else growth
        absent = _absent_unasked(steps, growth, dim, notes)
        if steps is None and is_table and len(ordered) > 2:
            notes.say(f"{dim} has no regular step, so no times are added to it. See --step.")
    elif step != "none" and steps:
        sizes = [size for own, size in array.sizes.items() if own != dim]
        absent = _all_absent(steps, sizes, options.max_memory)
    if steps and absent is not None and (len(absent) or isinstance(step, Step)):
        notes.say(
            f"{dim} has steps of {length_as_text(steps.usual, ordered)}. "
            f"Absent steps are gaps: {len(absent):,}. See --step."
        )
        ordered = np.sort(np.concatenate([ordered, absent]))
    # A grid's own duplicates are an error, which is reported with its coordinates.
    shares_steps = is_table or step not in (None, "none")
    is_same = len(ordered) == len(given) if shares_steps else len(ordered) == len(set(given))
    if is_same and np.array_equal(times, given):
        return dataset
    places = np.searchsorted(ordered, times)
    return resampled(dataset, dim, ordered, places, names, others, options, notes)


def _later(ordered: Times, horizon: int | pd.Timedelta, step: float | None) -> Times:
    """The times of a forecast. The `step` of a fit, in seconds for dates, serves a single time."""
    last = ordered[-1]
    if len(ordered) == 1 and step is None:
        raise ValueError("--forecast needs two steps or a --fit, to know the length of a step.")
    if len(ordered) > 1:
        length = np.quantile(np.diff(ordered), 0.5, method="lower")
    else:
        length = pd.Timedelta(seconds=step).to_pytimedelta() if are_dates(ordered) else step
    if not are_dates(ordered):
        if not isinstance(horizon, int):
            raise ValueError("The times are no dates. Give --forecast as a count of steps.")
        return last + length * np.arange(1, _checked(horizon) + 1)
    length = pd.Timedelta(length)
    count = _checked(horizon if isinstance(horizon, int) else math.ceil(horizon / length))
    months = round(length / _MONTH)
    days = np.array([own.day for own in xr.DataArray(ordered).to_index()])
    if not months or abs(length / _MONTH - months) > 0.1:
        steps = [length.to_pytimedelta() * n for n in range(1, count + 1)]
        return last + np.array(steps, "m8[us]" if ordered.dtype.kind == "M" else object)
    # Months keep their day, or their end.
    calendar = getattr(last, "calendar", "standard")
    final = xr.DataArray(ordered).to_index()[-1]
    ends = days.min() > 27
    start = final if ends else final.replace(day=1)
    how: dict = {"calendar": calendar, "use_cftime": ordered.dtype.kind == "O"}
    later = xr.date_range(start, periods=count + 1, freq=f"{months}M{'E' if ends else 'S'}", **how)
    return (later[1:] + (final - start)).values


def _checked(count: int) -> int:
    check_cells([count], LONGEST_AXIS, "Give --forecast fewer steps")
    return count


def extended(
    dataset: xr.Dataset,
    names: list[str],
    others: list[str],
    options: Options,
    fit: xr.Dataset | None,
) -> xr.Dataset:
    """With the steps of --forecast, which are gaps."""
    found = _time_axis(dataset[names[0]], options)
    horizon = phrases.horizon(options.forecast)
    if found is None or horizon is None:
        raise ValueError(f"{names[0]!r} has no time axis. Drop --forecast.")
    dim, times = found
    ordered = np.unique(times)
    slices = [] if fit is None else json.loads(fit.attrs["slices"])
    step = next((entry["design"]["step"] for entry in slices if entry), None)
    whole = np.concatenate([ordered, _later(ordered, horizon, step).astype(ordered.dtype)])
    absent = dataset.encoding.get("absent", {}).get(dim, whole[:0])
    longer = resampled(
        dataset, dim, whole, np.searchsorted(whole, times), names, others, options, Notes()
    )
    longer.encoding["absent"] = {dim: np.concatenate([absent, whole[len(ordered) :]])}
    return longer
