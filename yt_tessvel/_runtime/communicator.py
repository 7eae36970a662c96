"""The interface by which ranks and threads share work, and its version for a single process."""

import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from . import resources
from .thread_pool import Task, ThreadPool

#: The functions, by name, that tasks of any rank may call on this rank during a `run`.
Services = Mapping[str, Callable[..., Any]]


def portable(error: BaseException) -> BaseException:
    """Return a copy of an error that another rank can unpickle."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _idle() -> None:
    """Do nothing."""


class Communicator:
    """The ranks that share a computation, each with `workers` threads and `memory` bytes.

    This class is one process alone, and `MPICommunicator` is several. All methods but
    `call_remote` and `map` are collective: every rank calls them in the same order, from its main
    thread and within a `together` block.
    """

    rank, size = 0, 1

    def __init__(self, workers: int | None = None) -> None:
        sharers, pooled = self._neighbours()
        self.workers = workers or resources.core_share(sharers, pooled)
        self.memory = resources.memory_share(sharers)
        self._services: Services = {}

    def _neighbours(self) -> tuple[int, set[int]]:
        """Return the number of processes on this node, and the cores that they are known to use."""
        return resources.ranks_on_node(), set()

    def together(self) -> AbstractContextManager[None]:
        """Raise on every rank if this block raises on any."""
        return nullcontext()

    def allgather(self, value: Any) -> list[Any]:
        """Return the list of every rank's value."""
        return [value]

    def alltoall(self, values: Sequence[Any]) -> list[Any]:
        """Send a value to each rank, and return the one from each."""
        return list(values)

    def allreduce(self, array: np.ndarray) -> None:
        """Replace a contiguous array with its sum over the ranks."""

    def call_remote(self, calls: Mapping[int, tuple[Any, ...]], service: str) -> list[Any]:
        """From within a task, call a service on the ranks in `calls` and return their answers."""
        return [self._services[service](*arguments) for arguments in calls.values()]

    def run(
        self, tasks: Iterable[Task], tick: Callable[[], None], services: Services | None = None
    ) -> None:
        """Run this rank's tasks on its threads, and call `tick` about ten times a second."""
        self._services = services or {}
        try:
            self._wait(ThreadPool(tasks, self.workers), tick)
        finally:
            self._services = {}

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Return a function's result for each item, computed on this rank's threads."""
        results = list(items)

        def replace(i: int) -> None:
            results[i] = function(results[i])

        tasks = [partial(replace, i) for i in range(len(results))]
        self._wait(ThreadPool(tasks, max(1, min(self.workers, len(tasks)))))
        return results

    def consume(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call a function on each item in turn, on another thread while this one makes the next."""
        rest = iter(items)
        if self.workers == 1:
            for item in rest:
                function(item)
        ahead = list(islice(rest, 1))
        while ahead:
            pool = ThreadPool([partial(function, ahead.pop())], 1)
            self._wait(pool, meanwhile=lambda: ahead.extend(islice(rest, 1)))

    @staticmethod
    def _wait(
        pool: ThreadPool, tick: Callable[[], None] = _idle, meanwhile: Callable[[], None] = _idle
    ) -> None:
        try:
            pool.start()
            meanwhile()
            while not pool.finished.wait(0.1):
                tick()
        except BaseException:
            pool.stop()
            pool.finished.wait(2)  # a kernel ends sooner; a compilation is left to finish alone
            raise
        if pool.error:
            raise pool.error
