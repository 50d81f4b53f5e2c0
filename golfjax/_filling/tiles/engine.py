"""Dask, in whichever form is at hand: a cluster, workers of our own, or threads."""

import contextlib
import dataclasses
import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask
import distributed
import psutil
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ..._inference.prediction.problem import Progress
from ..cache import keep_compiled_programs
from ..memory import memory_limit
from ..options import Options
from ..process import tune_cpu

_LOOPBACK = "127.0.0.1"
_BYTES_PER_WORKER = 2e9
# Each process compiles for itself. Beyond this, that costs less than sharing one interpreter.
_CELLS_FOR_PROCESSES, _CORES_FOR_PROCESSES = 4_000_000, 4
_SECONDS_TO_CONNECT = 10
# A compiled loop or a compilation can keep a worker from answering for a while.
_PATIENT = {"distributed.admin.tick.limit": "1h", "distributed.scheduler.worker-ttl": None}


def constant(value: Any) -> Delayed:
    """Sent once however many tasks use it, and never searched for tasks itself."""
    return dask.delayed(_first)(dask.delayed(_Box(value), traverse=False))


class _Box:
    def __init__(self, value: Any) -> None:
        self.value = value


def _first(box: _Box) -> Any:
    return box.value


def _call(function: Callable, box: _Box, *results: Any) -> Any:
    return function(*results, *box.value)


def task(function: Callable, results: Sequence[Any], *plain: Any) -> Delayed:
    """Calls the function with the `results` of other tasks, and then the `plain` arguments."""
    return dask.delayed(_call)(function, _Box(plain), *results)


@dataclasses.dataclass(frozen=True)
class Engine:
    """With no client, this process's threads do the work."""

    client: distributed.Client | None
    threads: int
    progress: Progress
    description: str

    @property
    def scheduling(self) -> dict[str, Any]:
        """For `dask.config.set`."""
        if self.client:
            return {"scheduler": self.client.get}
        return {"scheduler": "threads", "num_workers": self.threads}

    def run(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        tick, keys = self.progress(stage, len(tasks)), {own.key for own in tasks}
        if self.client is None:
            with Callback(posttask=lambda key, *_: key in keys and tick()):
                return list(dask.compute(*tasks, **self.scheduling))
        futures = self.client.compute(list(tasks))
        try:
            for future in distributed.as_completed(futures, loop=self.client.loop):
                if future.status == "error":
                    future.result()
                tick()
            return self.client.gather(futures)
        except distributed.KilledWorker as error:
            raise MemoryError(
                "One task killed every worker that tried it, most likely for lack of memory. "
                "Pass a smaller --tile or fewer --workers, and run the same command again."
            ) from error
        finally:
            self.client.cancel(futures)

    def map(self, stage: str, function: Callable, shared: Any, items: Iterable[Any]) -> list[Any]:
        first = constant(shared)
        return self.run(stage, [task(function, [first], item) for item in items])


class _Tuning(distributed.WorkerPlugin):
    """The command's settings. Each of several local `workers` gets cores of its own."""

    name, idempotent = "golfjax", True

    def __init__(self, workers: int | None) -> None:
        self.workers = workers

    def setup(self, worker: distributed.Worker) -> None:
        keep_compiled_programs()
        tune_cpu()
        if self.workers and hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            own = cores[int(worker.name) % len(cores) :: self.workers]
            for thread in psutil.Process().threads():
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(thread.id, own)


@contextlib.contextmanager
def _local_client(workers: int) -> Iterator[distributed.Client]:
    """Dask's own guard would stop a worker for the memory that JAX keeps for reuse."""
    with (
        dask.config.set(_PATIENT),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_plugin(_Tuning(workers))
        yield client


@contextlib.contextmanager
def _remote_client(address: str) -> Iterator[distributed.Client]:
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, or drop "
            "--scheduler."
        ) from error
    with client:
        client.register_plugin(_Tuning(None))
        yield client


def _active_client() -> distributed.Client | None:
    try:
        return distributed.default_client()
    except ValueError:
        return None


@contextlib.contextmanager
def start_engine(
    options: Options, cells: int, may_spawn: bool, progress: Progress
) -> Iterator[Engine]:
    affordable = max(1, int(memory_limit(options.max_memory) / _BYTES_PER_WORKER))
    count = options.workers or min(CPU_COUNT, affordable)
    is_large = count > 1 and (cells >= _CELLS_FOR_PROCESSES or count > _CORES_FOR_PROCESSES)
    with contextlib.ExitStack() as stack:
        # Both are process-wide, and tasks on several threads would restore them out of turn.
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(threadpool_limits(1, "blas"))
        warnings.filterwarnings("ignore", "Sending large graph")
        client, description = _active_client(), "the active Dask client"
        if options.scheduler:
            client = stack.enter_context(_remote_client(options.scheduler))
            description = f"the cluster at {options.scheduler}"
        elif options.workers or (client is None and may_spawn and is_large):
            client = stack.enter_context(_local_client(count))
            description = f"{count} local worker{'s' * (count > 1)}"
        elif client is None:
            description = f"{count} thread{'s' * (count > 1)}"
        yield Engine(client, count, progress, description)
