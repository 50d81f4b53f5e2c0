"""Opening a file of any supported kind as lazy datasets, with their values as they are stored."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..names import GEOTIFF_SUFFIXES
from ..notes import Notes
from ..options import Options
from .classic import check_length
from .geotiff import read_geotiff
from .grib import read_grib
from .paths import GRIB_SUFFIXES, TEXT_SUFFIXES, WORKBOOK_SUFFIXES
from .tables.layouts import read_table

Groups = dict[str, xr.Dataset]  # by path; the root's is empty

_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
# A bulletin's header may stand before the first GRIB message.
_LONGEST_HEADER = 1024


def _open_groups(path: Path, engine: str, **options: Any) -> Groups:
    groups = xr.open_groups(path, engine=engine, **_RAW, **options)
    return {name.strip("/"): dataset for name, dataset in groups.items()}


def require_zarr() -> None:
    try:
        import zarr  # noqa: F401
    except ImportError as error:
        raise ImportError("Zarr needs an extra: install golfjax[zarr].") from error


def _read_zarr(path: Path) -> Groups:
    require_zarr()
    import zarr

    groups = _open_groups(path, "zarr", consolidated=False)
    for group, dataset in groups.items():
        for name, variable in dataset.variables.items():
            array = path / group / str(name)
            # Format 2 keeps _FillValue in the array's own fill value, whose default is zero.
            if (path / ".zgroup").exists() and "_FillValue" in variable.attrs:
                variable.encoding["fill_value"] = variable.attrs.pop("_FillValue")
            elif "fill_value" not in variable.encoding and (array / "zarr.json").exists():
                # Older versions of xarray do not pass it on.
                variable.encoding["fill_value"] = zarr.open_array(array, mode="r").fill_value
    return groups


def _read_grid(path: Path, notes: Notes) -> Groups:
    suffix = path.suffix.lower()
    if path.is_dir():
        return _read_zarr(path)
    if suffix in GEOTIFF_SUFFIXES:
        return {"": read_geotiff(path, notes)}
    if suffix == ".npy":
        return {"": xr.DataArray(np.load(path, mmap_mode="r")).to_dataset(name="data")}
    with path.open("rb") as file:
        start = file.read(_LONGEST_HEADER)
    if start.startswith(b"\x89HDF"):
        return _open_groups(path, "netcdf4")
    if start.startswith(b"CDF"):
        check_length(path)
    elif b"GRIB" in start or suffix in GRIB_SUFFIXES:
        return read_grib(path)
    return {"": xr.open_dataset(path, **_RAW)}


def open_file(path: Path, options: Options, notes: Notes) -> Groups:
    if path.suffix.lower() in TEXT_SUFFIXES + WORKBOOK_SUFFIXES:
        return {"": read_table(path, options, notes)}
    try:
        return _read_grid(path, notes)
    except (ImportError, PermissionError):
        raise
    except Exception as error:  # each format's library has its own kinds of error
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise ValueError(
            f"{path} cannot be read: it is truncated, damaged or of an unknown format ({reason}). "
            "Get a complete copy, or convert it to NetCDF."
        ) from error
