"""One array in the model's layout, and the way back to the user's."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from .._filling.interpret.axes import Axis, describe_axis
from .._filling.names import X_NAMES, Y_NAMES, names_level, names_station
from .._filling.options import Names, as_list
from .._filling.timeline.intervals import strays
from .geometry import Geometry, Lattice

# The dimension along which several variables, or the parts of one, lie side by side.
LAYER = "golfjax_layer"


@dataclasses.dataclass(frozen=True)
class Scene:
    """Sorted, cropped to the mask, and with the Kalman axis first. `values` has NaN in its gaps."""

    axes: tuple[Axis, ...]
    values: Lattice
    keep: Bool[np.ndarray, "steps *sites"]
    covariates: dict[str, Lattice]
    user_dims: tuple[str, ...]
    user_shape: tuple[int, ...]

    @property
    def observed(self) -> Bool[np.ndarray, "steps *sites"]:
        return ~np.isnan(self.values)

    @property
    def wanted(self) -> Bool[np.ndarray, "steps *sites"]:
        return self.keep & ~self.observed

    @property
    def is_stack(self) -> bool:
        """Whether the Kalman axis differs in kind from the others, as time does from space."""
        first, *sites = self.axes
        sites = [axis for axis in sites if axis.name != LAYER or axis.scattered]
        return len(sites) != 1 or sites[0].scattered or (first.is_time and len(sites[0]) > 1)

    @functools.cached_property
    def unordered_axes(self) -> list[int]:
        """Of variables, and of labels, unless these come in order as the columns of an image do."""

        def is_unordered(number: int, axis: Axis) -> bool:
            if axis.scattered or not (axis.is_labelled or axis.name == LAYER):
                return False
            near, far = (roughness(self.values, number, lag) for lag in (1, len(axis) // 2))
            return axis.name == LAYER or not near < 0.3 * far

        return [i for i, axis in enumerate(self.axes) if i and is_unordered(i, axis)]

    @property
    def geometry(self) -> Geometry:
        lines = [(i, a) for i, a in enumerate(self.axes) if len(a) > 1 and not a.scattered]
        image = {
            i: a.periodic for i, a in lines if i >= self.is_stack and i not in self.unordered_axes
        }
        layers = tuple(i for i in range(1, len(self.axes)) if self._is_layered(i))
        return Geometry(self.is_stack, image, layers)

    def _is_layered(self, number: int) -> bool:
        """Variables. Beside other site axes, levels and bands, or else the shortest of three."""
        axis = self.axes[number]
        others = [a for a in self.axes[1:] if a.name != LAYER]
        if axis.name == LAYER or axis.scattered or len(others) < 2:
            return axis.name == LAYER and not axis.scattered
        named = [
            a
            for a in others
            if names_level(a.name) or (a.is_labelled and not names_station(a.name))
        ]
        unnamed = [a for a in others if a.name.lower() not in X_NAMES | Y_NAMES][: len(others) > 2]
        return any(axis is own for own in named or unnamed)

    def without_strays(self) -> "Scene":
        """For the search for cycles, which a far-off date would stretch."""
        first, *sites = self.axes
        if not first.is_time or not (is_stray := strays(first.positions)).any():
            return self
        body, kept = _crop(first, ~is_stray)
        parts = {"values": self.values[kept], "keep": self.keep[kept], "covariates": {}}
        return dataclasses.replace(self, axes=(body, *sites), **parts)  # type: ignore[arg-type]

    def by_layer(self, values: Sequence[float] | np.ndarray) -> Float[np.ndarray, "1 *#sites"]:
        """One value for each layer, to broadcast against the scene."""
        places = next((axis.places for axis in self.axes if axis.name == LAYER), np.zeros(1, int))
        shape = [len(axis) if axis.name == LAYER else 1 for axis in self.axes]
        return np.asarray(values, float)[np.argsort(places)].reshape(shape)

    def layers(self) -> list[Lattice]:
        names = [axis.name for axis in self.axes]
        if LAYER not in names:
            return [self.values]
        number = names.index(LAYER)
        return [self.values.take(place, number) for place in self.axes[number].places]

    def gather(self, field: np.ndarray) -> Lattice:
        """From the user's layout, where it must be NaN outside the mask."""
        places = self.restore(np.arange(self.values.size).reshape(self.values.shape))
        lattice = np.full(self.values.shape, np.nan)
        known = ~np.isnan(field)
        lattice.flat[places[known][::-1]] = field[known][::-1]
        return lattice

    def restore(self, field: Lattice) -> np.ndarray:
        """In the user's layout. Cells that were cropped away get arbitrary values."""
        field = field[np.ix_(*(np.clip(axis.places, 0, len(axis) - 1) for axis in self.axes))]
        names = [axis.name for axis in self.axes]
        order = [names.index(dim) for dim in self.user_dims if dim in names]
        order += [i for i in range(field.ndim) if i not in order]
        return field.transpose(order).reshape(self.user_shape)


def roughness(values: np.ndarray, axis: int, lag: int = 1) -> float:
    """The mean squared difference of observed cells `lag` apart; NaN if there are none."""
    series = np.moveaxis(values, axis, 0)
    differences = (series[lag:] - series[:-lag]).ravel()
    differences = differences[~np.isnan(differences)]
    return float(np.mean(differences**2)) if differences.size else np.nan


def _sorted(values: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Reorder; where two entries are one cell, an observed one wins."""
    for i, axis in enumerate(axes):
        first = np.unique(axis.places, return_index=True)[1]
        last = len(axis.places) - 1 - np.unique(axis.places[::-1], return_index=True)[1]
        values, twin = values.take(first, i), values.take(last, i)
        values = np.where(np.isnan(values), twin, values)
    return values


def _crop(axis: Axis, used: np.ndarray) -> tuple[Axis, slice]:
    if axis.periodic or axis.scattered or axis.name == LAYER:
        return axis, slice(None)
    low, high = np.flatnonzero(used)[[0, -1]]
    start = axis.positions[low]
    positions = axis.positions[low : high + 1] - start
    origin = axis.origin + start * axis.unit
    cropped = dataclasses.replace(
        axis, positions=positions, places=axis.places - low, origin=origin
    )
    return cropped, slice(low, high + 1)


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


def arrange(
    array: xr.DataArray,
    keep: np.ndarray | bool = True,
    covariates: dict[str, np.ndarray] | None = None,
    *,
    periodic: Names = None,
    along: str | None = None,
    format_1: bool = False,
) -> Scene:
    """`array` holds measurements, with NaN in its gaps.

    Fits of `format_1` put stations on a plane, and cut a globe that does not wrap at 0°.
    """
    axes = describe_axes(array, periodic, format_1)
    covariates = covariates or {}

    def tidy(field: np.ndarray) -> np.ndarray:
        return _sorted(np.where(keep, field, np.nan).astype(float).squeeze(), axes)

    kept = tidy(np.ones(array.shape)) == 1
    others = [tuple(j for j in range(len(axes)) if j != i) for i in range(len(axes))]
    crops = [_crop(axis, kept.any(rest)) for axis, rest in zip(axes, others, strict=True)]
    window = tuple(crop[1] for crop in crops)
    cropped = [crop[0] for crop in crops]
    values = tidy(array.values)[window]
    first = kalman_axis(cropped, values, along)
    # A fixed order of the site axes makes the result independent of the user's.
    sites = sorted(
        set(range(len(axes))) - {first}, key=lambda i: (len(cropped[i]), cropped[i].name)
    )
    single = Axis("", np.zeros(1), np.zeros(1, int))
    ordered = [
        single if first is None else cropped[first],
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
    )
