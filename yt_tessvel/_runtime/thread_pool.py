"""Threads that work through jobs, which may hand on smaller ones."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

#: A job returns nothing, or more jobs. Those go first, so that few large ones are open at once.
Task = Callable[[], Any]

_current = threading.local()


class Stopped(Exception):
    """The job's result is no longer wanted."""


def checkpoint() -> None:
    """End the calling task if its pool was stopped. Long tasks call this between kernels."""
    pool = getattr(_current, "pool", None)
    if pool is not None and pool.stopped:
        raise Stopped


class ThreadPool:
    """`error` is the first that a job raised."""

    def __init__(self, tasks: Iterable[Task], workers: int) -> None:
        self.error: BaseException | None = None
        self.stopped = False
        self.finished = threading.Event()
        self._tasks, self._busy = deque(tasks), 0
        self._change = threading.Condition()
        self._workers = workers

    def start(self) -> None:
        for _ in range(self._workers):
            threading.Thread(target=self._work, name="yt_tessvel", daemon=True).start()

    def stop(self, error: BaseException | None = None) -> None:
        with self._change:
            if not self.stopped:
                self.stopped, self.error = True, error
            self._tasks.clear()

    def _work(self) -> None:
        _current.pool = self
        while task := self._take():
            more: list[Task] = []
            try:
                more = list(task() or ())
            except BaseException as error:
                self.stop(error)
            with self._change:
                if not self.stopped:
                    self._tasks.extendleft(reversed(more))
                del task, more
                self._busy -= 1
                self._change.notify_all()
        self.finished.set()

    def _take(self) -> Task | None:
        with self._change:
            self._change.wait_for(lambda: self._tasks or not self._busy)
            if not self._tasks:
                return None
            self._busy += 1
            return self._tasks.popleft()
