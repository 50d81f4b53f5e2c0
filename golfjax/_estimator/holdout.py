"""Choosing observed cells to hold out for cross-validation, in the shapes of the real gaps."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._solvers.iterative.gaps import gap_depth
from .geometry import Cells, Geometry

# Each held-out cell has the number of its hole, counted from 1. Other cells have 0.
Holes = Int[np.ndarray, "steps *sites"]

_SHARE = 0.15
_MOST_CELLS = 12_000
_FEWEST_CELLS = 150
# Fewer boxes would give too few independent holes.
_FEWEST_BOXES = 128
_MOST_SHIFTS = 20
_LEAST_SHIFT = 0.15  # of an axis
# A step with under this share of the usual observations is lost, and would swamp the scores.
_LOST_STEP = 0.2
# The chance error of one hole is as bad as this squared misfit in log depth.
_COST_OF_CHANCE = 2.0


def effective_count(numbers: Int[np.ndarray, " cells"]) -> float:
    """How many holes of one size are worth as much as those of these cells."""
    return len(numbers) ** 2 / np.sum(np.bincount(numbers) ** 2.0)


def _log_depths(geometry: Geometry, missing: Cells, cells: Cells) -> list[np.ndarray]:
    depths = (gap_depth(np, missing, axes)[cells] for axes in geometry.directions)  # type: ignore[arg-type]
    return [np.log(np.minimum(own, max(missing.shape))) for own in depths]


def _shifted(
    gaps: Cells, seen: Cells, goal: float, geometry: Geometry, rng: np.random.Generator
) -> Cells:
    """The observed cells under copies of the gaps. In a stack, each site keeps its own habits."""
    axes = (0,) if geometry.is_stack else geometry.near_axes
    covered = np.zeros_like(gaps)
    for _ in range(_MOST_SHIFTS):
        shifts = [round(gaps.shape[a] * rng.uniform(_LEAST_SHIFT, 1 - _LEAST_SHIFT)) for a in axes]
        covered |= np.roll(gaps, shifts, axes) & seen
        if covered.sum() >= goal:
            break
    return covered


def _in_boxes(covered: Cells, sides: np.ndarray, goal: float, rng: np.random.Generator) -> Holes:
    """Those of the cells that lie in enough random boxes."""
    corners = [i // side for i, side in zip(np.nonzero(covered), sides, strict=True)]
    boxes = np.unique(np.ravel_multi_index(corners, covered.shape), return_inverse=True)[1]
    numbers = rng.permutation(boxes.max() + 1)[boxes]
    last = np.searchsorted(np.cumsum(np.bincount(numbers)), goal)
    holes = np.zeros(covered.shape, np.int32)
    holes[covered] = np.where(numbers <= last, numbers + 1, 0)
    return holes


def _joined(holes: Holes, geometry: Geometry) -> Holes:
    """Boxes that touch are one hole, for their errors go together."""
    lines = (np.moveaxis(holes, axis, 0) for axis in geometry.near_axes)
    pairs = np.hstack([np.stack([own[1:].ravel(), own[:-1].ravel()]) for own in lines])
    pairs = pairs[:, pairs.all(0)]
    touching = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (holes.max() + 1,) * 2)
    return connected_components(touching, directed=False)[1][holes]


def _box_sides(
    geometry: Geometry, seen: Cells, log_depths: list[np.ndarray]
) -> Iterator[Int[np.ndarray, " axes"]]:
    """From small to large."""
    reach = np.full(seen.ndim, np.inf)
    for axes, own in zip(geometry.directions, log_depths, strict=True):
        reach[list(axes)] = np.exp(np.quantile(own, 0.9))
    along = np.isfinite(reach)
    fewest = min(_FEWEST_BOXES, seen.size)
    for stretch in 2.0 ** np.arange(-2, 4):
        sides = np.clip(stretch * reach, 1, seen.shape).astype(int)
        while np.prod(seen.shape / sides) < fewest and sides[along].max() > 1:
            sides[along] = np.maximum(sides[along] * 0.9, 1)
        yield sides


def hold_out(seen: Cells, wanted: Cells, geometry: Geometry, seed: int) -> Holes | None:
    """Parts of shifted gaps: about as far from the other data as the real gaps, and yet many."""
    rng = np.random.default_rng(seed)
    goal = min(_SHARE * seen.sum(), _MOST_CELLS)
    gaps = wanted & seen.any(0) if geometry.is_stack else wanted
    if geometry.is_stack and geometry.image_axes:
        counts = seen.sum(tuple(range(1, gaps.ndim)), keepdims=True)
        partial = gaps & (counts > _LOST_STEP * counts.mean())
        gaps = partial if partial.any() else gaps
    if (
        goal < _FEWEST_CELLS
        or (covered := _shifted(gaps, seen, goal, geometry, rng)).sum() < _FEWEST_CELLS
    ):
        return None

    real = _log_depths(geometry, ~seen, gaps)

    def cost(holes: Holes) -> float:
        hidden = holes > 0
        made = _log_depths(geometry, ~seen | hidden, hidden)
        misfit = sum(abs(a.mean() - b.mean()) for a, b in zip(made, real, strict=True))
        return misfit**2 + _COST_OF_CHANCE / effective_count(holes[hidden])

    boxed = (_in_boxes(covered, sides, goal, rng) for sides in _box_sides(geometry, seen, real))
    best = min((_joined(holes, geometry) for holes in boxed), key=cost)
    # No site loses its whole record.
    holes = best * (seen & (best == 0)).any(0) if geometry.is_stack else best
    return holes if holes.any() else None
