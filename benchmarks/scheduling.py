"""What tiles cost besides their models: planning, scheduling, blending and writing.

Each run is a new process in which the tasks of a tile are empty. Run it on an idle machine.
"""

import argparse
import dataclasses
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from golfjax._estimator.problem import Moves
from golfjax._filling.assemble.summary import Report
from golfjax._filling.options import Options
from golfjax._filling.stages import run_stages
from golfjax._filling.tiles import dimensions, stages
from golfjax._filling.tiles.checkpoints import Checkpoint, digest
from golfjax._filling.tiles.tasks import Context, Filling
from golfjax._filling.tiles.tiling import Tile

from .common import parser, print_table
from .processes import run_python

_REPORT = {field.name: 0 for field in dataclasses.fields(Report)}
_REPORT |= {"model": "none", "season": "", "jumps": [], "moves": Moves.NOTHING, "doubts": []}
_SMALL_TILE, _LARGE_TILE = 16, 256
_KINDS = {
    "Zarr to Zarr": ("zarr", "zarr", []),
    "NetCDF to NetCDF": ("nc", "nc", []),
    "GeoTIFF to GeoTIFF": ("tif", "tif", []),
    ".npy to Zarr, on workers": ("npy", "zarr", ["--workers", 2]),
    "curvilinear, with a mask, members and a plot": ("nc", "nc", ["--extras"]),
    "the same to Zarr, on workers": ("nc", "zarr", ["--extras", "--workers", 2]),
}


def empty_fit(context: Context, tile: Tile) -> Checkpoint:
    return Checkpoint("", {"report": _REPORT, "spikes": {}}, {})


def empty_fill(context: Context, filling: Filling) -> Checkpoint:
    ones = np.ones((1, *(len(span.own_cells) for span in filling.tile.spans)), np.float32)
    arrays = {"mean": ones, "sd": ones}
    if members := context.reader.options.ensemble:
        arrays["members"] = np.stack([ones] * members)
    return context.checkpoints.put(digest(filling.tile), {"report": _REPORT}, arrays)


def _write_input(path: Path, side: int, extras: bool) -> None:
    rng = np.random.default_rng(0)
    values = rng.standard_normal((side, side), np.float32)
    values[rng.random(values.shape, np.float32) < 0.2] = np.nan
    data = xr.DataArray(values, {"y": -np.arange(side), "x": np.arange(side)}).to_dataset(name="v")
    if extras:
        data.coords["lat"] = (data.y + 0.1 * data.x) / side
        data.coords["lon"] = (data.x - 0.1 * data.y) / side
        data["sea"] = (data.lat < 0).astype("i1")
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".tif":
        import rioxarray  # noqa: F401

        data.v.rio.to_raster(path, tiled=True)
    else:
        (data.to_zarr if path.suffix == ".zarr" else data.to_netcdf)(path)


def _measure(side: int, tile: int, given: str, made: str, flags: list) -> tuple[float, float]:
    """The seconds without imports, and the peak gigabytes."""
    with tempfile.TemporaryDirectory() as folder:
        _write_input(source := Path(folder, f"in.{given}"), side, "--extras" in flags)
        paths = source, Path(folder, f"out.{made}")
        run = run_python(["-c", _ONE_RUN, Path(__file__).parents[1], *paths, tile, *flags])
    return float(run.printed.split()[-1]), run.gigabytes


def _row(label: str, sides: tuple[int, int], tile: int, *how: object) -> dict:
    (seconds, gigabytes), (longer, larger) = (_measure(side, tile, *how) for side in sides)
    row = {"job": label, "seconds": seconds, "at ten times": longer, "ratio": longer / seconds}
    return row | {"GB": gigabytes, "GB at ten times": larger, "ratio of memory": larger / gigabytes}


def many_tiles(quick: bool) -> Iterator[dict]:
    """From 1,024 tiles to 10,201, with a block for every 16."""
    sides = (48, 144) if quick else (528, 1632)
    for made in ("zarr",) if quick else ("zarr", "nc", "tif"):
        for label, flags in (("threads", []), ("a local cluster", ["--workers", 2])):
            yield _row(f"to .{made}, on {label}", sides, _SMALL_TILE, "nc", made, flags)


def many_cells(quick: bool) -> Iterator[dict]:
    """From 9 million cells to 90 million."""
    for label, how in _KINDS.items():
        yield _row(label, (300, 950) if quick else (3000, 9490), _LARGE_TILE, *how)


_ONE_RUN = (
    "import sys; sys.path.insert(0, sys.argv.pop(1)); "
    "from benchmarks.scheduling import one_run; one_run()"
)


def one_run() -> None:
    arguments = argparse.ArgumentParser()
    for name, kind in (("source", Path), ("output", Path), ("tile", int), ("--workers", int)):
        arguments.add_argument(name, type=kind)
    arguments.add_argument("--extras", action="store_true")
    given = arguments.parse_args()
    stages.fit_tile, stages.fill_tile = empty_fit, empty_fill
    if given.tile == _SMALL_TILE:
        dimensions._BLOCK_CELLS = (4 * _SMALL_TILE) ** 2
    extras = {"mask": "sea", "ensemble": 2, "plot": given.output.with_suffix(".png")}
    options = Options(tile=given.tile, workers=given.workers, **extras if given.extras else {})
    started = time.perf_counter()
    run_stages(given.source, options, given.output)
    print(time.perf_counter() - started)


def main() -> None:
    options, parts = parser(__doc__), {"tiles": many_tiles, "cells": many_cells}
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = options.parse_args()
    for part in given.only:
        print_table(parts[part](given.quick))


if __name__ == "__main__":
    main()
