"""Many small jobs as one batch. Calling a small program takes longer than running it.

Each job is a greenlet that pauses when it calls a program. Calls of one signature are stacked and
run together on another thread, while other jobs go on.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from greenlet import greenlet
from jax import lax
from jaxtyping import PyTree

from .._core.devices import is_accelerated
from .compilation import Program, Signature, deferral, program

Item = TypeVar("Item")
Result = TypeVar("Result")
_Answers = list[tuple[greenlet, PyTree]]

WIDTH = 32  # of every batch, so that all share a program
_MOST_JOBS = 8 * WIDTH


@partial(program, statics=2)
def batched(called: Program, statics: tuple, count: int, stacked: PyTree) -> PyTree:
    """Only the first `count` results mean anything."""

    def one(arguments: tuple) -> PyTree:
        return called.inline(*statics, *arguments)

    if is_accelerated():
        return jax.vmap(one)(stacked)

    # On a CPU, `vmap` costs more to compile than it saves, and would work on the padding too.
    def member(place: Any) -> tuple:
        return jax.tree.map(operator.itemgetter(place), stacked)

    def add(place: Any, results: PyTree) -> PyTree:
        result = one(member(place))
        return jax.tree.map(lambda stack, own: stack.at[place].set(own), results, result)

    shapes = jax.eval_shape(one, member(0))
    blank = jax.tree.map(lambda like: jnp.zeros((WIDTH, *like.shape), like.dtype), shapes)
    return lax.fori_loop(0, count, add, blank)


class _Call(NamedTuple):
    job: greenlet
    leaves: list[np.ndarray]


def _run(called: Program, signature: Signature, calls: list[_Call]) -> _Answers:
    """Each job, and the result of its call."""
    members = np.arange(WIDTH) % len(calls)
    by_leaf = zip(*(call.leaves for call in calls), strict=True)
    stacked = signature.structure.unflatten([np.array(own)[members] for own in by_leaf])
    with jax.enable_x64(signature.is_double):
        results = batched(called, signature.statics, len(calls), stacked)
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, results))
    return [
        (call.job, jax.tree.unflatten(structure, [leaf[place, ...] for leaf in leaves]))
        for place, call in enumerate(calls)
    ]


@dataclasses.dataclass
class _Queue:
    """The calls of one program and signature. It runs one batch at a time.

    Its `urgency` grows by its length at every turn, so short queues fill up, and none starves.
    """

    run: Callable[[list[_Call]], _Answers]
    calls: list[_Call] = dataclasses.field(default_factory=list)
    urgency: int = 0
    running: Future | None = None
    is_compiled: bool = False

    def launch(self, threads: ThreadPoolExecutor) -> None:
        self.running = threads.submit(self.run, self.calls[:WIDTH])
        self.calls = self.calls[WIDTH:]
        self.urgency = 0

    def collect(self) -> _Answers:
        assert self.running
        answers = self.running.result()
        self.running = None
        self.is_compiled = True
        return answers


class _Scheduler:
    """It starts more jobs whenever it would otherwise wait."""

    def __init__(self, threads: ThreadPoolExecutor) -> None:
        self._threads = threads
        self._greenlet = greenlet.getcurrent()
        self._alive: set[greenlet] = set()
        self._queues: dict[tuple[Program, Signature], _Queue] = {}

    def _defer(self, called: Program, args: tuple) -> PyTree:
        leaves, signature = called.flattened(args)
        kind = called, signature
        queue = self._queues.setdefault(kind, _Queue(partial(_run, *kind)))
        queue.calls.append(_Call(greenlet.getcurrent(), list(map(np.asarray, leaves))))
        return self._greenlet.switch()

    def _work(self, task: Callable[[], None]) -> None:
        self._alive.add(greenlet.getcurrent())
        deferral.set(self._defer)
        task()
        self._alive.remove(greenlet.getcurrent())

    def _launch(self) -> None:
        """Compiling starts at once, and nothing waits for it."""
        ready = [own for own in self._queues.values() if own.calls and not own.running]
        for queue in ready:
            queue.urgency += len(queue.calls)
        is_idle = not any(own.running and own.is_compiled for own in self._queues.values())
        for queue in sorted(ready, key=operator.attrgetter("urgency"), reverse=True):
            if is_idle or queue.urgency >= WIDTH or not queue.is_compiled:
                queue.launch(self._threads)
                is_idle &= not queue.is_compiled

    def run(self, tasks: list[Callable[[], None]]) -> None:
        while tasks or self._alive:
            self._launch()
            running = {own.running: own for own in self._queues.values() if own.running}
            may_start = tasks and len(self._alive) < _MOST_JOBS
            if finished := wait(running, 0 if may_start else None, FIRST_COMPLETED).done:
                for job, result in running[finished.pop()].collect():
                    job.switch(result)
            else:
                for task in tasks[:WIDTH]:
                    greenlet(self._work).switch(task)
                tasks = tasks[WIDTH:]

    def close(self) -> None:
        """After an error, the other jobs must leave their contexts before the caller leaves its."""
        for job in self._alive:
            job.throw()


def in_lockstep(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`, for a function whose programs take plain arrays.

    The jobs share the thread's precision, so it is double throughout.
    """
    results: list[Any] = [None] * len(items)

    def task(place: int) -> None:
        results[place] = function(items[place])

    with jax.enable_x64(True), ThreadPoolExecutor() as threads, closing(_Scheduler(threads)) as own:
        own.run([partial(task, place) for place in range(len(items))])
    return results
