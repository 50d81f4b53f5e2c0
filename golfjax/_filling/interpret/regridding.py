"""A mask or a covariate that comes on another grid."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt

from ..._estimator.scene import ROUNDING
from ..names import is_longitude, is_time, is_x, is_y
from .axes import in_seconds, unwrap


def with_our_names(given: xr.DataArray, array: xr.DataArray) -> xr.DataArray:
    """One file's `latitude` is another's `lat`."""
    names = {}
    for test in (is_x, is_y, is_time):
        theirs = [dim for dim in given.indexes if dim not in array.dims and test(given[dim])]
        ours = [dim for dim in array.indexes if dim not in given.coords and test(array[dim])]
        if len(theirs) == len(ours) == 1:
            names[theirs[0]] = ours[0]
    return given.rename(names)


def is_measured(coordinate: xr.DataArray) -> bool:
    return is_time(coordinate) or is_x(coordinate) or is_y(coordinate)


def _nodes(theirs: xr.DataArray, ours: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their entries in order, the position of each, and our positions on the same line."""
    nodes = in_seconds(theirs)
    wanted = in_seconds(ours)
    nodes, order = np.unique(unwrap(nodes) if is_longitude(ours) else nodes, return_index=True)
    if is_longitude(ours):
        west = nodes.mean() - 180
        wanted = (wanted - west) % 360 + west
        if len(nodes) > 3 and np.ptp(nodes) + 1.5 * np.diff(nodes).max() > 360:
            nodes = np.concatenate([nodes[-3:] - 360, nodes, nodes[:3] + 360])
            order = np.concatenate([order[-3:], order, order[:3]])
    return order, nodes, wanted


def _along(
    given: xr.DataArray, ours: xr.DataArray, dim: Hashable, role: str, is_smooth: bool
) -> xr.DataArray:
    order, nodes, wanted = _nodes(given[dim], ours)
    reach = (0.5 + ROUNDING) * np.diff(nodes).max(initial=0)
    if wanted.min() < nodes[0] - reach or wanted.max() > nodes[-1] + reach:
        raise ValueError(f"The {role} does not cover all of {dim!r}. Give one that does.")
    given = given.drop_vars([k for k, c in given.coords.items() if dim in c.dims]).isel(
        {dim: order}
    )
    wanted = np.clip(wanted, nodes[0], nodes[-1])
    nearest = np.rint(np.interp(wanted, nodes, np.arange(len(nodes)))).astype(int)
    found = given.isel({dim: nearest})
    if not is_smooth:
        return found
    from scipy.interpolate import make_interp_spline  # slow to import

    values = given.values
    is_gap = np.isnan(values)
    if is_gap.any():  # a spline takes no gaps, so they are covered for it
        values = values[tuple(distance_transform_edt(is_gap, None, False, True))]
    axis = given.get_axis_num(dim)
    spline = make_interp_spline(nodes, np.nan_to_num(values), min(3, len(nodes) - 1), axis=axis)
    return found.copy(data=spline(wanted)).where(found.notnull())


def regridded(
    given: xr.DataArray, array: xr.DataArray, dims: list[Hashable], role: str, is_smooth: bool
) -> xr.DataArray:
    """By cubic splines, which stay level beyond the outer centres, or by the nearest cell."""
    for dim in dims:
        given = _along(given, array[dim], dim, role, is_smooth)
    return given
