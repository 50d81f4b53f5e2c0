"""Timing in units of one jitted float64 1000 x 1000 matrix product."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def timings(work: Callable[[], Any], repeats: int = 15) -> np.ndarray:
    jax.block_until_ready(work())
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - started)
    return np.array(seconds)


def unit() -> float:
    matrix = jnp.ones((1000, 1000))
    return float(np.median(timings(lambda: jax.jit(jnp.matmul)(matrix, matrix), 25)))


def spread(values: np.ndarray) -> str:
    """The median and quartiles."""
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{middle:.3g} ({low:.3g} to {high:.3g})"
