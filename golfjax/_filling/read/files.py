"""Opening a file of any supported kind as a lazy dataset."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from ..names import GEOTIFF_SUFFIXES
from ..options import Options, PathLike
from .geotiff import read_geotiff
from .tables.layouts import read_csv

CSV_SUFFIXES = (".csv", ".tsv", ".txt")


def _check_classic_netcdf(path: Path, version: bytes) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros, without a word."""
    if version != b"\x05":
        with warnings.catch_warnings(action="ignore"):
            netcdf_file(path, mmap=True).close()
        return
    # SciPy cannot open version 5, so compare the size with the least that the header implies.
    with xr.open_dataset(path, decode_cf=False) as raw:
        header = 48 + sum(16 + _padded(dim) for dim in raw.dims)
        header += sum(48 + _padded(name) + 8 * v.ndim for name, v in raw.variables.items())
        for attrs in [raw.attrs, *(variable.attrs for variable in raw.variables.values())]:
            header += sum(20 + _padded(name) + _padded(value) for name, value in attrs.items())
        if path.stat().st_size < header + raw.nbytes:
            raise EOFError("it is shorter than its variables")


def _padded(value: Any) -> int:
    size = len(value.encode()) if isinstance(value, str) else np.asarray(value).nbytes
    return size + -size % 4


def _open_with_xarray(path: Path) -> xr.Dataset:
    options: dict[str, Any] = {"decode_timedelta": False}
    if path.is_dir():
        options["engine"] = "zarr"
    else:
        with path.open("rb") as file:
            magic = file.read(4)
        if magic[:3] == b"CDF":
            _check_classic_netcdf(path, magic[3:])
        elif magic == b"GRIB":
            # By default cfgrib writes an index beside the input and skips damaged messages.
            options |= {"engine": "cfgrib", "indexpath": "", "errors": "raise"}
    try:
        return xr.open_dataset(path, **options)
    except ValueError:
        # Units such as "months since" cannot be decoded, but serve as plain numbers.
        return xr.open_dataset(path, decode_times=False, **options)


def open_file(path: PathLike, options: Options | None = None) -> xr.Dataset:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    suffix = path.suffix.lower()
    if suffix in CSV_SUFFIXES:
        return read_csv(path, options or Options())
    try:
        if suffix in GEOTIFF_SUFFIXES:
            return read_geotiff(path)
        if suffix == ".npy":
            return xr.DataArray(np.load(path, mmap_mode="r")).to_dataset(name="data")
        return _open_with_xarray(path)
    except (ImportError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own kinds of error
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"{path} cannot be read: it is truncated, damaged or of an unknown format ({reason}). "
            "Get a complete copy; for Zarr or GRIB, install golfjax[zarr] or golfjax[grib]."
        ) from error
