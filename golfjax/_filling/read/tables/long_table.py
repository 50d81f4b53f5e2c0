"""A table with one row for each cell, as a grid."""

import numpy as np
import pandas as pd
import xarray as xr

from ...memory import check_memory, memory_needed
from ...names import LEVEL_NAMES, X_NAMES, Y_NAMES, bare, names_station
from ...notes import Notes
from ...options import Options, as_list
from .cells import Row, is_number, is_text
from .columns import Parser, names_coordinate
from .rows import without_padding
from .times import Columns, combine_time


def _coordinate_columns(table: Columns, dated: list[str], asked: list[str]) -> list[str]:
    """Those with a coordinate's name, and then as many leading ones as tell the rows apart."""
    last = list(table)[-1]
    candidates = [name for name in table if name not in (asked or [last])]
    if not asked and (last in dated or (names_coordinate(last) and bare(last) not in LEVEL_NAMES)):
        candidates = list(table)
    dims = [name for name in candidates if names_coordinate(name) or name in dated]
    if not dims:
        return candidates
    for name in candidates:
        rows = list(zip(*(table[dim] for dim in dims), strict=True))
        repeats = 2 * len(set(table[name])) <= len(rows)
        if len(set(rows)) < len(rows) and name not in dims and repeats and all(table[name]):
            dims.append(name)
    return [name for name in table if name in dims]


def _follows(frame: pd.DataFrame, name: str, leader: str) -> bool:
    """Whether rows that agree in `leader` agree in `name`."""
    return bool(frame.groupby(leader)[name].nunique(dropna=False).max() == 1)


def _scattered_pair(keys: pd.DataFrame) -> list[str]:
    """The x and y columns, if their points share too few rows and columns to be a grid."""
    pair = [next((n for n in keys if bare(n) in names), "") for names in (X_NAMES, Y_NAMES)]
    if not all(pair):
        return []
    points, sides = len(keys[pair].drop_duplicates()), keys[pair].nunique()
    return pair if 2 * points <= sides.prod() and points < 3 * sides.min() else []


def _find_owners(keys: pd.DataFrame, notes: Notes) -> dict[str, str]:
    """For each column that is no dimension of its own, the one that it describes.

    Adds a station column to `keys` if only their positions tell the stations apart.
    """
    times = [name for name in keys if keys[name].dtype.kind == "M" or bare(name) == "time"]
    owners = {name: times[0] for name in times[1:] if _follows(keys, name, times[0])}
    stations = sorted(filter(names_station, keys), key=lambda name: -keys[name].nunique())
    if not stations and (pair := _scattered_pair(keys)):
        if times and keys[times[0]].is_unique:  # a track
            return owners | dict.fromkeys(pair, times[0])
        stations, place = ["station"], list(keys).index(pair[0])
        keys.insert(place, "station", keys.groupby(pair, sort=False).ngroup())
        notes.say(f"{keys.station.nunique()} stations are told apart by {' and '.join(pair)}.")
    for name in keys if stations else ():
        if name not in (stations[0], *owners) and _follows(keys, name, stations[0]):
            owners[name] = stations[0]
    return owners


def _check_grid(keys: pd.DataFrame, lines: list[int], options: Options) -> None:
    remedy = "If the rows are scattered points, add a station column that names each, or bin them"
    sizes = keys.nunique().to_dict()
    check_memory(sizes, memory_needed(sizes, sizes), options.max_memory, remedy)
    if (repeated := keys.duplicated()).any():
        raise ValueError(
            f"Line {lines[repeated.argmax()]} has duplicate coordinates ({', '.join(keys)}). "
            "Drop or average the duplicates, or name the coordinate columns with --dims."
        )


def named_columns(rows: list[Row]) -> tuple[dict[str, tuple[str, ...]], list[int]]:
    header, *body = without_padding(rows) if len(rows[0].cells) > 1 else rows
    if not body or len(set(header.cells)) < len(header.cells):
        raise ValueError(f"Line {header.line} must name each column once, with data below it.")
    columns = zip(header.cells, zip(*(row.cells for row in body), strict=True), strict=True)
    return {name: column for name, column in columns if name}, [row.line for row in body]


def read_long_table(rows: list[Row], parser: Parser, options: Options, notes: Notes) -> xr.Dataset:
    (table, lines), dims = named_columns(rows), options.dims
    first = next(iter(table))
    asked = options.matching(
        n for n in table if not names_coordinate(n) or n in as_list(options.var)
    )
    dated = [n for n in table if n not in asked and parser.holds_dates(n, table[n], n == first)]
    labels: dict[str, np.ndarray] = {}
    if not dims or "time" in set(dims) - table.keys():
        others = {name: column for name, column in table.items() if name not in asked}
        if combined := combine_time(others, dated[0] if dated else None, parser, lines):
            times, parts = combined
            notes.say(f"The time is made of {', '.join(parts)}.")
            name = dated[0] if dated and not dims else "time"
            renamed = {
                name if n == parts[0] else n: c for n, c in table.items() if n not in parts[1:]
            }
            table = renamed | {name: tuple(map(str, times))}
            labels[name], dated = times, [name, *dated[1:]]
    for absent in {*(dims or ()), *asked} - {*table}:
        raise ValueError(f"There is no column {absent!r}. The columns are: {', '.join(table)}.")
    names = list(dims or _coordinate_columns(table, dated, asked))
    keys = pd.DataFrame(
        {
            n: labels[n] if n in labels else parser.labels(n, table[n], lines, n == first)
            for n in names
        }
        or {"row": np.arange(len(lines))}
    )
    owners = _find_owners(keys, notes)
    axes = [name for name in keys if name not in owners]
    station = next(filter(names_station, axes), None)
    has_places = any(bare(name) in X_NAMES | Y_NAMES for name in owners)
    if station and keys[station].is_unique and owners and not dims and not has_places:
        raise ValueError(
            f"Every row has its own {station!r}. Name the coordinate columns with --dims."
        )
    _check_grid(keys[axes], lines, options)

    is_wide = len(names) == 1 and options.sites is not None
    values = {
        name: parser.numbers(column, lines)
        for name, column in table.items()
        if name not in names
        and (
            name in asked
            or any(map(is_number, column))
            or (is_wide and not any(map(is_text, column)))
        )
    }
    frame = keys.assign(**values)
    # A height or a number that never changes at a station describes it, and is not to be filled.
    if station and len(axes) > 1:
        steady = [name for name in values if name not in asked and _follows(frame, name, station)]
        owners |= dict.fromkeys(steady if len(steady) < len(values) else (), station)
    dataset = frame.drop(columns=list(owners)).set_index(axes).sort_index().to_xarray()
    dataset = dataset.assign_coords(
        {name: np.unique(keys[name].tolist()) for name in axes if _is_text(keys[name])}
    )
    for name, owner in owners.items():
        column = frame.groupby(owner)[name].first()
        dataset[name] = owner, np.array(column.tolist()) if _is_text(column) else column.to_numpy()
    dataset = dataset.set_coords([name for name in owners if name in keys])
    dataset.encoding["is_wide"] = len(names) == 1
    return dataset


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O"
