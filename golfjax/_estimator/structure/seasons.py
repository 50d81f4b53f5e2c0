"""A shape that repeats, and a spread that follows its phase, for each of some series."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from .lines import (
    OVERSAMPLING,
    Frequencies,
    LineScores,
    Noise,
    Table,
    fit_lines,
    spectrum,
    waves,
)

Times = Float[np.ndarray, " steps"]

# The chance that pure noise is given a season.
_FALSE_ALARM = 2e-4
# Once there is one: the false free lines to put up with, and the share of false harmonics.
_FALSE_LINES = 0.2
_FALSE_HARMONICS = 0.3
FEWEST_REPEATS = 1.8
_FEWEST_FREE_REPEATS = 5
# With fewer repeats, links among several series tell more than each one's own noisy season.
_FEWEST_REPEATS_OF_SEVERAL = 5
_SIDE_BANDS = 5  # in resolutions of the spectrum
_MOST_ROUNDS = 16
_MOST_LINES = 200
_MOST_OPERATIONS = 1.5e9
_MOST_BINS = 48
_CELLS_PER_BIN = 25
_LEAST_SCALE = 0.01
# In deviance for each cell. Less would not narrow any interval visibly.
_LEAST_GAIN = 0.03


@dataclasses.dataclass(frozen=True)
class Season:
    """Times count steps. The `periods` have harmonics, and other lines stand alone.

    `log_scales` are at evenly spaced phases of the first period.
    """

    periods: list[float]
    frequencies: Frequencies
    coefficients: Float[np.ndarray, "terms series"]
    log_scales: Float[np.ndarray, "bins series"]

    def mean(self, times: Times) -> Table:
        return waves(times, self.frequencies) @ self.coefficients

    def scale(self, times: Times) -> Table:
        period = next(iter(self.periods), 1.0)
        bins = len(self.log_scales)
        centres = (np.arange(bins) + 0.5) * period / bins - 0.5
        logs = [np.interp(times, centres, own, period=period) for own in self.log_scales.T]
        return np.exp(np.transpose(logs))

    @property
    def powers(self) -> Float[np.ndarray, " lines"]:
        return np.mean(self.coefficients[1:] ** 2, 1).reshape(2, -1).mean(0)

    @property
    def lone_periods(self) -> list[float]:
        """Strongest first."""
        is_lone = ~_are_harmonics(self.frequencies, self.periods)
        return (1 / self.frequencies[is_lone][np.argsort(-self.powers[is_lone])]).tolist()


def _are_harmonics(frequencies: Frequencies, periods: Sequence[float]) -> np.ndarray:
    turns = np.outer(frequencies, periods)
    return np.asarray((np.abs(turns - np.round(turns)) < 1e-6).any(1))


def _harmonics(period: float, shorter: Sequence[float]) -> Frequencies:
    """Those that are this period's own. A year is smooth next to a day."""
    frequencies = np.arange(1, int(period / 2) + 1) / period
    if any(period / other > 50 for other in shorter):
        frequencies = frequencies[:12]
    return frequencies[~_are_harmonics(frequencies, shorter)]


def _stands_out(power: LineScores, harmonics: Frequencies) -> bool:
    """By one sharp line, or by the first few together."""
    if not len(ratios := power.at(harmonics)):
        return False
    chances = power.chance(ratios) * np.arange(1, len(ratios) + 1) ** 1.5
    return bool(min(chances.min(), power.chance(ratios[:8].sum(), len(ratios[:8]))) < _FALSE_ALARM)


def _peaks(power: LineScores, false_lines: float) -> Iterator[float]:
    """The strongest lines, without their side lobes."""
    ratios = power.ratios.copy()
    fine = OVERSAMPLING * power.length
    ratios[: _FEWEST_FREE_REPEATS * OVERSAMPLING] = ratios[-OVERSAMPLING:] = 0
    top = ratios.max()
    while (best := ratios.max()) > top / 3 and 2 * power.length * power.chance(best) < false_lines:
        yield (peak := int(ratios.argmax())) / fine
        ratios[max(peak - 8 * OVERSAMPLING, 0) : peak + 8 * OVERSAMPLING] = 0


def _whole_periods(power: LineScores) -> Iterator[float]:
    """With no calendar: a whole number of steps that the strongest line fits, and seven of them."""
    for frequency in list(_peaks(power, _FALSE_ALARM))[:1]:
        for harmonic in range(4, 0, -1):
            period = float(round(harmonic / frequency))
            is_whole = abs(harmonic / period - frequency) * power.length < 0.2
            others = _harmonics(period, [period / k for k in (2, 3) if harmonic % k == 0])
            if is_whole and _stands_out(power, others[np.abs(others * period - harmonic) > 0.5]):
                yield from (period, 7 * period)
                return


