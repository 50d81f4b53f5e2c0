"""Widening and narrowing the predictive spread where errors on observed cells call for it."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy.ndimage import gaussian_filter1d

from ..blocks.draws import ROUGH_TOLERANCE
from ..imputer import Imputer
from ..observation import Values

_SIMULATED_ERRORS = 5
_SIMULATED_HOLES = 3

Lattice = Float[np.ndarray, "steps *sites"]
# Ways to pool cells, widest first, and how many cells the model's own spread counts for.
Pools = list[tuple[Callable[[Lattice], np.ndarray], float]]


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


def neighbourhoods(geometry: Geometry, axes: int, is_borrowed: bool = False) -> Pools:
    """Only a model that was fitted to other data can be wrong about their overall size."""
    pools: Pools = [(partial(np.sum, keepdims=True), 10)] * is_borrowed
    if geometry.is_stack:
        pools += [(partial(np.sum, axis=a, keepdims=True), 10) for a in (0, tuple(range(1, axes)))]
    return [*pools, (partial(_nearby, geometry, 8), 200), (partial(_nearby, geometry, 2), 6)]


def hole_pools(geometry: Geometry) -> Pools:
    """Errors in holes are much like their neighbours, so only wide pools of them say anything."""
    return [
        (partial(np.sum, keepdims=True), 200),
        (lambda values: _nearby(geometry, 1, values.sum(0, keepdims=True)), 30),
    ]


def leave_one_out(
    imputer: Imputer, start: Values, key: PRNGKeyArray, each: Callable = map
) -> tuple[Lattice, Float[np.ndarray, "draws steps *sites"]]:
    """Each observed cell's leave-one-out error over its variance, actual and simulated.

    The actual one is Q times the conditional mean. A draw's w - Q (draw - mean) has the law of
    that same quantity for data from the model.
    """
    centre = imputer.mean(start)[0]
    actual = imputer.weighted_residual(centre)

    def simulate(number: int) -> Lattice:
        drawn, info = imputer.draw(centre, jax.random.fold_in(key, number))
        return np.asarray(info.perturbation) - (imputer.weighted_residual(drawn) - actual)

    return actual, np.array(list(each(simulate, range(_SIMULATED_ERRORS))))


def hold_out(
    imputer: Imputer, start: Values, key: PRNGKeyArray, each: Callable = map
) -> tuple[Lattice, Float[np.ndarray, "draws steps *sites"]] | None:
    """The errors, actual and simulated, at observed cells that the imputer takes for gaps."""
    centre, info = imputer.mean(start, None, ROUGH_TOLERANCE)
    if not info.converged:
        return None

    def simulate(number: int) -> Lattice:
        drawn = imputer.draw(centre, jax.random.fold_in(key, number), ROUGH_TOLERANCE)[0]
        return np.asarray(drawn["y_filled"])

    fields = np.array([start["y_filled"], *each(simulate, range(_SIMULATED_HOLES))])
    errors = fields - np.asarray(centre["y_filled"])
    return errors[0], errors[1:]


def spread_factors(
    pools: Pools,
    seen: Bool[np.ndarray, "steps *sites"],
    actual: Lattice,
    simulated: Float[np.ndarray, "draws steps *sites"],
) -> Lattice:
    """A multiplier for each cell's standard deviation, from errors of the data and of the model."""
    actual, control = actual**2 * seen, simulated[0] ** 2 * seen
    expected = np.mean(simulated[1:] ** 2, 0) * seen
    variance = np.ones(seen.shape)
    for pool, prior_cells in pools:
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
