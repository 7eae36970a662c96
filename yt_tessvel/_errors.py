"""The errors that our own code tells apart, and the words that messages share.

No code reads or rewrites the wording of a message. It looks at the error's type and attributes.
Each class derives from the built-in error that a user would catch. Its first argument is the
message, and its facts are optional keywords, so that it pickles from one MPI rank to another.
"""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_on_command_line = False


class UnreadableFile(ValueError):
    """A snapshot or a catalogue cannot be read. The message already gives the cure.

    `needs_arguments` says whether arguments for ``yt.load`` might make it readable.
    """

    def __init__(self, message: str, *, path: str = "", needs_arguments: bool = False) -> None:
        super().__init__(message)
        self.path, self.needs_arguments = path, needs_arguments


class UnknownField(ValueError):
    """The particles have no field called `name`."""

    def __init__(self, message: str, *, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class TooFewParticles(ValueError):
    """The particles are too few, or lie too flat, to define a field."""


class UnusableSetup(RuntimeError):
    """A setting of the machine or of a library keeps the package from running."""


@contextmanager
def on_command_line() -> Iterator[None]:
    """Make `option` spell its options as flags, in every thread, for the length of a block."""
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before


def option(name: str, value: object = None) -> str:
    """Return an option as the user would type it, for a message.

    ``option("method", "sharp")`` is ``method="sharp"`` in Python, and ``--method sharp`` on the
    command line. Without a value it is ``method=`` or ``--method``. A list holds several values,
    and a tuple is a number with its unit. An ellipsis in it stands for any number.
    """
    if isinstance(value, tuple) and value[0] is ...:
        return (
            f'{option(name)} "VALUE {value[1]}"'
            if _on_command_line
            else f'{name}=(value, "{value[1]}")'
        )
    if not _on_command_line:
        return f"{name}={'' if value is None else _in_python(value)}"
    flag = f"--{name.replace('_', '-')}"
    if value is None or (value is True and name == "overwrite"):
        return flag
    words = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    return f'{flag} "{words}"' if isinstance(value, tuple) else f"{flag} {words}"


def _in_python(value: object) -> str:
    """Return a value as Python source, with strings in double quotes."""
    if isinstance(value, list | tuple):
        parts = ", ".join(map(_in_python, value))
        return f"[{parts}]" if isinstance(value, list) else f"({parts})"
    return f'"{value}"' if isinstance(value, str) else str(value)


def listing(names: Iterable[str]) -> str:
    """Return the names in quotes, with commas between them."""
    return ", ".join(f'"{name}"' for name in names)


def closest(name: str, choices: Iterable[str]) -> str:
    """Return a `listing` of the few choices that are most like a misspelt name."""
    return listing(difflib.get_close_matches(str(name), sorted(choices), n=6, cutoff=0))
