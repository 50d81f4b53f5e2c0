"""`validate`: hide realistic gaps, fill them again, and score the result."""

import os
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, generate_binary_structure, label

from .files.writing import check_outputs
from .fill import fill
from .interpolation import interpolations
from .options import as_list
from .request import read_request
from .saved_fit import load_fits
from .scene import Scene, arrange
from .scores import coverage, point_scores, score_fill

_SELECTORS = ("var", "mask", "covariate", "nodata", "each", "max_memory")


def clouds(
    shape: tuple[int, ...], share: float, rng: np.random.Generator, stack: bool = False
) -> np.ndarray:
    """Ragged blobs of many sizes that cover `share` of the cells."""
    sizes = np.array(shape) * (np.arange(len(shape)) >= stack)
    field = np.zeros(shape)
    for fraction in (1 / 25, 1 / 60, 1 / 150):
        layer = gaussian_filter(rng.normal(size=shape), fraction * sizes, mode="wrap")
        field += layer / layer.std() * fraction**0.7
    return field > np.quantile(field, 1 - share)


def hide_like_own_gaps(scene: Scene, share: float, rng: np.random.Generator) -> np.ndarray:
    """Observed cells under whole gaps of the scene, moved to random places."""
    gaps, observed = scene.wanted, scene.observed
    if scene.is_stack:
        # A lost image would swamp the scores of the clouds, so it is a last resort.
        sites = tuple(range(1, gaps.ndim))
        partial = gaps & (gaps.sum(sites) < 0.9 * scene.keep.sum(sites)).reshape(
            -1, *[1] * len(sites)
        )
        gaps = partial if partial.any() else gaps
    touching = generate_binary_structure(gaps.ndim, 1)
    touching[[0, 2]] &= not scene.is_stack
    hidden, goal = np.zeros_like(gaps), share * observed.sum()
    for _ in range(20):
        shift = [rng.integers(size) for size in gaps.shape]
        pieces = np.roll(label(gaps, touching)[0], shift, range(gaps.ndim)) * (observed & ~hidden)
        sizes, room = np.bincount(pieces.ravel()), 1.25 * goal - hidden.sum()
        chosen = np.zeros(len(sizes), bool)
        for piece in 1 + rng.permutation(len(sizes) - 1):
            chosen[piece] = sizes[piece] <= room and room > 0.25 * goal
            room -= sizes[piece] * chosen[piece]
        hidden |= chosen[pieces]
        if hidden.sum() >= 0.8 * goal:
            break
    # Data with hardly any gaps have no shapes to lend.
    return (
        hidden
        if hidden.sum() >= 0.1 * goal
        else observed & clouds(gaps.shape, share, rng, scene.is_stack)
    )


def score_table(scores: xr.Dataset) -> str:
    table = scores.drop_dims("nominal", errors="ignore").to_dataframe().rename_axis(index=None)
    return table.to_string(float_format="{:.4g}".format, na_rep="-")


def validate(
    data: Any, *, share: float = 0.2, plot: str | os.PathLike | None = None, **options: Any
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
    overwrite = options.get("overwrite", False)
    inputs = [data, options.get("fit"), options.get("mask"), *as_list(options.get("covariate"))]
    check_outputs({"plot": plot, "fit": options.get("save_fit")}, inputs, overwrite=overwrite)
    selectors = {name: options.pop(name, None) for name in _SELECTORS}
    request = read_request(data, **selectors)
    array, rng = request.array, np.random.default_rng(options.get("seed", 0))
    hidden, baselines = np.zeros(array.shape, bool), dict[str, np.ndarray]()
    for _, index in request.slices():
        part = array[index]
        if part.count() < 10:
            continue
        layout: dict[str, Any] = {name: options.get(name) for name in ("periodic", "along")}
        scene = arrange(part, request.keep[index], **layout)
        hidden[index] = scene.restore(hide_like_own_gaps(scene, share, rng)) & part.notnull().values
        scene = arrange(part.where(~hidden[index]), request.keep[index], **layout)
        for method, field in interpolations(scene).items():
            baselines.setdefault(method, np.full(array.shape, np.nan))[index] = scene.restore(field)
    if not hidden.any():
        raise ValueError("There are too few observations to hide any. Validate on more data.")

    # The values are decoded and checked already, so their attributes must not act again.
    training = array.where(~hidden).drop_attrs(deep=False).drop_encoding()
    covariates = [xr.DataArray(v, dims=array.dims, name=k) for k, v in request.covariates.items()]
    selectors |= {"var": None, "mask": request.keep, "covariate": covariates, "nodata": np.nan}
    filled = fill(training, **selectors, **options)

    saved = [fit for fit in load_fits(options["fit"]) if fit] if options.get("fit") else []
    transform = saved[0].design.transform if saved else options.get("transform")
    level, truth = options.get("level", 0.95), array.where(hidden).values
    ours, quantile = score_fill(filled, str(array.name), truth, level, transform)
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
    if plot is not None:
        from .plots import plot_calibration  # matplotlib is slow to import

        plot_calibration(scores, plot, overwrite=overwrite)
    if not options.get("quiet"):
        print(f"Scores on {hidden.sum():,} hidden cells, with {100 * level:g}% intervals:")
        print(score_table(scores))
    return scores
