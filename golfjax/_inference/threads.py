"""Running compiled programs side by side. A Kalman loop, or a compilation, uses only one core."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

# Each has a workspace of its own, and XLA spreads large products over more cores by itself.
_MOST_THREADS = 2


class Threads(ThreadPoolExecutor):
    """Tasks run at the caller's precision, which JAX sets for each thread apart."""

    def __init__(self) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.count = min(cores or 1, _MOST_THREADS)
        super().__init__(self.count)

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        double = jax.dtypes.canonicalize_dtype(float) == "float64"

        def task() -> Any:
            with jax.enable_x64(double):
                return jax.block_until_ready(function(*args, **kwargs))

        return super().submit(task)
