"""Running a function over many items on Dask: a cluster, workers of our own, or threads."""

import contextlib
import dataclasses
import functools
import queue
import time
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import dask.threaded
import distributed
from dask.callbacks import Callback
from dask.system import CPU_COUNT

from ..._estimator.problem import Progress, Tick
from ..._inference.threads import one_blas_thread
from ..memory import memory_limit
from ..options import Options
from .cluster import Watch, active_client, local_cards, local_client, remote_client, tune_workers

_BYTES_PER_WORKER = 2e9
# Each process compiles for itself. Beyond this, that costs less than sharing one interpreter.
_CELLS_FOR_PROCESSES = 4_000_000
_CORES_FOR_PROCESSES = 4
_SECONDS_BETWEEN_LOOKS = 2.0


@dataclasses.dataclass(frozen=True)
class Shared:
    """A task that gives its value. Dask sends it once, and never searches the value for tasks."""

    value: Any

    def __call__(self) -> Any:
        return self.value


def _apply(function: Callable, item: Any, name: str | None, shared: Any) -> Any:
    try:
        return function(shared, item)
    except Exception as error:
        if name is None:
            raise
        cause = str(error).rstrip(".") or type(error).__name__
        kind = next((own for own in (MemoryError, OSError) if isinstance(error, own)), ValueError)
        raise kind(f"{name} failed: {cause}. Any finished tiles will be reused.") from error


@dataclasses.dataclass(frozen=True)
class Engine:
    """With no client, this process's threads do the work."""

    threads: int
    progress: Progress
    description: str
    client: distributed.Client | None = None
    watch: Watch | None = None

    @property
    def scheduling(self) -> dict[str, Any]:
        """For `dask.config.set`."""
        if self.client:
            return {"scheduler": self.client.get}
        return {"scheduler": "threads", "num_workers": self.threads}

    def map(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        items: Sequence[Any],
        tick: Tick,
        name_of: Callable[[Any], str] | None = None,
    ) -> list[Any]:
        """`function(shared, item)` for each item, as one flat layer of tasks."""
        label = function.__name__.strip("_")
        token = uuid.uuid4().hex
        names = {
            (f"{label}-{token}", number): name_of(item) if name_of else None
            for number, item in enumerate(items)
        }
        graph: dict[Hashable, Any] = {f"shared-{token}": (Shared(shared),)}
        for (key, name), item in zip(names.items(), items, strict=True):
            graph[key] = functools.partial(_apply, function, item, name), f"shared-{token}"
        if self.client and items:
            return self._on_cluster(self.client, graph, names, tick)
        with Callback(posttask=lambda key, *_: key in names and tick()):
            return list(dask.threaded.get(graph, list(names), num_workers=self.threads))

    def _on_cluster(
        self, client: distributed.Client, graph: dict, names: dict[Any, str | None], tick: Tick
    ) -> list[Any]:
        futures, done = client.get(graph, list(names), sync=False), queue.SimpleQueue()  # type: ignore[var-annotated]
        for future in futures:
            future.add_done_callback(done.put)
        left = len(futures)
        try:
            while left:
                try:
                    future = done.get(timeout=_SECONDS_BETWEEN_LOOKS)
                except queue.Empty:
                    self._look()
                    continue
                if future.status == "error":
                    self._look()  # a worker that joined late may be at fault
                    future.result()
                left -= 1
                tick()
            return client.gather(futures)
        except distributed.KilledWorker as error:
            raise MemoryError(
                f"{names.get(error.task) or 'One task'} killed every worker that tried it, most "
                "likely for lack of memory. Pass fewer --workers to reuse the finished tiles, or "
                "a smaller --tile."
            ) from error
        finally:
            client.cancel(futures)

    def _look(self) -> None:
        if self.watch:
            self.watch.look()


def _watched(client: distributed.Client, trial: Callable[[], Any]) -> Watch:
    watch = Watch(client, trial)
    while not watch.look():
        time.sleep(_SECONDS_BETWEEN_LOOKS / 4)
    return watch


@contextlib.contextmanager
def start_engine(
    options: Options, cells: int, may_spawn: bool, progress: Progress, trial: Callable[[], Any]
) -> Iterator[Engine]:
    """The `trial` raises on a worker that cannot see the files."""
    affordable = max(1, int(memory_limit(options.max_memory) / _BYTES_PER_WORKER))
    cards = local_cards()
    count = options.workers or min(len(cards) or CPU_COUNT, affordable)
    is_large = count > 1 and (cells >= _CELLS_FOR_PROCESSES or count > _CORES_FOR_PROCESSES)
    plural = "s" * (count > 1)
    active = active_client()
    with contextlib.ExitStack() as stack:
        # Both are process-wide, and tasks on several threads would restore them out of turn.
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(one_blas_thread)
        warnings.filterwarnings("ignore", "Sending large graph")
        if options.scheduler:
            client = stack.enter_context(remote_client(options.scheduler))
            watch = _watched(client, trial)
            tune_workers(client)
            yield Engine(count, progress, f"the cluster at {options.scheduler}", client, watch)
        elif options.workers or (active is None and may_spawn and is_large):
            client = stack.enter_context(local_client(count, cards))
            yield Engine(count, progress, f"{count} local worker{plural}", client)
        elif active:
            yield Engine(count, progress, "the active Dask client", active, _watched(active, trial))
        else:
            yield Engine(count, progress, f"{count} thread{plural}")
