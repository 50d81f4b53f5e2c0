"""Covariates that have gaps of their own, which the default model fills first."""

import dataclasses

import numpy as np
import xarray as xr

from ..._estimator.choices import Choices
from ..._estimator.estimate import estimate
from ..._estimator.planning import make_plan
from ..._estimator.problem import Sampling, no_progress
from ..._estimator.scales import Transform, choose_scale
from ..options import Options
from .arrange import arrange

Fields = dict[str, np.ndarray]


def _filled(array: xr.DataArray, keep: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean, within the range that was observed, and the standard deviation."""
    values = array.values
    scale = choose_scale(values, Transform(), (-np.inf, np.inf), None)
    scene = arrange(array.copy(data=scale.encode(values)[0]), keep)
    plan = make_plan(scene, [scale], None, "", Choices(may_hold_out=False, seed=seed))
    problem = plan.problem(Sampling(method="map", seed=seed))
    found = estimate(dataclasses.replace(problem, learns_tails=False), no_progress).predict(
        no_progress
    )
    mean, sd = np.zeros((2, *scene.values.shape))
    mean[scene.wanted], sd[scene.wanted] = found.marginals
    mean = scale.decode([scene.restore(plan.baseline.mean + plan.baseline.scale * mean)])
    sd = scale.spreads[0] * scene.restore(plan.baseline.scale * sd)
    is_gap = keep & np.isnan(values)
    mean = np.clip(mean, np.nanmin(values), np.nanmax(values))
    return np.where(is_gap, mean, values), is_gap * sd


def completed(
    covariates: Fields, like: xr.DataArray, keep: np.ndarray, options: Options
) -> tuple[Fields, Fields]:
    """With the standard deviations of those that had gaps."""
    covariates = dict(covariates)
    doubts = {}
    for name, field in covariates.items():
        if not np.isnan(field[keep]).any():
            continue
        if len(np.unique(field[keep])) < 3:
            raise ValueError(f"The covariate {name!r} is empty or constant. Drop it.")
        # Along these dimensions it is only repeated.
        repeated = tuple(axis for axis, stride in enumerate(field.strides) if not stride)
        own = tuple(slice(1 if axis in repeated else None) for axis in range(field.ndim))
        array = like[own].copy(data=field[own].astype(float))
        mean, sd = _filled(array, np.asarray(keep.any(repeated, keepdims=True)), options.seed)
        covariates[name] = np.broadcast_to(mean, field.shape)
        doubts[name] = np.broadcast_to(sd, field.shape)
    return covariates, doubts
