"""The grid that --grid asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import phrases
from ..interpret.axes import unwrap
from ..interpret.companions import Files
from ..interpret.coordinates import as_dates
from ..interpret.variables import companions
from ..memory import check_memory, memory_needed
from ..notes import Notes
from ..options import Options
from .positions import Positions, find_positions

_ROUNDING = 1e-9


def _in_own_units(given: Any, coordinate: xr.DataArray, positions: Positions) -> float:
    size, metres = phrases.grid_step(given)
    if metres is None:
        return size
    if positions.metres is None:
        raise ValueError(
            f"--grid is {given}, but {coordinate.name!r} has no units of length. Give a bare "
            "number, in the coordinates' own units."
        )
    step = size * metres / positions.metres
    if positions.is_geographic and coordinate is positions.x:
        step /= np.cos(np.radians(np.nanmin(positions.y) / 2 + np.nanmax(positions.y) / 2))
    return step


def _span(coordinate: xr.DataArray, step: float, positions: Positions) -> tuple[float, int, float]:
    """The first node, their number and their step, on whose multiples they cover the data."""
    values = coordinate.values[np.isfinite(coordinate.values)].astype(float)
    is_longitude = positions.is_geographic and coordinate is positions.x
    if is_longitude:
        west = -180.0 if values.min() < 0 else 0.0
        values = unwrap(values)
        values -= 360 * (values.min() >= west + 360)
        if np.ptp(values) + 2 * step > 360 or np.ptp(values) > 340:
            count = max(round(360 / step), 1)
            return west, count, 360 / count
    first = np.floor(values.min() / step + _ROUNDING)
    last = np.ceil(values.max() / step - _ROUNDING)
    if positions.is_geographic and not is_longitude:
        first = max(first, np.ceil(-90 / step - _ROUNDING))
        last = min(last, np.floor(90 / step + _ROUNDING))
    return first * step, int(last - first) + 1, step


def _times(positions: Positions, step: Any, notes: Notes) -> np.ndarray | None:
    time = positions.time
    if time is None:
        return None
    dates = as_dates(time)
    distinct = np.unique(time.values if dates is None else dates)
    if step is not None and distinct.dtype.kind == "M":
        length = phrases.duration(str(step))
        return pd.date_range(
            pd.Timestamp(distinct[0]).floor(length), distinct[-1], freq=length
        ).values
    if step is not None:
        return np.arange(distinct[0], distinct[-1] + float(step) / 2, float(step))
    if time.dims != positions.x.dims or 10 * len(distinct) <= time.size:
        return distinct
    notes.say(
        f"The readings share no steps, so the map is of their middle time. --grid {time.name}=1d "
        "gives one for each day."
    )
    return distinct[[len(distinct) // 2]]


def _from_steps(
    steps: Mapping[str | None, Any], positions: Positions, options: Options, notes: Notes
) -> xr.Dataset:
    axes = {str(own.name): own for own in (positions.y, positions.x)}
    clock = None if positions.time is None else str(positions.time.name)
    for name in steps.keys() - {None, clock, *axes}:
        raise ValueError(f"--grid names {name!r}. Choose from {[*axes, *filter(None, [clock])]}.")
    spans = {}
    for name, coordinate in axes.items():
        given = steps.get(name, steps.get(None))
        if given is None and not positions.is_grid:
            raise ValueError(f"--grid gives no step for {name!r}. Add one, as in --grid {name}=1.")
        if given is not None:
            spans[name] = _span(coordinate, _in_own_units(given, coordinate, positions), positions)
    times = _times(positions, clock and steps.get(clock), notes)
    coords: dict = {} if times is None else {clock: times}
    sizes = {name: spans[name][1] if name in spans else own.size for name, own in axes.items()}
    _check_size(sizes | {name: len(own) for name, own in coords.items()}, options)
    for name, coordinate in axes.items():
        values = coordinate.values
        if name in spans:
            first, count, step = spans[name]
            values = np.round(first + step * np.arange(count), 10)
        coords[name] = name, values, {k: v for k, v in coordinate.attrs.items() if k != "bounds"}
    return xr.Dataset(coords=coords)


def _check_size(sizes: Mapping[Any, int], options: Options) -> None:
    # Each cell's place and its draws are held as well as the result.
    needed = memory_needed(dict(sizes) | {"copies": 3}, {}, None, options.ensemble)
    check_memory(sizes, needed, options.max_memory, "Give --grid a longer step")


def _from_file(
    given: xr.Dataset, positions: Positions, options: Options, notes: Notes
) -> xr.Dataset:
    theirs = find_positions(given, positions.is_geographic)
    if theirs is None or theirs.is_geographic != positions.is_geographic:
        names = f"{positions.x.name} and {positions.y.name}"
        raise ValueError(f"The --grid has no coordinates like {names}. Give one that has.")
    grid = given[sorted(companions(given) & set(given.data_vars))].assign_coords(given.coords)
    space = {*theirs.x.dims, *theirs.y.dims}
    has_times = theirs.time is not None and positions.time is not None
    kept = space | set(theirs.time.dims if has_times and theirs.time is not None else ())
    grid = grid.drop_vars([k for k, v in grid.coords.items() if not set(v.dims) <= kept])
    if not has_times and positions.time is not None:
        grid = grid.assign_coords({positions.time.name: _times(positions, None, notes)})
    _check_size({dim: grid.sizes[dim] for dim in grid.coords.dims}, options)
    return grid.compute()


def blank_map(
    array: xr.DataArray, positions: Positions, files: Files, options: Options, notes: Notes
) -> xr.Dataset:
    """With a variable like `array`, all of whose cells are gaps. Time comes first, and x last."""
    if positions.level is not None:
        raise ValueError(f"A map is of one {positions.level.name!r}. Select one, or drop --grid.")
    given = next(iter(options.grid_templates), None)
    if given is None:
        grid = _from_steps(phrases.by_name(options.grid), positions, options, notes)
    else:
        found = given if isinstance(given, xr.Dataset | xr.DataArray) else files[str(given)]
        template = found.to_dataset(name="template") if isinstance(found, xr.DataArray) else found
        grid = _from_file(template, positions, options, notes)
    own = find_positions(grid, positions.is_geographic)
    assert own
    dims = list(dict.fromkeys([*own.y.dims, *own.x.dims]))
    dims = [dim for dim in grid.coords.dims if dim not in dims] + dims
    shape = [grid.sizes[dim] for dim in dims]
    attrs = {key: value for key, value in array.attrs.items() if key != "grid_mapping"}
    return grid.assign({array.name: (dims, np.full(shape, np.nan, array.dtype), attrs)})
