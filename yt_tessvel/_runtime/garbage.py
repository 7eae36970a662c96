"""Say when garbage is collected, and when freed memory goes back to the system."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, which would scan all of yt again and again as many objects are made."""
    if not gc.isenabled():  # perhaps paused by another thread, which will resume it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@contextmanager
def importing() -> Iterator[None]:
    """Pause the collector for an import, and then count the new objects as old, since they last."""
    with collector_paused():
        yield
        if not gc.get_freeze_count():  # or the caller's own frozen objects would thaw
            gc.freeze()
            gc.unfreeze()


def release_freed_memory() -> None:
    """Give back the freed arrays that glibc keeps for reuse. Other C libraries are left alone."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
