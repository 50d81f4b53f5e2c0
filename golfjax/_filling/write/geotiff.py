"""GeoTIFF output."""

import warnings
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from ..read.geotiff import raster_libraries
from .destinations import SIDECAR
from .georeference import georeference, in_raster_order, raster_dims


def _label(value: np.ndarray) -> str:
    return str(np.datetime_as_string(value, "s") if value.dtype.kind == "M" else value)


def _describe(key: str, layer: xr.DataArray, stacked: tuple) -> tuple[str, dict[str, str]]:
    """A band's description and tags. `layer` has its place in the stack as scalar coordinates."""
    tags = {str(name): _label(layer[name].values) for name in stacked}
    words = [
        f"{name}={text}" for name, text in tags.items() if name not in ("band_name", "band_units")
    ]
    return " ".join([key, *words, *filter(None, [tags.get("band_name")])]), tags


def write_geotiff(dataset: xr.Dataset, names: list[str], path: Path) -> None:
    """One band for each layer of each output variable, the filled values first."""
    name = names[0]
    with warnings.catch_warnings():
        rasterio, _ = raster_libraries()
        rows, columns = raster_dims(dataset[name])
        dataset = in_raster_order(in_raster_order(dataset, rows), columns)
        filled, layers = dataset[name], []
        for key, array in dataset.data_vars.items():
            if (set(filled.dims) <= set(array.dims) and "long_name" in array.attrs) or key in names:
                array = array.transpose(..., rows, columns)
                array = array.assign_coords({dim: array[dim].values for dim in array.dims[:-2]})
                along = [
                    c
                    for c in array.coords
                    if len(array[c].dims) == 1 and array[c].dims[0] in array.dims[:-2]
                ]
                for index in np.ndindex(array.shape[:-2]):
                    layers.append(
                        (
                            array[index],
                            *_describe(
                                str(key),
                                array[index],
                                tuple(sorted(along, key=array.dims.__contains__, reverse=True)),
                            ),
                        )
                    )
        profile = georeference(dataset, name) | {
            "driver": "GTiff",
            "height": filled.sizes[rows],
            "width": filled.sizes[columns],
            "count": len(layers),
            "dtype": filled.dtype,
            "nodata": np.nan,
            "compress": "deflate",
            "interleave": "band",
            "bigtiff": "if_safer",
        }
        described = {
            k: v for k, v in (filled.attrs | dataset.attrs).items() if k != "ancillary_variables"
        }
        # GDAL only logs a failed write when it closes a file, so Python does the writing.
        with rasterio.MemoryFile() as memory:
            with memory.open(**profile) as file:
                for band, (layer, description, tags) in enumerate(layers, 1):
                    file.write(layer.values.astype(filled.dtype), band)
                    file.set_band_description(band, description)
                    file.set_band_unit(
                        band, tags.pop("band_units", str(layer.attrs.get("units", "")))
                    )
                    file.update_tags(band, **tags)
                file.update_tags(
                    **{str(k): str(v) for k, v in described.items() if k not in ("bidx", "ns")}
                )
            path.write_bytes(memory.getbuffer())
        with rasterio.open(path) as file:
            is_lost = profile["crs"] and not (file.crs or file.gcps[1])
    if is_lost:  # the format has no keys for a rotated pole, and GDAL looks for it here
        sidecar = f"<PAMDataset><SRS>{escape(str(profile['crs']))}</SRS></PAMDataset>"
        Path(f"{path}{SIDECAR}").write_text(sidecar, "utf-8")
