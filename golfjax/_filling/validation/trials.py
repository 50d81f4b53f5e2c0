"""Hiding cells of one variable in one region, and scoring what was made of them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._estimator.scales import Scale
from ..._estimator.scene import Scene
from ..._estimator.structure.baseline import scene_season
from .. import phrases
from ..assemble.fields import Latent, law_at, total_law
from ..assemble.laws import Law
from ..interpret.quantity import Quantity
from ..options import Options
from ..plan.arrange import arrange
from ..plan.parts import Part
from .hiding import hide_like_own_gaps
from .interpolation import interpolations, seasonal_average
from .scores import coverage, distribution_scores, point_scores

_NOMINAL = np.append(np.arange(1, 20) / 20, 0.99)
FEWEST_OBSERVATIONS = 10


@dataclasses.dataclass(frozen=True)
class Trial:
    """A quantity's hidden cells, and what each kind of interpolation makes of them."""

    truth: Quantity
    hidden: np.ndarray
    baselines: dict[str, np.ndarray]

    def law(self, part: Part, latent: Latent | None) -> Law:
        """Of what was observed in the hidden cells, so with its stated error."""
        if part.quantity.total:
            return total_law(part, latent, self.hidden, 0, 0)
        if latent is None or part.scale is None:
            zeros = np.zeros((1, self.hidden.sum()))
            return Law(Scale(centres=[float(part.constant)]), zeros, zeros)
        law = law_at(part, latent, self.hidden)
        if self.truth.error is None:
            return law
        errors = part.scale.encode_error(
            part.scale.decode(law.means), self.truth.error[self.hidden]
        )
        return dataclasses.replace(law, sds=np.hypot(law.sds, errors))


def _interpolated(
    quantity: Quantity, layout: dict[str, Any], given_season: Any
) -> dict[str, np.ndarray]:
    """An angle is interpolated by its cosine and sine."""

    def interpolate(values: np.ndarray) -> dict[str, np.ndarray]:
        scene = arrange(quantity.array.copy(data=values), quantity.keep, **layout)
        fields = interpolations(scene)
        if (
            not quantity.total
            and (season := scene_season(scene, phrases.seasons(given_season)))
            and season.season.periods
        ):
            fields["seasonal average"] = seasonal_average(scene, season.season.periods, fields)
        return {method: scene.restore(field) for method, field in fields.items()}

    if not quantity.period:
        return interpolate(quantity.array.values)
    radian = quantity.period / (2 * np.pi)
    cos, sin = (interpolate(wave(quantity.array.values / radian)) for wave in (np.cos, np.sin))
    return {
        method: radian * np.arctan2(sin[method], cos[method]) for method in cos if method in sin
    }


def _forecast_trial(quantity: Quantity, scene: Scene, horizon: int | pd.Timedelta) -> Trial:
    """The last steps, at the sites that were seen before them."""
    axis = scene.axes[0]
    if not (axis.is_time and (axis.is_dated or isinstance(horizon, int))):
        raise ValueError(f"{quantity.name!r} has no such time axis. Drop --forecast.")
    steps = horizon if isinstance(horizon, int) else math.ceil(horizon.total_seconds() / axis.unit)
    if steps >= len(axis):
        raise ValueError(f"There are only {len(axis)} steps. Give --forecast fewer.")
    before = pd.DataFrame(scene.values[:-steps].reshape(len(axis) - steps, -1))
    last = np.full(scene.values.shape, np.nan)
    last[-steps:] = before.ffill().to_numpy()[-1].reshape(scene.values.shape[1:])
    is_late = np.zeros(last.shape, bool)
    is_late[-steps:] = True
    hidden = scene.restore(is_late) & quantity.array.notnull().values
    guesses = np.nan_to_num(scene.restore(last)[hidden], nan=np.nanmean(before))
    return Trial(quantity, hidden, {"last value": guesses})


def make_trial(
    quantity: Quantity, share: float, rng: np.random.Generator, options: Options
) -> Trial:
    layout: dict[str, Any] = {"periodic": options.periodic, "along": options.along}
    if quantity.array.count() < FEWEST_OBSERVATIONS:
        return Trial(quantity, np.zeros(quantity.array.shape, bool), {})
    scene = arrange(quantity.array, quantity.keep, **layout)
    if (horizon := phrases.horizon(options.forecast)) is not None:
        return _forecast_trial(quantity, scene, horizon)
    hidden = scene.restore(hide_like_own_gaps(scene, share, rng)) & quantity.array.notnull().values
    baselines = _interpolated(quantity.without(hidden), layout, options.season)
    return Trial(quantity, hidden, {method: field[hidden] for method, field in baselines.items()})


def check_hidden(trials: Sequence[Sequence[Trial]]) -> None:
    if not any(trial.hidden.any() for own in trials for trial in own):
        raise ValueError("There are too few observations to hide any. Validate on more data.")


def score(outcomes: Sequence[tuple[Trial, Law]], level: float) -> xr.Dataset:
    """Of one variable, over all its regions."""
    trials, laws = zip(*outcomes, strict=True)
    values = [trial.truth.snapped()[trial.hidden] for trial in trials]
    truth = np.concatenate([law.near(own) for law, own in zip(laws, values, strict=True)])

    def quantile(probability: float) -> np.ndarray:
        return np.concatenate([law.quantile(probability) for law in laws])

    mean = np.concatenate([law.moments()[0] for law in laws])
    rows = {"golfjax": point_scores(truth, mean) | distribution_scores(truth, quantile, level)}
    for method in (m for m in trials[0].baselines if all(m in t.baselines for t in trials)):
        guesses = np.concatenate([trial.baselines[method] for trial in trials])
        rows[method] = point_scores(np.concatenate(values), guesses, trials[0].truth.period)
    table = {
        name: ("predictor", [row.get(name, np.nan) for row in rows.values()])
        for name in rows["golfjax"]
    }
    table["calibration"] = "nominal", [coverage(truth, quantile, p) for p in _NOMINAL]
    return xr.Dataset(table, {"predictor": list(rows), "nominal": _NOMINAL})


# For each region, each variable's trial and its law.
Outcomes = list[list[tuple[Trial, Law]]]
