"""Scores of predictions against held-out values."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import ndtri

Quantile = Callable[[float], np.ndarray]


def point_scores(truth: np.ndarray, prediction: np.ndarray) -> dict[str, float]:
    """A point forecast's CRPS is its absolute error."""
    errors = np.abs(prediction - truth)
    mae = float(errors.mean())
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "mae": mae, "crps": mae}


def predictive_quantiles(mean: np.ndarray, sd: np.ndarray, transform: str | None) -> Quantile:
    if transform != "log":
        return lambda p: mean + ndtri(p) * sd
    log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
    return lambda p: mean * np.exp(ndtri(p) * log_sd - log_sd**2 / 2)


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
    filled: xr.Dataset,
    name: str,
    truth: np.ndarray,
    level: float = 0.95,
    transform: str | None = None,
) -> tuple[dict[str, float], Quantile]:
    """`truth` is NaN except at the held-out cells."""
    held = ~np.isnan(truth)
    mean, sd = (filled[key].values[held].astype(float) for key in (name, f"{name}_sd"))
    quantile = predictive_quantiles(mean, sd, transform)
    return point_scores(truth[held], mean) | distribution_scores(
        truth[held], quantile, level
    ), quantile
