"""`validate`: hide realistic gaps, fill them again, and score the result."""

import dataclasses
import time
from typing import Any

import numpy as np
import xarray as xr

from ..._inference.prediction.problem import Prediction
from ..assemble.dataset import assemble
from ..assemble.fields import latent_fields, law_at
from ..assemble.laws import Law
from ..fill import announce, infer, open_data
from ..interpret.observations import Observations, interpret
from ..interpret.quantity import Quantity
from ..options import Options, PathLike
from ..plan.jobs import Job, plan
from ..plan.scales import Scale
from ..plan.scene import arrange
from ..write.outputs import write
from .hiding import hide_like_own_gaps
from .interpolation import interpolations
from .scores import coverage, distribution_scores, point_scores

_NOMINAL = np.append(np.arange(1, 20) / 20, 0.99)


@dataclasses.dataclass(frozen=True)
class _Trial:
    """A quantity's hidden cells, and what each kind of interpolation makes of them."""

    truth: Quantity
    hidden: np.ndarray
    baselines: dict[str, np.ndarray]

    @property
    def training(self) -> Quantity:
        return dataclasses.replace(
            self.truth,
            array=self.truth.array.copy(data=np.where(self.hidden, np.nan, self.truth.array)),
        )


def _interpolated(quantity: Quantity, layout: dict[str, Any]) -> dict[str, np.ndarray]:
    """An angle is interpolated by its cosine and sine."""

    def interpolate(values: np.ndarray) -> dict[str, np.ndarray]:
        scene = arrange(quantity.array.copy(data=values), quantity.keep, **layout)
        return {method: scene.restore(field) for method, field in interpolations(scene).items()}

    if not quantity.period:
        return interpolate(quantity.array.values)
    radian = quantity.period / (2 * np.pi)
    cos, sin = (interpolate(wave(quantity.array.values / radian)) for wave in (np.cos, np.sin))
    return {method: radian * np.arctan2(sin[method], cos[method]) for method in cos}


def _hide(observations: Observations, number: int, share: float, options: Options) -> _Trial:
    quantity, rng = observations.quantities[number], np.random.default_rng(options.seed + number)
    trial = _Trial(quantity, np.zeros(quantity.array.shape, bool), {})
    layout: dict[str, Any] = {"periodic": options.periodic, "along": options.along}
    for _, index in observations.slices():
        part = quantity[index]
        if part.array.count() < 10:
            continue
        scene = arrange(part.array, part.keep, **layout)
        trial.hidden[index] = (
            scene.restore(hide_like_own_gaps(scene, share, rng)) & part.array.notnull().values
        )
        for method, field in _interpolated(trial.training[index], layout).items():
            trial.baselines.setdefault(method, np.full(trial.hidden.shape, np.nan))[index] = field
    return trial


def _hidden_law(trial: _Trial, number: int, job: Job, prediction: Prediction | None) -> Law:
    """Of what was observed there, so with its stated error."""
    part, truth, hidden = job.parts[number], trial.truth[job.index], trial.hidden[job.index]
    if prediction is None or part.scale is None:
        zeros = np.zeros((1, hidden.sum()))
        return Law(Scale(centres=[float(part.quantity.array.min())]), zeros, zeros)
    law = law_at(part, latent_fields(job, prediction), hidden)
    means, sds = law.means, law.sds
    if truth.error is not None:
        sds = np.hypot(sds, part.scale.encode_error(part.scale.decode(means), truth.error[hidden]))
    return dataclasses.replace(law, means=means, sds=sds)


def _score(
    trial: _Trial, number: int, jobs: list[Job], predictions: list[Prediction | None], level: float
) -> xr.Dataset:
    laws = [_hidden_law(trial, number, *pair) for pair in zip(jobs, predictions, strict=True)]
    period, values = trial.truth.period, trial.truth.snapped()
    truth = np.concatenate(
        [
            law.near(values[j.index][trial.hidden[j.index]])
            for j, law in zip(jobs, laws, strict=True)
        ]
    )

    def quantile(probability: float) -> np.ndarray:
        return np.concatenate([law.quantile(probability) for law in laws])

    mean = np.concatenate([law.moments()[0] for law in laws])
    ours = point_scores(truth, mean) | distribution_scores(truth, quantile, level)
    rows = {"golfjax": ours} | {
        method: point_scores(values[trial.hidden], field[trial.hidden], period)
        for method, field in trial.baselines.items()
    }
    return xr.Dataset(
        {score: ("predictor", [row.get(score, np.nan) for row in rows.values()]) for score in ours}
        | {"calibration": ("nominal", [coverage(truth, quantile, p) for p in _NOMINAL])},
        {"predictor": list(rows), "nominal": _NOMINAL},
    )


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
        options: any options of `fill`.

    Returns:
        rmse, mae, crps, interval_score, coverage and interval_length for each `predictor`, and
        `calibration`, the coverage at each `nominal` level. Several variables are scored apart.
    """
    if not 0 < share <= 0.5:
        raise ValueError(f"--share is {share}. Give a fraction above 0 and at most 0.5.")
    chosen, started = Options(plot=plot, **options), time.perf_counter()
    opened, chosen = open_data(data, chosen, None)
    observations = interpret(opened, chosen)
    trials = [_hide(observations, i, share, chosen) for i in range(len(observations.quantities))]
    if not (hidden := sum(int(trial.hidden.sum()) for trial in trials)):
        raise ValueError("There are too few observations to hide any. Validate on more data.")
    training = dataclasses.replace(observations, quantities=[trial.training for trial in trials])
    jobs = plan(training, chosen)
    predictions = infer(jobs, chosen)
    result = assemble(training, jobs, predictions, chosen)
    announce(result.summary, chosen, started)

    each = [
        _score(trial, i, jobs, predictions, chosen.level).expand_dims(variable=[trial.truth.name])
        for i, trial in enumerate(trials)
        if trial.hidden.any()
    ]
    scores = (
        xr.concat(each, "variable", join="outer")
        if trials[1:]
        else each[0].squeeze("variable", drop=True)
    )
    scores.attrs = {"hidden_cells": hidden, "level": chosen.level}
    from ..write.plots import plot_calibration  # matplotlib is slow to import

    write(result, chosen, None, plot and plot_calibration(scores))
    if not chosen.quiet:
        print(f"Scores on {hidden:,} hidden cells, with {100 * chosen.level:g}% intervals:")
        print(score_table(scores))
    return scores
