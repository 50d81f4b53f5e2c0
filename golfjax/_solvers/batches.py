"""Solving several right-hand sides at once."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._core.covariance import Outline
from .._core.devices import device_memory, is_accelerated
from .._core.scans import prefers_parallel

# The workspace of one right-hand side, in bytes for each cell. The parallel scan also holds a
# matrix of the state's size.
_SEQUENTIAL = 200
_PER_ENTRY_IN_PARALLEL = 80
_SHARE_OF_MEMORY = 0.5
_CPU_BYTES = 2e6  # a batch gains there only while it fits in the cache


def workspace(outline: Outline) -> float:
    """Of one solve, in bytes."""
    is_parallel = prefers_parallel(outline.shape[0], math.prod(outline.ranks))
    entries = is_parallel * outline.order * (outline.order + 1)
    return (_SEQUENTIAL + _PER_ENTRY_IN_PARALLEL * entries) * math.prod(outline.shape)


def batch_width(outline: Outline, count: int) -> int:
    """How many of `count` fields to solve together, in batches of equal size."""
    memory = _SHARE_OF_MEMORY * device_memory() if is_accelerated() else _CPU_BYTES
    widest = memory // workspace(outline)
    count = max(count, 1)
    return math.ceil(count / math.ceil(count / max(widest, 1)))


def together(function: Callable[[PyTree], PyTree], batch: PyTree) -> PyTree:
    """`vmap`, but a batch of one is spared the bookkeeping of batched loops."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function)(batch)
    found = function(jax.tree.map(lambda leaf: leaf[0], batch))
    return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), found)
