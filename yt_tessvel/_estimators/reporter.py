"""How the engine tells its caller what it is doing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Whether the calling code stands inside `quietly`, where a reporter shows only progress.
is_quiet = ContextVar("is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Say nothing of the measurements in this block, which are parts or repeats of another."""
    token = is_quiet.set(True)
    try:
        yield
    finally:
        is_quiet.reset(token)


class Reporter:
    """Receives the engine's messages. This one ignores them, and the yt layer's logs them."""

    def info(self, text: str) -> None:
        """Say something that needs no action."""

    def warn(self, text: str) -> None:
        """Say something that may make the result misleading."""

    def compiling(self) -> None:
        """Note that the next message explains the wait for the kernels to compile."""

    def progress(self, title: str, done: int, total: int) -> None:
        """Report on long work. It is called from the main thread, and last with done == total."""

    def length(self, value: float) -> str:
        """Return a length, given in the caller's unit, in words."""
        return f"{value:.4g}"
