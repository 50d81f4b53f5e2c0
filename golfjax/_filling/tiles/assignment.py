"""Which tiles are filled, whose fit each one uses, and which coarser tiles it needs."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from .dimensions import Dimension, Index
from .survey import Grains, Survey, grains_of
from .tiling import COARSENING, Chunkings, Resolution, Tile, levels

# One fit serves several tiles of an image, whose parameters change slowly.
_TILES_PER_FIT = 8
# Fits this small are cheap, so there are always a few.
_FEW_FITS = 8
_CELLS_OF_FEW_FITS = 400_000
_TEXTURE_TO_FIT = {"image": 0.4, "stack": 0.1}


@dataclasses.dataclass(frozen=True)
class Assignment:
    """It uses the fit of the tile `fitted`, which is None if nothing in its slice varies."""

    fitted: Tile | None
    far_field: list[Tile]


@dataclasses.dataclass(frozen=True)
class Layout:
    chunkings: Chunkings
    levels: list[Resolution]
    tiles: dict[Tile, Assignment]


def totals(
    dimensions: Sequence[Dimension], level: Resolution, counts: Grains, own: bool = False
) -> np.ndarray:
    """For each tile, over its window, or over the part where it has weight."""
    for axis, (dimension, spans, stride) in enumerate(
        zip(dimensions, level.spans, level.strides, strict=True)
    ):
        runs = ((span.own_cells if own else span.cells)[:, None] * stride for span in spans)
        cells = (np.minimum(run + np.arange(stride), dimension.size - 1) for run in runs)
        grains = (np.unique(grains_of(dimension, run)) for run in cells)
        counts = np.stack([counts.take(chosen, axis).sum(axis) for chosen in grains], axis)
    return counts


def spacing(dimensions: Sequence[Dimension]) -> np.ndarray:
    """Between neighbours. A fit holds best at its own sites, and in no other slice."""
    return np.array(
        [{"steps": 1e-3, "each": 1e9}.get(dimension.kind, 1.0) for dimension in dimensions]
    )


def _best_of_each_patch(places: np.ndarray, texture: np.ndarray, most: int) -> np.ndarray:
    """With the smallest square patches of which at most so many are in use."""
    places = places[np.argsort(-texture[tuple(places.T)], kind="stable")]
    for side in itertools.count(1):
        firsts = np.unique(places // side, axis=0, return_index=True)[1]
        if len(firsts) <= most:
            break
    return places[firsts]


def _places_to_fit(
    dimensions: Sequence[Dimension], places: np.ndarray, texture: np.ndarray, cells: int
) -> np.ndarray:
    """For tiles of one slice, of so many `cells`, the place of a well-observed tile nearby."""
    kind = "stack" if any(dimension.kind == "steps" for dimension in dimensions) else "image"
    candidates = np.argwhere(texture >= _TEXTURE_TO_FIT[kind] * texture.max())
    scale = spacing(dimensions)

    def nearest(among: np.ndarray) -> np.ndarray:
        return among[KDTree(among * scale).query(places * scale)[1]]

    if kind == "stack" and sum(dimension.size > 1 for dimension in dimensions) > 1:
        return nearest(candidates)
    candidates = np.unique(nearest(candidates), axis=0)
    count = max(
        math.ceil(len(places) / _TILES_PER_FIT), min(_FEW_FITS, _CELLS_OF_FEW_FITS // cells)
    )
    return nearest(_best_of_each_patch(candidates, texture, count))


def far_cells(tile: Tile, level: Resolution) -> tuple[list[Index], list[Index]]:
    """Where in its window a tile meets the next level, and which cells of that level those are."""
    steps = [COARSENING if is_thinned else 1 for is_thinned in level.thinned]
    pairs = list(zip(tile.spans, steps, strict=True))
    here = [np.flatnonzero(span.cells % step == 0) for span, step in pairs]
    return here, [span.cells[at] // step for (span, step), at in zip(pairs, here, strict=True)]


def _assign_fits(
    dimensions: Sequence[Dimension], level: Resolution, tiles: Sequence[Tile], texture: np.ndarray
) -> dict[Tile, Tile]:
    is_each = np.array([dimension.kind == "each" for dimension in dimensions])
    fitted: dict[Tile, Tile] = {}
    by_slice: dict[tuple, list[Tile]] = {}
    for tile in tiles:
        by_slice.setdefault(tuple(np.array(tile.place) * is_each), []).append(tile)
    for corner, own in by_slice.items():
        index = tuple(
            slice(i, i + 1 if each else None) for i, each in zip(corner, is_each, strict=True)
        )
        if texture[index].any():
            places = np.array([tile.place for tile in own]) - corner
            found = (
                _places_to_fit(dimensions, places, texture[index], math.prod(own[0].shape)) + corner
            )
            fitted |= dict(zip(own, map(level.tile, found), strict=True))
    return fitted


def lay_out(
    dimensions: Sequence[Dimension], survey: Survey, chunkings: Chunkings, must_fit: bool
) -> Layout:
    """With `must_fit`, even a grid with no gaps gets a tile."""
    pyramid = list(levels(dimensions, chunkings))
    tiles = {}
    wanted = totals(dimensions, pyramid[0], survey.maps["wanted"], own=True)
    if must_fit and not wanted.any():
        wanted.flat[totals(dimensions, pyramid[0], survey.maps["texture"]).argmax()] = 1
    needed = list(map(pyramid[0].tile, np.argwhere(wanted).tolist()))
    for level, coarser in itertools.zip_longest(pyramid, pyramid[1:]):
        texture = totals(dimensions, level, survey.maps["texture"])
        fitted = _assign_fits(dimensions, level, needed, texture)
        is_deep = np.zeros(texture.shape, bool)
        if level.kind:
            is_deep = (totals(dimensions, level, survey.maps[level.kind]) > 0) | (texture == 0)
        for tile in needed:
            sees_far = is_deep[tile.place] and tile in fitted
            far_field = coarser.covering(far_cells(tile, level)[1]) if sees_far else []
            tiles[tile] = Assignment(fitted.get(tile), far_field)
        needed = list(dict.fromkeys(far for tile in needed for far in tiles[tile].far_field))
    return Layout(chunkings, pyramid, tiles)
