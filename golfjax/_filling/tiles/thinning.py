"""The window of a coarse level, in which no island of observations is lost."""

import dataclasses
import itertools

import numpy as np

from ..interpret.quantity import Quantity
from .dimensions import Index, crossing
from .reader import Reader
from .tiling import COARSENING, Tile

_STRIPS = 8


def _nearest_seen(
    reader: Reader, cells: list[Index], reaches: list[Index]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, errors and covariates of the nearest observation at any of these offsets."""
    around = []
    for dimension, own, reach in zip(reader.dimensions, cells, reaches, strict=True):
        moved = own + reach[:, None]
        moved = (
            moved % dimension.size if dimension.periodic else np.clip(moved, 0, dimension.size - 1)
        )
        around.append(np.unique(moved, return_inverse=True))
    quantities, covariates = reader.window([distinct for distinct, _ in around])
    values = np.array([quantity.array.values for quantity in quantities])
    errors = np.array(
        [0 * own if q.error is None else q.error for q, own in zip(quantities, values, strict=True)]
    )
    fields = values, errors, np.reshape(list(covariates.values()), (-1, *values.shape[1:]))
    found: list[np.ndarray] = []
    offsets = itertools.product(*(enumerate(reach) for reach in reaches))
    for offset in sorted(offsets, key=lambda pairs: sum(step**2 for _, step in pairs)):
        index = crossing(at[i] for (_, at), (i, _) in zip(around, offset, strict=True))
        here = [field[index] for field in fields]
        found = found or here
        is_new = np.isnan(found[0]) & ~np.isnan(here[0])
        wheres = is_new, is_new, is_new.any(0) & np.isnan(found[0]).all(0)
        found = list(map(np.where, wheres, here, found))
    return found[0], found[1], found[2]


def load_window(reader: Reader, tile: Tile) -> tuple[list[Quantity], dict[str, np.ndarray]]:
    """A few cells deep inside a hole say more of it than all of its rim.

    So where an image is thinned, a missing cell takes the nearest observation that it stands for.
    """
    quantities, covariates = reader.window(tile.cells)
    kinds = {
        dimension.kind
        for dimension, step in zip(reader.dimensions, tile.strides, strict=True)
        if step > 1
    }
    if kinds != {"image"}:
        return quantities, covariates
    offsets = np.arange(COARSENING) - COARSENING // 2
    reaches = [np.unique(offsets * (step // COARSENING)) for step in tile.strides]
    axis = int(np.argmax(tile.shape))
    strips = []
    for strip in np.array_split(tile.cells[axis], min(_STRIPS, tile.shape[axis])):
        cells = [strip if i == axis else own for i, own in enumerate(tile.cells)]
        strips.append(_nearest_seen(reader, cells, reaches))
    values, errors, fields = (
        np.concatenate(parts, 1 + axis) for parts in zip(*strips, strict=True)
    )
    quantities = [
        dataclasses.replace(q, array=q.array.copy(data=own), error=error if error.any() else None)
        for q, own, error in zip(quantities, values, np.nan_to_num(errors), strict=True)
    ]
    return quantities, dict(zip(covariates, fields, strict=True))
