"""The predictive law of each cell: symmetric in the model's layers, and then decoded."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from ..._estimator.scales import Scale
from ..._estimator.spread.tails import greatest_weight, normal_scores, stretched

Cells = Float[np.ndarray, " cells"]

_REACH = 9.0  # standard deviations
_FARTHEST = 38.0  # whose chance a float can hold
_NODES = 64
_ANGLE_POINTS = 987  # a Fibonacci number, whose lattice covers the square evenly
_ANGLE_SCORES = np.linspace(-3, 3, 25)
_CHUNK = 2000
_TINY = 1e-100
_MOST_LOG_LENGTHENING = 0.5


@dataclasses.dataclass(frozen=True)
class Law:
    """`means` and `sds` have a row for each layer. `tails` is the weight of each cell's tails."""

    scale: Scale
    means: Float[np.ndarray, "layers cells"]
    sds: Float[np.ndarray, "layers cells"]
    tails: Cells | float = dataclasses.field(default=0.0, kw_only=True)

    def _at(self, score: np.ndarray | float) -> Cells:
        return self.scale.decode([self.means[0] + stretched(score, self.tails) * self.sds[0]])

    def _score(self, layer: Cells | float) -> Cells:
        errors = (layer - self.means[0]) / np.maximum(self.sds[0], _TINY)
        return normal_scores(errors, self.tails)

    def member(self, departures: Float[np.ndarray, "layers cells"]) -> Cells:
        """From a joint normal draw, less its mean."""
        return self._at(departures[0] / np.maximum(self.sds[0], _TINY))

    def between(self, lower: Cells, upper: Cells) -> "Law":
        """Given that each value lies within limits of its own."""
        limits = np.clip([lower, upper], *self.scale.domain)
        low, high = (self._score(self.scale.encode(limit)[0]) for limit in limits)
        # A limit on a bound leaves the pile there whole.
        low = np.where(lower <= self.scale.domain[0], -np.inf, low)
        high = np.where(upper >= self.scale.domain[1], np.inf, high)
        return TruncatedLaw(self.scale, self.means, self.sds, low, high, limits, tails=self.tails)

    def moments(self) -> tuple[Cells, Cells]:
        """The mean and standard deviation, from the mass at each bound and a quadrature."""
        scale = self.scale
        sd = self.sds[0]
        median = self._at(0.0)
        if scale.transform == "none" and np.isinf(scale.limits).all():
            return median, scale.spreads[0] * sd
        # A logarithm's second moment comes from far up the tail.
        is_exponential = scale.transform == "log" and np.isinf(scale.knee)
        top = _REACH + 2 * scale.spreads[0] * sd * is_exponential
        low, high = (np.clip(self._score(limit), -_REACH, top) for limit in scale.limits)
        first, second = np.zeros((2, len(sd)))
        piles = [(low, ndtr(low)), (high, ndtr(-high))]
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        scores = ((high + low + node * (high - low)) / 2 for node in nodes)
        between = (
            (score, weight * (high - low) / 2 * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))
            for score, weight in zip(scores, weights, strict=True)
        )
        for part in (piles, between):
            for score, mass in part:
                departure = self._at(score) - median
                first = first + mass * departure
                second = second + mass * departure**2
        return np.clip(median + first, scale.lower, scale.upper), np.sqrt(
            np.maximum(second - first**2, 0)
        )

    def quantile(self, probability: float) -> Cells:
        return self._at(ndtri(probability))

    def near(self, values: Cells) -> Cells:
        """The values as they compare with the quantiles."""
        return values


@dataclasses.dataclass(frozen=True)
class TruncatedLaw(Law):
    """Only the scores from `low` to `high` are left, which are those of the `limits`."""

    low: Cells
    high: Cells
    limits: Float[np.ndarray, "2 cells"]

    def _at(self, score: np.ndarray | float) -> Cells:
        # Far up the tail, only the mirror image has any precision.
        side = np.where(self.low > 0, -1, 1)
        shares = ndtr(-score) * ndtr(side * self.low) + ndtr(score) * ndtr(side * self.high)
        inside = np.clip(side * ndtri(shares), -_FARTHEST, _FARTHEST)
        return np.clip(super()._at(inside), *self.limits)

    def moments(self) -> tuple[Cells, Cells]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        values = np.array([self._at(node) for node in nodes])
        mean = np.average(values, 0, weights)
        return mean, np.sqrt(np.average((values - mean) ** 2, 0, weights))


class AngleLaw(Law):
    """Quantiles count from the opposite of the mean direction, and are not wrapped."""

    def member(self, departures: Float[np.ndarray, "layers cells"]) -> Cells:
        return self.scale.decode(self.means + departures)

    @functools.cached_property
    def _summaries(self) -> Float[np.ndarray, "2+scores cells"]:
        period = self.scale.period or 1
        index = np.arange(_ANGLE_POINTS)
        points = ndtri((np.array([index, index * 610 % _ANGLE_POINTS]) + 0.5) / _ANGLE_POINTS)
        found = np.empty((2 + len(_ANGLE_SCORES), self.means.shape[1]))
        for start in range(0, found.shape[1], _CHUNK):
            cells = slice(start, start + _CHUNK)
            layers = self.means[:, None, cells] + self.sds[:, None, cells] * points[..., None]
            turns = np.exp(2j * np.pi / period * self.scale.decode(list(layers)))
            mean = np.angle(turns.mean(0))
            away = np.angle(turns * np.exp(-1j * mean))
            summaries = (
                mean,
                np.sqrt(np.mean(away**2, 0)),
                *np.quantile(away, ndtr(_ANGLE_SCORES), 0),
            )
            found[:, cells] = period / (2 * np.pi) * np.array(summaries)
        return found

    def moments(self) -> tuple[Cells, Cells]:
        """The mean direction, and the root mean square of the shorter way round from it."""
        return self.scale.wrap(self._summaries[0]), self._summaries[1]

    def quantile(self, probability: float) -> Cells:
        weights = [
            np.interp(ndtri(probability), _ANGLE_SCORES, unit)
            for unit in np.eye(len(_ANGLE_SCORES))
        ]
        return self.moments()[0] + np.array(weights) @ self._summaries[2:]

    def near(self, values: Cells) -> Cells:
        mean = self.moments()[0]
        period = self.scale.period or 1
        return mean + (values - mean + period / 2) % period - period / 2


def law_of(scale: Scale, means: np.ndarray, sds: np.ndarray, tails: Cells | float = 0.0) -> Law:
    """A wide logarithm has a long tail already, and any more would carry off its mean."""
    if scale.transform == "log":
        sds_of_log = np.maximum(scale.spreads[0] * sds[0], _TINY)
        tails = np.minimum(tails, greatest_weight(_MOST_LOG_LENGTHENING / sds_of_log))
    return (AngleLaw if scale.period else Law)(scale, means, sds, tails=tails)
