"""From whatever the user has to a fit, and from that to a filled dataset, stage by stage."""

import dataclasses
import time
import warnings
from typing import Any

import numpy as np
import xarray as xr

from .._estimator.estimate import Estimate, estimate
from .._estimator.problem import Prediction
from .assemble.dataset import Result, assemble, fit_records
from .assemble.summary import Summary
from .interpret.observations import Observations, Opened, interpret, open_input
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
        estimates: list[Estimate | None] = []
        with progress_bar(options.quiet) as progress:
            for job in jobs:
                found = estimate(job.plan.problem(options.sampling), progress) if job.plan else None
                if found and len(jobs) > 1:
                    found.lighten()
                estimates.append(found)
        return cls(observations, jobs, estimates)

    def predict(self, options: Options) -> list[Prediction | None]:
        predictions: list[Prediction | None] = []
        with progress_bar(options.quiet) as progress:
            for job, found in zip(self.jobs, self.estimates, strict=True):
                smoothed = job.scene.keep if job.scene and options.smooth else None
                changes = {"sampling": options.sampling, "smoothed": smoothed}
                predictions.append(found.predict(progress, **changes) if found else None)
        return predictions

    def fill(self, options: Options, output: PathLike | None) -> Result:
        result = assemble(self.observations, self.jobs, self.predict(options), options)
        write(result, options, output)
        return result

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


def run_stages(
    data: Any, options: Options, output: PathLike | None = None, *, may_spawn: bool = False
) -> xr.Dataset | None:
    """A fit, and then its fill. A result that went to the output in pieces is not returned.

    `may_spawn` allows workers that nobody asked for. They import the main module again.
    """
    started = time.perf_counter()
    opened, options = open_data(data, options, output)
    if needs_tiles(opened, options, output, has_result=True):
        from .tiles.run import fill_in_tiles  # Dask is slow to import

        result = fill_in_tiles(opened, options, output, may_spawn)
    else:
        observations = interpret(opened, options)
        rehearse(observations, options, output)
        result = FittedScene.of(observations, options).fill(options, output)
    announce(result.summary, options, started)
    return None if result.dataset.chunks else result.dataset


def open_data(data: Any, options: Options, output: PathLike | None) -> tuple[Opened, Options]:
    """The lazy input, and the options with those of a saved fit."""
    compile_loops_whole()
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
