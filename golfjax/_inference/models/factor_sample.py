"""The pooled model's posterior from a sample of its factors.

Neighbours in wavenumber share a kernel, so all the long waves and a weighted sample of the short
ones tell nearly as much as the whole field, at a cost that does not grow with the grid.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float, Int

from ..._core.kalman import KalmanProcess
from ..._core.pytree import pytree
from ..._core.scans import prefers_parallel
from ..observation import Values
from .pooled import PooledModel

# The scale of a step is learned from the factors alone, and errs by 3% with this many.
_FEWEST_FACTORS, _FEWEST_WITH_SCALES = 32, 1024
# A factor's chance to be chosen falls as this power of its rank in smoothness.
_DECAY = 0.7


@pytree
class FactorSample:
    """A NumPyro model that reads the chosen factors from the site that `summarise` fills."""

    model: PooledModel
    chosen: Int[Array, " chosen"]
    weights: Float[Array, " chosen"]

    def __call__(self) -> None:
        model, factors = self.model, jnp.asarray(numpyro.param("factors"))
        kernel = model._kernel(lambda x: jnp.broadcast_to(x, model._ranks).ravel()[self.chosen])
        process = KalmanProcess(
            kernel, model._inputs, self.chosen.shape, prefers_parallel(*factors.shape)
        )
        # The steps' scales multiply to 1, so they add no Jacobian.
        terms = process.log_density(factors / model._step_scale()[:, None], model._noise_variance())
        numpyro.factor("y", self.weights @ terms)

    def summarise(self, drawn: Values) -> Values:
        model, field = self.model, np.asarray(drawn["y_filled"])
        if model._mean.shared is not None:
            field = field - np.asarray(model._mean.shared) @ np.asarray(
                drawn["shared_coefficients"]
            )
        field = field / np.asarray(model._site_scale)
        for matrix in model._loadings.matrices:
            field = np.tensordot(field, np.asarray(matrix), (1, 0))
        return {
            "factors": jax.device_put(field.reshape(len(field), -1)[:, np.asarray(self.chosen)])
        }


def _chances(count: int, wanted: int) -> Float[np.ndarray, " count"]:
    """They sum to `wanted`, and the first few are 1."""
    shape = np.arange(1.0, count + 1) ** -_DECAY
    scales = (wanted - np.arange(count)) / np.cumsum(shape[::-1])[::-1]
    return np.minimum(shape * scales[np.argmax(shape * scales <= 1 + 1e-9)], 1)


def sample_factors(
    model: PooledModel, most_cells: float, rng: np.random.Generator
) -> FactorSample | None:
    """None if the likelihood has more to it than the factors."""
    mean, (steps, *sites) = model._mean, model._shape
    is_plain = mean.per_site is None and mean.per_step is None and model._links is None
    if not (is_plain and model._is_unconstrained and model._ranks == tuple(sites)):
        return None
    count = math.prod(sites)
    fewest = _FEWEST_FACTORS if model._scaled_steps is None else _FEWEST_WITH_SCALES
    wanted = int(min(count, max(most_cells / steps, fewest)))
    squared = model._squared_wavenumbers(np.zeros(max(len(model._ordered) - 1, 0)), np)
    order = np.lexsort((rng.random(count), np.broadcast_to(squared, sites).ravel()))
    chances = _chances(count, wanted)
    places = np.searchsorted(np.cumsum(chances), np.arange(wanted) + 0.5)
    return FactorSample(model, *jax.device_put((order[places], 1 / chances[places])))
