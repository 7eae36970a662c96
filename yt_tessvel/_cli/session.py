"""What the commands share: yt's settings, the messages, and the snapshot."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import yt
from yt.config import ytcfg

from .._errors import UnreadableFile
from .._yt import mpi
from .._yt.aliases import YTDataset
from .._yt.flow import VelocityField, snapshot_of
from .._yt.request import fields_of, make_request
from .._yt.results.fields import TABLE
from .._yt.snapshot.loading import load_snapshot
from .parser import OF_ESTIMATE, OF_FLOW, OF_GRID, given

_PACKAGE = str(Path(__file__).parents[1])


class _Console(logging.Handler):
    """Prints warnings to stderr and our own notes to stdout, each once, and drops yt's notes.

    A note that is marked `stressed` counts as a warning.
    """

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self._quiet = quiet
        self._said: set[str] = set()
        self.subject = ""  # what to put before a warning

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING or getattr(record, "stressed", False)
        text = self.subject * is_warning + record.getMessage()
        if text in self._said or not yt.is_root():  # in a suite, each snapshot has its own root
            return
        self._said.add(text)
        if is_warning:
            print(f"warning: {text}", file=sys.stderr, flush=True)
        elif record.pathname.startswith(_PACKAGE) and not self._quiet:
            print(text, flush=True)


@contextmanager
def session(*, is_parallel: bool, quiet: bool) -> Iterator[None]:
    """Set yt up for a command, and put its logging back afterwards."""
    logger = yt.mylog
    before = logger.handlers, logger.level, ytcfg["yt", "suppress_stream_logging"]
    logger.handlers = [_Console(quiet)]
    logger.setLevel(logging.INFO)
    ytcfg["yt", "suppress_stream_logging"] = quiet  # which hides the progress bars
    try:
        if is_parallel:
            yt.enable_parallelism()
        yield
    finally:
        logger.handlers, level, ytcfg["yt", "suppress_stream_logging"] = before
        logger.setLevel(level)


@contextmanager
def about(snapshot: Path) -> Iterator[None]:
    """Begin each warning in a block with the name of the snapshot that it is about."""
    (console,) = (handler for handler in yt.mylog.handlers if isinstance(handler, _Console))
    console.subject = f"{snapshot}: "
    try:
        yield
    finally:
        console.subject = ""


def say(text: object = "") -> None:
    """Print a result, from one rank."""
    if yt.is_root():
        print(text, flush=True)


def open_file(path: Path, load_arguments: Iterable[tuple[str, object]] | None = None) -> YTDataset:
    """Return the yt dataset of a snapshot or a catalogue. Collective under MPI."""
    with mpi.together():
        if not path.exists():
            raise FileNotFoundError(f"there is no file {path}")
    try:
        return load_snapshot(path, **dict(load_arguments or ()))
    except UnreadableFile as error:
        if not error.needs_arguments:
            raise
        raise UnreadableFile(
            f"{error}. Arguments for yt.load go in --load", path=str(path)
        ) from error


def open_flow(path: Path, arguments: Namespace) -> VelocityField:
    """Return the velocity field of a snapshot, with the options for its particles."""
    keywords, ds = given(arguments, *OF_FLOW), open_file(path, arguments.load)
    if arguments.initial is not None:
        keywords["initial"] = open_file(arguments.initial, arguments.load_initial)
    if len(arguments.velocity_errors or ()) == 1:
        (keywords["velocity_errors"],) = arguments.velocity_errors
    return VelocityField(ds, **keywords)


def grid_keywords(arguments: Namespace) -> dict[str, Any]:
    """Return the options as keywords of `covering_grid`, apart from the radius and the fields."""
    dims = arguments.dims or [64]
    keywords = given(arguments, *OF_ESTIMATE, *OF_GRID)
    return {"dims": dims[0] if len(dims) == 1 else dims, **keywords}


class FieldChoice(NamedTuple):
    """The names of the fields that a command works with."""

    asked: list[str]  # what to pass as ``fields=``
    computed: list[str]  # what the result will then hold
    written: list[str]  # the part of that to write


def choose_fields(flow: VelocityField, arguments: Namespace, fields: list[str]) -> FieldChoice:
    """Check `fields` and ``--only`` against the other options, before any work."""
    keywords = given(arguments, *OF_ESTIMATE, "window", "only")
    request = make_request(snapshot_of(flow), (1.0,), fields=fields, **keywords)
    keywords.pop("only", None)
    whole = make_request(snapshot_of(flow), (1.0,), fields=fields, **keywords)
    computed = list(fields_of(snapshot_of(flow), whole) | fields_of(snapshot_of(flow), request))
    written = list(request.only or computed)
    # A particle field's gradient is asked for by that field's name.
    asked = [*(name for name in written if name in TABLE), *request.columns]
    return FieldChoice(asked, computed, written)
