"""From a dimension and its coordinates to positions that a model can use."""

from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from ..._estimator.scene import ROUNDING, Axis
from ..names import (
    LEVEL_NAMES,
    TIME_NAMES,
    X_NAMES,
    Y_NAMES,
    bare,
    holds_dates,
    is_latitude,
    is_longitude,
    is_time,
    is_x,
    is_y,
    names_station,
)
from .coordinates import as_dates


def _offsets(coordinate: xr.DataArray) -> tuple[np.ndarray, float] | None:
    """Distances from the lowest value (seconds for dates) and that value, or None for labels."""
    values = coordinate.values
    if pd.isna(values).any() or (values.dtype.kind == "f" and np.isinf(values).any()):
        raise ValueError(
            f"The coordinate {coordinate.name!r} has missing values. Drop those entries."
        )
    if (dates := as_dates(coordinate)) is not None:
        values = dates
    if values.dtype.kind in "Mm":
        return (values - values.min()) / np.timedelta64(1, "s"), 0.0
    if holds_dates(values):
        return np.array([step.total_seconds() for step in values - values.min()]), 0.0
    if values.dtype.kind not in "fiu":
        return None
    # Subtract before converting: large integers lose their last digits as floats.
    values = values.astype({"f": float, "i": np.int64, "u": np.uint64}[values.dtype.kind])
    return (values - values.min()).astype(float), float(values.min())


def _epoch(dates: np.ndarray | None) -> float:
    if dates is None:
        return 0.0
    first = dates.min()
    if isinstance(first, cftime.datetime):
        return float(cftime.date2num(first, "seconds since 1970-01-01"))
    if dates.dtype.kind == "m":
        return first / np.timedelta64(1, "s")
    return float(np.datetime64(first, "ms").astype(np.int64)) / 1000


def in_seconds(coordinate: xr.DataArray) -> np.ndarray:
    """Since 1970, if it holds dates. Other times stay as they are."""
    dates = as_dates(coordinate)
    if dates is None:
        return coordinate.values.astype(float)
    offsets = np.asarray(dates - dates.min(), "m8[us]") / np.timedelta64(1, "s")
    return _epoch(dates) + offsets


