"""From a variable's values to layers of a standard Gaussian field, and back."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

_FORWARD: dict[str, Callable] = {"none": np.positive, "sqrt": np.sqrt, "log": np.log}
_BACKWARD: dict[str, Callable] = {"none": np.positive, "sqrt": np.square, "log": np.exp}
_EM_STEPS = 300


class Transform(NamedTuple):
    name: str = "none"
    shift: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return _FORWARD[self.name](values + self.shift)

    def log_slopes(self, values: np.ndarray) -> np.ndarray:
        power = {"none": 1.0, "sqrt": 0.5, "log": 0.0}[self.name]
        return (power - 1) * np.log(values + self.shift) + np.log(power or 1)


def _log_with_knee(values: np.ndarray, knee: float) -> np.ndarray:
    return np.log(np.minimum(values, knee)) + np.maximum(values / knee - 1, 0)


def _exp_with_knee(logs: np.ndarray, knee: float) -> np.ndarray:
    excess = logs - np.log(knee)
    return knee * (np.exp(np.minimum(excess, 0)) + np.maximum(excess, 0))


@dataclasses.dataclass(frozen=True)
class Scale:
    """An angle has two layers: its cosine and its sine, measured from `heading`.

    It is reported from `lower` up to `lower + period`. The `shift` is added before a transform.
    Each scene has its own `centres`. They lie `offset` from its means, for what the bounds cut off.
    Above the `knee` a logarithm goes on as a straight line, so that no wide law explodes.
    """

    transform: str = "none"
    lower: float = -np.inf
    upper: float = np.inf
    period: float | None = None
    heading: float = 0.0
    spreads: Sequence[float] = (1.0,)
    centres: Sequence[float] = (0.0,)
    name: str = ""
    shift: float = 0.0
    offset: float = 0.0
    knee: float = np.inf

    @property
    def transform_name(self) -> str:
        return f"log(y + {self.shift:.3g})" if self.shift else self.transform

    @property
    def layers(self) -> int:
        return 2 if self.period else 1

    def unscaled(self, values: np.ndarray) -> list[np.ndarray]:
        if self.period:
            angles = 2 * np.pi * (values - self.heading) / self.period
            return [np.cos(angles), np.sin(angles)]
        if np.isfinite(self.knee):
            return [_log_with_knee(values + self.shift, self.knee + self.shift)]
        with np.errstate(divide="ignore"):
            return [_FORWARD[self.transform](values + self.shift)]

    def centred_on(self, values: np.ndarray) -> "Scale":
        _check_domain(values + self.shift, self.transform)
        centres = [np.nanmean(layer) + self.offset for layer in self.unscaled(values)]
        return dataclasses.replace(self, centres=centres)

    def encode(self, values: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.unscaled(values), self.centres, self.spreads, strict=True)
        return [(layer - centre) / spread for layer, centre, spread in parts]

    def encode_error(self, values: np.ndarray, error: np.ndarray) -> list[np.ndarray]:
        """To first order. An angle's error goes to both layers, as it may lie along either."""
        if self.period:
            return [2 * np.pi * error / self.period / spread for spread in self.spreads]
        return [self.encode(values + error)[0] - self.encode(values)[0]]

    @property
    def domain(self) -> tuple[float, float]:
        """The bounds, with that of the transform."""
        return self.lower if self.transform == "none" else max(self.lower, 0), self.upper

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds in the layer's units."""
        if self.period:
            return -np.inf, np.inf
        low, high = self.encode(np.array(self.domain, float))[0]
        return low, high

    def slopes(self, layer: np.ndarray) -> np.ndarray:
        """Of `decode`, over that at the centre."""
        if self.transform == "sqrt" and self.centres[0] > 0:
            return 1 + self.spreads[0] * layer / self.centres[0]
        return np.exp(self.spreads[0] * layer * (self.transform == "log"))

    def wrap(self, angles: np.ndarray) -> np.ndarray:
        return (angles - self.lower) % self.period + self.lower if self.period else angles

    def decode(self, layers: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        parts = [c + s * x for x, c, s in zip(layers, self.centres, self.spreads, strict=True)]
        if self.period:
            return self.wrap(
                self.heading + np.arctan2(parts[1], parts[0]) * self.period / (2 * np.pi)
            )
        if np.isfinite(self.knee):
            shifted = _exp_with_knee(parts[0], self.knee + self.shift)
            return np.clip(shifted - self.shift, *self.domain)
        unscaled = np.maximum(parts[0], 0) if self.transform == "sqrt" else parts[0]
        return np.clip(_BACKWARD[self.transform](unscaled) - self.shift, *self.domain)


def rounded(values: np.ndarray) -> np.ndarray:
    """Rounding far below any data's precision makes the fit the same in any units."""
    return np.round(values, 6)


def _check_domain(values: np.ndarray, transform: str) -> None:
    wrong = {"log": np.sum(values <= 0), "sqrt": np.sum(values < 0)}.get(transform)
    if wrong:
        needed, found = (
            ("positive", "zero or less") if transform == "log" else ("non-negative", "negative")
        )
        raise ValueError(
            f"--transform {transform} needs {needed} data, but {wrong} cells are {found}. Add an "
            "offset, mark them with --nodata, or drop the transform."
        )


def _censored_normal(values: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    """The mean and spread before values were cut off at the bounds: Tobin's estimate, by EM."""
    inside = values[(values > lower) & (values < upper)]
    piles = [(lower, -1, np.sum(values <= lower)), (upper, 1, np.sum(values >= upper))]
    totals = np.array([inside.sum(), inside @ inside])
    mean = 0.0
    sd = 1.0
    for _ in range(_EM_STEPS):
        sums = totals.copy()
        for bound, side, count in (pile for pile in piles if pile[2]):
            score = side * (bound - mean) / sd
            excess = side * sd * np.exp(-(score**2) / 2 - log_ndtr(-score)) / np.sqrt(2 * np.pi)
            sums += count * np.array([mean + excess, mean**2 + sd**2 + excess * (bound + mean)])
        mean = sums[0] / len(values)
        sd = np.sqrt(sums[1] / len(values) - mean**2)
    return mean, sd


def _uncensored(scale: Scale, values: np.ndarray) -> Scale:
    """So that the field is standard where the bounds hide it too."""
    [layer] = scale.encode(values[~np.isnan(values)])
    lower, upper = scale.limits
    is_inside = (layer > lower) & (layer < upper)
    if is_inside.all() or not is_inside.any():
        return scale
    mean, sd = _censored_normal(layer, lower, upper)
    [spread] = scale.spreads
    wider = dataclasses.replace(scale, offset=float(spread * mean), spreads=[float(spread * sd)])
    return wider.centred_on(values)


def choose_scale(
    values: np.ndarray, transform: Transform, bounds: tuple[float, float], period: float | None
) -> Scale:
    # Zeros and floods together make for a logarithm whose spread is many units.
    knee = float(np.nanmax(values)) if transform.shift else np.inf
    scale = Scale(transform.name, *bounds, shift=transform.shift, knee=knee)
    if period:
        heading = np.angle(np.nanmean(np.exp(2j * np.pi * values / period))) * period / (2 * np.pi)
        # One negative value, however often it comes, is a marker and no convention.
        below = values[values < 0]
        above = values[values > period / 2]
        is_signed = len(np.unique(below)) > 1 and len(below) > len(above)
        lower = -period / 2 if is_signed else 0.0
        scale = Scale("none", lower, lower + period, period, float(heading))
    scale = scale.centred_on(values)
    spreads = [float(np.nanstd(layer)) or 1.0 for layer in scale.unscaled(values)]
    scale = dataclasses.replace(scale, spreads=spreads)
    return scale if period else _uncensored(scale, values)
