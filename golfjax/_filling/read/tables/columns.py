"""Reading one column of a table as values or as a coordinate."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ... import dates
from ...names import LEVEL_NAMES, TIME_NAMES, X_NAMES, Y_NAMES, bare, names_date, names_station
from . import cells
from .cells import is_date, is_missing, is_number


def names_coordinate(name: str) -> bool:
    first_word = bare(name).partition(" ")[0]
    return names_station(name) or first_word in TIME_NAMES | X_NAMES | Y_NAMES | LEVEL_NAMES


@dataclasses.dataclass(frozen=True)
class Parser:
    decimal: str
    date_format: str | None

    def numbers(self, column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        return cells.parse_numbers(column, lines, self.decimal)

    def _stamps(self, column: Sequence[str]) -> np.ndarray | None:
        # A spreadsheet may have saved them as numbers, with separators or decimals.
        grouping = "," if self.decimal == "." else "."
        trimmings = re.compile(rf"[{grouping} '](?=\d{{3}})|[{self.decimal}]0*$")
        return dates.from_stamps([trimmings.sub("", cell) for cell in column])

    def dates(self, column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        found = None if self.date_format else self._stamps(column)
        found = dates.from_text(column, self.date_format) if found is None else found
        if (wrong := pd.isna(found)).any():
            raise ValueError(
                f"Line {lines[wrong.argmax()]} holds {column[wrong.argmax()]!r}, which is not a "
                "full date. Correct it, write any zone as in UTC+2, or pass --date-format."
            )
        return found

    def holds_dates(self, name: str, column: Sequence[str], is_first: bool = False) -> bool:
        """Digits alone are dates under a name that says so, or if long and in the first column."""
        distinct = list(dict.fromkeys(column))
        if names_station(name) or not any(distinct):
            return False
        if is_date(distinct[0]):
            return True
        if not (names_date(name) or (is_first and (self.date_format or len(distinct[0]) >= 8))):
            return False
        if self.date_format:
            return not pd.isna(dates.from_text(distinct[:1], self.date_format)[0])
        stamps = self._stamps([cell for cell in distinct if cell])
        # A counter passes for a date now and then. A slip among real dates is reported later.
        return stamps is not None and pd.isna(stamps).mean() <= 0.1 * names_date(name)

    def labels(
        self, name: str, column: Sequence[str], lines: Sequence[int], is_first: bool = False
    ) -> np.ndarray:
        """A coordinate: dates, numbers or names, with none missing."""
        distinct, named = set(column), names_station(name)
        dated, numbers = (sum(map(test, distinct)) for test in (is_date, is_number))
        for cell, line in zip(column, lines, strict=True):
            if not cell or (is_missing(cell) and not named and (dated or numbers)):
                raise ValueError(
                    f"Line {line} has no {name!r}, which is read as a coordinate. Complete the "
                    "line, or say what the table is with --dims or --layout."
                )
        must_be_dates = bare(name) in TIME_NAMES and (self.date_format or not numbers)
        if (dated and not named) or must_be_dates or self.holds_dates(name, column, is_first):
            return self.dates(column, lines)
        if not numbers or (
            named and not all(re.fullmatch(r"0|[1-9]\d{0,14}", c) for c in distinct)
        ):
            return np.array(column)
        lost_digits = [c for c in distinct if re.fullmatch(r"[12][.,]\d+E\+(09|1[13])", c)]
        is_short = "date" in bare(name) and all(re.fullmatch(r"\d{6}|\d{8}", c) for c in distinct)
        if names_date(name) and (lost_digits or is_short):
            raise ValueError(
                f"{name!r} holds {min(lost_digits or distinct)}, a date of unknown layout. Pass "
                "--date-format, as in %d%m%Y, or save the column again with all its digits."
            )
        if all(re.fullmatch(r"-?\d{1,18}", cell) for cell in distinct):
            return np.array(list(map(int, column)))
        return self.numbers(column, lines)
