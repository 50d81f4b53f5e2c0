"""A flux tower's gaps, filled from light, temperature and dryness, beside the field's methods."""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import golfjax

from .common import parser, print_table

_DRIVERS = ["Rg", "Tair", "VPD"]
_DAY = 48
# How many gaps there are of each length, in half hours.
_GAPS = {7 * _DAY: 4, _DAY: 20, 2: 300}
# Reichstein et al. (2005): the drivers that must be alike, and the days each way, in turn.
_SEARCHES = [(3, 7), (3, 14), (1, 7), (0, 0), (0, 1), (0, 2)]
_SEARCHES += [(3, days) for days in range(21, 71, 7)] + [(1, 70), (0, 210)]
_MEMBERS = 100


def _hidden(table: pd.DataFrame, number: int) -> np.ndarray:
    rng = np.random.default_rng(number)
    hidden = np.zeros(len(table), bool)
    for length, count in _GAPS.items():
        for start in rng.integers(len(table) - length, size=count):
            hidden[start : start + length] = True
    return hidden & table.NEE.notna().to_numpy()


def marginal_distribution_sampling(table: pd.DataFrame, cells: np.ndarray) -> np.ndarray:
    """The mean of readings nearby in like weather, or else at the same hour."""
    flux = table.NEE.to_numpy()
    drivers = table[_DRIVERS].to_numpy()
    steps = np.flatnonzero(~np.isnan(flux))

    def at(cell: int) -> float:
        limits = [np.clip(drivers[cell, 0], 20, 50), 2.5, 5]
        is_like = np.abs(drivers[steps] - drivers[cell]) < limits
        lags = np.abs(steps - cell)
        is_same_hour = np.abs((lags + _DAY // 2) % _DAY - _DAY // 2) <= 2
        for count, days in _SEARCHES:
            chosen = is_like[:, :count].all(1) if count else is_same_hour
            chosen = chosen & (lags <= days * _DAY + 2)
            if chosen.sum() > 1:
                return flux[steps[chosen]].mean()
        return np.nan

    return np.array([at(cell) for cell in np.flatnonzero(cells)])


def gradient_boosting(table: pd.DataFrame, cells: np.ndarray) -> np.ndarray:
    from sklearn.ensemble import HistGradientBoostingRegressor

    hours = 2 * np.pi * np.arange(len(table)) / _DAY
    inputs = np.column_stack([table[_DRIVERS].interpolate(), hours, np.cos(hours), np.sin(hours)])
    seen = table.NEE.notna()
    trees = HistGradientBoostingRegressor(learning_rate=0.05, max_iter=300, random_state=0)
    return trees.fit(inputs[seen], table.NEE[seen]).predict(inputs[cells])


def _scores(table: pd.DataFrame, number: int) -> dict[str, float]:
    cells = _hidden(table, number)
    truth = table.NEE[cells].to_numpy()
    given = table.assign(NEE=table.NEE.mask(cells))
    started = time.perf_counter()
    how = {"ensemble": _MEMBERS, "seed": number, "quiet": True}
    result = golfjax.fill(given, var="NEE", covariate=_DRIVERS, **how).isel(time=cells)
    seconds = time.perf_counter() - started
    guesses = {
        "golfjax": result.NEE.values,
        "marginal distribution sampling": marginal_distribution_sampling(given, cells),
        "gradient boosting": gradient_boosting(given, cells),
    }
    scores = {f"RMSE of {k}": np.sqrt(np.mean((v - truth) ** 2)) for k, v in guesses.items()}
    is_inside = (result.NEE_lower.values <= truth) & (truth <= result.NEE_upper.values)
    is_day = table.Rg[cells].to_numpy() > 10
    miss = float((result.NEE.sum() - truth.sum()) / result.NEE_ensemble.sum("time").std())
    return scores | {
        "coverage by day": is_inside[is_day].mean(),
        "coverage by night": is_inside[~is_day].mean(),
        "the sum's squared error, in variances": miss**2,
        "seconds": seconds,
    }


def rows(table: pd.DataFrame, masks: int) -> Iterator[dict]:
    scores = pd.DataFrame([_scores(table, number) for number in range(masks)])
    for name, own in scores.items():
        row = {"score": name, "mean": own.mean(), "standard error": own.sem(), "over ours, %": ""}
        if str(name).startswith("RMSE"):
            ratios = 100 * np.log(own / scores["RMSE of golfjax"])
            row["over ours, %"] = f"{ratios.mean():+.1f} ± {ratios.sem():.1f}"
        yield row


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--masks", type=int, default=8)
    given = options.parse_args()
    table = pd.read_csv(given.data / "flux.csv", parse_dates=["time"])
    print_table(rows(table, given.masks))


if __name__ == "__main__":
    main()
