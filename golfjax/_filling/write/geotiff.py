"""GeoTIFF output."""

import itertools
import warnings
import zlib
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from ..read.geotiff import raster_libraries
from .destinations import SIDECAR
from .georeference import georeference, in_raster_order, raster_dims

_MOST_BANDS = 65535
_BLOCK = 256
_CACHE_BYTES = 2**28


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
    filled, count = dataset[names[0]], 0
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


def _windows(rasters: xr.Dataset, dtype: np.dtype) -> Iterator[tuple[int, tuple, np.ndarray]]:
    """The band, the window and the values of each part. Lazy fields come a chunk at a time."""
    first = next(iter(rasters.data_vars.values()))
    edges = [np.cumsum([0, *sizes]).tolist() for sizes in first.chunks or zip(first.shape)]
    for spans in itertools.product(*map(itertools.pairwise, edges)):
        box = {dim: slice(*span) for dim, span in zip(first.dims, spans, strict=True)}
        for key, array in rasters.reset_coords(drop=True).isel(box).compute().data_vars.items():
            leading = tuple(box.get(dim, slice(None)) for dim in array.dims[:-2])
            bands = np.ravel(rasters[key].encoding["bands"][leading]).tolist()
            layers = np.ascontiguousarray(array.values, dtype).reshape(-1, *array.shape[-2:])
            yield from zip(bands, itertools.repeat(spans[-2:]), layers)


def write_geotiff(dataset: xr.Dataset, names: list[str], path: Path) -> None:
    """One band for each layer of each output variable, the filled values first."""
    with warnings.catch_warnings():
        rasterio, (rasters, profile) = raster_libraries()[0], lay_out(dataset, names)
        attrs, written = dataset[names[0]].attrs | dataset.attrs, []
        unwanted = ("ancillary_variables", "bidx", "ns")
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
            with rasterio.open(path, "w", **profile) as file:
                _describe_bands(file, rasters)
                file.update_tags(**{str(k): str(v) for k, v in attrs.items() if k not in unwanted})
                for band, window, values in _windows(rasters, profile["dtype"]):
                    file.write(values, band, window=window)
                    written.append((band, window, _checksum(values)))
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
