"""The tasks of a tiled fill, from the survey to the pieces."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial import KDTree

from ..memory import check_memory, memory_needed
from ..plan.parts import make_parts
from ..plan.saved_fit import SavedFit, fits_from_dataset
from ..timeline.intervals import ROUNDING
from .engine import Engine, constant, task
from .layout import Layout, lay_out, spacing
from .lines import Block, Line, all_blocks, slice_of
from .reader import Reader, Slice
from .shelf import Parcel, Shelf
from .sizes import choose_cuts
from .survey import Survey
from .tiling import Cut, Cuts, Tile
from .window import Forms
from .work import as_parcel, fill_tile, fit_tile


@dataclasses.dataclass(frozen=True)
class Pieces:
    """What the tiles of every level made, and the `fits` that were made for them."""

    layout: Layout
    forms: dict[Slice, Forms]
    parcels: dict[Tile, Parcel | None]
    fits: dict[Tile, Parcel]

    def around(self, lines: Sequence[Line], block: Block) -> list[tuple[Tile, Parcel | None]]:
        cells = [line.places[span] for line, span in zip(lines, block, strict=True)]
        return [(tile, self.parcels.get(tile)) for tile in self.layout.levels[0].covering(cells)]


def tiling_record(reader: Reader, cuts: Cuts) -> dict[str, Any]:
    """What a saved fit must find again. The steps of a stack may differ."""
    lines = {line.dim: [line.kind, line.size, line.origin, line.unit] for line in reader.lines}
    periodic = [line.dim for line in reader.lines if line.periodic] or ["none"]
    return {"cuts": cuts, "along": reader.along, "periodic": periodic, "lines": lines}


def saved_tiling(stored: xr.Dataset | None) -> dict[str, Any] | None:
    return None if stored is None else json.loads(stored.attrs["tiling"])


def check_tiling(reader: Reader, tiling: dict[str, Any]) -> None:
    def agrees(line: Line) -> bool:
        kind, size, origin, unit = tiling["lines"].get(line.dim, [None] * 4)
        if kind != line.kind or kind == "steps":
            return kind == line.kind
        drift = abs(line.origin - origin) + size * abs(line.unit - unit)
        return size == line.size and drift <= ROUNDING * unit

    if len(tiling["lines"]) != len(reader.lines) or not all(map(agrees, reader.lines)):
        theirs = {dim: line[1] for dim, line in tiling["lines"].items()}
        raise ValueError(
            f"The fit was made on another grid: {theirs}, against "
            f"{ {line.dim: line.size for line in reader.lines} } here, or other coordinates. Use "
            "the same grid and --each, or fit again without --fit."
        )
    if reader.options.tile and {side for side, _ in tiling["cuts"].values()} != {
        reader.options.tile
    }:
        raise ValueError("A saved fit already fixes --tile. Drop that option or --fit.")


def _slice_of_tile(lines: Sequence[Line], centre: Sequence[float]) -> Slice:
    return tuple(int(at) for line, at in zip(lines, centre, strict=True) if line.kind == "each")


def _forms(reader: Reader, given: tuple[Block, SavedFit | None]) -> Forms:
    quantities, saved = reader.block(given[0]), given[1]
    parts = make_parts(quantities, reader.sites is not None, reader.options, saved)
    return [part.scale for part in parts]


class _SavedDonors:
    """The nearest saved fit to any tile."""

    def __init__(self, reader: Reader, stored: xr.Dataset) -> None:
        self._lines, self._scale = reader.lines, spacing(reader.lines)
        self._fits = [fit for fit in fits_from_dataset(stored, "--fit") if fit]
        centres = [[(fit.centre or {})[dim] for dim in reader.dims] for fit in self._fits]
        self._tree = KDTree(np.reshape(centres, (-1, len(self._scale))) * self._scale)
        self._tasks = [constant(as_parcel(fit)) for fit in self._fits]
        self.by_slice = {
            _slice_of_tile(self._lines, c): f for c, f in zip(centres, self._fits, strict=True)
        }

    def nearest(self, tile: Tile) -> Delayed:
        if _slice_of_tile(self._lines, tile.centre) not in self.by_slice:
            raise ValueError("The fit has no model for one of the slices. Drop --fit.")
        return self._tasks[self._tree.query(tile.centre * self._scale)[1]]


def _fill(
    reader: Reader,
    donor: Parcel | None,
    far: list,
    shelf: Shelf,
    level: Any,
    tile: Tile,
    *rest: Any,
) -> Parcel | None:
    forms, far_tiles = rest
    return fill_tile(
        reader, shelf, level, tile, forms, donor, list(zip(far_tiles, far, strict=True))
    )


def make_pieces(
    reader: Reader, survey: Survey, stored: xr.Dataset | None, engine: Engine, shelf: Shelf
) -> Pieces:
    lines, options, tiling = reader.lines, reader.options, saved_tiling(stored)
    saved = None if stored is None else _SavedDonors(reader, stored)
    best = {slice_of(lines, block): block for block in survey.best_blocks(all_blocks(lines))[::-1]}
    samples = [(block, saved and saved.by_slice.get(key)) for key, block in best.items()]
    forms = dict(zip(best, engine.map("Planning", _forms, reader, samples), strict=True))
    layers = max(sum(scale.layers for scale in own if scale) for own in forms.values())
    if tiling:
        cuts: Cuts = {kind: Cut(*cut) for kind, cut in tiling["cuts"].items()}
    else:
        cuts = choose_cuts(lines, survey, layers or 1, options.tile)
    layout = lay_out(lines, survey, cuts, must_fit=options.save_fit is not None)

    window = {
        line.dim: own[0].length for line, own in zip(lines, layout.levels[0].spans, strict=True)
    }
    window |= {"layer": layers} if layers > 1 else {}
    needed = memory_needed(window, window, reader.along, options.ensemble)
    check_memory(window, needed, options.max_memory, "That is one tile. Pass a smaller --tile")

    shared = constant(reader)
    fits: dict[Tile, Delayed] = {}
    pieces: dict[Tile, Delayed] = {}
    for tile, assignment in sorted(layout.tiles.items(), key=lambda item: -item[0].level):
        own, donor = forms[_slice_of_tile(lines, tile.centre)], assignment.donor
        if donor is None or not any(own):
            continue
        is_saved = saved is not None and tile.level == 0
        if not is_saved and donor not in fits:
            fits[donor] = task(fit_tile, [shared], shelf, donor, own)
        fit = saved.nearest(tile) if saved and is_saved else fits[donor]
        far_tiles = [far for far in assignment.far_field if far in pieces]
        # Only this much of the level goes with each task.
        level = dataclasses.replace(layout.levels[tile.level], spans=[])
        results = [shared, fit, [pieces[far] for far in far_tiles]]
        pieces[tile] = task(_fill, results, shelf, level, tile, own, far_tiles)
    done = engine.run("Filling tiles", [*fits.values(), *pieces.values()])
    fitted = {tile: parcel for tile, parcel in zip(fits, done, strict=False) if parcel}
    return Pieces(layout, forms, dict(zip(pieces, done[len(fits) :], strict=True)), fitted)
