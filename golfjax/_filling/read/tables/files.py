"""From a text file or a workbook to the dataset of its table."""

import contextlib
from pathlib import Path

import xarray as xr

from ...names import names_date
from ...notes import Notes
from ...options import Options
from .body import whole_columns
from .cells import Row, decimal_mark, is_spreadsheet_error
from .columns import Spelling, Table
from .layouts import as_columns, choose_layout, is_headless, read_labelled, read_matrix
from .long_table import read_long_table
from .origin import Origin, Sheet, TextFile
from .rows import find_table, split_off_units, with_one_header, without_comments, without_padding
from .text import Text
from .workbook import read_sheet

Units = dict[str, str]


def _table(rows: list[Row], path: Path) -> tuple[list[Row], Units]:
    """The rows of the table itself, and the unit of each column."""
    rows, units = split_off_units(with_one_header(without_comments(rows)))
    return find_table(rows, path), units


def _spelling(rows: list[Row], delimiter: str, options: Options) -> Spelling:
    return Spelling(options.decimal or decimal_mark(rows, delimiter), options.date_format)


def _columns(rows: list[Row], spelling: Spelling) -> Table:
    return as_columns(rows, spelling, not is_headless(without_padding(rows), spelling))


def plain_rows(path: Path, kind: str | None, notes: Notes) -> tuple[list[Row], str]:
    """With their delimiter, under no options."""
    if kind == "workbook":
        return _table(read_sheet(path, None, None)[0], path)[0], ""
    text = Text.of(path, Options(), notes)
    return _table(text.rows(None), path)[0], text.delimiter


def _of_rows(rows: list[Row], spelling: Spelling, options: Options, notes: Notes) -> xr.Dataset:
    if errors := sum(is_spreadsheet_error(cell) for row in rows for cell in row.cells):
        notes.say(f"{errors:,} spreadsheet errors, such as #N/A or #DIV/0!, are gaps.")
    layout = choose_layout(rows, spelling, options)
    if layout == "long":
        return read_long_table(_columns(rows, spelling), options, notes)
    return read_labelled(rows, spelling) if layout == "labelled" else read_matrix(rows, spelling)


def _by_its_head(text: Text, options: Options) -> tuple[Table, Units] | None:
    """None unless the head shows a long table, and the rest is plain."""
    is_special = text.head.lstrip('"').startswith("TOA5")
    if len(text.head) == len(text.whole) or is_special:
        return None
    with contextlib.suppress(ValueError):
        rows, units = _table(text.rows(options.max_memory, only_head=True), text.path)
        spelling = _spelling(rows, text.delimiter, options)
        if choose_layout(rows, spelling, options) == "long":
            head = _columns(rows, spelling)
            table = whole_columns(text, head, len(rows[0].cells), options.max_memory)
            return (table, units) if table else None
    return None


def _of_text(path: Path, options: Options, notes: Notes) -> tuple[xr.Dataset, Units, TextFile]:
    text = Text.of(path, options, notes)
    if found := _by_its_head(text, options):
        table, units = found
        spelling = next(iter(table.values())).spelling
        dataset = read_long_table(table, options, notes)
    else:
        rows, units = _table(text.rows(options.max_memory), path)
        spelling = _spelling(rows, text.delimiter, options)
        dataset = _of_rows(rows, spelling, options, notes)
        units = _with_shared(units, rows)
    return dataset, units, TextFile(path, text.encoding, text.delimiter, spelling.decimal)


def _of_sheet(path: Path, options: Options, notes: Notes) -> tuple[xr.Dataset, Units, Sheet]:
    rows, sheet = read_sheet(path, options.sheet, options.max_memory)
    notes.say(f"Read the sheet {sheet!r}.")
    rows, units = _table(rows, path)
    dataset = _of_rows(rows, _spelling(rows, "", options), options, notes)
    return dataset, _with_shared(units, rows), Sheet(path, sheet)


def _with_shared(units: Units, rows: list[Row]) -> Units:
    """The one variable of a matrix has the unit that all its columns have."""
    shared = set(list(units.values())[1 - len(rows[0].cells) :])
    return {"data": shared.pop()} | units if len(shared) == 1 else units


def read_table(path: Path, options: Options, notes: Notes, kind: str = "text") -> xr.Dataset:
    dataset, units, table = (_of_sheet if kind == "workbook" else _of_text)(path, options, notes)
    dataset.encoding["origin"] = Origin(table, dataset.encoding.pop("slots"))
    for name in units.keys() & set(map(str, dataset.variables)):
        if dataset.variables[name].dtype.kind in "fiu":
            dataset.variables[name].attrs["units"] = units[name]
    for dim, index in dataset.indexes.items():
        is_counted = names_date(dim) and index.dtype.kind in "fi"
        if is_counted and 20_000 < index.min() < index.max() < 60_000:
            notes.warn(
                f"{dim!r} stays numbers. If they count a spreadsheet's days, save them as dates."
            )
    return dataset
