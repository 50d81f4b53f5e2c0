"""The columns of a long table whose lines after the head are all plain rows, by pandas."""

import dataclasses
import io
import re

import numpy as np
import pandas as pd

from ...memory import check_reading
from .cells import MISSING, clean
from .columns import Column, Table, numbered
from .text import Text

_PER_CELL = 120  # of memory, with what the grid of the table then takes
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
# Before version 3.1, pandas's quick parser rounds rightly only up to 15 digits.
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACTLY: dict = {"float_precision": "round_trip"} if _IS_OLD else {}
_SPELLINGS_OF_MISSING = [*MISSING, *map(str.upper, MISSING), "NaN"]


def _holds_decimals(column: Column) -> bool:
    """Whole numbers may be stamps or names, whose spelling matters."""
    mark = column.spelling.decimal
    return any(mark in text for text in column.texts) and column.kind == "number"


def _holds_iso_dates(column: Column) -> bool:
    return column.spelling.date_format is None and all(map(_ISO_DATE.fullmatch, column.texts))


def _plain_rows(text: Text, start: int, width: int) -> int | None:
    """How many follow, unless there is a comment, a blank line, or a row of another width."""
    whole = text.whole
    end = len(whole)
    while whole[end - 1] in "\r\n":
        end -= 1
    rows = whole.count("\n", start, end) + 1
    has_comment = whole.find("#", start) >= 0 and whole.find("\n#", start) >= 0
    is_even = whole.count(text.delimiter, start) == rows * (width - 1)
    return rows if is_even and not has_comment else None


def _parsed(text: Text, above: str, columns: list[Column]) -> pd.DataFrame:
    """The lines after those `above`, as floats or dates wherever the head has only such."""
    decimals = [own for own in columns if _holds_decimals(own)]
    dated = [own.place for own in columns if _holds_iso_dates(own)]
    types = {own.place: object for own in columns if own.place not in dated}
    types |= {own.place: float for own in decimals}
    body = io.BytesIO(text.whole.encode())
    body.seek(len(above.encode()))
    return pd.read_csv(
        body,
        sep=text.delimiter,
        header=None,
        dtype=types,
        parse_dates=dated,
        date_format="ISO8601",
        decimal=columns[0].spelling.decimal,
        na_values={own.place: _SPELLINGS_OF_MISSING for own in decimals},
        keep_default_na=False,
        skipinitialspace=True,
        **_EXACTLY,
    )


def _has_odd_dates(like: Column, values: pd.Series) -> bool:
    """Such as a blank, or a zone that the head did not have."""
    is_naive = pd.api.types.is_datetime64_dtype(values)
    return _holds_iso_dates(like) and (not is_naive or values.hasnans)


def _column(like: Column, values: pd.Series, lines: pd.RangeIndex) -> Column:
    if values.dtype.kind == "f" and not (like.is_complete or like.repeats):
        # Surely a measurement, so nothing asks which of its rows agree.
        codes = np.arange(len(values), dtype=np.int32)
        distinct = values.to_numpy()
    elif values.dtype.kind in "fM":
        codes, distinct = numbered(values.to_numpy())
    else:
        raw_codes, raw = numbered(values.fillna("").to_numpy())
        same, distinct = numbered(np.array([clean(str(cell)) for cell in raw], object))
        codes = same[raw_codes]
    return dataclasses.replace(like, distinct=distinct, codes=codes, lines=lines)


def whole_columns(
    text: Text, head: Table, width: int, max_memory: str | float | None
) -> Table | None:
    """None if the body is not plain. `head` has the columns of the first rows."""
    columns = list(head.values())
    lines = columns[0].lines
    if len(head) != width or lines[-1] - lines[0] + 1 != len(lines):
        return None
    above = "".join(io.StringIO(text.head, "").readlines()[: lines[0] - 1])
    rows = _plain_rows(text, len(above), width)
    if rows is None:
        return None
    check_reading(text.path.name, _PER_CELL * rows * width, max_memory)
    try:
        frame = _parsed(text, above, columns)
    except ValueError:  # a word among the numbers, or a row of another width
        return None
    if frame.shape != (rows, width) or any(_has_odd_dates(c, frame[c.place]) for c in columns):
        return None
    every = pd.RangeIndex(lines[0], lines[0] + rows)
    return {name: _column(own, frame[own.place], every) for name, own in head.items()}
