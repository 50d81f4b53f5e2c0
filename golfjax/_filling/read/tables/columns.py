"""Reading one column of a CSV file as values or as a coordinate."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from ...names import TIME_NAMES, X_NAMES, Y_NAMES
from . import cells
from .cells import is_date, is_missing, is_number

STATION_NAMES = {"station", "site", "id", "station_id", "site_id", "name"}
LEVEL_NAMES = {"z", "level", "depth", "band"}
COORDINATE_NAMES = TIME_NAMES | X_NAMES | Y_NAMES | STATION_NAMES | LEVEL_NAMES


@dataclasses.dataclass(frozen=True)
class Parser:
    decimal: str
    date_format: str | None

    def numbers(self, column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        return cells.parse_numbers(column, lines, self.decimal)

    def labels(self, name: str, column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """A coordinate: dates, numbers or names, with none missing."""
        distinct, named = set(column), name.lower() in STATION_NAMES
        dates, numbers = (sum(map(test, distinct)) for test in (is_date, is_number))
        for cell, line in zip(column, lines, strict=True):
            if not cell or (is_missing(cell) and not named and (dates or numbers)):
                raise ValueError(
                    f"Line {line} has no {name!r}, which is read as a coordinate. Complete the "
                    "line, or say what the table is with --dims or --layout."
                )
        is_time = name.lower() in TIME_NAMES
        if (dates and not named) or (is_time and (self.date_format or not numbers)):
            return cells.parse_dates(column, lines, self.date_format)
        if not numbers or (
            named and not all(re.fullmatch(r"0|[1-9]\d{0,14}", c) for c in distinct)
        ):
            return np.array(column)
        if all(re.fullmatch(r"-?\d{1,18}", cell) for cell in distinct):
            if is_time and all(
                re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell) for cell in distinct
            ):
                return cells.parse_dates(column, lines, "%Y%m%d")
            return np.array(list(map(int, column)))
        return self.numbers(column, lines)
