"""The gaps of a running total, as paths of a gamma process between the readings on either side.

The model fills the increments, which gives the rate to expect at each step. How unevenly a rise
is spread over a gap is learned from observed stretches of the same length.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..._estimator.scales import Scale
from ..interpret.quantity import Quantity
from .laws import Cells, Law

Series = Float[np.ndarray, " steps"]
Paths = Float[np.ndarray, "paths cells"]

_MOST_PATHS = 1000
_FEWEST_PATHS = 100
_MOST_VALUES = 3e7
# As a share of the usual rate: no step of a gap is known to be idle.
_LEAST_RATE = 0.1
_TINY = 1e-100


@dataclasses.dataclass(frozen=True)
class PathLaw(Law):
    paths: Paths

    def moments(self) -> tuple[Cells, Cells]:
        first = self.paths[0]  # so that a flat stretch stays exactly flat
        return first + np.mean(self.paths - first, 0), np.std(self.paths - first, 0)

    def quantile(self, probability: float) -> Cells:
        return np.quantile(self.paths, probability, 0)


def _evenness(totals: Float[np.ndarray, "series steps"], steps: int) -> float:
    """The gamma shape of a whole rise over so many steps, from where rises stand halfway."""
    half = max(steps // 2, 1)
    while True:
        start = totals[:, : -2 * half]
        middle = totals[:, half:-half]
        end = totals[:, 2 * half :]
        is_rise = (start <= middle) & (middle <= end) & (start < end)
        if is_rise.sum() >= 10 or half == 1:
            break
        half //= 2
    # Large rises make the large errors, so they weigh more.
    rises = (end - start)[is_rise]
    shares = (middle - start)[is_rise] / (end - start)[is_rise]
    variance = np.average((shares - 0.5) ** 2, weights=rises) if is_rise.any() else 0.25
    return float(np.clip(0.25 / max(variance, 1e-12) - 1, 0.1, 1e9)) * max(steps / (2 * half), 1)


def _runs(gaps: np.ndarray) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False))
    yield from zip(edges[::2], edges[1::2], strict=True)


def _bridge(rises: Paths, before: float, after: float) -> Paths:
    """`rises` lead into each cell of a gap, and then to the reading after it."""
    done = np.cumsum(rises, 1)[:, :-1]
    left = np.cumsum(rises[:, ::-1], 1)[:, ::-1][:, 1:]
    if np.isnan(after):
        return before + done
    if np.isnan(before):
        return np.maximum(after - left, 0 if after >= 0 else -np.inf)
    if after < before:  # the reset came when just `after` was left to count
        return np.where(left <= after, after - left, before + done)
    return np.minimum(before + (after - before) * done / (done[:, -1:] + rises[:, -1:]), after)


def path_law(
    quantity: Quantity, rates: np.ndarray, cells: np.ndarray, members: int, rng: np.random.Generator
) -> PathLaw:
    """For these cells, given the expected rate of the rise into every cell."""
    total = quantity.total
    assert total
    totals = total.direction * total.as_series(quantity.array.values).astype(float)
    numbers = total.as_series(np.where(cells, np.cumsum(cells).reshape(cells.shape) - 1, -1))
    count = max(
        int(np.clip(_MOST_VALUES / max(cells.sum(), 1), _FEWEST_PATHS, _MOST_PATHS)), members
    )
    paths = np.full((count, cells.sum()), np.nan)
    spacing = np.append(total.spacing, 1)
    # A total that is often idle stays exactly where it is.
    steps = np.diff(totals)
    resolution = steps[steps > 0].min(initial=np.inf) if (steps == 0).any() else 0.0
    evenness = functools.cache(functools.partial(_evenness, totals))
    for readings, rate, own in zip(totals, total.as_series(rates), numbers, strict=True):
        ends = np.pad(readings, 1, constant_values=np.nan)
        usual = np.nanmean(np.append(rate, 0))
        rate = np.maximum(np.nan_to_num(np.append(rate, usual), nan=usual), _LEAST_RATE * usual)
        for start, stop in _runs(np.isnan(readings)):
            if not (is_wanted := own[start:stop] >= 0).any():
                continue
            expected = rate[start : stop + 1] * spacing[start : stop + 1] + _TINY
            shape = evenness(len(expected))
            rises = rng.gamma(
                shape * expected / expected.sum(), expected.sum() / shape, (count, len(expected))
            )
            found = _bridge(rises + _TINY * expected, ends[start], ends[stop + 1])
            for end in ends[[start, stop + 1]]:
                found[np.abs(found - end) < resolution / 2] = end
            paths[:, own[start:stop][is_wanted]] = total.direction * found[:, is_wanted]
    return PathLaw(Scale(), paths[:1], paths[:1], np.clip(paths, *quantity.bounds))
