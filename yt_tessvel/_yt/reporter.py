"""The engine's voice: yt's logger and progress bar, on the root rank."""

import time
from typing import Any

from yt.funcs import get_pbar

from .._estimators.reporter import Reporter
from .frame import Frame
from .reading import messages

_BAR_AFTER = 0.5  # seconds; derived fields make many short calls, which need no bar


class YTReporter(Reporter):
    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._warned: set[str] = set()
        self._title: str | None = None
        self._done, self._began = 0, 0.0
        self._bar: Any = None

    def info(self, text: str) -> None:
        messages.info(text)

    def warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            messages.warn(text)

    def progress(self, title: str, done: int, total: int) -> None:
        if title != self._title or done < self._done:
            self.end_progress()
            self._title, self._began = title, time.monotonic()
        moved, self._done = done != self._done, done
        if self._bar is None and done < total and time.monotonic() - self._began >= _BAR_AFTER:
            self._bar, moved = get_pbar(title, total), True
        if self._bar is not None and moved:  # redrawing a still bar only fills a batch job's log
            self._bar.update(done)
        if done >= total:
            self.end_progress()

    def end_progress(self) -> None:
        if self._bar is not None:
            self._bar.finish()
        self._bar = self._title = None

    def length(self, value: float) -> str:
        return self._frame.describe(value)
