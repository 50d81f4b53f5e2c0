"""A fit that was made in tiles, and the grid that it must find again."""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..._estimator.scene import ROUNDING
from ..plan.fit_file import fits_from_dataset
from .assignment import spacing
from .checkpoints import Checkpoint
from .dimensions import Dimension, slice_at
from .reader import Reader
from .tasks import fit_as_checkpoint
from .tiling import Chunking, Chunkings, Tile


def tiling_record(reader: Reader, chunkings: Chunkings) -> dict[str, Any]:
    """The steps of a stack may differ. The keys are those of the stored format."""
    grid = {own.dim: [own.kind, own.size, own.origin, own.unit] for own in reader.dimensions}
    periodic = [own.dim for own in reader.dimensions if own.periodic] or ["none"]
    return {"cuts": chunkings, "along": reader.along, "periodic": periodic, "lines": grid}


def saved_tiling(stored: xr.Dataset | None) -> dict[str, Any] | None:
    return None if stored is None else json.loads(stored.attrs["tiling"])


def check_tiling(reader: Reader, tiling: dict[str, Any]) -> None:
    def agrees(dimension: Dimension) -> bool:
        kind, size, origin, unit = tiling["lines"].get(dimension.dim, [None] * 4)
        if kind != dimension.kind or kind == "steps":
            return kind == dimension.kind
        drift = abs(dimension.origin - origin) + size * abs(dimension.unit - unit)
        return size == dimension.size and drift <= ROUNDING * unit

    ours = {dimension.dim: dimension.size for dimension in reader.dimensions}
    theirs = {dim: size for dim, (_, size, *_) in tiling["lines"].items()}
    if len(theirs) != len(ours) or not all(map(agrees, reader.dimensions)):
        raise ValueError(
            f"The fit was made on another grid: {theirs}, against {ours} here, or other "
            "coordinates. Use the same grid and --each, or fit again without --fit."
        )
    sides = {side for side, _ in tiling["cuts"].values()}
    if reader.options.tile and sides != {reader.options.tile}:
        raise ValueError("A saved fit already fixes --tile. Drop that option or --fit.")


class SavedFits:
    def __init__(self, reader: Reader, stored: xr.Dataset) -> None:
        self._dimensions = reader.dimensions
        self._scale = spacing(reader.dimensions)
        fits = [fit for fit in fits_from_dataset(stored, "--fit") if fit]
        centres = [[(fit.centre or {})[dim] for dim in reader.dims] for fit in fits]
        self._tree = KDTree(np.reshape(centres, (-1, len(self._scale))) * self._scale)
        self._checkpoints = list(map(fit_as_checkpoint, fits))
        slices = (slice_at(self._dimensions, centre) for centre in centres)
        self.by_slice = dict(zip(slices, fits, strict=True))
        stored_sizes = json.loads(stored.attrs["tiling"])["cuts"]
        self.chunkings = {kind: Chunking(*sizes) for kind, sizes in stored_sizes.items()}

    def nearest(self, tile: Tile) -> Checkpoint:
        if slice_at(self._dimensions, tile.centre) not in self.by_slice:
            raise ValueError("The fit has no model for one of the slices. Drop --fit.")
        return self._checkpoints[self._tree.query(tile.centre * self._scale)[1]]
