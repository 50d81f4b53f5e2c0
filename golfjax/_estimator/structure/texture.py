"""What neighbouring observations say before any fit: of skew, of noise and of outliers."""

import numpy as np

from ..geometry import Lattice

# In log likelihood for each cell. A logarithm stretches the upper tail of every interval, and so
# has more to prove.
_MARGINS = {"none": 0.0, "sqrt": 0.03, "log": 0.15}
_MOST_CELLS = 200_000
_FEWEST_CELLS = 50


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


def choose_transform(values: Lattice, least: float, lower: float, upper: float) -> str:
    """By the likelihood, with its Jacobian, of a regression on the cells just before each."""
    cells, before = _neighbours(values, (-1,))
    own = values.ravel()[cells]
    usable = ~np.isnan(before).all(1) & (own > max(lower, 0)) & (own < upper)
    own = own[usable]
    before = before[usable]
    if least < 0 or len(own) < _FEWEST_CELLS or np.ptp(own) == 0:
        return "none"
    before = np.where(np.isnan(before), np.nanmean(before, 1, keepdims=True), before)

    def log_likelihood(forward: np.ufunc, log_slopes: np.ndarray) -> float:
        design = np.column_stack([np.ones(len(own)), forward(before)])
        misfit = forward(own) - design @ np.linalg.lstsq(design, forward(own))[0]
        return np.mean(log_slopes) - np.log(np.mean(misfit**2) + np.finfo(float).tiny) / 2

    scores = {"none": log_likelihood(np.positive, 0 * own)}
    scores["sqrt"] = log_likelihood(np.sqrt, -np.log(4 * own) / 2)
    if least > 0:
        scores["log"] = log_likelihood(np.log, -np.log(own))
    # A small sample can favour a transform by chance.
    chance = 3 / len(own)
    return max(scores, key=lambda name: scores[name] - _MARGINS[name] - chance * (name != "none"))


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
