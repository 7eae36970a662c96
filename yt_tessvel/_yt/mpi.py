"""Keep the ranks of yt's current MPI communicator in step, so that an error reaches them all."""

import atexit
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from yt.utilities.logger import ytLogger
from yt.utilities.parallel_tools.parallel_analysis_interface import communication_system

from .._runtime import collective, resources
from .._runtime.communicator import portable

#: An mpi4py communicator, and yt's wrapper of one.
MPIComm = Any
YTCommunicator = Any
_T = TypeVar("_T")

_WAITING_TAG, _OUTCOME_TAG = 29_810, 29_811
#: Seconds after which a rank that waits for the root says so.
_PATIENCE = 60
#: Seconds after which it gives up, if the root has meanwhile carried out some other task.
_GIVE_UP = 600

_root_calls: "WeakKeyDictionary[YTCommunicator, _RootCalls]" = WeakKeyDictionary()
_PROCESS = os.getpid()


def current() -> YTCommunicator:
    """Return yt's wrapper of the communicator in force, or None if this process is alone in it."""
    wrapper = communication_system.communicators[-1]
    return wrapper if wrapper.size > 1 else None


def is_root() -> bool:
    """Return whether this process is alone, or the first rank of the communicator in force."""
    return communication_system.communicators[-1].rank == 0


def share() -> tuple[int, int]:
    """Return this process's rank in the communicator in force, and the number of ranks."""
    wrapper = communication_system.communicators[-1]
    return wrapper.rank, wrapper.size


@contextmanager
def together() -> Iterator[None]:
    """Raise on every rank if this block raises on any.

    Blocks may nest, and may hold this package's collective calls, but not those of yt or mpi4py.
    """
    wrapper = current()
    if wrapper is None:
        yield
        return
    calls = _calls_on(wrapper)

    def idle() -> None:
        if wrapper.rank == 0:
            calls.dismiss("went on to a collective call")

    with collective.together(wrapper.comm, idle):
        calls.settled = collective.agree(wrapper.comm, note=calls.calls, idle=idle)[0]
        yield


def from_all(value: _T) -> list[_T]:
    """Return the list of every rank's value. Collective."""
    wrapper = current()
    with together():
        return [value] if wrapper is None else collective.allgather(wrapper.comm, value)


def require_same(value: object, what: str) -> None:
    """Refuse a collective call whose ranks were given different arguments."""
    with together():
        if current() is not None and any(other != value for other in from_all(value)):
            raise ValueError(
                f"the MPI ranks gave different {what}, but this call is collective and needs the "
                "same on all; to give each rank its own work, loop with yt.parallel_objects"
            )


def on_root(task: str, action: Callable[[], None]) -> None:
    """Carry out an action on the root rank, which may also call this alone.

    Any other rank that calls with the same `task`, such as "save a.h5", waits for the root and
    shares its error.
    """
    wrapper = current()
    if wrapper is None:
        warn_of_unjoined_tasks()
        action()
    elif wrapper.rank == 0:
        _calls_on(wrapper).lead(task, action)
    else:
        _calls_on(wrapper).follow(task)


def warn_of_unjoined_tasks() -> None:
    """Warn if ``srun`` started copies of this process that know nothing of each other."""
    tasks = resources.slurm_tasks()
    if tasks > 1 and all(each.size == 1 for each in communication_system.communicators):
        ytLogger.warning(
            f"srun started {tasks} tasks that MPI has not joined, so each works and writes by "
            "itself. To share one job, call yt.enable_parallelism() and give srun --mpi=pmix."
        )


