"""yt's current MPI communicator, and failing on all of its ranks at once."""

import atexit
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from yt.utilities.logger import ytLogger
from yt.utilities.parallel_tools.parallel_analysis_interface import communication_system

from .._runtime import collective, resources
from .._runtime.root_calls import Preparation, RootCalls

_root_calls: WeakKeyDictionary[Any, RootCalls] = WeakKeyDictionary()
_PROCESS = os.getpid()


def current() -> Any:
    """Return yt's wrapper of the communicator in force, or None if this process is alone in it."""
    wrapper = communication_system.communicators[-1]
    return wrapper if wrapper.size > 1 else None


def is_root() -> bool:
    """Whether this process is alone, or the first rank of the communicator in force."""
    return communication_system.communicators[-1].rank == 0


@contextmanager
def together() -> Iterator[None]:
    """Raise on every rank if this block raises on any.

    Blocks may nest, and may hold this package's collective calls, but not those of yt or mpi4py.
    """
    wrapper = current()
    if wrapper is None:
        yield
        return
    idle = partial(_dismiss_waiting, wrapper)
    with collective.together(wrapper.comm, idle):
        collective.agree(wrapper.comm, idle=idle)
        yield


def from_all(value: Any) -> list[Any]:
    """Return the list of every rank's value. Collective."""
    wrapper = current()
    with together():
        return [value] if wrapper is None else collective.allgather(wrapper.comm, value)


def require_same(value: Any, what: str) -> None:
    """Refuse a collective call whose ranks were given different arguments."""
    with together():
        if current() is not None and any(other != value for other in from_all(value)):
            raise ValueError(
                f"the MPI ranks gave different {what}, but this call is collective and needs the "
                "same on all; to give each rank its own work, loop with yt.parallel_objects"
            )


def on_root(prepare: Preparation) -> None:
    """Prepare a task on every rank that calls, and carry it out on the root.

    The other ranks wait and share any error. The call may also stand under ``if yt.is_root()``.
    """
    wrapper = current()
    if wrapper is not None:
        _calls_on(wrapper).call(prepare)
        return
    action = prepare()[1]
    warn_of_unjoined_tasks()
    action()


def warn_of_unjoined_tasks() -> None:
    """Warn if ``srun`` started copies of this process that know nothing of each other."""
    tasks = resources.slurm_tasks()
    if tasks > 1 and all(each.size == 1 for each in communication_system.communicators):
        ytLogger.warning(
            f"srun started {tasks} tasks that MPI has not joined, so each works and writes by "
            "itself. To share one job, call yt.enable_parallelism() and give srun --mpi=pmix."
        )


def _calls_on(wrapper: Any) -> RootCalls:
    if wrapper not in _root_calls:
        _root_calls[wrapper] = RootCalls(wrapper.comm, ytLogger.warning)
    return _root_calls[wrapper]


def _dismiss_waiting(wrapper: Any) -> None:
    """Release the ranks that wait for the root to save, while the root waits for them."""
    if wrapper.rank == 0:
        _calls_on(wrapper).dismiss_waiting("went on to a collective call; give all the same calls")


@atexit.register
def _end_root_calls() -> None:
    """Release the ranks that still wait for the root, unless this is a forked child of it."""
    wrapper = current()
    is_leader = wrapper is not None and wrapper.rank == 0 and os.getpid() == _PROCESS
    if is_leader and not sys.modules["mpi4py.MPI"].Is_finalized():
        _calls_on(wrapper).end()
