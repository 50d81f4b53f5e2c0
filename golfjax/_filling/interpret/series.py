"""Many files as one series along time."""

import dataclasses
import re
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from .. import dates
from ..names import is_time
from ..notes import Notes
from ..read.lazy import OnDemand
from .axes import as_slices
from .coordinates import as_dates
from .packing import unpack
from .variables import companions, grid_mappings

_DATE_ATTRIBUTES = ("time_coverage_start", "start_time", "start_date", "RANGEBEGINNINGDATE", "date")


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
    paths = list(files)
    found = _from_contents(list(files.values()), name)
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
    distinct = list(map(np.unique, found))  # a table may have several readings on a step
    owners = np.repeat(np.array(paths), list(map(len, distinct)))
    times = pd.Index(np.concatenate(distinct))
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


@dataclasses.dataclass
class _Steps(OnDemand):
    """One variable of many files, read as needed, each under its own packing.

    Step i is `entries[i]` of the file `owners[i]`.
    """

    arrays: list[xr.DataArray]
    owners: np.ndarray
    entries: np.ndarray
    dim: Hashable
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    def _read(self, key: tuple) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        index = dict(zip(self.dims, map(np.ravel, chosen), strict=True))
        values = np.full([part.size for part in chosen], np.nan, self.dtype)
        by_step = np.moveaxis(values, self.dims.index(self.dim), 0)
        steps = index.pop(self.dim)
        for owner in set(self.owners[steps]):
            is_own = self.owners[steps] == owner
            wanted = index | {self.dim: self.entries[steps[is_own]]}
            part = self.arrays[owner].isel(as_slices(wanted), missing_dims="ignore")
            by_step[is_own] = unpack(part).transpose(..., *index).values
        return values.reshape([size for part in chosen for size in part.shape])


def _stacked(
    arrays: list[xr.DataArray],
    dim: Hashable,
    steps: np.ndarray,
    lengths: list[int],
    is_target: bool,
) -> xr.Variable:
    """`steps` number the files' steps in turn. What is the same in every file has no time."""
    heads = [unpack(array.head(1)) for array in arrays]
    flags = {k: v for k, v in arrays[0].attrs.items() if k.startswith("flag_") and not is_target}
    attrs = heads[0].attrs | flags
    encoding = heads[0].encoding
    if not is_target:
        first = unpack(arrays[0].isel({dim: 0}, missing_dims="ignore")).variable
        if all(unpack(array).variable.broadcast_equals(first) for array in arrays):
            return xr.Variable(first.dims, first.data, attrs, encoding)
    owners = np.repeat(np.arange(len(arrays)), lengths)[steps]
    entries = np.concatenate([*map(np.arange, lengths)])[steps]
    sizes = ({} if dim in arrays[0].dims else {dim: 0}) | dict(arrays[0].sizes) | {dim: len(steps)}
    dtype = np.result_type(*{head.dtype for head in heads})
    bare = [array.drop_vars(list(array.coords)) for array in arrays]
    lazy = _Steps(bare, owners, entries, dim, tuple(sizes), tuple(sizes.values()), dtype)
    return xr.Variable(tuple(sizes), lazy.lazily(), attrs, encoding)


def join(
    files: Mapping[Path, xr.Dataset], targets: list[str], others: list[str], notes: Notes
) -> xr.Dataset:
    """The `targets` are to be filled, and the `others` are needed too."""
    names = list(dict.fromkeys([*targets, *others]))
    first_path, first = next(iter(files.items()))
    clock = _time_coordinate(first[names[0]])
    dim = clock.dims[0] if clock is not None and clock.ndim else "time"
    for path, dataset in files.items():
        for name in set(names) - set(dataset.variables):
            raise ValueError(f"{path} has no variable {name!r}. Leave that file out.")
        if difference := _grid_difference(first, dataset, names[0], dim):
            raise ValueError(
                f"{first_path} and {path} are not on the same grid: they have different "
                f"{difference}. Regrid them, or fill them one by one."
            )
    times = np.concatenate(_times(files, names[0], dim, notes))
    notes.say(f"Joined {len(files)} files along {dim}.")

    moving = [
        k for k, v in first.variables.items() if dim in v.dims or (not v.ndim and is_time(first[k]))
    ]
    unused = set(first.data_vars) - companions(first)
    joined = first.drop_vars(
        {*moving, *unused} - {n for n in names if n in first.coords and n not in moving}
    )
    is_kept = clock is not None and clock.dtype.kind == times.dtype.kind
    joined.coords[dim] = dim, times, clock.attrs if clock is not None and is_kept else {}
    bounds = str(joined[dim].attrs.get("bounds"))
    if all(bounds in d and dim in d[bounds].dims for d in files.values()):
        joined[bounds] = xr.Variable.concat([d[bounds].variable for d in files.values()], dim)
    steps = np.argsort(times, kind="stable")
    joined = joined.isel({dim: steps})
    lengths = [dataset.sizes.get(dim, 1) for dataset in files.values()]
    for name in names:
        arrays = [dataset[name] for dataset in files.values()]
        joined[name] = _stacked(arrays, dim, steps, lengths, name in targets)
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
    joined.encoding = {
        k: v for k, v in first.encoding.items() if k in ("group", "is_table", "step")
    }
    joined.encoding["is_series"] = True
    return joined
