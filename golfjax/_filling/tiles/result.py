"""The filled dataset, as Dask arrays whose blocks are blended when they are asked for."""

import operator
from collections.abc import Sequence

import dask.array as da
import numpy as np
import xarray as xr

from ..assemble.dataset import as_dataset
from ..assemble.fields import Fields, Latent, blank_fields, insert
from ..interpret.observations import Opened
from ..plan.parts import Part
from .blend import blend
from .engine import constant, task
from .graph import Pieces
from .lines import Block, all_blocks, block_edges, slice_of
from .reader import Reader
from .shelf import Parcel
from .survey import templates
from .tiling import Tile
from .window import Forms, parts_in


def blended(
    reader: Reader, block: Block, forms: Forms, pieces: Sequence[tuple[Tile, Parcel | None]]
) -> tuple[list[Part], Latent | None]:
    parts = parts_in(reader.block(block), forms)
    latent = blend(pieces, [line.places[s] for line, s in zip(reader.lines, block, strict=True)])
    for part in (part for part in parts if part.scale and part.gaps.any()):
        if latent is None or np.isnan(latent["mean"][part.layers][:, part.gaps]).any():
            raise ValueError(
                f"Some tiles of {part.quantity.name!r} have too few observations, and so has a "
                "thinned copy of the grid. Pass a larger --tile, or leave them out with --mask."
            )
    return parts, latent


def _block_fields(reader: Reader, block: Block, *rest: object) -> list[Fields]:
    parts, latent = blended(reader, block, *rest)  # type: ignore[arg-type]
    fields = [blank_fields(part.quantity.array.values, reader.options) for part in parts]
    for own, part in zip(fields, parts, strict=True):
        insert(own, part, latent, reader.options.level)
    return fields


def _pick(fields: list[Fields], number: int, suffix: str) -> np.ndarray:
    return fields[number][suffix]


def lazy_result(opened: Opened, reader: Reader, pieces: Pieces | None) -> xr.Dataset:
    """With no pieces, a blank of the same form."""
    chunks = tuple(tuple(np.diff(edges).tolist()) for edges in block_edges(reader.lines))
    shape, corners = tuple(map(sum, chunks)), templates(reader)
    results = np.empty([len(sizes) for sizes in chunks], object)
    if pieces is not None:
        shared = constant(reader)
        for index, block in zip(np.ndindex(results.shape), all_blocks(reader.lines), strict=True):
            forms, around = (
                pieces.forms[slice_of(reader.lines, block)],
                pieces.around(reader.lines, block),
            )
            results[index] = task(_block_fields, [shared], block, forms, around)

    def field(number: int, suffix: str, like: np.ndarray) -> da.Array:
        members = like.shape[: like.ndim - len(shape)]
        if pieces is None:
            return da.zeros(members + shape, dtype=like.dtype, chunks=members + chunks)
        arrays = np.empty(results.shape, object)
        for index in np.ndindex(results.shape):
            size = members + tuple(map(operator.getitem, chunks, index))
            picked = task(_pick, [results[index]], number, suffix)
            arrays[index] = da.from_delayed(picked, size, like.dtype)
        return da.block(arrays.tolist())

    fields = [
        {
            suffix: field(i, suffix, like)
            for suffix, like in blank_fields(c.values, reader.options).items()
        }
        for i, c in enumerate(corners)
    ]
    by_dim = dict(zip(reader.dims, chunks, strict=True))
    source = opened.dataset.copy()
    for name, coordinate in source.coords.items():
        if coordinate.ndim > 1 and set(coordinate.dims) <= set(by_dim):
            source.coords[name] = coordinate.variable.chunk({d: by_dim[d] for d in coordinate.dims})
    arrays = []
    for corner, own in zip(corners, fields, strict=True):
        array = source[corner.name].transpose(*reader.dims).copy(deep=False, data=own[""])
        array.attrs, array.encoding = corner.attrs, corner.encoding
        arrays.append(array)
    return as_dataset(source, arrays, fields, reader.options.level)  # type: ignore[arg-type]