def _apart(
    lines: Iterable[float], known: Frequencies, bins: float, power: LineScores
) -> Frequencies:
    """Those that lie so far from the known ones and from each other, strongest first."""
    kept = list(known)
    for line in sorted(lines, key=lambda line: -power.at(np.array(line))):
        if np.all(np.abs(np.subtract(kept, line)) * power.length > bins):
            kept.append(line)
    return np.array(kept[len(known) :])


def _free_lines(power: LineScores, season: Season, candidates: Sequence[float]) -> Frequencies:
    """Only if the strongest line of all is one. Once there is one, less proof will do.

    A season whose shape drifts has side bands, which do not last.
    """
    is_harmonic = _are_harmonics(season.frequencies, season.periods)
    peaks = np.array(list(_peaks(power, _FALSE_ALARM if is_harmonic.all() else _FALSE_LINES)))
    if is_harmonic.all() and len(peaks):
        turns = peaks[0] * np.array(candidates)
        if (np.abs(turns - np.round(turns)) * power.length < 0.5 * np.array(candidates)).any():
            return peaks[:0]
    peaks = _apart(peaks, season.frequencies[is_harmonic], _SIDE_BANDS, power)
    return _apart(peaks, season.frequencies, 0.7, power)


def _periods(
    power: LineScores, known: Sequence[float], candidates: Sequence[float], are_given: bool
) -> list[float]:
    periods: list[float] = []
    for period in sorted(candidates):
        if are_given or period in known or _stands_out(power, _harmonics(period, periods)):
            periods.append(period)
    return periods


def _new_harmonics(power: LineScores, season: Season, rounds: int) -> Frequencies:
    """Dense weak ones hide each other, so little proof will do. Each round asks for more."""
    each = [_harmonics(period, season.periods[:i]) for i, period in enumerate(season.periods)]
    harmonics = np.concatenate([np.zeros(0), *each])
    harmonics = harmonics[
        power.chance(power.at(harmonics)) < _FALSE_HARMONICS / (1 + rounds**2 / 2)
    ]
    return _apart(harmonics, season.frequencies, 0.7, power)


def _information(frequencies: Frequencies, noise: Noise) -> Float[np.ndarray, "lines series"]:
    """Roughly, on the coefficient of each line alone."""
    weights = noise.seen / (noise.sd * noise.scale) ** 2
    moments = [np.sum(weights * noise.carried**k, 0) for k in range(3)]
    return (moments[0] + moments[2]) / 2 - np.outer(np.cos(2 * np.pi * frequencies), moments[1])


def _refitted(season: Season, values: Table, times: Times, noise: Noise) -> Season:
    """Each line is shrunk by its own power, and a new one hardly at all."""
    information = _information(season.frequencies, noise)
    powers = season.powers[:, None]
    # No line is stronger than the whole series, or close ones could cancel and run wild in a gap.
    total = np.nanvar(values, 0)
    ridge = 1 / (np.where(powers > 0, np.minimum(powers, total), total / 10) + 0.5 / information)
    ridge = np.vstack([np.full(values.shape[1], 1e-9), ridge, ridge])
    coefficients = fit_lines(values, waves(times, season.frequencies), noise, ridge)
    return dataclasses.replace(season, coefficients=coefficients)


def _with_lines(season: Season, kept: np.ndarray, new: Frequencies) -> Season:
    level = season.coefficients[:1]
    cosines, sines = np.split(season.coefficients[1:], 2)
    zeros = np.zeros((len(new), level.shape[1]))
    return dataclasses.replace(
        season,
        frequencies=np.append(season.frequencies[kept], new),
        coefficients=np.vstack([level, cosines[kept], zeros, sines[kept], zeros]),
    )


def _tuned(season: Season, residual: Table, times: Times, noise: Noise) -> Frequencies:
    """One Gauss-Newton step for each frequency that is no harmonic."""
    count = len(season.frequencies)
    centred = 2 * np.pi * (times - times.mean())[:, None]
    design = waves(times, season.frequencies)[:, 1:]
    cosines, sines = np.split(season.coefficients[1:], 2)
    pulls = (design * centred).T @ noise.pull(residual)
    scores = np.sum(sines * pulls[:count] - cosines * pulls[count:], 1)
    information = _information(season.frequencies, noise) * (cosines**2 + sines**2)
    information = information.sum(1) * np.mean(centred**2) + 1e-300
    is_held = _are_harmonics(season.frequencies, season.periods)
    limit = 0.25 / np.ptp(times)
    return season.frequencies + np.clip(scores / information, -limit, limit) * ~is_held


def _deviances(season: Season, residual: Table, times: Times) -> Float[np.ndarray, " series"]:
    noise = Noise.of(residual, times, season.scale(times))
    return 2 * np.sum(noise.seen * np.log(noise.sd * noise.scale), 0)


