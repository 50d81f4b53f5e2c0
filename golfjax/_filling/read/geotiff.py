"""GeoTIFF input, through the optional rioxarray and rasterio."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from .. import dates
from ..memory import check_shape
from ..names import names_date
from ..notes import Notes
from .lazy import OnDemand

_ROWS_AT_ONCE = 512  # or a thinned read would load the whole image
_APPLIED = ("scale_factor", "add_offset", "scales", "offsets", "_FillValue", "nodatavals")


def raster_libraries() -> tuple[Any, Any]:
    try:
        import rasterio
        import rioxarray
    except ImportError as error:
        raise ImportError("GeoTIFF needs an extra: install golfjax[geotiff].") from error
    return rasterio, rioxarray


@contextlib.contextmanager
def unplaced_images() -> Iterator[None]:
    """An image with no place on the map is still an image."""
    unplaced = raster_libraries()[0].errors.NotGeoreferencedWarning
    with warnings.catch_warnings(action="ignore", category=unplaced):
        yield


@dataclasses.dataclass
class _Bands(OnDemand):
    """Windows of the data bands, each band under its own scale, nodata and mask."""

    path: str
    bands: np.ndarray
    alpha: int | None
    shape: tuple[int, ...]
    dtype: np.dtype

    support = indexing.IndexingSupport.BASIC

    def _read(self, key: tuple) -> np.ndarray:
        bands, rows, columns = (np.arange(n)[k] for n, k in zip(self.shape, key, strict=True))
        values = np.empty((bands.size, rows.size, columns.size), self.dtype)
        with (
            warnings.catch_warnings(action="ignore"),
            raster_libraries()[0].open(self.path) as file,
        ):
            for layer, i in zip(values, self.bands[bands].ravel().tolist(), strict=True):
                strips = rows.ravel() // _ROWS_AT_ONCE
                for strip in np.unique(strips) if layer.size else ():
                    inside = strips == strip
                    layer[inside] = self._band(file, i, rows.ravel()[inside], columns.ravel())
        return values.reshape(bands.shape + rows.shape + columns.shape)

    def _band(self, file: Any, i: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        window = tuple((int(index.min()), int(index.max()) + 1) for index in (rows, columns))
        stored = file.read(i + 1, window=window)
        # GDAL heeds only the first of a mask, a nodata value and an alpha band.
        gaps = file.read_masks(i + 1, window=window) == 0
        if file.nodatavals[i] is not None:
            gaps |= stored == file.nodatavals[i]
        if self.alpha is not None:
            gaps |= file.read(self.alpha + 1, window=window) == 0
        values = stored.astype(self.dtype) * file.scales[i] + file.offsets[i]
        return np.where(gaps, np.nan, values)[np.ix_(rows - rows.min(), columns - columns.min())]


def _band_dates(descriptions: list[str], tags: list[dict[str, str]]) -> np.ndarray | None:
    """From a tag that every band has, or else from their descriptions."""
    keys = [key for key in tags[0] if names_date(key) and all(key in own for own in tags)]
    for texts in [*([own[key] for own in tags] for key in keys), descriptions]:
        found = dates.from_names([text.replace(" ", "T") for text in texts])
        if found is not None and pd.Index(found).is_unique:
            return found
    return None


def read_geotiff(path: Path, notes: Notes) -> xr.Dataset:
    """Pages of one size are a stack."""
    rasterio = raster_libraries()[0]
    with unplaced_images(), rasterio.open(path) as file:
        names = [f"GTIFF_DIR:{i + 1}:{path.resolve()}" for i in range(len(file.subdatasets))]
    pages = [_read_page(name, notes) for name in names or [str(path.resolve())]]
    if len(pages) > 1 and all(page.sizes == pages[0].sizes for page in pages):
        check_shape((len(pages), *pages[0]["data"].shape))
        return xr.concat(pages, "page", coords="minimal", compat="override", join="override")
    if len(pages) > 1:
        notes.warn(
            f"The {len(pages)} pages of {path.name} differ in size, so only the first is read."
        )
    return pages[0]


def _read_page(path: str, notes: Notes) -> xr.Dataset:
    with unplaced_images():
        rasterio, rioxarray = raster_libraries()
        warnings.filterwarnings("ignore", "(Scales|Offsets) differ across bands")
        with rasterio.open(path) as file:
            check_shape((file.count, *file.shape))
        with rasterio.open(path) as file, rioxarray.open_rasterio(path) as whole:
            kinds = [kind.name for kind in file.colorinterp]
            alpha = kinds.index("alpha") if "alpha" in kinds[1:] else None
            bands = np.array([i for i in range(file.count) if i != alpha])
            descriptions = [file.descriptions[i] or "" for i in bands]
            tags = [file.tags(i + 1) for i in bands.tolist()]
            packings = {(file.scales[i], file.offsets[i]) for i in bands}
            frame = whole[bands]
            stored = np.dtype(file.dtypes[0])
    if alpha is not None:
        notes.say("The alpha band marks gaps.")
    # rioxarray takes the first band's tags for those of all.
    own_tags = {key for key in tags[0] if any(own.get(key) != tags[0][key] for own in tags)}
    dropped = {*_APPLIED, *own_tags, "long_name", *(k for k in frame.attrs if "STATISTICS_" in k)}
    attrs = {key: value for key, value in frame.attrs.items() if key not in dropped}
    if not isinstance(units := attrs.pop("units", ""), str):
        frame = frame.assign_coords(band_units=(frame.dims[0], [units[i] or "" for i in bands]))
    elif units:
        attrs["units"] = units
    if len(set(descriptions)) > 1:
        frame = frame.assign_coords(band_name=(frame.dims[0], descriptions))
    elif descriptions[0]:
        attrs["long_name"] = descriptions[0]
    if frame.dims[0] == "band" and (times := _band_dates(descriptions, tags)) is not None:
        frame = frame.assign_coords(time=("band", times))
        notes.say("The bands are dated by their own tags or descriptions.")

    encoding = {"grid_mapping": "spatial_ref", "dtype": stored, "palette": "palette" in kinds}
    is_packed = packings != {(1, 0)}
    if is_packed and len(packings) == 1:
        encoding |= dict(zip(("scale_factor", "add_offset"), packings.pop(), strict=True))
    dtype = np.dtype(float) if is_packed else np.promote_types(stored, np.float32)
    lazy = _Bands(path, bands, alpha, frame.shape, dtype).lazily()
    dataset = xr.Dataset({"data": xr.Variable(frame.dims, lazy, attrs, encoding)}, frame.coords)
    return dataset.squeeze("band", drop=True) if dataset.sizes.get("band") == 1 else dataset
