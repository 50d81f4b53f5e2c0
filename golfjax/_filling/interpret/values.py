"""From stored numbers to measurements, with NaN for everything that marks a gap."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
_USUAL_SENTINELS = np.array(
    [
        *(sign * nines for sign in (-1, 1) for nines in (99, 99.9, 99.99, 999, 999.9, 9999, 99999)),
        *(-999.99, -9999.9, -999999, -8888, -32768, -32767, 32767, 65535, 255, -128),
    ]
)


def kept_attributes(array: xr.DataArray) -> dict:
    """Packing and valid ranges describe the input; on the output they would clip filled values."""
    return {key: value for key, value in array.attrs.items() if key not in _PACKING + _RANGES}


def _outside_valid_range(array: xr.DataArray, values: np.ndarray, stored: np.ndarray) -> np.ndarray:
    attrs = array.attrs
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(limits) != (2,) or any(isinstance(limit, str) for limit in limits):
        raise ValueError(f"The valid range of {array.name!r} is {limits!r}. Make it two numbers.")
    outside = np.zeros(values.shape, bool)
    on_disk = np.dtype(array.encoding.get("dtype", values.dtype))
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        if limit is None:
            continue
        limit = np.asarray(limit)
        if limit.dtype.kind == "i" and str(array.encoding.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{on_disk.itemsize}")
        # CF gives limits in the stored type. A float limit on packed integers is unpacked.
        if limit.dtype.kind == "f" and on_disk.kind != "f":
            slack = abs(array.encoding.get("scale_factor", 0)) / 4
            outside |= beyond(values, limit) & (np.abs(values - limit) > slack)
        else:
            outside |= beyond(stored, limit.astype(stored.dtype))
    return outside


def _matches(values: np.ndarray, marker: float) -> np.ndarray:
    """Equal, allowing for a marker that was rounded to float32 or typed with fewer digits."""
    rounded = np.isclose(values, marker, rtol=1e-5, atol=0) if abs(marker) > 1e15 else False
    with np.errstate(over="ignore"):
        return (values == marker) | (values == np.float32(marker)) | rounded


def measurements(array: xr.DataArray, nodata: Sequence[float] = ()) -> np.ndarray:
    """A floating-point copy that holds every observed value exactly."""
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{array.name!r} holds {array.dtype} values. Choose a numeric variable.")
    if any(key in array.attrs for key in _PACKING):
        raw = xr.Dataset({"raw": (array.dims, array.values, array.attrs)})
        array = xr.decode_cf(raw, decode_times=False, decode_timedelta=False).raw.rename(array.name)
    found = array.values
    if found.dtype.kind in "iu" and np.abs(found.astype(float)).max() > 2**53:
        raise ValueError(f"{array.name!r} has integers too large for float64. Subtract an offset.")
    values = stored = found.astype(np.float32 if found.dtype in (np.float16, np.float32) else float)
    if {"scale_factor", "add_offset"} & array.encoding.keys():
        offset, factor = array.encoding.get("add_offset", 0), array.encoding.get("scale_factor", 1)
        stored = (values.astype(float) - offset) / factor
        stored = (
            stored if np.dtype(array.encoding.get("dtype", float)).kind == "f" else stored.round()
        )
    gaps = _outside_valid_range(array, values, stored)
    for marker in nodata:
        gaps |= _matches(values, marker) | _matches(stored, marker)
    values[gaps] = np.nan
    return values


def check_measurements(name: str, values: np.ndarray, *, look_for_sentinels: bool) -> None:
    """Refuse what cannot be a measurement."""
    if np.isinf(values).any():
        raise ValueError(
            f"{name!r} has {np.isinf(values).sum()} infinite values. If they mark gaps, pass "
            f"--nodata={values[np.isinf(values)][0]}."
        )
    distinct, counts = np.unique(values[~np.isnan(values)].astype(float), return_counts=True)
    if not len(distinct):
        raise ValueError(f"{name!r} has no observations. Check --var, --mask and --nodata.")
    if not look_for_sentinels or len(distinct) < 2:
        return
    usual = np.isin(distinct.astype(np.float32), _USUAL_SENTINELS.astype(np.float32))
    usual |= np.abs(distinct) > 1e19
    for end in (0, -1):
        rest = distinct[~usual & (distinct != distinct[end])]
        if len(rest) < (1 if usual[end] else 10) or counts[end] < (1 if usual[end] else 2):
            continue
        # How many times the spread of the other values it must lie away from all of them.
        apart = (0.2 if counts[end] > 1 else 1) if usual[end] else 5
        if np.abs(rest - distinct[end]).min() > apart * np.ptp(rest):
            raise ValueError(
                f"{name!r} holds {distinct[end]:.7g} in {counts[end]} cells, far from its other "
                f"values ({rest[0]:.4g} to {rest[-1]:.4g}). If that marks gaps, pass "
                f"--nodata={distinct[end]:.7g}; if it is real, pass --nodata=nan."
            )
