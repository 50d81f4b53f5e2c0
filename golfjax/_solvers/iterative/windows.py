"""Additive Schwarz: exact solves in overlapping windows, where the levels are not enough.

Near the edge of a gap in a very smooth field, the conditional variance grows a thousandfold in a
few cells. With strong links it leaps wherever two linked cells are both missing. No filtered
taper follows that, but the precision's own blocks do. They are costly, so they are built on the
host, only when needed, and serve while the parameters stay near.
"""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import lapack

from ..._core.covariance import Field, Precision
from ..._core.factors import Series
from ..._core.pytree import pytree

# Larger windows save more iterations than they cost, until memory runs short.
_ENTRIES_PER_GAP = 1500
_FEWEST_ENTRIES = 6e6
_MOST_ENTRIES = 1.5e8
_LARGEST_WINDOW = 5000
_SIDES = 3, 4, 5, 6, 7, 9, 12, 15, 18, 21, 24, 30, 36, 48, 64, 96
# Links act within a few steps, so longer windows across them only take memory.
_LONGEST_WITH_LINKS = 36
# Impulses this many steps apart do not feel each other, so one solve serves them all.
_IMPULSE_SPACING = 256
# Windows are padded to a few sizes, which part at these shares of all the entries.
_SIZE_CLASSES = np.array([0.35, 0.65, 0.9])
_PASSES_FOR_A_SITE = 8
_PASSES_FOR_FACTORS = 1000

Box = tuple[slice, ...]
Blocks = Iterator[tuple[Box, np.ndarray]]  # each window, and the precision among its gaps

_multiply = jax.jit(Precision.multiply)


@pytree
class Windows:
    """For each class of size, the flat index of each window's gaps, and R.

    R'R is their inverse precision, which itself is too ill-conditioned to store in float32.
    """

    cells: tuple[Int[Array, "_windows _size"], ...]
    roots: tuple[Float[Array, "_windows _size _size"], ...]

    @property
    def entries(self) -> int:
        return sum(roots.size for roots in self.roots)

    def apply(self, residual: Field) -> Field:
        flat = residual.ravel().astype(jnp.float32)
        result = jnp.zeros(residual.size, jnp.float32)
        for cells, roots in zip(self.cells, self.roots, strict=True):
            white = jnp.einsum("wij,wj->wi", roots, flat[cells], precision="highest")
            solved = jnp.einsum("wij,wi->wj", roots, white, precision="highest")
            result = result.at[cells].add(solved)
        return result.reshape(residual.shape).astype(residual.dtype)


@jax.jit
def _solve_factors(precision: Precision, series: Float[Array, " steps"]) -> tuple[Series, Series]:
    """What the precision makes of one series in every factor, less and then in the complement."""
    ranks = precision.loadings.ranks
    column = series.reshape(-1, *[1] * len(ranks))
    inside = precision.solve_factors(jnp.broadcast_to(column, (len(series), *ranks)))
    outside = 0 * column if precision.loadings.full_rank else precision.complement.solve(column)
    return inside - outside, outside


def _stiffness(precision: Precision, steps: int) -> np.ndarray:
    """For each axis, the log of how much more a fast wave along it costs than a slow one."""
    waves = np.cos(np.outer(np.linspace(0.1, 0.9, 5) * np.pi, np.arange(steps) + 0.5))
    spectrum = [
        np.tensordot(w, sum(map(np.asarray, _solve_factors(precision, w))), 1) for w in waves
    ]
    logs = np.log(np.maximum(spectrum, 1e-30))
    return np.array([np.quantile(np.ptp(logs, axis), 0.9) for axis in range(logs.ndim)])


