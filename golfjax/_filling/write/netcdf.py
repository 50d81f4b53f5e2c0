"""NetCDF output."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

_KEPT_ENCODING = (
    "units",
    "calendar",
    "dtype",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "bounds",
)


def _storable(attrs: Mapping) -> dict:
    def convert(value: Any) -> Any:
        return (
            value
            if isinstance(value, str) or np.asarray(value).dtype.kind in "fiuU"
            else str(value)
        )

    return {str(key): convert(value) for key, value in attrs.items()}


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    # A CSV header such as "mm/day" is not a legal NetCDF name.
    names = {
        name: str(name).replace("/", "_per_") for name in dataset.variables if "/" in str(name)
    }
    dataset = dataset.rename(names).copy()
    dataset.attrs = {"Conventions": "CF-1.8"} | _storable(dataset.attrs)
    dataset.encoding = {}
    for name, variable in dataset.variables.items():
        variable.attrs = _storable(variable.attrs)
        kept = {k: v for k, v in variable.encoding.items() if k in _KEPT_ENCODING}
        variable.encoding = {} if variable.dtype.kind == "U" else kept
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None
        elif variable.ndim and variable.dtype.kind in "fi":
            variable.encoding |= {"zlib": True, "complevel": 1}
    dataset.to_netcdf(path, engine="netcdf4")
