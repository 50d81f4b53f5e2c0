"""GeoTIFF input, through the optional rioxarray and rasterio."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr


def raster_libraries() -> tuple[Any, Any]:
    try:
        import rasterio
        import rioxarray
    except ImportError as error:
        raise ImportError("GeoTIFF needs an extra: install golfjax[geotiff].") from error
    return rasterio, rioxarray


def read_geotiff(path: Path) -> xr.Dataset:
    rasterio, rioxarray = raster_libraries()
    with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
        bands = rioxarray.open_rasterio(path, mask_and_scale=True)
    if not isinstance(bands.attrs.get("long_name", ""), str):
        bands = bands.assign_coords(
            band_name=("band", list(map(str, bands.attrs.pop("long_name"))))
        )
    bands.attrs = {k: v for k, v in bands.attrs.items() if not k.startswith("STATISTICS_")}
    return (bands.squeeze("band", drop=True) if len(bands) == 1 else bands).to_dataset(name="data")
