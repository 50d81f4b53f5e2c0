"""A table with a row for each site."""

from pathlib import Path

import numpy as np
import pandas as pd

from ...notes import Notes
from ...options import Options
from .cells import decimal_mark, is_number, parse_numbers
from .columns import Spelling
from .files import plain_rows
from .frames import frame_columns, open_parquet
from .layouts import as_columns


def read_sites(path: Path, kind: str | None, notes: Notes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every column as text, for one of them names the sites, and the numeric ones as numbers."""
    if kind == "Parquet":
        table = frame_columns(open_parquet(path, Options()), Options())
        table.pop("index", None)
    else:
        rows, delimiter = plain_rows(path, kind, notes)
        rows[0].cells[0] = rows[0].cells[0] or "name"
        table = as_columns(rows, Spelling(decimal_mark(rows[1:], delimiter)))
    texts = {}
    numbers = {}
    for name, column in table.items():
        texts[name] = np.array(column.texts, object)[column.codes]
        if column.kind in ("number", "missing"):
            cells = [cell if is_number(cell) else "" for cell in texts[name]]
            numbers[name] = parse_numbers(cells, column.lines, column.spelling.decimal)
    return pd.DataFrame(texts), pd.DataFrame(numbers)
