"""Telling a long table from a matrix."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ...names import names_date
from ...notes import Notes
from ...options import Options
from ..paths import WORKBOOK_SUFFIXES
from . import cells
from .cells import Row, is_date, is_missing, is_number, is_text
from .columns import Parser, names_coordinate
from .long_table import read_long_table
from .rows import find_table, split_off_units, without_padding
from .text import read_rows
from .workbook import read_sheet


def _could_be_labels(line: Sequence[str], parser: Parser) -> bool:
    if len(line) < 2 or not all(map(is_number, line)):
        return False
    steps = np.diff(parser.numbers(line, [0] * len(line)))
    return bool((steps > 0).all() or (steps < 0).all())


def _layout(all_rows: list[Row], parser: Parser) -> str:
    rows = without_padding(all_rows)
    corner, *top = rows[0].cells
    side = [row.cells[0] for row in rows[1:]]
    names = [cell for cell in top if is_text(cell)]
    if not top and is_text(corner):
        return "long"
    if names and not any(map(is_number, rows[0].cells)):
        is_long = corner or any(map(names_coordinate, names))
        return "long" if is_long else "labelled"
    if any(map(is_date, top)) or (is_text(corner) and _could_be_labels(top, parser)):
        return "labelled"
    counts = [str(i) for i in range(len(top) + 2)]
    if (
        any(is_text(cell) or is_date(cell) for cell in rows[0].cells + side)
        or (is_missing(corner) and _could_be_labels(top, parser) and _could_be_labels(side, parser))
        or (len(top) > 1 and rows[0].cells in (counts[:-1], counts[1:]))
        or (1 < len(top) < 4 and len(side) > 8 and _looks_long(rows))
    ):
        raise ValueError(
            "The first row or column could be coordinates or data. Pass --layout labelled if both "
            "are coordinates, --layout matrix if neither is, or add a header of column names."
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


def _matrix(rows: Sequence[Row], parser: Parser, skip: int = 0) -> np.ndarray:
    return np.array([parser.numbers(r.cells[skip:], [r.line] * len(r.cells)) for r in rows])


def _labelled(rows: list[Row], parser: Parser) -> xr.Dataset:
    header, *body = without_padding(rows)
    corner, *top = header.cells
    side = parser.labels(
        corner or "row", [r.cells[0] for r in body], [r.line for r in body], is_first=True
    )
    across = parser.labels("column", top, [header.line] * len(top), is_first=side.dtype.kind != "M")
    names = re.split(r"\s*[\\/]\s*", corner)
    if len(names) != 2 or not all(names):
        names = [corner or "row", "column"]
    coords = dict(zip(names, (side, across), strict=True))
    return xr.DataArray(_matrix(body, parser, 1), coords, names).to_dataset(name="data")


def read_table(path: Path, options: Options, notes: Notes) -> xr.Dataset:
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        (rows, sheet), delimiter = read_sheet(path, options.sheet), ""
        notes.say(f"Read the sheet {sheet!r}.")
    else:
        rows, delimiter = read_rows(path, options.encoding, notes)
    rows, units = split_off_units(rows)
    rows = find_table(rows, path)
    if errors := sum(cells.is_spreadsheet_error(cell) for row in rows for cell in row.cells):
        notes.say(f"{errors:,} spreadsheet errors, such as #N/A or #DIV/0!, are gaps.")
    parser = Parser(options.decimal or cells.decimal_mark(rows, delimiter), options.date_format)
    dataset = _as_dataset(rows, parser, options, notes)
    if (
        "data" in dataset
        and len(shared := set(list(units.values())[1 - len(rows[0].cells) :])) == 1
    ):
        units.setdefault("data", shared.pop())
    for name in units.keys() & set(map(str, dataset.variables)):
        if dataset[name].dtype.kind in "fiu":
            dataset[name].attrs["units"] = units[name]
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


def _as_dataset(rows: list[Row], parser: Parser, options: Options, notes: Notes) -> xr.Dataset:
    layout = options.layout or ("long" if options.dims else _layout(rows, parser))
    if layout == "long":
        return read_long_table(rows, parser, options, notes)
    if layout == "labelled":
        return _labelled(rows, parser)
    rows = rows[1:] if all(map(is_text, rows[0].cells)) else rows
    return xr.DataArray(_matrix(rows, parser), dims=("row", "column")).to_dataset(name="data")
