"""GeoTIFF output."""

from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from ..names import X_NAMES, Y_NAMES, is_latitude, is_longitude
from ..read.geotiff import raster_libraries


def raster_dims(array: xr.DataArray) -> tuple[Hashable, Hashable]:
    """The row and column dimensions, if the array can be written as a raster at all."""
    raster_libraries()
    if array.ndim < 2:
        raise ValueError("A GeoTIFF needs two dimensions. Write NetCDF (.nc) or CSV.")
    rows = [d for d in array.dims if str(d).lower() in Y_NAMES or is_latitude(array[d])]
    columns = [d for d in array.dims if str(d).lower() in X_NAMES or is_longitude(array[d])]
    dims = (rows[0], columns[0]) if rows and columns else (array.dims[-2], array.dims[-1])
    for dim in dims:
        values = array[dim].values
        steps = np.diff(values.astype(float)) if values.dtype.kind in "fiu" else np.array([0, 1])
        if steps.size and np.ptp(steps) > 0.25 * abs(steps.mean()):
            raise ValueError(
                f"A GeoTIFF needs {dim!r} evenly spaced and in order. Write NetCDF (.nc)."
            )
    return dims


def write_geotiff(dataset: xr.Dataset, name: str, path: Path) -> None:
    """One band for each layer of each output variable, the filled values first."""
    rasterio, _ = raster_libraries()
    rows, columns = raster_dims(dataset[name])
    bands, descriptions = [], []
    for key, array in dataset.data_vars.items():
        if rows in array.dims and columns in array.dims:
            array = array.transpose(..., rows, columns)
            for index in np.ndindex(array.shape[:-2]):
                labels = (
                    f"{dim}={array[dim].values[i]}"
                    for dim, i in zip(array.dims, index, strict=False)
                )
                bands.append(array.values[index])
                descriptions.append(" ".join([str(key), *labels]))
    grid = dataset[name].assign_coords({k: v for k, v in dataset.variables.items() if v.ndim == 0})
    raster = grid.rio.set_spatial_dims(columns, rows).rio
    degrees = is_longitude(grid[columns]) and is_latitude(grid[rows])
    profile = {
        "driver": "GTiff",
        "height": grid.sizes[rows],
        "width": grid.sizes[columns],
        "count": len(bands),
        "dtype": grid.dtype,
        "nodata": np.nan,
        "crs": raster.crs or ("EPSG:4326" if degrees else None),
        "transform": raster.transform(),
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    # GDAL only logs a failed write when it closes a file, so Python does the writing.
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            file.write(np.array(bands, grid.dtype))
            file.descriptions = descriptions
            file.update_tags(**{str(k): str(v) for k, v in (grid.attrs | dataset.attrs).items()})
        path.write_bytes(memory.getbuffer())
