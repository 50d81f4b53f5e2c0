"""Opening a file of any supported kind as lazy datasets, with their values as they are stored."""

from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr

from ..locks import alone_with_netcdf
from ..memory import check_shape
from ..notes import Notes
from ..options import Options
from .classic import check_length
from .formats import COMPRESSED, format_of, unpacked
from .geotiff import read_geotiff
from .grib import read_grib
from .npy import read_npy
from .odim import with_odim_packing
from .paths import TEXT_SUFFIXES
from .tables.files import read_table
from .tables.frames import open_parquet, read_frame
from .urls import NotThere, as_store, download, failure, name_in, speaks_opendap

Groups = dict[str, xr.Dataset]  # by path; the root's is empty

_RAW: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
_GRID_FORMATS = ("Zarr", "GeoTIFF", "NumPy", "HDF5", "GRIB", "NetCDF")


def _open_groups(path: Path | str, engine: str, **options: Any) -> Groups:
    groups = xr.open_groups(path, engine=engine, **_RAW, **options)
    return {name.strip("/"): dataset for name, dataset in groups.items()}


def require_zarr() -> None:
    try:
        import zarr  # noqa: F401
    except ImportError as error:
        raise ImportError("Zarr needs an extra: install golfjax[zarr].") from error


def _read_zarr(store: Path | str, **storage: Any) -> Groups:
    """A server cannot list a store, so one that is remote needs its consolidated metadata."""
    require_zarr()
    import zarr

    consolidated = False if isinstance(store, Path) else None
    how: dict[str, Any] = {"storage_options": storage} if storage else {}
    root = zarr.open_group(store, mode="r", use_consolidated=consolidated, **how)
    members = dict(root.members(max_depth=None))
    for member in members.values():
        check_shape(getattr(member, "shape", ()))
    groups = _open_groups(store, "zarr", consolidated=consolidated, **how)
    for group, dataset in groups.items():
        for name, variable in dataset.variables.items():
            # Format 2 keeps _FillValue in the array's own fill value, whose default is zero.
            if root.metadata.zarr_format == 2:
                if "_FillValue" in variable.attrs:
                    variable.encoding["fill_value"] = variable.attrs.pop("_FillValue")
            elif "fill_value" not in variable.encoding:  # older versions of xarray leave it out
                array: Any = members[f"{group}/{name}".lstrip("/")]
                variable.encoding["fill_value"] = array.fill_value
    return groups


def _check_netcdf(path: Path) -> None:
    """xarray reads the coordinates as it opens a file."""
    with netCDF4.Dataset(path) as file:
        groups = [file]
        for group in groups:
            groups += group.groups.values()
            for variable in group.variables.values():
                check_shape(variable.shape)


@alone_with_netcdf()
def _read_grid(path: Path, kind: str | None, notes: Notes) -> Groups:
    if kind == "Zarr":
        return _read_zarr(path)
    if kind == "GeoTIFF":
        return {"": read_geotiff(path, notes)}
    if kind == "NumPy":
        return {"": read_npy(path)}
    if kind == "HDF5":
        _check_netcdf(path)
        return with_odim_packing(_open_groups(path, "netcdf4"))
    if kind == "GRIB":
        return read_grib(path)
    if kind == "NetCDF":
        check_length(path)
    return {"": xr.open_dataset(path, **_RAW)}


def _reason(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0]


@alone_with_netcdf()
def _open_remote(url: str) -> Groups:
    """What is read in place: Zarr, and OPeNDAP."""
    try:
        if not name_in(url).endswith(".zarr"):
            return {"": xr.open_dataset(url, engine="netcdf4", **_RAW)}
        store, storage = as_store(url)
        return _read_zarr(store, **storage)
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise failure(url, error) from None


def local_file(given: Path | str) -> tuple[Path, str | None]:
    """Fetched and unpacked, with its format."""
    path = download(given) if isinstance(given, str) else given
    if (kind := format_of(path)) in COMPRESSED:
        path = unpacked(path, str(kind))
        kind = format_of(path)
    return path, kind


def _open_local(path: Path, kind: str | None, options: Options, notes: Notes) -> Groups:
    if kind in ("text", "workbook"):
        return {"": read_table(path, options, notes, kind)}
    if kind == "Parquet":
        return {"": read_frame(open_parquet(path, options), options, notes)}
    try:
        # xarray may have a plug-in for any format. Workers need not share our working folder.
        return _read_grid(path.absolute(), kind, notes)
    except (ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each format's library has its own kinds of error
        if kind in _GRID_FORMATS:
            raise ValueError(
                f"{path} cannot be read: it is truncated or damaged ({_reason(error)}). Get a "
                "complete copy."
            ) from error
        raise ValueError(
            f"{path} is {kind or 'in an unknown format'}, which golfjax does not read. Convert it "
            "to NetCDF, GeoTIFF, CSV or Parquet."
        ) from error


def open_file(given: Path | str, options: Options, notes: Notes) -> Groups:
    """Text is a URL."""
    if isinstance(given, Path):
        return _open_local(*local_file(given), options, notes)
    if name_in(given).endswith(".zarr"):
        return _open_remote(given)
    try:
        return _open_local(*local_file(given), options, notes)
    except (NotThere, ValueError):
        # An OPeNDAP server has no file at a dataset's own address.
        may_be_opendap = given.startswith("http") and not name_in(given).endswith(TEXT_SUFFIXES)
        if may_be_opendap and speaks_opendap(given):
            return _open_remote(given)
        raise
