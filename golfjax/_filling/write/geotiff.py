"""GeoTIFF output."""

import dataclasses
import zlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from ..read.geotiff import raster_libraries, unplaced_images
from .destinations import SIDECAR
from .georeference import georeference, in_raster_order, north_up, raster_dims

_MOST_BANDS = 65535
_BLOCK = 256
_CACHE_BYTES = 2**26


def _label(value: np.ndarray) -> str:
    return str(np.datetime_as_string(value, "s") if value.dtype.kind == "M" else value)


def _describe(file: Any, band: int, layer: xr.DataArray, stacked: list[Hashable]) -> None:
    """`layer` has its place in the stack as scalar coordinates."""
    tags = {str(name): _label(layer[name].values) for name in stacked}
    words = [f"{k}={text}" for k, text in tags.items() if k not in ("band_name", "band_units")]
    words = [str(layer.name), *words, *filter(None, [tags.get("band_name")])]
    file.set_band_description(band, " ".join(words))
    file.set_band_unit(band, tags.pop("band_units", str(layer.attrs.get("units", ""))))
    file.update_tags(band, **tags)


def _describe_bands(file: Any, rasters: xr.Dataset) -> None:
    for array in rasters.data_vars.values():
        leading = array.dims[:-2]
        array = array.assign_coords({dim: array[dim].values for dim in leading})
        along = [k for k, c in array.coords.items() if c.ndim == 1 and c.dims[0] in leading]
        along.sort(key=array.dims.__contains__, reverse=True)
        for index in np.ndindex(array.shape[:-2]):
            _describe(file, int(array.encoding["bands"][index]), array[index], along)


def lay_out(dataset: xr.Dataset, names: list[str]) -> tuple[xr.Dataset, dict[str, Any]]:
    """The fields in raster order, each with its band numbers in its encoding, and the profile."""
    raster_libraries()
    rows, columns = raster_dims(dataset[names[0]])
    dataset = in_raster_order(in_raster_order(dataset, rows), columns)
    dataset = north_up(dataset, names[0], rows)
    filled = dataset[names[0]]
    count = 0
    keys = [
        key
        for key, array in dataset.data_vars.items()
        if (set(filled.dims) <= set(array.dims) and "long_name" in array.attrs) or key in names
    ]
    rasters = dataset[keys].transpose(..., rows, columns).copy()
    rasters = rasters.assign({k: dataset[k].variable.transpose(..., rows, columns) for k in keys})
    for array in rasters.data_vars.values():
        numbers = np.arange(count + 1, (count := count + int(np.prod(array.shape[:-2]))) + 1)
        array.encoding = {"bands": numbers.reshape(array.shape[:-2])}
    if count > _MOST_BANDS:
        raise ValueError(f"A GeoTIFF cannot hold {count:,} bands. Write NetCDF (.nc) or Zarr.")
    profile = georeference(dataset, names[0]) | {
        "driver": "GTiff",
        "height": filled.sizes[rows],
        "width": filled.sizes[columns],
        "count": count,
        "dtype": filled.dtype,
        "nodata": np.nan,
        "compress": "deflate",
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    if min(filled.sizes[rows], filled.sizes[columns]) > _BLOCK:
        profile |= {"tiled": True, "blockxsize": _BLOCK, "blockysize": _BLOCK}
    return rasters, profile


@dataclasses.dataclass
class _Bands:
    """The bands of one field, as an array to assign to. It remembers what it has `written`."""

    file: Any
    numbers: np.ndarray
    written: list[tuple[int, tuple, int]]

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        window = tuple((span.start, span.stop) for span in index[-2:])
        layers = np.ascontiguousarray(values, self.file.dtypes[0]).reshape(-1, *values.shape[-2:])
        for band, layer in zip(np.ravel(self.numbers[index[:-2]]).tolist(), layers, strict=True):
            self.file.write(layer, band, window=window)
            self.written.append((band, window, _checksum(layer)))


def _write_bands(file: Any, rasters: xr.Dataset) -> list[tuple[int, tuple, int]]:
    """Lazy fields come a chunk at a time, all from one graph."""
    written: list[tuple[int, tuple, int]] = []
    fields = [array.data for array in rasters.data_vars.values()]
    targets: Any = [
        _Bands(file, own.encoding["bands"], written) for own in rasters.data_vars.values()
    ]
    if isinstance(fields[0], np.ndarray):
        for field, target in zip(fields, targets, strict=True):
            target[tuple(slice(0, size) for size in field.shape)] = field
    else:
        import dask.array  # slow to import

        dask.array.store(fields, targets, lock=False, scheduler="synchronous")
    return written


def write_geotiff(dataset: xr.Dataset, names: list[str], path: Path) -> None:
    """One band for each layer of each output variable, the filled values first."""
    with unplaced_images():
        rasterio = raster_libraries()[0]
        rasters, profile = lay_out(dataset, names)
        attrs = dataset[names[0]].attrs | dataset.attrs
        unwanted = ("ancillary_variables", "bidx", "ns")
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            with rasterio.open(path, "w", **profile) as file:
                _describe_bands(file, rasters)
                file.update_tags(**{str(k): str(v) for k, v in attrs.items() if k not in unwanted})
                written = _write_bands(file, rasters)
            # GDAL only logs a write that fails as it closes the file.
            with rasterio.open(path) as file:
                for band, window, checksum in written:
                    if _checksum(file.read(band, window=window)) != checksum:
                        raise OSError("the file does not hold what was written")
                is_lost = profile["crs"] and not (file.crs or file.gcps[1])
    if is_lost:  # the format has no keys for a rotated pole, and GDAL looks for it here
        sidecar = f"<PAMDataset><SRS>{escape(str(profile['crs']))}</SRS></PAMDataset>"
        Path(f"{path}{SIDECAR}").write_text(sidecar, "utf-8")


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.nan_to_num(values, nan=-1).tobytes())
