"""The time and peak memory of whole processes, beside those of another installed version."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from golfjax._filling.validation.hiding import clouds
from golfjax._filling.validation.scores import score_fill

from .datasets import VARIABLES, load
from .processes import Run, run_fill, run_python

FILLS = ("cube", "demo", "heaton", "noaa", "wind", "alboran", "hourly")
_IN_PYTHON = "import golfjax, sys; golfjax.fill(sys.argv[1], output='out.nc')"


def _field(shape: tuple[int, ...], width: float, noise: float) -> tuple[xr.Dataset, np.ndarray]:
    """With 30% gaps, and the values under them."""
    rng = np.random.default_rng(0)
    field = gaussian_filter(rng.normal(size=shape), width)
    field = field / field.std() + noise * rng.normal(size=shape)
    gaps, dims = clouds(shape, 0.3, rng, len(shape) > 2), ("time", "y", "x")[-len(shape) :]
    return xr.Dataset({"v": (dims, np.where(gaps, np.nan, field))}), np.where(gaps, field, np.nan)


def _cube() -> tuple[xr.Dataset, np.ndarray]:
    return _field((24, 20, 24), 1.5, 0.2)


def iterations_of(run: Run) -> str:
    return "".join(re.findall(r"Solver: (\d+) iterations", run.printed))


def _row(
    label: str, runs: Sequence[Run], variable: str = "", truth: np.ndarray | None = None
) -> dict:
    """Ours comes first in each cell."""
    scores = [score_fill(run.result, variable, truth) for run in runs if variable]
    return {
        "job": label,
        "seconds": " / ".join(f"{run.seconds:.1f}" for run in runs),
        "times faster": runs[-1].seconds / runs[0].seconds if runs[1:] else "",
        "peak GB": " / ".join(f"{run.gigabytes:.2f}" for run in runs),
        "iterations": " / ".join(map(iterations_of, runs)),
    } | {key: " / ".join(f"{own[key]:.4f}" for own in scores) for key in ("rmse", "coverage")}


def fills(names: Sequence[str], folder: Path, quick: bool, other: str | None) -> Iterator[dict]:
    """`other` is the interpreter of another installation, which runs in turn with ours."""
    others = [other] if other else []
    for name in names:
        if name == "demo":
            yield _row(name, [run_python(["-m", "golfjax", "demo"], p) for p in (None, *others)])
            continue
        data, truth = _cube() if name == "cube" else load(name, folder, quick)
        with tempfile.TemporaryDirectory() as cache:
            ours, theirs = (
                run_fill(data, cache=Path(cache)),
                [run_fill(data, python=p) for p in others],
            )
            yield _row(name, [ours, *theirs], VARIABLES.get(name, "v"), truth)
            if name == "cube":
                warm = run_fill(data.isel(time=slice(-1)), cache=Path(cache))
                yield _row("cube less a step, with that cache", [warm, *theirs])


def variants(folder: Path, quick: bool) -> Iterator[dict]:
    """What one change to a job costs."""

    def row(label: str, run: Run, usual: Run) -> dict:
        ratio, failed = run.seconds / usual.seconds, "not converge" in run.printed
        return {
            "change": label,
            "seconds": run.seconds,
            "times as long": ratio,
            "converged": not failed,
        }

    cube, heaton = _cube()[0], load("heaton", folder, quick)[0]
    plain = run_fill(cube)
    yield row("cube, --error 0.2", run_fill(cube, "--error", 0.2), plain)
    yield row("cube, --outliers", run_fill(cube, "--outliers"), plain)
    yield row("cube, --smooth", run_fill(cube, "--smooth"), plain)
    yield row("cube, half of it at a bound", run_fill(cube.clip(0), "--bounds", "0,"), plain)
    yield row("cube, --circular", run_fill(90 * cube % 360, "--circular", 360), plain)
    image = partial(_field, (60, 72), 3)
    yield row("60 x 72, with no noise", run_fill(image(0)[0]), run_fill(image(0.3)[0]))
    with tempfile.TemporaryDirectory() as scratch:
        for name, data, command in (("cube", cube, plain), ("heaton", heaton, run_fill(heaton))):
            data.to_netcdf(path := Path(scratch, f"{name}.nc"))
            yield row(f"{name}, from Python", run_python(["-c", _IN_PYTHON, path]), command)
