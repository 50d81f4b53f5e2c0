"""A problem on the device, with its steps padded to a usual length."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from .._inference.imputer import Imputer
from .._inference.models.base import Bound
from .._inference.threads import Threads
from .._solvers.iterative.gaps import Gaps
from .._solvers.measurement import Measurement
from .geometry import Lattice
from .problem import Parameters, Problem

_SPARE_CELLS = 20_000


def _usual_length(steps: int, sites: int) -> int:
    """Rounded up a little, so that a record that grows finds its programs compiled."""
    spare = max(steps // 16, min(8, _SPARE_CELLS // sites), 1)
    return steps + -steps % (1 << spare.bit_length() - 1) if steps > 1 else 1


def with_steps(values: np.ndarray, steps: int, axis: int = 0) -> np.ndarray:
    """Cut, or padded with zeros."""
    more = [(0, max(steps - n, 0) * (i == axis)) for i, n in enumerate(values.shape)]
    return np.pad(values, more).take(range(steps), axis)


def for_steps(parameters: Parameters, steps: int) -> Parameters:
    return {
        k: with_steps(v, steps, 1) if k == "log_step_scale" else v for k, v in parameters.items()
    }


def imputers_for(problem: Problem, threads: Threads) -> tuple[Imputer, Callable[[], Imputer]]:
    """One that takes any held-out cells for gaps, and a way to put them back."""
    model = problem.model
    by_site = not problem.geometry.image_axes
    if problem.sampling.imputation == "joint":
        model = model._padded(_usual_length(len(problem.y), problem.y[0].size))
    length = model._shape[0]
    flaws = jax.tree.map(lambda x: with_steps(x, length) if len(x) > 1 else x, problem.flaws)
    model = dataclasses.replace(model, _flaws=jax.device_put(flaws))

    def parts(y: Lattice, like: Gaps | None = None) -> tuple[Bound, Measurement, Gaps]:
        measurement = Measurement(y, problem.flaws)  # type: ignore[arg-type]
        gaps = measurement.gaps(by_site, like).padded(length)
        return model._bind(with_steps(y, length)), measurement, gaps

    first = Imputer(*parts(problem.held_out.rest if problem.held_out else problem.y), threads)
    return first, lambda: first.with_fewer_gaps(*parts(problem.y, first.gaps))
