"""Calibrating the spread by cross-validation: of single cells, and of holes that were held out."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..geometry import Cells, Geometry, Lattice
from ..holdout import Holes, effective_count
from .tails import best_weight, with_uncertain_spread
from .variances import PerCell, Pool, agreed_ratios, pooled_ratios

# The cells in a wide and in a narrow window, and how many the model's own spread counts for.
_WINDOWS = (361, 200), (25, 6)
# An error of seven standard deviations counts as no more than that.
_LARGEST_RATIO = 50
_FEWEST_HOLES = 4
# The radius of a region, as a share of the image's side.
_REGION = 1 / 16
_CELLS_OF_SITE = 20
_CELLS_FOR_TAILS = 3000
_AMPLE_DEGREES = 100  # with more, Student's t is as good as normal
_FEWEST_DEGREES = 2
_PRIOR_ON_POWER = 10.0
_LOG_WIDENINGS = np.linspace(-2, 2, 81)
_LEAST_CHANCE = 1e-3


class Calibration(NamedTuple):
    """A multiplier for each cell's variance, and the weight of the tails.

    The variance also follows the roughness, to a `power`. Cells whose mean lies beyond a bound
    have `ratio_beyond` in place of both.
    """

    ratios: Lattice
    tails: float = 0.0
    power: float = 1.0
    ratio_beyond: float = 1.0

    def with_roughness(self, roughness: Lattice) -> Lattice:
        return self.ratios * roughness**self.power


def _over(axis: int | tuple[int, ...] | None, prior_cells: float) -> Pool:
    return Pool(partial(np.sum, axis=axis, keepdims=True), prior_cells)


def _groups(geometry: Geometry, ndim: int, prior_cells: float) -> Iterator[Pool]:
    """Each layer, and each station."""
    for axis in geometry.layer_axes:
        yield _over(tuple(set(range(ndim)) - {axis}), prior_cells)
    if geometry.is_stack and not geometry.image_axes and len(geometry.layer_axes) < ndim - 1:
        yield _over(0, prior_cells)


def _sites(geometry: Geometry, seen: Cells, prior_cells: float) -> Pool:
    """Over all steps. A pixel with a short record joins its neighbours, or it would be a grain."""
    if len(geometry.image_axes) < 2 or not geometry.joins_pixels:
        return _over(0, prior_cells)
    records = seen.sum(0)
    pixels = _CELLS_OF_SITE / np.median(records[records > 0])
    radius = math.ceil((pixels ** (1 / len(geometry.near_axes)) - 1) / 2)

    def total(values: Lattice) -> Lattice:
        return geometry.nearby(values.sum(0, keepdims=True), radius)

    # Neighbours err together, so they earn no more trust than one pixel.
    return Pool(total, prior_cells * (2 * radius + 1) ** len(geometry.near_axes))


def _regions(geometry: Geometry, shape: tuple[int, ...], prior_cells: float) -> Iterator[Pool]:
    """Parts of a single image, over all its layers.

    In a stack each site has a roughness of its own, and a series has too few holes.
    """
    if len(axes := geometry.near_axes) == 1 or geometry.is_stack:
        return
    radius = round(_REGION * np.prod(np.take(shape, axes)) ** (1 / len(axes)))
    others = tuple(set(range(len(shape))) - set(axes))

    def total(values: Lattice) -> Lattice:
        return geometry.nearby(values.sum(others, keepdims=True), radius)

    yield Pool(total, prior_cells)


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
        pools += [_sites(geometry, seen, 10), _over(tuple(range(1, seen.ndim)), 10)]
    for cells, prior_cells in _WINDOWS:
        radius = max(1, int(cells ** (1 / len(geometry.near_axes)) / 2))
        pools.append(Pool(partial(geometry.nearby, radius=radius), prior_cells))
    return pooled_ratios(pools, seen, *squares)


def _tamed(ratios: PerCell, holes: np.ndarray) -> PerCell:
    """The worst hole counts only as much as the second worst, and a spike is cut short."""
    means = np.bincount(holes, ratios) / np.maximum(np.bincount(holes), 1)
    ratios = ratios * np.minimum(1, np.sort(means)[-2:][0] / np.maximum(means, 1e-300))[holes]
    return np.minimum(ratios, _LARGEST_RATIO * ratios.mean())


def _jackknife(ratios: PerCell, holes: np.ndarray) -> float:
    """The squared error of the log of their mean, from leaving out each hole in turn."""
    excess = np.bincount(holes, ratios / (ratios.mean() + 1e-300) - 1)
    return float(np.sum((excess / (len(holes) - np.bincount(holes))) ** 2))


def _shrunk(excess: np.ndarray, squared_error: float, holes: np.ndarray) -> np.ndarray:
    """The log of a variance ratio, of which chance alone mostly leaves nothing.

    To narrow, each hole counts as only one observation: holes that all missed the rare bad
    stretches agree with each other, and fool the jackknife.
    """
    errors = np.maximum(squared_error, np.where(excess < 0, 2 / effective_count(holes), 0))
    return excess * np.maximum(1 - 2 * errors / np.maximum(excess**2, 1e-300), 0)


def _level(ratios: PerCell, holes: np.ndarray, roughness: float) -> float:
    """Shrunk towards the roughness or towards the model, whichever is wider.

    Single cells may be easy to predict where holes are not.
    """
    anchors = np.array([0, -np.log(roughness)])
    excess = np.log(ratios.mean() + 1e-300) - anchors
    return np.exp(np.max(anchors + _shrunk(excess, _jackknife(ratios, holes), holes)))


def _power(squares: PerCell, roughness: PerCell, holes: np.ndarray) -> float:
    """Of the roughness, by a regression of the errors' sizes. Chance alone mostly leaves it at 1.

    Single cells show only a part of how places differ, since each pool shrinks them.
    """
    sizes = np.sqrt(squares / roughness)
    sizes /= sizes.mean() + 1e-300
    logs = np.log(roughness) / 2
    logs -= logs.mean()
    information = logs @ logs + _PRIOR_ON_POWER
    slope = logs @ sizes / information
    by_hole = np.bincount(holes, logs * (sizes - 1 - slope * logs))
    squared_error = by_hole @ by_hole / information**2 + 1 / effective_count(holes) ** 2
    return 1 + float(np.clip(slope * max(1 - 4 * squared_error / (slope**2 + 1e-300), 0), -0.5, 1))


def _by_group(geometry: Geometry, holes: Holes, ratios: PerCell) -> Lattice:
    """Of each layer, station and region, over that of all."""
    hidden = holes > 0
    actual = np.ones(holes.shape)
    actual[hidden] = ratios / (ratios.mean() + 1e-300)
    halves = [(hidden & (holes % 2 == parity), actual) for parity in (0, 1)]
    if not all(own.any() for own, _ in halves):
        return np.ones(holes.shape)
    pools = [*_groups(geometry, holes.ndim, 15), *_regions(geometry, holes.shape, 15)]
    return agreed_ratios(pools, halves)[0]


def _with_tails(found: Lattice, ratios: PerCell, holes: np.ndarray) -> Calibration:
    """The `ratios` are what is left over the variances that were `found`.

    Where large errors are the habit, the worst hole is no accident, and counts in full. Where
    that is not proven, the variance stays as it is. With few holes the tails allow for the doubt.
    """
    ratios = np.minimum(ratios, _LARGEST_RATIO)
    some = slice(None, None, len(ratios) // _CELLS_FOR_TAILS + 1)
    weight, gain = best_weight(np.sqrt(ratios[some] / (ratios.mean() + 1e-300)))
    degrees = max(2 / _jackknife(ratios, holes), _FEWEST_HOLES)
    weight, factor = with_uncertain_spread(weight, degrees)
    # A hole is worth more than one cell, and less than all of its own. Akaike's price is 1.
    if gain * np.sqrt(min(effective_count(holes) / len(ratios[some]), 1)) < 1:
        return Calibration(found, weight if degrees < _AMPLE_DEGREES else 0.0)
    return Calibration(found * max(ratios.mean(), 1) * factor**2, weight)


def calibrate(
    geometry: Geometry, holes: Holes, squares: Lattice, roughness: Lattice, has_tails: bool = True
) -> Calibration:
    """How much more variance holes have than single cells suggest, by layer, station and region.

    The `squares` are the held-out cells' errors over their variances, and `roughness` is without
    those cells.
    """
    hidden = holes > 0
    if len(np.unique(numbers := holes[hidden])) < _FEWEST_HOLES:
        return Calibration(np.ones(holes.shape))
    power = _power(squares[hidden], roughness[hidden], numbers) if has_tails else 1.0
    usual = roughness[hidden].mean()
    kept_level = usual / np.mean(roughness[hidden] ** power)
    ratios = squares[hidden] / (kept_level * roughness[hidden] ** power)
    tamed = _tamed(ratios, numbers)
    found = _level(tamed, numbers, usual) * _by_group(geometry, holes, tamed)
    if not has_tails:
        return Calibration(found)
    tailed = _with_tails(found, ratios / found[hidden], numbers)
    return tailed._replace(ratios=kept_level * tailed.ratios, power=power)


def ratio_beyond_bounds(depths: PerCell, are_on_bound: np.ndarray) -> float:
    """By how often held-out cells did lie on the bound, where their means lay so far beyond it.

    The `depths` are in standard deviations. Errors elsewhere say little of a dry spell.
    """
    signed = np.where(are_on_bound, depths, -depths)
    chances = ndtr(signed / np.exp(_LOG_WIDENINGS)[:, None])
    fits = np.log(np.maximum(chances, _LEAST_CHANCE)).sum(1)
    return float(np.exp(2 * _LOG_WIDENINGS[np.argmax(fits - _LOG_WIDENINGS**2)]))


def for_few_observations(count: int) -> Calibration:
    """With none to hold out, the spread is as uncertain as that of a small sample."""
    weight, factor = with_uncertain_spread(0.0, max(count - 1, _FEWEST_DEGREES))
    return Calibration(np.asarray(factor**2), weight)
