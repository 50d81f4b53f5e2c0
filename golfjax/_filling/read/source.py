"""Whatever the user gave, as lazy datasets."""

import dataclasses
import os
from typing import Any

import numpy as np
import xarray as xr

from ..names import LATITUDE_NAMES, LONGITUDE_NAMES
from ..options import Options, as_list
from .files import open_file

_UNNAMED = "data"


def plain_array(data: Any) -> Any:
    """A masked array's masked cells are gaps. Lazy arrays stay lazy."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(data.dtype if data.dtype.kind == "f" else float), np.nan)
    return data if hasattr(data, "dask") else np.asarray(data)


def as_dataset(data: Any, options: Options | None = None) -> xr.Dataset:
    if isinstance(data, str | os.PathLike):
        data = open_file(data, options)
    if not isinstance(data, xr.Dataset | xr.DataArray):
        data = (
            xr.DataArray(data)
            if hasattr(data, "iloc")
            else xr.DataArray(plain_array(data), name=_UNNAMED)
        )
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name=_UNNAMED if data.name is None else str(data.name))
    places = [
        name for name in data.data_vars if str(name).lower() in LATITUDE_NAMES | LONGITUDE_NAMES
    ]
    return data.set_coords(places) if len(places) < len(data.data_vars) else data


@dataclasses.dataclass(frozen=True)
class Source:
    """`others` holds, by path, the files that options name. `fit` is a saved one."""

    dataset: xr.Dataset
    others: dict[str, xr.Dataset]
    fit: xr.Dataset | None


def read(data: Any, options: Options) -> Source:
    dataset = as_dataset(data, options)
    paths = [
        given
        for given in [options.mask, *as_list(options.covariate)]
        if isinstance(given, os.PathLike)
        or (isinstance(given, str) and given not in dataset.variables and os.path.exists(given))
    ]
    fit = None if options.fit is None else open_file(options.fit).load()
    return Source(dataset, {str(path): as_dataset(path) for path in paths}, fit)
