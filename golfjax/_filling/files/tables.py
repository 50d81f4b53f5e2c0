"""CSV files as long tables or matrices."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..axes import TIME_NAMES, X_NAMES, Y_NAMES
from ..memory import check_memory
from . import cells
from .cells import Row, is_date, is_missing, is_number, is_text

LAYOUTS = ("long", "matrix", "labelled")

_STATION_NAMES = {"station", "site", "id", "station_id", "site_id", "name"}
_LEVEL_NAMES = {"z", "level", "depth", "band"}
_COORDINATE_NAMES = TIME_NAMES | X_NAMES | Y_NAMES | _STATION_NAMES | _LEVEL_NAMES


@dataclasses.dataclass(frozen=True)
class _Parser:
    decimal: str
    date_format: str | None

    def numbers(self, column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        return cells.parse_numbers(column, lines, self.decimal)

    def labels(self, name: str, column: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """A coordinate: dates, numbers or names, with none missing."""
        distinct, named = set(column), name.lower() in _STATION_NAMES
        dates, numbers = (sum(map(test, distinct)) for test in (is_date, is_number))
        for cell, line in zip(column, lines, strict=True):
            if not cell or (is_missing(cell) and not named and (dates or numbers)):
                raise ValueError(
                    f"Line {line} has no {name!r}, which is read as a coordinate. Complete the line, "
                    "or say what the table is with --dims or --layout."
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


def _table(rows: list[Row], path: Path) -> list[Row]:
    """The rows of the table itself: no titles above it, no padding, all equally wide."""
    widths = Counter(len(row.cells) for row in rows if any(row.cells))
    if not widths:
        raise ValueError(f"{path} is empty. Check the path.")
    width = max(widths, key=lambda w: (widths[w], w))

    def is_data(row: Row) -> bool:
        return len(row.cells) == width and any(map(is_number, row.cells[width > 1 :]))

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    above = [i for i in range(start) if any(map(is_text, rows[i].cells))]
    used = max((sum(map(bool, row.cells)) for row in rows[start:]), default=0)
    headers = [i for i in above if sum(map(bool, rows[i].cells)) >= max(min(2, width), used - 1)]
    # A header is the first full row of the block of lines that leads into the data.
    headers = [i for i in headers if len(rows[i].cells) >= used]
    if headers:
        named = [
            i
            for i in headers
            if not any(map(is_date, rows[i].cells))
            and not any(map(is_missing, rows[i].cells[1:used]))
        ]
        rows = rows[(named or headers)[-1] :]
    elif above:
        rows = list(itertools.dropwhile(lambda row: not any(row.cells), rows[above[-1] + 1 :]))
    if width == 1:  # in a single column, a blank line between values is a gap
        filled = [i for i, row in enumerate(rows) if row.cells]
        rows = [Row(row.line, row.cells or [""]) for row in rows[filled[0] : filled[-1] + 1]]
    rows = [row for row in rows if len(row.cells) > 1 or any(row.cells) or width == 1]
    if (
        rows
        and len(rows[0].cells) < width
        and not any(any(r.cells[len(rows[0].cells) :]) for r in rows)
    ):
        rows[0].cells.extend([""] * (width - len(rows[0].cells)))
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} of {path} has {len(row.cells)} fields, not {width}. The file is "
                "truncated or ragged: complete or remove that line."
            )
    if not rows:
        raise ValueError(f"{path} holds no table of numbers. Check the path.")
    return [Row(row.line, row.cells[:width]) for row in rows]


def _without_padding(rows: list[Row]) -> list[Row]:
    """Where rows and columns have labels, wholly empty ones mean nothing."""
    used = [i for i in range(len(rows[0].cells)) if any(row.cells[i] for row in rows)]
    return [Row(row.line, [row.cells[i] for i in used]) for row in rows if any(row.cells)]


def _could_be_labels(line: Sequence[str], parser: _Parser) -> bool:
    if len(line) < 2 or not all(map(is_number, line)):
        return False
    steps = np.diff(parser.numbers(line, [0] * len(line)))
    return bool((steps > 0).all() or (steps < 0).all())


def _layout(rows: list[Row], parser: _Parser) -> str:
    rows = _without_padding(rows)
    corner, *top = rows[0].cells
    side = [row.cells[0] for row in rows[1:]]
    if any(map(is_text, top)) or (is_text(corner) and not top):
        return (
            "long"
            if corner or any(name.lower() in _COORDINATE_NAMES for name in top)
            else "labelled"
        )
    if is_text(corner) or any(map(is_date, top)):
        return "labelled"
    counts = [str(i) for i in range(len(top) + 2)]
    doubtful = (
        any(is_date(cell) for cell in [corner, *side])
        or (
            is_missing(corner)
            and _could_be_labels(top, parser)
            and (_could_be_labels(side, parser) or any(map(is_text, side)))
        )
        or (len(top) > 1 and rows[0].cells in (counts[:-1], counts[1:]))
        or (1 < len(top) < 4 and len(side) > 8 and _looks_long(rows))
    )
    if doubtful:
        raise ValueError(
            "The first row or column could be coordinates or data. Pass --layout labelled if both "
            "are coordinates, --layout matrix if neither is, or add a header of column names."
        )
    return "matrix"


def _looks_long(rows: list[Row]) -> bool:
    *keys, _ = zip(*(row.cells for row in rows), strict=True)
    distinct = len(set(zip(*keys, strict=True))) == len(rows)
    return distinct and all(2 * len(set(key)) <= len(rows) for key in keys)


def _matrix(rows: Sequence[Row], parser: _Parser, skip: int = 0) -> np.ndarray:
    return np.array([parser.numbers(r.cells[skip:], [r.line] * len(r.cells)) for r in rows])


def _labelled(rows: list[Row], parser: _Parser) -> xr.Dataset:
    header, *body = _without_padding(rows)
    corner, *top = header.cells
    side = parser.labels(corner or "row", [r.cells[0] for r in body], [r.line for r in body])
    across = parser.labels("column", top, [header.line] * len(top))
    names = re.split(r"\s*[\\/]\s*", corner)
    if len(names) != 2 or not all(names):
        names = [corner or "row", "column"]
    coords = dict(zip(names, (side, across), strict=True))
    return xr.DataArray(_matrix(body, parser, 1), coords, names).to_dataset(name="data")


def _coordinate_columns(table: dict[str, Sequence[str]], var: str | None) -> list[str]:
    """Those with a coordinate's name, and then as many leading ones as tell the rows apart."""
    candidates = [name for name in table if name != (var or list(table)[-1])]
    if var is None and list(table)[-1].lower() in _COORDINATE_NAMES - _LEVEL_NAMES:
        candidates = list(table)
    dims = [
        n
        for n in candidates
        if re.split(r"[ (\[]", n.lower())[0] in _COORDINATE_NAMES or is_date(table[n][0])
    ]
    if not dims:
        return candidates
    for name in candidates:
        rows = list(zip(*(table[dim] for dim in dims), strict=True))
        repeats = 2 * len(set(table[name])) <= len(rows)
        if len(set(rows)) < len(rows) and name not in dims and repeats and all(table[name]):
            dims.append(name)
    return [name for name in table if name in dims]


