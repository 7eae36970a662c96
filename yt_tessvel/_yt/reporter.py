"""The engine's messages and progress, shown through yt's logger and a bar on the root rank."""

import logging
import sys
import time
from contextlib import suppress
from typing import Any

from yt.config import ytcfg
from yt.funcs import is_root
from yt.utilities.logger import ytLogger

from .._estimators.reporter import Reporter, is_quiet
from .._runtime.compile_clock import seconds_compiling
from . import log
from .units.frame import Frame

_BAR_AFTER = 1.5  # seconds of work


class YTReporter(Reporter):
    """Gives each warning once, and shows a bar for long work to someone who is watching."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._warned: set[str] = set()
        self._title: str | None = None
        self._done, self._began = 0, 0.0
        self._bar: Any = None
        self._compiled: float | None = seconds_compiling()  # None once compiling was mentioned

    def compiling(self) -> None:
        self._compiled = None

    def info(self, text: str) -> None:
        if not is_quiet.get():
            log.info(text)

    def warn(self, text: str) -> None:
        if text not in self._warned and not is_quiet.get():
            self._warned.add(text)
            log.warn(text)

    def progress(self, title: str, done: int, total: int) -> None:
        if title != self._title or done < self._done:
            self.end_progress()
            self._title, self._began = title, _working_clock()
        self._done = done
        self._mention_compiling()
        with suppress(OSError, ValueError):  # a closed terminal must not end the work
            if self._bar is not None:
                self._bar.update(done - self._bar.n)
            elif done < total and _working_clock() - self._began >= _BAR_AFTER and _is_watched():
                self._bar = _open_bar(title, done, total, self._began)
        if done >= total:
            self.end_progress()

    def end_progress(self) -> None:
        """Close the bar, if one is shown."""
        bar, self._bar, self._title = self._bar, None, None
        if bar is not None:
            with suppress(OSError, ValueError):
                bar.close()

    def length(self, value: float) -> str:
        return self._frame.describe(value)

    def _mention_compiling(self) -> None:
        """Explain a wait for kernels that an otherwise full cache lacked."""
        if self._compiled is not None and seconds_compiling() - self._compiled > _BAR_AFTER:
            self._compiled = None
            log.info("Compiling the kernels that this call needs. That happens only once.")


def _working_clock() -> float:
    """Seconds on a clock that stands still while kernels are compiled."""
    return time.monotonic() - seconds_compiling()


def _is_watched() -> bool:
    """Whether yt shows information here, and on a terminal or in a notebook, not in a file."""
    if ytcfg.get("yt", "suppress_stream_logging") or not ytLogger.isEnabledFor(logging.INFO):
        return False
    stream = sys.stderr
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_root() and stream is not None and (is_notebook or stream.isatty())


def _open_bar(title: str, done: int, total: int, began: float) -> Any:
    """A bar whose times are those of `_working_clock`, from `began`."""
    from tqdm import tqdm  # which yt needs too

    class Bar(tqdm):
        """A bar that does not count the time spent on compiling."""

        @property
        def format_dict(self) -> dict[str, Any]:
            elapsed = _working_clock() - began
            return {**super().format_dict, "elapsed": elapsed, "rate": None, "initial": 0}

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    return Bar(desc=title, total=total, initial=done, bar_format=layout, file=sys.stderr)
