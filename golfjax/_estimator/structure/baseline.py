"""What is taken out of a scene before it is modelled: jumps, seasons, and its layers' sizes."""

import dataclasses
import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..choices import Periods
from ..geometry import Lattice
from ..scene import LAYER, Axis, Scene
from .cycles import CALENDAR, MOST_CYCLES, find_cycles
from .jumps import Jump, find_jumps, jump_levels
from .lines import Table
from .seasons import FEWEST_REPEATS, Season, find_season

_FEWEST_OBSERVATIONS = 30
_UNITS = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
_FEWEST_UNITS = 3


class Baseline(NamedTuple):
    """values = mean + scale * what is modelled"""

    mean: Float[np.ndarray, "#steps *#sites"] | float = 0.0
    scale: Float[np.ndarray, "#steps *#sites"] | float = 1.0

    def remove(self, values: Any) -> Any:
        return (values - self.mean) / self.scale

    def around(self, inner: "Baseline") -> "Baseline":
        return Baseline(self.mean + self.scale * inner.mean, self.scale * inner.scale)


@dataclasses.dataclass(frozen=True)
class DatedSeason:
    """Times count in a `unit` from a `start`. The series lie in a `shape` over the sites."""

    season: Season
    start: float
    unit: float
    shape: tuple[int, ...]

    def times(self, axis: Axis) -> np.ndarray:
        stretch = axis.unit / self.unit
        return (axis.start - self.start) / self.unit + axis.positions * (
            1 if abs(stretch - 1) < 0.05 else stretch
        )

    def baseline(self, scene: Scene) -> Baseline:
        """At the level of this scene, which may be a later one."""
        times = self.times(scene.axes[0])
        mean, scale = (
            np.broadcast_to(own, (len(times), self.season.coefficients.shape[1])).reshape(
                -1, *self.shape
            )
            for own in (self.season.mean(times), self.season.scale(times))
        )
        shared = (0, *(1 + i for i, n in enumerate(self.shape) if n == 1))
        weights = scene.observed / scale**2
        excess = np.nansum(weights * (scene.values - mean), shared, keepdims=True)
        return Baseline(
            mean + excess / np.maximum(weights.sum(shared, keepdims=True), 1e-300), scale
        )

    def describe(self, axis: Axis) -> str:
        season = self.season
        lone = self.season.lone_periods
        parts = [
            f"a shape that repeats every {duration(p * self.unit, axis)}"
            for p in season.periods[:1]
        ]
        parts += [f"every {duration(p * self.unit, axis)}" for p in season.periods[1:]]
        if lone:
            named = ", ".join(duration(period * self.unit, axis) for period in lone[:3])
            parts.append(f"lines at {named}" + f" and {len(lone) - 3} more" * (len(lone) > 3))
        parts += ["a spread that follows the phase"] * bool(np.ptp(season.log_scales) > 0.1)
        return f"Season: {'; '.join(parts)}. See --season."


def duration(length: float, axis: Axis, precision: int = 4) -> str:
    if not axis.is_dated:
        return f"{length / axis.unit:.5g} steps"
    for name, seconds in CALENDAR.items():
        if abs(length / seconds - 1) < 1e-4 + 0.01 * (name == "year"):
            return name
    unit, size = next((u for u in _UNITS if length >= _FEWEST_UNITS * u[1]), _UNITS[-1])
    return f"{float(f'{length / size:.{precision}g}'):g} {unit}"


def _across_layers(scene: Scene) -> tuple[int, ...]:
    """The axes within one depth or band."""
    layers = [i for i in scene.geometry.layer_axes if scene.axes[i].name != LAYER]
    return tuple(i for i in range(scene.values.ndim) if i not in layers)


def layer_spreads(scene: Scene) -> list[float]:
    """Of each depth or band, unless one is hardly observed."""
    others = _across_layers(scene)
    if len(others) == scene.values.ndim or scene.observed.sum(others).min() < _FEWEST_OBSERVATIONS:
        return []
    spreads = np.nanstd(scene.values, others)
    return spreads.ravel().tolist() if spreads.min() > 0 else []


def layer_baseline(scene: Scene, spreads: list[float]) -> Baseline:
    if not spreads:
        return Baseline()
    others = _across_layers(scene)
    counts = np.maximum(scene.observed.sum(others, keepdims=True), 1)
    mean = np.nansum(scene.values, others, keepdims=True) / counts
    return Baseline(mean, np.reshape(spreads, mean.shape))


def scene_jumps(scene: Scene) -> list[Jump]:
    """In an image, a jump is an edge, and is left alone."""
    if scene.geometry.near_axes != (0,):
        return []
    return find_jumps(scene.values.reshape(len(scene.values), -1), scene.axes[0].positions)


