"""One time axis from columns that each hold a part of the date."""

import calendar
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...names import bare
from .cells import is_number
from .columns import Parser

Columns = Mapping[str, Sequence[str]]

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
_LARGEST = {
    "year": 9999,
    "month": 12,
    "day": 31,
    "doy": 367,
    "hour": 24,
    "minute": 60,
    "second": 60,
}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]).*)?", re.IGNORECASE)
_MONTHS = {name.lower(): str(i) for i, name in enumerate(calendar.month_abbr) if name}


def _find_parts(table: Columns) -> dict[str, str]:
    """The column that holds each part."""
    parts: dict[str, str] = {}
    previous = None
    for name, column in table.items():
        spellings = dict(_PARTS)
        if previous and previous in _FOLLOWERS:
            more, part = _FOLLOWERS[previous]
            spellings[part] += f"|{more}"
        previous = next(
            (p for p, text in spellings.items() if re.fullmatch(text, bare(name))), None
        )
        if _CLOCK.fullmatch(column[0]):
            previous = "clock"
        elif previous != "month" and not is_number(column[0]):
            previous = None
        if previous:
            parts.setdefault(previous, name)
    if "hour" not in parts:
        parts = {part: name for part, name in parts.items() if part not in ("minute", "second")}
    return parts


def _numbers(table: Columns, parts: dict[str, str], parser: Parser, lines: Sequence[int]) -> dict:
    numbers = {
        part: parser.numbers([_MONTHS.get(cell[:3].lower(), cell) for cell in table[name]], lines)
        for part, name in parts.items()
        if part != "clock"
    }
    if "month" not in numbers and "day" in numbers:
        numbers.setdefault("doy", numbers.pop("day"))
    if "hour" in numbers and "minute" not in numbers and np.nanmax(numbers["hour"]) >= 100:
        numbers["hour"], numbers["minute"] = np.divmod(numbers["hour"], 100)
    for part, values in numbers.items():
        least = {"year": 1000, "month": 1, "day": 1}.get(part, 0)
        wrong = ~((least <= values) & (values <= _LARGEST[part]))
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(
                f"Line {lines[row]} has the {part} {values[row]:g}. Correct "
                "it (a year needs four digits), or name the coordinate columns with --dims."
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


def combine_time(
    table: Columns, date_column: str | None, parser: Parser, lines: Sequence[int]
) -> tuple[np.ndarray, list[str]] | None:
    """The time of each row and the columns that make it, if it takes more than one."""
    parts = _find_parts({name: column for name, column in table.items() if name != date_column})
    has_clock, used = bool(parts.keys() & {"hour", "clock"}), list(parts.values())
    if date_column is not None and parts:
        used = [date_column, *used]
        if "clock" in parts and "%H" in (parser.date_format or ""):
            stamps = map(" ".join, zip(table[date_column], table[parts["clock"]], strict=True))
            return parser.dates(list(stamps), lines), used
        days = pd.Series(parser.labels(date_column, table[date_column], lines, is_first=True))
        if (days != days.dt.normalize()).any():  # the other columns only repeat it
            return days.to_numpy(), used
        parts = {p: name for p, name in parts.items() if p not in ("year", "month", "day", "doy")}
        numbers = _numbers(table, parts, parser, lines)
    elif "year" in parts and parts.keys() & {"month", "day", "doy"}:
        numbers = _numbers(table, parts, parser, lines)
        days = _days(numbers, has_clock, lines)
    elif "doy" in parts and "hour" in parts:  # with no year, time stays a count of days
        numbers = _numbers(table, parts, parser, lines)
        return np.floor(numbers["doy"]) + numbers["hour"] / 24 + numbers.get(
            "minute", 0
        ) / 1440, used
    else:
        return None
    if "clock" in parts:
        both = (
            f"{day} {clock}" for day, clock in zip(days.dt.date, table[parts["clock"]], strict=True)
        )
        return Parser(parser.decimal, None).dates(list(both), lines), used
    seconds = (
        3600 * numbers.get("hour", 0) + 60 * numbers.get("minute", 0) + numbers.get("second", 0)
    )
    return (days + pd.to_timedelta(seconds, "s")).dt.round("s").to_numpy(), used
