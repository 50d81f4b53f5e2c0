"""Running compiled programs side by side. A Kalman loop, or a compilation, uses only one core."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from .compilation import deferral

# Each has a workspace of its own, and XLA spreads large products over more cores by itself.
_MOST_THREADS = 2
# A program on fewer cells ends sooner than another thread could wake for it.
FEWEST_CELLS = 1000


class Threads(ThreadPoolExecutor):
    """Tasks run at the caller's precision, which JAX sets for each thread apart."""

    def __init__(self, cells: float = math.inf) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.count = min(cores or 1, _MOST_THREADS) if cells >= FEWEST_CELLS else 1
        super().__init__(self.count)

    def map(self, function: Callable, *iterables: Iterable) -> Iterator:  # type: ignore[override]
        each = super().map if self.count > 1 else map
        return each(function, *iterables)

    def submit(self, function: Callable, /, *args: Any, **kwargs: Any) -> Future:
        double = jax.dtypes.canonicalize_dtype(float) == "float64"

        def task() -> Any:
            with jax.enable_x64(double):
                return jax.block_until_ready(function(*args, **kwargs))

        return super().submit(task)


@contextlib.contextmanager
def compiling_meanwhile(threads: Threads | None, rehearse: Callable[[], object]) -> Iterator[None]:
    """A job in a batch rehearses nothing, for its programs are the batch's."""
    compiling = threads.submit(rehearse) if threads and not deferral.get() else None
    yield
    if compiling:
        compiling.result()


class _OneBlasThread:
    """After each small eigenproblem, BLAS's threads would spin on the cores that XLA needs.

    The limit is the whole process's, so the first job sets it and the last one lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._jobs:
                self._limits = threadpool_limits(1, "blas")
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._limits.restore_original_limits()


one_blas_thread = _OneBlasThread()
