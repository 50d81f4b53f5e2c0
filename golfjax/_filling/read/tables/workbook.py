"""The cells of an Excel workbook as rows of text, through the optional openpyxl."""

import datetime
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ...memory import check_cells
from ..formats import check_unpacked_size
from .cells import Row, clean, is_number

_MOST_CELLS = 10**8


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else clean(str(value))


def _sheets(path: Path, formulas: bool) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("Workbooks need an extra: install golfjax[excel].") from error
    try:
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(path, data_only=not formulas)
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # from the zip or the XML reader
        raise ValueError(
            f"{path} is damaged, locked, or not an .xlsx workbook. Save it again as .xlsx or CSV."
        ) from error
    for sheet in book.worksheets:
        remedy = f"Delete the stray cells far down or to the right in the sheet {sheet.title!r}"
        check_cells([sheet.max_row, sheet.max_column], _MOST_CELLS, remedy)
    return {
        sheet.title: [Row(i, list(map(_as_text, row))) for i, row in enumerate(sheet.values, 1)]
        for sheet in book.worksheets
    }


def _count_numbers(rows: list[Row]) -> int:
    return sum(is_number(cell) for row in rows for cell in row.cells)


def read_sheet(path: Path, sheet: str | None) -> tuple[list[Row], str]:
    """The rows and the name of the sheet. Sheets with hardly a number are notes."""
    sheets = _sheets(path, formulas=False)
    if sheet is None:
        counts = {name: _count_numbers(rows) for name, rows in sheets.items()}
        tables = [name for name, count in counts.items() if count >= min(10, max(counts.values()))]
        if len(tables) > 1:
            raise ValueError(f"Choose a sheet of {path} with --sheet ({', '.join(tables)}).")
        [sheet] = tables
    if sheet not in sheets:
        raise ValueError(f"{path} has no sheet {sheet!r}. The sheets are: {', '.join(sheets)}.")
    results = [
        value
        for row, typed in zip(sheets[sheet], _sheets(path, formulas=True)[sheet], strict=True)
        for value, cell in zip(row.cells, typed.cells, strict=True)
        if cell.startswith("=")
    ]
    if results and not any(results):
        raise ValueError(
            f"The formulas of {path} have never been calculated, and would be taken for gaps. "
            "Open it in a spreadsheet and save it."
        )
    return sheets[sheet], sheet
