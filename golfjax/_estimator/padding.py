"""A problem on the device, with its steps padded to a usual length."""

import jax
import numpy as np

from .._inference.imputer import Imputer
from .._inference.models.base import Bound
from .._solvers.choice import FILLING, FITTING, SAMPLING, Work, choose_solver
from .._solvers.measurement import Measurement
from .._solvers.protocol import Pattern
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


def _work(problem: Problem) -> Work:
    if problem.sampling.method == "mcmc" or not problem.error_model.is_gaussian:
        return SAMPLING
    given = problem.parameters
    has_one_draw = given is not None and all(len(draws) == 1 for draws in given.values())
    return FILLING if has_one_draw else FITTING


class Padded:
    """A problem's model at a usual length, and imputers for its data."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        if problem.sampling.imputation == "joint":
            model = model.padded(_usual_length(len(problem.y), problem.y[0].size))
        self._problem = problem
        self._steps = model.outline().shape[0]
        error_model = jax.tree.map(
            lambda x: with_steps(x, self._steps) if len(x) > 1 else x, problem.error_model
        )
        self._model = model.with_error_model(jax.device_put(error_model))

    def _parts(self, y: Lattice) -> tuple[Bound, Measurement, Pattern]:
        measurement = Measurement(y, self._problem.error_model)  # type: ignore[arg-type]
        image_axes = self._problem.geometry.image_axes
        pattern = measurement.pattern(not image_axes, self._steps - len(y))
        periodic = tuple(axis for axis, wraps in image_axes.items() if wraps)
        # With any held-out cells, so that the same programs serve when they are put back.
        pattern = pattern._replace(seen=~np.isnan(self._problem.y), periodic=periodic)
        return self._model.bind(with_steps(y, self._steps)), measurement, pattern

    def imputer(self, y: Lattice, may_link: bool) -> Imputer:
        bound, measurement, pattern = self._parts(y)
        outline = self._model.outline()._replace(has_links=may_link)
        work = _work(self._problem)._replace(coefficients=self._model.coefficient_count)
        return Imputer(bound, measurement, pattern, choose_solver(outline, pattern, work))

    def with_all_cells(self, imputer: Imputer) -> Imputer:
        """With the held-out cells put back."""
        return imputer.with_fewer_gaps(*self._parts(self._problem.y))
