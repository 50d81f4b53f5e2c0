"""Scores on each data set's published mask: the default, Gu and Li's model, and other methods."""

import contextlib
import io
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import golfjax
from golfjax._estimator.structure.baseline import scene_season
from golfjax._filling.interpret.observations import interpret, open_input
from golfjax._filling.options import Options
from golfjax._filling.plan.arrange import arrange
from golfjax._filling.process import tune_cpu
from golfjax._filling.read.source import read
from golfjax._filling.validation.interpolation import interpolations, seasonal_average
from golfjax._filling.validation.scores import point_scores, score_fill

from .common import parser, print_table
from .datasets import VARIABLES, load, paper_options

METHODS = ("default", "paper", "pydineof", "scipy")
_QUARTERS = "coverage at calm, variable sites"
_COLUMNS = ("rmse", "mae", "crps", "coverage", "interval_length", _QUARTERS)


def dineof(data: xr.Dataset, variable: str) -> np.ndarray:
    import pydineof

    # It takes logarithms, so it gets kelvin; it wants numeric days and the names lat and lon.
    field = data[variable].astype(float)
    offset = 0 if field.min() > 100 else 273.15
    days = (field.time - field.time[0]).values / np.timedelta64(1, "D")
    names = dict(zip(field.dims[1:], ("lat", "lon"), strict=True))
    field = (field + offset).assign_coords(time=days).rename(names)
    krylov = min(len(days) - 1, 36)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        filled = pydineof.run_2D(field, data.get("mask"), nev=krylov - 6, ncv=krylov, seed=0)
    return filled.reindex_like(field).transpose(*field.dims).values - offset


def _baselines(method: str, data: xr.Dataset, selectors: dict) -> dict[str, np.ndarray]:
    if method == "pydineof":
        return (
            {"pyDINEOF": dineof(data, selectors["var"])} if data[selectors["var"]].ndim == 3 else {}
        )
    options = Options(**selectors)
    observations = interpret(open_input(read(data, options), options), options)
    scene = arrange(observations.array, observations.quantities[0].keep)
    fields = interpolations(scene)
    if (found := scene_season(scene, None)) and (periods := found.season.periods):
        fields["seasonal average"] = seasonal_average(scene, periods, fields)
    return {name: scene.restore(field) for name, field in fields.items()}


def _coverage_by_quarter(result: xr.Dataset, data: xr.DataArray, truth: np.ndarray) -> str:
    """In the calmest and the most variable quarter of sites, ranked by their training cells."""
    name, spread = str(data.name), data.std("time").where(data.count("time") > 1)
    low, high = spread.quantile([0.25, 0.75]).values
    inside = (result[f"{name}_lower"] <= truth) & (truth <= result[f"{name}_upper"])
    held = inside.where(~np.isnan(truth))
    return ", ".join(f"{held.where(sites).mean():.3f}" for sites in (spread <= low, spread >= high))


def scores(
    name: str, method: str, folder: Path, quick: bool = False, **options: object
) -> Iterator[dict]:
    data, truth = load(name, folder, quick)
    selectors = {"var": VARIABLES[name], "mask": "mask" if "mask" in data else None}
    started, found = time.perf_counter(), {}
    if method in ("default", "paper"):
        options |= paper_options(name) if method == "paper" else {}
        options |= {"draws": 20, "warmup": 20} if quick else {}
        result = golfjax.fill(data, quiet=True, **selectors, **options)
        found[method] = score_fill(result, VARIABLES[name], truth)
        if name == "noaa":
            found[method][_QUARTERS] = _coverage_by_quarter(result, data[VARIABLES[name]], truth)
    else:
        for label, field in _baselines(method, data, selectors).items():
            scored = ~np.isnan(truth + field)
            unfilled = 1 - scored.sum() / np.isfinite(truth).sum()
            found[label + (f" ({unfilled:.1%} unfilled)" if unfilled else "")] = point_scores(
                truth[scored], field[scored]
            )
    seconds = round(time.perf_counter() - started)
    for label, row in found.items():
        yield (
            {"data": name, "method": label}
            | {c: row.get(c, "") for c in _COLUMNS}
            | {"seconds": seconds}
        )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=VARIABLES, default=list(VARIABLES))
    options.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    given = options.parse_args()
    tune_cpu()

    def rows() -> Iterator[dict]:
        for name in given.sets:
            try:
                for method in given.methods:
                    yield from scores(name, method, given.data, given.quick)
            except FileNotFoundError as error:
                print(f"Skipped: {error}")

    print_table(rows())


if __name__ == "__main__":
    main()
