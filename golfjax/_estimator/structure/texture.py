"""What neighbouring observations say before any fit: of skew, of noise and of outliers."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..geometry import Lattice
from ..judge import price
from ..scales import Transform

_MOST_CELLS = 200_000
_FEWEST_CELLS = 20
_SHIFTS = 6


def _neighbours(values: Lattice, lags: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The flat index of many observed cells, and the values at these lags along each axis."""
    cells = np.flatnonzero(~np.isnan(values))
    cells = np.random.default_rng(0).permutation(cells)[:_MOST_CELLS]
    index = np.array(np.unravel_index(cells, values.shape))
    columns = []
    for axis, size in enumerate(values.shape):
        for lag in lags if size > 1 else ():
            moved = index.copy()
            moved[axis] += lag
            inside = (moved[axis] >= 0) & (moved[axis] < size)
            found = values.ravel()[np.ravel_multi_index(tuple(moved), values.shape, mode="clip")]
            columns.append(np.where(inside, found, np.nan))
    return cells, np.array(columns).T


def _logarithms(positive: np.ndarray, least: float) -> list[Transform]:
    """A logarithm takes zeros once it is shifted, by up to a typical value."""
    shifts = [0.0]
    if least == 0:
        shifts = np.geomspace(positive.min() / 2, np.median(positive), _SHIFTS).tolist()
    return [Transform("log", float(f"{shift:.2g}")) for shift in shifts]


def choose_transform(values: Lattice, least: float, lower: float, upper: float) -> Transform:
    """From the cells just before each."""
    cells, before = _neighbours(values, (-1,))
    return best_transform(values.ravel()[cells], before, least, lower, upper)


class _Pairs(NamedTuple):
    """Values inside their bounds, and some neighbours of each.

    The likest neighbour must be there. Errors from a distant one grow with the values, whatever
    the law, and would speak for a logarithm.
    """

    own: Float[np.ndarray, " cells"]
    before: Float[np.ndarray, "cells neighbours"]

    @classmethod
    def of(cls, own: np.ndarray, before: np.ndarray, lower: float, upper: float) -> "_Pairs":
        steps = np.ma.masked_invalid(np.abs(before - own[:, None]))
        likest = np.ma.masked_where(steps.count(0) < _FEWEST_CELLS, steps.mean(0)).argmin()
        usable = ~np.isnan(before[:, likest]) & (own > lower) & (own < upper)
        before = before[usable]
        means = np.nanmean(before, 1, keepdims=True)
        return cls(own[usable], np.where(np.isnan(before), means, before))

    def misfit(self, transform: Transform) -> float:
        own = transform(self.own)
        design = np.column_stack([np.ones(len(own)), transform(self.before)])
        errors = own - design @ np.linalg.lstsq(design, own)[0]
        return np.sqrt(np.mean(errors**2) + np.finfo(float).tiny)

    def worth(self, transform: Transform) -> float:
        each = np.mean(transform.log_slopes(self.own)) - np.log(self.misfit(transform))
        cost = price() * (transform.name != "none")
        return len(self.own) * each - cost


def best_transform(
    own: Float[np.ndarray, " cells"],
    before: Float[np.ndarray, "cells neighbours"],
    least: float,
    lower: float,
    upper: float,
) -> Transform:
    """By the likelihood, with its Jacobian, of a regression on some neighbours of each value.

    Neighbours on a bound help to set a logarithm's shift. They have no say in the family, since
    they stand for any value beyond it.
    """
    lower = max(lower, 0)
    every = _Pairs.of(own, before, lower, upper)
    is_inside = (before > lower) & (before < upper)
    inner = _Pairs.of(own, np.where(is_inside, before, np.nan), lower, upper)
    if least < 0 or len(inner.own) < _FEWEST_CELLS or np.ptp(inner.own) == 0:
        return Transform()
    if inner.misfit(Transform()) < 1e-9 * np.ptp(inner.own):  # only rounding would tell them apart
        return Transform()
    logarithm = max(_logarithms(every.own, least), key=every.worth)
    return max([Transform(), Transform("sqrt"), logarithm], key=inner.worth)


def _departures(values: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """How far cells lie from the median of their neighbours, and how far those lie apart."""
    cells, around = _neighbours(values, (-1, 1) if values.squeeze().ndim > 1 else (-2, -1, 1, 2))
    enough = np.sum(~np.isnan(around), 1) >= 3
    around = around[enough]
    if not len(around):
        return np.zeros(0), np.zeros(0)
    middle = np.nanmedian(around, 1)
    return values.ravel()[cells[enough]] - middle, np.nanmedian(np.abs(around - middle[:, None]), 1)


def _typical(departures: np.ndarray) -> float:
    """A standard deviation that neither outliers nor runs of equal values disturb."""
    moving = np.abs(departures[departures != 0])
    return 1.48 * float(np.median(moving)) if moving.size else 0.0


def outlier_scale(layer: Lattice) -> float:
    """Well under the field's own roughness, so that good observations stay nearly exact."""
    return 0.3 * (_typical(_departures(layer)[0]) or 0.1)


def count_spikes(layer: Lattice) -> float:
    """The share of cells that are lone spikes, or 0 if those matter little to the roughness."""
    departures, scatter = _departures(layer)
    spikes = np.abs(departures) > np.maximum(8 * _typical(departures), 8 * scatter)
    matter = np.sum(departures[spikes] ** 2) > 0.4 * np.sum(departures**2)
    return float(spikes.mean()) if matter else 0.0
