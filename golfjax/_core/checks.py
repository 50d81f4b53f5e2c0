"""Refusing what cannot be right, whether or not its values are known yet."""

import warnings
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .pytree import is_concrete

T = TypeVar("T")


def spoiled_if(is_wrong: Bool[ArrayLike, ""], message: str, values: T) -> T:
    """Raises if it can. Traced values become NaN instead, and on a CPU a warning says why."""
    if is_concrete(is_wrong):
        if is_wrong:
            raise ValueError(message)
        return values

    def warn(is_wrong: np.ndarray) -> None:
        if is_wrong.any():
            warnings.warn(f"{message} The result is NaN.", stacklevel=1)

    def on_cpu(is_wrong: Array) -> None:
        jax.lax.cond(is_wrong, lambda: jax.debug.callback(warn, is_wrong), lambda: None)

    jax.lax.platform_dependent(is_wrong, cpu=on_cpu, default=lambda _: None)
    factor = jnp.where(is_wrong, jnp.nan, 1)
    return jax.tree.map(lambda leaf: leaf * factor.astype(jnp.result_type(leaf)), values)
