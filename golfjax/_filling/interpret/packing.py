"""From stored numbers to physical ones: sign, markers and packing, by CF and the NetCDF guide."""

import dataclasses
import re
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

_MARKERS = ("_FillValue", "missing_value", "fill_value", "FillValue", "nodata")
_SCALING = ("scale_factor", "add_offset")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
# These describe the input. On the output they would round, clip or hide filled values.
STORAGE_ATTRIBUTES = (*_MARKERS, *_SCALING, *_RANGES, "_Unsigned", "flag_values", "flag_meanings")

_NUMBER = re.compile(r"(?<![\w.])[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def numbers(attribute: Any) -> np.ndarray:
    """An attribute as a vector, even if it was written as text."""
    values = np.ravel([] if attribute is None else attribute)
    if values.dtype.kind in "fiu":
        return values
    found = _NUMBER.findall(
        " ".join(v.decode() if isinstance(v, bytes) else str(v) for v in values)
    )
    is_whole = all(re.fullmatch(r"[-+]?\d{1,18}", text) for text in found)
    return np.array(found, float).astype(np.int64 if is_whole else float)


@dataclasses.dataclass(frozen=True)
class Packing:
    """value = stored * scale + offset, in the type `unpacked`. `stored` has its true sign."""

    stored: np.dtype
    unpacked: np.dtype
    scale: Any = 1
    offset: Any = 0

    def signed(self, values: Any) -> Any:
        """Classic files keep unsigned numbers in signed types, and some servers do the reverse."""
        if self.stored.kind == "f" or self.stored.itemsize == 8:
            return values
        values = values.astype(float)
        count = 256**self.stored.itemsize
        if self.stored.kind == "u":
            return np.where((-count / 2 <= values) & (values < 0), values + count, values)
        return values

    def unpack(self, stored: Any) -> Any:
        values = stored.astype(self.unpacked)
        kind = self.unpacked.type
        return (
            values
            if (self.scale, self.offset) == (1, 0)
            else values * kind(self.scale) + kind(self.offset)
        )

    def pack(self, values: Any) -> Any:
        stored = (values.astype(float) - self.offset) / self.scale
        return stored.astype(self.stored) if self.stored.kind == "f" else np.round(stored)

    @property
    def slack(self) -> float:
        """How far an unpacked value may lie from the same one written as a decimal."""
        return 0.0 if self.stored.kind == "f" else abs(float(self.scale)) / 4

    def spellings(self, marker: np.generic) -> list[Any]:
        """The unpacked values that a marker or a code may stand for, whatever its own type."""
        if self.stored.kind == "f":
            with np.errstate(over="ignore"):  # one of the two may have been rounded to float32
                forms = np.array([marker, float(str(marker)), np.float32(marker)], float)
                return list(self.unpack(forms.astype(self.stored)))
        stored = self.signed(np.array([marker]))
        limits = np.iinfo(self.stored)
        if stored[0] == np.round(stored[0]) and limits.min <= stored[0] <= limits.max:
            return list(self.unpack(stored))
        stored = self.pack(np.array([marker]))  # no stored value can equal it, so it is unpacked
        return list(self.unpack(stored)) if (self.scale, self.offset) != (1, 0) else []


@dataclasses.dataclass(frozen=True)
class Declared:
    """What is left to judge against the values. `ranges` are its readings, the usual one first."""

    packing: Packing
    ranges: list[tuple[float, float]]
    flags: dict[Any, str]
    zero_is_fill: bool


def _packing(array: xr.DataArray) -> Packing:
    declared = array.encoding | array.attrs
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    sign = {"true": "u", "false": "i"}.get(str(declared.get("_Unsigned")).lower())
    if stored.kind not in "fiu":
        stored = np.dtype(float)
    elif sign and stored.kind != "f":
        stored = np.dtype(f"{sign}{stored.itemsize}")
    scaling = [numbers(declared.get(key)) for key in _SCALING]
    if (
        any(
            key in declared and len(found) != 1
            for key, found in zip(_SCALING, scaling, strict=True)
        )
        or 0 in scaling[0]
    ):
        raise ValueError(f"The scale_factor or add_offset of {array.name!r} is no use. Correct it.")
    if array.attrs.keys() & _SCALING:
        is_single = {found.dtype for found in scaling if len(found)} == {np.dtype(np.float32)}
    else:
        is_single = array.dtype.kind == "f" or bool(array.attrs.keys() & _MARKERS)
    unpacked = np.promote_types(array.dtype, np.float32) if is_single else np.dtype(float)
    scale, offset = (f[0] if len(f) else usual for f, usual in zip(scaling, (1, 0), strict=True))
    return Packing(stored, unpacked, scale, offset)


def _markers(array: xr.DataArray, packing: Packing) -> list[Any]:
    attrs = array.attrs
    encoding = array.encoding
    # xarray overlooks markers of another type than the data.
    declared = [*(attrs.get(key) for key in _MARKERS), *map(encoding.get, _MARKERS[:2])]
    if (attrs | encoding).get("_FillValue") is None:
        own = encoding.get("fill_value")  # Zarr's
        is_netcdf = "source" in encoding and "rasterio_dtype" not in encoding and own is None
        # Bytes have too few values to spare one by default.
        if is_netcdf and packing.stored.itemsize > 1 and "_Unsigned" not in attrs | encoding:
            own = netCDF4.default_fillvals.get(packing.stored.str[1:])
        declared.append(own or None)
    found = (marker for attribute in declared for marker in numbers(attribute))
    return [
        value
        for marker in found
        if np.isfinite(marker) or packing.stored.kind == "f"
        for value in packing.spellings(marker)
    ]


def _ranges(array: xr.DataArray, packing: Packing) -> list[tuple[float, float]]:
    ends = [numbers(array.attrs.get(key))[:1] for key in ("valid_min", "valid_max")]
    if len(both := numbers(array.attrs.get("valid_range"))) == 2:
        ends = [both[:1], both[1:]]
    if not (given := [end for end in ends if len(end)]):
        return []

    def limits(convert: Any, flip: bool) -> tuple[float, float]:
        low, high = (
            float(convert(end)[0]) if len(end) else None for end in ends[:: -1 if flip else 1]
        )
        return (
            -np.inf if low is None else low - packing.slack,
            np.inf if high is None else high + packing.slack,
        )

    as_packed = limits(lambda end: packing.unpack(packing.signed(end)), packing.scale < 0)
    as_unpacked = limits(lambda end: end.astype(packing.unpacked), False)
    kind = given[0].dtype
    if (kind.kind == "f", kind.itemsize) == (packing.stored.kind == "f", packing.stored.itemsize):
        return [as_packed]
    return [as_unpacked, as_packed] if kind.kind == "f" else [as_packed, as_unpacked]


def unpack(array: xr.DataArray) -> xr.DataArray:
    """Floats, with NaN for markers and `Declared` in the encoding. Dask arrays stay lazy.

    The array may be as it is stored, or decoded in part or in full by xarray.
    """
    if "declared" in array.encoding:
        return array
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{array.name!r} holds {array.dtype} values. Choose a numeric variable.")
    packing = _packing(array)
    data = array.data
    if array.dtype.kind in "iu" and array.dtype.itemsize == packing.stored.itemsize:
        data = data.astype(packing.stored)
    if array.encoding.keys() & _SCALING and not array.attrs.keys() & _SCALING:
        values = data.astype(packing.unpacked)
        if "_Unsigned" in array.encoding:  # xarray heeds it only in lower case
            stored = packing.pack(values)
            values = np.where(stored < 0, packing.unpack(packing.signed(stored)), values)
    else:
        values = packing.unpack(packing.signed(data) if "_Unsigned" in array.encoding else data)
    # R's NA is a signalling NaN, at which NumPy would warn in every sum.
    is_gap = np.isnan(values) | np.isin(values, _markers(array, packing))
    values = np.where(is_gap, np.nan, values)
    if data.dtype.kind in "iu" and data.dtype.itemsize == 8 and (np.abs(values) >= 2**53).any():
        raise ValueError(f"{array.name!r} has integers too large for float64. Subtract an offset.")

    codes = numbers(array.attrs.get("flag_values"))
    meanings = " ".join(map(str, np.ravel(array.attrs.get("flag_meanings", "")))).split()
    flags = {code: meanings[i] if i < len(meanings) else "code" for i, code in enumerate(codes)}
    zero_is_fill = array.encoding.get("fill_value") == 0 and "_FillValue" not in array.attrs
    result = array.copy(deep=False, data=values)
    result.attrs = {k: v for k, v in array.attrs.items() if k not in STORAGE_ATTRIBUTES}
    result.encoding = {
        k: array.encoding[k]
        for k in ("grid_mapping", "palette", "is_column")
        if k in array.encoding
    }
    result.encoding["declared"] = Declared(
        packing, _ranges(array, packing), flags, bool(zero_is_fill)
    )
    return result
