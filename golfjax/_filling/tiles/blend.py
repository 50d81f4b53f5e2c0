"""From overlapping tiles to one field with no seams."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from ..assemble.fields import Latent
from .checkpoints import Checkpoint
from .dimensions import Index, crossing
from .tiling import Tile


def blend(tiles: Mapping[Tile, Checkpoint | None], cells: Sequence[Index]) -> Latent | None:
    """On the grid of these cells. A checkpoint covers the cells where its tile has weight.

    The "members" of two tiles are independent, so their weights' squares add up to 1, which keeps
    the variance. What they "inherited" from the far field they share, as they do the mean.
    """
    total = np.zeros([len(own) for own in cells])
    latent = {}
    for tile, checkpoint in tiles.items():
        if checkpoint is None:
            continue
        ours = []
        theirs = []
        weights = []
        for span, wanted in zip(tile.spans, cells, strict=True):
            offsets = (wanted - span.own_cells[0]) % span.size
            ours.append(np.flatnonzero(offsets < len(span.own_cells)))
            theirs.append(offsets[ours[-1]])
            weights.append(span.weights[span.weights > 0][theirs[-1]])
        weight = functools.reduce(np.multiply, np.ix_(*weights))
        total[np.ix_(*ours)] += weight
        for name, field in checkpoint.open().items():
            if name not in latent:
                leading = field.shape[: field.ndim - total.ndim]
                latent[name] = np.zeros(leading + total.shape, np.float32 if leading[1:] else float)
            share = np.sqrt(weight) if name == "members" else weight
            latent[name][crossing(ours)] += share * field[crossing(theirs)]
    if not latent:
        return None
    # Where a tile was skipped, no cell is wanted, unless a coarse level had nothing to go on.
    latent["mean"][:, total < 1 - 1e-6] = np.nan
    if "inherited" in latent:
        latent["members"] += latent.pop("inherited")
    return latent
