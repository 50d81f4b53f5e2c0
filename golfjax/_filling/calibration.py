"""Widening and narrowing the predictive spread where leave-one-out errors call for it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from .scene import Lattice, Scene

Pool = Callable[[Lattice], np.ndarray]


def _nearby(scene: Scene, width: float, values: Lattice) -> Lattice:
    """Sums within one image, under a Gaussian window of height 1."""
    for i, axis in enumerate(scene.axes):
        if len(axis) > 1 and not axis.scattered and (i > 0 or not scene.is_stack):
            mode = "wrap" if axis.periodic else "constant"
            values = gaussian_filter1d(values, width, i, mode=mode) * width * np.sqrt(2 * np.pi)
    return values


def _neighbourhoods(scene: Scene) -> Iterator[tuple[Pool, float]]:
    """Ways to pool cells, widest first, and how many cells the model's own spread counts for."""
    if scene.is_stack:
        yield partial(np.sum, axis=0, keepdims=True), 10
        yield partial(np.sum, axis=tuple(range(1, len(scene.axes))), keepdims=True), 10
    yield partial(_nearby, scene, 8), 200
    yield partial(_nearby, scene, 2), 6


def spread_factors(
    scene: Scene, actual: Lattice, simulated: Float[np.ndarray, "draws steps *sites"]
) -> Lattice:
    """A multiplier for each cell's standard deviation.

    The arguments are weighted leave-one-out errors, of the data and of data drawn from the model.
    """
    seen = scene.observed
    actual, control = actual**2 * seen, simulated[0] ** 2 * seen
    expected = np.mean(simulated[1:] ** 2, 0) * seen
    variance = np.ones(seen.shape)
    for pool, prior_cells in _neighbourhoods(scene):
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
