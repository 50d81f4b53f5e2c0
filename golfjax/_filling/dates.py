"""Dates from text, from compact stamps and from the names of files. Nothing is guessed."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_YEAR_FIRST_DATE = re.compile(
    r"\d{4}[./-]\d{1,2}([./-]\d{1,2}(\b|[T_])|$)|\d{8}[T _]\d\d|\d{4}-?Q[1-4]$"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]([01]\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?)?")
_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$", re.IGNORECASE)
_END_OF_PERIOD = re.compile(r"(?<=\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$")  # as pandas writes a week
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b", re.IGNORECASE)
_ZONE = re.compile(r"\s*\(?(?:UTC|GMT)\s*([+-])\s*(\d{1,2})(?::?(\d\d))?\)?$", re.IGNORECASE)
_ZONE_IN_FORMAT = re.compile(r"\s*\(?(UTC|GMT|%Z)?\s*(%z|[+-][\d:]+)\)?$|\s*%Z$")
_ZONE_NAME = re.compile(r":\d\d.*\b(?!UTC|GMT|[AP]M)([A-Z]{3,5})$")
_YEAR = r"(?:1[89]|2[01])\d\d"
_STAMP = re.compile(rf"{_YEAR}(\d{{2,4}}|\d{{6}}|\d{{8}}|\d{{10}})")
_DATE_IN_NAME = re.compile(
    rf"(?<!\d)(?P<date>{_YEAR}"
    r"(([-_.]?)\d\d\3\d\d([-_T]?\d\d([-:]?\d\d){0,2})?|[-_.]?\d{2,3})?)(?!\d)"
)


def looks_like_date(text: str) -> bool:
    if _YEAR_FIRST_DATE.match(text) or _NUMERIC_DATE.match(text):
        return True
    is_named = len(text) < 80 and _MONTH.search(text) and re.search(r"\d", text)
    return bool(is_named and len(re.findall(r"[^\W\d]{3,}", _ZONE.sub("", text))) < 3)


def has_zone(text: str) -> bool:
    return not _ISO.fullmatch(text) and bool(_ZONE.search(text) or _OFFSET.search(text))


def from_stamps(stamps: Sequence[str]) -> np.ndarray | None:
    """Dates with NaT for the impossible ones, if all are digits in one layout such as 2020153."""
    lengths = set(map(len, stamps))
    if len(lengths) != 1 or not all(map(_STAMP.fullmatch, stamps)):
        return None
    layout = {6: "%Y%m", 7: "%Y%j"}.get(lengths.pop(), "%Y%m%d")
    days = pd.to_datetime([stamp[:8] for stamp in stamps], format=layout, errors="coerce")
    clock = np.array([int(stamp[8:].ljust(6, "0")) for stamp in stamps])
    minutes = clock // 100 % 100
    seconds = clock % 100
    # Loggers end a day at 24:00. pandas would carry day 366 into the next year.
    possible = (clock <= 240000) & (minutes < 60) & (seconds < 60)
    possible &= days.year == np.array([int(stamp[:4]) for stamp in stamps])
    times = days + pd.to_timedelta(clock // 10000 * 3600 + minutes * 60 + seconds, "s")
    return times.where(possible).to_numpy()


def from_names(names: Sequence[str]) -> np.ndarray | None:
    """The first date that changes from name to name. Later ones tell when a file was made."""
    for found in zip(*map(_DATE_IN_NAME.finditer, names), strict=False):
        digits = [re.sub(r"\D", "", match["date"]) for match in found]
        for stamps in ([d + "01" * (len(d) == 4) for d in digits], [d[:8] for d in digits]):
            dates = from_stamps(stamps)
            if dates is not None and not pd.isna(dates).any() and len(set(dates)) > 1:
                return dates
    return None


def _year_first(texts: Sequence[str]) -> list[str]:
    """Rewrite dates such as 31/01/2024, if their values show which number is the day."""
    parts = [_NUMERIC_DATE.fullmatch(text) for text in texts]
    found = [part for part in parts if part]
    day_first, month_first = (all(int(part[i]) <= 12 for part in found) for i in (3, 1))
    differ = [part[0] for part in found if int(part[1]) != int(part[3])]
    short = [part[0] for part in found if len(part[4]) == 2]
    if short or (day_first and month_first and differ):
        raise ValueError(
            f"The date {(short or differ)[0]} can be read in more than one way. Pass its layout, "
            "as in --date-format %d/%m/%Y."
        )
    month, day = (3, 1) if day_first else (1, 3)
    return [
        f"{p[4]}-{p[month]}-{p[day]}{p[5]}" if p else t for p, t in zip(parts, texts, strict=True)
    ]


def _is_whole_date(text: str) -> bool:
    """Left to itself the parser would invent a year, or take a 13th month for a day."""
    month = re.match(r"\d{4}[./-](\d{1,2})", text)
    is_sound = re.search(r"\d{4}", text) and not (month and int(month[1]) > 12)
    return bool(is_sound and not _ZONE_NAME.search(text))


def from_text(texts: Sequence[str], date_format: str | None = None) -> np.ndarray:
    """In UTC, with NaT for what is not a whole date."""
    if date_format is None and all(map(_ISO.fullmatch, texts)):
        return pd.to_datetime(texts, format="ISO8601", errors="coerce").to_numpy()
    places, distinct = pd.factorize(np.array(texts, object))
    # The parser follows POSIX, where UTC+2 is behind UTC. People mean ahead.
    zones = [_ZONE.search(text) for text in distinct]
    ahead = [int(f"{z[1]}1") * (60 * int(z[2]) + int(z[3] or 0)) if z else 0 for z in zones]
    plain = [_ZONE.sub("", text) for text in distinct]
    if date_format is None:
        # The parser knows neither 24:00 nor an underscore before the clock.
        plain = [re.sub(r"(?<=\d)_(?=\d)", " ", text) for text in _year_first(plain)]
        plain = [_END_OF_PERIOD.sub("", text) for text in plain]
        at_midnight = [re.subn(r"(?<=[ T])24(?=:00(:00)?$)", "00", text) for text in plain]
        ahead = [minutes - 1440 * n for minutes, (_, n) in zip(ahead, at_midnight, strict=True)]
        plain = [text if _is_whole_date(text) else "" for text, _ in at_midnight]
    elif any(zones):
        date_format = _ZONE_IN_FORMAT.sub("", date_format)
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(plain, format=date_format or "mixed", utc=True, errors="coerce")
    return (dates.tz_localize(None) - pd.to_timedelta(ahead, "m")).to_numpy()[places]
