"""Calibrating the spread by cross-validation: of single cells, and of holes that were held out."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .geometry import Cells, Geometry, Lattice
from .holdout import Holes
from .variances import Design, PerCell, Pool, agreed_ratios, gamma_regression, pooled_ratios

# The cells in a wide and in a narrow window, and how many the model's own spread counts for.
_WINDOWS = (361, 200), (25, 6)
# An error of seven standard deviations counts as no more than that.
_LARGEST_RATIO = 50
_FEWEST_HOLES = 4


def _over(axis: int | tuple[int, ...] | None, prior_cells: float) -> Pool:
    return Pool(partial(np.sum, axis=axis, keepdims=True), prior_cells)


def _groups(geometry: Geometry, ndim: int, prior_cells: float) -> Iterator[Pool]:
    """Each layer, and each station."""
    for axis in geometry.layer_axes:
        yield _over(tuple(set(range(ndim)) - {axis}), prior_cells)
    if geometry.is_stack and not geometry.image_axes and len(geometry.layer_axes) < ndim - 1:
        yield _over(0, prior_cells)


def roughness(
    geometry: Geometry, seen: Cells, squares: tuple[Lattice, ...], is_borrowed: bool
) -> Lattice:
    """How the leave-one-out errors near each cell compare with the model's, as a variance ratio.

    Only a model that was fitted to other data can be wrong about their overall size.
    """
    pools = [_over(None, 10)] * is_borrowed
    if not geometry.is_by_site:
        pools += _groups(geometry, seen.ndim, 10)
    if geometry.is_stack and (len(geometry.image_axes) > 1 or geometry.is_by_site):
        pools += [_over(0, 10), _over(tuple(range(1, seen.ndim)), 10)]
    for cells, prior_cells in _WINDOWS:
        radius = max(1, int(cells ** (1 / len(geometry.near_axes)) / 2))
        pools.append(Pool(partial(geometry.nearby, radius=radius), prior_cells))
    return pooled_ratios(pools, seen, *squares)


class Spread(NamedTuple):
    """The model's variance over the square of its scale, and the local roughness."""

    depth: Lattice
    roughness: Lattice


def _design(spread: Spread, cells: Cells, like: Design | None = None) -> Design:
    """Beyond what the held-out cells have shown, nothing is extrapolated."""
    design = np.column_stack([np.ones(cells.sum()), *(np.log(own[cells]) for own in spread)])
    return design if like is None else np.clip(design, *np.quantile(like, [0.005, 0.995], 0))


def _tamed(ratios: PerCell, holes: np.ndarray) -> PerCell:
    """The worst hole counts only as much as the second worst, and a spike is cut short."""
    means = np.bincount(holes, ratios) / np.maximum(np.bincount(holes), 1)
    ratios = ratios * np.minimum(1, np.sort(means)[-2:][0] / np.maximum(means, 1e-300))[holes]
    return np.minimum(ratios, _LARGEST_RATIO * ratios.mean())


def hidden_jump(holes: Holes, squares: Lattice) -> Cells:
    """Any one hole that has nine tenths of the held-out error, as from a jump or a spike."""
    sums = np.bincount(holes.ravel(), np.where(holes > 0, squares, 0).ravel())
    is_jump = np.count_nonzero(sums) > _FEWEST_HOLES and sums.max() > 0.9 * sums.sum()
    return (holes == sums.argmax()) & is_jump


def _jackknife(design: Design, excess: PerCell, holes: np.ndarray) -> np.ndarray:
    """The squared errors of the coefficients, from leaving out each hole in turn."""
    scores = np.transpose([np.bincount(holes, own * excess) for own in design.T])
    shares = np.transpose([[np.bincount(holes, a * b) for a in design.T] for b in design.T])
    rest = design.T @ design + np.eye(design.shape[1]) - shares
    return np.sum(np.linalg.solve(rest, scores[..., None])[..., 0] ** 2, 0)


def _shrunk(estimates: np.ndarray, squared_errors: np.ndarray) -> np.ndarray:
    """Chance alone mostly leaves nothing."""
    return estimates * np.maximum(1 - 2 * squared_errors / np.maximum(estimates**2, 1e-300), 0)


def _level(excess: np.ndarray, squared_error: float, holes: np.ndarray) -> np.ndarray:
    """The shrunk log of a variance ratio. To narrow, each hole counts as only one observation.

    Holes that all missed the rare bad stretches agree with each other, and fool the jackknife.
    """
    shares = np.bincount(holes) / len(holes)
    least = np.where(excess < 0, 2 * np.sum(shares**2), 0)
    return _shrunk(excess, np.maximum(squared_error, least))


def calibrate(
    geometry: Geometry, holes: Holes, squares: Lattice, trial: Spread, real: Spread, cells: Cells
) -> Lattice:
    """The ratio of each cell's variance to the model's.

    The `squares` are the held-out cells' errors over the variances that the `trial` gave them.
    They are regressed on depth and roughness, and then pooled by layer and by station.
    """
    hidden = (holes > 0) & ~hidden_jump(holes, squares)
    if len(np.unique(numbers := holes[hidden])) < _FEWEST_HOLES:
        return real.roughness
    seen = _design(trial, hidden)
    centre = seen.mean(0) * [0, 1, 1]
    design, ratios = seen - centre, _tamed((squares / trial.roughness)[hidden], numbers)
    best = gamma_regression(design, ratios, np.array([0.0, 1, 1]))
    errors = _jackknife(design, ratios * np.exp(-design @ best) - 1, numbers)
    slopes = _shrunk(best, errors) * [0, 1, 1]
    rest = ratios * np.exp(-design @ slopes)
    # Shrink towards the roughness or towards the model, whichever is wider. Single cells may be
    # easy to predict where holes are not.
    anchors = np.array([0, -np.log(trial.roughness[hidden].mean())])
    level = np.max(anchors + _level(np.log(rest.mean() + 1e-300) - anchors, errors[0], numbers))
    result = real.roughness * np.exp(level)
    result[cells] *= np.exp((_design(real, cells, seen) - centre) @ slopes)

    actual = np.ones(holes.shape)
    actual[hidden] = rest / (rest.mean() + 1e-300)
    halves = [(hidden & (holes % 2 == parity), actual) for parity in (0, 1)]
    if not all(own.any() for own, _ in halves):
        return result
    return result * agreed_ratios(_groups(geometry, holes.ndim, 15), halves)[0]
