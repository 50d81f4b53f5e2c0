"""The pooled model's posterior from a sample of its factors.

Neighbours in wavenumber share a kernel, so all the long waves and a weighted sample of the short
ones tell nearly as much as the whole field, at a cost that does not grow with the grid.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._inference.map.objective import Statistics
from ..._inference.models.base import FactorModel, Model
from ..._inference.observation import Values

_FEWEST_FACTORS = 32
# A factor's chance to be chosen falls as this power of its rank in smoothness.
_DECAY = 0.7


class _Choice(NamedTuple):
    factors: Int[np.ndarray, " chosen"]
    weights: Float[np.ndarray, " chosen"]


@dataclasses.dataclass(frozen=True)
class FactorSample:
    """In parts of one size, which share a program, fit in a cache and can run side by side."""

    model: FactorModel
    parts: list[_Choice]
    rough: _Choice

    def summarise(self, drawn: Values) -> Statistics:
        every_factor = self.model.factors_of(drawn)

        def read(choice: _Choice) -> Values:
            factors = every_factor[:, choice.factors]
            return jax.device_put(
                {"factors": factors, "chosen": choice.factors, "weights": choice.weights}
            )

        return Statistics(list(map(read, self.parts)), read(self.rough))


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
    model: Model, most_cells: float, rng: np.random.Generator
) -> FactorSample | None:
    """None if the likelihood has more to it than the factors."""
    by_factors = model.by_factors()
    spectrum = model.spectrum()
    if by_factors is None or spectrum is None:
        return None
    steps, *sites = model.outline().shape
    count = math.prod(sites)
    wanted = int(min(count, max(most_cells / steps, _FEWEST_FACTORS)))
    roughness = np.broadcast_to(spectrum.squared_wavenumbers, sites).ravel()
    order = np.lexsort((rng.random(count), roughness))
    per_part = max(most_cells / steps, _FEWEST_FACTORS) / 2
    parts = _dealt(_choose(order, wanted), max(round(wanted / per_part), 1))
    return FactorSample(by_factors, parts, _choose(order, len(parts[0].factors)))
