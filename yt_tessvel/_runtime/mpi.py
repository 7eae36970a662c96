"""The communicator of several MPI ranks. Only the main thread calls MPI; tasks hand it requests."""

import itertools
import queue
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from contextvars import copy_context
from typing import Any

import numpy as np
from mpi4py import MPI

from . import collective, resources
from .communicator import Communicator, Services, portable
from .thread_pool import ThreadPool, checkpoint

_HEADER_TAG, _BODY_TAG = 29_517, 29_518
_PIECE = 1 << 19  # numbers in one reduction, for which MPI allocates as many again
_STOP, _NEXT = "stop", "next"
#: The seconds between looks for messages: while some are under way, and otherwise. Each look
#: takes a little time from the threads that work.
_BUSY, _IDLE = 5e-4, 5e-3
_TICK = 0.1  # seconds
#: Seconds after which a rank whose messaging has itself failed, and not recovered, aborts the job.
_LAST_RESORT = 60


class MPICommunicator(Communicator):
    """The ranks of an mpi4py communicator. Making one is collective."""

    def __init__(self, mpi_comm: Any, workers: int | None = None) -> None:
        self._mpi_comm, self.rank, self.size = mpi_comm, mpi_comm.rank, mpi_comm.size
        self._outbox: queue.SimpleQueue[tuple[int, str, Any, Future[Any]]] = queue.SimpleQueue()
        self._awaited: dict[int, Future[Any]] = {}
        self._sending: list[Any] = []
        self._tickets = itertools.count()
        with self.together():
            # Takes the messages for which there is no memory, so that their senders can go on.
            self._bin = np.empty(collective.MESSAGE_BYTES, np.uint8)
            super().__init__(workers)

    def _neighbours(self) -> tuple[int, set[int]]:
        here = socket.gethostname()
        everyone = self.allgather((here, resources.allowed_cores()))
        cores = [allowed for host, allowed in everyone if host == here]
        return max(len(cores), resources.ranks_on_node()), set().union(*cores)

    def together(self) -> AbstractContextManager[None]:
        return collective.together(self._mpi_comm)

    def allgather(self, value: Any) -> list[Any]:
        return collective.allgather(self._mpi_comm, value)

    def alltoall(self, values: Sequence[Any]) -> list[Any]:
        return collective.alltoall(self._mpi_comm, values)

    def allreduce(self, array: np.ndarray) -> None:
        flat = array.reshape(-1)
        if array.size and not (np.may_share_memory(flat, array) and flat.flags.c_contiguous):
            raise ValueError("only a contiguous array can be summed in place")
        collective.agree(self._mpi_comm)
        for start in range(0, len(flat), _PIECE):
            self._mpi_comm.Allreduce(MPI.IN_PLACE, flat[start : start + _PIECE])

    def call_remote(self, calls: Mapping[int, tuple[Any, ...]], service: str) -> list[Any]:
        replies = {
            rank: self._post(rank, service, calls[rank]) for rank in calls.keys() - {self.rank}
        }
        own = self._services[service](*calls[self.rank]) if self.rank in calls else None
        return [replies[rank].result() if rank in replies else own for rank in calls]

    def share(
        self,
        count: int,
        work: Callable[[int], None],
        services: Services,
        progress: Callable[[int], None],
    ) -> None:
        """Hand the numbers of the tasks out from the first rank, to ranks as they fall idle."""
        done = 0  # which only the first rank counts

        def next_number() -> int:
            nonlocal done
            with lock:
                done += 1
                return self.size + done - 1

        def take_turns() -> None:
            number = self.rank
            while number < count:
                checkpoint()
                context.run(work, number)
                (number,) = self.call_remote({0: ()}, _NEXT)

        lock, context, pool = threading.Lock(), copy_context(), ThreadPool([take_turns], 1)
        self._services = {**services, _NEXT: next_number, _STOP: pool.stop}
        self._outbox = queue.SimpleQueue()
        try:
            collective.agree(self._mpi_comm)
            pool.start()
            self._serve(pool, lambda: progress(done))
            MPI.Request.Waitall(self._sending)
        finally:
            self._sending, self._services = [], {}
        collective.agree(self._mpi_comm, pool.error)

    def _post(self, rank: int, service: str, arguments: Any) -> Future[Any]:
        """Queue a request for the main thread to send, and return the future of its reply."""
        reply: Future[Any] = Future()
        self._outbox.put((rank, service, arguments, reply))
        return reply

    def _serve(self, pool: ThreadPool, tick: Callable[[], None]) -> None:
        """Pass requests and replies until the tasks of all ranks have ended.

        An error here stops the tasks, but this rank goes on answering, since others wait for it.
        """
        barrier, told, ticked, deadline = None, False, time.monotonic(), float("inf")
        while barrier is None or not barrier.Test():
            try:
                done = pool.finished.is_set()
                if pool.error is not None and not told and barrier is None:
                    told = True
                    for rank in set(range(self.size)) - {self.rank}:
                        self._post(rank, _STOP, ())
                self._send_requests(wait=not self._receive(pool))
                if barrier is None and done and not self._awaited and self._outbox.empty():
                    barrier = self._mpi_comm.Ibarrier()
            except BaseException as error:  # which may have cost a message
                pool.stop(error)
                deadline = min(deadline, time.monotonic() + _LAST_RESORT)
            if time.monotonic() > deadline:
                self._abort(pool.error)
            if time.monotonic() > ticked + _TICK and not pool.stopped:
                ticked = time.monotonic()
                try:
                    tick()
                except BaseException as error:
                    pool.stop(error)

    def _abort(self, error: BaseException | None) -> None:
        with suppress(Exception):
            print(f"MPI rank {self.rank} has lost touch with the others:", file=sys.stderr)
            traceback.print_exception(error)
            sys.stderr.flush()
        self._mpi_comm.Abort(1)

    def _send_requests(self, wait: bool) -> None:
        """Send what the tasks have queued. With `wait`, give them a moment to queue something."""
        self._sending = [request for request in self._sending if not request.Test()]
        pause = _BUSY if self._sending or self._awaited else _IDLE
        with suppress(queue.Empty):
            while True:
                rank, service, arguments, reply = self._outbox.get(wait, pause)
                ticket, wait = next(self._tickets), False
                try:
                    buffers = collective.pack(arguments)
                except Exception as error:
                    reply.set_exception(error)
                    continue
                self._awaited[ticket] = reply
                self._send(rank, ticket, service, buffers)

    def _send(self, rank: int, ticket: int, service: str | None, buffers: list[Any]) -> None:
        """Start sending a request, or without a service a reply: a header, and a body if large."""
        sizes = list(map(len, buffers))
        small = list(map(bytearray, buffers)) if sum(sizes) <= collective.SMALL_BYTES else None
        body = [] if small else collective.messages(buffers)
        header = ticket, service, sizes, small
        self._sending.append(self._mpi_comm.isend(header, rank, _HEADER_TAG))
        self._sending += [self._mpi_comm.Isend(part, rank, _BODY_TAG) for part in body]

    def _receive(self, pool: ThreadPool) -> bool:
        """Answer one request or hand over one reply, and return whether one had come."""
        status = MPI.Status()
        message = self._mpi_comm.improbe(MPI.ANY_SOURCE, _HEADER_TAG, status)
        if message is None:
            return False
        ticket, service, sizes, small = message.recv()
        try:
            content = collective.unpack(small or self._receive_body(status.source, sizes))
            if service is not None:
                content = collective.pack(self._services[service](*content))
        except BaseException as error:
            pool.stop(error)
            content = error if service is None else collective.pack(portable(error))
        if service is not None:
            self._send(status.source, ticket, None, content)
        elif isinstance(content, BaseException):
            self._awaited.pop(ticket).set_exception(content)
        else:
            self._awaited.pop(ticket).set_result(content)
        return True

    def _receive_body(self, source: int, sizes: list[int]) -> list[np.ndarray]:
        """Return the buffers that follow a header. They are taken even if they cannot be kept."""
        try:
            buffers = collective.allocate(sizes)
        except MemoryError:
            for _ in collective.messages([range(size) for size in sizes]):
                self._mpi_comm.Recv(self._bin, source, _BODY_TAG)
            raise
        for part in collective.messages(buffers):
            self._mpi_comm.Recv(part, source, _BODY_TAG)
        return buffers
