"""The mean, the spread and joint draws at any places, and their calibration."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from ..._inference.compilation import program
from ..geometry import Geometry
from ..problem import Tick
from ..spread.calibration import Calibration, calibrate, for_few_observations
from .fitting import MOST_FOR_EXACT, Neighbourhood, fit_block, whitened
from .model import Parameters, Places
from .neighbours import Groups, Neighbours, compact_groups, points_of, speeds
from .simulation import Waves

# Neighbours of a lone target, and of a group of them.
_NEIGHBOURS = 100
_SHARED_NEIGHBOURS = 200
_LARGEST_GROUP = 64
_GROUPS_IN_A_BATCH = 128
_LEFT_OUT = 1000
_FOLDS = 5
_FEWEST_PLACES = 2 * _FOLDS


class AtTargets(NamedTuple):
    """`departures` are those of joint normal draws from the mean."""

    mean: Float[np.ndarray, "*targets"]
    sd: Float[np.ndarray, "*targets"]
    departures: Float[np.ndarray, "*targets members"]


class _Group(NamedTuple):
    """With draws from the prior of the readings and of the targets."""

    block: Neighbourhood
    targets: Places
    drawn_readings: Float[np.ndarray, "*groups neighbours members"]
    drawn_targets: Float[np.ndarray, "*groups size members"]


@partial(program, statics=1)
@jax.default_matmul_precision("highest")
def _krige(has_time: bool, parameters: Parameters, groups: _Group) -> AtTargets:
    def one(group: _Group) -> AtTargets:
        block, targets, drawn_readings, drawn_targets = group
        root, white = whitened(parameters, block, has_time)
        cross = parameters.covariance(block.places, targets, has_time) * block.present[:, None]
        gains = solve_triangular(root, cross, lower=True)
        prior = jnp.sum(jnp.exp(parameters.log_variances)) + parameters.noise(targets)
        # The neighbours say how rough this part of the field is.
        degrees = jnp.exp(parameters.log_degrees)
        size: Array = jnp.sqrt((degrees + white @ white) / (degrees + jnp.sum(block.present)))
        sd = jnp.sqrt(jnp.maximum(prior - jnp.sum(gains**2, 0), 0))
        explained = solve_triangular(root, gains, lower=True, trans="T").T @ drawn_readings
        mean = parameters.mean(targets) + white @ gains
        return AtTargets(mean, size * sd, size * (drawn_targets - explained))  # type: ignore[arg-type]

    return jax.lax.map(one, groups)


@dataclasses.dataclass(frozen=True)
class LocalKriging:
    parameters: Parameters
    readings: Places
    values: Float[np.ndarray, " readings"]
    has_time: bool

    def _stretched(self, places: Places) -> Places:
        return places._replace(space=places.space @ np.asarray(self.parameters.stretch()))

    def _place_numbers(self) -> Int[np.ndarray, " readings"]:
        return np.unique(self.readings.space[:, 0], axis=0, return_inverse=True)[1].ravel()

    def _neighbour_count(self, group_size: int) -> int:
        if len(self.values) <= MOST_FOR_EXACT:
            return len(self.values)
        return _NEIGHBOURS if group_size < 4 else _SHARED_NEIGHBOURS

    def _drawn(self, waves: Waves, places: Places, rng: np.random.Generator) -> np.ndarray:
        field = waves.at(places)
        sds = np.sqrt(np.asarray(self.parameters.noise(places), np.float32))
        return field + sds[:, None] * rng.standard_normal(field.shape, np.float32)

    def _in_groups(
        self, targets: Places, groups: Groups, members: int, seed: int, tick: Tick
    ) -> AtTargets:
        """Targets that are the readings themselves are left out, with all others at their place."""
        rng = np.random.default_rng(seed)
        apart = self._place_numbers() if targets is self.readings else None
        readings = self._stretched(self.readings)
        targets = self._stretched(targets)
        waves = Waves.drawn(self.parameters, members, rng)
        drawn_readings = self._drawn(waves, readings, rng)
        drawn_targets = self._drawn(waves, targets, rng)
        neighbours = Neighbours(readings, speeds(self.parameters, self.has_time))
        count = self._neighbour_count(groups.shape[1])
        zeros = np.zeros(len(targets.time))
        found = AtTargets(zeros, zeros.copy(), np.zeros_like(drawn_targets))
        width = min(_GROUPS_IN_A_BATCH, len(groups))
        for batch in np.resize(groups, (-(-len(groups) // width), width, groups.shape[1])):
            near, present = neighbours.near(targets, batch, count, apart)
            block = Neighbourhood(readings.take(near), self.values[near], present)
            inputs = _Group(block, targets.take(batch), drawn_readings[near], drawn_targets[batch])
            for whole, part in zip(
                found, _krige(self.has_time, self.parameters, inputs), strict=True
            ):
                whole[batch] = part
            tick()
        return found

    def _by_folds(self, seed: int, tick: Tick) -> Float[np.ndarray, " readings"]:
        """Each reading's error over its spread, by a fit without it. Few readings flatter a fit."""
        rng = np.random.default_rng(seed)
        places = self._place_numbers()
        folds = rng.permutation(places.max() + 1)[places] % _FOLDS
        every = np.arange(len(places))[None]
        no_draws = np.zeros((*every.shape, 0), np.float32)
        scores = np.zeros(len(places))
        for is_out in (folds == fold for fold in range(_FOLDS)):
            block = Neighbourhood(self.readings.take(every), self.values[every], ~is_out[every])
            parameters = fit_block(block, self.has_time, tick)
            stretched = parameters.stretched(block.places)
            group = _Group(block._replace(places=stretched), stretched, no_draws, no_draws)
            [mean], [sd], _ = _krige(self.has_time, parameters, group)
            scores[is_out] = np.asarray((self.values - mean) / sd)[is_out]
        return scores

    def calibration(self, seed: int, tick: Tick) -> Calibration:
        """By leaving out places of the first source."""
        own = np.flatnonzero(self.readings.source == 0)
        places = self._place_numbers()
        if len(np.unique(places[own])) < _FEWEST_PLACES:
            return for_few_observations(len(self.values))
        affordable = _LEFT_OUT // self.readings.space.shape[1]
        tried = np.random.default_rng(seed).permutation(own)[:affordable, None]
        if len(self.values) <= MOST_FOR_EXACT:
            squares = self._by_folds(seed, tick)[tried] ** 2
        else:
            mean, sd, _ = self._in_groups(self.readings, tried, 0, seed, tick)
            squares = ((self.values[tried] - mean[tried]) / sd[tried]) ** 2
        holes = 1 + places[tried]
        found = calibrate(Geometry(False, {}), holes, squares, np.ones(squares.shape))
        ratio = found.ratios.mean()
        if len(self.values) <= MOST_FOR_EXACT:  # the model's own spread deserves no benefit
            ratio = max(ratio, squares.mean())
        if found.tails:
            return found._replace(ratios=ratio)
        # However long their records, a few places say little of how places differ.
        few = for_few_observations(len(np.unique(holes)))
        return few._replace(ratios=few.ratios * ratio)

    def predict(self, targets: Places, members: int, seed: int, tick: Tick) -> AtTargets:
        """Targets that lie closer together than the readings share their neighbours."""
        count = len(targets.time)
        if not count:
            return AtTargets(np.zeros(0), np.zeros(0), np.zeros((0, members)))
        size = int(np.clip(8 * count / len(self.values), 1, _LARGEST_GROUP))
        if len(self.values) <= MOST_FOR_EXACT:
            size = min(count, MOST_FOR_EXACT)
        speed = max(speeds(self.parameters, self.has_time))
        groups = compact_groups(points_of(self._stretched(targets), speed), size)
        return self._in_groups(targets, groups, members, seed, tick)
