"""Which gaps are close enough to observations to be filled."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..options import Options, as_list
from ..phrases import GapLimit
from .axes import Axis, describe_axis
from .coordinates import as_dates


def _ordered_axes(array: xr.DataArray, options: Options) -> dict[Hashable, Axis]:
    dims = [d for d, size in array.sizes.items() if size > 1 and d not in as_list(options.each)]
    axes = {dim: describe_axis(array, dim) for dim in dims}
    return {dim: axis for dim, axis in axes.items() if not (axis.scattered or axis.is_labelled)}


def time_dim(array: xr.DataArray, options: Options) -> Hashable:
    axes = _ordered_axes(array, options)
    times = [dim for dim, axis in axes.items() if axis.is_time or dim == "band"]
    if (along := options.along or next(iter(times), None)) not in axes:
        raise ValueError(
            "--mask observed needs a time axis. Name one with --along, or use --max-gap."
        )
    return along


def ever_observed(array: xr.DataArray, options: Options) -> np.ndarray:
    """Cells whose site has an observation at some time."""
    seen = array.notnull().values.any(array.get_axis_num(time_dim(array, options)), keepdims=True)
    return np.broadcast_to(seen, array.shape)


def _short_runs(seen: np.ndarray, axis: Axis, limit: int | pd.Timedelta, wraps: bool) -> np.ndarray:
    """Along the first axis, in the user's order."""
    ordered = np.zeros((len(axis), *seen.shape[1:]), bool)
    np.logical_or.at(ordered, axis.places, seen)
    places = np.arange(len(axis), dtype=float)
    longest = limit
    if isinstance(limit, pd.Timedelta):
        # Months differ in length, and positions are rounded.
        places = axis.positions
        longest = limit.total_seconds() / axis.unit + 0.05
    if wraps:
        ordered = np.concatenate([ordered] * 3)
        places = np.concatenate([places - len(axis), places, places + len(axis)])
    column = (-1, *[1] * (seen.ndim - 1))
    cells = np.arange(len(places)).reshape(column)
    before = np.maximum.accumulate(np.where(ordered, cells, -1))
    after = np.minimum.accumulate(np.where(ordered, cells, len(places))[::-1])[::-1]
    # A run lasts from one observation to the next, less one step of the rate there.
    steps = np.diff(places, append=np.inf, prepend=-np.inf)
    local = np.minimum(steps[before + 1], steps[after])
    ends = np.append(places, np.nan)
    return (ends[after] - ends[before] - local <= longest)[axis.places + wraps * len(axis)]


def within_reach(array: xr.DataArray, limits: Sequence[GapLimit], options: Options) -> np.ndarray:
    """Observed cells, and those in a short enough run of gaps between two observations."""
    axes = _ordered_axes(array, options)
    seen = array.notnull().values
    reached = seen.copy()
    for dim, limit in limits:
        is_duration = isinstance(limit, pd.Timedelta)
        suited = [
            d
            for d, axis in axes.items()
            if not is_duration or (axis.is_time and (d == "band" or as_dates(array[d]) is not None))
        ]
        if not suited or (dim is not None and dim not in suited):
            kind = "a dimension of dates" if is_duration else "an ordered dimension"
            raise ValueError(
                f"--max-gap needs {kind}. Give a count of cells along one of {list(axes)}."
            )
        for along in suited if dim is None else [dim]:
            number = array.get_axis_num(along)
            axis = axes[along]
            wraps = (
                axis.periodic if options.periodic is None else along in as_list(options.periodic)
            )
            runs = _short_runs(np.moveaxis(seen, number, 0), axis, limit, wraps)
            reached |= np.moveaxis(runs, 0, number)
    return reached
