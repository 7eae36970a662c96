"""Values as people type them. Each function takes the text, or raises a ValueError."""

import ast
from pathlib import Path

from .._yt.units.spelling import lengths, quantity

Quantity = tuple[float, str]


def length(text: str) -> Quantity:
    """Return one length with its unit."""
    if len(found := lengths(text)) != 1:
        raise ValueError(f'expected one length, got {len(found)} in "{text}"')
    return found[0]


def radii(text: str) -> list[Quantity]:
    """Return one or more different lengths, each with its unit."""
    if len(set(found := lengths(text))) < len(found):
        raise ValueError("a radius is given twice")
    return found


def corner(text: str) -> list[Quantity]:
    """Return three coordinates. One length stands for all three."""
    if len(found := lengths(text.strip("[]()"))) not in (1, 3):
        raise ValueError(f'expected one length or three, got {len(found)} in "{text}"')
    return found * (3 // len(found))


def line_of_sight(text: str) -> str | list[Quantity]:
    """Return an axis, or the observer's position."""
    if text.lower() in ("x", "y", "z"):
        return text.lower()
    if quantity(text) is None or len(found := lengths(text)) != 3:
        raise ValueError(f'expected x, y, z or a position such as "0 0 0 Mpc"; got "{text}"')
    return found


def path(text: str) -> Path:
    """Return a file's name, in which ~ is the home folder."""
    return Path(text).expanduser()


def hubble(text: str) -> Quantity:
    """Return H(z), which is in km/s/Mpc unless it has a unit."""
    if (found := quantity(text)) is None:
        raise ValueError(f'expected a rate such as "70 km/s/Mpc", got "{text}"')
    return found[0], found[1] or "km/s/Mpc"


def periodic(text: str) -> tuple[bool, ...]:
    """Return whether each axis wraps, from "yes", "no" or the names of the axes."""
    axes = text.lower()
    axes = "xyz" if axes in ("yes", "true") else "" if axes in ("no", "false") else axes
    if not text or set(axes) - set("xyz,"):
        raise ValueError(f'expected yes, no, or the axes that wrap, such as xy; got "{text}"')
    return tuple(axis in axes for axis in "xyz")


def keyword(text: str) -> tuple[str, object]:
    """Return the two parts of NAME=VALUE. The value is a Python literal or else plain text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and name.isidentifier()):
        raise ValueError(f'expected NAME=VALUE, such as parameter_file=run.param; got "{text}"')
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        if value.startswith(("{", "[", "(")):
            raise ValueError(
                f"{value} is not a Python literal; put single quotes round the whole argument, "
                """as in 'unit_base={"length": (1, "Mpccm/h")}'"""
            ) from None
        return name, value
