"""Writing a table back as it came, with only its gaps changed."""

import collections
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..options import Options, PathLike
from ..read.paths import TEXT_SUFFIXES
from ..read.tables.cells import beyond_limit, clean
from ..read.tables.origin import Origin, Sheet, Slots, TextFile
from ..read.tables.text import decoded, split
from ..read.tables.workbook import opened_workbook
from .table import write_frame

_MOST_DECIMALS = 12
_SIGNIFICANT_DIGITS = 7


class _Fill(NamedTuple):
    line: int
    place: int
    value: float
    decimals: int | None


def check_layout(origin: Origin | None, options: Options, output: PathLike | None) -> None:
    if origin is None or output is None:
        raise ValueError("--keep-layout writes one table back. Give one table, and an output.")
    for name in ("step", "forecast", "grid", "regions"):
        if getattr(options, name) not in (None, "none"):
            raise ValueError(f"--keep-layout has no room for what --{name} adds. Drop one of them.")
    table = origin.table
    suffixes: tuple[str, ...] = (
        TEXT_SUFFIXES if isinstance(table, TextFile) else (".csv", ".parquet")
    )
    if isinstance(table, Sheet):
        suffixes = (".xlsm",) if table.path.suffix.lower() == ".xlsm" else (".xlsx",)
    if Path(output).suffix.lower() not in suffixes:
        raise ValueError(f"With --keep-layout, {output} must end in one of {', '.join(suffixes)}.")
    if options.timezone and "data" in origin.slots:
        raise ValueError("--keep-layout leaves a matrix's times as they are. Drop --timezone.")


def _decimals(readings: np.ndarray) -> int | None:
    """As many as the readings have, if they were rounded."""
    rounded = (n for n in range(_MOST_DECIMALS) if (readings.round(n) == readings).all())
    return next(rounded, None)


def _fills(dataset: xr.Dataset, name: str, slots: Slots) -> Iterator[_Fill]:
    index = tuple(
        dataset.indexes[dim].get_indexer(slots.labels[str(dim)])
        if dim in dataset.indexes
        else slots.labels[str(dim)]
        for dim in dataset[name].dims
    )
    values = dataset[name].values[index]
    is_filled = dataset[f"{name}_filled"].values[index] == 1
    decimals = _decimals(values[~is_filled & ~np.isnan(values)])
    for cell in np.flatnonzero(is_filled):
        yield _Fill(int(slots.lines[cell]), int(slots.places[cell]), float(values[cell]), decimals)


def _rounded(fill: _Fill) -> float:
    if fill.decimals is None:
        return float(f"{fill.value:.{_SIGNIFICANT_DIGITS}g}")
    return round(fill.value, fill.decimals) + 0.0


def _spelled(fill: _Fill, table: TextFile) -> str:
    value = _rounded(fill)
    text = repr(value) if fill.decimals is None else f"{value:.{fill.decimals}f}"
    text = text.replace(".", table.decimal)
    return f'"{text}"' if table.delimiter in text else text


def _is_censored(cell: object) -> bool:
    return isinstance(cell, str) and bool(beyond_limit(clean(cell).strip('"')))


def _with_fills(record: str, fills: list[_Fill], table: TextFile) -> str:
    """The text of one row, whose other fields keep every character."""
    body = record.rstrip("\r\n")
    mark = re.escape(table.delimiter)
    ending = " +" if table.delimiter == " " else mark
    fields = re.findall(rf'( *)((?:"(?:[^"]|"")*")?[^{mark}]*)({ending}|\Z)', body)
    for fill in fills:
        lead, cell, end = fields[fill.place]
        if not _is_censored(cell):
            fields[fill.place] = lead, _spelled(fill, table), end
    return "".join(part for field in fields for part in field) + record[len(body) :]


def _write_text(table: TextFile, fills: list[_Fill], path: Path) -> None:
    text = decoded(table.path, table.encoding)[0]
    mark = text[: len(text) - len(text.lstrip("\ufeff"))]
    lines = io.StringIO(text[len(mark) :], "").readlines()
    by_line = collections.defaultdict(list)
    for fill in fills:
        by_line[fill.line].append(fill)
    start = 0
    with path.open("w", encoding=table.encoding, newline="") as file:
        file.write(mark)
        for row in split(text[len(mark) :], table.delimiter):
            record = "".join(lines[start : row.line])
            file.write(
                _with_fills(record, by_line[row.line], table) if row.line in by_line else record
            )
            start = row.line


def _write_sheet(table: Sheet, fills: list[_Fill], path: Path) -> None:
    with opened_workbook(table.path, keep_vba=path.suffix.lower() == ".xlsm") as book:
        sheet = book[table.name]
        for fill in fills:
            cell = sheet.cell(fill.line, fill.place + 1)
            if not _is_censored(cell.value):
                cell.value = _rounded(fill)
        book.save(saved := io.BytesIO())
    path.write_bytes(saved.getvalue())


def _write_frame(table: pd.DataFrame, fills: list[_Fill], path: Path) -> None:
    frame = table.copy()
    for place in {fill.place for fill in fills}:
        is_numeric = frame.dtypes.iloc[place].kind in "fiu"
        cells = frame.iloc[:, place].to_numpy(
            float if is_numeric else object, na_value=np.nan, copy=True
        )
        for fill in (own for own in fills if own.place == place):
            if not _is_censored(cells[fill.line - 2]):
                cells[fill.line - 2] = _rounded(fill) if is_numeric else repr(_rounded(fill))
        frame.isetitem(place, cells)
    if path.suffix.lower() == ".parquet":
        frame.to_parquet(path)
    else:
        is_counted = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
        write_frame(frame.reset_index(drop=is_counted), path)


def write_back(origin: Origin, dataset: xr.Dataset, names: list[str], path: Path) -> None:
    """Rows that the table lacks are not added, and censored cells keep their text."""
    fills = [fill for name in names for fill in _fills(dataset, name, origin.slots[name])]
    if isinstance(origin.table, TextFile):
        _write_text(origin.table, fills, path)
    elif isinstance(origin.table, Sheet):
        _write_sheet(origin.table, fills, path)
    else:
        _write_frame(origin.table, fills, path)
