"""One array in the model's layout, and the way back to the user's."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .geometry import Geometry, Lattice

# Coordinates this close to a regular grid, in cells, were rounded or are calendar months.
ROUNDING = 0.25
# The dimension along which several variables, or the parts of one, lie side by side.
LAYER = "golfjax_layer"


@dataclasses.dataclass(frozen=True)
class Axis:
    """A dimension in increasing order.

    Entry i of the user's array is cell `places[i]`, which lies at `positions[places[i]]`.
    Positions count from `origin` in steps of `unit`; scattered sites have a row each. The `unit`
    of a dated axis is in seconds. Labels name the entries, and may say nothing of their order.
    """

    name: str
    positions: Float[np.ndarray, " cells *dimensions"]
    places: Int[np.ndarray, " entries"]
    origin: float = 0.0
    unit: float = 1.0
    is_time: bool = False
    periodic: bool = False
    is_labelled: bool = False
    is_dated: bool = False
    epoch: float = 0.0
    units: str = ""  # of the coordinate, if it is no date

    @property
    def start(self) -> float:
        """Of the first cell. That of a dated axis is in seconds since 1970."""
        return self.epoch + self.origin

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def cells_in_user_order(self) -> Int[np.ndarray, " cells"]:
        """Without the entries that were cropped away, or that repeat a meridian."""
        inside = self.places[(self.places >= 0) & (self.places < len(self))]
        return inside[np.sort(np.unique(inside, return_index=True)[1])]

    @property
    def scattered(self) -> bool:
        return self.positions.ndim == 2


@dataclasses.dataclass(frozen=True)
class Scene:
    """Sorted, cropped to the mask, and with the Kalman axis first. `values` has NaN in its gaps.

    Along `layer_axes` lie things of different kinds. `strays` are steps far from all the others.
    `doubts` are the standard deviations of covariates whose own gaps were filled. In a frame that
    drifts, each step has been moved back by its `shifts`. A cell that is `censored` lies beyond
    its value: above it for 1, and below for -1.
    """

    axes: tuple[Axis, ...]
    values: Lattice
    keep: Bool[np.ndarray, "steps *sites"]
    covariates: dict[str, Lattice]
    user_dims: tuple[str, ...]
    user_shape: tuple[int, ...]
    layer_axes: tuple[int, ...]
    strays: Bool[np.ndarray, " steps"]
    doubts: dict[str, Lattice] = dataclasses.field(default_factory=dict)
    censored: Int[np.ndarray, "#steps *#sites"] | int = 0
    shifts: Int[np.ndarray, "steps axes"] | None = None

    @property
    def observed(self) -> Bool[np.ndarray, "steps *sites"]:
        return ~np.isnan(self.values)

    @property
    def wanted(self) -> Bool[np.ndarray, "steps *sites"]:
        return self.keep & (~self.observed | (self.censored != 0))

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
        return Geometry(self.is_stack, image, self.layer_axes)

    def without_strays(self) -> "Scene":
        """For the search for cycles, which a far-off date would stretch."""
        if not self.strays.any():
            return self
        body, kept = crop(self.axes[0], ~self.strays)
        return dataclasses.replace(
            self,
            axes=(body, *self.axes[1:]),
            values=self.values[kept],
            keep=self.keep[kept],
            covariates={},
            doubts={},
            censored=0,
            strays=self.strays[kept],
        )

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

    def stacked(self, layers: Sequence[np.ndarray]) -> Lattice:
        """The inverse of `layers`."""
        names = [axis.name for axis in self.axes]
        if LAYER not in names:
            return layers[0]
        number = names.index(LAYER)
        return np.stack(layers, number).take(np.argsort(self.axes[number].places), number)

    def _rolled(self, field: np.ndarray, direction: int) -> np.ndarray:
        if self.shifts is None:
            return field
        axes = tuple(range(field.ndim - 1))
        pairs = zip(field, direction * self.shifts, strict=True)
        return np.array([np.roll(frame, shift, axes) for frame, shift in pairs])

    def carried(self, still: np.ndarray, blank: float) -> np.ndarray:
        """From the frame of the grid to that of this scene."""
        more = [(0, len(axis) - n) for axis, n in zip(self.axes, still.shape, strict=True)]
        return self._rolled(np.pad(still, more, constant_values=blank), -1)

    def gather(self, field: np.ndarray) -> Lattice:
        """From the user's layout, where it must be NaN outside the mask."""
        places = self.restore(np.arange(self.values.size).reshape(self.values.shape))
        lattice = np.full(self.values.shape, np.nan)
        known = ~np.isnan(field)
        lattice.flat[places[known][::-1]] = field[known][::-1]
        return lattice

    def restore(self, field: Lattice) -> np.ndarray:
        """In the user's layout. Cells that were cropped away get arbitrary values."""
        field = self._rolled(field, 1)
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


def crop(axis: Axis, used: np.ndarray) -> tuple[Axis, slice]:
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
