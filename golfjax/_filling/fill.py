"""`fill`: from whatever the user has to a filled dataset."""

import dataclasses
import importlib.metadata
import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

import xarray as xr

from .._inference.models.base import Rank
from .files.writing import check_outputs, write_netcdf
from .options import Options, as_list
from .report import Report
from .request import read_request
from .result import assemble_dataset
from .saved_fit import fits_to_dataset, load_fits
from .slices import fill_slices

VERSION = importlib.metadata.version("golfjax")

_FIXED_BY_A_FIT = ("model", "along", "kernel", "rank", "trend", "periodic", "transform")


def fill(
    data: Any,
    *,
    var: str | None = None,
    mask: Any = None,
    covariate: Any = None,
    nodata: float | Sequence[float] | None = None,
    each: str | Sequence[str] | None = None,
    model: str | None = None,
    along: str | None = None,
    kernel: str | None = None,
    loading_kernel: str | None = None,
    rank: Rank = None,
    trend: str | None = None,
    periodic: str | Sequence[str] | None = None,
    transform: str | None = None,
    method: str = "mcmc",
    imputation: str = "joint",
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = 1,
    seed: int = 0,
    level: float = 0.95,
    ensemble: int = 0,
    fit: str | os.PathLike | None = None,
    save_fit: str | os.PathLike | None = None,
    plot: str | os.PathLike | None = None,
    overwrite: bool = False,
    max_memory: str | float | None = None,
    quiet: bool = False,
) -> xr.Dataset:
    """Fill the gaps in gridded data, with uncertainty.

    Args:
        data: an xarray object, a NumPy, masked or Dask array, or the path of a file.
        var: the variable to fill, if the choice is ambiguous.
        mask: a variable name, file or array that is 1 for cells to keep. Others stay missing.
        covariate: gridded regressors with one coefficient each; given as for `mask`, or a list.
        nodata: values that mark gaps, besides those the data declare.
        each: dimensions whose slices are filled separately.
        model: "pooled" (the default), "independent" or "separable".
        along: the Kalman axis. The default is time if there is one.
        kernel: along that axis: "matern12", "matern32" or "matern52".
        loading_kernel: across sites, for the independent and separable models.
        rank: factors kept on each other axis: a fraction, or counts by dimension order.
        trend: "none" (the default), "constant" or "linear", for each site along the Kalman axis.
        periodic: dimensions that wrap around, or "none". The default is a global longitude.
        transform: "log" for positive, skewed data.
        method: "mcmc", or "map" for exact draws at the best parameters.
        imputation: "joint", or "factors" for the step of Gu and Li's Algorithm 1.
        draws: draws in each chain. The default depends on the model and the size.
        warmup: sweeps to discard from each chain.
        chains: chains to run, one after another.
        seed: the same seed gives the same result.
        level: the probability of the predictive interval.
        ensemble: how many joint draws to return.
        fit: a saved fit to apply in place of fitting.
        save_fit: where to store the fitted model.
        plot: where to save a figure of the observed data, the filled data and the uncertainty.
        overwrite: allow `save_fit` and `plot` to replace files.
        max_memory: refuse a job that needs more, such as "8GB". The default is the machine's.
        quiet: show no progress bar and no summary.

    Returns:
        For a variable V: V with its gaps at the predictive mean, V_sd, V_lower, V_upper, the
        flag V_filled, and V_ensemble if asked for.
    """
    arguments, started = locals(), time.perf_counter()
    options = Options(
        **{field.name: arguments[field.name] for field in dataclasses.fields(Options)}
    )
    if fit is not None and (clashes := [name for name in _FIXED_BY_A_FIT if arguments[name]]):
        raise ValueError(f"A saved fit already fixes --{clashes[0]}. Drop that option or --fit.")
    inputs = [data, fit, mask, *as_list(covariate)]
    check_outputs({"fit": save_fit, "plot": plot}, inputs, overwrite=overwrite)
    saved = None if fit is None else load_fits(fit)
    request = read_request(data, var, mask, covariate, nodata, each, max_memory, along, ensemble)

    report = Report()
    fields, fits = fill_slices(request, options, saved, save_fit is not None, report, quiet)
    result = assemble_dataset(request.source, request.array, fields, level)
    name = str(request.array.name)
    headline = (
        f"Filled {int(result[f'{name}_filled'].sum()):,} of {request.keep.sum():,} cells of {name}"
    )
    result.attrs |= report.attributes(headline) | {
        "golfjax_version": VERSION,
        "golfjax_seed": seed,
        "golfjax_options": options.as_json(**request.choices, fit=fit and os.path.basename(fit)),
    }
    if save_fit is not None:
        write_netcdf(fits_to_dataset(fits, VERSION), save_fit, overwrite=overwrite)
    if plot is not None:
        from .plots import plot_fill  # matplotlib is slow to import

        plot_fill(result, name, plot, overwrite=overwrite)
    if not quiet:
        print("\n  ".join([f"{headline} in {time.perf_counter() - started:.0f} s.", *report.lines]))
    for message, category in report.warnings:
        warnings.warn(message, category, stacklevel=2)
    return result
