"""What the draws say of observed cells: the signal under the noise, and which are outliers."""

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._core.imputation import assemble, conditional_factors
from ..._core.measurement import Measurement
from ..blocks.base import runner
from ..compilation import program
from ..observation import Values, observation
from .chains import Draw
from .moments import Marginals

_is_outlier = program(Measurement.is_outlier)


@program
def _signal(model: Partial, values: Values, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Its mean and a draw of it, given a completed field."""
    covariance, mean, field = observation(runner(model)(values), None)
    centre, draw = (
        mean + assemble(covariance, conditional_factors(covariance, field - mean, *keys), None)
        for keys in ((), jax.random.split(key))
    )
    return centre, draw


class Signal:
    """Running moments of the noise-free field at some cells."""

    def __init__(
        self, model: Partial, cells: Bool[np.ndarray, "steps *sites"], key: PRNGKeyArray
    ) -> None:
        self._model, self._cells, self._key, self._count = model, cells, key, 0
        self._mean, self._squares = np.zeros((2, cells.sum()))

    def offer(self, draw: Draw) -> None:
        self._count += 1
        key = jax.random.fold_in(self._key, self._count)
        found = _signal(self._model, draw.parameters | draw.drawn, key)
        centre, value = (np.asarray(field)[self._cells] for field in found)
        surprise = centre - self._mean
        self._mean += surprise / self._count
        self._squares += surprise * (centre - self._mean) + (value - centre) ** 2

    def marginals(self) -> Marginals:
        return Marginals(self._mean, np.sqrt(self._squares / self._count))


class Outliers:
    """The share of draws in which each observation is far from the field."""

    def __init__(self, measurement: Measurement) -> None:
        self._measurement, self._count = measurement, 0
        self._hits = np.zeros(measurement.data.shape)

    def offer(self, draw: Draw) -> None:
        self._hits += np.asarray(_is_outlier(self._measurement, draw.drawn["y_filled"]))
        self._count += 1

    def probabilities(self) -> Float[np.ndarray, "steps *sites"]:
        return self._hits / self._count
