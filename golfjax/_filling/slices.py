"""Fitting and predicting the slices of data in one piece."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._estimator.estimate import Estimate
from .._estimator.problem import Prediction, Progress
from .._inference.lockstep import WIDTH, in_lockstep
from .._inference.threads import FEWEST_CELLS, one_blas_thread
from .assemble.dataset import Result, assemble, fit_records
from .assemble.regions import with_members
from .assemble.summary import Summary
from .interpret.observations import Observations
from .options import Options
from .plan.fit_file import StoredFit
from .plan.jobs import Job, plan
from .progress import progress_bar

T = TypeVar("T")


class _Slice(NamedTuple):
    """With the best of its plans. One that needs no model has no estimate."""

    job: Job
    estimate: Estimate | None

    @classmethod
    def fitted(cls, job: Job, options: Options, progress: Progress) -> "_Slice":
        if job.plan is None:
            return cls(job, None)
        best, found = job.plan.judged(options.sampling, progress)
        return cls(dataclasses.replace(job, plan=best), found)

    def predict(self, options: Options, progress: Progress) -> Prediction | None:
        if self.estimate is None:
            return None
        scene = self.job.scene
        smoothed = scene.keep if scene and options.smooth else None
        return self.estimate.predict(progress, sampling=options.sampling, smoothed=smoothed)


def _are_one_batch(jobs: Sequence[Job], options: Options) -> bool:
    """Many small slices are. A NumPyro sampler's state is more than plain arrays."""
    plans = [job.plan for job in jobs if job.plan]
    are_small = all(own.scene.values.size < FEWEST_CELLS for own in plans)
    are_plain = all(own.design.family.adapts for own in plans) and options.imputation == "joint"
    return len(plans) >= WIDTH and are_small and are_plain


def _for_each(
    function: Callable[[int, Progress], T], jobs: Sequence[Job], options: Options
) -> list[T]:
    """Of the number of each job."""
    each: Callable = in_lockstep if _are_one_batch(jobs, options) else map
    with progress_bar(options.quiet) as progress, one_blas_thread:
        return list(each(lambda number: function(number, progress), range(len(jobs))))


def fill_scene(observations: Observations, options: Options) -> Result:
    """It keeps no fit, so each slice is predicted as soon as it is fitted."""
    jobs = plan(observations, options)
    drawing = with_members(options)

    def filled(number: int, progress: Progress) -> tuple[Job, Prediction | None]:
        own = _Slice.fitted(jobs[number], options, progress)
        return own.job, own.predict(drawing, progress)

    judged, predictions = zip(*_for_each(filled, jobs, options), strict=True)
    return assemble(observations, list(judged), list(predictions), drawing)


@dataclasses.dataclass(frozen=True)
class FittedScene:
    observations: Observations
    slices: list[_Slice]

    @classmethod
    def of(
        cls, observations: Observations, options: Options, must_fit: bool = False
    ) -> "FittedScene":
        jobs = plan(observations, options, must_fit)

        def fitted(number: int, progress: Progress) -> _Slice:
            own = _Slice.fitted(jobs[number], options, progress)
            if own.estimate and len(jobs) > 1:
                own.estimate.lighten()
            return own

        return cls(observations, _for_each(fitted, jobs, options))

    @property
    def jobs(self) -> list[Job]:
        return [own.job for own in self.slices]

    def predict(self, options: Options) -> list[Prediction | None]:
        def predicted(number: int, progress: Progress) -> Prediction | None:
            return self.slices[number].predict(options, progress)

        return _for_each(predicted, self.jobs, options)

    def fill(self, options: Options) -> Result:
        return assemble(self.observations, self.jobs, self.predict(options), options)

    def stored(self, options: Options) -> tuple[StoredFit, Summary]:
        """A chain gives its draws of the parameters only as it runs, so it is run with no gaps."""

        def without_gaps(number: int, progress: Progress) -> Prediction | None:
            found = self.slices[number].estimate
            if found is None:
                return None
            return found.predict(progress, wanted=np.zeros_like(found.problem.wanted))

        summary = Summary(self.observations.notes)
        fit = StoredFit([], fit_records(self.observations, options))
        predictions = _for_each(without_gaps, self.jobs, options)
        for job, prediction in zip(self.jobs, predictions, strict=True):
            if not (job.plan and prediction):
                fit.models.append(None)
                continue
            summary.add(job, prediction, options.method_name)
            fit.models.append(job.plan.fitted(prediction))
        return fit, summary
