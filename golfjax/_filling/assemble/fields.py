"""The output's fields by suffix: means, spreads, intervals and members, in the user's layout."""

import numpy as np
from scipy.special import ndtri

from ..._inference.prediction.predict import Prediction
from ..options import Options
from ..plan.jobs import Job


def predictive_summaries(
    mean: np.ndarray, sd: np.ndarray, level: float, transform: str | None
) -> dict[str, np.ndarray]:
    """The output's fields by suffix, from a normal distribution on the transformed scale."""
    reach = ndtri((1 + level) / 2) * sd
    if transform != "log":
        return {"": mean, "_sd": sd, "_lower": mean - reach, "_upper": mean + reach}
    expected = np.exp(mean + sd**2 / 2)
    return {
        "": expected,
        "_sd": expected * np.sqrt(np.expm1(sd**2)),
        "_lower": np.exp(mean - reach),
        "_upper": np.exp(mean + reach),
    }


def blank_fields(values: np.ndarray, members: int) -> dict[str, np.ndarray]:
    """Observed cells as they are, with no uncertainty, and NaN elsewhere."""
    fields = {
        "": values.copy(),
        "_sd": values * 0 + 0,
        "_lower": values.copy(),
        "_upper": values.copy(),
    }
    return fields | ({"_ensemble": np.repeat(values[None], members, 0)} if members else {})


def _wanted_cells(job: Job, found: Prediction | None, options: Options) -> dict[str, np.ndarray]:
    assert job.scene
    if found is None or job.design is None:
        level = np.full(job.scene.wanted.sum(), np.nanmin(job.scene.values))
        cells = predictive_summaries(level, 0 * level, options.level, None)
        return cells | {"_ensemble": np.tile(level, (options.ensemble, 1))}
    spread, transform = job.design.spread, job.design.transform
    mean, members = (job.centre + spread * x for x in (found.moments.mean, found.members))
    cells = predictive_summaries(mean, spread * found.moments.sd, options.level, transform)
    return cells | {"_ensemble": np.exp(members) if transform == "log" else members}


def insert(
    fields: dict[str, np.ndarray], job: Job, found: Prediction | None, options: Options
) -> None:
    """Put one job's answers in the gaps of its slice."""
    assert job.scene
    cells, scene = _wanted_cells(job, found, options), job.scene
    gaps = job.keep & np.isnan(job.array.values)
    for suffix, field in fields.items():
        layers = field[:, *job.index] if suffix == "_ensemble" else field[job.index][None]
        for layer, answers in zip(layers, np.atleast_2d(cells[suffix]), strict=True):
            lattice = scene.values * (suffix != "_sd")
            lattice[scene.wanted] = answers
            layer[gaps] = scene.restore(lattice)[gaps]
