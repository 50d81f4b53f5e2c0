"""Telling a long table from a matrix."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...options import Options
from .cells import Row, is_date, is_missing, is_number, is_text, kind_of, parse_numbers
from .columns import Column, Spelling, Table, names_coordinate, with_names
from .origin import Slots
from .rows import used_places, without_padding
from .times import parts_by_contents


def _could_be_labels(line: Sequence[str], spelling: Spelling) -> bool:
    if len(line) < 2 or not all(map(is_number, line)):
        return False
    steps = np.diff(parse_numbers(line, [0] * len(line), spelling.decimal))
    return bool((steps > 0).all() or (steps < 0).all())


def as_columns(rows: list[Row], spelling: Spelling, has_header: bool = True) -> Table:
    places = used_places(rows) if len(rows[0].cells) > 1 else [0]
    rows = without_padding(rows) if len(rows[0].cells) > 1 else rows
    names, body = (rows[0].cells, rows[1:]) if has_header else ([""] * len(rows[0].cells), rows)
    if not body:
        raise ValueError(f"Line {rows[0].line} must name each column once, with data below it.")
    lines = [row.line for row in body]
    cells = np.array([row.cells for row in body], object)
    columns = [
        dataclasses.replace(Column.of(name, own, lines, spelling), place=place)
        for name, own, place in zip(names, cells.T, places, strict=True)
    ]
    if has_header and len(names) > 1:  # pandas gives an unnamed index no header, and a Series 0
        for place in range(next((i for i, name in enumerate(names) if name), 0)):
            columns[place] = dataclasses.replace(columns[place], is_index=True)
        if names[-1] == "0" and sum(map(bool, names)) <= 2:
            columns[-1] = dataclasses.replace(columns[-1], name="")
    return with_names(columns)


def is_headless(rows: list[Row], spelling: Spelling) -> bool:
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


def choose_layout(all_rows: list[Row], spelling: Spelling, options: Options) -> str:
    if options.layout or options.dims:
        return options.layout or "long"
    rows = without_padding(all_rows)
    corner, *top = rows[0].cells
    side = [row.cells[0] for row in rows[1:]]
    names = [cell for cell in top if is_text(cell)]
    is_dated = bool(side) and kind_of(side[0]) in ("date", "duration")
    if (not top and is_text(corner)) or is_headless(rows, spelling):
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


def read_labelled(rows: list[Row], spelling: Spelling) -> xr.Dataset:
    header, *body = without_padding(rows)
    corner, *top = header.cells
    if not (top and body):
        raise ValueError("A labelled matrix needs two rows and two columns. Drop --layout.")
    down = Column.of(corner or "row", [r.cells[0] for r in body], [r.line for r in body], spelling)
    side = down.labels(is_first=True)
    heads = Column.of("column", top, [header.line] * len(top), spelling)
    across = heads.labels(side.dtype.kind != "M")
    dated = (side, down), (across, heads)
    names = re.split(r"\s*[\\/]\s*", corner)
    if len(set(names)) != 2 or len(names) != 2 or not all(names) or "data" in names:
        names = [corner if corner not in ("", "column", "data") else "row", "column"]
    coords = dict(zip(names, (side, across), strict=True))
    dataset = xr.DataArray(_matrix(body, spelling, 1), coords, names).to_dataset(name="data")
    has_zone = any(own.dtype.kind == "M" and column.have_zones().all() for own, column in dated)
    slots = _matrix_slots(body, used_places(rows)[1:], coords)
    dataset.encoding |= {"is_series": True, "has_zone": has_zone, "slots": slots}
    return dataset


def _matrix_slots(
    rows: list[Row], places: list[int], axes: dict[str, np.ndarray]
) -> dict[str, Slots]:
    down, across = np.indices((len(rows), len(places))).reshape(2, -1)
    labels = {dim: axes[dim][index] for dim, index in zip(axes, (down, across), strict=True)}
    lines = np.array([row.line for row in rows])
    return {"data": Slots(lines[down], np.array(places)[across], labels)}


def read_matrix(rows: list[Row], spelling: Spelling) -> xr.Dataset:
    rows = rows[1:] if rows[1:] and all(map(is_text, rows[0].cells)) else rows
    values = _matrix(rows, spelling)
    dataset = xr.DataArray(values, dims=("row", "column")).to_dataset(name="data")
    axes = {"row": np.arange(len(values)), "column": np.arange(values.shape[1])}
    dataset.encoding["slots"] = _matrix_slots(rows, axes["column"].tolist(), axes)
    return dataset
