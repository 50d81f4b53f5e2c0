"""The output's fields by suffix: means, spreads, intervals and members, in the user's layout."""

from typing import Any

import numpy as np

from ..._inference.prediction.moments import Marginals
from ..._inference.prediction.predict import Prediction
from ..options import Options
from ..plan.jobs import Job, Part
from .laws import Law, law_of

Fields = dict[str, np.ndarray]


def blank_fields(values: np.ndarray, options: Options) -> Fields:
    """Observed cells as they are, with no uncertainty, and NaN elsewhere."""
    zero = values * 0 + 0
    fields = {"": values, "_sd": zero, "_lower": values, "_upper": values}
    if options.ensemble:
        fields["_ensemble"] = np.broadcast_to(values, (options.ensemble, *values.shape))
    if options.smooth:
        fields |= {"_smooth": values, "_smooth_sd": zero}
    if options.outliers:
        fields["_outlier"] = zero
    return {suffix: field.copy() for suffix, field in fields.items()}


def _layers(
    job: Job, part: Part, found: np.ndarray, at: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Values `found` `at` some of the scene, as the part's layers in some of the user's `cells`."""
    assert job.scene
    # A repeated meridian may be a gap for the user, and observed at its other end.
    lattice = np.zeros(at.shape)
    lattice[at] = found
    return job.scene.restore(lattice)[part.layers][:, cells]


def _law(job: Job, part: Part, marginals: Marginals, at: np.ndarray, cells: np.ndarray) -> Law:
    assert part.scale
    known = _layers(job, part, job.y[~at], ~at, cells)
    means, sds = (_layers(job, part, x, at, cells) for x in (marginals.mean, marginals.sd))
    return law_of(part.scale, known + means, sds)


def gap_law(job: Job, part: Part, found: Prediction) -> Law:
    assert job.scene
    return _law(job, part, found.moments.marginals, job.scene.wanted, part.gaps)


def insert(fields: Fields, job: Job, part: Part, found: Prediction | None, level: float) -> None:
    """Put the answers for one variable in its slice."""
    index: Any = (..., *job.index)
    here = {suffix: field[index] for suffix, field in fields.items()}
    gaps, keep, scale, scene = part.gaps, part.quantity.keep, part.scale, job.scene
    if found is None or scale is None or scene is None:
        for suffix in here.keys() - {"_outlier"}:
            here[suffix][..., gaps] = 0 if suffix.endswith("_sd") else part.quantity.array.min()
        return
    law = gap_law(job, part, found)
    here[""][gaps], here["_sd"][gaps] = law.moments()
    here["_lower"][gaps] = scale.wrap(law.quantile((1 - level) / 2))
    here["_upper"][gaps] = scale.wrap(law.quantile((1 + level) / 2))
    for member, draw in zip(here.get("_ensemble", ()), found.members, strict=True):
        away = _layers(job, part, draw - found.moments.marginals.mean, scene.wanted, gaps)
        member[gaps] = scale.decode(law.means + away)
    if found.signal is not None:
        signal = _law(job, part, found.signal, scene.keep, keep)
        here["_smooth"][keep], here["_smooth_sd"][keep] = signal.moments()
    if found.outliers is not None and "_outlier" in here:
        seen = keep & ~gaps
        here["_outlier"][seen] = _layers(job, part, found.outliers, scene.observed, seen).max(0)
