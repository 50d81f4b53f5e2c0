"""The pooled model's posterior from a sample of its factors.

Neighbours in wavenumber share a kernel, so all the long waves and a weighted sample of the short
ones tell nearly as much as the whole field, at a cost that does not grow with the grid.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Float, Int

from ..._core.kalman import KalmanProcess
from ..._core.pytree import pytree
from ..._core.scans import prefers_parallel
from ..._inference.map.objective import Summary
from ..._inference.models.pooled import PooledModel
from ..._inference.observation import Values

# The scale of a step is learned from the factors alone, and errs by 3% with this many.
_FEWEST_FACTORS = 32
_FEWEST_WITH_SCALES = 1024
# A factor's chance to be chosen falls as this power of its rank in smoothness.
_DECAY = 0.7


@pytree
class _OfFactors:
    """A NumPyro model that reads some weighted factors from the sites that a summary fills."""

    pooled: PooledModel

    def __call__(self) -> None:
        model = self.pooled
        factors, chosen, weights = (
            jnp.asarray(numpyro.param(name)) for name in ("factors", "chosen", "weights")
        )
        kernel = model._kernel(lambda x: jnp.broadcast_to(x, model._ranks).ravel()[chosen])
        process = KalmanProcess(
            kernel, model._inputs, chosen.shape, prefers_parallel(*factors.shape)
        )
        # The steps' scales multiply to 1, so they add no Jacobian.
        terms = process.log_density(factors / model._step_scale()[:, None], model._noise_variance())
        numpyro.factor("y", weights @ terms)


class _Choice(NamedTuple):
    factors: Int[np.ndarray, " chosen"]
    weights: Float[np.ndarray, " chosen"]


@dataclasses.dataclass(frozen=True)
class FactorSample:
    """In parts of one size, which share a program, fit in a cache and can run side by side."""

    model: _OfFactors
    parts: list[_Choice]
    rough: _Choice

    def summarise(self, drawn: Values) -> Summary:
        model = self.model.pooled
        field = np.asarray(drawn["y_filled"])
        if model._mean.shared is not None:
            field = field - np.asarray(model._mean.shared) @ np.asarray(
                drawn["shared_coefficients"]
            )
        field = field / np.asarray(model._site_scale)
        for matrix in model._loadings.matrices:
            field = np.tensordot(field, np.asarray(matrix), (1, 0))

        def read(choice: _Choice) -> Values:
            factors = field.reshape(len(field), -1)[:, choice.factors]
            return jax.device_put(
                {"factors": factors, "chosen": choice.factors, "weights": choice.weights}
            )

        return Summary(list(map(read, self.parts)), read(self.rough))


def _chances(count: int, wanted: int) -> Float[np.ndarray, " count"]:
    """They sum to `wanted`, and the first few are 1."""
    shape = np.arange(1.0, count + 1) ** -_DECAY
    scales = (wanted - np.arange(count)) / np.cumsum(shape[::-1])[::-1]
    return np.minimum(shape * scales[np.argmax(shape * scales <= 1 + 1e-9)], 1)


def _choose(order: Int[np.ndarray, " count"], wanted: int) -> _Choice:
    chances = _chances(len(order), wanted)
    places = np.searchsorted(np.cumsum(chances), np.arange(wanted) + 0.5)
    return _Choice(order[places], 1 / chances[places])


def _dealt(choice: _Choice, parts: int) -> list[_Choice]:
    """Each part stands for the whole. Short ones are filled up with a factor of no weight."""
    factors, weights = (np.pad(own, (0, -len(own) % parts)) for own in choice)
    return [_Choice(factors[i::parts], parts * weights[i::parts]) for i in range(parts)]


def sample_factors(
    model: PooledModel, most_cells: float, rng: np.random.Generator
) -> FactorSample | None:
    """None if the likelihood has more to it than the factors."""
    mean = model._mean
    steps, *sites = model._shape
    is_plain = mean.per_site is None and mean.per_step is None and model._links is None
    if not (is_plain and model._is_unconstrained and model._ranks == tuple(sites)):
        return None
    count = math.prod(sites)
    fewest = _FEWEST_FACTORS if model._scaled_steps is None else _FEWEST_WITH_SCALES
    wanted = int(min(count, max(most_cells / steps, fewest)))
    squared = model._squared_wavenumbers(np.zeros(max(len(model._ordered) - 1, 0)), np)
    order = np.lexsort((rng.random(count), np.broadcast_to(squared, sites).ravel()))
    per_part = max(most_cells / steps, _FEWEST_FACTORS) / 2
    parts = _dealt(_choose(order, wanted), max(round(wanted / per_part), 1))
    return FactorSample(_OfFactors(model), parts, _choose(order, len(parts[0].factors)))
