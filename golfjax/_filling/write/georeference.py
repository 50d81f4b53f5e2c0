"""Where a raster lies on the map. Its coordinates decide, as a stored transform goes stale."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..._estimator.scene import ROUNDING
from ..interpret.axes import as_slices
from ..interpret.variables import grid_mappings
from ..names import is_latitude, is_longitude, is_x, is_y

_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937}
_METRES |= {
    word + s: size
    for word, size in {"meter": 1.0, "metre": 1.0, "kilometer": 1e3, "kilometre": 1e3}.items()
    for s in ("", "s")
}
_CRS_TEXTS = (
    "epsg_code",
    "epsg",
    "proj4",
    "proj4_params",
    "proj4_string",
    "proj4text",
    "esri_pe_string",
)


def raster_dims(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """The dimensions of the rows and the columns."""
    if array.ndim < 2:
        raise ValueError("A GeoTIFF needs two dimensions. Write NetCDF (.nc) or CSV.")
    rows, columns = ([d for d in array.dims if test(array[d])] for test in (is_y, is_x))
    return (rows[0], columns[0]) if rows and columns else (array.dims[-2], array.dims[-1])


def in_raster_order(dataset: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Evenly spaced along `dim`, in either direction."""
    if dim not in dataset.coords:
        return dataset
    values = dataset[dim].values
    order = np.arange(dataset.sizes[dim])
    if values.dtype.kind in "fiu":
        values = values.astype(float)
        readings = [(order, values), (np.argsort(values), values)]
        if is_longitude(dataset[dim]):  # it may cross the end of its convention
            turned = [values % 360, (values + 180) % 360 - 180]
            readings += [(np.argsort(v), v) for v in turned]
        for order, values in readings:
            line = np.linspace(values[order[0]], values[order[-1]], len(order))
            if np.abs(values[order] - line).max() <= ROUNDING * np.ptp(line) / max(
                len(line) - 1, 1
            ):
                return dataset.isel(as_slices({dim: order})).assign_coords(
                    {dim: (dim, line, dataset[dim].attrs)}
                )
    raise ValueError(f"A GeoTIFF needs {dim!r} to be evenly spaced numbers. Write NetCDF (.nc).")


def north_up(dataset: xr.Dataset, name: str, rows: Hashable) -> xr.Dataset:
    """A map's first row is its northernmost. A plain, rotated or pinned image stays as it is."""
    if rows not in dataset.coords or not dataset[rows][0] < dataset[rows][-1]:
        return dataset
    keys = {key for mapping in grid_mappings(dataset, name) for key in dataset[mapping].attrs}
    is_map = is_latitude(dataset[rows]) or bool(keys - {"GeoTransform"})
    is_pinned = "gcps" in keys or "xc" in dataset.coords
    return dataset.isel({rows: slice(None, None, -1)}) if is_map and not is_pinned else dataset


def _crs(name: str, attrs: dict, metres: float) -> Any:
    import pyproj

    # CF gives these in the units of the coordinates, and pyproj takes metres.
    shifts = {
        k: float(attrs[k]) * metres for k in ("false_easting", "false_northing") if k in attrs
    }
    lowered = {key.lower(): value for key, value in attrs.items()}
    readings: list[tuple[Any, Any]] = [(pyproj.CRS.from_cf, attrs | shifts)]
    readings += [(pyproj.CRS, str(lowered[key])) for key in _CRS_TEXTS if key in lowered]
    for read, description in readings:
        try:
            return read(description)
        except (pyproj.exceptions.CRSError, KeyError):
            continue
    raise ValueError(
        f"The projection in {name!r} cannot be understood, so a GeoTIFF would be misplaced. "
        "Give it a crs_wkt attribute, or write NetCDF (.nc)."
    )


def _to_crs_units(coordinate: xr.DataArray, crs: Any, attrs: dict) -> float:
    units = str(coordinate.attrs.get("units", "")).strip().lower()
    if crs is None or not crs.is_projected or units in ("", "unknown"):
        return 1.0
    metres = _METRES.get(units)
    if units.startswith("rad") and "perspective_point_height" in attrs:  # a satellite's scan angle
        metres = float(attrs["perspective_point_height"])
    elif metres is None and (scaled := units.split())[-1] in _METRES and len(scaled) == 2:
        metres = float(scaled[0]) * _METRES[scaled[1]]  # as in "100 km"
    if metres is None:
        raise ValueError(
            f"{coordinate.name!r} is in {units}, which does not suit its projection. Correct its "
            "units, or write NetCDF (.nc)."
        )
    return metres / crs.axis_info[0].unit_conversion_factor


def _from_coordinates(grid: xr.DataArray, stored: Any, crs: Any, attrs: dict) -> Any:
    from rasterio import Affine

    rows, columns = grid.dims
    if "xc" in grid.coords and "yc" in grid.coords and min(grid.shape) > 1:  # a rotated raster
        corners = [grid[c].transpose(rows, columns)[:2, :2].values for c in ("xc", "yc")]
        terms = [(c[0, 1] - c[0, 0], c[1, 0] - c[0, 0], c[0, 0]) for c in corners]
        return Affine(*terms[0], *terms[1]) * Affine.translation(-0.5, -0.5)
    if rows not in grid.coords or columns not in grid.coords or stored.b or stored.d:
        return stored
    x, y = (grid[d].values * _to_crs_units(grid[d], crs, attrs) for d in (columns, rows))
    width, height = (
        (v[-1] - v[0]) / (len(v) - 1) if len(v) > 1 else usual
        for v, usual in ((x, stored.a), (y, stored.e))
    )
    return Affine(width, 0, x[0] - width / 2, 0, height, y[0] - height / 2)


def georeference(dataset: xr.Dataset, name: str) -> dict[str, Any]:
    """The part of a rasterio profile that places the pixels."""
    from rasterio import Affine
    from rasterio.control import GroundControlPoint

    rows, columns = raster_dims(dataset[name])
    others = dict.fromkeys(set(dataset[name].dims) - {rows, columns}, 0)
    grid = dataset[name].isel(others).transpose(rows, columns)
    mappings = grid_mappings(dataset, name)
    mapping = min(mappings, key=lambda m: columns not in mappings[m], default=None)
    attrs = {} if mapping is None else dict(dataset[mapping].attrs)
    in_degrees = is_longitude(grid[columns]) and is_latitude(grid[rows])
    crs = None
    if mapping and attrs.keys() - {"GeoTransform", "gcps"}:
        crs = _crs(mapping, attrs, _METRES.get(str(grid[columns].attrs.get("units")), 1.0))
    if in_degrees and (crs is None or (crs.is_projected and np.abs(grid[rows]).max() <= 90)):
        crs = crs.geodetic_crs if crs else _crs("", {"epsg": "EPSG:4326"}, 1.0)
    stored = Affine.from_gdal(*map(float, str(attrs.get("GeoTransform", "0 1 0 0 0 1")).split()))
    transform = _from_coordinates(grid, stored, crs, attrs)
    profile = {"crs": crs and crs.to_wkt()}
    if "gcps" in attrs:  # then the coordinates count the pixels of the original
        points = []
        for point in json.loads(attrs["gcps"])["features"]:
            column, row = ~transform * (point["properties"]["col"], point["properties"]["row"])
            points.append(GroundControlPoint(row, column, *point["geometry"]["coordinates"]))
        return profile | {"gcps": points}
    # The stored one has more digits, as long as it is still true.
    is_true = (~stored * transform).almost_equals(Affine.identity(), 1e-6)
    return profile | {"transform": stored if is_true else transform}
