"""NetCDF output, with whatever the format cannot hold repaired."""

import json
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..interpret.variables import REFERENCES
from ..locks import alone_with_netcdf
from ..names import holds_dates

# The libraries under NetCDF 4 keep these for themselves.
_RESERVED = re.compile(
    r"CLASS|NAME|(DIMENSION|REFERENCE)_LIST|_(NCProperties|Netcdf4\w+|IsNetcdf4|SuperblockVersion|"
    r"Format|nc3_strict|ARRAY_DIMENSIONS|Codecs|nczarr\w*)"
)
_LONGEST_NAME = 240


def _legal(name: Hashable) -> str:
    text = re.sub(r"[\x00-\x1f\x7f]", " ", str(name)).replace("/", "_per_").strip()
    if not re.match(r"[\w\x80-\U0010ffff]", text):
        text = re.sub(r"\W+", "_", text.replace("%", "percent_")).replace("__", "_").strip("_")
    return text.encode()[:_LONGEST_NAME].decode(errors="ignore").strip() or "unnamed"


def _storable(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return value.decode(errors="replace") if isinstance(value, bytes) else value
    if isinstance(value, list | tuple) and len({isinstance(v, str) for v in value}) != 1:
        return json.dumps(value, default=str)
    try:
        array = np.asarray(value)
    except ValueError:  # ragged
        return json.dumps(value, default=str)
    if array.dtype.kind in "fiuU" and array.ndim <= 1:
        return array.astype(np.float32) if array.dtype == np.float16 else value
    is_nested = isinstance(value, Mapping) or array.ndim
    return json.dumps(array.tolist(), default=str) if is_nested else str(value)


def _attributes(attrs: Mapping) -> dict[str, Any]:
    return {_legal(k): _storable(v) for k, v in attrs.items() if not _RESERVED.fullmatch(str(k))}


def _with_legal_names(dataset: xr.Dataset) -> xr.Dataset:
    taken = {*dataset.variables, *dataset.dims}
    names = {}
    for name in [*dataset.variables, *dataset.dims]:
        if name not in names and (legal := _legal(name)) != name:
            while legal in taken:
                legal += "_"
            taken.add(legal)
            names[name] = legal
    dataset = dataset.rename(names).copy()
    for name, legal in names.items():
        if legal in dataset.variables:
            dataset[legal].attrs.setdefault("long_name", str(name))
    for variable in dataset.variables.values():
        for key in variable.attrs.keys() & {*REFERENCES, "ancillary_variables"}:
            text = f" {variable.attrs[key]} "
            for name in sorted(names, key=lambda name: -len(str(name))):
                text = text.replace(f" {name} ", f" {names[name]} ")
            variable.attrs[key] = text.strip()
        # A list of names cannot hold one with a space.
        if not set(variable.attrs.get("ancillary_variables", "").split()) <= set(dataset.variables):
            del variable.attrs["ancillary_variables"]
    return dataset


def storable(dataset: xr.Dataset, stored_times: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """With legal names and attributes, no packing, and times as the input had them."""
    dataset = dataset.copy()
    for name, variable in stored_times.items():
        if name in dataset.variables:
            attrs = {
                k: v
                for k, v in variable.attrs.items()
                if k not in REFERENCES or k in dataset[name].attrs
            }
            dataset[name] = xr.Variable(variable.dims, variable.values, attrs)
    dataset = _with_legal_names(dataset)
    dataset.attrs = {"Conventions": "CF-1.8"} | _attributes(dataset.attrs)
    dataset.encoding = {}
    for name, variable in dataset.variables.items():
        variable.attrs = _attributes(variable.attrs)
        given = variable.encoding
        variable.encoding = {}
        if variable.dtype.kind in "MO" and holds_dates(variable.values):
            kept = {key: given[key] for key in ("units", "calendar") if key in given}
            variable.encoding = kept | {"dtype": float}
        is_field = (
            name in dataset.data_vars and "long_name" in variable.attrs
        ) or "ancillary_variables" in variable.attrs
        if "_FillValue" not in variable.attrs and not is_field and not variable.isnull().any():
            variable.encoding["_FillValue"] = None
    return dataset


def write_netcdf(dataset: xr.Dataset, path: Path, stored_times: Mapping | None = None) -> None:
    dataset = storable(dataset, stored_times or {})
    for name, variable in dataset.variables.items():
        if name not in dataset.dims and variable.ndim and variable.dtype.kind in "fi":
            variable.encoding |= {"zlib": True, "complevel": 1}
            if variable.chunks:
                variable.encoding["chunksizes"] = tuple(sizes[0] for sizes in variable.chunks)
    with alone_with_netcdf():
        dataset.to_netcdf(path, engine="netcdf4")
