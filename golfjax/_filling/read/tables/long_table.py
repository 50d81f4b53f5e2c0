"""A table with one row for each cell, as a grid."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ... import phrases
from ...memory import check_cells, check_memory, memory_needed
from ...names import TIME_NAMES, X_NAMES, Y_NAMES, bare, limit_names, names_station
from ...notes import Notes, listed
from ...options import Options, as_list
from ...timeline.rounding import rounded
from ...timeline.zones import in_one_zone
from .columns import Column, Table, names_coordinate, rises
from .keys import are_points, combined, coordinate_columns, find_owners, follows, station_column
from .origin import Slots
from .times import Clock, combine_time, with_stated_zones

MOST_CELLS = 10**9


def _find_clocks(
    table: Table, asked: Collection[str], dims: Sequence[str] | None, notes: Notes
) -> tuple[Table, dict[str, Clock]]:
    """The table with any parts of a date as one column, and the times of each dated column."""
    first = next(iter(table.values()))
    others = {name: column for name, column in table.items() if name not in asked}
    dated = [own for own in others.values() if own.holds_dates(own is first)]
    clocks = {}
    may_combine = not dims or "time" in set(dims) - table.keys()
    if may_combine and (clock := combine_time(others, dated[0] if dated else None)):
        notes.say(f"The time is made of {', '.join(clock.columns)}.")
        name = dated[0].name if dated and not dims else "time"
        column = Column.of(name, clock.times.astype(str), first.lines, first.spelling)
        places = [name if own in clock.columns else own for own in table]
        table = {own: column if own == name else table[own] for own in places}
        clocks = {name: clock}
        dated = dated[1:]
    for own in dated:
        if not dims or own.name in dims:
            clocks[own.name] = Clock(own.labels(own is first), own.have_zones(), [own.name])
    for name, clock in list(clocks.items())[:1]:
        clocks[name] = with_stated_zones(clock, others)
        for used in clocks[name].columns[len(clock.columns) :]:
            notes.say(f"The times are taken from the zones in {used} to UTC.")
            table = {key: column for key, column in table.items() if key != used}
    return table, clocks


def _on_steps(
    keys: pd.DataFrame,
    axes: list[str],
    time: str,
    clock: Clock | None,
    options: Options,
    notes: Notes,
) -> phrases.Step | str | None:
    """Puts the `time` of the keys in UTC and on its steps, and returns what --step came to."""
    times = keys[time].to_numpy().copy()
    series = combined((keys[name].to_numpy() for name in axes if name != time), len(keys))
    given = phrases.step(options.step)
    if (zone := phrases.zone(options.timezone)) and clock and times.dtype.kind == "M":
        times = in_one_zone(times, clock.have_zones, series, zone, given, notes)
    keys[time], step = rounded(times, series, given, notes)
    if given in (None, "none"):  # only rounding may bring two readings together
        _refuse_duplicates(keys[axes].assign(**{time: times}), is_dated=clock is not None)
    if step is None and clock and series.any() and keys[time].nunique() > 0.75 * len(keys):
        notes.warn("The series share few of their times. --step puts them on one axis.")
    return step


def _refuse_duplicates(keys: pd.DataFrame, is_dated: bool = False) -> None:
    if any(rises(keys[name].to_numpy()) for name in keys):
        return
    if (repeated := keys.duplicated()).any():
        remedy = "If a clock went back, pass --timezone. Otherwise --step auto averages them"
        raise ValueError(
            f"Line {keys.index[repeated][0]} has duplicate coordinates ({', '.join(keys)}). "
            f"{remedy if is_dated else 'Average the duplicates'}, or name the coordinate columns "
            "with --dims."
        )


def _values(
    table: Table, keys: pd.DataFrame, asked: Collection[str], options: Options, notes: Notes
) -> dict[str, np.ndarray]:
    """The columns to fill, and those that options name."""
    rest = {name: column for name, column in table.items() if name not in keys}
    named = {given for given in options.companions if isinstance(given, str)}
    kinds = ("number", "missing") if options.sites else ("number",)
    measured = list(asked) or [name for name, column in rest.items() if column.kind in kinds]
    if not asked:
        counters = {name for name in measured if rest[name].is_counter}
        measured = [name for name in measured if name not in counters] or measured
        if left := sorted(rest.keys() - {*measured, *named, "index"}):
            notes.say(f"These columns are text, counters or empty, and not filled: {listed(left)}.")
    wanted = {*measured, *named}
    values = {}
    for name, column in rest.items():
        if name not in wanted:
            continue
        if column.kind == "text" and name not in asked:
            values[name] = np.array(column.texts)[column.codes]
            continue
        values[name], limits = column.measurements(notes)
        if limits is not None:
            values |= zip(limit_names(name), limits, strict=True)
    return values


def _as_table(dataset: xr.Dataset, table: Table, labels: dict[str, np.ndarray]) -> xr.Dataset:
    """With what the later stages know a table by."""
    lines = np.asarray(next(iter(table.values())).lines)
    slots = {}
    for name, variable in dataset.data_vars.variables.items():
        if name in table:
            places = np.broadcast_to(table[str(name)].place, lines.shape)
            slots[name] = Slots(
                lines, places, {str(dim): labels[str(dim)] for dim in variable.dims}
            )
        else:  # the limits of censored cells, which are not to be filled
            variable.encoding["borrowed"] = True
    dataset.encoding |= {"is_table": True, "slots": slots}
    return dataset


def _axis(labels: np.ndarray, series: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The coordinate, and each row's entry. A step has as many as any `series` has readings."""
    if rises(labels):
        return labels, np.arange(len(labels))
    distinct, places = np.unique(labels, return_inverse=True)
    if series is None:
        return distinct, places
    ranks = pd.Series(places).groupby([places, series]).cumcount().to_numpy()
    counts = pd.Series(ranks).groupby(places).max().to_numpy() + 1
    return np.repeat(distinct, counts), (np.cumsum(counts) - counts)[places] + ranks