def _long(
    rows: list[Row],
    parser: _Parser,
    dims: Sequence[str] | None,
    var: str | None,
    max_memory: str | None,
) -> xr.Dataset:
    header, *body = _without_padding(rows) if len(rows[0].cells) > 1 else rows
    if not body or len(set(header.cells)) < len(header.cells):
        raise ValueError(f"Line {header.line} must name each column once, with data below it.")
    lines = [row.line for row in body]
    columns = zip(header.cells, zip(*(row.cells for row in body), strict=True), strict=True)
    table: dict[str, Sequence[str]] = {name: column for name, column in columns if name}
    for name in {*(dims or ()), var} - {None, *table}:
        raise ValueError(f"There is no column {name!r}. The columns are: {', '.join(table)}.")
    names = list(dims or _coordinate_columns(table, var))
    labels = {name: parser.labels(name, table[name], lines) for name in names} or {
        "row": np.arange(len(body))
    }
    # Positions that only say where each station is are not dimensions of their own.
    station = next((name for name in labels if name.lower() in _STATION_NAMES), None)
    fixed = {}
    if station:
        first, places = np.unique(labels[station], return_index=True, return_inverse=True)[1:]
        for name in [name for name in labels if name != station]:
            if np.array_equal(labels[name][first][places], labels[name]):
                fixed[name] = station, labels.pop(name)[first]
        if len(first) == len(body) and fixed and not dims and not any(map(_is_place, fixed)):
            raise ValueError(
                f"Every row has its own {station!r}. Name the coordinate columns with --dims."
            )
    axes = {name: np.unique(column, return_inverse=True) for name, column in labels.items()}
    sizes = {name: len(axis[0]) for name, axis in axes.items()}
    remedy = (
        "If the rows are scattered points, add a station column that names each point, or bin them"
    )
    check_memory(sizes, max_memory, remedy=remedy)
    index = tuple(axis[1] for axis in axes.values())
    repeated = pd.Index(np.ravel_multi_index(index, tuple(sizes.values()))).duplicated()
    if repeated.any():
        raise ValueError(
            f"Line {lines[repeated.argmax()]} has duplicate coordinates ({', '.join(labels)}). Drop or "
            "average the duplicates, or name the coordinate columns with --dims."
        )
    dataset = xr.Dataset(coords={name: axis[0] for name, axis in axes.items()} | fixed)
    for name, column in table.items():
        if name not in names and (name == var or any(map(is_number, column))):
            grid = np.full(tuple(sizes.values()), np.nan)
            grid[index] = parser.numbers(column, lines)
            dataset[name] = tuple(sizes), grid
    if var is None and len(dataset.data_vars) > 1 and len(names) == 1:
        raise ValueError(
            f"Choose one of the columns {', '.join(map(str, dataset.data_vars))} with --var, or pass "
            "--layout labelled to fill them together as a matrix."
        )
    return dataset


