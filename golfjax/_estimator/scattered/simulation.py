"""Draws from the prior at any places, as sums of random waves."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from .model import TWICE_SMOOTHNESS, Parameters, Places

_WAVES = 600  # of each component
_CHUNK = 4000


class Waves(NamedTuple):
    """The last entry of each wave vector is its frequency in time."""

    vectors: Float[np.ndarray, "dimensions+1 waves"]
    amplitudes: Float[np.ndarray, "2*waves members"]

    @classmethod
    def drawn(cls, parameters: Parameters, members: int, rng: np.random.Generator) -> "Waves":
        """A Matérn spectrum is a Student's t.

        What kriging leaves is the short waves, so more are drawn than their share, and weigh less.
        """
        evenly = (np.arange(_WAVES) + 0.5) / _WAVES
        vectors = []
        sizes = []
        for number, log_variance in enumerate(np.asarray(parameters.log_variances)):
            degrees = TWICE_SMOOTHNESS[number]
            lengths = np.sqrt(degrees / chdtri(degrees, 1 - evenly**3))
            in_space = lengths * rng.normal(size=(len(parameters.grain), _WAVES))
            in_space /= np.exp(float(parameters.log_ranges[number]))
            in_time = rng.standard_t(degrees, _WAVES) / np.exp(
                float(parameters.log_durations[number])
            )
            vectors.append(np.vstack([in_space, in_time]))
            sizes.append(np.sqrt(np.exp(log_variance) * 3 * evenly**2 / _WAVES))
        both = np.tile(np.concatenate(sizes), 2)[:, None]
        amplitudes = both * rng.normal(size=(len(both), members))
        return cls(np.hstack(vectors), amplitudes.astype(np.float32))

    def _at_points(self, points: np.ndarray) -> Float[np.ndarray, "points members"]:
        turns = points @ (self.vectors / (2 * np.pi))
        # Within one turn, single precision is ample, and its sines are ten times faster.
        angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        return np.hstack([np.cos(angles), np.sin(angles)]) @ self.amplitudes

    def at(self, places: Places) -> Float[np.ndarray, "places members"]:
        """Of places that have been stretched."""
        draws = np.zeros((len(places.time), self.amplitudes.shape[1]), np.float32)
        for start in range(0, len(draws) if draws.size else 0, _CHUNK):
            rows = slice(start, start + _CHUNK)
            for node in places.space[rows].transpose(1, 0, 2):
                draws[rows] += self._at_points(np.column_stack([node, places.time[rows]]))
        return draws / places.space.shape[1]