def unwrap(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes that increase from the far side of the widest empty arc."""
    wrapped = longitudes % 360
    ring = np.unique(wrapped)
    arcs = np.diff(ring, prepend=ring[-1] - 360)
    start = ring[np.argmax(arcs > 0.75 * arcs.max())]
    return (wrapped - start) % 360 + start


def _in_cells(ordered: np.ndarray) -> tuple[np.ndarray, float]:
    """Increasing values as multiples of their usual spacing, with rounding noise removed."""
    offsets = ordered - ordered[0]
    index = np.arange(len(ordered), dtype=float)
    if len(ordered) == 1:
        return index, 1.0
    unit = offsets[-1] / index[-1]
    if (
        max(np.abs(offsets / unit - index).max(), np.abs(np.diff(offsets) / unit - 1).max())
        < ROUNDING
    ):
        return index, float(unit)
    unit = np.quantile(np.diff(offsets), 0.5, method="lower")
    return np.round(offsets / unit, 9), float(unit)


def _scattered_axis(name: str, coordinates: list[xr.DataArray], on_sphere: bool) -> Axis:
    latitude, longitude = (
        next(filter(test, coordinates), None) for test in (is_latitude, is_longitude)
    )
    if latitude is not None and longitude is not None:
        coordinates = [latitude, longitude]
    columns = [found[0] + found[1] for c in coordinates if (found := _offsets(c))]
    on_earth = latitude is not None and longitude is not None and np.abs(columns[0]).max() <= 90
    if on_earth and on_sphere:
        north, east = np.radians(columns)
        columns = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    elif on_earth:
        columns[1] = unwrap(columns[1]) * np.cos(np.radians(np.mean(columns[0])))
    points = np.stack(columns, 1)
    if not np.ptp(points, axis=0).any():
        raise ValueError(
            f"All sites along {name!r} have the same coordinates. Correct or drop them."
        )
    order = np.lexsort(points.T)
    if on_earth and on_sphere:
        return Axis(name, points[order], np.argsort(order))
    origin = points.min(0)
    unit = np.ptp(points, axis=0).max()
    positions = (points[order] - origin) / unit
    return Axis(
        name, positions, np.argsort(order), origin.sum(), unit, units=_units(coordinates[0])
    )


def _from_own_edge(longitudes: np.ndarray) -> np.ndarray | None:
    """Longitudes that start where the grid does, unless it has a much wider seam elsewhere."""
    turned = np.unwrap(longitudes, period=360)
    turned = turned if np.ptp(np.sign(np.diff(turned))) == 0 else longitudes
    widest = np.diff(np.sort(turned)).max()
    outside = 360 - np.ptp(turned)
    return turned if outside > 0.75 * widest or widest < 1.5 * 360 / len(turned) else None


def _site_positions(array: xr.DataArray, dim: Hashable) -> list[xr.DataArray]:
    """The coordinates that place each entry, if the dimension is a list of sites."""
    own = array[dim]
    numeric = [
        c
        for key, c in array.coords.items()
        if c.dims == (dim,) and key != dim and c.dtype.kind in "fiu"
        if not (names_station(key) or "cf_role" in c.attrs)
    ]
    if len(numeric) < 2 or is_time(own) or bare(dim) in X_NAMES | Y_NAMES:
        return []
    is_placed = any(map(is_x, numeric)) and any(map(is_y, numeric))
    # Numbers along a transect or down a profile are positions. Other numbers name the sites.
    is_measure = str(own.attrs.get("units", "1")) != "1" or bare(dim) in {*LEVEL_NAMES, "distance"}
    is_identifier = own.dtype.kind != "f" or (is_placed and not is_measure)
    return numeric if is_identifier else []


def _units(coordinate: xr.DataArray) -> str:
    if is_latitude(coordinate) or is_longitude(coordinate):
        return "degrees"
    return str(coordinate.attrs.get("units", ""))


def describe_axis(
    array: xr.DataArray, dim: Hashable, own_edge: bool = False, on_sphere: bool = True
) -> Axis:
    """With `own_edge`, a global longitude starts where the data do, and does not wrap."""
    name = str(dim)
    index = np.arange(array.sizes[dim])
    others = [c for key, c in array.coords.items() if c.dims == (dim,) and key != dim]
    coordinate = array[dim]
    duplicated = pd.Index(coordinate.values).duplicated()
    if duplicated.any() and not pd.isna(coordinate.values).any():
        raise ValueError(
            f"The coordinate {name!r} holds {coordinate.values[duplicated][0]} more than once. "
            "Drop or average the duplicates."
            + " If they are local times, pass --timezone; --step auto averages them."
            * is_time(coordinate)
        )
    if sites := _site_positions(array, dim):
        return _scattered_axis(name, sites, on_sphere)
    clocks = [c for c in others if bare(c.name) in TIME_NAMES and as_dates(c) is not None]
    if clocks and name == "band":
        coordinate = clocks[0]
    if dim not in array.coords and len(usable := [c for c in others if _offsets(c)]) == 1:
        coordinate = usable[0]
    temporal = is_time(coordinate) or as_dates(coordinate) is not None or name.lower() in TIME_NAMES
    found = _offsets(coordinate)
    if found is None:
        return Axis(name, index.astype(float), index, is_time=temporal, is_labelled=not temporal)
    values, origin = found
    if len(np.unique(values)) < len(values):
        raise ValueError(
            f"The coordinate {coordinate.name!r} has duplicates. Drop or average them."
        )
    on_circle = is_longitude(coordinate) and (dim in array.coords or bool(others))
    on_circle = on_circle and values.max() < 360.001 and abs(origin) <= 360
    if on_circle and own_edge and (turned := _from_own_edge(values + origin)) is not None:
        values = turned
        origin = 0.0
        on_circle = False
    if on_circle:
        # With both end points, the last meridian is the first one again.
        values = unwrap(np.where(values > 359.999, 0, values) + origin)
        origin = 0.0
    ordered, places = np.unique(values, return_inverse=True)
    positions, unit = _in_cells(ordered)
    is_global = (
        on_circle and positions[-1] == len(ordered) - 1 and abs(360 / unit - len(ordered)) < 0.25
    )
    dates = as_dates(coordinate)
    return Axis(
        name,
        positions,
        places,
        origin + ordered[0],
        unit,
        is_time=temporal,
        periodic=bool(is_global),
        is_labelled=names_station(name),
        is_dated=dates is not None,
        epoch=_epoch(dates),
        units=_units(coordinate),
    )


def as_slices(index: Mapping[Any, np.ndarray]) -> dict[Any, np.ndarray | slice]:
    """Files read evenly spaced entries far faster as a slice."""

    def simplest(entries: np.ndarray) -> np.ndarray | slice:
        steps = np.unique(np.diff(entries))
        if len(steps) > 1 or not len(entries) or (steps < 1).any():
            return entries
        return slice(int(entries[0]), int(entries[-1]) + 1, int(steps.max(initial=1)))

    return {dim: simplest(entries) for dim, entries in index.items()}
