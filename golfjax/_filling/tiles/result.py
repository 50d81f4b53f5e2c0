"""The filled dataset, as Dask arrays whose blocks are blended when they are asked for."""

import dataclasses
import uuid

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ..assemble.dataset import as_dataset
from ..assemble.fields import Fields, Latent, blank_fields, insert
from ..interpret.observations import Opened
from ..interpret.variables import arrays_of, companions
from ..plan.parts import Part
from .blend import blend
from .dimensions import Block, block_edges, slice_of
from .engine import Shared
from .reader import Reader
from .stages import Mosaic
from .survey import templates
from .window import parts_in

Chunks = dict[str, tuple[int, ...]]


def blended(reader: Reader, mosaic: Mosaic, block: Block) -> tuple[list[Part], Latent | None]:
    parts = parts_in(reader.block(block), mosaic.common_scales[slice_of(reader.dimensions, block)])
    cells = [own.places[span] for own, span in zip(reader.dimensions, block, strict=True)]
    tiles = mosaic.layout.levels[0].covering(cells)
    latent = blend({tile: mosaic.filled.get(tile) for tile in tiles}, cells)
    for part in (part for part in parts if part.scale and part.gaps.any()):
        if latent is None or np.isnan(latent["mean"][part.layers][:, part.gaps]).any():
            raise ValueError(
                f"Some tiles of {part.quantity.name!r} have too few observations, and so has a "
                "thinned copy of the grid. Pass a larger --tile, or leave them out with --mask."
            )
    return parts, latent


@dataclasses.dataclass(frozen=True)
class _Blending:
    reader: Reader
    mosaic: Mosaic
    edges: list[list[int]]


def _blend_block(shared: _Blending, block_id: tuple[int, ...] = ()) -> list[Fields]:
    block = tuple(slice(*own[i : i + 2]) for own, i in zip(shared.edges, block_id, strict=True))
    parts, latent = blended(shared.reader, shared.mosaic, block)
    options = shared.reader.options
    fields = [blank_fields(part.quantity.array.values, options) for part in parts]
    for own, part in zip(fields, parts, strict=True):
        insert(own, part, latent, options.level)
    return fields


def _pick(fields: list[Fields], number: int, suffix: str) -> np.ndarray:
    return fields[number][suffix]


def _blended_blocks(reader: Reader, mosaic: Mosaic, chunks: Chunks) -> da.Array:
    """One blockwise layer, each of whose blocks is every field of every variable."""
    token = uuid.uuid4().hex  # or Dask would hash all that is shared
    shared = Shared(_Blending(reader, mosaic, block_edges(reader.dimensions)))
    return da.map_blocks(
        _blend_block,
        dask.delayed(shared, name=f"mosaic-{token}", traverse=False)(),
        chunks=tuple(chunks.values()),
        meta=np.empty((0,) * len(chunks), object),
        name=f"blend-{token}",
    )


def _field(
    blocks: da.Array | None, number: int, suffix: str, like: np.ndarray, chunks: Chunks
) -> da.Array:
    members = like.shape[: like.ndim - len(chunks)]
    own = (*zip(members), *chunks.values())
    if blocks is None:
        return da.zeros(tuple(map(sum, own)), dtype=like.dtype, chunks=own)
    return blocks.map_blocks(
        _pick,
        number,
        suffix,
        chunks=own,
        new_axis=list(range(len(members))),
        meta=np.empty((0,) * like.ndim, like.dtype),
    )


def _in_chunks(source: xr.Dataset, names: list[str], chunks: Chunks) -> xr.Dataset:
    """What describes the grid is written in the result's chunks if it is large, or else whole."""
    changed = {}
    for name, variable in source.variables.items():
        own = {dim: chunks.get(str(dim), -1) for dim in variable.dims}
        if name in names or name in source.indexes:
            continue
        if len(own.keys() & chunks.keys()) > 1 and variable.dtype.kind in "fiub":
            changed[name] = variable.chunk(own)
        elif variable.chunks:
            changed[name] = variable.compute()
    coords = {name: changed.pop(name) for name in list(changed) if name in source.coords}
    return source.assign_coords(coords).assign(changed)


def lazy_result(opened: Opened, reader: Reader, mosaic: Mosaic | None) -> xr.Dataset:
    """With no mosaic, a blank of the same form."""
    edges = zip(reader.dims, block_edges(reader.dimensions), strict=True)
    chunks = {dim: tuple(np.diff(own).tolist()) for dim, own in edges}
    blocks = _blended_blocks(reader, mosaic, chunks) if mosaic else None
    unused = set(opened.dataset.data_vars) - {*opened.names, *companions(opened.dataset)}
    source = _in_chunks(opened.dataset.drop_vars(unused), opened.names, chunks)
    arrays = []
    fields = []
    pairs = zip(templates(reader), arrays_of(source, opened.names), strict=True)
    for number, (corner, stored) in enumerate(pairs):
        blanks = blank_fields(corner.values, reader.options).items()
        fields.append({end: _field(blocks, number, end, like, chunks) for end, like in blanks})
        array = stored.transpose(*reader.dims).copy(deep=False, data=fields[-1][""])
        array.attrs = corner.attrs
        array.encoding = corner.encoding
        arrays.append(array)
    return as_dataset(source, arrays, fields, reader.options.level)  # type: ignore[arg-type]
