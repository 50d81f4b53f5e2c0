"""`validate`: hide realistic gaps, fill them again, and score the result."""

import dataclasses
import time
from typing import Any

import numpy as np
import xarray as xr

from ..assemble.dataset import assemble
from ..fill import announce, infer
from ..interpret.observations import Observations, interpret
from ..options import Options, PathLike
from ..plan.jobs import plan
from ..plan.scene import arrange
from ..read.source import read
from ..write.outputs import check_outputs, write
from .hiding import hide_like_own_gaps
from .interpolation import interpolations
from .scores import coverage, point_scores, score_fill


def _hide(
    observations: Observations, share: float, options: Options
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The hidden cells, and what each kind of interpolation makes of them."""
    array, rng = observations.array, np.random.default_rng(options.seed)
    hidden, baselines = np.zeros(array.shape, bool), dict[str, np.ndarray]()
    layout: dict[str, Any] = {"periodic": options.periodic, "along": options.along}
    for _, index in observations.slices():
        part, keep = array[index], observations.keep[index]
        if part.count() < 10:
            continue
        scene = arrange(part, keep, **layout)
        hidden[index] = scene.restore(hide_like_own_gaps(scene, share, rng)) & part.notnull().values
        scene = arrange(part.where(~hidden[index]), keep, **layout)
        for method, field in interpolations(scene).items():
            baselines.setdefault(method, np.full(array.shape, np.nan))[index] = scene.restore(field)
    if not hidden.any():
        raise ValueError("There are too few observations to hide any. Validate on more data.")
    return hidden, baselines


def score_table(scores: xr.Dataset) -> str:
    table = scores.drop_dims("nominal", errors="ignore").to_dataframe().rename_axis(index=None)
    return table.to_string(float_format="{:.4g}".format, na_rep="-")


def validate(
    data: Any, *, share: float = 0.2, plot: PathLike | None = None, **options: Any
) -> xr.Dataset:
    """Hide gaps shaped like the data's own, fill them, and score the fill and interpolation.

    Args:
        data: as for `fill`.
        share: about how much of the observed data to hide.
        plot: where to save a calibration plot.
        options: any options of `fill`.

    Returns:
        rmse, mae, crps, interval_score, coverage and interval_length for each `predictor`, and
        `calibration`, the coverage at each `nominal` level.
    """
    if not 0 < share <= 0.5:
        raise ValueError(f"--share is {share}. Give a fraction above 0 and at most 0.5.")
    chosen, started = Options(plot=plot, **options), time.perf_counter()
    check_outputs(data, chosen, None)
    observations = interpret(read(data, chosen), chosen)
    hidden, baselines = _hide(observations, share, chosen)
    array, level = observations.array, chosen.level
    training = dataclasses.replace(observations, array=array.where(~hidden))
    jobs = plan(training, chosen)
    result = assemble(training, jobs, infer(jobs, chosen), chosen)
    announce(result, chosen, started)

    transform = next((fit.design.transform for fit in result.fits if fit), None)
    truth = array.where(hidden).values
    ours, quantile = score_fill(result.dataset, result.name, truth, level, transform)
    rows = {"golfjax": ours} | {
        k: point_scores(truth[hidden], v[hidden]) for k, v in baselines.items()
    }
    nominal = np.append(np.arange(1, 20) / 20, 0.99)
    scores = xr.Dataset(
        {score: ("predictor", [row.get(score, np.nan) for row in rows.values()]) for score in ours},
        {"predictor": list(rows), "nominal": nominal},
        {"hidden_cells": int(hidden.sum()), "level": level},
    )
    scores["calibration"] = "nominal", [coverage(truth[hidden], quantile, p) for p in nominal]
    from ..write.plots import plot_calibration  # matplotlib is slow to import

    write(result, chosen, None, plot and plot_calibration(scores))
    if not chosen.quiet:
        print(f"Scores on {hidden.sum():,} hidden cells, with {100 * level:g}% intervals:")
        print(score_table(scores))
    return scores
