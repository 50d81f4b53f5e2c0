"""The geometry of the missing cells, as the preconditioner needs it."""

import dataclasses
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._core.pytree import is_concrete, pytree, static
from ..protocol import Mask

FINEST_LENGTH = 0.7
_LEVEL_RATIO = 2.5
# With this share of its sites missing, a network is as good as out.
_OUTAGE = 0.9


class Level(NamedTuple):
    """For holes that are about `length` cells deep along all of these axes."""

    axes: tuple[int, ...]
    length: float


def usual_axes(ndim: int, by_site: bool) -> tuple[int, ...]:
    """A stack has a separate hole in each image, and a single image has one across both axes."""
    return (0,) if by_site else tuple(range(ndim > 2, ndim))


def _lengths(size: int, ratio: float) -> Iterator[float]:
    length = FINEST_LENGTH
    while (length := length * ratio) < size / 5:
        yield length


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


def box_blur(xp: ModuleType, values: Array, radius: int, axis: int) -> Array:
    size = values.shape[axis]
    index = np.indices(values.shape, sparse=True)[axis]
    low = np.maximum(index - radius, 0)
    high = np.minimum(index + radius + 1, size)
    sums = xp.cumsum(xp.concatenate([0 * values.take(np.arange(1), axis), values], axis), axis)
    return (sums.take(high.ravel(), axis) - sums.take(low.ravel(), axis)) / np.float32(high - low)


@pytree
class Gaps:
    """Each level's taper rises smoothly from 0 at a gap's edge to 1 a few lengths inside it.

    `unseen` has such tapers for the sites with no observation at all, if there are any: first
    their mask, and then one for each of the `lasting` levels. Where sites have no neighbours in the
    array, holes run along the steps only, `by_site`.
    """

    missing: Bool[Array, "steps *sites"]
    tapers: Float[Array, "levels steps *sites"]
    unseen: Float[Array, "masks *sites"] | None
    levels: tuple[Level, ...] = static()
    lasting: tuple[Level, ...] = static()
    by_site: bool = static()

    def padded(self, count: int) -> "Gaps":
        """With so many more steps at the end, which have no gaps."""
        if not count:
            return self
        more = [(0, count)] + [(0, 0)] * (self.missing.ndim - 1)
        missing = np.pad(self.missing, more)
        tapers = np.pad(self.tapers, [(0, 0), *more])
        return jax.device_put(dataclasses.replace(self, missing=missing, tapers=tapers))  # type: ignore[arg-type]


def _depth(xp: ModuleType, loose: Mask, axes: tuple[int, ...], by_site: bool) -> Array:
    if by_site and len(axes) > 1:  # such sites are all each other's neighbours
        loose = xp.broadcast_to(loose.mean(axes[1:], keepdims=True) >= _OUTAGE, loose.shape)
        axes = (0,)
    return gap_depth(xp, xp.asarray(loose), axes)


def _taper(xp: ModuleType, depth: Array, level: Level) -> Array:
    # The ramp starts a blur's width inside, so that the taper leaves the edge with no step.
    ramp = xp.clip((depth / level.length - 0.5) / 2.25, 0, 1)
    smooth = ramp**2 * (3 - 2 * ramp)
    for axis in level.axes:
        smooth = box_blur(xp, smooth, round(level.length / 2), axis)
    return smooth


def _levels(xp: ModuleType, loose: Mask, by_site: bool) -> Iterator[Level]:
    """Those of the usual holes, and those of holes that are wide and also last."""
    usual = usual_axes(loose.ndim, by_site)
    for axes in dict.fromkeys([usual, tuple(range(loose.ndim))]):
        size = max(loose.shape[axis] for axis in axes) if axes == usual else len(loose)
        # An image keeps every level, which is cheap, so that one program serves any mask.
        is_pruned = xp is np and (by_site or axes != usual)
        deepest = _depth(xp, loose & ~loose.all(0), axes, by_site).max() if is_pruned else np.inf
        # Along the steps alone, each level costs a pass over every factor.
        for length in _lengths(size, _LEVEL_RATIO ** (1.5 if len(axes) == 1 else 1)):
            if deepest > 2 * length:
                yield Level(axes, length)


def _tapers(
    xp: ModuleType, loose: Mask, levels: Sequence[Level], by_site: bool, periodic: Sequence[int]
) -> list[Array]:
    """On a periodic axis, a step at the seam would cost the solver hundreds of iterations."""
    margins = [size // 2 * (axis in periodic) for axis, size in enumerate(loose.shape)]
    wrapped = xp.pad(loose, [(margin, margin) for margin in margins], "wrap")
    inside = tuple(slice(m, m + size) for m, size in zip(margins, loose.shape, strict=True))
    depths = {axes: _depth(xp, wrapped, axes, by_site) for axes in dict(levels)}
    return [_taper(xp, depths[level.axes], level)[inside] * loose for level in levels]


def _lasting_levels(unseen: Mask, by_site: bool) -> tuple[Level, ...]:
    """For the parts of a stack that are never observed, such as the land beside a sea."""
    if by_site or unseen.ndim < 3 or not is_concrete(unseen):
        return ()
    axes = usual_axes(unseen.ndim, by_site)
    deepest = gap_depth(np, unseen, axes).max()  # type: ignore[arg-type]
    lengths = _lengths(max(unseen.shape), _LEVEL_RATIO)
    return tuple(Level(axes, length) for length in lengths if deepest > 2 * length)


def find_gaps(
    missing: Mask,
    loose: Mask | None = None,
    by_site: bool = False,
    like: Gaps | None = None,
    periodic: Sequence[int] = (),
) -> Gaps:
    """`loose` are the missing cells that no observation holds tightly; by default, all of them.

    Gaps that are `like` others have the same levels, so that the same programs serve. The work is
    in NumPy unless a mask is traced, because compiling it takes longer than running it.
    """
    xp = np if is_concrete((missing, loose)) else jnp
    loose = xp.asarray(missing if loose is None else loose)
    unseen = loose.all(0, keepdims=True)
    levels = like.levels if like else tuple(_levels(xp, loose, by_site))
    lasting = like.lasting if like else _lasting_levels(unseen, by_site)
    has_unseen = like.unseen is not None if like else xp is jnp or unseen.any()
    tapers = _tapers(xp, loose, levels, by_site, periodic)
    of_unseen = xp.concatenate([unseen, *_tapers(xp, unseen, lasting, by_site, periodic)])
    gaps = Gaps(
        xp.asarray(missing),
        xp.asarray(tapers, np.float32).reshape(-1, *loose.shape),
        of_unseen.astype(np.float32) if has_unseen else None,
        levels,
        lasting,
        by_site,
    )
    return jax.device_put(gaps)
