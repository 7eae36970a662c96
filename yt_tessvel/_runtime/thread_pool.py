"""A pool of threads that work through tasks, each of which may add smaller tasks."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import Any

#: A task returns nothing, or more tasks. Those go first, so that few large ones are open at once.
Task = Callable[[], Any]

_current = threading.local()


class Stopped(Exception):
    """Ends a task whose result is no longer wanted."""


def checkpoint() -> None:
    """End the calling task if its pool was stopped. Long tasks call this between kernels."""
    pool = getattr(_current, "pool", None)
    if pool is not None and pool.stopped:
        raise Stopped


class ThreadPool:
    """Runs tasks on threads until all are done or one fails.

    `finished` is set when no task runs any more, and `error` then holds the first failure, if any.
    """

    def __init__(self, tasks: Iterable[Task], workers: int) -> None:
        self.error: BaseException | None = None
        self.stopped = False
        self.finished = threading.Event()
        self._tasks, self._busy = deque(tasks), 0
        self._change = threading.Condition()
        self._workers = workers

    def start(self) -> None:
        """Start the threads, or as many of them as the system allows."""
        for started in range(self._workers):
            try:
                threading.Thread(target=self._work, name="yt_tessvel", daemon=True).start()
            except (RuntimeError, MemoryError) as error:
                if not started:
                    self.stop(error)
                    self.finished.set()
                return

    def stop(self, error: BaseException | None = None) -> None:
        """Drop the waiting tasks, and let the running ones end at their next `checkpoint`."""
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
        """Wait for a task, or return None when none is left and no running task can add one."""
        with self._change:
            self._change.wait_for(lambda: self._tasks or not self._busy)
            if not self._tasks:
                return None
            self._busy += 1
            return self._tasks.popleft()


def _idle() -> None:
    """Do nothing."""


class Threads:
    """The threads of one process. Each call waits until they have done its work."""

    def __init__(self, workers: int) -> None:
        self.workers = workers

    def run(self, tasks: Iterable[Task], tick: Callable[[], None] = _idle) -> None:
        """Run some tasks, and call `tick` about ten times a second."""
        self._wait(ThreadPool(tasks, self.workers), tick)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Return a function's result for each item, computed on the threads."""
        results = list(items)

        def replace(i: int) -> None:
            results[i] = function(results[i])

        tasks = [partial(replace, i) for i in range(len(results))]
        self._wait(ThreadPool(tasks, max(1, min(self.workers, len(tasks)))))
        return results

    def consume(self, function: Callable[[Any], None], items: Iterable[Any]) -> None:
        """Call a function on each item in turn, on another thread while this one makes the next."""
        rest = iter(items)
        if self.workers == 1:
            for item in rest:
                function(item)
        ahead = list(islice(rest, 1))
        while ahead:
            pool = ThreadPool([partial(function, ahead.pop())], 1)
            self._wait(pool, meanwhile=lambda: ahead.extend(islice(rest, 1)))

    @staticmethod
    def _wait(
        pool: ThreadPool, tick: Callable[[], None] = _idle, meanwhile: Callable[[], None] = _idle
    ) -> None:
        checkpoint()  # the caller may itself be a task
        try:
            pool.start()
            meanwhile()
            while not pool.finished.wait(0.1):
                checkpoint()
                tick()
        except BaseException:
            pool.stop()
            pool.finished.wait(2)  # a kernel ends sooner; a compilation is left to finish alone
            raise
        if pool.error:
            raise pool.error
