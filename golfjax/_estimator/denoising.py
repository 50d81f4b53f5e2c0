"""What the draws say of observed cells: the signal under the noise, and which are outliers."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.signal import assemble, conditional_factors
from .._inference.blocks.base import runner
from .._inference.compilation import program
from .._inference.models.base import Bound
from .._inference.observation import Values, observation
from .._solvers.measurement import Measurement
from .fitting.chain import State
from .problem import Marginals

_is_outlier = program(Measurement.is_outlier)


@program
def _signal(model: Callable, values: Values, seed: int) -> tuple[Array, Array]:
    """Its mean and a draw of it, given a completed field."""
    covariance, mean, field = observation(runner(model)(values), None)
    centre, draw = (
        mean + assemble(covariance, conditional_factors(covariance, field - mean, *keys), None)
        for keys in ((), jax.random.split(jax.random.key(seed)))
    )
    return centre, draw


class Signal:
    """Running moments of the noise-free field at some cells."""

    def __init__(
        self, model: Callable, cells: Bool[np.ndarray, "steps *sites"], rng: np.random.Generator
    ) -> None:
        self._model = model
        self._cells = cells
        self._rng = rng
        self._count = 0
        self._mean, self._squares = np.zeros((2, cells.sum()))

    def offer(self, draw: State) -> None:
        self._count += 1
        found = _signal(self._model, draw.parameters | draw.drawn, int(self._rng.integers(2**31)))
        centre, value = (np.asarray(field)[self._cells] for field in found)
        surprise = centre - self._mean
        self._mean += surprise / self._count
        self._squares += surprise * (centre - self._mean) + (value - centre) ** 2

    def marginals(self) -> Marginals:
        return Marginals(self._mean, np.sqrt(self._squares / self._count))


class Outliers:
    """The share of draws in which each observation is far from the field."""

    def __init__(self, bound: Bound) -> None:
        self._measurement = Measurement(bound.y, bound.model.error_model)
        self._count = 0
        self._hits = np.zeros(bound.y.shape)

    def offer(self, draw: State) -> None:
        self._hits += np.asarray(_is_outlier(self._measurement, draw.drawn["y_filled"]))
        self._count += 1

    def probabilities(self) -> Float[np.ndarray, "steps *sites"]:
        return self._hits / self._count
