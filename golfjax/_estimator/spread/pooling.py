"""The variance of each gap cell from a few draws, pooled over cells with like gaps.

At fixed parameters it depends on the pattern of gaps around a cell, and little on which cell it is.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._solvers.iterative.gaps import gap_depth
from ..geometry import Cells, Geometry, Lattice
from .variances import Design, Pool, agreed_ratios, gamma_regression

_RADII = 1, 2, 5, 12
_FITTED_CELLS = 12_000
_CHUNK = 50_000
_MOST_UNITS = 64
_CELLS_PER_UNIT = 60
_RIDGE = 3.0


class Variance(NamedTuple):
    """`error` is the typical relative error of the standard deviation."""

    values: Lattice
    error: float


def _distances(missing: Cells, axis: int) -> Iterator[np.ndarray]:
    """To the nearer and the farther observation along one axis."""
    size = missing.shape[axis]
    index: np.ndarray = np.indices(missing.shape, np.int32, sparse=True)[axis]
    behind, ahead = (
        index - np.maximum.accumulate(np.where(own, np.int32(-size), index), axis)
        for own in (missing, np.flip(missing, axis))
    )
    ahead = np.flip(ahead, axis)
    yield from (np.minimum(behind, ahead), np.maximum(behind, ahead))


def _shares_seen(missing: Cells, geometry: Geometry) -> Iterator[np.ndarray]:
    """Around each cell, in its own image, in the images beside it, and in other sites or layers."""
    seen = (~missing).astype(np.float32)
    near = geometry.near_axes
    for radius in _RADII:
        area = math.prod(2 * min(radius, seen.shape[axis] // 2) + 1 for axis in near)
        around = geometry.nearby(seen, radius) / area
        yield around
        if 0 not in near and radius in _RADII[::2]:
            yield geometry.nearby(around, 1, [0]) / 3
            yield around.mean(0, keepdims=True)
    if others := tuple(axis for axis in range(1, seen.ndim) if axis not in near):
        beside = seen.mean(others, keepdims=True)
        yield from (beside, geometry.nearby(beside, _RADII[1]) / (2 * _RADII[1] + 1))


def gap_features(missing: Cells, cells: Cells, geometry: Geometry) -> Design:
    """What lies around each of these cells, in standard units."""
    lines = [axis for axis in {0, *geometry.near_axes} if missing.shape[axis] > 1]
    depth = gap_depth(np, missing, geometry.near_axes)  # type: ignore[arg-type]
    lengths = [np.minimum(depth, max(missing.shape))]
    lengths += [length for axis in lines for length in _distances(missing, axis)]
    columns = [np.log(np.maximum(length[cells], 0.5), dtype=np.float32) for length in lengths]
    for share in _shares_seen(missing, geometry):
        columns.append(np.log(np.broadcast_to(share, cells.shape)[cells] + np.float32(0.01)))
    features = np.array([column for column in columns if np.ptp(column) > 1e-3], np.float32)
    features = features.reshape(-1, cells.sum())
    return ((features - features.mean(1)[:, None]) / features.std(1)[:, None]).T


def _pools(geometry: Geometry, ndim: int) -> Iterator[Pool]:
    """What the pattern of gaps cannot tell: links, and how sites and steps differ."""
    for axis in geometry.layer_axes:
        yield Pool(partial(np.sum, axis=tuple(set(range(ndim)) - {axis}), keepdims=True), 0.1)
    if geometry.is_stack:
        axes = tuple(range(1, ndim)) if geometry.image_axes else (0,)
        yield Pool(partial(np.sum, axis=axes, keepdims=True), 0.1)
    yield from (Pool(partial(geometry.nearby, radius=radius), 0.1) for radius in (6, 1))
    yield Pool(np.asarray, 0.01)


class Pooling:
    """A regression on the features, and on random mixtures of them that let it bend."""

    def __init__(self, missing: Cells, cells: Cells, geometry: Geometry) -> None:
        self._cells = cells
        self._geometry = geometry
        rng = np.random.default_rng(0)
        self._features = gap_features(missing, cells, geometry)
        count, terms = self._features.shape
        units = min(_MOST_UNITS, count // _CELLS_PER_UNIT)
        mixtures = (
            rng.normal(size=(1 + terms, units)) * np.r_[1, [terms**-0.5] * terms][:, None]
            if terms
            else np.zeros((1, 0))
        )
        self._mixtures = mixtures.astype(np.float32)
        self._fitted = rng.permutation(count)[:_FITTED_CELLS]

    def _design(self, rows: np.ndarray | slice) -> Design:
        features = self._features[rows]
        linear = np.column_stack([np.ones(len(features), np.float32), features])
        return np.column_stack([linear, np.tanh(linear @ self._mixtures)])

    def _regressions(self, halves: np.ndarray) -> np.ndarray:
        """The log variance of every cell, according to each half."""
        design = self._design(self._fitted).astype(float)
        ridge = np.r_[0, np.full(design.shape[1] - 1, _RIDGE)]
        both = np.array([gamma_regression(design, own[self._fitted], ridge) for own in halves])
        rows = (slice(i, i + _CHUNK) for i in range(0, len(self._features), _CHUNK))
        return np.concatenate([self._design(own) @ both.T.astype(np.float32) for own in rows]).T

    def variance(self, halves: list[Lattice], scale: Lattice, draws: float) -> Variance:
        """From the mean squares of two halves of so many draws."""
        cells = self._cells
        unit = np.broadcast_to(scale, self._cells.shape) ** 2
        logs = self._regressions(np.array([half[cells] / unit[cells] for half in halves]))
        regression = np.ones(cells.shape)
        regression[cells] = unit[cells] * np.exp(logs).mean(0)
        pools = _pools(self._geometry, cells.ndim)
        ratios, squared = agreed_ratios(pools, [(cells, half / regression) for half in halves])
        squared += np.mean((logs[0] - logs[1]) ** 2) / 4
        return Variance(regression * ratios * cells, float(np.sqrt(min(squared, 2 / draws))) / 2)
