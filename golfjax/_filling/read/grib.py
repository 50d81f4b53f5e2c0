"""GRIB, through the optional cfgrib."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr


def _projection(attrs: dict) -> Any:
    import pyproj

    if "GRIB_latitudeOfSouthernPoleInDegrees" in attrs and "rotated" in attrs["GRIB_gridType"]:
        pole = {
            "grid_north_pole_latitude": -attrs["GRIB_latitudeOfSouthernPoleInDegrees"],
            "grid_north_pole_longitude": attrs["GRIB_longitudeOfSouthernPoleInDegrees"] - 180,
        }
        return pyproj.CRS.from_cf({"grid_mapping_name": "rotated_latitude_longitude"} | pole)
    text = attrs.get("GRIB_projString", "")
    return pyproj.CRS(text) if text.startswith("+proj") else None


def _with_projection(dataset: xr.Dataset) -> xr.Dataset:
    """cfgrib gives a projected grid only the latitude and longitude of each cell."""
    import pyproj

    if "latitude" not in dataset.coords or dataset.latitude.dims != ("y", "x"):
        return dataset
    if (crs := _projection(next(iter(dataset.data_vars.values())).attrs)) is None:
        return dataset
    forward = pyproj.Transformer.from_crs(crs.source_crs or crs.geodetic_crs, crs, always_xy=True)
    x, y = forward.transform(dataset.longitude.values, dataset.latitude.values)
    if max(np.ptp(x, axis=0).max(), np.ptp(y, axis=1).max()) > 0.1 * abs(x[0, -1] - x[0, -2]):
        return dataset  # the cells do not form a grid in this projection
    described = {axis["axis"]: axis for axis in crs.cs_to_cf()}
    dataset = dataset.assign_coords(
        x=("x", x.mean(0), described["X"]), y=("y", y.mean(1), described["Y"])
    )
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = "crs"
    return dataset.assign(crs=((), np.int32(0), crs.to_cf()))


def read_grib(path: Path) -> dict[str, xr.Dataset]:
    """A group for each set of variables that share their levels and times."""
    try:
        import cfgrib
        import pyproj  # noqa: F401
    except ImportError as error:
        raise ImportError("GRIB needs an extra: install golfjax[grib].") from error
    # By default cfgrib writes an index beside the input and skips damaged messages.
    settings = {"indexpath": "", "errors": "raise", "read_keys": ["projString"]}
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        datasets = [xr.open_dataset(path, engine="cfgrib", backend_kwargs=settings, **options)]
    except ValueError:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            datasets = cfgrib.open_datasets(str(path), settings, **options)
    groups: dict[str, xr.Dataset] = {}
    for dataset in datasets:
        level = next(iter(dataset.data_vars.values())).attrs.get("GRIB_typeOfLevel", "group")
        name = f"{level}_{len(groups)}" if level in groups else level
        groups[name if len(datasets) > 1 else ""] = _with_projection(dataset)
    return groups
