"""Lines in the spectrum of gappy series: how to find them, and fit them by least squares.

Frequencies are in cycles for each step. The noise is taken to be a first-order autoregression,
which is exact across gaps and uneven steps. That need only be roughly true, because a line is
judged against the spectrum around it.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaincc, gammaincinv

from ..periodogram import background, pooled_periodogram

Table = Float[np.ndarray, "steps series"]
Frequencies = Float[np.ndarray, " lines"]

OVERSAMPLING = 8
_NEIGHBOURS = 61  # frequencies that set the level of the noise
_SERIES_IN_SPECTRUM = 100


def waves(
    times: Float[np.ndarray, " steps"], frequencies: Frequencies
) -> Float[np.ndarray, "steps terms"]:
    """A constant, the cosines, and the sines."""
    turns = np.outer(times, frequencies)
    # Within one turn, single precision is ample, and its sines are ten times faster.
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles)])


@dataclasses.dataclass(frozen=True)
class Noise:
    """Each observation is `carried` times the `previous` one, plus an innovation of this `sd`."""

    seen: Bool[np.ndarray, "steps series"]
    previous: np.ndarray
    carried: Table
    sd: Table
    scale: Table

    @classmethod
    def of(cls, residual: Table, times: np.ndarray, scale: Table) -> "Noise":
        seen = ~np.isnan(residual)
        steps = np.arange(len(times))[:, None]
        last = np.maximum.accumulate(np.where(seen, steps, -1))
        previous = np.vstack([np.full_like(last[:1], -1), last[:-1]])
        lags = np.where(previous < 0, np.inf, times[:, None] - times[previous])
        values = np.nan_to_num(residual / scale)
        before = np.take_along_axis(values, previous, 0)
        usual = np.median(lags[seen])
        pairs = seen & (lags <= usual) & np.isfinite(lags)
        memory = np.sum(pairs * values * before, 0) / (
            np.sum(pairs * (values**2 + before**2), 0) / 2 + 1e-300
        )
        carried = np.exp(np.log(np.clip(memory, 1e-9, 0.995)) / min(usual, 1e9) * lags)
        noise = cls(seen, previous, carried, np.sqrt(1 - carried**2), scale)
        sizes = np.sqrt(np.sum(noise.whiten(residual) ** 2, 0) / np.maximum(seen.sum(0), 1))
        return dataclasses.replace(noise, sd=noise.sd * np.maximum(sizes, 1e-9))

    def whiten(self, values: Table) -> Table:
        values = np.where(self.seen, values / self.scale, 0)
        return (
            self.seen
            * (values - self.carried * np.take_along_axis(values, self.previous, 0))
            / self.sd
        )

    def pull(self, values: Table) -> Table:
        """The precision times the values."""
        weighted = self.whiten(values) / self.sd
        places = np.maximum(self.previous, 0) * values.shape[1] + np.arange(values.shape[1])
        back = np.bincount(places.ravel(), (self.carried * weighted).ravel(), values.size)
        return (weighted - back.reshape(values.shape)) / self.scale


class LineScores(NamedTuple):
    """The power over that of the noise, and the shape of its gamma law where there is no line."""

    ratios: Float[np.ndarray, " frequencies"]
    shape: float
    length: int

    def at(self, frequencies: Frequencies) -> np.ndarray:
        return self.ratios[np.round(frequencies * self.length * OVERSAMPLING).astype(int)]

    def chance(self, ratios: np.ndarray | float, count: np.ndarray | int = 1) -> np.ndarray:
        """That so many frequencies without a line have as much power in all."""
        return gammaincc(count * self.shape, self.shape * ratios)


def spectrum(pull: Table, times: np.ndarray) -> LineScores:
    """Of the score for a new line, pooled over the series."""
    length = round(times[-1]) + 1
    some = pull[:, :: math.ceil(pull.shape[1] / _SERIES_IN_SPECTRUM)]
    power = pooled_periodogram(some / (np.linalg.norm(some, axis=0) + 1e-300), times, OVERSAMPLING)
    apart = power[::OVERSAMPLING]
    level = background(apart, min(_NEIGHBOURS, len(apart) // 2 * 2 + 1))
    # Series that move together count as fewer, which the scatter of the ratios shows.
    shapes = np.geomspace(1, pull.shape[1], 40)
    spreads = gammaincinv(shapes, 0.8) / gammaincinv(shapes, 0.5)
    shape = float(shapes[np.abs(spreads - np.quantile(apart / level, 0.8)).argmin()])
    mean = np.interp(np.arange(len(power)) / OVERSAMPLING, np.arange(len(level)), level)
    return LineScores(power / mean * gammaincinv(shape, 0.5) / shape, shape, length)


def fit_lines(
    values: Table, design: Float[np.ndarray, "steps terms"], noise: Noise, ridge: np.ndarray
) -> Float[np.ndarray, "terms series"]:
    """The coefficients of every series. `ridge` is their prior precision."""
    coefficients = np.zeros((design.shape[1], values.shape[1]))
    white = noise.whiten(values)
    for i, rows in enumerate(noise.seen.T):
        scaled = design / noise.scale[:, i % noise.scale.shape[1], None]
        before = noise.carried[rows, i, None] * scaled[noise.previous[rows, i]]
        own = (scaled[rows] - before) / noise.sd[rows, i, None]
        coefficients[:, i] = np.linalg.solve(
            own.T @ own + np.diag(ridge[:, i]), own.T @ white[rows, i]
        )
    return coefficients
