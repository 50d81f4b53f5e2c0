"""Decoding coordinates: their packing, and the dates that they stand for."""

import contextlib
import re
import warnings
from collections.abc import Hashable

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from .. import dates
from ..names import LATITUDE_NAMES, LONGITUDE_NAMES, holds_dates, is_time, is_x, is_y, names_date
from .packing import STORAGE_ATTRIBUTES, unpack
from .variables import arrays_of, companions

_CELLS_AT_ONCE = 2**20


def _with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """Plain HDF5 has no named dimensions, and keeps its dates in a dataset of their own."""
    for name, variable in list(dataset.data_vars.variables.items()):
        is_nameless = variable.ndim == 1 and str(variable.dims[0]).startswith("phony_dim")
        if is_nameless and (variable.dtype.kind in "OSU" or names_date(name)):
            found = as_dates(xr.DataArray(variable, name="time"))
            if found is not None and variable.dims[0] in dataset.dims:
                dated = dataset.drop_vars([name]).rename_dims({variable.dims[0]: name})
                dataset = dated.assign_coords({name: found})
    return dataset


def with_positions(dataset: xr.Dataset) -> xr.Dataset:
    """Positions and times that a file keeps among its variables become coordinates."""
    dataset = _with_dates(dataset)
    variables = dataset.data_vars.variables
    most = max((variable.ndim for variable in variables.values()), default=0)
    lesser = arrays_of(dataset, [k for k, v in variables.items() if v.ndim < min(most, 2)])
    places = [name for name in variables if str(name).lower() in LATITUDE_NAMES | LONGITUDE_NAMES]
    if dataset.encoding.get("is_table"):  # whose measurements were told by their contents
        places = [name for name in places if variables[name].ndim < most]
    places += [
        array.name
        for array in lesser
        if array.name not in places and (is_x(array) or is_y(array) or array.name == "time")
    ]
    return dataset.set_coords(places) if len(places) < len(dataset.data_vars) else dataset


def _unpacked(array: xr.DataArray) -> xr.Variable:
    """Whole numbers stay whole unless they are scaled or missing."""
    if array.dtype.kind not in "fiu" or not array.attrs.keys() & set(STORAGE_ATTRIBUTES[:-2]):
        return array.variable
    if array.ndim > 1 and array.size > _CELLS_AT_ONCE:  # a grid in tiles must not be loaded
        values = unpack(array.chunk(round(_CELLS_AT_ONCE ** (1 / array.ndim)))).data
    elif (
        array.dtype.itemsize == 8 and array.dtype.kind != "f" and "scale_factor" not in array.attrs
    ):
        values = array.values  # they may not fit in a float
    else:
        found = unpack(array)
        packing = found.encoding["declared"].packing
        values = found.values
        if (packing.scale, packing.offset) == (1, 0) and not np.isnan(values).any():
            values = values.astype(packing.stored)
    attrs = {k: v for k, v in array.attrs.items() if k not in STORAGE_ATTRIBUTES[:-2]}
    return xr.Variable(
        array.dims, values, attrs, {"bounds": b} if (b := array.encoding.get("bounds")) else {}
    )


def decode_coordinates(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[Hashable, xr.Variable]]:
    """The decoded dataset, and its times as they were stored."""
    names = [*dataset.coords, *sorted(companions(dataset) - set(dataset.coords))]
    decoded = {name: _unpacked(dataset[name]) for name in names}
    stored: dict[Hashable, xr.Variable] = {}
    for name in names:
        attrs = decoded[name].attrs
        if decoded[name].dtype.kind in "fiu" and re.search(
            r" since | as %Y", str(attrs.get("units"))
        ):
            group = [name, *({str(attrs.get("bounds"))} & decoded.keys())]
            stored |= {member: dataset[member].variable for member in group}
            # Units such as "months since" cannot be decoded, but serve as plain numbers.
            with (
                contextlib.suppress(ValueError, OverflowError),
                warnings.catch_warnings(action="ignore"),
            ):
                raw = xr.Dataset({member: decoded[member] for member in group})
                times = xr.decode_cf(raw, decode_coords=False, decode_timedelta=False).load()
                decoded |= {member: times[member].variable for member in group}
    changed = {name: new for name, new in decoded.items() if new is not dataset.variables[name]}
    coords = {name: changed.pop(name) for name in list(changed) if name in dataset.coords}
    return dataset.assign_coords(coords).assign(changed), stored


def _absolute_days(coordinate: xr.DataArray) -> np.ndarray | None:
    """Units such as "day as %Y%m%d.%f", in any calendar."""
    units = re.match(r"(day|month) as %Y%m", str(coordinate.attrs.get("units")))
    if not units:
        return None
    whole, fraction = np.divmod(coordinate.values.ravel().astype(float), 1)
    days = whole.astype(int) if units[1] == "day" else 100 * whole.astype(int) + 1
    calendar = str(coordinate.attrs.get("calendar", "proleptic_gregorian")).lower()
    try:
        starts = [
            cftime.datetime(d // 10000, d // 100 % 100, d % 100, calendar=calendar)
            for d in days.tolist()
        ]
    except ValueError as error:
        raise ValueError(
            f"{coordinate.name!r} holds no such date ({error}). Correct it."
        ) from error
    lengths = pd.to_timedelta(fraction * (1 if units[1] == "day" else 30), "D").round("s")
    return np.array(starts) + lengths.to_pytimedelta()


def as_dates(coordinate: xr.DataArray) -> np.ndarray | None:
    """The dates that a coordinate holds or spells out, if it does."""
    values = coordinate.values.ravel()
    if holds_dates(values):
        return values
    if not (is_time(coordinate) or names_date(coordinate.name)) or pd.isna(values).any():
        return None
    found = None
    if values.dtype.kind not in "fiu":
        texts = values.astype(str).tolist()
        found = dates.from_stamps(texts)
        if found is None and all(re.match(r"\d{4}-\d\d", text) for text in texts):
            found = dates.from_text(texts)
    elif (absolute := _absolute_days(coordinate)) is not None:
        return absolute
    elif re.fullmatch(r"none|1|.*(yy|%y).*|", str(coordinate.attrs.get("units")).lower()):
        found = dates.from_stamps([str(value).removesuffix(".0") for value in values.tolist()])
    return None if found is None or pd.isna(found).any() else found
