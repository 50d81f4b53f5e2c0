"""One time axis from columns that each hold a part of the date."""

import calendar
import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...names import bare
from .columns import Column, Spelling, Table, names_coordinate

Parts = dict[str, Column]

_PARTS = {
    "year": "year|yr|yyyy|yy",
    "month": "month|mon|mo",
    "day": "day|dd|dy",
    "doy": "doy|day.?of.?(the.)?year|[jy]day|julian.?day",
    "hour": "hour|hr|hh|hhmm",
    "minute": "minute",
    "second": "second",
}
# These also name measurements, so they count only straight after the part above them.
_FOLLOWERS = {
    "year": ("mm", "month"),
    "hour": ("mm|min|mn", "minute"),
    "minute": ("ss|sec", "second"),
}
_RANGES = {
    "year": (1000, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "doy": (0, 367),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 60),
}
_HOURS_AHEAD = {"UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_HOURS_AHEAD |= {"EEST": 3, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_HOURS_AHEAD |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
_MONTHS = {name.lower(): str(i) for i, name in enumerate(calendar.month_abbr) if name}


class Clock(NamedTuple):
    """The time of each row, whether it came with a zone, and the columns that made it."""

    times: np.ndarray
    have_zones: np.ndarray
    columns: list[str]


def _named_parts(table: Table) -> Parts:
    parts: Parts = {}
    previous = None
    for name, column in table.items():
        spellings = dict(_PARTS)
        if previous and previous in _FOLLOWERS:
            more, part = _FOLLOWERS[previous]
            spellings[part] += f"|{more}"
        previous = next(
            (p for p, text in spellings.items() if re.fullmatch(text, bare(name))), None
        )
        if column.kind == "clock":
            previous = "clock"
        elif previous != "month" and column.kind != "number":
            previous = None
        if previous:
            parts.setdefault(previous, column)
    if "hour" not in parts:
        parts = {part: own for part, own in parts.items() if part not in ("minute", "second")}
    return parts


def _counting_on(key: np.ndarray, columns: Sequence[Column], names: Sequence[str]) -> Parts:
    """As many of the columns as go on from the `key` like the digits of a calendar."""
    parts: Parts = {}
    for name, column in zip(names, columns, strict=False):
        values = column.whole_numbers
        least, most = _RANGES[name]
        if values is None or values.min() < least or values.max() > most:
            break
        finer = 100 * key + values
        steps = np.sign(np.diff(finer))
        is_in_order = min(np.mean(steps < 0), np.mean(steps > 0)) < 0.02
        comes_round = np.ptp(key) == 0 or 2 * values.max() >= most
        tells_apart = len(np.unique(finer)) > len(np.unique(key)) or name in ("month", "day")
        is_other = names_coordinate(column.name) and not re.fullmatch(
            _PARTS[name], bare(column.name)
        )
        if is_other or not (is_in_order and comes_round and tells_apart):
            break
        parts[name] = column
        key = finer
    return parts


def parts_by_contents(columns: Sequence[Column]) -> Parts:
    """A year, with the month and the day on either side of it, and then hours and minutes."""
    order = ("month", "day", "hour", "minute")
    for place, column in enumerate(columns):
        years = column.whole_numbers if 8 * len(column.distinct) <= len(column.codes) else None
        if years is None or not 1800 <= years.min() <= years.max() <= 2200:
            continue
        before = columns[max(place - 2, 0) : place]
        after = columns[place + 1 : place + 5]
        layouts = [after, *([*own, *after] for own in itertools.permutations(before))]
        parts = max((_counting_on(years, layout, order) for layout in layouts), key=len)
        if any(len(own.distinct) > 1 for own in parts.values()):
            return {"year": column} | parts
    return {}


def _numbers(parts: Parts) -> dict[str, np.ndarray]:
    if month := parts.get("month"):
        numerals = [_MONTHS.get(text[:3].lower(), text) for text in month.texts]
        parts = parts | {"month": dataclasses.replace(month, distinct=np.array(numerals, object))}
    numbers = {part: column.numbers() for part, column in parts.items() if part != "clock"}
    if "month" not in numbers and "day" in numbers:
        numbers.setdefault("doy", numbers.pop("day"))
    if "hour" in numbers and "minute" not in numbers and np.nanmax(numbers["hour"]) >= 100:
        numbers["hour"], numbers["minute"] = np.divmod(numbers["hour"], 100)
    for part, values in numbers.items():
        least, most = _RANGES[part]
        if (wrong := ~((least <= values) & (values <= most))).any():
            row = int(wrong.argmax())
            raise ValueError(
                f"Line {next(iter(parts.values())).lines[row]} has the {part} {values[row]:g}. "
                "Correct it (a year needs four digits), or name the coordinate columns with --dims."
            )
    return numbers


def _days(numbers: dict[str, np.ndarray], has_clock: bool, lines: Sequence[int]) -> pd.Series:
    by_month = "month" in numbers and ("day" in numbers or "doy" not in numbers)
    fields = {"month": 1, "day": 1} | {
        part: numbers[part]
        for part in ("year", "month", "day")[: 1 + 2 * by_month]
        if part in numbers
    }
    days = pd.to_datetime(pd.DataFrame(fields), errors="coerce")
    if days.isna().any():
        raise ValueError(
            f"Line {lines[days.isna().argmax()]} has no such date. Correct or remove it."
        )
    if by_month:
        return days
    return days + pd.to_timedelta(
        (np.floor(numbers["doy"]) if has_clock else numbers["doy"]) - 1, "D"
    )


def _with_clock(days: Sequence, clock: Column, spelling: Spelling, used: list[str]) -> Clock:
    stamps = [f"{day} {clock.texts[code]}" for day, code in zip(days, clock.codes, strict=True)]
    column = Column.of("time", stamps, clock.lines, spelling)
    return Clock(column.dates(), column.have_zones(), used)


def _repeats(part: str, column: Column, times: pd.Series) -> bool:
    """Whether a column that is named as a part of the date could be that part of these times."""
    if part == "clock" or column.kind != "number":
        return True
    values = column.numbers()
    least, most = (
        (0, 2400) if part == "hour" and values.min() < 100 <= values.max() / 20 else _RANGES[part]
    )
    if not ((least <= values) & (values <= most)).all():
        return part in ("year", "month", "day", "doy")
    if part not in ("hour", "minute", "second"):
        return True
    # Summer time gives a time of day two readings of the clock.
    return bool(
        pd.Series(values).groupby((times - times.dt.normalize()).to_numpy()).nunique().max() <= 2
    )


def with_stated_zones(clock: Clock, table: Table) -> Clock:
    """In UTC, if a column beside the times names more than one zone, as the USGS's does."""
    for name, column in table.items():
        is_zone = re.fullmatch(r"tz(_cd)?|time.?zone|zone", bare(name)) and column.kind == "text"
        if is_zone and len(column.texts) > 1 and set(column.texts) <= _HOURS_AHEAD.keys():
            hours = np.array([_HOURS_AHEAD[text] for text in column.texts], "m8[h]")[column.codes]
            return Clock(clock.times - hours, np.ones(len(hours), bool), [*clock.columns, name])
    return clock


def combine_time(table: Table, date: Column | None) -> Clock | None:
    """None unless the time takes more than one column."""
    others = {name: column for name, column in table.items() if column is not date}
    parts = _named_parts(others)
    if date is None and "year" not in parts:
        parts = parts_by_contents(list(others.values())) | parts
    elif date is not None and not parts and date.repeats:
        following = list(table.values())[list(table).index(date.name) + 1 :]
        stamps = date.labels(is_first=True)
        # The hours of one day follow each other.
        if np.all(stamps == stamps.astype("M8[D]")) and np.mean(stamps[1:] == stamps[:-1]) > 0.3:
            parts = _counting_on(stamps.astype("M8[D]").astype(int), following, ("hour", "minute"))
    if not parts:
        return None
    has_clock = bool(parts.keys() & {"hour", "clock"})
    lines = next(iter(parts.values())).lines
    used = [column.name for column in parts.values()]
    no_zones = np.zeros(len(lines), bool)
    if date is not None:
        used = [date.name, *used]
        if "clock" in parts and "%H" in (date.spelling.date_format or ""):
            texts = np.array(date.texts, object)[date.codes].tolist()
            return _with_clock(texts, parts["clock"], date.spelling, used)
        days = pd.Series(date.labels(is_first=True))
        if (days != days.dt.normalize()).any():
            repeating = [own.name for part, own in parts.items() if _repeats(part, own, days)]
            return Clock(days.to_numpy(), date.have_zones(), [date.name, *repeating])
        parts = {p: own for p, own in parts.items() if p not in ("year", "month", "day", "doy")}
        numbers = _numbers(parts)
    elif "year" in parts and parts.keys() & {"month", "day", "doy"}:
        numbers = _numbers(parts)
        days = _days(numbers, has_clock, lines)
    elif "doy" in parts and "hour" in parts:  # with no year, time stays a count of days
        numbers = _numbers(parts)
        fraction = numbers["hour"] / 24 + numbers.get("minute", 0) / 1440
        return Clock(np.floor(numbers["doy"]) + fraction, no_zones, used)
    else:
        return None
    if "clock" in parts:
        return _with_clock(days.dt.date.tolist(), parts["clock"], Spelling(), used)
    seconds = (
        3600 * numbers.get("hour", 0) + 60 * numbers.get("minute", 0) + numbers.get("second", 0)
    )
    return Clock((days + pd.to_timedelta(seconds, "s")).dt.round("s").to_numpy(), no_zones, used)
