"""The cells of an Excel workbook as rows of text, through the optional openpyxl."""

import contextlib
import datetime
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...memory import check_cells, check_reading
from ..formats import check_unpacked_size
from .cells import Row, clean, is_number

_MOST_CELLS = 10**8
_PER_CELL = 200  # of memory
_ROWS_BETWEEN_CHECKS = 100


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else clean(str(value))


@contextlib.contextmanager
def opened_workbook(path: Path, **how: Any) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("Workbooks need an extra: install golfjax[excel].") from error
    try:
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            yield openpyxl.load_workbook(file, **how)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # from the zip or the XML reader
        raise ValueError(
            f"{path} is damaged, locked, or not an .xlsx workbook. Save it again as .xlsx or CSV."
        ) from error


def _rows(sheet: Any, max_memory: str | float | None) -> list[Row]:
    """Up to the last cell that holds anything. A sheet's declared size counts formats too."""
    sheet.reset_dimensions()
    remedy = f"Delete the stray cells far down or to the right in the sheet {sheet.title!r}"
    filled: dict[int, list[str]] = {}
    width = 0
    for line, values in enumerate(sheet.values, 1):
        if values.count(None) == len(values):
            continue
        last = max(place for place, value in enumerate(values) if value is not None)
        width = max(width, last + 1)
        check_cells([line, width], _MOST_CELLS, remedy)
        if not len(filled) % _ROWS_BETWEEN_CHECKS:
            check_reading(f"the sheet {sheet.title!r}", _PER_CELL * line * width, max_memory)
        filled[line] = list(map(_as_text, values[: last + 1]))
    check_reading(
        f"the sheet {sheet.title!r}", _PER_CELL * max(filled, default=0) * width, max_memory
    )
    rows = ((line, filled.get(line, [])) for line in range(1, max(filled, default=0) + 1))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _count_numbers(rows: list[Row]) -> int:
    return sum(is_number(cell) for row in rows for cell in row.cells)


def read_sheet(
    path: Path, sheet: str | None, max_memory: str | float | None
) -> tuple[list[Row], str]:
    """The rows and the name of the sheet. Sheets with hardly a number are notes."""
    with opened_workbook(path, read_only=True, data_only=True) as book:
        sheets = {own.title: _rows(own, max_memory) for own in book.worksheets}
    if sheet is None:
        counts = {name: _count_numbers(rows) for name, rows in sheets.items()}
        tables = [name for name, count in counts.items() if count >= min(10, max(counts.values()))]
        if len(tables) > 1:
            raise ValueError(f"Choose a sheet of {path} with --sheet ({', '.join(tables)}).")
        [sheet] = tables
    if sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}. The sheets are: {', '.join(sheets)}.")
    with opened_workbook(path, read_only=True) as book:
        typed = _rows(book[sheet], max_memory)
    formulas = {
        (row.line, i) for row in typed for i, cell in enumerate(row.cells) if cell[:1] == "="
    }
    results = (
        cell
        for row in sheets[sheet]
        for i, cell in enumerate(row.cells)
        if (row.line, i) in formulas
    )
    if formulas and not any(results):
        raise ValueError(
            f"The formulas of {path} have never been calculated, and would be taken for gaps. "
            "Open it in a spreadsheet and save it."
        )
    return sheets[sheet], sheet
