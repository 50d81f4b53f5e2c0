"""From whatever the user has to a fit, and from that to a filled dataset, stage by stage."""

import dataclasses
import time
import warnings
from typing import Any

import numpy as np
import xarray as xr

from .._estimator.estimate import Estimate
from .._estimator.problem import Prediction
from .._inference.compilation import Programs
from .._inference.threads import one_blas_thread
from .assemble.dataset import Result, assemble, fit_records
from .assemble.regions import Regions, with_members
from .assemble.summary import Summary
from .interpret.observations import Observations, Opened, interpret, open_input
from .maps.run import ScatteredFill, is_scattered
from .options import Options, PathLike
from .plan.fit_file import StoredFit, with_saved_choices
from .plan.jobs import Job, plan
from .plan.pieces import needs_tiles
from .process import compile_loops_whole
from .progress import progress_bar
from .read.source import read
from .write.outputs import check_outputs, rehearse, write


@dataclasses.dataclass(frozen=True)
class FittedScene:
    """Data in one piece, with an estimate for each slice that needs one."""

    observations: Observations
    jobs: list[Job]
    estimates: list[Estimate | None]

    @classmethod
    def of(
        cls, observations: Observations, options: Options, must_fit: bool = False
    ) -> "FittedScene":
        jobs = plan(observations, options, must_fit)
        estimates: list[Estimate | None] = [None] * len(jobs)
        with progress_bar(options.quiet) as progress, one_blas_thread:
            for number, job in enumerate(jobs):
                if job.plan is None:
                    continue
                best, found = job.plan.judged(options.sampling, progress)
                if len(jobs) > 1:
                    found.lighten()
                jobs[number] = dataclasses.replace(job, plan=best)
                estimates[number] = found
        return cls(observations, jobs, estimates)

    def predict(self, options: Options) -> list[Prediction | None]:
        predictions: list[Prediction | None] = []
        with progress_bar(options.quiet) as progress, one_blas_thread:
            for job, found in zip(self.jobs, self.estimates, strict=True):
                smoothed = job.scene.keep if job.scene and options.smooth else None
                changes = {"sampling": options.sampling, "smoothed": smoothed}
                predictions.append(found.predict(progress, **changes) if found else None)
        return predictions

    def fill(self, options: Options) -> Result:
        return assemble(self.observations, self.jobs, self.predict(options), options)

    def stored(self, options: Options) -> tuple[StoredFit, Summary]:
        """A chain gives its draws of the parameters only as it runs, so it is run with no gaps."""
        summary = Summary(self.observations.notes)
        fit = StoredFit([], fit_records(self.observations, options))
        with progress_bar(options.quiet) as progress:
            for job, found in zip(self.jobs, self.estimates, strict=True):
                if not (job.plan and found):
                    fit.models.append(None)
                    continue
                prediction = found.predict(progress, wanted=np.zeros_like(found.problem.wanted))
                summary.add(job, prediction, options.method_name)
                fit.models.append(job.plan.fitted(prediction))
        return fit, summary


def _regions(opened: Opened, array: xr.DataArray, options: Options) -> Regions | None:
    if options.regions is None:
        return None
    return Regions.of(opened.dataset, opened.files, array, options, opened.notes)


def _fill_one_piece(opened: Opened, options: Options, output: PathLike | None) -> Result:
    observations = interpret(opened, options)
    regions = _regions(opened, observations.array, options)
    rehearse(observations, options, output)
    result = FittedScene.of(observations, options).fill(with_members(options))
    result = regions.added_to(result, options) if regions else result
    write(result, options, output)
    return result


def _fill_scattered(opened: Opened, options: Options, output: PathLike | None) -> Result:
    drawing = with_members(options)
    scattered = ScatteredFill.of(opened, drawing)
    regions = _regions(opened, scattered.targets[0].array, options)
    blank = dataclasses.replace(
        scattered.observations, dataset=scattered.dataset, quantities=scattered.targets
    )
    rehearse(blank, options, output)
    result = scattered.assemble(scattered.predict(drawing), drawing)
    result = regions.added_to(result, options) if regions else result
    figure = None
    if options.plot is not None:
        from .maps.plots import plot_map  # matplotlib is slow to import

        figure = plot_map(result.dataset, result.names[0], scattered.sources[0][0])
    write(result, options, output, figure)
    return result


def run_stages(
    data: Any, options: Options, output: PathLike | None = None, *, may_spawn: bool = False
) -> xr.Dataset | None:
    """A fit, and then its fill. A result that went to the output in pieces is not returned.

    `may_spawn` allows workers that nobody asked for. They import the main module again.
    """
    started = time.perf_counter()
    opened, options = open_data(data, options, output)
    if is_scattered(opened, options):
        result = _fill_scattered(opened, options, output)
    elif needs_tiles(opened, with_members(options), output, has_result=True):
        from .tiles.run import fill_in_tiles  # Dask is slow to import

        result = fill_in_tiles(opened, options, output, may_spawn)
    else:
        result = _fill_one_piece(opened, options, output)
    announce(result.summary, options, started)
    return None if result.dataset.chunks else result.dataset


def open_data(data: Any, options: Options, output: PathLike | None) -> tuple[Opened, Options]:
    """The lazy input, and the options with those of a saved fit."""
    compile_loops_whole()
    Programs.forget_if_many()
    check_outputs(data, options, output)
    source = read(data, options)
    options = with_saved_choices(options, source.fit)
    return open_input(source, options), options


def announce(summary: Summary, options: Options, started: float) -> None:
    if not options.quiet:
        print(summary.text(time.perf_counter() - started))
    warn(summary)


def warn(summary: Summary) -> None:
    for message, category in summary.warnings:
        warnings.warn(message, category, stacklevel=5)
