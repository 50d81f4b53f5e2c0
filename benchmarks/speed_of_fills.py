"""The time and peak memory of whole processes, beside those of another installed version."""

import re
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from golfjax._filling.interpret.observations import interpret, open_input
from golfjax._filling.options import Options
from golfjax._filling.plan.jobs import plan
from golfjax._filling.read.source import read
from golfjax._filling.validation.scores import score_fill

from . import jobs
from .datasets import load
from .jobs import JOBS
from .processes import Run, run_fill, run_python

FILLS = ("demo", *JOBS)
_SCORES = ("rmse", "mae", "crps", "coverage")
_IN_PYTHON = "import golfjax, sys; golfjax.fill(sys.argv[1], output='out.nc')"


def solves_of(run: Run) -> str:
    """With the iterations of each. Of several slices, the first speaks for all."""
    found = re.search(r"Solver: ([\d,]+ solves of [\d,]+|\d+) iterations", run.printed)
    return found[1] if found else ""


def _has_converged(run: Run) -> bool:
    return "not converge" not in run.printed


def _draws_a_second(run: Run) -> str:
    """The effective ones of a chain."""
    if "a chain over" not in run.printed:
        return ""
    return f"{run.result.attrs.get('golfjax_effective_draws', np.nan) / run.seconds:.2f}"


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
        "solves": " / ".join(map(solves_of, runs)),
        "draws a second": " / ".join(map(_draws_a_second, runs)),
        "converged": " / ".join(str(_has_converged(run)) for run in runs),
    } | {key: " / ".join(f"{own[key]:.4f}" for own in scores) for key in _SCORES}


def fills(
    names: Sequence[str], folder: Path, quick: bool, other: str | None, seed: int
) -> Iterator[dict]:
    """`other` is the interpreter of another installation, which runs in turn with ours."""
    pythons = [None, other] if other else [None]
    seeded = "--seed", seed
    for name in names:
        if name == "demo":
            yield _row(name, [run_python(["-m", "golfjax", "demo", *seeded], p) for p in pythons])
            continue
        data, truth, variable, flags = JOBS[name](folder, quick)
        with tempfile.TemporaryDirectory() as caches:
            for label in [name, f"{name}, again"][: 1 + name.endswith("cube")]:
                runs = [
                    run_fill(data, *flags, *seeded, python=python, cache=Path(caches, str(i)))
                    for i, python in enumerate(pythons)
                ]
                yield _row(label, runs, variable, truth)


def variants(folder: Path, quick: bool) -> Iterator[dict]:
    """What one change to a job costs."""

    def row(label: str, run: Run, usual: Run) -> dict:
        return {
            "change": label,
            "seconds": run.seconds,
            "times as long": run.seconds / usual.seconds,
            "converged": _has_converged(run),
        }

    cube = jobs.cube().data
    heaton = load("heaton", folder, quick)[0]
    plain = run_fill(cube)
    yield row("cube, --error 0.2", run_fill(cube, "--error", 0.2), plain)
    yield row("cube, --outliers", run_fill(cube, "--outliers"), plain)
    yield row("cube, --smooth", run_fill(cube, "--smooth"), plain)
    yield row("cube, half of it at a bound", run_fill(cube.clip(0), "--bounds", "0,"), plain)
    yield row("cube, --circular", run_fill(90 * cube % 360, "--circular", 360), plain)
    image = partial(jobs.field, (60, 72), 3)
    yield row("60 x 72, with no noise", run_fill(image(0).data), run_fill(image(0.3).data))
    if (tower := folder / "flux.csv").exists():
        table = pd.read_csv(tower, index_col="time", parse_dates=True, nrows=500 if quick else None)
        together = partial(run_fill, table.to_xarray(), *(f"--var={name}" for name in table))
        unbounded = together("--bounds", "none", "--transform", "none")
        yield row("a flux tower's columns, with bounds", together(), unbounded)
    with tempfile.TemporaryDirectory() as scratch:
        for name, data, command in (("cube", cube, plain), ("heaton", heaton, run_fill(heaton))):
            data.to_netcdf(path := Path(scratch, f"{name}.nc"))
            yield row(f"{name}, from Python", run_python(["-c", _IN_PYTHON, path]), command)


