"""Features that move at one velocity from step to step, and a frame that moves with them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import irfftn, next_fast_len, rfftn

from ..geometry import Lattice
from ..judge import is_clear_lead
from ..scene import Axis, Scene

_LAGS = 1, 2, 4
_MOST_PAIRS = 48
# Of an axis: the farthest shift that is sought, and the empty band in which features are forgotten.
_FARTHEST = 1 / 4
_GUARD = 1 / 3
# A shift must leave this share of the pairs of cells that the best-supported one has.
_LEAST_OVERLAP = 0.2
_SHORTEST_AXIS = 16
_LEAST_MISMATCH = 1e-9


class Drift(NamedTuple):
    """In cells for a step, along each site axis. It leaves this `share` of the frames' change."""

    velocity: list[float]
    share: float = 0.0


def movable_axes(scene: Scene) -> list[int]:
    """Those of an image in a stack, with even steps."""
    axes = scene.geometry.near_axes if scene.is_stack else ()
    return [
        i for i in axes if i and np.array_equal(scene.axes[i].positions, range(len(scene.axes[i])))
    ]


def _mismatches(values: Lattice, axes: list[int], lag: int) -> tuple[np.ndarray, np.ndarray]:
    """For some pairs of frames and every shift: the sum of squared differences, and their count.

    No shift lies in the middle.
    """
    firsts = np.unique(np.linspace(0, len(values) - lag - 1, _MOST_PAIRS).astype(int))
    reaches = [int(_FARTHEST * values.shape[axis]) for axis in axes]
    sizes = [next_fast_len(values.shape[a] + r) for a, r in zip(axes, reaches, strict=True)]
    others = tuple(i for i in range(1, values.ndim) if i not in axes)

    def spectra(frames: np.ndarray) -> list[np.ndarray]:
        seen = ~np.isnan(frames)
        level = np.nansum(frames, tuple(axes), keepdims=True)
        level /= np.maximum(seen.sum(tuple(axes), keepdims=True), 1)
        known = np.nan_to_num(frames - level)
        return [rfftn(own, sizes, axes) for own in (seen, known, known**2)]

    before = [own.conj() for own in spectra(values[firsts])]
    after = spectra(values[firsts + lag])
    squares = before[2] * after[0] - 2 * before[1] * after[1] + before[0] * after[2]
    shifts = np.ix_(np.arange(len(firsts)), *(np.arange(-reach, reach + 1) for reach in reaches))
    sums, counts = (
        irfftn(x, sizes, axes).sum(others)[shifts] for x in (squares, before[0] * after[0])
    )
    return sums, np.rint(counts)


def _lowest(means: np.ndarray) -> Float[np.ndarray, " axes"]:
    """Its shift, between cells, by a parabola along each axis."""
    best = np.unravel_index(np.nanargmin(means), means.shape)
    shift = np.subtract(best, np.array(means.shape) // 2, dtype=float)
    for axis, place in enumerate(best):
        line = np.moveaxis(means, axis, -1)[best[:axis] + best[axis + 1 :]]
        below, middle, above = np.pad(line, 1, constant_values=np.nan)[place : place + 3]
        if (bend := below - 2 * middle + above) > 0:
            shift[axis] += (below - above) / (2 * bend)
    return shift


def _at_lag(values: Lattice, axes: list[int], lag: int) -> Drift | None:
    """Unless the best shift has a clear lead over none."""
    sums, counts = _mismatches(values, axes, lag)
    total = counts.sum(0)
    is_supported = total > _LEAST_OVERLAP * total.max()
    still = tuple(n // 2 for n in total.shape)
    if not is_supported[still]:
        return None
    means = np.where(is_supported, sums.sum(0) / np.maximum(total, 1), np.nan)
    best = np.unravel_index(np.nanargmin(means), means.shape)
    by_pair = (sums / np.maximum(counts, 1)).reshape(len(sums), -1)
    first, second = (np.ravel_multi_index(own, means.shape) for own in (still, best))
    is_compared = counts.reshape(len(sums), -1)[:, [first, second]].all(1)
    logs = np.log(np.maximum(by_pair[is_compared][:, [first, second]], _LEAST_MISMATCH))
    if not is_clear_lead(logs[:, 0] - logs[:, 1], int(is_supported.sum())):
        return None
    velocity = np.zeros(values.ndim - 1)
    velocity[np.subtract(axes, 1)] = _lowest(means) / lag
    return Drift(np.round(velocity, 3).tolist(), float(means[best] / means[still]))


def find_drift(scene: Scene) -> Drift | None:
    """From the lag at which a shift explains the most."""
    axes = [axis for axis in movable_axes(scene) if len(scene.axes[axis]) >= _SHORTEST_AXIS]
    steps = scene.axes[0].positions
    if not axes or not np.array_equal(steps, range(len(steps))):
        return None
    found = [_at_lag(scene.values, axes, lag) for lag in _LAGS if 2 * lag < len(steps)]
    return min(filter(None, found), key=lambda own: own.share, default=None)


def given_drift(scene: Scene, cells: Mapping[str, float]) -> Drift:
    """`cells` count along the user's dimensions, each of which runs in its own direction."""
    names = {scene.axes[axis].name: axis for axis in movable_axes(scene)}
    velocity = [0.0] * (scene.values.ndim - 1)
    for name, speed in cells.items():
        if name not in names:
            raise ValueError(
                f"--drift {name} needs a stack of images, with even steps along {name!r}. Choose "
                f"from {list(names)}, or drop it."
            )
        velocity[names[name] - 1] = speed * _direction(scene.axes[names[name]])
    return Drift(velocity)


def _direction(axis: Axis) -> int:
    return 1 if np.median(np.diff(axis.places)) > 0 else -1


def describe_drift(velocity: Sequence[float], axes: Sequence[Axis]) -> str:
    moving = ((axis, own) for axis, own in zip(axes[1:], velocity, strict=True) if own)
    parts = " ".join(f"{axis.name}={own * _direction(axis):.3g}" for axis, own in moving)
    return f"features drift by {parts} cells a step (see --drift)"


def drifted(scene: Scene, velocity: Sequence[float]) -> Scene:
    """In a frame that moves with the features. It wraps around, through a band with no cells."""
    axes = list(scene.axes)
    for number, speed in enumerate(velocity, 1):
        axis = axes[number]
        if speed and not axis.periodic:
            count = len(axis) + int(_GUARD * len(axis))
            positions = np.arange(float(count))
            axes[number] = dataclasses.replace(axis, positions=positions, periodic=True)
    shifts = np.rint(np.outer(axes[0].positions, velocity)).astype(int)
    moved = dataclasses.replace(scene, axes=tuple(axes), shifts=shifts)
    return dataclasses.replace(
        moved,
        values=moved.carried(scene.values, np.nan),
        keep=moved.carried(scene.keep, False),
        covariates={name: moved.carried(own, np.nan) for name, own in scene.covariates.items()},
        censored=moved.carried(np.broadcast_to(scene.censored, scene.values.shape), 0),
        doubts={name: moved.carried(own, 0) for name, own in scene.doubts.items()},
    )
