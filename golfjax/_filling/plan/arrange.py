"""From a labelled array to a scene, by the names and coordinates of its dimensions."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..._estimator.scene import LAYER, Axis, Scene, crop, roughness
from ..interpret.axes import describe_axis
from ..names import X_NAMES, Y_NAMES, names_level, names_station
from ..options import Names, as_list
from ..timeline.intervals import strays


def _is_layered(axes: Sequence[Axis], number: int) -> bool:
    """Variables. Beside other site axes, levels and bands, or else the shortest of three."""
    axis = axes[number]
    others = [a for a in axes[1:] if a.name != LAYER]
    if axis.name == LAYER or axis.scattered or len(others) < 2:
        return axis.name == LAYER and not axis.scattered
    named = [
        a for a in others if names_level(a.name) or (a.is_labelled and not names_station(a.name))
    ]
    unnamed = [a for a in others if a.name.lower() not in X_NAMES | Y_NAMES][: len(others) > 2]
    return any(axis is own for own in named or unnamed)


def _sorted(values: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Reorder; where two entries are one cell, an observed one wins."""
    for i, axis in enumerate(axes):
        first = np.unique(axis.places, return_index=True)[1]
        last = len(axis.places) - 1 - np.unique(axis.places[::-1], return_index=True)[1]
        values, twin = values.take(first, i), values.take(last, i)
        values = np.where(np.isnan(values), twin, values)
    return values


def kalman_axis(axes: Sequence[Axis], values: np.ndarray, along: str | None) -> int | None:
    lines = [i for i, axis in enumerate(axes) if not axis.scattered and axis.name != LAYER]
    if along is not None:
        names = [axes[i].name for i in lines]
        if along not in names:
            raise ValueError(f"--along {along!r} is not an ordered dimension. Choose from {names}.")
        return lines[names.index(along)]
    times = [i for i in lines if axes[i].is_time]
    lines = [i for i in lines if not names_station(axes[i].name)] or lines
    lines = times or [i for i in lines if not axes[i].periodic] or lines
    if sum(axis.name != LAYER for axis in axes) > 2 and not times:
        # An unlabelled stack: its images differ from each other more than their pixels do.
        lines = [i for i in lines if axes[i].name.lower() not in X_NAMES | Y_NAMES] or lines
        return max(
            lines, key=lambda i: np.nan_to_num(roughness(values, i), nan=np.inf), default=None
        )
    return max(lines, key=lambda i: (len(axes[i]), axes[i].name), default=None)


def describe_axes(array: xr.DataArray, periodic: Names, format_1: bool = False) -> list[Axis]:
    """The dimensions longer than one."""
    axes = [
        describe_axis(
            array,
            dim,
            not format_1 and periodic is not None and dim not in as_list(periodic),
            not format_1,
        )
        for dim, size in array.sizes.items()
        if size > 1
    ]
    if periodic is None:
        return axes
    regular = [a.name for a in axes if np.array_equal(a.positions, np.arange(len(a)))]
    regular = [name for name in regular if name != LAYER]
    for name in set(as_list(periodic)) - {"none", *regular}:
        raise ValueError(
            f"--periodic {name!r} is not evenly spaced. Choose from {regular} or none."
        )
    return [dataclasses.replace(axis, periodic=axis.name in as_list(periodic)) for axis in axes]


def _only_step(array: xr.DataArray, dim: str, step: float) -> Axis:
    if dim not in array.coords:
        return Axis(dim, np.zeros(1), np.zeros(1, int), unit=step)
    axis = describe_axis(array if dim in array.dims else array.expand_dims(dim), dim)
    return dataclasses.replace(axis, unit=step)


def arrange(
    array: xr.DataArray,
    keep: np.ndarray | bool = True,
    covariates: dict[str, np.ndarray] | None = None,
    *,
    periodic: Names = None,
    along: str | None = None,
    format_1: bool = False,
    step: float | None = None,
) -> Scene:
    """`array` holds measurements, with NaN in its gaps.

    Fits of `format_1` put stations on a plane, and cut a globe that does not wrap at 0°. A fit
    gives its `step`, so that the data may be a single one along its axis.
    """
    axes = describe_axes(array, periodic, format_1)
    covariates = covariates or {}

    def tidy(field: np.ndarray) -> np.ndarray:
        return _sorted(np.where(keep, field, np.nan).astype(float).squeeze(), axes)

    kept = tidy(np.ones(array.shape)) == 1
    others = [tuple(j for j in range(len(axes)) if j != i) for i in range(len(axes))]
    crops = [crop(axis, kept.any(rest)) for axis, rest in zip(axes, others, strict=True)]
    window = tuple(own[1] for own in crops)
    cropped = [own[0] for own in crops]
    values = tidy(array.values)[window]
    is_one_step = along is not None and step is not None and array.sizes.get(along, 1) == 1
    first = None if is_one_step else kalman_axis(cropped, values, along)
    # A fixed order of the site axes makes the result independent of the user's.
    sites = sorted(
        set(range(len(axes))) - {first}, key=lambda i: (len(cropped[i]), cropped[i].name)
    )
    single = Axis("", np.zeros(1), np.zeros(1, int))
    only_step = _only_step(array, along, step) if is_one_step and along and step else None
    ordered = [
        cropped[first] if first is not None else only_step or single,
        *([cropped[i] for i in sites] or [single]),
    ]
    order = [i for i in itertools.chain([first], sites) if i is not None]

    def lay_out(field: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(field.transpose(order)).reshape([len(axis) for axis in ordered])

    return Scene(
        axes=tuple(ordered),
        values=lay_out(values),
        keep=lay_out(kept[window]),
        covariates={name: lay_out(tidy(field)[window]) for name, field in covariates.items()},
        user_dims=tuple(map(str, array.dims)),
        user_shape=array.shape,
        layer_axes=tuple(i for i in range(1, len(ordered)) if _is_layered(ordered, i)),
        strays=strays(ordered[0].positions) & ordered[0].is_time,
    )
