"""One job for each slice: its scene and its plan, all checked before any is fitted."""

import dataclasses
import hashlib
import itertools

import numpy as np

from ..._estimator.fitted import FittedModel
from ..._estimator.geometry import Lattice
from ..._estimator.plan import Plan
from ..._estimator.planning import make_plan
from ..._estimator.scene import Scene
from ..._estimator.structure.relations import Relations, find_relations
from ..interpret.observations import Observations
from ..options import Options
from .covariates import completed
from .fit_file import fits_from_dataset
from .parts import Part, make_parts, make_scene
from .periods import Periods, find_periods


@dataclasses.dataclass(frozen=True)
class Job:
    """The `scene` holds the layers of every part. With nothing to fit there is no `plan`.

    The parts are those of the variables at these `numbers`, and may be `periods` of one.
    """

    label: str
    index: tuple[slice, ...]
    parts: list[Part]
    scene: Scene | None = None
    error: Lattice | None = None
    plan: Plan | None = None
    may_hold_out: bool = True
    numbers: list[int] = dataclasses.field(default_factory=list)
    periods: Periods | None = None
    relations: Relations = dataclasses.field(default_factory=Relations)


def _fingerprint(scene: Scene, parts: list[Part]) -> str:
    """Of the observed values, in the scene's layout."""
    layers = [p.quantity.array.values for p in parts if p.scale for _ in range(p.scale.layers)]
    cells = np.nan_to_num(scene.gather(np.array(layers)), nan=np.inf)
    return hashlib.sha256(cells.astype("<f8").tobytes()).hexdigest()


def with_plan(job: Job, options: Options, saved: FittedModel | None) -> Job:
    assert job.scene
    scales = [part.scale for part in job.parts if part.scale]
    scales = scales[:1] if job.periods else scales
    choices = options.model_choices
    if not job.may_hold_out:
        choices = dataclasses.replace(choices, may_hold_out=False)
    fingerprint = _fingerprint(job.scene, job.parts)
    plan = make_plan(job.scene, scales, job.error, fingerprint, choices, saved)
    return dataclasses.replace(job, plan=plan)


def _with_relations(job: Job) -> Job:
    """Among the variables that are plain numbers, with a model and no stated error."""
    assert job.plan
    if len(job.parts) < 2 or job.periods or not job.plan.design.finds_relations:
        return job
    columns = []
    for part in job.parts:
        quantity = part.quantity
        is_plain = part.scale is not None and not (quantity.period or quantity.total)
        values = quantity.array.transpose(..., *filter(None, [job.plan.scene.axes[0].name])).values
        columns.append(np.where(is_plain and quantity.error is None, values.ravel(), np.nan))
    return dataclasses.replace(job, relations=find_relations(np.transpose(columns).astype(float)))


def _groups(observations: Observations) -> list[tuple[list[int], Periods | None]]:
    """The variables that are filled together. Fits before format 4 took periods for variables."""
    every = list(range(len(observations.quantities)))
    stored = observations.fit
    is_old = stored is not None and stored.attrs.get("golfjax_fit_format", 0) < 4
    if is_old or observations.sites is not None or observations.covariates or observations.each:
        return [(every, None)]
    if (periods := find_periods(observations.quantities)) is None:
        return [(every, None)]
    names = [observations.quantities[number].name for number in periods.numbers]
    observations.notes.say(f"The columns {names[0]} to {names[-1]} are periods of one series.")
    others = [number for number in every if number not in periods.numbers]
    return [(periods.numbers, periods)] + [(others, None)] * bool(others)


def _with_scene(
    job: Job, observations: Observations, options: Options, saved: FittedModel | None
) -> Job:
    quantities = [part.quantity for part in job.parts]
    keep = np.any([quantity.keep for quantity in quantities], 0)
    covariates = {name: field[job.index] for name, field in observations.covariates.items()}
    covariates, doubts = completed(covariates, quantities[0].array, keep, options)
    sites = observations.sites
    scene, error = make_scene(job.parts, covariates, sites, options, saved, doubts, job.periods)
    return dataclasses.replace(job, scene=scene, error=error)


def plan(observations: Observations, options: Options, must_fit: bool = False) -> list[Job]:
    """Unless it `must_fit`, a slice with no gaps gets a model only if an option needs one."""
    slices = list(itertools.product(observations.slices(), _groups(observations)))
    stored = observations.fit
    fits = [None] * len(slices) if stored is None else fits_from_dataset(stored, options.fit_name)
    if len(fits) != len(slices):
        raise ValueError(f"The fit has {len(fits)} slices, not {len(slices)}. Use the same --each.")
    must_fit = bool(must_fit or options.save_fit or options.smooth or options.outliers)
    are_sites = observations.sites is not None
    jobs = []
    for ((label, index), (numbers, periods)), saved in zip(slices, fits, strict=True):
        quantities = [observations.quantities[number][index] for number in numbers]
        parts = make_parts(quantities, are_sites, options, saved, periods is not None)
        job = Job(label, index, parts, numbers=numbers, periods=periods)
        if any(part.scale for part in parts):
            if stored is not None and saved is None:
                raise ValueError(f"The fit has no model for {label or 'these data'}. Drop --fit.")
            job = _with_scene(job, observations, options, saved)
            if must_fit or (job.scene and job.scene.wanted.any()):
                job = _with_relations(with_plan(job, options, saved))
        jobs.append(job)
    return jobs
