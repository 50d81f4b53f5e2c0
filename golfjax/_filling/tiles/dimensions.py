"""The dimensions of a grid, as far as cutting it up is concerned."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..interpret.measurements import loaded
from ..interpret.observations import Opened
from ..interpret.packing import unpack
from ..options import Options
from ..plan.arrange import describe_axes, kalman_axis

Index = Int[np.ndarray, " cells"]
Block = tuple[slice, ...]  # entries of each dimension, in the user's order
Slice = tuple[int, ...]  # the entry of each `--each` dimension

_BLOCK_CELLS = 2**20
_SHORTEST_BLOCK = 8
_SAMPLE_SIDE = 48


@dataclasses.dataclass(frozen=True)
class Dimension:
    """Entry i of the user's array is cell `places[i]`, and cells are in order of position.

    Tiles cut an `image` or the `steps` of a stack. `sites` stay together, and `each` is sliced.
    """

    dim: str
    kind: str
    places: Index
    periodic: bool = False
    origin: float = 0.0
    unit: float = 1.0

    @functools.cached_property
    def size(self) -> int:
        return int(self.places.max()) + 1

    @property
    def has_neighbours(self) -> bool:
        return self.kind in ("image", "steps")

    @functools.cached_property
    def is_in_order(self) -> bool:
        """Whether a run of entries is a run of cells, with all its neighbours beside it."""
        steps = set(np.unique(np.diff(self.places)).tolist())
        return self.has_neighbours and not self.periodic and steps in ({1}, {-1})

    @functools.cached_property
    def _first_entries(self) -> Index:
        return np.unique(self.places, return_index=True)[1]

    def entries(self, cells: Index) -> Index:
        return self._first_entries[cells]


def describe_dimensions(opened: Opened, options: Options) -> tuple[list[Dimension], str | None]:
    """And the Kalman axis."""
    whole = opened.arrays[0]
    array = whole.isel(dict.fromkeys(opened.each, slice(1)))
    axes = describe_axes(array, options.periodic)
    middle = {
        d: slice(max(n - _SAMPLE_SIDE, 0) // 2, (n + _SAMPLE_SIDE) // 2)
        for d, n in array.sizes.items()
    }
    first = kalman_axis(axes, unpack(loaded(array.isel(middle))).values.squeeze(), options.along)
    along = None if first is None else axes[first]
    is_plane = len(axes) == 2 and opened.sites is None and not any(a.scattered for a in axes)
    dimensions = {
        str(dim): Dimension(str(dim), "each" if dim in opened.each else "sites", np.arange(size))
        for dim, size in whole.sizes.items()
    }
    for axis in axes:
        if axis is along or not (axis.scattered or axis.is_labelled):
            kind = "steps" if axis is along and (axis.is_time or not is_plane) else "image"
            place = float(axis.origin), float(axis.unit)
            dimensions[axis.name] = Dimension(axis.name, kind, axis.places, axis.periodic, *place)
    return list(dimensions.values()), along.name if along is not None else None


def block_edges(dimensions: Sequence[Dimension]) -> list[list[int]]:
    """Where the blocks that are read and written in one go begin and end."""
    sides = [1 if dimension.kind == "each" else len(dimension.places) for dimension in dimensions]
    free = [i for i, dimension in enumerate(dimensions) if dimension.is_in_order]
    while free and math.prod(sides) > _BLOCK_CELLS:
        longest = max(free, key=sides.__getitem__)
        if sides[longest] <= _SHORTEST_BLOCK:
            break
        sides[longest] = 1 << (sides[longest] - 1).bit_length() - 1
    sizes = (len(dimension.places) for dimension in dimensions)
    return [[*range(0, size, side), size] for size, side in zip(sizes, sides, strict=True)]


def all_blocks(dimensions: Sequence[Dimension]) -> list[Block]:
    spans = (
        itertools.starmap(slice, itertools.pairwise(edges)) for edges in block_edges(dimensions)
    )
    return list(itertools.product(*spans))


def slice_at(dimensions: Sequence[Dimension], place: Sequence[float]) -> Slice:
    return tuple(int(at) for own, at in zip(dimensions, place, strict=True) if own.kind == "each")


def slice_of(dimensions: Sequence[Dimension], block: Block) -> Slice:
    return slice_at(dimensions, [span.start for span in block])


def crossing(indices: Iterable[np.ndarray]) -> Any:
    """The index of the grid that these make on the last axes of an array."""
    return (..., *np.ix_(*indices))
