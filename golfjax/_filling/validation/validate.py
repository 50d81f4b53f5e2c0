"""`validate`: hide realistic gaps, fill them again, and score the result."""

import dataclasses
import time
from typing import Any

import numpy as np
import xarray as xr

from ..assemble.dataset import Result, assemble
from ..assemble.fields import latent_fields
from ..fitted import as_options
from ..interpret.observations import Opened, interpret
from ..maps.run import is_scattered
from ..options import Options, PathLike
from ..plan.pieces import needs_tiles
from ..slices import FittedScene
from ..stages import announce, open_data
from ..write.outputs import write
from .scattered import of_scattered
from .trials import Outcomes, check_hidden, make_trial, score


def _in_one_piece(opened: Opened, share: float, options: Options) -> tuple[Result, Outcomes]:
    observations = interpret(opened, options)
    regions = [index for _, index in observations.slices()]
    trials = []
    training = []
    for number, quantity in enumerate(observations.quantities):
        rng = np.random.default_rng(options.seed + number)
        hidden = np.zeros_like(quantity.keep)
        trials.append([make_trial(quantity[index], share, rng, options) for index in regions])
        for index, trial in zip(regions, trials[-1], strict=True):
            hidden[index] = trial.hidden
        training.append(quantity.without(hidden))
    check_hidden(trials)
    observations = dataclasses.replace(observations, quantities=training)
    scene = FittedScene.of(observations, options)
    jobs = scene.jobs
    predictions = scene.predict(options)
    found: list[dict] = [{} for _ in regions]
    for place, (job, prediction) in enumerate(zip(jobs, predictions, strict=True)):
        latent = latent_fields(job.plan, prediction) if job.plan and prediction else None
        region = place * len(regions) // len(jobs)
        for number, part in zip(job.numbers, job.parts, strict=True):
            trial = trials[number][region]
            found[region][number] = trial, trial.law(part, latent)
    outcomes = [[own[number] for number in sorted(own)] for own in found]
    return assemble(observations, jobs, predictions, options), outcomes


def score_table(scores: xr.Dataset) -> str:
    table = scores.drop_dims("nominal", errors="ignore").to_dataframe()
    table = table.rename_axis(index=[None] * table.index.nlevels)
    return table.to_string(float_format="{:.4g}".format, na_rep="-")


def validate(
    data: Any, *, share: float = 0.2, plot: PathLike | None = None, **options: Any
) -> xr.Dataset:
    """Hide gaps shaped like the data's own, fill them, and score the fill and interpolation.

    Args:
        data: as for `fill`.
        share: about how much of the observed data to hide.
        plot: where to save a calibration plot.
        options: any options of `fill`. With `forecast`, the last steps are hidden and scored.

    Returns:
        rmse, mae, crps, interval_score, coverage and interval_length for each `predictor`, and
        `calibration`, the coverage at each `nominal` level. Several variables are scored apart.

    Example:
        >>> series = np.where(np.arange(90) % 20 > 2, np.sin(np.arange(90) / 5), np.nan)
        >>> scores = golfjax.validate(series, quiet=True)
        >>> bool(scores.rmse.sel(predictor="golfjax") < scores.rmse.sel(predictor="linear"))
        True
    """
    if not 0 < share <= 0.5:
        raise ValueError(f"--share is {share}. Give a fraction above 0 and at most 0.5.")
    chosen = as_options(options | {"plot": plot})
    started = time.perf_counter()
    # The last steps are hidden, in place of new ones being added.
    opened, unforeseen = open_data(data, dataclasses.replace(chosen, forecast=None), None)
    chosen = dataclasses.replace(unforeseen, forecast=chosen.forecast)
    run = _in_one_piece
    if is_scattered(opened, chosen):
        run = of_scattered
    elif needs_tiles(opened, chosen, None, has_result=False):
        from .tiled import in_tiles as run  # Dask is slow to import
    result, outcomes = run(opened, share, chosen)
    announce(result.summary, chosen, started)

    hidden = sum(int(trial.hidden.sum()) for own in outcomes for trial, _ in own)
    each = []
    for name, *own in zip(opened.names, *outcomes, strict=True):
        if tried := [(trial, law) for trial, law in own if trial.hidden.any()]:
            each.append(score(tried, chosen.level).expand_dims(variable=[name]))
    scores = xr.concat(each, "variable", join="outer")
    scores = scores if opened.names[1:] else scores.squeeze("variable", drop=True)
    scores.attrs = {"hidden_cells": hidden, "level": chosen.level}
    from ..write.plots import plot_calibration  # matplotlib is slow to import

    write(result, chosen, None, plot and plot_calibration(scores))
    if not chosen.quiet:
        print(f"Scores on {hidden:,} hidden cells, with {100 * chosen.level:g}% intervals:")
        print(score_table(scores))
    return scores
