"""Choosing between one piece and tiles."""

import math
from pathlib import Path

from .. import phrases
from ..interpret.axes import describe_axis
from ..interpret.observations import Opened
from ..memory import check_memory, memory_limit, memory_needed
from ..names import limit_names
from ..options import Options, PathLike

# Beyond these, tiles are faster. Those of a stack lose more to their halos and to their own fits.
_LARGEST_IMAGE = 1_000_000
_LARGEST_STACK = 4_000_000
_EVEN_WITH_A_TILED_FIT = "--imputation factors", "--regions", "--forecast", "--keep-layout"


def _obstacle(opened: Opened, options: Options) -> str | None:
    """What ties every cell of the grid to every other, if anything does."""
    obstacles = {
        "--monotone": any(map(phrases.monotone, phrases.by_name(options.monotone).values())),
        f"--model {options.model}": not options.family.adapts,
        f"--trend {options.trend}": options.trend not in (None, "none"),
        "--regions": options.regions is not None,
        "--drift": bool(phrases.drift(options.drift)),
        "--forecast": options.forecast is not None,
        "--keep-layout": options.keep_layout,
        "censored cells": any(limit_names(name)[0] in opened.dataset for name in opened.names),
        "--rank": options.rank is not None,
        "--imputation factors": options.imputation == "factors",
        "a --fit that was made in one piece": opened.fit is not None,
    }
    if opened.fit is not None and "tiling" in opened.fit.attrs:
        return next((name for name in _EVEN_WITH_A_TILED_FIT if obstacles[name]), None)
    return next((name for name, is_there in obstacles.items() if is_there), None)


def needs_tiles(
    opened: Opened, options: Options, output: PathLike | None, has_result: bool
) -> bool:
    """Raises if neither will do. Without `has_result`, nothing of the grid's size is kept."""
    array = opened.arrays[0]
    obstacle = _obstacle(opened, options)
    sizes = dict(array.sizes) | ({"variable": len(opened.names)} if opened.names[1:] else {})
    fitted = {dim: size for dim, size in sizes.items() if dim not in opened.each}
    remedy = f"Drop {obstacle or '--tile 0'} to allow tiles, split it with --each DIM"
    if obstacle or options.tile == 0:  # what is too large along any axis needs no closer look
        check_memory(sizes, memory_needed(sizes, fitted), options.max_memory, remedy)
    lines = [dim for dim in array.dims if fitted.get(dim, 1) > 1]
    times = [dim for dim in lines if describe_axis(array, dim).is_time]
    needed = memory_needed(
        sizes, fitted, options.along or next(iter(times), None), options.ensemble
    )
    is_tiled_fit = opened.fit is not None and "tiling" in opened.fit.attrs
    if is_tiled_fit and options.tile == 0:
        raise ValueError("The fit was made in tiles, and applies only in tiles. Drop --tile 0.")
    is_asked_for = bool(options.tile) or is_tiled_fit
    if is_asked_for and obstacle:
        raise ValueError(f"Tiles cannot be combined with {obstacle}. Drop it, or pass --tile 0.")
    is_stack = len(lines) > 2 or (bool(times) and len(lines) + len(opened.names) > 2)
    is_large = math.prod(fitted.values()) > (_LARGEST_STACK if is_stack else _LARGEST_IMAGE)
    is_large = is_large or needed > memory_limit(options.max_memory)
    if obstacle or options.tile == 0 or not (is_asked_for or is_large):
        check_memory(sizes, needed, options.max_memory, remedy)
        return False
    if has_result and (output is None or Path(output).suffix.lower() == ".csv"):
        remedy = "Write it piece by piece, to an output that ends in .zarr, .nc or .tif"
        needed = memory_needed(sizes, {}, None, options.ensemble)
        check_memory(sizes, needed, options.max_memory, remedy)
    return True
