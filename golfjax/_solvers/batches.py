"""Solving several right-hand sides at once."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

_BYTES_PER_CELL = 200  # the workspace of one right-hand side
_SHARE_OF_MEMORY = 0.5
_CPU_BYTES = 2e6  # a batch gains there only while it fits in the cache


def batch_width(shape: tuple[int, ...], count: int) -> int:
    """How many of `count` fields of this shape to solve together, in batches of equal size."""
    memory = _CPU_BYTES
    if jax.default_backend() != "cpu":
        memory = _SHARE_OF_MEMORY * (jax.local_devices()[0].memory_stats() or {}).get(
            "bytes_limit", 0
        )
    widest = memory // (_BYTES_PER_CELL * math.prod(shape))
    count = max(count, 1)
    return math.ceil(count / math.ceil(count / max(widest, 1)))


def together(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """`vmap`, but a batch of one is spared the bookkeeping of batched loops."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    found = function(jax.tree.map(lambda leaf: leaf[0], batch))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), found)
