"""The time that this process spends compiling kernels. Reading it does not import numba."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

#: The seconds of finished compilations, and the start of the one in progress.
_state: tuple[float, float | None] = 0.0, None


def seconds_compiling() -> float:
    """Return the wall time spent compiling so far. Loading kernels from disk does not count."""
    finished, start = _state
    return finished if start is None else finished + time.monotonic() - start


@contextmanager
def compiling() -> Iterator[None]:
    """Count the time of this block. numba's lock admits one thread, whose blocks may nest."""
    global _state
    outermost = _state[1] is None
    if outermost:
        _state = _state[0], time.monotonic()
    try:
        yield
    finally:
        if outermost:
            _state = seconds_compiling(), None