def jump_baseline(scene: Scene, jumps: list[Jump]) -> Baseline:
    if not jumps:
        return Baseline()
    levels = jump_levels(jumps, scene.axes[0].positions, scene.values[0].size)
    return Baseline(levels.reshape(scene.values.shape))


def _series_shape(scene: Scene) -> tuple[int, ...]:
    """Each station or layer has a season of its own, if all are well observed. Pixels share one."""
    geometry = scene.geometry
    sites = scene.values.shape[1:]
    is_shared = [
        i in geometry.image_axes and i not in geometry.layer_axes for i in range(1, 1 + len(sites))
    ]
    steps_seen = scene.observed.any(tuple(1 + np.flatnonzero(is_shared))).sum(0)
    if steps_seen.min() < max(_FEWEST_OBSERVATIONS, steps_seen.max() / 4):
        is_shared = [
            axis.name != LAYER or axis.scattered or steps_seen.min() < 8 for axis in scene.axes[1:]
        ]
    return tuple(1 if shared else n for n, shared in zip(sites, is_shared, strict=True))


def _anomalies(values: Lattice) -> Lattice:
    with warnings.catch_warnings(action="ignore"):  # of sites that were never seen
        return values - np.nanmean(values, 0)


def _series(values: Lattice, shape: tuple[int, ...]) -> Table:
    """Averaged over the sites that share a season."""
    if shape != values.shape[1:]:
        shared = tuple(1 + i for i, n in enumerate(shape) if n == 1)
        with warnings.catch_warnings(action="ignore"):
            values = np.nanmean(_anomalies(values), shared)
    return values.reshape(len(values), -1)


def _fits_the_sites(values: Lattice, shared: Lattice) -> bool:
    """Whether a shared season calms the typical site. That of the land would roughen the sea."""
    before, after = (np.nansum(np.diff(own, axis=0) ** 2, 0) for own in (values, values - shared))
    varies = (before > 0) & (after > 0)
    return bool(np.sum(np.log(after[varies] / before[varies])) <= 0)


def given_periods(axis: Axis, periods: Periods) -> list[float] | None:
    """What --season asks for, in steps. None leaves it to the search."""
    if periods is None:
        return None
    if not axis.is_dated and any(isinstance(period, datetime.timedelta) for period in periods):
        raise ValueError(f"{axis.name!r} holds no dates. Give --season as a number of steps.")
    steps = [
        p.total_seconds() / axis.unit if isinstance(p, datetime.timedelta) else p for p in periods
    ]
    for period in (p for p in steps if not 2 <= p <= (axis.positions[-1] + 1) / FEWEST_REPEATS):
        raise ValueError(
            f"A --season of {period:.4g} steps cannot be seen in {axis.positions[-1] + 1:.0f}. "
            "Give one of at least 2 steps that the record holds about twice."
        )
    return [_whole(period) for period in steps]


def _whole(period: float) -> float:
    """Twelve calendar months are a year, whatever the mean length of these ones."""
    return float(round(period)) if abs(period - round(period)) < 0.03 else float(period)


def scene_season(scene: Scene, given: Periods) -> DatedSeason | None:
    scene = scene.without_strays()
    axis = scene.axes[0]
    periods = given_periods(axis, given)
    is_series = axis.is_time or scene.is_stack or scene.values[0].size == 1
    is_sparse = axis.positions[-1] > 20 * len(axis) or len(axis) < 20
    if periods == [] or is_sparse or not (periods or is_series):
        return None
    calendar = (
        [_whole(seconds / axis.unit) for seconds in CALENDAR.values()] if axis.is_dated else None
    )
    shape = _series_shape(scene)
    values = _series(scene.values, shape)
    if np.sum(~np.isnan(values), 0).min() < 16:
        return None
    season = find_season(values, axis.positions, periods or calendar, bool(periods))
    if season is None:
        return None
    if shape != scene.values.shape[1:]:  # an average has another spread than its sites
        season = dataclasses.replace(season, log_scales=np.zeros((1, 1)))
        mean = season.mean(axis.positions).reshape(-1, *shape)
        if not (periods or _fits_the_sites(scene.values, mean)):
            return None
    return DatedSeason(season, axis.start, axis.unit, shape)


def scene_cycles(scene: Scene, given: Periods) -> list[float]:
    scene = scene.without_strays()
    axis = scene.axes[0]
    if (periods := given_periods(axis, given)) is not None:
        return sorted(period for period in periods if period > 2)[:MOST_CYCLES]
    return find_cycles(scene.values, axis) if axis.is_time or scene.is_stack else []
