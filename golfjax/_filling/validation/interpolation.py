"""Simple interpolation, as the baseline that a fill should beat."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.spatial import QhullError

from ..._estimator.scene import Lattice, Scene

_REPEATS = 4  # on either side


def _interpolate(
    points: np.ndarray, values: np.ndarray, wanted: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Linear where the known points enclose a wanted one, and nearest elsewhere."""
    result = values.copy()
    if not known.any() or not wanted.any():
        return result
    if points.shape[-1] == 1:
        result[wanted] = np.interp(points[wanted][:, 0], points[known][:, 0], values[known])
        return result
    # SciPy's interpolators are slow to import, and a fill never needs them.
    from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator

    nearest = NearestNDInterpolator(points[known], values[known])(points[wanted])
    try:
        linear = LinearNDInterpolator(points[known], values[known])(points[wanted])
    except QhullError:  # too few points, or all on a line
        linear = nearest
    result[wanted] = np.where(np.isnan(linear), nearest, linear)
    return result


def _flattened(points: np.ndarray) -> np.ndarray:
    """Points on a small part of a sphere, on their own plane."""
    directions, spreads, _ = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return (
        (directions * spreads)[:, :2]
        if len(spreads) > 2 and spreads[2] < spreads[0] / 3
        else points
    )


def _across(scene: Scene, axes: tuple[int, ...], values: Lattice) -> Lattice:
    """Interpolate over `axes`, separately at each position on the others."""
    columns = np.meshgrid(*(np.arange(values.shape[i]) for i in axes), indexing="ij")
    positions = [scene.axes[i].positions.reshape(values.shape[i], -1) for i in axes]
    positions = [_flattened(p) if p.shape[1] == 3 else p for p in positions]
    points = np.concatenate([p[index] for p, index in zip(positions, columns, strict=True)], -1)
    last = tuple(range(-len(axes), 0))
    parts, wanted = (
        np.moveaxis(x, axes, last).copy() for x in (values, scene.keep & np.isnan(values))
    )
    scattered = any(scene.axes[i].scattered for i in axes)
    for index in np.ndindex(parts.shape[: -len(axes)]):
        known = ~np.isnan(parts[index])
        if len(axes) > 1 and not scattered:  # only the rims of the gaps matter
            known &= binary_dilation(~known, np.ones((3,) * len(axes)))
        parts[index] = _interpolate(points, parts[index], wanted[index], known)
    return np.moveaxis(parts, last, axes)


def interpolations(scene: Scene) -> dict[str, Lattice]:
    """Each baseline by name. In a stack, what one direction cannot reach is left to the other."""
    real = tuple(i for i, axis in enumerate(scene.axes) if len(axis) > 1)
    if not scene.is_stack or 0 not in real:
        found = {"linear": _across(scene, real, scene.values)}
    else:
        along = (0,)
        space = real[-2:] if len(real) > 2 else real[1:]
        found = {
            "linear in space": _across(scene, along, _across(scene, space, scene.values)),
            f"linear along {scene.axes[0].name}": _across(
                scene, space, _across(scene, along, scene.values)
            ),
        }
    return {
        name: np.nan_to_num(field, nan=np.nanmean(scene.values)) for name, field in found.items()
    }


def seasonal_average(scene: Scene, periods: Sequence[float], linear: dict[str, Lattice]) -> Lattice:
    """The mean at the same phase of nearby repeats, of the longest period with enough of them."""
    times = scene.axes[0].positions
    totals = 0 * scene.keep
    counts = 0 * scene.keep
    period = max(periods, key=lambda own: (times[-1] >= _REPEATS * own, own))
    for shift in (k * period for k in range(-_REPEATS, _REPEATS + 1) if k):
        nearest = np.minimum(np.searchsorted(times, times + shift - 0.5), len(times) - 1)
        is_there = np.abs(times[nearest] - times - shift) <= 0.5
        seen = scene.observed[nearest] & is_there.reshape(-1, *[1] * (scene.values.ndim - 1))
        totals = totals + np.where(seen, scene.values[nearest], 0)
        counts = counts + seen
    average = np.where(counts > 0, totals / np.maximum(counts, 1), list(linear.values())[-1])
    return np.where(scene.observed, scene.values, average)
