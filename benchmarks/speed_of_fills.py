"""The time and peak memory of whole `golfjax fill` processes, with nothing compiled before."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from golfjax._filling.validation.scores import score_fill

from .datasets import VARIABLES, load
from .timing import unit

FILLS = [
    ("heaton", "mcmc"),
    ("noaa", "mcmc"),
    ("alboran", "mcmc"),
    ("heaton", "map"),
    ("noaa", "map"),
]
LARGER = {"heaton": {"lat": 1000, "lon": 1500}, "noaa": {"time": 2400}}

# A child's peak starts at its parent's size, so the parent must be a small process.
_PEAK_OF = """
import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Run(NamedTuple):
    seconds: float
    units: float
    gigabytes: float
    result: xr.Dataset


def run_fill(data: xr.Dataset, *flags: str) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.nc"), Path(folder, "out.nc")
        data.to_netcdf(source)
        flags += ("--quiet", *["--mask", "mask"] * ("mask" in data))
        command = [sys.executable, "-c", _PEAK_OF, sys.executable, "-m", "golfjax", "fill"]
        before, started = unit(), time.perf_counter()
        peak = subprocess.check_output(
            [*command, source, "-o", output, *flags],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": folder},
        )
        seconds = time.perf_counter() - started
        gigabytes = int(peak) / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        units = seconds / np.mean([before, unit()])
        return Run(seconds, units, gigabytes, xr.load_dataset(output))


@functools.cache
def _runs(name: str, method: str, folder: Path, quick: bool, repeats: int) -> list[Run]:
    return [run_fill(load(name, folder, quick)[0], "--method", method) for _ in range(repeats)]


def fills(folder: Path, quick: bool, repeats: int) -> Iterator[dict]:
    for name, method in [("heaton", "map")] if quick else FILLS:
        runs = _runs(name, method, folder, quick, repeats)
        scores = score_fill(runs[0].result, VARIABLES[name], load(name, folder, quick)[1])
        yield {
            "fill": f"{name}, {method}",
            "units": " / ".join(f"{run.units:,.0f}" for run in runs),
            "seconds": " / ".join(f"{run.seconds:.0f}" for run in runs),
            "peak GB": max(run.gigabytes for run in runs),
            "effective draws": round(runs[0].result.golfjax_effective_draws),
        } | {key: scores[key] for key in ("rmse", "mae", "crps", "coverage", "interval_length")}


def _enlarged(data: xr.Dataset, sizes: dict[str, int]) -> xr.Dataset:
    """Mirror images side by side, so that the texture and the gaps are the original's."""
    padding = {dim: (0, size - data.sizes[dim]) for dim, size in sizes.items()}
    return data.drop_vars(list(sizes)).pad(padding, mode="symmetric")


def _growth(label: str, small: list[Run], large: Run) -> dict:
    return {
        "growth": label,
        "time ratio": large.seconds / np.mean([run.seconds for run in small]),
        "GB before": max(run.gigabytes for run in small),
        "GB after": large.gigabytes,
        "effective draws": round(large.result.golfjax_effective_draws),
    }


def scaling(folder: Path, quick: bool, repeats: int, names: list[str]) -> Iterator[dict]:
    for name in names:
        data = load(name, folder, quick)[0]
        sizes = {dim: 2 * data.sizes[dim] for dim in LARGER[name]} if quick else LARGER[name]
        # MAP compiles the least, so a fixed cost hides the least of the growth.
        small = _runs(name, "map", folder, quick, repeats)
        yield _growth(
            f"{name} to {sizes}", small, run_fill(_enlarged(data, sizes), "--method", "map")
        )
    data = load("heaton", folder, quick)[0].isel(lat=slice(150), lon=slice(150))
    few, many = (run_fill(data, "--draws", draws) for draws in ("100", "1000"))
    yield _growth("100 to 1,000 draws", [few], many)
