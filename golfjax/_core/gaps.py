"""The geometry of the missing cells, as the preconditioner needs it."""

import dataclasses
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .pytree import is_concrete, pytree, static

Mask = Bool[Array, "steps *sites"] | np.ndarray
Tapers = Float[Array, "_levels steps *_sites"]

_FINEST_LENGTH = 0.7
_LEVEL_RATIO = 2.5
_RATIO_ALONG_STEPS = 4.0
# Where sites have no order, a hole is wide when it takes this share of them.
_OUTAGE = 0.9
# Lasting levels slow each iteration by a third. They repay that once this share of the gaps is
# deep enough for the second of them.
_LEAST_LASTING = 0.02


def level_lengths(shape: tuple[int, ...], by_site: bool = False) -> list[float]:
    """The length scale of each preconditioner level in cells, finest first."""
    widest = max(shape[axis] for axis in _hole_axes(shape, by_site))
    ratio, count = _RATIO_ALONG_STEPS if by_site else _LEVEL_RATIO, 5 if by_site else 8
    lengths = [_FINEST_LENGTH * ratio**j for j in range(count)]
    return lengths[:1] + [length for length in lengths[1:] if length < widest / 5]


def lasting_lengths(shape: tuple[int, ...], by_site: bool) -> list[float]:
    """The same for holes that are wide and also last, in a stack or a network."""
    if len(shape) == 2 and not by_site:
        return []
    lengths = [_FINEST_LENGTH * _LEVEL_RATIO**j for j in range(6)]
    return [length for length in lengths if length < shape[0] / 6]


def _hole_axes(shape: tuple[int, ...], by_site: bool) -> range:
    # A stack of images has a separate hole in each; a single image has one across both axes.
    return range(1) if by_site else range(len(shape) > 2, len(shape))


def _running_minimum(xp: ModuleType, values: Array, axis: int) -> Array:
    return np.minimum.accumulate(values, axis) if xp is np else lax.cummin(values, axis)  # type: ignore[return-value]


def gap_depth(
    xp: ModuleType, missing: Bool[Array, "steps *sites"], axes: Sequence[int]
) -> Float[Array, "steps *sites"]:
    """The city-block distance to the nearest observed cell."""
    depth = xp.where(missing, np.float32(1e6), np.float32(0))
    for axis in axes:
        index = np.indices(missing.shape, np.float32, sparse=True)[axis]
        behind = _running_minimum(xp, depth - index, axis) + index
        ahead = xp.flip(_running_minimum(xp, xp.flip(depth + index, axis), axis), axis) - index
        depth = xp.minimum(behind, ahead)
    return depth


def _box_blur(xp: ModuleType, values: Array, radius: int, axis: int) -> Array:
    values = xp.moveaxis(values, axis, -1)
    index = np.arange(values.shape[-1])
    low, high = np.maximum(index - radius, 0), np.minimum(index + radius + 1, len(index))
    sums = xp.cumsum(xp.concatenate([0 * values[..., :1], values], -1), -1)
    return xp.moveaxis((sums[..., high] - sums[..., low]) / np.float32(high - low), -1, axis)


@pytree
class Gaps:
    """Each taper rises smoothly from 0 at a gap's edge to 1 a few level lengths inside it.

    The `lasting` tapers count depth along the steps and across the sites at once. `unseen` marks
    the sites with no observation at all, if there are any. Where sites have no neighbours in the
    array, holes run along the steps only, `by_site`.
    """

    missing: Bool[Array, "steps *sites"]
    tapers: Float[Array, "coarse_levels steps *sites"]
    lasting: Float[Array, "lasting_levels steps *sites"]
    unseen: Bool[Array, "*sites"] | None
    by_site: bool = static()

    def padded(self, steps: int) -> "Gaps":
        """With more steps at the end, which have no gaps."""
        more = [(0, steps - len(self.missing))] + [(0, 0)] * (self.missing.ndim - 1)
        tapers, lasting = (np.pad(x, [(0, 0), *more]) for x in (self.tapers, self.lasting))
        changes = {"missing": np.pad(self.missing, more), "tapers": tapers, "lasting": lasting}
        return dataclasses.replace(self, **jax.device_put(changes))

    def widened(self, loose: np.ndarray) -> "Gaps":
        """With these cells loose, and the same structure, so that the same programs serve."""
        tapers, lasting = _both_tapers(np, loose, self.by_site)
        return dataclasses.replace(
            self,
            missing=np.asarray(self.missing)[: len(loose)] | loose,
            tapers=tapers[: len(self.tapers)],
            lasting=lasting[: len(self.lasting)],
        ).padded(len(self.missing))


def _tapers(xp: ModuleType, loose: Mask, axes: Sequence[int], lengths: list[float]) -> Tapers:
    depth, tapers = gap_depth(xp, xp.asarray(loose), axes), []
    for length in lengths:
        # The ramp starts a blur's width inside, so that the taper leaves the edge with no step.
        ramp = xp.clip((depth / length - 0.5) / 2.25, 0, 1)
        smooth = ramp**2 * (3 - 2 * ramp)
        for axis in axes:
            smooth = _box_blur(xp, smooth, round(length / 2), axis)
        tapers.append(xp.where(loose, smooth, 0))
    return xp.asarray(tapers, np.float32).reshape(-1, *loose.shape)


def _both_tapers(xp: ModuleType, loose: Mask, by_site: bool) -> tuple[Tapers, Tapers]:
    shape = loose.shape
    within = _tapers(xp, loose, _hole_axes(shape, by_site), level_lengths(shape, by_site)[1:])
    lengths, axes = lasting_lengths(shape, by_site), range(len(shape))
    if not by_site:
        return within, _tapers(xp, loose, axes, lengths)
    is_wide = loose.mean(tuple(axes[1:]), keepdims=True) > _OUTAGE
    return within, _tapers(xp, is_wide, [0], lengths) * loose


def _reached(tapers: Tapers) -> int:
    """How many levels some hole is deep enough for."""
    return sum(bool(taper.max() > 0.5) for taper in tapers)


def find_gaps(missing: Mask, loose: Mask | None = None, by_site: bool = False) -> Gaps:
    """`loose` are the missing cells that no observation holds tightly; by default, all of them.

    In NumPy unless a mask is traced, because compiling this takes longer than running it.
    """
    xp = np if is_concrete((missing, loose)) else jnp
    loose = xp.asarray(missing if loose is None else loose)
    (tapers, lasting), unseen = _both_tapers(xp, loose, by_site), loose.all(0)
    if xp is np:  # each level costs a pass over some factors, and by site over all of them
        tapers = tapers[: _reached(tapers)] if by_site else tapers
        is_worth = np.sum(lasting[1:2] * ~unseen) > _LEAST_LASTING * loose.sum()
        lasting = lasting[: _reached(lasting) if is_worth else 0]
    has_unseen = xp is jnp or unseen.any()
    return jax.device_put(
        Gaps(xp.asarray(missing), tapers, lasting, unseen if has_unseen else None, by_site)  # type: ignore[arg-type]
    )
