"""From the survey to filled tiles: plan, fit some tiles, and then fill all, coarsest first."""

import dataclasses
import math

import xarray as xr

from ..._estimator.fitted import FittedModel
from ..memory import check_memory, memory_needed
from ..plan.parts import make_parts
from .assignment import Layout, lay_out
from .checkpoints import Checkpoint, Checkpoints
from .dimensions import Block, Slice, all_blocks, slice_at, slice_of
from .engine import Engine
from .reader import Reader
from .saved import SavedFits
from .sizes import choose_chunkings
from .survey import Survey
from .tasks import Context, Filling, fill_tile, fit_tile
from .tiling import Tile, tile_name
from .window import Scales

_BYTES_PER_VALUE = 4


@dataclasses.dataclass(frozen=True)
class Mosaic:
    """The `filled` tiles of every level, and the `fits` that were made for them."""

    layout: Layout
    common_scales: dict[Slice, Scales]
    filled: dict[Tile, Checkpoint | None]
    fits: dict[Tile, Checkpoint]


def _scales_in(reader: Reader, sample: tuple[Block, FittedModel | None]) -> Scales:
    block, saved = sample
    parts = make_parts(reader.block(block), reader.sites is not None, reader.options, saved)
    return [part.scale for part in parts]


def _common_scales(
    reader: Reader, survey: Survey, saved: SavedFits | None, engine: Engine
) -> dict[Slice, Scales]:
    """Of each slice, from its best-observed block."""
    blocks = survey.best_blocks(all_blocks(reader.dimensions))
    best = {slice_of(reader.dimensions, block): block for block in reversed(blocks)}
    samples = [(block, saved.by_slice.get(key) if saved else None) for key, block in best.items()]
    scales = engine.map(_scales_in, reader, samples, engine.progress("Planning", None))
    return dict(zip(best, scales, strict=True))


def _check_room(reader: Reader, layout: Layout, layers: int, checkpoints: Checkpoints) -> None:
    options = reader.options
    finest = layout.levels[0]
    window = {dim: own[0].length for dim, own in zip(reader.dims, finest.spans, strict=True)}
    window |= {"layer": layers} if layers > 1 else {}
    needed = memory_needed(window, window, reader.along, options.ensemble)
    check_memory(window, needed, options.max_memory, "That is one tile. Pass a smaller --tile")
    sides = (
        own.size / len(spans) for own, spans in zip(reader.dimensions, finest.spans, strict=True)
    )
    cells = math.prod(sides) * sum(tile.level == 0 for tile in layout.tiles)
    checkpoints.check_room(_BYTES_PER_VALUE * (2 + options.ensemble) * layers * cells)


def _fit(context: Context, tiles: list[Tile], engine: Engine) -> dict[Tile, Checkpoint]:
    def name_of(tile: Tile) -> str:
        return f"The fit of tile {tile_name(context.reader.dimensions, tile)}"

    tick = engine.progress("Fitting tiles", len(tiles))
    fits = engine.map(fit_tile, context, tiles, tick, name_of)
    return {tile: fit for tile, fit in zip(tiles, fits, strict=True) if fit}


def _fill(
    context: Context, layout: Layout, fits: dict[Tile, Checkpoint | None], engine: Engine
) -> dict[Tile, Checkpoint | None]:
    """`fits` has one for each tile to fill."""

    def name_of(filling: Filling) -> str:
        return f"Tile {tile_name(context.reader.dimensions, filling.tile)}"

    tick = engine.progress("Filling tiles", sum(map(bool, fits.values())))
    filled: dict[Tile, Checkpoint | None] = dict.fromkeys(fits)
    for level in reversed(layout.levels):
        fillings = [
            Filling(tile, fit, {far: filled.get(far) for far in layout.tiles[tile].far_field})
            for tile, fit in fits.items()
            if fit and tile.level == level.number
        ]
        results = engine.map(fill_tile, context, fillings, tick, name_of)
        filled |= zip((filling.tile for filling in fillings), results, strict=True)
    return filled


@dataclasses.dataclass(frozen=True)
class TileFits:
    """The fits that were `made`, and the one that each tile uses, if it has anything to fill."""

    context: Context
    layout: Layout
    made: dict[Tile, Checkpoint]
    used: dict[Tile, Checkpoint | None]


def fit_tiles(
    reader: Reader,
    survey: Survey,
    stored: xr.Dataset | None,
    engine: Engine,
    checkpoints: Checkpoints,
    must_fit: bool = False,
) -> TileFits:
    """Unless it `must_fit`, only gaps call for a fit."""
    dimensions = reader.dimensions
    options = reader.options
    saved = None if stored is None else SavedFits(reader, stored)
    scales = _common_scales(reader, survey, saved, engine)
    layers = max(sum(scale.layers for scale in own if scale) for own in scales.values()) or 1
    chunkings = (
        saved.chunkings if saved else choose_chunkings(dimensions, survey, layers, options.tile)
    )
    layout = lay_out(
        dimensions, survey, chunkings, must_fit=must_fit or options.save_fit is not None
    )
    _check_room(reader, layout, layers, checkpoints)

    context = Context(reader, scales, layout.levels, checkpoints)
    sources = {
        tile: assignment.fitted
        for tile, assignment in layout.tiles.items()
        if assignment.fitted and any(scales[slice_at(dimensions, tile.centre)])
    }
    # A saved fit serves the finest level. The coarser ones are fitted afresh.
    chosen = {tile: saved.nearest(tile) for tile in sources if saved and tile.level == 0}
    to_fit = dict.fromkeys(source for tile, source in sources.items() if tile not in chosen)
    fits = _fit(context, list(to_fit), engine)
    by_tile = {tile: chosen.get(tile) or fits.get(source) for tile, source in sources.items()}
    return TileFits(context, layout, fits, by_tile)


def fill_tiles(fits: TileFits, engine: Engine) -> Mosaic:
    filled = _fill(fits.context, fits.layout, fits.used, engine)
    return Mosaic(fits.layout, fits.context.common_scales, filled, fits.made)
