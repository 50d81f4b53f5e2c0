"""Scores of predictions against held-out values."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import ndtri

Quantile = Callable[[float], np.ndarray]


def point_scores(
    truth: np.ndarray, prediction: np.ndarray, period: float | None = None
) -> dict[str, float]:
    """A point forecast's CRPS is its absolute error. That of an angle is the shorter way round."""
    errors = np.abs(prediction - truth)
    errors = np.minimum(errors % period, -errors % period) if period else errors
    mae = float(errors.mean())
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "mae": mae, "crps": mae}


def coverage(truth: np.ndarray, quantile: Quantile, level: float) -> float:
    return float(
        np.mean((quantile((1 - level) / 2) <= truth) & (truth <= quantile((1 + level) / 2)))
    )


def distribution_scores(truth: np.ndarray, quantile: Quantile, level: float) -> dict[str, float]:
    def pinball(p: float) -> float:
        excess = truth - quantile(p)
        return float(np.mean(excess * (p - (excess < 0))))

    tail = (1 - level) / 2
    return {
        "crps": 2 * float(np.mean([pinball(p) for p in (np.arange(200) + 0.5) / 200])),
        "interval_score": (pinball(tail) + pinball(1 - tail)) / tail,
        "coverage": coverage(truth, quantile, level),
        "interval_length": float(np.mean(quantile(1 - tail) - quantile(tail))),
    }


def score_fill(
    filled: xr.Dataset, name: str, truth: np.ndarray, level: float = 0.95
) -> dict[str, float]:
    """From the output alone. `truth` is NaN except at the held-out cells.

    The CRPS is of a normal law with the output's mean and standard deviation.
    """
    held = ~np.isnan(truth)
    mean, sd, lower, upper = (
        filled[name + suffix].values[held].astype(float)
        for suffix in ("", "_sd", "_lower", "_upper")
    )
    ends = {(1 - level) / 2: lower, 1 - (1 - level) / 2: upper, (1 + level) / 2: upper}
    scores = distribution_scores(truth[held], lambda p: ends.get(p, mean + ndtri(p) * sd), level)
    return point_scores(truth[held], mean) | scores
