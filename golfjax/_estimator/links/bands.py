"""Which axes links could run along, and how their columns fall into bands."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

FEWEST_LINKED_STEPS = 4
_LARGEST_SIZE = 200
_COLUMNS_PER_ENTRY = 3
_GROWTH = 1.6
# Bands borrow from each other over about this distance in log rank.
_REACH = 0.5


@dataclasses.dataclass(frozen=True)
class Bands:
    """Band 0 holds the columns that are left alone. `nearness` says how alike two bands may be."""

    axes: tuple[int, ...]
    of_columns: Int[np.ndarray, " columns"]
    nearness: Float[np.ndarray, "bands bands"]

    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.of_columns == band) for band in range(len(self.nearness))]


def candidate_axes(
    shape: tuple[int, ...], unordered: Sequence[int], is_stack: bool
) -> Iterator[tuple[int, ...]]:
    """The steps, all sites together, or an unordered axis, if there are columns to learn from."""
    options = [(0,), tuple(range(1, len(shape)))] * is_stack + [(1 + axis,) for axis in unordered]
    for axes in dict.fromkeys(options):
        size = math.prod(shape[axis] for axis in axes)
        has_frequencies = axes == (0,) or shape[0] >= FEWEST_LINKED_STEPS
        if (
            size <= _LARGEST_SIZE
            and math.prod(shape) >= _COLUMNS_PER_ENTRY * size**2
            and has_frequencies
        ):
            yield axes


def _growing(count: int, first: float) -> Int[np.ndarray, " count"]:
    """The band of each rank. The last band takes any short remainder."""
    edges = np.cumsum(first * _GROWTH ** np.arange(60))
    return np.searchsorted(edges[edges * (1 + _GROWTH) / 2 < count], np.arange(count), "right")


def find_bands(
    innovations: Float[np.ndarray, "steps *factors"],
    squared_wavenumbers: Float[np.ndarray, "*#factors"],
    axes: tuple[int, ...],
) -> Bands:
    """Smoothest columns first."""
    steps, *ranks = innovations.shape
    roughness = np.broadcast_to(squared_wavenumbers, ranks)[None]
    is_linked = np.ones(roughness.shape, bool)
    if axes != (0,):
        turns = np.arange(steps // 2 + 1).reshape(-1, *[1] * len(ranks))
        roughness = roughness.min(axes, keepdims=True) + (2 * np.pi * turns / steps) ** 2
        is_complex = 2 * turns % steps != 0
        is_linked = np.broadcast_to(is_complex, roughness.shape)
    order = np.argsort(roughness.ravel(), kind="stable")
    order = order[is_linked.ravel()[order]]
    size = math.prod(innovations.shape[axis] for axis in axes)
    numbers = _growing(len(order), max(size / 2, 8))
    of_columns = np.zeros(roughness.size, int)
    of_columns[order] = 1 + numbers
    mean_ranks = np.bincount(numbers, 1.0 + np.arange(len(order))) / np.bincount(numbers)
    centres = np.log(mean_ranks)
    nearness = np.exp(-np.abs(np.subtract.outer(centres, centres)) / _REACH)
    np.fill_diagonal(nearness, 0)
    return Bands(axes, of_columns, np.pad(nearness, (1, 0)))
