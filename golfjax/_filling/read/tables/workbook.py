"""The cells of an Excel workbook as rows of text, through the optional openpyxl."""

import datetime
import warnings
from pathlib import Path
from typing import Any

from .cells import Row, clean, is_number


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
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(path, data_only=not formulas)
    except PermissionError:
        raise
    except Exception as error:  # from the zip or the XML reader
        raise ValueError(
            f"{path} is damaged, locked, or not an .xlsx workbook. Save it again as .xlsx or CSV."
        ) from error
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
    return [row for row in sheets[sheet] if not row.is_comment], sheet
