"""The columns of a long table whose lines after the head are all plain rows, by pandas."""

import dataclasses
import io
import re

import numpy as np
import pandas as pd

from ...memory import check_reading
from .cells import MISSING, clean
from .columns import Column, Table
from .text import Text

_PER_CELL = 120  # of memory, with what the grid of the table then takes
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
# Before version 3.1, pandas's quick parser rounds rightly only up to this many digits.
_LONGEST_NUMBER = 15
_IS_OLD = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACTLY: dict = {"float_precision": "round_trip"} if _IS_OLD else {}
_SPELLINGS_OF_MISSING = [*MISSING, *map(str.upper, MISSING), "NaN"]


def _holds_decimals(column: Column) -> bool:
    """Whole numbers may be stamps or names, whose spelling matters."""
    mark = column.spelling.decimal
    return column.kind == "number" and any(mark in text for text in column.texts)


def _is_plain(body: str, delimiter: str, width: int, rows: int) -> bool:
    """With no comment, no blank line, and no row of another width."""
    return "\n#" not in body and body.count(delimiter) == rows * (width - 1)


def _column(like: Column, values: pd.Series, lines: range) -> Column:
    """As floats or dates where every cell is one."""
    if values.dtype.kind == "f":
        codes, distinct = pd.factorize(values.to_numpy(), use_na_sentinel=False)
        return dataclasses.replace(like, distinct=distinct, codes=codes, lines=lines)
    codes, distinct = pd.factorize(values.fillna(""))
    if like.spelling.date_format is None and all(map(_ISO_DATE.fullmatch, like.texts)):
        dates = pd.to_datetime(distinct, format="ISO8601", errors="coerce", utc=True)
        has_zones = distinct.str.len().max() > max(map(len, like.texts))
        if not (dates.hasnans or has_zones):
            same, distinct = pd.factorize(dates.tz_localize(None).to_numpy())
            return dataclasses.replace(like, distinct=distinct, codes=same[codes], lines=lines)
    same, distinct = pd.factorize(np.array([clean(str(cell)) for cell in distinct], object))
    return dataclasses.replace(like, distinct=distinct, codes=same[codes], lines=lines)


def whole_columns(
    text: Text, head: Table, width: int, max_memory: str | float | None
) -> Table | None:
    """None if the body is not plain. `head` has the columns of the first rows."""
    lines = next(iter(head.values())).lines
    if len(head) != width or lines[-1] - lines[0] + 1 != len(lines):
        return None
    skipped = sum(map(len, io.StringIO(text.head, "").readlines()[: lines[0] - 1]))
    body = text.whole[skipped:].rstrip("\r\n")
    rows = body.count("\n") + 1
    if not _is_plain(body, text.delimiter, width, rows):
        return None
    check_reading(text.path.name, _PER_CELL * rows * width, max_memory)
    columns = list(head.values())
    decimals = [own for own in columns if _holds_decimals(own)]
    is_long = any(len(cell) > _LONGEST_NUMBER for own in decimals for cell in own.texts)
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=text.delimiter,
            header=None,
            dtype={own.place: float if _holds_decimals(own) else object for own in columns},
            decimal=columns[0].spelling.decimal,
            na_values={own.place: _SPELLINGS_OF_MISSING for own in decimals},
            keep_default_na=False,
            skipinitialspace=True,
            **_EXACTLY if is_long else {},
        )
    except ValueError:  # a word among the numbers, or a row of another width
        return None
    if frame.shape != (rows, width):
        return None
    every = range(lines[0], lines[0] + rows)
    return {name: _column(own, frame[own.place], every) for name, own in head.items()}
