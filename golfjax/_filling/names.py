"""Telling time, place and identity by a coordinate's name and attributes."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

TIME_NAMES = {"time", "t", "date", "datetime", "timestamp", "valid_time"}
TIME_NAMES |= {"day", "month", "year", "hour"}
LONGITUDE_NAMES = {"lon", "long", "longitude", "lng"}
LATITUDE_NAMES = {"lat", "latitude"}
X_NAMES = LONGITUDE_NAMES | {"x", "easting", "col", "column"}
Y_NAMES = LATITUDE_NAMES | {"y", "northing", "row"}
LEVEL_NAMES = {"z", "level", "depth", "band"}

GEOTIFF_SUFFIXES = (".tif", ".tiff")

_STATION = re.compile(r"(station|site|stn)s?([ _.]?(id|no|nr|number|code|name))?|id|name")
_LEVEL = re.compile(r"p?lev|depth|height|alt|pressure|isobaric|band|channel|wavelength|layer")
_DATE_WORD = re.compile(r"(^|[\W_])(date|datum|datetime|time|timestamp|yyyymm[dhms]*)($|[\W_])")


def bare(name: Hashable) -> str:
    """In lower case, and without units in brackets."""
    return re.split(r"\s*[(\[]", str(name).lower())[0]


def names_station(name: Hashable) -> bool:
    return bool(_STATION.fullmatch(bare(name)))


def names_level(name: Hashable) -> bool:
    return bare(name) in LEVEL_NAMES or bool(_LEVEL.match(bare(name)))


def names_date(name: Hashable) -> bool:
    """Also true of names such as TIMESTAMP_START, whose values must then prove it."""
    return bare(name) in TIME_NAMES or bool(_DATE_WORD.search(bare(name)))


def _is_angle(coordinate: xr.DataArray, names: set[str], standard_name: str, way: str) -> bool:
    units = str(coordinate.attrs.get("units")).strip().lower()
    return (
        bare(coordinate.name) in names
        or str(coordinate.attrs.get("standard_name")) == standard_name
        or bool(re.fullmatch(rf"degrees?[_ ]?({way}|{way[0]})", units))
    )


def is_longitude(coordinate: xr.DataArray) -> bool:
    return _is_angle(coordinate, LONGITUDE_NAMES, "longitude", "east")


def is_latitude(coordinate: xr.DataArray) -> bool:
    return _is_angle(coordinate, LATITUDE_NAMES, "latitude", "north")


def _runs_along(coordinate: xr.DataArray, axis: str, rotated: str) -> bool:
    standard_name = str(coordinate.attrs.get("standard_name"))
    return (
        str(coordinate.attrs.get("axis")).lower() == axis
        or standard_name.startswith(f"projection_{axis}_")
        or standard_name == rotated
    )


def is_x(coordinate: xr.DataArray) -> bool:
    named = bare(coordinate.name) in X_NAMES or is_longitude(coordinate)
    return named or _runs_along(coordinate, "x", "grid_longitude")


def is_y(coordinate: xr.DataArray) -> bool:
    named = bare(coordinate.name) in Y_NAMES or is_latitude(coordinate)
    return named or _runs_along(coordinate, "y", "grid_latitude")


def holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind in "Mm" or (values.size > 0 and hasattr(values.flat[0], "strftime"))


def is_time(coordinate: xr.DataArray) -> bool:
    return (
        (coordinate.dtype.kind in "MmO" and holds_dates(coordinate.values))
        or bare(coordinate.name) in TIME_NAMES
        or str(coordinate.attrs.get("axis")) == "T"
        or str(coordinate.attrs.get("standard_name")) == "time"
        or bool(re.search(r" since | as %Y", str(coordinate.attrs.get("units"))))
    )


def is_flag_name(name: Hashable) -> bool:
    return bool(re.search(r"(^|[\W_])(flags?|qc|qa|quality|status|cd)\d*($|[\W_])", bare(name)))


def limit_names(name: Hashable) -> tuple[str, str]:
    """Of the variables that hold the limits of a table's censored cells."""
    return f"{name} at least", f"{name} at most"