class _RootCalls:
    """One rank's side of `on_root`, on one communicator.

    The root cannot wait for ranks that may never call. So it carries out each task at once and
    sends the outcome to all. A rank that calls reads the outcomes in order until it finds that of
    its own task. It also tells the root that it waits, in case the root never comes to that task.
    """

    def __init__(self, comm: MPIComm) -> None:
        self._comm = comm
        #: The number of calls that this rank has made.
        self.calls = 0
        #: The number that the root had made at the last collective call. Nobody waits for those.
        self.settled = 0
        #: On the root: for each rank that waits, the number of its call and its task.
        self._waiting: dict[int, tuple[int, str]] = {}
        self._sending: list[Any] = []

    def lead(self, task: str, action: Callable[[], None]) -> None:
        """On the root, carry out a task and tell every rank how it went."""
        self.calls += 1
        failure = None
        try:
            action()
        except BaseException as error:
            failure = portable(error)
            raise
        finally:
            self._listen()
            self._waiting = {rank: call for rank, call in self._waiting.items() if call[1] != task}
            for rank in range(1, self._comm.size):
                self._send((self.calls, task, failure), rank, _OUTCOME_TAG)

    def dismiss(self, why: str) -> None:
        """On the root, fail the calls in which other ranks wait, since it will not make them."""
        self._listen()
        for rank, (call, task) in self._waiting.items():
            self._send((call, None, _waited_in_vain(rank, task, why)), rank, _OUTCOME_TAG)
        self._waiting.clear()

    def follow(self, task: str) -> None:
        """On another rank, wait until the root has carried out a task, and raise its error."""
        self.calls += 1
        since, other, announced, warned = time.monotonic(), None, False, self._comm.rank > 1
        while True:
            while self._has_come(_OUTCOME_TAG):
                call, done, failure = self._comm.recv(None, 0, _OUTCOME_TAG)
                if done is None and call == self.calls:  # dismissed
                    raise failure
                if done is None or call <= self.settled:
                    continue
                if done == task:
                    if failure is not None:
                        raise failure
                    return
                since, other = time.monotonic(), done  # which the root may have done alone
            if not announced:
                announced = True
                self._send((self._comm.rank, self.calls, task), 0, _WAITING_TAG)
            time.sleep(0.005)
            if other and time.monotonic() > since + _GIVE_UP:
                raise _waited_in_vain(self._comm.rank, task, f"chose to {other}")
            if not warned and time.monotonic() > since + _PATIENCE:
                warned = True
                ytLogger.warning(f"Still waiting for rank 0 to {task}. It must make the same call.")

    def _has_come(self, tag: int) -> bool:
        # Open MPI's first probe may only fetch a message, which the second then finds.
        return self._comm.iprobe(tag=tag) or self._comm.iprobe(tag=tag)

    def _listen(self) -> None:
        while self._has_come(_WAITING_TAG):
            rank, call, task = self._comm.recv(tag=_WAITING_TAG)
            self._waiting[rank] = call, task

    def _send(self, message: object, rank: int, tag: int) -> None:
        self._sending = [request for request in self._sending if not request.Test()]
        self._sending.append(self._comm.isend(message, rank, tag))


def _waited_in_vain(rank: int, task: str, why: str) -> ValueError:
    return ValueError(
        f"rank {rank} waited for rank 0 to {task}, but rank 0 {why}; give all the MPI ranks the "
        "same arguments, or loop with yt.parallel_objects for a file each"
    )


def _calls_on(wrapper: YTCommunicator) -> _RootCalls:
    if wrapper not in _root_calls:
        _root_calls[wrapper] = _RootCalls(wrapper.comm)
    return _root_calls[wrapper]


@atexit.register
def _end_root_calls() -> None:
    """Release the ranks that still wait for the root, unless this is a forked child of it."""
    wrapper = current()
    is_leader = wrapper is not None and wrapper.rank == 0 and os.getpid() == _PROCESS
    if is_leader and not sys.modules["mpi4py.MPI"].Is_finalized():
        calls = _calls_on(wrapper)
        # Some ranks may be a little late, and are likelier to call if the root has just done so.
        deadline = time.monotonic() + (2 if calls.calls > calls.settled else 0.5)
        while time.monotonic() < deadline:
            time.sleep(0.01)
            calls.dismiss("has ended")
