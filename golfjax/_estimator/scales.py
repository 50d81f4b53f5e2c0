"""From a variable's values to layers of a standard Gaussian field, and back."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

_FORWARD: dict[str, Callable] = {"none": np.positive, "sqrt": np.sqrt, "log": np.log}
_BACKWARD: dict[str, Callable] = {"none": np.positive, "sqrt": np.square, "log": np.exp}


@dataclasses.dataclass(frozen=True)
class Scale:
    """An angle has two layers: its cosine and its sine, measured from `heading`.

    It is reported from `lower` up to `lower + period`. Each scene has its own `centres`.
    """

    transform: str = "none"
    lower: float = -np.inf
    upper: float = np.inf
    period: float | None = None
    heading: float = 0.0
    spreads: Sequence[float] = (1.0,)
    centres: Sequence[float] = (0.0,)
    name: str = ""

    @property
    def layers(self) -> int:
        return 2 if self.period else 1

    def unscaled(self, values: np.ndarray) -> list[np.ndarray]:
        if self.period:
            angles = 2 * np.pi * (values - self.heading) / self.period
            return [np.cos(angles), np.sin(angles)]
        with np.errstate(divide="ignore"):
            return [_FORWARD[self.transform](values)]

    def centred_on(self, values: np.ndarray) -> "Scale":
        _check_domain(values, self.transform)
        return dataclasses.replace(self, centres=[np.nanmean(x) for x in self.unscaled(values)])

    def encode(self, values: np.ndarray) -> list[np.ndarray]:
        parts = zip(self.unscaled(values), self.centres, self.spreads, strict=True)
        return [(layer - centre) / spread for layer, centre, spread in parts]

    def encode_error(self, values: np.ndarray, error: np.ndarray) -> list[np.ndarray]:
        """To first order. An angle's error goes to both layers, as it may lie along either."""
        if self.period:
            return [2 * np.pi * error / self.period / spread for spread in self.spreads]
        return [self.encode(values + error)[0] - self.encode(values)[0]]

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds in the layer's units."""
        if self.period:
            return -np.inf, np.inf
        lower = self.lower if self.transform == "none" else max(self.lower, 0)
        low, high = self.encode(np.array([lower, self.upper], float))[0]
        return low, high

    def wrap(self, angles: np.ndarray) -> np.ndarray:
        return (angles - self.lower) % self.period + self.lower if self.period else angles

    def decode(self, layers: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        parts = [c + s * x for x, c, s in zip(layers, self.centres, self.spreads, strict=True)]
        if self.period:
            return self.wrap(
                self.heading + np.arctan2(parts[1], parts[0]) * self.period / (2 * np.pi)
            )
        unscaled = np.maximum(parts[0], 0) if self.transform == "sqrt" else parts[0]
        return np.clip(_BACKWARD[self.transform](unscaled), self.lower, self.upper)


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


def choose_scale(
    values: np.ndarray, transform: str, bounds: tuple[float, float], period: float | None
) -> Scale:
    scale = Scale(transform, *bounds)
    if period:
        heading = np.angle(np.nanmean(np.exp(2j * np.pi * values / period))) * period / (2 * np.pi)
        # One negative value, however often it comes, is a marker and no convention.
        below = values[values < 0]
        above = values[values > period / 2]
        is_signed = len(np.unique(below)) > 1 and len(below) > len(above)
        lower = -period / 2 if is_signed else 0.0
        scale = Scale("none", lower, lower + period, period, float(heading))
    scale = scale.centred_on(values)
    return dataclasses.replace(
        scale, spreads=[float(np.nanstd(x)) or 1.0 for x in scale.unscaled(values)]
    )
