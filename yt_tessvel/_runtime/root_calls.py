"""Calls, such as saving, that the root rank carries out for all ranks or may make alone.

The root cannot wait for ranks that may never call, so this is no collective call. Instead each
other rank announces its task and waits for the root's outcome. Two ranks are in the same call if
they name the same task, or have reached the same place in the program equally often.
"""

import hashlib
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from typing import Any

from .communicator import portable

#: Checks the arguments, and returns the task in words and the action that carries it out.
Preparation = Callable[[], tuple[str, Callable[[], None]]]
_Call = tuple[str, int]  # a place in the program, and how often it was reached

_ANNOUNCEMENT_TAG, _OUTCOME_TAG = 29_810, 29_811
#: Seconds for which the root waits for announcements before it acts.
GRACE = 2.0
#: Seconds after which a waiting rank says what it waits for.
_PATIENCE = 60
#: Seconds after which it gives up, if the root has meanwhile carried out some other task.
_GIVE_UP = 600


class RootCalls:
    """One rank's side of the calls on one mpi4py communicator."""

    def __init__(self, comm: Any, warn: Callable[[str], None]) -> None:
        self._comm, self._warn = comm, warn
        self._visits: Counter[str] = Counter()
        self._ended: set[_Call] = set()
        self._sending: list[Any] = []
        #: On the root: the unanswered announcements, and the places where no other rank came.
        self._heard: dict[tuple[int, _Call], str | BaseException] = {}
        self._alone_at: set[str] = set()

    def call(self, prepare: Preparation) -> None:
        """Carry out a task on the root. An error or a disagreement is raised on all who call."""
        place = _place_in_program()
        self._visits[place] += 1
        call = place, self._visits[place]
        try:
            (self._follow if self._comm.rank else self._lead)(call, prepare)
        finally:
            self._ended.add(call)

    def dismiss_waiting(self, why: str) -> None:
        """On the root, fail the calls that other ranks wait in, since it will not make them."""
        self._listen()
        for (rank, call), task in self._heard.items():
            if call not in self._ended and isinstance(task, str):
                error = ValueError(f"rank {rank} waited for rank 0 to {task}, but rank 0 {why}")
                self._send((call, None, error), rank, _OUTCOME_TAG)
        self._heard.clear()

    def end(self) -> None:
        """On the root, let no rank wait on when the program ends."""
        time.sleep(GRACE if self._alone_at else GRACE / 4)
        self.dismiss_waiting("has ended; give all ranks the same arguments")

    def _lead(self, call: _Call, prepare: Preparation) -> None:
        task, failure = None, None
        try:
            task, action = prepare()
            self._check_others(call, task)
            action()
        except BaseException as error:
            failure = portable(error)
            raise
        finally:
            for rank in range(1, self._comm.size):
                self._send((call, task, failure), rank, _OUTCOME_TAG)

    def _check_others(self, call: _Call, task: str) -> None:
        """Wait briefly for the other ranks, and raise if one has failed or has another task."""
        deadline = time.monotonic() + (0 if call[0] in self._alone_at else GRACE)
        while True:
            self._listen()
            present = {key: t for key, t in self._heard.items() if key[1] == call or t == task}
            if len(present) >= self._comm.size - 1 or time.monotonic() >= deadline:
                break
            time.sleep(0.002)
        if not present:
            self._alone_at.add(call[0])
        self._heard = {key: t for key, t in self._heard.items() if key not in present}
        for (rank, _), theirs in present.items():
            if theirs != task:
                raise _disagreement(task, theirs, rank) if isinstance(theirs, str) else theirs

    def _listen(self) -> None:
        """Take the announcements that have come."""
        while self._comm.iprobe(tag=_ANNOUNCEMENT_TAG):
            rank, call, task = self._comm.recv(tag=_ANNOUNCEMENT_TAG)
            if call not in self._ended:
                self._heard[rank, call] = task

    def _follow(self, call: _Call, prepare: Preparation) -> None:
        try:
            task = prepare()[0]
        except Exception as error:
            self._send((self._comm.rank, call, portable(error)), 0, _ANNOUNCEMENT_TAG)
            raise
        self._send((self._comm.rank, call, task), 0, _ANNOUNCEMENT_TAG)
        roots, failure = self._await_outcome(call, task)
        if failure is not None:
            raise failure
        if roots != task:
            raise _disagreement(roots, task, self._comm.rank)

    def _await_outcome(self, call: _Call, task: str) -> tuple[str, BaseException | None]:
        """Return the root's task and error in this call, passing over those that it made alone."""
        since, other, warned = time.monotonic(), None, self._comm.rank > 1
        while True:
            if self._comm.iprobe(0, _OUTCOME_TAG):
                its_call, roots, failure = self._comm.recv(None, 0, _OUTCOME_TAG)
                if its_call == call or (roots == task and its_call not in self._ended):
                    return roots, failure
                if its_call not in self._ended:
                    since, other = time.monotonic(), roots
                continue
            time.sleep(0.005)
            if other and time.monotonic() > since + _GIVE_UP:
                raise _disagreement(other, task, self._comm.rank)
            if not warned and time.monotonic() > since + _PATIENCE:
                warned = True
                self._warn(f"Still waiting for rank 0, which must make the same call, to {task}.")

    def _send(self, message: Any, rank: int, tag: int) -> None:
        self._sending = [request for request in self._sending if not request.Test()]
        self._sending.append(self._comm.isend(message, rank, tag))


def _place_in_program() -> str:
    """Return a digest of the call stack, which is equal on ranks that run the same code."""
    stack = [(frame.f_code.co_name, line) for frame, line in traceback.walk_stack(sys._getframe())]
    return hashlib.sha256(repr(stack).encode()).hexdigest()[:16]


def _disagreement(roots: str, theirs: str, rank: int) -> ValueError:
    return ValueError(
        f"the MPI ranks gave different arguments: rank 0 is to {roots}, and rank {rank} to "
        f"{theirs}; give all the same, or loop with yt.parallel_objects for a file each"
    )
