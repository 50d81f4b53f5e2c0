"""Tiles against one piece, and how they scale. Run it on an otherwise idle machine."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from golfjax._filling.validation.scores import score_fill

from .common import parser, print_table
from .datasets import VARIABLES, enlarged, load
from .processes import Run, run_fill
from .speed_of_fills import solves_of

_LARGER = {
    "heaton": {"lat": 1000, "lon": 1500},
    "noaa": {"time": 2400},
}
_ARCHIVE = {"lat": 4500, "lon": 6700}


def _row(label: str, run: Run, variable: str, truth: np.ndarray) -> dict:
    scores = score_fill(run.result, variable, truth)
    figures = {"seconds": run.seconds, "peak GB": run.gigabytes, "solves": solves_of(run)}
    return {"job": label} | figures | {key: scores[key] for key in ("rmse", "coverage")}


def _roughest_line(result: xr.Dataset, variable: str) -> float:
    """The steps of members across the worst row or column, over those across the lines nearby.

    A seam would stand out as one such line, wherever it lay.
    """
    departures = (result[f"{variable}_ensemble"] - result[variable]).where(
        result[f"{variable}_filled"]
    )
    ratios = []
    for dim in departures.dims[-2:]:
        squares = (departures / result[f"{variable}_sd"]).diff(dim) ** 2
        others = set(squares.dims) - {dim}
        steps = np.sqrt(squares.mean(others)).where(squares.count(others) > 200)
        ratios.append(float((steps / steps.rolling({dim: 41}, 1, center=True).median()).max()))
    return max(ratios)


def agreement(names: list[str], folder: Path, quick: bool) -> Iterator[dict]:
    for name in names:
        data, truth = load(name, folder, quick)
        for tile in (0, 16 if quick else 128):
            run = run_fill(data, "--tile", tile, "--ensemble", 16)
            roughest = {"roughest line": _roughest_line(run.result, VARIABLES[name])}
            yield _row(f"{name}, --tile {tile}", run, VARIABLES[name], truth) | roughest


def growth(labels: list[str], folder: Path, flags: list[str]) -> Iterator[dict]:
    """From Zarr to Zarr, with tiles or not as golfjax chooses."""
    for name in labels:
        small = run_fill(load(name, folder)[0], *flags, suffix=".zarr")
        data, truth = enlarged(name, folder, _LARGER[name])
        large = run_fill(data, *flags, suffix=".zarr")
        row = _row(f"{name} to {_LARGER[name]}", large, VARIABLES[name], truth)
        yield row | {"times as long": large.seconds / small.seconds}
        print(large.printed)


def archive(folder: Path, quick: bool) -> Iterator[dict]:
    """Thirty million cells from Zarr to Zarr on two workers, after a tenth as many."""
    for share in (0.1**0.5, 1):
        sizes = {dim: round(share * size / (40 if quick else 1)) for dim, size in _ARCHIVE.items()}
        data, truth = enlarged("heaton", folder, sizes)
        run = run_fill(data, "--workers", 2, suffix=".zarr")
        yield _row(f"heaton to {sizes}", run, "temperature", truth)
        print(run.printed)


def workers(folder: Path, flags: list[str]) -> Iterator[dict]:
    data, runs = enlarged("heaton", folder, {"lat": 600, "lon": 1000})[0], []
    for count in (1, 2):
        runs.append(run_fill(data, "--tile", 256, "--workers", count, *flags, cores=count))
        difference = float(np.abs(runs[-1].result.temperature - runs[0].result.temperature).max())
        yield {
            "workers and cores": count,
            "seconds": runs[-1].seconds,
            "times faster": runs[0].seconds / runs[-1].seconds,
            "largest difference": difference,
        }


def main() -> None:
    options = parser(__doc__)
    parts = "agreement", "growth", "workers", "archive"
    options.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_argument("--sets", nargs="+", default=["heaton", "heaton_flipped", "alboran"])
    options.add_argument("--enlarge", nargs="+", choices=_LARGER, default=list(_LARGER))
    options.add_argument("--draws", help="for growth and workers, in place of the default")
    given = options.parse_args()
    flags = ["--draws", given.draws] if given.draws else []
    tables = {
        "agreement": agreement(given.sets, given.data, given.quick),
        "growth": growth(given.enlarge, given.data, flags),
        "workers": workers(given.data, flags),
        "archive": archive(given.data, given.quick),
    }
    for part in given.only:
        print_table(tables[part])


if __name__ == "__main__":
    main()
