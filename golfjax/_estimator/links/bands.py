"""Which axes links could run along, and how their columns fall into bands."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._core.links import to_columns
from ..periodogram import background, periodogram

FEWEST_LINKED_STEPS = 4
_LARGEST_SIZE = 200
_COLUMNS_PER_ENTRY = 3
_GROWTH = 1.6
# Bands borrow from each other over about this distance in log rank.
_REACH = 0.5
# A frequency with this many times the power of its neighbours is a weak or a strong harmonic.
_HARMONIC_POWERS = 1.6, 6.0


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


def _harmonics(innovations: np.ndarray) -> Int[np.ndarray, " frequencies"]:
    """0, 1 or 2. Whatever shape a day or a week has shows as lines in the spectrum."""
    steps = len(innovations)
    power = periodogram(innovations.reshape(steps, -1), np.arange(steps), 1)
    # Not the mean: a few factors with heavy tails would make lines of their own.
    power = np.mean(np.sqrt(power), 1) ** 2
    chance = 1 + 4 / math.sqrt(innovations[0].size)
    ratios = power / background(power, 31)
    return np.searchsorted(np.maximum(_HARMONIC_POWERS, [chance, chance**2]), ratios)


def _growing(count: int, first: float) -> Int[np.ndarray, " count"]:
    """The band of each rank. The last band takes any short remainder."""
    edges = np.cumsum(first * _GROWTH ** np.arange(60))
    return np.searchsorted(edges[edges * (1 + _GROWTH) / 2 < count], np.arange(count), "right")


def find_bands(
    innovations: Float[np.ndarray, "steps *factors"],
    squared_wavenumbers: Float[np.ndarray, "*#factors"],
    axes: tuple[int, ...],
) -> Bands:
    """Smoothest columns first, and the harmonics in bands of their own."""
    steps, *ranks = innovations.shape
    roughness = np.broadcast_to(squared_wavenumbers, ranks)[None]
    kinds: np.ndarray = np.zeros(roughness.shape, int)
    if axes != (0,):
        roughness = roughness.min(axes, keepdims=True)
        turns = np.arange(steps // 2 + 1).reshape(-1, *[1] * len(ranks))
        roughness = roughness + (2 * np.pi * turns / steps) ** 2
        kinds = np.where(2 * turns % steps == 0, -1, _harmonics(innovations).reshape(turns.shape))
    kinds = np.broadcast_to(kinds, roughness.shape).ravel()
    order = np.argsort(roughness.ravel(), kind="stable")
    size = len(to_columns(innovations, axes, np))
    of_columns = np.zeros(len(order), int)
    centres = [0.0]
    labels = [-1]
    for kind in np.unique(kinds[kinds >= 0]):
        places = np.flatnonzero(kinds[order] == kind)
        numbers = _growing(len(places), max(size / 2, 8))
        of_columns[order[places]] = len(centres) + numbers
        centres += [np.log(np.mean(places[numbers == n] + 1.0)) for n in range(numbers[-1] + 1)]
        labels += [kind] * (numbers[-1] + 1)
    distance = np.abs(np.subtract.outer(centres, centres)) + np.abs(
        np.subtract.outer(labels, labels)
    )
    nearness = np.exp(-distance / _REACH) * (1 - np.eye(len(centres)))
    nearness[0] = nearness[:, 0] = 0
    return Bands(axes, of_columns, nearness)
