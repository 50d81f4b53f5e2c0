"""Choosing the size of the tiles and of their halos."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .layout import totals
from .lines import Line
from .survey import Survey
from .tiling import Cut, Cuts, levels

# Larger windows waste less on halos, and smaller ones fit in the caches and follow the terrain.
_CELLS = {"image": 288**2, "holed image": 640**2, "stack": 600_000}
_WIDEST_HALO = {"image": 16, "holed image": 64, "stack": 16}
_SIDES = (32, 48, 64, 96, 128, 192, *(2**power for power in range(8, 17)))
_SHORTEST_STEPS, _NARROWEST_STACK = 48, 96
_CELLS_WORTH_A_TILE = 3000


def choose_cuts(lines: Sequence[Line], survey: Survey, layers: int, side: int | None) -> Cuts:
    """The largest tiles that are quick to fill, or smaller ones if they skip more of the grid."""
    kinds = [line.kind for line in lines if line.size > 1]
    along = "image" if "image" in kinds else "steps"
    shape = "holed image" if survey.maps[along].any() else "image"
    if "steps" in kinds and ("image" in kinds or "sites" in kinds or layers > 1):
        shape = "stack"

    def cut(side: int) -> Cut:
        share = 2 if shape == "holed image" else 4
        return Cut(side, int(np.clip(side // share // 8 * 8, 8, _WIDEST_HALO[shape])))

    def cells(cuts: Cuts) -> int:
        longest = {kind: own.side + 2 * own.halo for kind, own in cuts.items()} | {"each": 1}
        return layers * math.prod(
            min(line.size, longest.get(line.kind, line.size)) for line in lines
        )

    def cost(cuts: Cuts) -> int:
        wanted = totals(lines, next(levels(lines, cuts)), survey.maps["wanted"], own=True)
        return int(np.count_nonzero(wanted)) * (cells(cuts) + _CELLS_WORTH_A_TILE)

    if side:
        return dict.fromkeys(("image", "steps"), cut(side))
    narrowest = _NARROWEST_STACK if kinds.count("image") < 3 else _SIDES[0]
    cuts = {"image": cut(narrowest), "steps": cut(_SHORTEST_STEPS)}
    for kind, side in itertools.product(cuts, _SIDES):
        if side > cuts[kind].side and cells(cuts | {kind: cut(side)}) <= _CELLS[shape]:
            cuts[kind] = cut(side)
    narrowest = {"image": _SIDES[0], "holed image": 128, "stack": 64}[shape]
    smaller = [cuts | {along: cut(s)} for s in _SIDES[::-1] if narrowest <= s < cuts[along].side]
    best = min(smaller, key=cost, default=cuts)
    # Small windows see less, so they must save a good deal.
    return best if 2 * cost(best) < cost(cuts) else cuts