def _proposals(
    season: Season, residual: Table, times: Times, *, for_each: bool
) -> Iterator[tuple[np.ndarray, float]]:
    """Log scales that follow the size of the innovations or of the values, with their freedom."""
    bins = len(season.log_scales)
    scale = season.scale(times)
    places = ((times + 0.5) / season.periods[0] % 1 * bins).astype(int)
    noise = Noise.of(residual, times, scale)

    def by_bin(values: np.ndarray, width: float) -> np.ndarray:
        values = values if for_each else values.sum(1, keepdims=True)
        sums = np.transpose([np.bincount(places, own, bins) for own in values.T]).astype(float)
        return gaussian_filter1d(sums, width, 0, mode="wrap")

    for values in (noise.whiten(residual), np.nan_to_num(residual / scale)):
        squares = values**2 / np.maximum(
            np.sum(values**2, 0) / np.maximum(noise.seen.sum(0), 1), 1e-300
        )
        for width in (0.3, bins / 16):
            ratios = (by_bin(np.minimum(squares, 25), width) + 0.1) / (
                by_bin(noise.seen, width) + 0.1
            )
            logs = season.log_scales + np.log(ratios) / 2
            logs -= np.log(np.mean(np.exp(2 * logs), 0)) / 2
            yield np.maximum(logs, np.log(_LEAST_SCALE)), bins / max(1, 2.5 * width)


def _with_phase_scales(season: Season, residual: Table, times: Times) -> Season:
    """One step towards them, for all series and then for each, if the likelihood gains enough."""
    period = next(iter(season.periods), 1.0)
    columns = season.log_scales.shape[1]
    bins = int(min(_MOST_BINS, round(period), np.sum(~np.isnan(residual)) // _CELLS_PER_BIN))
    if bins < 3:
        return season
    if len(season.log_scales) != bins:
        season = dataclasses.replace(season, log_scales=np.zeros((bins, columns)))
    for for_each in (False, True)[: 1 + (columns > 1)]:
        start = _deviances(season, residual, times)
        chosen = season.log_scales
        most = np.zeros(1)
        for logs, freedom in _proposals(season, residual, times, for_each=for_each):
            gains = start - _deviances(
                dataclasses.replace(season, log_scales=logs), residual, times
            )
            cells = np.sum(~np.isnan(residual), 0)
            gains, cells = (gains, cells) if for_each else (gains.sum(), cells.sum())
            gains = gains - 3 * freedom - _LEAST_GAIN * cells
            chosen = np.where(gains > most, logs, chosen)
            most = np.maximum(gains, most)
        season = dataclasses.replace(season, log_scales=chosen)
    return season


def find_season(
    values: Table, times: Times, candidates: Sequence[float] | None, are_given: bool
) -> Season | None:
    """Unless periods `are_given`, it tries them or whole numbers of steps, and free lines."""
    series = values.shape[1]
    level = np.nanmean(values, 0, keepdims=True)
    season = Season([], np.zeros(0), level, np.zeros((1, series)))
    most = min(
        _MOST_LINES, np.sqrt(_MOST_OPERATIONS / np.sum(~np.isnan(values))) / 2, len(times) / 6
    )
    spent = 0.0
    repeats = FEWEST_REPEATS if are_given or series == 1 else _FEWEST_REPEATS_OF_SEVERAL
    for number in range(_MOST_ROUNDS):
        residual = values - season.mean(times)
        noise = Noise.of(residual, times, season.scale(times))
        power = spectrum(noise.pull(residual), times)
        candidates = list(_whole_periods(power)) if candidates is None else candidates
        candidates = [p for p in candidates if 2 <= p <= power.length / repeats]
        # Free lines go first, or one that falls near a harmonic would pass for a season.
        new = np.zeros(0) if are_given else _free_lines(power, season, candidates)
        if not len(new):
            periods = _periods(power, season.periods, candidates, are_given)
            scales = season.log_scales if periods[:1] == season.periods[:1] else 0 * level
            season = dataclasses.replace(season, periods=periods, log_scales=scales)
            new = _new_harmonics(power, season, number)

        # A line that the others have explained away, such as a side lobe, is dropped.
        strength = season.powers * _information(season.frequencies, noise).mean(1)
        kept = strength > 0.5 + 1 / series
        new = new[: max(int(most) - kept.sum(), 0)]
        if not len(new) and not kept.any():
            return None
        season = dataclasses.replace(season, frequencies=_tuned(season, residual, times, noise))
        season = _refitted(_with_lines(season, kept, new), values, times, noise)
        before = season.log_scales
        season = _with_phase_scales(season, values - season.mean(times), times)
        spent += values.size * (20_000 + (2 * len(season.frequencies)) ** 2)
        is_steady = before.shape == season.log_scales.shape and np.allclose(
            before, season.log_scales, atol=0.1
        )
        if (number > 1 and not len(new) and is_steady) or spent > 3 * _MOST_OPERATIONS:
            break
    return season
