"""The processes and threads that share one piece of work. This team is one process alone."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from . import resources
from .thread_pool import Task, ThreadPool

#: What jobs of any rank may call on this one while a `run` lasts, by name.
Services = Mapping[str, Callable[..., Any]]


def portable(error: BaseException) -> BaseException:
    """An error in a form that another rank can unpickle."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class Communicator:
    """All methods but `ask` and `map` are collective, and are for the main thread."""

    rank, size = 0, 1

    def __init__(self, workers: int | None = None) -> None:
        sharers, pooled = self._neighbours()
        self.workers = workers or resources.core_share(sharers, pooled)
        self.memory = resources.memory_share(sharers)
        self._services: Services = {}

    def _neighbours(self) -> tuple[int, set[int]]:
        """The number of processes on this node, and the cores that they are known to use."""
        return resources.ranks_on_node(), set()

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error within this block is raised on all ranks. Collective calls belong in one."""
        yield

    def allgather(self, value: Any) -> list[Any]:
        """The value from each rank."""
        return [value]

    def alltoall(self, values: Sequence[Any]) -> list[Any]:
        """Send a value to each rank, and return the one from each."""
        return list(values)

    def allreduce(self, array: np.ndarray) -> None:
        """Replace a contiguous array with its sum over the ranks."""

    def call_remote(self, calls: Mapping[int, tuple[Any, ...]], service: str) -> list[Any]:
        """From a job: call a service of several ranks, each with its own arguments."""
        return [self._services[service](*arguments) for arguments in calls.values()]

    def run(
        self, tasks: Iterable[Task], tick: Callable[[], None], services: Services | None = None
    ) -> None:
        """Do this rank's jobs on its threads, with a `tick` now and then."""
        self._services = services or {}
        try:
            self._wait(ThreadPool(tasks, self.workers), tick)
        finally:
            self._services = {}

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """The results of a function, worked out on this rank's threads."""
        results = list(items)

        def replace(i: int) -> None:
            results[i] = function(results[i])

        tasks = [partial(replace, i) for i in range(len(results))]
        self._wait(ThreadPool(tasks, max(1, min(self.workers, len(tasks)))), lambda: None)
        return results

    @staticmethod
    def _wait(pool: ThreadPool, tick: Callable[[], None]) -> None:
        try:
            pool.start()
            while not pool.finished.wait(0.1):
                tick()
        except BaseException:
            pool.stop()
            pool.finished.wait(2)  # a kernel ends sooner; a compilation is left to finish alone
            raise
        if pool.error:
            raise pool.error
