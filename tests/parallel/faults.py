"""Faults on one rank, each of which must end the call on all ranks and leave them able to go on."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import yt
from mpi4py import MPI

from yt_tessvel._runtime import collective
from yt_tessvel._runtime.mpi import MPICommunicator
from yt_tessvel._yt import mpi

yt.enable_parallelism()
comm = MPICommunicator(MPI.COMM_WORLD, workers=2)
RANK, NEXT = comm.rank, (comm.rank + 1) % comm.size
LARGE = np.arange(collective.MESSAGE_BYTES // 3) + RANK  # travels as three messages


def fail(*arguments):
    raise MemoryError("rank 1 has no memory")


def arrive():
    return fail() if RANK == 1 else None


class Unreceivable:
    def __reduce__(self):
        return arrive, ()


def ask(value, answer=lambda value: value, tick=lambda: None):
    """Send a value to the next rank from a task, and return its answer."""
    replies = []

    def work(number):
        replies.extend(comm.call_remote({NEXT: (value,)}, "echo"))
        time.sleep(0.15)

    comm.share(comm.size, work, {"echo": answer}, lambda done: tick())
    return replies[0]


def fails_everywhere(call, kind=MemoryError, match="rank 1 has no memory"):
    with pytest.raises(kind, match=match), mpi.together(), comm.together():
        call()
        comm.allreduce(np.ones(3))
    with comm.together():
        assert np.array_equal(ask(LARGE), LARGE)
        assert [each[0] for each in comm.allgather(LARGE)] == list(range(comm.size))


for send in (ask, comm.allgather, lambda value: comm.alltoall([value] * comm.size)):
    fails_everywhere(lambda send=send: send(Unreceivable()))
    fails_everywhere(lambda send=send: send(threading.Lock() if RANK else 0), TypeError, "pickle")
    with pytest.MonkeyPatch.context() as patch:

        def without_buffers(send=send, patch=patch):
            if RANK == 1:
                patch.setattr(collective, "allocate", fail)
            try:
                send(LARGE)
            finally:
                patch.undo()

        fails_everywhere(without_buffers)
fails_everywhere(arrive)
fails_everywhere(lambda: ask(0, tick=arrive))
fails_everywhere(lambda: ask(0, answer=lambda _: arrive()))
fails_everywhere(lambda: ask(0, answer=lambda _: threading.Lock()), TypeError, "pickle")


def fail_again_while_tidying_up():
    try:
        ask(0, tick=arrive)
    finally:
        arrive()


fails_everywhere(fail_again_while_tidying_up)


def interrupt_a_waiting_rank():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    ids = comm.allgather(os.getpid())
    if RANK == 0:
        time.sleep(0.5)
        os.kill(ids[1], signal.SIGINT)
        time.sleep(0.5)


fails_everywhere(interrupt_a_waiting_rank, KeyboardInterrupt, None)

Path(f"passed_{RANK}").touch()
