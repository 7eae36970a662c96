"""Collective MPI calls in which an error on one rank is raised on all of them.

Every such call starts with a round in which each rank says whether it has failed. A rank that
fails anywhere in a `together` block joins the others' next round with its error. Whatever can fail,
such as pickling or allocating a buffer, is done between rounds and never while data are under way.
"""

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .communicator import portable

#: The most bytes in one message. An object of any size travels as several.
MESSAGE_BYTES = 4 << 20
#: An object up to this size travels within a round or a header, for which MPI allocates.
SMALL_BYTES = 16 << 10
_TAG = 29_519

#: The error of the last round, which all ranks are raising, for each open `together` block.
_shared: list[BaseException | None] = []


def pack(value: Any) -> list[Any]:
    """Pickle an object into buffers of bytes. Contiguous arrays are not copied."""
    arrays: list[pickle.PickleBuffer] = []
    head = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    return [memoryview(head), *(array.raw() for array in arrays)]


def unpack(buffers: Sequence[Any]) -> Any:
    """Return the object whose buffers `pack` made."""
    return pickle.loads(buffers[0], buffers=buffers[1:])


def allocate(sizes: Sequence[int]) -> list[np.ndarray]:
    """Return empty buffers in which to receive an object."""
    return [np.empty(size, np.uint8) for size in sizes]


def messages(buffers: Sequence[Any]) -> list[Any]:
    """Cut buffers into views of at most `MESSAGE_BYTES`."""
    return [b[i : i + MESSAGE_BYTES] for b in buffers for i in range(0, len(b), MESSAGE_BYTES)]


def agree(
    comm: Any,
    error: BaseException | None = None,
    note: Any = None,
    idle: Callable[[], None] = lambda: None,
) -> list[Any]:
    """Hold one round: raise any rank's error, or else return every rank's small `note`.

    `idle` is called again and again while this rank waits for the others.
    """
    arrival = comm.Ibarrier()
    while True:
        try:
            if arrival.Test():
                break
            idle()
            time.sleep(2e-4)  # MPI's own wait spins, on a core that others may need
        except BaseException as interruption:  # such as Ctrl-C; the round must still be finished
            error = interruption if error is None else error
    said = comm.allgather((None if error is None else portable(error), note))
    for rank, (failure, _) in enumerate(said):
        if error is None and failure is not None:
            error = failure
            if hasattr(error, "add_note"):
                error.add_note(f"This error was raised on MPI rank {rank}.")
    _shared[:] = [error] * len(_shared)
    if error is not None:
        raise error
    return [note for _, note in said]


@contextmanager
def together(comm: Any, idle: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Raise on every rank if this block raises on any. Blocks may nest, and may hold rounds."""
    _shared.append(None)
    try:
        try:
            yield
        except BaseException as error:
            if not _follows_from(error, _shared[-1]):
                agree(comm, error, idle=idle)
            raise
        agree(comm, idle=idle)
    finally:
        _shared.pop()


def _follows_from(error: BaseException | None, first: BaseException | None) -> bool:
    """Whether an error is `first`, or arose while that was handled, as in a ``finally`` clause."""
    while error is not None and error is not first:
        error = error.__context__
    return error is not None


def allgather(comm: Any, value: Any) -> list[Any]:
    """Return the list of every rank's value."""
    buffers = pack(value)
    is_small = sum(map(len, buffers)) <= SMALL_BYTES
    small = agree(comm, note=list(map(bytearray, buffers)) if is_small else None)
    if all(small):
        return list(map(unpack, small))
    return _exchange(comm, [buffers] * comm.size)


def alltoall(comm: Any, values: Sequence[Any]) -> list[Any]:
    """Send a value to each rank, and return the one from each."""
    if len(values) != comm.size:
        raise ValueError(f"expected a value for each of {comm.size} ranks, got {len(values)}")
    outgoing = [pack(None if rank == comm.rank else value) for rank, value in enumerate(values)]
    agree(comm)
    arrived = _exchange(comm, outgoing)
    arrived[comm.rank] = values[comm.rank]  # not copied, as in a single process
    return arrived


def _exchange(comm: Any, outgoing: list[list[Any]]) -> list[Any]:
    """Send packed objects, one to each rank, and unpack those that come. It follows a round."""
    sizes = comm.alltoall([list(map(len, buffers)) for buffers in outgoing])
    incoming = [allocate(each) for each in sizes]
    agree(comm)
    requests = []
    for rank in range(comm.size):
        requests += [comm.Irecv(part, rank, _TAG) for part in messages(incoming[rank])]
        requests += [comm.Isend(part, rank, _TAG) for part in messages(outgoing[rank])]
    for request in requests:
        request.Wait()
    return list(map(unpack, incoming))
