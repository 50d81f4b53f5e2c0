"""The geometry of the missing cells, as the preconditioner needs it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .pytree import pytree

_FINEST_LENGTH = 0.7
_LEVEL_RATIO = 2.5


def level_lengths(shape: tuple[int, ...]) -> list[float]:
    """The length scale of each preconditioner level in cells, finest first."""
    widest = max(shape[axis] for axis in _spatial_axes(shape))
    lengths = [_FINEST_LENGTH * _LEVEL_RATIO**j for j in range(8)]
    return lengths[:1] + [length for length in lengths[1:] if length < widest / 5]


def _spatial_axes(shape: tuple[int, ...]) -> range:
    # A stack of images has a separate hole in each; a single image has one across both axes.
    return range(len(shape) > 2, len(shape))


def _depth(missing: Bool[Array, "steps *sites"]) -> Float[Array, "steps *sites"]:
    """The city-block distance to the nearest observed cell."""
    depth = jnp.where(missing, jnp.float32(1e6), 0)
    for axis in _spatial_axes(missing.shape):
        index = lax.broadcasted_iota(jnp.float32, missing.shape, axis)
        behind = lax.cummin(depth - index, axis) + index
        depth = jnp.minimum(behind, lax.cummin(depth + index, axis, reverse=True) - index)
    return depth


def _box_blur(values: Array, radius: Array, axis: int) -> Array:
    values = jnp.moveaxis(values, axis, -1)
    index = jnp.arange(values.shape[-1])
    low, high = jnp.maximum(index - radius, 0), jnp.minimum(index + radius + 1, len(index))
    sums = jnp.cumulative_sum(values, axis=-1, include_initial=True)
    width = (high - low).astype(values.dtype)
    return jnp.moveaxis((sums[..., high] - sums[..., low]) / width, -1, axis)


@pytree
class Gaps:
    """Each taper rises smoothly from 0 at a gap's edge to 1 a few level lengths inside it."""

    missing: Bool[Array, "steps *sites"]
    tapers: Float[Array, "coarse_levels steps *sites"]


@jax.jit
def find_gaps(missing: Bool[Array, "steps *sites"]) -> Gaps:
    depth = _depth(missing)

    def taper(length: Array) -> Array:
        # The ramp starts a blur's width inside, so that the taper leaves the edge with no step.
        ramp = jnp.clip((depth / length - 0.5) / 2.25, 0, 1)
        smooth = ramp**2 * (3 - 2 * ramp)
        for axis in _spatial_axes(missing.shape):
            smooth = _box_blur(smooth, jnp.round(length / 2).astype(int), axis)
        return jnp.where(missing, smooth, 0)

    return Gaps(missing, lax.map(taper, jnp.array(level_lengths(missing.shape)[1:], jnp.float32)))
