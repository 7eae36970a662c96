"""Tidying up when a queue ends the job, and holding signals back from code that cannot take them.

Python lets only the main thread set handlers, so on other threads these do nothing.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

#: The signals of a queue, a closed terminal and a limit on CPU time.
_ENDING = ("SIGTERM", "SIGHUP", "SIGXCPU")
_cleanups: list[Callable[[], None]] = []


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _clean_up_and_end(number: int, frame: FrameType | None) -> None:
    try:
        for cleanup in _cleanups:
            cleanup()
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        # The first process of a container is not ended by a signal that it does not handle.
        raise SystemExit(128 + number)


@contextmanager
def before_termination(cleanup: Callable[[], None]) -> Iterator[None]:
    """Call `cleanup` if a signal such as SIGTERM ends the process during this block.

    The process still ends by that signal. A handler of the program's own is left in place.
    """
    with ExitStack() as stack:
        _cleanups.append(cleanup)
        stack.callback(_cleanups.remove, cleanup)
        for name in _ENDING if _on_main_thread() else ():
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) == signal.SIG_DFL:
                stack.callback(signal.signal, number, signal.signal(number, _clean_up_and_end))
        yield


@contextmanager
def deferred_signals() -> Iterator[None]:
    """Run Python's signal handlers, such as that of Ctrl-C, only after this block."""
    arrived: list[tuple[int, FrameType | None]] = []
    handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
    number: int
    try:
        for number in signal.valid_signals() if _on_main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                handlers[number] = handler
                signal.signal(number, lambda *call: arrived.append(call))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number, frame in arrived:
            handlers[number](number, frame)