def _spans(size: int, side: int) -> list[slice]:
    """Windows that cover an axis, and overlap by a third."""
    count = 1 + int(np.ceil((size - side) / (side - side // 3)))
    return [
        slice(start, start + side)
        for start in np.linspace(0, size - side, count).round().astype(int)
    ]


def _counts(missing: np.ndarray, sides: list[int]) -> np.ndarray:
    """The gaps in each window."""
    counts = missing.astype(np.int32)
    for axis, side in enumerate(sides):
        sums = np.insert(np.cumsum(counts, axis), 0, 0, axis)
        starts = np.array([span.start for span in _spans(missing.shape[axis], side)])
        counts = sums.take(starts + side, axis) - sums.take(starts, axis)
    return counts


def _links_every_site(precision: Precision) -> bool:
    every_site = tuple(range(1, 1 + len(precision.loadings.sites)))
    return precision.links is not None and precision.links.axes == every_site


def _factor_by_factor(precision: Precision) -> Precision:
    """Without any links that mix the factors."""
    is_kept = precision.links is None or precision.links.axes == (0,)
    return precision if is_kept else dataclasses.replace(precision, links=None)


def passes_to_probe(precision: Precision) -> float:
    """What it costs to find the precision's blocks, in passes over the field."""
    if _links_every_site(precision):
        return _PASSES_FOR_A_SITE * math.prod(precision.loadings.sites)
    return _PASSES_FOR_FACTORS


def count_entries(missing: np.ndarray, sides: list[int]) -> float:
    return float(np.sum(_counts(missing, sides) ** 2.0))


def choose_sides(
    precision: Precision, missing: Bool[np.ndarray, "steps *sites"], budget: float = np.inf
) -> list[int] | None:
    """The largest windows with so many entries, or None if even the least have more.

    They are flat along any axis that is not stiff, and span any axis that has links.
    """
    stiffness = _stiffness(_factor_by_factor(precision), len(missing))
    is_stiff = stiffness > stiffness.max() / 3
    is_spanned = (np.arange(missing.ndim) > 0) & _links_every_site(precision)
    is_stiff[0] |= is_spanned.any()
    usual = np.clip(_ENTRIES_PER_GAP * missing.sum(), _FEWEST_ENTRIES, _MOST_ENTRIES)
    most = min(budget, usual)
    best = None
    for longest in _SIDES:
        if is_spanned.any() and longest > _LONGEST_WITH_LINKS:
            break
        sides = np.where(is_spanned, missing.shape, np.clip(longest * is_stiff, 1, missing.shape))
        # Two windows that mostly overlap cost more than one that spans the axis.
        sides = np.where(2 * sides > missing.shape, missing.shape, sides).tolist()
        if math.prod(sides) <= _LARGEST_WINDOW and count_entries(missing, sides) <= most:
            best = sides
    return best


def _step_blocks(
    precision: Precision, steps: int, side: int
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each window of steps, each factor's precision and the complement's within it."""
    spans = _spans(steps, side)
    apart = max(1, _IMPULSE_SPACING // (side - side // 3))
    for first in range(min(apart, len(spans))):
        together = spans[first::apart]
        columns = []
        for offset in range(side):
            impulses = np.zeros(steps)
            impulses[[span.start + offset for span in together]] = 1
            parts = [np.asarray(part) for part in _solve_factors(precision, impulses)]
            columns.append([[part[span].copy() for part in parts] for span in together])
        for i, span in enumerate(together):
            inside, outside = (np.array([column[i][j] for column in columns]) for j in (0, 1))
            yield span, inside, outside.reshape(side, side)


def _site_blocks(
    block: np.ndarray, loadings: list[np.ndarray], missing: np.ndarray, box: Box, sides: list[int]
) -> Iterator[tuple[Box, np.ndarray]]:
    """Turn each factor axis into a pair of site axes, for every window that has gaps."""
    if not missing[box].any():
        return
    if not loadings:
        yield box, block
        return
    for span in _spans(len(loadings[0]), sides[len(box)]):
        if missing[(*box, span)].any():
            pairs = loadings[0][span, None] * loadings[0][None, span]
            contracted = np.tensordot(block, pairs, (2, 2))
            yield from _site_blocks(contracted, loadings[1:], missing, (*box, span), sides)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    for jitter in (0, 1e-9, 1e-6, 1e-3, 1):  # impulses that did feel each other can spoil a block
        root, failed = lapack.dpotrf(matrix + jitter * np.diag(np.diagonal(matrix)), lower=True)
        if not failed:
            break
    return lapack.dtrtri(root, lower=True)[0].astype(np.float32)


def _shapes(sizes: list[int]) -> list[tuple[int, int]]:
    """The count and the padded size of each class, for windows in falling order of size."""
    entries = np.cumsum(np.square(sizes))
    edges = np.searchsorted(entries, entries[-1] * _SIZE_CLASSES)
    bounds = np.unique([0, *edges, len(sizes)])
    return [(stop - start, sizes[start]) for start, stop in itertools.pairwise(bounds)]


def _pack(
    found: Iterable[tuple[np.ndarray, np.ndarray]], sizes: list[int], like: Windows | None
) -> Windows:
    """Each window goes to its place as it comes, for a second copy would set the peak memory."""
    shapes = [own.shape for own in like.cells] if like else _shapes(sizes)
    cells = [np.zeros(shape, np.int32) for shape in shapes]
    roots = [np.zeros((*shape, shape[1]), np.float32) for shape in shapes]
    places = ((group, i) for group, shape in enumerate(shapes) for i in range(shape[0]))
    free = collections.defaultdict(list)
    for size, place in zip(sizes, places, strict=False):
        free[size].append(place)
    for index, root in found:
        group, i = free[size := len(index)].pop()
        cells[group][i, :size] = index
        roots[group][i, :size, :size] = root
    moved = [jax.device_put(roots.pop(0)).block_until_ready() for _ in shapes]
    return Windows(tuple(jax.device_put(cells)), tuple(moved))


def _blocks_of_factors(precision: Precision, missing: np.ndarray, sides: list[int]) -> Blocks:
    loadings = [np.asarray(matrix, float) for matrix in precision.loadings.matrices]
    for span, inside, outside in _step_blocks(precision, len(missing), sides[0]):
        for box, block in _site_blocks(inside, loadings, missing, (span,), sides):
            index = np.nonzero(missing[box])
            strides = np.cumprod([1, *block.shape[:0:-1]])[::-1]
            rows, columns = (strides[i::2] @ np.array(index) for i in (0, 1))
            matrix = block.ravel()[rows[:, None] + columns]
            if not precision.loadings.full_rank:
                site = np.ravel_multi_index(index[1:], sides[1:])
                matrix += outside[np.ix_(index[0], index[0])] * (site[:, None] == site)
            yield box, matrix


def _blocks_of_lags(precision: Precision, missing: np.ndarray, side: int) -> Blocks:
    """Links among sites are the same at all times, so one block of steps serves every window."""
    steps = len(missing)
    sites = missing[0].size
    unscaled = dataclasses.replace(precision, scale=jnp.ones((), precision.scale.dtype))
    middle = steps // 2
    responses = np.zeros((2 * side - 1, sites, sites))
    lags = np.arange(max(1 - side, -middle), min(side, steps - middle))
    for site in range(sites):
        impulse = np.zeros((steps, sites))
        impulse[middle, site] = 1
        response = np.asarray(_multiply(unscaled, impulse.reshape(missing.shape)))
        responses[lags + side - 1, :, site] = response[middle + lags].reshape(-1, sites)
    responses = (responses + responses[::-1].mT) / 2
    block = responses[np.subtract.outer(range(side), range(side)) + side - 1]
    block = block.transpose(0, 2, 1, 3).reshape(side * sites, side * sites)
    for span in _spans(steps, side):
        if (index := np.flatnonzero(missing[span])).size:
            yield (span,), block.take(index, 0).take(index, 1)


def build_windows(
    precision: Precision,
    missing: Bool[np.ndarray, "steps *sites"],
    sides: list[int],
    weight: Field | float = 0.0,
    like: Windows | None = None,
) -> Windows:
    """For the precision plus a diagonal `weight`.

    Windows that are `like` those of the same or more gaps need no new program.
    """
    if _links_every_site(precision):
        blocks = _blocks_of_lags(precision, missing, sides[0])
    else:
        blocks = _blocks_of_factors(_factor_by_factor(precision), missing, sides)
    scale, held = (np.broadcast_to(x, missing.shape) for x in (precision.scale, weight))
    numbers = np.arange(missing.size).reshape(missing.shape)

    def window(box: Box, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = missing[box]
        matrix = matrix / np.outer(scale[box][gaps], scale[box][gaps]) + np.diag(held[box][gaps])
        return numbers[box][gaps], _inverse_root(matrix)

    counts = _counts(missing, sides)
    sizes = sorted(counts[counts > 0].tolist(), reverse=True)
    return _pack(itertools.starmap(window, blocks), sizes, like)
