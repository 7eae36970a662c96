"""The interface by which MPI ranks share work, and its version for a single process."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from . import resources
from .thread_pool import Threads

#: The functions, by name, that the work of any rank may call on this one during `share`.
Services = Mapping[str, Callable[..., Any]]


def portable(error: BaseException) -> BaseException:
    """Return a copy of an error that another rank can unpickle."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class Communicator:
    """The ranks that share a computation, each with its `threads` and `memory` bytes.

    This class is one process alone, and `MPICommunicator` is several. All methods but
    `call_remote` are collective: every rank calls them in the same order, from its main thread
    and within a `together` block.
    """

    rank, size = 0, 1

    def __init__(self, workers: int | None = None) -> None:
        #: The number of processes on this node.
        self.sharers, pooled = self._neighbours()
        self.threads = Threads(workers or resources.core_share(self.sharers, pooled))
        self.memory = resources.memory_share(self.sharers)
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
        """From within shared work, call a service on the ranks in `calls`; return the answers."""
        return [self._services[service](*arguments) for arguments in calls.values()]

    def share(
        self,
        count: int,
        work: Callable[[int], None],
        services: Services,
        progress: Callable[[int], None],
    ) -> None:
        """Call `work` once for each number below `count`, on whichever rank is idle.

        The numbers are handed out in order, and a rank works on one at a time. On the first rank,
        `progress` is told now and then how many are done.
        """
        self._services = services
        try:
            for number in range(count):
                progress(number)
                work(number)
        finally:
            self._services = {}
