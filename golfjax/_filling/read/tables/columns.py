"""One column of a table, and what its contents show it to be."""

import dataclasses
import functools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ... import dates
from ...names import (
    LEVEL_NAMES,
    TIME_NAMES,
    X_NAMES,
    Y_NAMES,
    bare,
    is_flag_name,
    names_date,
    names_station,
)
from ...notes import Notes, listed
from .cells import beyond_limit, is_missing, kind_of, parse_numbers

_MOST_WORDS = 12  # that stand for gaps in one column of numbers
_TYPED_KINDS = {"f": "number", "M": "date"}
# Words for a reading beyond the range of the instrument.
_BELOW = re.compile(r"(?i)lo|low|n\.?d\.?|bdl|bql|blq|<.*|below.*|under.*")
_ABOVE = re.compile(r"(?i)hi|high|>.*|above.*|over.*")
_COUNTER_NAME = re.compile(r"rec(ord)?s?|index|unnamed: \d+")


def names_coordinate(name: str) -> bool:
    first_word = bare(name).partition(" ")[0]
    return names_station(name) or first_word in TIME_NAMES | X_NAMES | Y_NAMES | LEVEL_NAMES


def rises(values: np.ndarray) -> bool:
    """As the times of one series do, which then need no hashing or sorting."""
    return values.dtype.kind in "iufMm" and bool(np.all(values[1:] > values[:-1]))


def numbered(values: np.ndarray) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
    """Each row's place among the distinct values, and those in the order of their first rows."""
    if rises(values):
        return np.arange(len(values)), values
    return pd.factorize(values, use_na_sentinel=False)


@dataclasses.dataclass(frozen=True)
class Spelling:
    decimal: str = "."
    date_format: str | None = None


class Measurements(NamedTuple):
    """A censored cell has no value, but `limits`: what it is at least, and at most, or NaN."""

    values: Float[np.ndarray, " rows"]
    limits: Float[np.ndarray, "2 rows"] | None


