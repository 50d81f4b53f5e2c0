"""The options with a small grammar of their own, as text or as Python values."""

import datetime
import numbers
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Bounds = tuple[float, float]
UNBOUNDED = -np.inf, np.inf


class GapLimit(NamedTuple):
    dim: str | None
    longest: int | pd.Timedelta


class Step(NamedTuple):
    size: float
    unit: str  # "s", "month", or "" for times that are plain numbers


def is_none(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "none"


def by_name(given: Any) -> dict[str | None, Any]:
    """From VALUE, NAME=VALUE, a list of those, or a mapping. A bare value has the key None."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    is_listed = isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)
    found: dict[str | None, Any] = {}
    for item in given if is_listed else [given]:
        name, value = "", item
        if isinstance(item, str):
            # An equals sign in a URL's query names nothing.
            front, mark, rest = item.partition("://")
            name, _, value = front.rpartition("=")
            value += mark + rest
        found[name or None] = value
    return found


def for_variable(given: Any, name: str) -> Any:
    choices = by_name(given)
    return choices.get(name, choices.get(None))


def bounds(given: Any) -> Bounds:
    if is_none(given):
        return UNBOUNDED
    try:
        ends = zip(given.split(",") if isinstance(given, str) else given, UNBOUNDED, strict=True)
        low, high = (
            open_end if end is None or not str(end).strip() else float(end)
            for end, open_end in ends
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(f"--bounds is {given!r}. Give LOW,HIGH as in 0,100 or 0, or else none.")
    return low, high


def _number(given: Any) -> float | None:
    try:
        return float(given) if isinstance(given, str | numbers.Real) else None
    except ValueError:
        return None


def period(given: Any) -> float | None:
    if is_none(given):
        return None
    if isinstance(given, bool) or not 0 < (number := _number(given) or 0) < np.inf:
        raise ValueError(f"--circular is {given!r}. Give a full turn, such as 360, or none.")
    return number


def error(given: Any) -> Any:
    """A number, which is 0 for none, or whatever names or holds the errors."""
    number = 0.0 if is_none(given) else _number(given)
    if number is not None and not 0 <= number < np.inf:
        raise ValueError(f"--error is {given!r}. Give a variable, a positive number, or none.")
    return given if number is None else number


def quality(given: Any) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, flags in by_name(given).items():
        words = flags.split(",") if isinstance(flags, str) else np.ravel(flags)
        if name is None or not all(found.setdefault(name, [str(w).strip() for w in words]) or [""]):
            raise ValueError(f"--quality is {given!r}. Give VAR=A,B, as in quality=good,marginal.")
    return found


def markers(given: Any) -> dict[str | None, list[float]]:
    """From values, NAME=VALUE, or a mapping. Those for every variable have the key None."""
    found: dict[str | None, list[float]] = {}
    items = given if isinstance(given, list | tuple | np.ndarray) else [given]
    for name, values in (pair for item in items for pair in by_name(item).items()):
        try:
            found.setdefault(name, []).extend(map(float, np.ravel(values)))
        except (TypeError, ValueError):
            raise ValueError(f"--nodata is {given!r}. Give a number, or VAR=NUMBER.") from None
    return found


def duration(text: str) -> pd.Timedelta:
    """Also 1d, 1w and 1y, and the words day, week and year. It raises if the text is none."""
    days = {"d": 1, "day": 1, "w": 7, "week": 7, "y": 365.2425, "year": 365.2425}
    if (found := re.fullmatch(r"([\d.]*) *([a-z]+?)s?", text.strip().lower())) and found[2] in days:
        return pd.Timedelta(days=float(found[1] or 1) * days[found[2]])
    return pd.Timedelta(text)


def step(given: Any) -> Step | str | None:
    """A step, "auto" or "none". None leaves it to the kind of input."""
    text = str(given).strip()
    if given is None or text.lower() in ("auto", "none"):
        return given and text.lower()
    months = re.fullmatch(r"(\d*) *(?:(M[SE]?|mo|months?)|Y[SE]?|y|years?)", text)
    try:
        if (number := _number(given)) is not None:
            found = Step(number, "")
        elif months:
            found = Step(int(months[1] or 1) * (1 if months[2] else 12), "month")
        else:
            found = Step(duration(text if text[:1].isdigit() else f"1{text}").total_seconds(), "s")
        if 0 < found.size < np.inf:
            return found
    except (ValueError, AttributeError, OverflowError):
        pass
    raise ValueError(f"--step is {given!r}. Give a duration such as 10min or 1month, auto or none.")


def grid_step(given: Any) -> tuple[float, float | None]:
    """A size, and the metres in its unit if it has one."""
    found = re.fullmatch(
        r"([\d.]+(?:e[-+]?\d+)?) *(km|m|deg(?:rees?)?|°)?", str(given).strip().lower()
    )
    if not found or not (size := _number(found[1])):
        raise ValueError(f"--grid is {given!r}. Give a step such as 5km or lat=0.25, or a file.")
    return size, {"km": 1e3, "m": 1.0}.get(found[2])


def zone(given: Any) -> datetime.tzinfo | None:
    if given is None or isinstance(given, datetime.tzinfo):
        return given
    try:
        if found := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?", str(given)):
            minutes = int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))
            return datetime.timezone(datetime.timedelta(minutes=minutes))
        return zoneinfo.ZoneInfo(str(given))
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"--timezone is {given!r}. Give a name such as Europe/Paris, or an offset: UTC+2."
        ) from None


def seasons(given: Any) -> list[float | pd.Timedelta] | None:
    """Periods in steps or as durations. None leaves them to the search."""
    if given is None:
        return None
    items = given if isinstance(given, list | tuple) else [given]
    if len(items) == 1 and is_none(items[0]):
        return []
    try:
        periods = [duration(str(item)) if _number(item) is None else float(item) for item in items]
        if all(
            0 < (p.total_seconds() if isinstance(p, pd.Timedelta) else p) < np.inf for p in periods
        ):
            return periods
    except (ValueError, AttributeError):
        pass
    raise ValueError(
        f"--season is {given!r}. Give a duration such as 24h or 7d, a number of steps, or none."
    )


def drift(given: Any) -> dict[str, float] | None:
    """Cells for each step, by dimension. None leaves them to the search."""
    speeds = by_name(given)
    if not speeds or speeds == {None: "auto"}:
        return None
    if speeds.keys() == {None} and is_none(speeds[None]):
        return {}
    found = {name: _number(speed) for name, speed in speeds.items()}
    if not all(name and speed is not None and np.isfinite(speed) for name, speed in found.items()):
        raise ValueError(f"--drift is {given!r}. Give DIM=CELLS, as in x=1.5, or auto or none.")
    return found  # type: ignore[return-value]


def horizon(given: Any) -> int | pd.Timedelta | None:
    if given is None:
        return None
    text = str(given).strip()
    try:
        found = int(text) if re.fullmatch(r"[-+.\d]+", text) else duration(text)
        if found > (0 if isinstance(found, int) else pd.Timedelta(0)):  # type: ignore[operator]
            return found
    except ValueError:
        pass
    raise ValueError(f"--forecast is {given!r}. Give a count of steps, or a duration such as 48h.")


def monotone(given: Any) -> int:
    directions = {"increasing": 1, "decreasing": -1, "none": 0}
    if not isinstance(given, str) or given.lower() not in directions:
        raise ValueError(f"--monotone is {given!r}. Choose from {', '.join(directions)}.")
    return directions[given.lower()]


def gap_limits(given: Any) -> list[GapLimit]:
    limits = []
    for dim, length in by_name(given).items():
        text = str(length).strip()
        try:
            is_count = re.fullmatch(r"[-+.\d]+", text)
            longest = int(text) if is_count else duration(text)
            is_valid = longest >= (0 if is_count else pd.Timedelta(0))  # type: ignore[operator]
        except ValueError:
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"--max-gap is {given!r}. Give a count of cells or a duration: 3, x=3 or 6h."
            )
        limits.append(GapLimit(dim, longest))
    return limits
