"""The entry point. It loads neither yt nor numpy until the arguments are understood."""

import gc
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from .._runtime.garbage import collector_paused
from . import ranks
from .parser import UsageError, in_options, parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 2 for a mistake in the arguments, or 1 for any other."""
    world, debug = None, False
    try:
        world = ranks.connect()
        arguments = parse(argv)
        debug = arguments.debug
        with _lasting(is_own_process=argv is None):
            from .session import session

            command = import_module(f".{arguments.command}", __package__)
        with session(world, arguments.quiet):
            command.run(arguments)
        if argv is None:
            gc.freeze()  # or Python would collect everything once more on leaving
    except KeyboardInterrupt:
        return ranks.fail(world, "yt-tessvel: interrupted", 130)
    except UsageError as error:
        return ranks.fail(world, f"yt-tessvel: error: {error}", 2)
    except Exception as error:
        return ranks.fail(world, traceback.format_exc() if debug else _one_line(error), 1)
    return 0


@contextmanager
def _lasting(*, is_own_process: bool) -> Iterator[None]:
    """Keep the garbage collector off the many objects that importing makes, which all stay.

    It would go through them again and again. Called from another program, this does nothing.
    """
    if not is_own_process:
        yield
        return
    with collector_paused():
        try:
            yield
        finally:
            gc.freeze()


def _one_line(error: Exception) -> str:
    """An error as one line. One that is not about the input also says where to look."""
    text = in_options(" ".join(str(error).split()))
    is_ours = isinstance(error, ValueError | OSError | MemoryError | KeyError) or "NUMBA_" in text
    if not (text and is_ours):
        text = f"{type(error).__name__}: {text} (--debug shows where)"
    return f"yt-tessvel: error: {text}"


if __name__ == "__main__":
    sys.exit(main())
