"""`fill`: from whatever the user has to a filled dataset."""

import dataclasses
import importlib.metadata
import itertools
import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from .._inference.models.base import Rank
from .design import choose_design
from .estimation import estimate
from .files.writing import check_outputs, write_netcdf
from .options import Options, as_list
from .report import Report, layout_notes
from .request import Request, read_request
from .result import assemble_dataset, blank_fields, predictive_summaries
from .saved_fit import SavedFit, fits_to_dataset, load_fits, remember
from .scene import Scene, arrange, describe_axes

VERSION = importlib.metadata.version("golfjax")

_FIXED_BY_A_FIT = ("model", "along", "kernel", "rank", "trend", "periodic", "transform")


def _fill_scene(
    scene: Scene,
    options: Options,
    saved: SavedFit | None,
    must_fit: bool,
    report: Report,
    bar: tqdm,
) -> tuple[dict[str, np.ndarray], SavedFit | None]:
    """The wanted cells of each output field, and the fit that gave them."""
    values = scene.values
    constant = np.nanmin(values) if np.nanmin(values) == np.nanmax(values) else None
    if constant is not None or not (must_fit or scene.wanted.any()):
        if scene.wanted.any():
            report.warn(
                f"Every observation is {constant:g}, so the gaps get that value.", UserWarning
            )
        level = np.full(scene.wanted.sum(), constant, float)
        cells = predictive_summaries(level, 0 * level, options.level, None)
        return cells | {"_ensemble": np.tile(level, (options.ensemble, 1))}, None
    transform = saved.design.transform if saved else options.transform
    if transform == "log":
        if (values <= 0).any():
            raise ValueError(
                f"--transform log needs positive data, but {(values <= 0).sum()} cells are zero or "
                "less. Add an offset, mark them with --nodata, or drop the transform."
            )
        values = np.log(values)
    design = saved.design if saved else choose_design(scene, values, options)
    with jax.enable_x64(True):
        found = estimate(scene, values, design, options, saved and saved.parameters_for(scene), bar)
    report.add(design.describe(scene), "saved fit" if saved else options.method, found)
    cells = predictive_summaries(found.moments.mean, found.moments.sd, options.level, transform)
    cells["_ensemble"] = np.exp(found.ensemble) if transform == "log" else found.ensemble
    return cells, remember(scene, design, found.parameters)


def _fill_slices(
    request: Request,
    options: Options,
    saved: Sequence[SavedFit | None] | None,
    must_fit: bool,
    report: Report,
    quiet: bool,
) -> tuple[dict[str, np.ndarray], list[SavedFit | None]]:
    array, slices = request.array, request.slices()
    if saved is not None and len(saved) != len(slices):
        raise ValueError(
            f"The fit has {len(saved)} slices, not {len(slices)}. Use the same --each."
        )
    fields, fits = blank_fields(array.values, options.ensemble), []
    for (label, index), fit in zip(slices, saved or itertools.repeat(None), strict=False):
        part, keep = array[index], request.keep[index]
        report.begin(label)
        if not part.count():
            if keep.any():
                report.warn("There are no observations, so this slice stays missing.", UserWarning)
            fits.append(None)
            continue
        if saved is not None and fit is None:
            raise ValueError(f"The fit has no model for {label or 'these data'}. Drop --fit.")
        axes = describe_axes(part, options.periodic)
        if fit:
            wrapping = [list(fit.grid)[1 + i] for i in fit.design.periodic]
            axes = [dataclasses.replace(a, periodic=a.periodic or a.name in wrapping) for a in axes]
        covariates = {name: field[index] for name, field in request.covariates.items()}
        scene = arrange(part, keep, covariates, axes, fit.along if fit else options.along)
        report.lines += layout_notes(part, keep, scene)
        with tqdm(disable=quiet, leave=False, unit=" steps", mininterval=0.5) as bar:
            cells, fit = _fill_scene(scene, options, fit, must_fit, report, bar)
        fits.append(fit)
        gaps = keep & np.isnan(part.values)
        for suffix, field in fields.items():
            layers = field[(slice(None), *index)] if suffix == "_ensemble" else field[index][None]
            for layer, found in zip(layers, np.atleast_2d(cells[suffix]), strict=True):
                lattice = scene.values * (suffix != "_sd")
                lattice[scene.wanted] = found
                layer[gaps] = scene.restore(lattice)[gaps]
    return fields, fits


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
    fields, fits = _fill_slices(request, options, saved, save_fit is not None, report, quiet)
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
