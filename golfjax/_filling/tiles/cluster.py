"""Dask clients: workers of our own, and the checks that anyone else's must pass."""

import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from multiprocessing import resource_tracker
from typing import Any

import dask
import distributed
import jax
import psutil

from ..._version import __version__
from ..cache import keep_compiled_programs
from ..process import tune_cpu

_LOOPBACK = "127.0.0.1"
_SECONDS_TO_CONNECT = 10
# A compiled loop or a compilation can keep a worker from answering for a while.
_PATIENT = {"distributed.admin.tick.limit": "1h", "distributed.scheduler.worker-ttl": None}


def _version_probe() -> Callable[[], str | None]:
    """Nested, so that it travels by value and runs where there is no golfjax to import."""

    def probe() -> str | None:
        try:
            import golfjax
        except ImportError:
            return None
        return getattr(golfjax, "__version__", "unknown")

    return probe


def _check_version(where: str, theirs: str | None) -> None:
    if theirs != __version__:
        fault = "no golfjax" if theirs is None else f"another version of golfjax ({theirs})"
        raise OSError(f"{where} has {fault}. Install {__version__} there, and start it again.")


class _Tuning(distributed.WorkerPlugin):
    """The command's settings. Each of several local `workers` gets cores of its own.

    They take the `cards` in turn, and only as much of a card's memory as they use.
    """

    name = "golfjax"

    def __init__(self, workers: int | None, cards: Sequence[str] = ()) -> None:
        self.workers = workers
        self.cards = cards

    def setup(self, worker: distributed.Worker) -> None:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        if self.cards:
            os.environ["CUDA_VISIBLE_DEVICES"] = self.cards[int(worker.name) % len(self.cards)]
        keep_compiled_programs()
        tune_cpu()
        if self.workers and hasattr(os, "sched_setaffinity"):
            cores = sorted(os.sched_getaffinity(0))
            own = cores[int(worker.name) % len(cores) :: self.workers]
            for thread in psutil.Process().threads():
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(thread.id, own)


class Watch:
    """Checks each worker once, whenever it joins, and says when there is none."""

    def __init__(self, client: distributed.Client, trial: Callable[[], Any]) -> None:
        self._client = client
        self._trial = trial
        self._probe = _version_probe()
        self._checked: set[str] = set()
        self._is_waiting = False
        _check_version("The Dask scheduler", client.run_on_scheduler(self._probe))

    def look(self) -> bool:
        """Whether there is any worker."""
        workers = set(self._client.nthreads())
        if not workers and not self._is_waiting:
            print(
                f"golfjax: The cluster at {self._client.scheduler.address} has no workers. Waiting "
                "for some to start; Ctrl-C gives up.",
                file=sys.stderr,
                flush=True,
            )
        self._is_waiting = not workers
        if new := sorted(workers - self._checked):
            for address, found in self._run(self._probe, new).items():
                _check_version(f"The worker at {address}", found)
            for address, found in self._run(self._trial, new).items():
                if isinstance(found, Exception):
                    raise OSError(
                        f"The worker at {address} cannot use the files: {found}. Put the input and "
                        "the output on a file system that all workers share, at the same paths."
                    ) from found
            self._checked |= workers
        return bool(workers)

    def _run(self, function: Callable, workers: list[str]) -> dict[str, Any]:
        """Without the workers that left before they could answer."""
        try:
            found = self._client.run(function, workers=workers, on_error="return")
        except OSError:
            if not (left := sorted(set(workers) & set(self._client.nthreads()))):
                return {}
            if left == workers:
                raise
            return self._run(function, left)
        # A worker that is gone before it is reached gives a plain OSError.
        present = self._client.nthreads()
        lost = distributed.comm.CommClosedError
        return {
            address: own
            for address, own in found.items()
            if address in present and not isinstance(own, lost)
        }


@contextlib.contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """Threads and processes that start here inherit that, so only the command itself hears it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # which would lift the mask when it first starts
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def local_cards() -> list[str]:
    """This machine's GPUs, by the names that CUDA knows."""
    if jax.default_backend() != "gpu":
        return []
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",") if visible else list(map(str, range(jax.local_device_count())))


@contextlib.contextmanager
def local_client(workers: int, cards: Sequence[str] = ()) -> Iterator[distributed.Client]:
    """Dask's own guard would stop a worker for the memory that JAX keeps for reuse."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_PATIENT))
        with _deaf_to_ctrl_c():
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        client.register_plugin(_Tuning(workers, cards))
        yield client


def remote_client(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, or drop "
            "--scheduler."
        ) from error


def tune_workers(client: distributed.Client) -> None:
    client.register_plugin(_Tuning(None))


def active_client() -> distributed.Client | None:
    try:
        return distributed.default_client()
    except ValueError:
        return None
