"""Telling a long table from a matrix."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...names import names_date
from ...notes import Notes
from ...options import Options
from . import cells
from .cells import Row, is_date, is_missing, is_number, is_text, kind_of, parse_numbers
from .columns import Column, Spelling, Table, names_coordinate, with_names
from .long_table import read_long_table
from .rows import find_table, split_off_units, with_one_header, without_comments, without_padding
from .text import read_rows
from .times import parts_by_contents
from .workbook import read_sheet


def _could_be_labels(line: Sequence[str], spelling: Spelling) -> bool:
    if len(line) < 2 or not all(map(is_number, line)):
        return False
    steps = np.diff(parse_numbers(line, [0] * len(line), spelling.decimal))
    return bool((steps > 0).all() or (steps < 0).all())


def as_columns(rows: list[Row], spelling: Spelling, has_header: bool = True) -> Table:
    rows = without_padding(rows) if len(rows[0].cells) > 1 else rows
    names, body = (rows[0].cells, rows[1:]) if has_header else ([""] * len(rows[0].cells), rows)
    if not body:
        raise ValueError(f"Line {rows[0].line} must name each column once, with data below it.")
    lines = [row.line for row in body]
    cells = np.array([row.cells for row in body], object)
    columns = [
        Column.of(name, own, lines, spelling) for name, own in zip(names, cells.T, strict=True)
    ]
    if has_header and len(names) > 1:  # pandas gives an unnamed index no header, and a Series 0
        for place in range(next((i for i, name in enumerate(names) if name), 0)):
            columns[place] = dataclasses.replace(columns[place], is_index=True)
        if names[-1] == "0" and sum(map(bool, names)) <= 2:
            columns[-1] = dataclasses.replace(columns[-1], name="")
    return with_names(columns)


def _is_headless(rows: list[Row], spelling: Spelling) -> bool:
    """Whether the first row has a date where the others do, in one cell or in several."""
    first, last = (list(map(kind_of, row.cells)) for row in (rows[0], rows[-1]))
    if any(top == bottom == "date" for top, bottom in zip(first, last, strict=True)):
        return True
    if first[0] != "number" or len(first) < 3:
        return False
    lines = [row.line for row in rows]
    leading = zip(*(row.cells[:6] for row in rows), strict=True)
    return bool(parts_by_contents([Column.of("", own, lines, spelling) for own in leading]))


def _are_numbered(names: Sequence[str]) -> bool:
    """As R calls the columns of a matrix: V1, V2 and so on."""
    stem = names[0].rstrip("01")
    numbers = [name.removeprefix(stem) for name in names]
    return any(numbers == [str(start + i) for i in range(len(names))] for start in (0, 1))


def _layout(all_rows: list[Row], spelling: Spelling, options: Options) -> str:
    rows = without_padding(all_rows)
    corner, *top = rows[0].cells
    side = [row.cells[0] for row in rows[1:]]
    names = [cell for cell in top if is_text(cell)]
    is_dated = bool(side) and kind_of(side[0]) in ("date", "duration")
    if (not top and is_text(corner)) or _is_headless(rows, spelling):
        return "long"
    if top[-1:] == ["0"] and not any(map(is_number, [corner, *top[:-1]])) and len(rows) > 2:
        return "long"
    if names and not any(map(is_number, rows[0].cells)):
        is_long = corner or is_dated or not top[0] or any(map(names_coordinate, names))
        is_numbered = side and is_number(side[0]) and not _are_numbered(top)
        return "long" if is_long or is_numbered else "labelled"
    are_labels = _could_be_labels(top, spelling)
    if is_dated and not is_number(corner) and not any(map(is_date, top)):
        return "labelled" if are_labels and not options.sites else "long"
    if any(map(is_date, top)) or (is_text(corner) and are_labels):
        return "labelled"
    if not corner and top[:1] == ["0"] and _are_numbered(top) and _could_be_labels(side, spelling):
        return "labelled"
    counts = [str(i) for i in range(len(top) + 2)]
    if (
        any(is_text(cell) or is_date(cell) for cell in rows[0].cells + side)
        or (is_missing(corner) and are_labels and _could_be_labels(side, spelling))
        or (len(top) > 1 and rows[0].cells in (counts[:-1], counts[1:]))
        or (1 < len(top) < 4 and len(side) > 8 and _looks_long(rows))
    ):
        raise ValueError(
            "The first row or column could be coordinates or data. Pass --layout labelled if both "
            "are coordinates, --layout matrix if neither is, or add a line of column names."
        )
    if top and (len(rows) < len(all_rows) or not any(row.cells[-1] for row in all_rows)):
        raise ValueError(
            "The matrix has a blank row or last column, which could be padding or gaps. Delete "
            "it, or pass --layout matrix to fill it."
        )
    return "matrix"


def _looks_long(rows: list[Row]) -> bool:
    *keys, _ = zip(*(row.cells for row in rows), strict=True)
    distinct = len(set(zip(*keys, strict=True))) == len(rows)
    return distinct and all(2 * len(set(key)) <= len(rows) for key in keys)


def _matrix(rows: Sequence[Row], spelling: Spelling, skip: int = 0) -> np.ndarray:
    mark = spelling.decimal
    return np.array([parse_numbers(r.cells[skip:], [r.line] * len(r.cells), mark) for r in rows])


def _labelled(rows: list[Row], spelling: Spelling) -> xr.Dataset:
    header, *body = without_padding(rows)
    corner, *top = header.cells
    if not (top and body):
        raise ValueError("A labelled matrix needs two rows and two columns. Drop --layout.")
    down = Column.of(corner or "row", [r.cells[0] for r in body], [r.line for r in body], spelling)
    side = down.labels(is_first=True)
    across = Column.of("column", top, [header.line] * len(top), spelling).labels(
        side.dtype.kind != "M"
    )
    names = re.split(r"\s*[\\/]\s*", corner)
    if len(set(names)) != 2 or len(names) != 2 or not all(names) or "data" in names:
        names = [corner if corner not in ("", "column", "data") else "row", "column"]
    coords = dict(zip(names, (side, across), strict=True))
    dataset = xr.DataArray(_matrix(body, spelling, 1), coords, names).to_dataset(name="data")
    dataset.encoding["is_series"] = True
    return dataset


def table_rows(
    path: Path, kind: str | None, options: Options, notes: Notes
) -> tuple[list[Row], dict[str, str], str]:
    """The rows of the table itself, the unit of each column, and the delimiter."""
    if kind == "workbook":
        rows, sheet = read_sheet(path, options.sheet)
        delimiter = ""
        notes.say(f"Read the sheet {sheet!r}.")
    else:
        rows, delimiter = read_rows(path, options, notes)
    rows, units = split_off_units(with_one_header(without_comments(rows)))
    return find_table(rows, path), units, delimiter


def read_table(path: Path, options: Options, notes: Notes, kind: str = "text") -> xr.Dataset:
    rows, units, delimiter = table_rows(path, kind, options, notes)
    if errors := sum(cells.is_spreadsheet_error(cell) for row in rows for cell in row.cells):
        notes.say(f"{errors:,} spreadsheet errors, such as #N/A or #DIV/0!, are gaps.")
    spelling = Spelling(options.decimal or cells.decimal_mark(rows, delimiter), options.date_format)
    dataset = _as_dataset(rows, spelling, options, notes)
    if (
        "data" in dataset
        and len(shared := set(list(units.values())[1 - len(rows[0].cells) :])) == 1
    ):
        units.setdefault("data", shared.pop())
    for name in units.keys() & set(map(str, dataset.variables)):
        if dataset.variables[name].dtype.kind in "fiu":
            dataset.variables[name].attrs["units"] = units[name]
    for dim, index in dataset.indexes.items():
        if (
            names_date(dim)
            and index.dtype.kind in "fi"
            and 20_000 < index.min() < index.max() < 60_000
        ):
            notes.warn(
                f"{dim!r} stays numbers. If they count a spreadsheet's days, save them as dates."
            )
    return dataset


def _as_dataset(rows: list[Row], spelling: Spelling, options: Options, notes: Notes) -> xr.Dataset:
    layout = options.layout or ("long" if options.dims else _layout(rows, spelling, options))
    if layout == "long":
        table = as_columns(rows, spelling, not _is_headless(without_padding(rows), spelling))
        return read_long_table(table, options, notes)
    if layout == "labelled":
        return _labelled(rows, spelling)
    rows = rows[1:] if rows[1:] and all(map(is_text, rows[0].cells)) else rows
    return xr.DataArray(_matrix(rows, spelling), dims=("row", "column")).to_dataset(name="data")
