"""Widening and narrowing the predictive spread where leave-one-out errors call for it."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import gaussian_filter1d

Lattice = Float[np.ndarray, "steps *sites"]
Pool = Callable[[Lattice], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Geometry:
    """`image_axes` are those along which cells have neighbours, and whether each wraps around."""

    is_stack: bool
    image_axes: dict[int, bool]


def _nearby(geometry: Geometry, width: float, values: Lattice) -> Lattice:
    """Sums within one image, under a Gaussian window of height 1."""
    for axis, periodic in geometry.image_axes.items():
        mode = "wrap" if periodic else "constant"
        values = gaussian_filter1d(values, width, axis, mode=mode) * width * np.sqrt(2 * np.pi)
    return values


def _neighbourhoods(geometry: Geometry, axes: int) -> Iterator[tuple[Pool, float]]:
    """Ways to pool cells, widest first, and how many cells the model's own spread counts for."""
    if geometry.is_stack:
        yield partial(np.sum, axis=0, keepdims=True), 10
        yield partial(np.sum, axis=tuple(range(1, axes)), keepdims=True), 10
    yield partial(_nearby, geometry, 8), 200
    yield partial(_nearby, geometry, 2), 6


def spread_factors(
    geometry: Geometry,
    seen: Bool[np.ndarray, "steps *sites"],
    actual: Lattice,
    simulated: Float[np.ndarray, "draws steps *sites"],
) -> Lattice:
    """A multiplier for each cell's standard deviation.

    The arguments are weighted leave-one-out errors, of the data and of data drawn from the model.
    """
    actual, control = actual**2 * seen, simulated[0] ** 2 * seen
    expected = np.mean(simulated[1:] ** 2, 0) * seen
    variance = np.ones(seen.shape)
    for pool, prior_cells in _neighbourhoods(geometry, seen.ndim):
        cells = pool(seen.astype(float))
        weight = cells / np.maximum(pool(expected), np.finfo(float).tiny)
        ratio, by_chance = (
            (weight * pool(squares) + prior_cells) / (cells + prior_cells)
            for squares in (actual / variance, control)
        )
        # Only what exceeds chance is applied, so data that obey the model keep its exact spread.
        scatter, chance = (np.sum(seen * np.log(r) ** 2) for r in (ratio, by_chance))
        if scatter > chance:
            variance *= 1 + (1 - chance / scatter) * (ratio - 1)
    return np.sqrt(variance)