def _plain(column: pd.Series) -> np.ndarray:
    return np.array(column.tolist()) if column.dtype.kind == "O" else column.to_numpy()


def _grid(
    keys: pd.DataFrame,
    owners: dict[str, str],
    time: str | None,
    values: dict[str, np.ndarray],
    options: Options,
) -> xr.Dataset:
    names = [name for name in keys if name not in owners]
    series = combined((keys[name].to_numpy() for name in names if name != time), len(keys))
    axes = {name: _axis(_plain(keys[name]), series if name == time else None) for name in names}
    sizes = {name: len(labels) for name, (labels, _) in axes.items()}
    remedy = "If the rows are scattered points, add a station column that names each, or bin them"
    if time:
        remedy = "If the stations keep other times, pass --step. " + remedy
    check_cells([*sizes.values(), *[len(values)] * (len(values) > 1)], MOST_CELLS, remedy)
    stored = sizes | {"variable": len(values)} if len(values) > 1 else sizes
    check_memory(stored, memory_needed(stored, sizes), options.max_memory, remedy)

    def spread(column: np.ndarray, dims: list[str]) -> xr.Variable:
        shape = [sizes[dim] for dim in dims]
        if len(dims) < len(names) or column.dtype.kind != "f":
            grid = np.zeros(shape, column.dtype)
        else:
            grid = np.full(shape, np.nan, column.dtype)
        grid[tuple(axes[dim][1] for dim in dims)] = column
        return xr.Variable(dims, grid, encoding={"is_column": True})

    coords = {name: labels for name, (labels, _) in axes.items()}
    described = {n: spread(_plain(keys[n]), [owner]) for n, owner in owners.items() if n in keys}
    variables = {n: spread(v, [owners[n]] if n in owners else names) for n, v in values.items()}
    return xr.Dataset(variables, coords | described)


def _points(keys: pd.DataFrame, values: dict[str, np.ndarray], notes: Notes) -> xr.Dataset:
    notes.say(f"Each row is a reading at its own {listed(list(keys))}.")
    columns = {n: xr.Variable("point", v, encoding={"is_column": True}) for n, v in values.items()}
    dataset = xr.Dataset(columns, {name: ("point", _plain(keys[name])) for name in keys})
    dataset.encoding["is_points"] = True
    return dataset


def read_long_table(table: Table, options: Options, notes: Notes) -> xr.Dataset:
    first = next(iter(table.values()))
    dims = options.dims
    given = as_list(options.var)
    fillable = (
        name
        for name, own in table.items()
        if not names_coordinate(name) and own.kind in ("number", "missing")
    )
    asked = dict.fromkeys(options.matching([*fillable, *(name for name in given if name in table)]))
    table, clocks = _find_clocks(table, asked, dims, notes)
    for absent in {*(dims or ()), *asked} - {*table}:
        raise ValueError(f"There is no column {absent!r}. The columns are: {listed([*table], 40)}.")
    times = {name: clock.times for name, clock in clocks.items()}
    names = list(dims or coordinate_columns(table, times, asked))
    check_cells([len(first.lines), len(names)], MOST_CELLS, "Name the coordinates with --dims")
    labels = {n: times[n] if n in times else table[n].labels(table[n] is first) for n in names}
    keys = pd.DataFrame(labels or {"row": np.arange(len(first.lines))}, index=first.lines)
    if are_points(keys):
        points = _points(keys, _values(table, keys, asked, options, notes), notes)
        return _as_table(points, table, {"point": np.arange(len(keys))})
    owners = find_owners(keys, notes)
    axes = [name for name in keys if name not in owners]
    station = station_column(keys[axes])
    has_places = any(bare(name) in X_NAMES | Y_NAMES for name in owners)
    if station and names_station(station) and keys[station].is_unique:
        is_alone = any(follows(labels[n], table[station].codes) for n in axes if n != station)
        if (owners or is_alone) and not dims and not has_places and len(keys) > 1:
            raise ValueError(
                f"Every row has its own {station!r}. Name the coordinate columns with --dims."
            )
    timed = [n for n in axes if keys[n].dtype.kind in "Mm"]
    timed += [n for n in axes if bare(n) in TIME_NAMES and keys[n].dtype.kind in "fi"]
    time = next(iter(timed), None)
    step = None
    if time:
        step = _on_steps(keys, axes, time, clocks.get(time), options, notes)
    values = _values(table, keys, asked, options, notes)
    # A height or a number that never changes at a station describes it, and is not to be filled.
    if station and len(axes) > 1:
        leader = pd.factorize(keys[station])[0]
        own = [name for name in values if name in table and name not in asked]
        steady = [name for name in own if follows(values[name], leader)]
        owners |= dict.fromkeys(steady if len(steady) < len(values) else (), station)
    dataset = _grid(keys, owners, time, values, options)
    if not time:
        _refuse_duplicates(keys[axes])
    dataset.encoding["step"] = step
    return _as_table(dataset, table, {name: keys[name].to_numpy() for name in axes})
