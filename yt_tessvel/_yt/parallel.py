"""yt's current MPI communicator, and failing on all of its ranks at once."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from yt.utilities.logger import ytLogger
from yt.utilities.parallel_tools.parallel_analysis_interface import communication_system

from .._runtime.communicator import portable

_OUTCOME_TAG = 29_811
_PATIENCE = 60  # seconds before a waiting rank says what it waits for
_sending: list[Any] = []


def current() -> Any:
    """yt's wrapper of the communicator in force, or None if this process is alone in it."""
    wrapper = communication_system.communicators[-1]
    return wrapper if wrapper.size > 1 else None


@contextmanager
def together() -> Iterator[None]:
    """Raise on every rank if the block, which must not be collective, raises on any."""
    wrapper = current()
    if wrapper is None:
        yield
        return
    try:
        yield
    except Exception as error:
        wrapper.comm.allgather(portable(error))
        raise
    for failure in wrapper.comm.allgather(None):
        if failure is not None:
            raise failure


def require_same(value: Any, what: str) -> None:
    """Refuse a collective call whose ranks were given different arguments."""
    wrapper = current()
    if wrapper is not None and any(other != value for other in wrapper.comm.allgather(value)):
        raise ValueError(
            f"the MPI ranks gave different {what}, but this call is collective and needs the same "
            "on all; to give each rank its own work, loop with yt.parallel_objects"
        )


def on_root(action: Callable[[], None], task: str) -> None:
    """Act on the root rank. Other ranks that call with the same `task` wait, and share its error.

    The root waits for nobody, so the call may also stand under ``if yt.is_root()``.
    """
    wrapper = current()
    if wrapper is None:
        action()
    elif wrapper.rank > 0:
        _await_outcome(wrapper.comm, task)
    else:
        try:
            action()
        except Exception as error:
            _send_outcome(wrapper.comm, task, portable(error))
            raise
        _send_outcome(wrapper.comm, task, None)


def _send_outcome(comm: Any, task: str, failure: BaseException | None) -> None:
    _sending.extend(comm.isend((task, failure), rank, _OUTCOME_TAG) for rank in range(1, comm.size))
    _sending[:] = [request for request in _sending if not request.Test()]


def _await_outcome(comm: Any, task: str) -> None:
    """Outcomes of other tasks are of calls that the root made alone."""
    done, failure, complain_at = None, None, time.monotonic() + _PATIENCE
    while done != task:
        if comm.iprobe(0, _OUTCOME_TAG):
            done, failure = comm.recv(None, 0, _OUTCOME_TAG)
            continue
        time.sleep(0.005)
        if comm.rank == 1 and time.monotonic() > complain_at:
            ytLogger.warning(f"Still waiting for rank 0, which must make the same call, to {task}.")
            complain_at = float("inf")
    if failure is not None:
        raise failure
