"""Messages through yt's logger, from one rank."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from yt.funcs import is_root
from yt.utilities.logger import ytLogger

from .aliases import YTDataset

_said: WeakKeyDictionary[YTDataset, set[str]] = WeakKeyDictionary()


def info(text: str, *, stressed: bool = False) -> None:
    """Log a note. The command line shows a `stressed` one even when it is told to be quiet."""
    if is_root():
        ytLogger.info(text, extra={"stressed": stressed})


def warn(text: str) -> None:
    """Log a warning."""
    if is_root():
        ytLogger.warning(text)


def warn_once(ds: YTDataset, text: str) -> None:
    """Log a warning, unless this dataset has had the same one."""
    said = _said.setdefault(ds, set())
    if text not in said:
        said.add(text)
        warn(text)


@contextmanager
def only_from(level: int) -> Iterator[None]:
    """Drop the messages below this level of the `logging` module, yt's own too."""

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno >= level

    ytLogger.filters.insert(0, passes)  # before yt's filter of repeats, which would remember them
    try:
        yield
    finally:
        ytLogger.removeFilter(passes)
