"""What the commands share: yt's settings, the messages, and the snapshot."""

import logging
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import yt
from yt.config import ytcfg

from .._yt import mpi
from .._yt.flow import VelocityField, snapshot_of
from .._yt.request import fields_of, make_request
from .._yt.results.fields import TABLE
from .._yt.snapshot.loading import load_snapshot
from . import options
from .parser import in_options

_PACKAGE = str(Path(__file__).parents[1])
_ABOUT_A_PROPER_RADIUS = "is a proper length"  # which is seldom what was meant


class _Console(logging.Handler):
    """Warnings go to stderr and our own notes to stdout, each once. yt's notes are left out."""

    def __init__(self, quiet: bool) -> None:
        super().__init__()
        self._quiet = quiet
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = in_options(record.getMessage())
        if text in self._said:
            return
        self._said.add(text)
        if record.levelno >= logging.WARNING or _ABOUT_A_PROPER_RADIUS in text:
            print(f"warning: {text}", file=sys.stderr, flush=True)
        elif record.pathname.startswith(_PACKAGE) and not self._quiet:
            print(text, flush=True)


@contextmanager
def session(world: Any, quiet: bool) -> Iterator[None]:
    """Set yt up for a command, and put its logging back afterwards."""
    logger = yt.mylog
    before = logger.handlers, logger.level, ytcfg["yt", "suppress_stream_logging"]
    logger.handlers = [_Console(quiet)]
    logger.setLevel(logging.INFO)
    ytcfg["yt", "suppress_stream_logging"] = quiet  # which hides the progress bars
    try:
        if world is not None:
            yt.enable_parallelism(suppress_logging=True)
        yield
    finally:
        logger.handlers, level, ytcfg["yt", "suppress_stream_logging"] = before
        logger.setLevel(level)


def say(text: object = "") -> None:
    """Print a result, from one rank."""
    if yt.is_root():
        print(text, flush=True)


def open_file(path: Path, load_arguments: Any = None) -> Any:
    """The yt dataset of a snapshot or a catalogue. Collective under MPI."""
    with mpi.together():
        if not path.exists():
            raise FileNotFoundError(f"there is no file {path}")
    try:
        return load_snapshot(path, **dict(load_arguments or ()))
    except ValueError as error:
        if "arguments" not in str(error):
            raise
        raise ValueError(f"{error}. Arguments for yt.load go in --load") from error


def open_flow(path: Path, arguments: Namespace) -> VelocityField:
    """The velocity field of a snapshot, with the options for its particles."""
    keywords, ds = options.given(arguments, *options.OF_FLOW), open_file(path, arguments.load)
    if arguments.initial is not None:
        keywords["initial"] = open_file(arguments.initial, arguments.load_initial)
    if len(arguments.velocity_errors or ()) == 1:
        (keywords["velocity_errors"],) = arguments.velocity_errors
    return VelocityField(ds, **keywords)


def grid_keywords(arguments: Namespace) -> dict[str, Any]:
    """The keywords for a flow's grids that the options give, but for the radius and the fields."""
    dims = arguments.dims or [64]
    keywords = options.given(arguments, *options.OF_ESTIMATE, *options.OF_GRID)
    return {"dims": dims[0] if len(dims) == 1 else dims, **keywords}


class FieldChoice(NamedTuple):
    """What to give as ``fields=``, the fields that come of it, and those of them to write."""

    asked: list[str]
    computed: list[str]
    written: list[str]


def choose_fields(flow: VelocityField, arguments: Namespace, fields: list[str]) -> FieldChoice:
    """Check `fields` and ``--only`` against the other options, before any work."""
    keywords = options.given(arguments, *options.OF_ESTIMATE, "window", "only")
    request = make_request(snapshot_of(flow), (1.0,), fields=fields, **keywords)
    keywords.pop("only", None)
    whole = make_request(snapshot_of(flow), (1.0,), fields=fields, **keywords)
    computed = list(fields_of(snapshot_of(flow), whole) | fields_of(snapshot_of(flow), request))
    written = list(request.only or computed)
    # A particle field's gradient is asked for by that field's name.
    asked = [*(name for name in written if name in TABLE), *request.columns]
    return FieldChoice(asked, computed, written)
