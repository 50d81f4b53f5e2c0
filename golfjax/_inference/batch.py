"""A batch of processes as the one leading axis that `vmap` takes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Batch(NamedTuple):
    """With an empty `shape` nothing changes."""

    shape: tuple[int, ...]
    event_shape: tuple[int, ...]

    def flat(self, values: Array, own_axes: int) -> Array:
        if not self.shape:
            return values
        own = values.shape[max(values.ndim - own_axes, 0) :]
        return jnp.broadcast_to(values, self.shape + own).reshape(math.prod(self.shape), *own)

    def flat_field(self, values: Array) -> Array:
        whole = jnp.broadcast_to(values, self.shape + self.event_shape)
        return self.flat(whole, len(self.event_shape))

    def shaped(self, values: Array) -> Array:
        return values.reshape(self.shape + values.shape[1:]) if self.shape else values

    def each(self, function: Callable) -> Callable:
        return jax.vmap(function) if self.shape else function
