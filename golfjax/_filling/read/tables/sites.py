"""A table with a row for each site."""

from pathlib import Path

import pandas as pd

from ...notes import Notes
from ..paths import WORKBOOK_SUFFIXES
from .cells import decimal_mark, is_missing, is_number, parse_numbers
from .long_table import named_columns
from .rows import find_table, split_off_units
from .text import read_rows
from .workbook import read_sheet


def read_sites(path: Path, notes: Notes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every column as text, for one of them names the sites, and the numeric ones as numbers."""
    is_workbook = path.suffix.lower() in WORKBOOK_SUFFIXES
    rows, delimiter = (
        (read_sheet(path, None)[0], "") if is_workbook else read_rows(path, None, notes)
    )
    header, *body = find_table(split_off_units(rows)[0], path)
    header.cells[0] = header.cells[0] or "name"
    table, lines = named_columns([header, *body])
    mark = decimal_mark(body, delimiter)
    numbers = {
        name: parse_numbers(column, lines, mark)
        for name, column in table.items()
        if all(is_number(cell) or is_missing(cell) for cell in column)
    }
    return pd.DataFrame(table), pd.DataFrame(numbers)
