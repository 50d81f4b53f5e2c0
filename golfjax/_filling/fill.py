"""`fill`: from whatever the user has to a filled dataset, one stage after another."""

import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from .._estimator.predict import predict
from .._estimator.problem import Prediction
from .._inference.models.base import Rank
from .assemble.dataset import assemble
from .assemble.summary import Summary
from .interpret.observations import Opened, interpret, open_input
from .notes import Notes
from .options import DECLARED, Names, Options, PathLike, describe
from .plan.jobs import Job, plan
from .plan.pieces import needs_tiles
from .plan.saved_fit import with_saved_choices
from .process import compile_loops_whole
from .progress import progress_bar
from .read.files import open_file
from .read.source import read
from .write.outputs import check_outputs, rehearse, write


def run_stages(
    data: Any, options: Options, output: PathLike | None = None, *, may_spawn: bool = False
) -> xr.Dataset | None:
    """A result that went to the output in pieces is not returned.

    `may_spawn` allows workers that nobody asked for. They import the main module again.
    """
    started = time.perf_counter()
    opened, options = open_data(data, options, output)
    if needs_tiles(opened, options, output, has_result=True):
        from .tiles.run import fill_in_tiles  # Dask is slow to import

        result = fill_in_tiles(opened, options, output, may_spawn)
    else:
        observations = interpret(opened, options)
        rehearse(observations, options, output)
        jobs = plan(observations, options)
        predictions = infer(jobs, options)
        result = assemble(observations, jobs, predictions, options)
        write(result, options, output)
    announce(result.summary, options, started)
    return None if result.dataset.chunks else result.dataset


def open_data(data: Any, options: Options, output: PathLike | None) -> tuple[Opened, Options]:
    """The lazy input, and the options with those of a saved fit."""
    compile_loops_whole()
    check_outputs(data, options, output)
    source = read(data, options)
    options = with_saved_choices(options, source.fit)
    return open_input(source, options), options


def infer(jobs: list[Job], options: Options) -> list[Prediction | None]:
    with progress_bar(options.quiet) as progress:
        return [predict(job.problem(options), progress) if job.design else None for job in jobs]


def announce(summary: Summary, options: Options, started: float) -> None:
    if not options.quiet:
        print(summary.text(time.perf_counter() - started))
    for message, category in summary.warnings:
        warnings.warn(message, category, stacklevel=4)


def fill(
    data: Any,
    *,
    output: PathLike | None = None,
    var: Names = None,
    mask: Any = None,
    max_gap: Any = None,
    sites: PathLike | None = None,
    covariate: Any = None,
    nodata: Any = None,
    step: Any = None,
    timezone: str | None = None,
    each: Names = None,
    bounds: Any = None,
    circular: Any = None,
    monotone: Any = None,
    error: Any = None,
    quality: Any = None,
    outliers: bool = Options.outliers,
    smooth: bool = Options.smooth,
    model: str | None = None,
    along: str | None = None,
    kernel: str | None = None,
    loading_kernel: str | None = None,
    rank: Rank = None,
    trend: str | None = None,
    periodic: Names = None,
    season: Any = None,
    transform: str | None = None,
    method: str = Options.method,
    imputation: str = Options.imputation,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = Options.chains,
    seed: int = Options.seed,
    level: float = Options.level,
    ensemble: int = Options.ensemble,
    sheet: str | None = None,
    layout: str | None = None,
    dims: Sequence[str] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    tile: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fit: PathLike | None = None,
    save_fit: PathLike | None = None,
    plot: PathLike | None = None,
    overwrite: bool = Options.overwrite,
    max_memory: str | float | None = None,
    quiet: bool = Options.quiet,
) -> xr.Dataset:
    """Fill the gaps in gridded data, with uncertainty.

    Returns:
        For a variable V: V with its gaps at the predictive mean, V_sd, V_lower, V_upper, the
        flag V_filled, and if asked for V_ensemble, V_outlier, V_smooth and V_smooth_sd.

    Args:
        data: an xarray or pandas object, a NumPy, masked or Dask array, a path or URL, or several
            files of one series: a list, a folder or a pattern.
        output: a file to write as well. Tiles go there one by one, so the result may be larger
            than memory, and what is returned is then that file, opened lazily.
    """
    given = locals()
    result = run_stages(data, Options(**{name: given[name] for name in DECLARED}), output)
    if result is not None:
        return result
    return xr.decode_cf(open_file(Path(given["output"]), Options(), Notes())[""])


fill.__doc__ = (fill.__doc__ or "").rstrip() + "".join(
    f"\n        {name}: {describe(name)}."
    + (f" One of {', '.join(option.choices)}." if option.choices else "")
    for name, option in DECLARED.items()
)