@dataclasses.dataclass(frozen=True)
class Column:
    """Row i, on line `lines[i]`, holds `distinct[codes[i]]`: text, or floats or dates as such.

    An `index` of pandas is known to be no measurement. `place` counts the file's columns.
    """

    name: str
    distinct: np.ndarray
    codes: Int[np.ndarray, " rows"]
    lines: Sequence[int]
    spelling: Spelling
    is_index: bool = False
    place: int = 0

    @classmethod
    def of(
        cls, name: str, cells: Sequence | np.ndarray, lines: Sequence[int], spelling: Spelling
    ) -> "Column":
        values = cells if isinstance(cells, np.ndarray) else np.array(cells, object)
        codes, distinct = numbered(values)
        return cls(name, distinct, codes, lines, spelling)

    @functools.cached_property
    def texts(self) -> list[str]:
        if self.distinct.dtype.kind == "f":
            return ["" if np.isnan(value) else str(value) for value in self.distinct]
        if self.distinct.dtype.kind == "M":
            return np.char.replace(self.distinct.astype(str), "NaT", "").tolist()
        return self.distinct.tolist()

    @functools.cached_property
    def _kinds(self) -> np.ndarray:
        return np.array(list(map(kind_of, self.distinct)))

    @functools.cached_property
    def _kinds_present(self) -> set[str]:
        if (typed := _TYPED_KINDS.get(self.distinct.dtype.kind)) is None:
            return set(self._kinds.tolist())
        is_gap = np.isnan(self.distinct)
        found = {"missing": is_gap.any(), typed: not is_gap.all()}
        return {kind for kind, is_present in found.items() if is_present}

    @functools.cached_property
    def kind(self) -> str:
        """Number, date, clock, duration, text, or missing if every cell is."""
        if len(kinds := self._kinds_present - {"missing"}) < 2:
            return min(kinds, default="missing")
        distinct = Counter(self._kinds.tolist())
        cells = Counter(self._kinds[self.codes].tolist())
        del cells["missing"]
        if distinct["number"] > 2 * distinct["text"] > 0:  # "Ice" may last for most of a record
            del cells["text"]
        return cells.most_common(1)[0][0] if cells else "missing"

    @property
    def is_complete(self) -> bool:
        return "missing" not in self._kinds_present or (self.kind == "text" and all(self.texts))

    @property
    def repeats(self) -> bool:
        return 2 * len(self.distinct) <= len(self.codes)

    @functools.cached_property
    def _has_no_fractions(self) -> bool:
        return not np.any(self.distinct > np.floor(self.distinct))

    @functools.cached_property
    def whole_numbers(self) -> Int[np.ndarray, " rows"] | None:
        if self.distinct.dtype.kind == "M":
            return None
        if self.distinct.dtype.kind == "f":
            is_whole = self._has_no_fractions and np.all(np.abs(self.distinct) < 1e16)
            return self.distinct.astype(int)[self.codes] if is_whole else None
        whole = re.compile(rf"-?\d{{1,18}}([{self.spelling.decimal}]0+)?", re.ASCII)
        if not all(map(whole.fullmatch, self.texts)):
            return None
        digits = (text.partition(self.spelling.decimal)[0] for text in self.texts)
        return np.array(list(map(int, digits)))[self.codes]

    @property
    def counts_days(self) -> bool:
        """As a spreadsheet writes the dates of our times when it has lost their format."""
        is_likely = self.is_index or names_date(self.name)
        if not (is_likely and self._kinds_present == {"number"}):
            return False
        return 20_000 < self.numbers().min() < self.numbers().max() < 60_000

    @property
    def is_counter(self) -> bool:
        """Row or record numbers, which may skip or start again."""
        if (values := self.whole_numbers) is None or len(values) < 2:
            return False
        if _COUNTER_NAME.fullmatch(bare(self.name)):
            return True
        orders = [values, np.sort(values)] if len(self.distinct) == len(values) else [values]
        steps = [np.mean(np.diff(order) == step) for order in orders for step in (1, -1)]
        return len(self.distinct) >= 10 and max(steps) >= 0.9 and not self.repeats_in_cycles

    @property
    def repeats_in_cycles(self) -> bool:
        """As the columns of a grid do, or the hours of a day."""
        return self.repeats and np.bincount(self.codes).min() > 1

    def _lines(self) -> list[int]:
        """Where each distinct cell first stands."""
        return [self.lines[row] for row in np.unique(self.codes, return_index=True)[1]]

    def _parsed(self, texts: Sequence[str]) -> Float[np.ndarray, " rows"]:
        return parse_numbers(texts, self._lines(), self.spelling.decimal)[self.codes]

    def numbers(self) -> Float[np.ndarray, " rows"]:
        if self.distinct.dtype.kind == "f":
            return self.distinct[self.codes]
        return self._parsed(self.texts)

    def measurements(self, notes: Notes) -> "Measurements":
        """A few words are gaps. Low and High lie beyond the least and the greatest reading."""
        if self.distinct.dtype.kind == "f" or self.kind != "number":
            return Measurements(self.numbers(), None)
        texts = list(self.texts)
        sides = np.zeros(len(texts), int)
        words = [i for i in np.flatnonzero(self._kinds == "text").tolist() if is_word(texts[i])]
        for i in words if len(words) <= _MOST_WORDS else ():
            sides[i] = bool(_ABOVE.fullmatch(texts[i])) - bool(_BELOW.fullmatch(texts[i]))
            texts[i] = ""
        for i, text in enumerate(texts):
            if found := beyond_limit(text):
                sides[i], texts[i] = found
        values = self._parsed(texts)
        counts = np.bincount(self.codes)
        if gaps := [f"{self.texts[i]!r} in {counts[i]:,} cells" for i in words if not sides[i]]:
            notes.say(f"Words among the numbers of {self.name} are gaps: {', '.join(gaps)}.")
        if not sides.any():
            return Measurements(values, None)
        censored = [f"{self.texts[i]!r} in {counts[i]:,} cells" for i in np.flatnonzero(sides)]
        notes.say(f"{self.name} is known only to lie beyond a limit: {listed(censored, 4)}.")
        sides = sides[self.codes]
        extremes = np.where(sides > 0, np.nanmax(values), np.nanmin(values))
        limits = np.where(np.isnan(values), extremes, values)
        each = [np.where(sides == side, limits, np.nan) for side in (1, -1)]
        return Measurements(np.where(sides == 0, values, np.nan), np.array(each))

    def _stamps(self, texts: Sequence[str]) -> np.ndarray | None:
        # A spreadsheet may have saved them as numbers, with separators or decimals.
        decimal = self.spelling.decimal
        grouping = "," if decimal == "." else "."
        trimmings = re.compile(rf"[{grouping} '](?=\d{{3}})|[{decimal}]0*$")
        return dates.from_stamps([trimmings.sub("", text) for text in texts])

    def dates(self) -> np.ndarray:
        if self.distinct.dtype.kind == "M" and self.is_complete:
            return self.distinct[self.codes]
        layout = self.spelling.date_format
        found = None if layout else self._stamps(self.texts)
        found = dates.from_text(self.texts, layout) if found is None else found
        if (wrong := pd.isna(found)).any():
            raise ValueError(
                f"Line {self._lines()[wrong.argmax()]} holds {self.texts[wrong.argmax()]!r}, which "
                "is not a full date. Correct it, write any zone as in UTC+2, or pass --date-format."
            )
        return found[self.codes]

    def have_zones(self) -> np.ndarray:
        if self.distinct.dtype.kind == "M":
            return np.zeros(len(self.codes), bool)
        return np.array(list(map(dates.has_zone, self.texts)))[self.codes]

    def holds_dates(self, is_first: bool = False) -> bool:
        """Digits alone are dates under a name that says so, or if long and in the first column."""
        layout = self.spelling.date_format
        is_named = names_date(self.name)
        if names_station(self.name) or self.kind == "missing":
            return False
        if self.kind == "date":
            return True
        if self.distinct.dtype.kind == "f" and not (self._has_no_fractions or layout):
            return False
        if not (is_named or (is_first and (layout or len(self.texts[0]) >= 8))):
            return False
        if layout:
            return not pd.isna(dates.from_text(self.texts[:1], layout)[0])
        stamps = self._stamps([text for text in self.texts if text])
        # A counter passes for a date now and then. A slip among real dates is reported later.
        return stamps is not None and pd.isna(stamps).mean() <= 0.1 * is_named

    def labels(self, is_first: bool = False) -> np.ndarray:
        """A coordinate: dates, durations, numbers or names, with none missing."""
        is_typed = self.distinct.dtype.kind in _TYPED_KINDS and self.is_complete
        is_spelled = self.kind == "number" and (
            self.holds_dates(is_first) or names_station(self.name)
        )
        if is_typed and not is_spelled:
            return self.distinct[self.codes]
        name = self.name
        texts = self.texts
        named = names_station(self.name)
        dated = "date" in self._kinds_present
        numbers = "number" in self._kinds_present
        for text, line in zip(texts, self._lines(), strict=True):
            if not text or (not named and (dated or numbers) and is_missing(text)):
                raise ValueError(
                    f"Line {line} has no {name!r}, which is read as a coordinate. Complete the "
                    "line, or say what the table is with --dims or --layout."
                )
        if self._kinds_present == {"duration"}:
            return pd.to_timedelta(texts).to_numpy()[self.codes]
        must_be_dates = bare(name) in TIME_NAMES and (self.spelling.date_format or not numbers)
        if (dated and not named) or must_be_dates or self.holds_dates(is_first):
            return self.dates()
        is_plain = all(re.fullmatch(r"0|[1-9]\d{0,14}", text) for text in texts)
        if not numbers or (named and not is_plain) or (self.kind == "text" and self.repeats):
            return np.array(texts)[self.codes]
        lost_digits = [c for c in texts if re.fullmatch(r"[12][.,]\d+E\+(09|1[13])", c)]
        is_short = "date" in bare(name) and all(re.fullmatch(r"\d{6}|\d{8}", c) for c in texts)
        if names_date(name) and (lost_digits or is_short):
            raise ValueError(
                f"{name!r} holds {min(lost_digits or texts)}, a date of unknown layout. Pass "
                "--date-format, as in %d%m%Y, or save the column again with all its digits."
            )
        is_written_whole = not any(self.spelling.decimal in text for text in texts)
        whole = self.whole_numbers if is_written_whole else None
        return self.numbers() if whole is None else whole


def is_word(cell: str) -> bool:
    return not re.search(r"\d", cell)


Table = dict[str, Column]


def with_names(columns: Sequence[Column]) -> Table:
    """A column with no header cell is called by what it holds."""
    taken = {column.name for column in columns}
    table = {}
    for place, column in enumerate(columns):
        name = column.name
        if not name or name.startswith("Unnamed: "):
            if column.kind == "duration" or column.holds_dates(place == 0):
                name = "time"
            elif column.kind == "text":
                name = "station" if column.repeats else "label"
            elif column.counts_days and not column.is_counter:
                name = "time"
            elif column.is_index or (name and place == 0):
                name = "index"
            elif column is columns[-1] and column.kind == "number":
                name = "data"
            name = name if name and name not in taken else f"column_{place + 1}"
            column = dataclasses.replace(column, name=name)
            taken.add(name)
        if name in table and (column.kind != "number" or is_flag_name(name)):
            name = f"{name}_{place + 1}"
            column = dataclasses.replace(column, name=name)
        if name in table:
            raise ValueError(f"The header must name each column once, but has {name!r} twice.")
        table[name] = column
    return table
