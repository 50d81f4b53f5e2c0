"""CSV output."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..read.tables.cells import is_number


def _as_text(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from taking text for a formula or a number."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and (re.match(r"\s*[=+\-@]|[\t\r']", value) or is_number(value)):
        return f"'{value}"
    return value


def write_csv(dataset: xr.Dataset, names: list[str], path: Path) -> None:
    """A row for each cell, and a column for each variable and each ensemble member."""
    dims = dataset[names[0]].dims
    flat = dataset.drop_vars(
        [k for k, v in dataset.variables.items() if not v.ndim or set(v.dims) - set(dims)]
    )
    table = flat.to_dataframe(dim_order=dims).reset_index()
    table = table[sorted(table.columns, key=lambda column: column in flat.data_vars)]
    draws = {
        f"{name}_ensemble_{i}": np.ravel(member)
        for name in names
        for i, member in enumerate(dataset.get(f"{name}_ensemble", ()))
    }
    table = pd.concat([table, pd.DataFrame(draws)], axis=1)
    write_frame(table, path)


def write_frame(table: pd.DataFrame, path: Path) -> None:
    for column in table.select_dtypes(exclude=["number", "datetime", "timedelta"]):
        table[column] = table[column].map(_as_text)
    table.rename(columns=_as_text).to_csv(path, index=False)