def tables(quick: bool) -> Iterator[dict]:
    """Reading and planning a CSV file with gaps and an absent row, and the same at ten times."""

    def seconds(rows: int, columns: int) -> float:
        rng, times = np.random.default_rng(0), pd.date_range("2021", periods=rows, freq="h")
        values = rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, columns))
        frame = pd.DataFrame(values.round(2), times).add_prefix("gauge ").drop(times[5])
        with tempfile.TemporaryDirectory() as folder:
            frame.mask(rng.random(frame.shape) < 0.1).to_csv(path := Path(folder, "table.csv"))
            started, options = time.process_time(), Options()
            plan(interpret(open_input(read(path, options), options), options), options)
            return time.process_time() - started

    seconds(30, 3)
    for label, sizes in {"rows": (20_000, 3), "columns": (30, 200)}.items():
        small = (30, 3) if quick else sizes
        large = (10 * small[0], small[1]) if label == "rows" else (small[0], 10 * small[1])
        first, second = seconds(*small), seconds(*large)
        row = {"ten times the": label, "from": f"{small[0]} x {small[1]}", "seconds": first}
        yield row | {"then": second, "times as long": second / first}


_READERS = {
    "pandas.read_csv": ("import pandas", "pandas.read_csv(path, parse_dates=['time'])"),
    "golfjax": (
        "from golfjax._filling.read.source import Options, read",
        "read(path, Options())",
    ),
}
# `ru_maxrss` would start at the parent's peak.
_READING = """
import re, sys, time
{}
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e6
for path in sys.argv[1:]:
    before, started = peak(), time.perf_counter()
    {}
print(time.perf_counter() - started, peak() - before)
"""


def reading(quick: bool) -> Iterator[dict]:
    """A CSV file of a million rows, after a short one that sets off all the imports."""
    rows = 3000 if quick else 10**6
    rng = np.random.default_rng(0)
    times = pd.date_range("2021", periods=rows, freq="min", name="time")
    frame = pd.DataFrame(rng.normal(size=(rows, 3)).round(3), times, ["air", "soil", "wind"])
    frame = frame.mask(rng.random(frame.shape) < 0.1)
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "short.csv"), Path(folder, "long.csv")
        frame.head(50).to_csv(paths[0])
        frame.to_csv(paths[1])
        for name, lines in _READERS.items():
            arguments = ["-c", _READING.format(*lines), *paths]
            runs = [run_python(arguments) for _ in range(1 if quick else 3)]
            figures = [list(map(float, run.printed.split()[-2:])) for run in runs]
            seconds, gigabytes = np.median(figures, 0)
            yield {"reader": name, "seconds": seconds, "GB": gigabytes}


_SHAPES = """
import sys, numpy as np, psutil, golfjax
rng, process = np.random.default_rng(0), psutil.Process()
for number in range(int(sys.argv[1])):
    values = rng.normal(size=(12 + 8 * (number % 3), 8 + number // 3)).cumsum(0).cumsum(1)
    values[rng.random(values.shape) < 0.2] = np.nan
    golfjax.fill(values, along="dim_0", method="map", quiet=True)
    print("after", process.memory_info().rss / 1e9, len(process.memory_maps(grouped=False)))
"""


def shapes(quick: bool) -> Iterator[dict]:
    """What one process keeps over many fills, each of which needs programs of its own."""
    printed = run_python(["-c", _SHAPES, 2 if quick else 300]).printed
    figures = np.array(re.findall(r"^after (\S+) (\d+)$", printed, re.MULTILINE), float)
    for first in range(0, len(figures), 50):
        gigabytes, maps = figures[first : first + 50].max(0)
        yield {"from fill": first + 1, "most GB": gigabytes, "most memory maps": int(maps)}
