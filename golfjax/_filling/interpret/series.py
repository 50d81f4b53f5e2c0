"""Many files as one series along time."""

import itertools
import re
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .. import dates
from ..names import is_time
from ..notes import Notes
from .axes import ROUNDING
from .coordinates import as_dates
from .packing import unpack
from .variables import companions, grid_mappings

_DATE_ATTRIBUTES = ("time_coverage_start", "start_time", "start_date", "RANGEBEGINNINGDATE", "date")
_DAYS_IN_MONTH = 365.25 / 12


def _time_coordinate(array: xr.DataArray) -> xr.DataArray | None:
    """One that runs along a dimension, or else one that dates the whole file."""
    times = [c for c in array.coords.values() if c.ndim <= 1 and is_time(c) and c.dtype.kind != "m"]
    return min(
        times, key=lambda c: (-c.ndim, c.name != "valid_time", c.name not in c.dims), default=None
    )


def _from_contents(datasets: list[xr.Dataset], name: str) -> list[np.ndarray] | None:
    coordinates = [_time_coordinate(dataset[name]) for dataset in datasets]
    if present := [c for c in coordinates if c is not None]:
        dated = [as_dates(c) for c in present]
        if len(present) == len(datasets) and all(found is not None for found in dated):
            return dated  # type: ignore[return-value]
        same_units = len({str(c.attrs.get("units")) for c in present}) == 1
        if len(present) == len(datasets) and same_units:
            return [c.values.ravel() for c in present]
    for key in _DATE_ATTRIBUTES:
        texts = [str((dataset.attrs | dataset[name].attrs).get(key, "")) for dataset in datasets]
        if all(re.match(r"\d{4}", text) for text in texts):
            found = dates.from_text(texts)
            if not pd.isna(found).any():
                return list(found[:, None])
    return None


def _times(
    files: Mapping[Path, xr.Dataset], name: str, dim: Hashable, notes: Notes
) -> list[np.ndarray]:
    paths, found = list(files), _from_contents(list(files.values()), name)
    lengths = [dataset.sizes.get(dim, 1) for dataset in files.values()]
    if found is None or not pd.Index(np.concatenate(found)).is_unique:
        named = dates.from_names([p.name for p in paths])
        named = dates.from_names([str(p) for p in paths]) if named is None else named
        if named is not None and set(lengths) == {1}:
            notes.say("The files are dated by their names.")
            found = list(named[:, None])
    if found is None or list(map(len, found)) != lengths:
        raise ValueError(
            f"Neither the contents nor the names of the files, such as {paths[0]}, give their "
            "dates. Put one in each name, as in sst_20210601, or fill them one by one."
        )
    owners, times = np.repeat(np.array(paths), lengths), pd.Index(np.concatenate(found))
    if not times.is_unique:
        time = times[times.duplicated()][0]
        first, second = owners[times == time][:2]
        raise ValueError(f"{first} and {second} both hold the time {time}. Leave one of them out.")
    return found


def _grid_difference(first: xr.Dataset, other: xr.Dataset, name: str, dim: Hashable) -> str | None:
    ours, theirs = (
        {d: n for d, n in data[name].sizes.items() if d != dim} for data in (first, other)
    )
    if ours != theirs:
        return f"shapes, {ours} and {theirs}"
    if str(first[name].attrs.get("units")) != str(other[name].attrs.get("units")):
        return "units"
    for key, coordinate in first[name].coords.items():
        if dim in coordinate.dims or not coordinate.ndim:
            continue
        same = key in other.coords and coordinate.variable.equals(other[key].variable)
        if (
            not same
            and key in other.coords
            and coordinate.dtype.kind == "f"
            and coordinate.size > 1
        ):
            cell = np.nanmedian(np.abs(np.diff(coordinate.values.ravel())))
            same = np.allclose(coordinate, other[key], rtol=0, atol=cell / 100, equal_nan=True)
        if not same:
            return f"{key!r} coordinates"
    projections = (
        [
            {k: str(v) for k, v in data[m].attrs.items() if k != "GeoTransform"}
            for m in grid_mappings(data, name)
        ]
        for data in (first, other)
    )
    return "projections" if next(projections) != next(projections) else None


