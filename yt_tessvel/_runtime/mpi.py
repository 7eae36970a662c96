"""A team of MPI ranks. Only the main thread calls MPI; jobs hand it their requests.

Each collective call starts with a round in which every rank says whether it has failed. A rank
that fails elsewhere joins the others' next such round, so an error ends all of them.
"""

import itertools
import queue
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from . import resources
from .communicator import Communicator, Services, portable
from .thread_pool import Task, ThreadPool

_TAG = 29_517
_PIECE = 1 << 22  # numbers in one reduction
_STOP = "stop"


class MPICommunicator(Communicator):
    def __init__(self, mpi_comm: Any, workers: int | None = None) -> None:
        self._mpi_comm = pkl5.Intracomm(mpi_comm)  # which sends objects of any size
        self.rank, self.size = mpi_comm.rank, mpi_comm.size
        self._agreed: BaseException | None = None
        self._outbox: queue.SimpleQueue[tuple[int, str, Any, Future[Any]]] = queue.SimpleQueue()
        self._awaited: dict[int, Future[Any]] = {}
        self._sending: list[Any] = []
        self._tickets = itertools.count()
        super().__init__(workers)

    def _neighbours(self) -> tuple[int, set[int]]:
        here = socket.gethostname()
        everyone = self._mpi_comm.allgather((here, resources.allowed_cores()))
        cores = [allowed for host, allowed in everyone if host == here]
        return max(len(cores), resources.ranks_on_node()), set().union(*cores)

    def _agree(self, error: BaseException | None = None) -> None:
        arrival = self._mpi_comm.Ibarrier()
        while not arrival.Test():  # MPI's own wait spins, on a core that others may need
            time.sleep(2e-4)
        failures = self._mpi_comm.allgather(error and portable(error))
        self._agreed = error or next(filter(None, failures), None)
        if self._agreed:
            raise self._agreed

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            if error is not self._agreed:
                self._agree(error)
            raise
        self._agree()

    def allgather(self, value: Any) -> list[Any]:
        self._agree()
        return self._mpi_comm.allgather(value)

    def alltoall(self, values: Sequence[Any]) -> list[Any]:
        self._agree()
        return self._mpi_comm.alltoall(values)

    def allreduce(self, array: np.ndarray) -> None:
        self._agree()
        flat = array.reshape(-1)
        for start in range(0, len(flat), _PIECE):
            self._mpi_comm.Allreduce(MPI.IN_PLACE, flat[start : start + _PIECE])

    def call_remote(self, calls: Mapping[int, tuple[Any, ...]], service: str) -> list[Any]:
        replies = {
            rank: self._post(rank, service, calls[rank]) for rank in calls.keys() - {self.rank}
        }
        own = self._services[service](*calls[self.rank]) if self.rank in calls else None
        return [replies[rank].result() if rank in replies else own for rank in calls]

    def _post(self, rank: int, service: str, arguments: Any) -> Future[Any]:
        reply: Future[Any] = Future()
        self._outbox.put((rank, service, arguments, reply))
        return reply

    def run(
        self, tasks: Iterable[Task], tick: Callable[[], None], services: Services | None = None
    ) -> None:
        tasks = list(tasks)
        self._agree()
        self._services = dict(services or {})
        pool = ThreadPool(tasks, self.workers)
        self._services[_STOP] = pool.stop
        pool.start()
        barrier, ticked, told = None, time.monotonic(), False
        while barrier is None or not barrier.Test():
            try:
                done = pool.finished.is_set()
                if pool.error and not told and barrier is None:
                    told = True
                    for rank in set(range(self.size)) - {self.rank}:
                        self._post(rank, _STOP, ())
                self._send_requests(wait=not self._receive(pool))
                if barrier is None and done and not self._awaited and self._outbox.empty():
                    barrier = self._mpi_comm.Ibarrier()
                if time.monotonic() > ticked + 0.1:
                    ticked = time.monotonic()
                    tick()
            except KeyboardInterrupt as error:
                pool.stop(error)
        pkl5.Request.waitall(self._sending)
        self._sending, self._services = [], {}
        if pool.error:
            raise pool.error
        self._agree()

    def _send_requests(self, wait: bool) -> None:
        self._sending = [request for request in self._sending if not request.test()[0]]
        with suppress(queue.Empty):
            while True:
                rank, service, arguments, reply = self._outbox.get(wait, 5e-4)
                self._awaited[ticket := next(self._tickets)] = reply
                self._sending.append(self._mpi_comm.isend((ticket, service, arguments), rank, _TAG))
                wait = False

    def _receive(self, pool: ThreadPool) -> bool:
        """Deal with one request or reply, if one has come."""
        status = MPI.Status()
        message = self._mpi_comm.improbe(MPI.ANY_SOURCE, _TAG, status)
        if message is None:
            return False
        source = status.source
        ticket, service, content = message.recv()
        if service is not None:
            try:
                answer = self._services[service](*content)
            except BaseException as error:
                pool.stop(error)
                answer = portable(error)
            self._sending.append(self._mpi_comm.isend((ticket, None, answer), source, _TAG))
        elif isinstance(content, BaseException):
            self._awaited.pop(ticket).set_exception(content)
        else:
            self._awaited.pop(ticket).set_result(content)
        return True
