"""Telling time, longitude and latitude by their names and attributes."""

import numpy as np
import xarray as xr

TIME_NAMES = {"time", "t", "date", "datetime", "timestamp", "valid_time"}
TIME_NAMES |= {"day", "month", "year", "hour"}
LONGITUDE_NAMES = {"lon", "long", "longitude", "lng"}
LATITUDE_NAMES = {"lat", "latitude"}
X_NAMES = LONGITUDE_NAMES | {"x", "easting", "col", "column"}
Y_NAMES = LATITUDE_NAMES | {"y", "northing", "row"}

GEOTIFF_SUFFIXES = (".tif", ".tiff")


def _is(coordinate: xr.DataArray, names: set[str], standard_name: str, units: str) -> bool:
    return (
        str(coordinate.name).lower() in names
        or coordinate.attrs.get("standard_name") == standard_name
        or str(coordinate.attrs.get("units")).replace("degree_", "degrees_") == units
    )


def is_longitude(coordinate: xr.DataArray) -> bool:
    return _is(coordinate, LONGITUDE_NAMES, "longitude", "degrees_east")


def is_latitude(coordinate: xr.DataArray) -> bool:
    return _is(coordinate, LATITUDE_NAMES, "latitude", "degrees_north")


def holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind in "Mm" or (values.size > 0 and hasattr(values.flat[0], "strftime"))


def is_time(coordinate: xr.DataArray) -> bool:
    return (
        holds_dates(coordinate.values)
        or str(coordinate.name).lower() in TIME_NAMES
        or coordinate.attrs.get("axis") == "T"
        or " since " in str(coordinate.attrs.get("units"))
    )
