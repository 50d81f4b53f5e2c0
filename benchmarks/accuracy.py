"""Accuracy over several masks of each data set, with standard errors.

With --against, two versions or two sets of options are compared in pairs, mask by mask.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from . import scoring
from .common import parser, print_table
from .datasets import VARIABLES
from .masks import hidden_cells, load_input
from .processes import run_python

Scores = list[dict[str, Any]]  # one for each mask

_ERRORS = "rmse", "crps", "interval score"
_COVERAGES = tuple(f"coverage {level}" for level in scoring.LEVELS)


def _write_masked(name: str, given: argparse.Namespace, folder: Path) -> Path:
    data = load_input(name, given.data, given.quick)
    masks = [hidden_cells(name, data, number) for number in range(given.masks)]
    path = folder / f"{name}.nc"
    data.assign(hidden=xr.concat(masks, "trial")).to_netcdf(path)
    return path


def _all_scores(given: argparse.Namespace, python: str | None, options: dict) -> dict[str, Scores]:
    def scores(path: Path) -> Scores:
        """In a process of its own, where all the masks share their compiled programs."""
        chosen = json.dumps({"var": VARIABLES[path.stem]} | options)
        printed = run_python(["-P", scoring.__file__, path, chosen], python).printed
        return [json.loads(line) for line in printed.splitlines() if line.startswith("{")]

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(given.processes) as pool:
        paths = {}
        for name in given.sets:
            try:
                paths[name] = _write_masked(name, given, Path(folder))
            except FileNotFoundError as error:
                print(f"Skipped: {error}", file=sys.stderr)
        return dict(zip(paths, pool.map(scores, paths.values()), strict=True))


def _column(scores: Scores, key: str) -> np.ndarray:
    return np.array([own[key] for own in scores])


def _standard_error(values: np.ndarray) -> float:
    return float(np.std(values, ddof=1) / np.sqrt(len(values)))


def _with_error(values: np.ndarray, form: str) -> str:
    return f"{values.mean():{form}} ± {_standard_error(values):.2g}"


def means(found: dict[str, Scores]) -> Iterator[dict]:
    for name, scores in found.items():
        errors = {key: _with_error(_column(scores, key), ".4g") for key in _ERRORS}
        coverages = {key: _with_error(_column(scores, key), ".3f") for key in _COVERAGES}
        yield {"data": name} | errors | coverages


def _log_ratios(ours: Scores, theirs: Scores, key: str) -> np.ndarray:
    count = min(len(ours), len(theirs))
    return np.log(_column(ours[:count], key) / _column(theirs[:count], key))


def _percent(log_ratio: float, error: float) -> str:
    return f"{100 * np.expm1(log_ratio):+.1f} ± {100 * error:.1f}"


def changes(ours: dict[str, Scores], theirs: dict[str, Scores]) -> Iterator[dict]:
    """In percent, of each data set and of their geometric mean. Less is better."""
    names = [name for name in ours if name in theirs]
    keys = [*_ERRORS, "seconds"]
    logs = {(n, key): _log_ratios(ours[n], theirs[n], key) for n in names for key in keys}
    for name in names:
        row = {"data": name}
        for key in keys:
            row[f"{key}, %"] = _percent(logs[name, key].mean(), _standard_error(logs[name, key]))
        for key in _COVERAGES:
            row[key] = " / ".join(f"{_column(own[name], key).mean():.3f}" for own in (ours, theirs))
        yield row
    row = {"data": "geometric mean"}
    for key in keys:
        mean = np.mean([logs[name, key].mean() for name in names])
        error = np.linalg.norm([_standard_error(logs[name, key]) for name in names]) / len(names)
        row[f"{key}, %"] = _percent(mean, error)
    yield row


def _arguments() -> argparse.Namespace:
    options = parser(__doc__)
    options.add_argument("--sets", nargs="+", choices=VARIABLES, default=list(VARIABLES))
    options.add_argument("--masks", type=int, default=4)
    options.add_argument("--options", type=json.loads, default={}, help="of `fill`, as JSON")
    options.add_argument("--python", help="score this installation in place of the present one")
    options.add_argument(
        "--against", help="another interpreter, other options as JSON, or a file from --save"
    )
    options.add_argument("--save", type=Path, metavar="FILE", help="keep the scores, as JSON")
    options.add_argument("--processes", type=int, default=os.cpu_count())
    given = options.parse_args()
    if given.masks < 2:
        options.error("A standard error needs at least 2 --masks")
    return given


def _other_scores(given: argparse.Namespace) -> dict[str, Scores]:
    if given.against.startswith("{"):
        return _all_scores(given, given.python, json.loads(given.against))
    if given.against.endswith(".json"):
        return json.loads(Path(given.against).read_text())
    return _all_scores(given, os.path.abspath(given.against), given.options)


def main() -> None:
    given = _arguments()
    ours = _all_scores(given, given.python, given.options)
    if given.save:
        given.save.write_text(json.dumps(ours))
    print_table(means(ours))
    if given.against:
        print_table(changes(ours, _other_scores(given)))


if __name__ == "__main__":
    main()
