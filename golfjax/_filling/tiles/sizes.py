"""Choosing the size of the tiles and of their halos."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .assignment import totals
from .dimensions import Dimension
from .survey import Survey
from .tiling import Chunking, Chunkings, levels

# Larger windows waste less on halos, and smaller ones fit in the caches and follow the terrain.
_CELLS = {"image": 288**2, "holed image": 640**2, "stack": 600_000}
_WIDEST_HALO = {"image": 16, "holed image": 64, "stack": 16}
_SIDES = (32, 48, 64, 96, 128, 192, *(2**power for power in range(8, 17)))
_SHORTEST_STEPS = 48
_NARROWEST_STACK = 96
_CELLS_WORTH_A_TILE = 3000


def choose_chunkings(
    dimensions: Sequence[Dimension], survey: Survey, layers: int, side: int | None
) -> Chunkings:
    """The largest tiles that are quick to fill, or smaller ones if they skip more of the grid."""
    kinds = [dimension.kind for dimension in dimensions if dimension.size > 1]
    along = "image" if "image" in kinds else "steps"
    shape = "holed image" if survey.maps[along].any() else "image"
    if "steps" in kinds and ("image" in kinds or "sites" in kinds or layers > 1):
        shape = "stack"

    def chunking(side: int) -> Chunking:
        share = 2 if shape == "holed image" else 4
        return Chunking(side, int(np.clip(side // share // 8 * 8, 8, _WIDEST_HALO[shape])))

    def cells(chunkings: Chunkings) -> int:
        longest = {kind: own.side + 2 * own.halo for kind, own in chunkings.items()} | {"each": 1}
        return layers * math.prod(
            min(dimension.size, longest.get(dimension.kind, dimension.size))
            for dimension in dimensions
        )

    def cost(chunkings: Chunkings) -> int:
        wanted = totals(
            dimensions, next(levels(dimensions, chunkings)), survey.maps["wanted"], own=True
        )
        return int(np.count_nonzero(wanted)) * (cells(chunkings) + _CELLS_WORTH_A_TILE)

    if side:
        return dict.fromkeys(("image", "steps"), chunking(side))
    narrowest = _NARROWEST_STACK if kinds.count("image") < 3 else _SIDES[0]
    chunkings = {"image": chunking(narrowest), "steps": chunking(_SHORTEST_STEPS)}
    for kind, side in itertools.product(chunkings, _SIDES):
        if (
            side > chunkings[kind].side
            and cells(chunkings | {kind: chunking(side)}) <= _CELLS[shape]
        ):
            chunkings[kind] = chunking(side)
    narrowest = {"image": _SIDES[0], "holed image": 128, "stack": 64}[shape]
    smaller = [
        chunkings | {along: chunking(s)}
        for s in _SIDES[::-1]
        if narrowest <= s < chunkings[along].side
    ]
    best = min(smaller, key=cost, default=chunkings)
    # Small windows see less, so they must save a good deal.
    return best if 2 * cost(best) < cost(chunkings) else chunkings
