"""A table with one row for each cell, as a grid."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ...memory import check_memory
from ...names import X_NAMES, Y_NAMES
from ...options import Options
from .cells import Row, is_date, is_number
from .columns import COORDINATE_NAMES, LEVEL_NAMES, STATION_NAMES, Parser
from .rows import without_padding


def _coordinate_columns(table: dict[str, Sequence[str]], var: str | None) -> list[str]:
    """Those with a coordinate's name, and then as many leading ones as tell the rows apart."""
    candidates = [name for name in table if name != (var or list(table)[-1])]
    if var is None and list(table)[-1].lower() in COORDINATE_NAMES - LEVEL_NAMES:
        candidates = list(table)
    dims = [
        n
        for n in candidates
        if re.split(r"[ (\[]", n.lower())[0] in COORDINATE_NAMES or is_date(table[n][0])
    ]
    if not dims:
        return candidates
    for name in candidates:
        rows = list(zip(*(table[dim] for dim in dims), strict=True))
        repeats = 2 * len(set(table[name])) <= len(rows)
        if len(set(rows)) < len(rows) and name not in dims and repeats and all(table[name]):
            dims.append(name)
    return [name for name in table if name in dims]


def read_long_table(rows: list[Row], parser: Parser, options: Options) -> xr.Dataset:
    dims, var = options.dims, options.var
    header, *body = without_padding(rows) if len(rows[0].cells) > 1 else rows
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
    station = next((name for name in labels if name.lower() in STATION_NAMES), None)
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
    keys = pd.DataFrame(labels)
    remedy = (
        "If the rows are scattered points, add a station column that names each point, or bin them"
    )
    check_memory(keys.nunique().to_dict(), options.max_memory, remedy=remedy)
    repeated = keys.duplicated()
    if repeated.any():
        raise ValueError(
            f"Line {lines[repeated.argmax()]} has duplicate coordinates ({', '.join(labels)}). "
            "Drop or average the duplicates, or name the coordinate columns with --dims."
        )
    values = {
        name: parser.numbers(column, lines)
        for name, column in table.items()
        if name not in names and (name == var or any(map(is_number, column)))
    }
    dataset = keys.assign(**values).set_index(list(labels)).sort_index().to_xarray()
    dataset = dataset.assign_coords({k: np.unique(v) for k, v in labels.items()} | fixed)
    if var is None and len(dataset.data_vars) > 1 and len(names) == 1:
        raise ValueError(
            f"Choose one of the columns {', '.join(map(str, dataset.data_vars))} with --var, "
            "or pass --layout labelled to fill them together as a matrix."
        )
    return dataset


def _is_place(name: str) -> bool:
    return name.lower() in X_NAMES | Y_NAMES
