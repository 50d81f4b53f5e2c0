"""Zarr output."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..read.files import require_zarr
from .netcdf import storable


def write_zarr(
    dataset: xr.Dataset, path: Path, stored_times: Mapping, compute: bool = True
) -> None:
    """Dask's tasks write their own chunks of a lazy dataset."""
    require_zarr()
    dataset = storable(dataset, stored_times)
    holders: list[Any] = [dataset, *dataset.variables.values()]
    for holder in holders:
        holder.attrs = {
            key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            for key, value in holder.attrs.items()
        }
    # Zarr warns that strings and consolidated metadata are not yet in its specification.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")
        dataset.to_zarr(path, compute=compute)  # type: ignore[call-overload]