def _absent_steps(times: np.ndarray) -> np.ndarray:
    """The times that a regular series skips. If most are skipped, it is not regular."""
    steps = np.diff(times)
    if len(steps) < 2:
        return times[:0]
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    ratios = (steps / usual).astype(float)
    counts = np.maximum(np.round(ratios), 1).astype(int)
    # Composites start afresh each year, which cuts one step short.
    uneven = np.abs(ratios - counts) > ROUNDING
    if uneven.mean() > 0.1 or counts.sum() > 2 * len(times):
        return times[:0]
    months = 0.0 if times.dtype.kind != "M" else usual / np.timedelta64(1, "D") / _DAYS_IN_MONTH
    absent = []
    for (start, end), count in zip(itertools.pairwise(times), counts, strict=True):
        for i in range(1, count):
            if months > 0.9 and abs(months - round(months)) < 0.1:
                date, later = pd.Timestamp(start), i * round(months)
                offset = (
                    pd.offsets.MonthEnd(later) if date.is_month_end else pd.DateOffset(months=later)
                )
                absent.append((date + offset).to_datetime64())
            else:
                is_even = abs((end - start) / usual - count) <= ROUNDING
                absent.append(start + ((end - start) * i / count if is_even else usual * i))
    return np.array(absent).astype(times.dtype)


def _stacked(arrays: list[xr.DataArray], dim: Hashable, is_target: bool) -> xr.Variable:
    """Each file has its own packing. What is the same in every file has no time."""
    flags = {k: v for k, v in arrays[0].attrs.items() if k.startswith("flag_") and not is_target}
    arrays = [unpack(array) for array in arrays]
    parts = [
        a.variable if dim in a.dims else a.variable.set_dims({dim: 1, **a.sizes}) for a in arrays
    ]
    first = parts[0].isel({dim: 0})
    if is_target or not all(part.broadcast_equals(first) for part in parts):
        first = xr.Variable.concat([part.transpose(*parts[0].dims) for part in parts], dim)
    first.encoding, first.attrs = arrays[0].encoding, first.attrs | flags
    return first


def series_sizes(
    files: Mapping[Path, xr.Dataset], name: str
) -> tuple[Hashable, dict[Hashable, int]]:
    """The dimension along which the files are joined, and the shape of them all."""
    first = next(iter(files.values()))[name]
    time = _time_coordinate(first)
    dim = time.dims[0] if time is not None and time.ndim else "time"
    steps = sum(dataset.sizes.get(dim, 1) for dataset in files.values())
    return dim, {dim: steps} | {d: size for d, size in first.sizes.items() if d != dim}


def join(
    files: Mapping[Path, xr.Dataset], targets: list[str], others: list[str], notes: Notes
) -> xr.Dataset:
    """The `targets` are to be filled, and the `others` are needed too."""
    names = list(dict.fromkeys([*targets, *others]))
    (first_path, first), dim = next(iter(files.items())), series_sizes(files, names[0])[0]
    for path, dataset in files.items():
        for name in set(names) - set(dataset.variables):
            raise ValueError(f"{path} has no variable {name!r}. Leave that file out.")
        if difference := _grid_difference(first, dataset, names[0], dim):
            raise ValueError(
                f"{first_path} and {path} are not on the same grid: they have different "
                f"{difference}. Regrid them, or fill them one by one."
            )
    times = np.concatenate(_times(files, names[0], dim, notes))
    absent = _absent_steps(np.sort(times))
    notes.say(
        f"Joined {len(files)} files along {dim}."
        + f" Absent steps are gaps: {len(absent)}." * bool(len(absent))
    )

    moving = [
        k for k, v in first.variables.items() if dim in v.dims or (not v.ndim and is_time(first[k]))
    ]
    unused = set(first.data_vars) - companions(first)
    joined = first.drop_vars(
        {*moving, *unused} - {n for n in names if n in first.coords and n not in moving}
    )
    for name in names:
        joined[name] = _stacked([dataset[name] for dataset in files.values()], dim, name in targets)
    clock = _time_coordinate(first[names[0]])
    is_kept = clock is not None and clock.dtype.kind == times.dtype.kind
    joined.coords[dim] = dim, times, clock.attrs if clock is not None and is_kept else {}
    bounds = str(joined[dim].attrs.get("bounds"))
    if not len(absent) and all(bounds in d and dim in d[bounds].dims for d in files.values()):
        joined[bounds] = xr.Variable.concat([d[bounds].variable for d in files.values()], dim)
    joined = joined.reindex({dim: np.sort(np.concatenate([times, absent]))})
    if clock is not None and is_kept:
        joined[dim].encoding = {
            k: clock.encoding[k] for k in ("units", "calendar") if k in clock.encoding
        }
    # An attribute such as the time of coverage is true of one file only.
    joined.attrs = {
        key: value
        for key, value in first.attrs.items()
        if all(np.array_equal(value, dataset.attrs.get(key, [])) for dataset in files.values())
    }
    joined.encoding = {"group": first.encoding.get("group", ""), "absent": {dim: absent}}
    return joined