def _is_place(name: str) -> bool:
    return name.lower() in X_NAMES | Y_NAMES


def read_csv(
    path: Path,
    *,
    layout: str | None = None,
    dims: Sequence[str] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    var: str | None = None,
    max_memory: str | None = None,
) -> xr.Dataset:
    rows, delimiter = cells.read_rows(path, encoding)
    rows = _table(rows, path)
    parser = _Parser(decimal or cells.decimal_mark(rows, delimiter), date_format)
    layout = layout or ("long" if dims else _layout(rows, parser))
    if layout == "long":
        return _long(rows, parser, dims, var, max_memory)
    if layout == "labelled":
        return _labelled(rows, parser)
    rows = rows[1:] if all(map(is_text, rows[0].cells)) else rows
    return xr.DataArray(_matrix(rows, parser), dims=("row", "column")).to_dataset(name="data")


def _as_text(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from taking text for a formula or a number."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and (re.match(r"\s*[=+\-@]|[\t\r']", value) or is_number(value)):
        return f"'{value}"
    return value


def write_csv(dataset: xr.Dataset, name: str, path: Path) -> None:
    """A long table with a row for each cell, and a column for each ensemble member."""
    dims = dataset[name].dims
    flat = dataset.drop_vars(
        [k for k, v in dataset.variables.items() if not v.ndim or set(v.dims) - set(dims)]
    )
    table = flat.to_dataframe(dim_order=dims).reset_index()
    table = table[sorted(table.columns, key=lambda column: column in flat.data_vars)]
    members = dataset.get(f"{name}_ensemble", np.zeros(0))
    draws = {f"{name}_ensemble_{i}": np.ravel(member) for i, member in enumerate(members)}
    table = pd.concat([table, pd.DataFrame(draws)], axis=1)
    for column in table.select_dtypes(exclude=["number", "datetime", "timedelta"]):
        table[column] = table[column].map(_as_text)
    table.rename(columns=_as_text).to_csv(path, index=False)
