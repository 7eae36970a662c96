"""What a map shows: the part of space, from arguments in any of the forms that yt takes."""

import re
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np

from .._yt.aliases import FieldName, Length, Lengths, Positions
from .._yt.units import arguments
from .._yt.units.frame import AXES, Frame
from .._yt.units.quantities import has_unit

#: Gives the position of the "min" or "max" of a field, or with None of the density.
Locate = Callable[[str, FieldName | None], np.ndarray]
#: A line of sight: "x", "y" or "z", the number of an axis, or a vector.
Axis = str | int | Sequence[float] | np.ndarray

_SHORT_NAMES = {"c": "center", "l": "left", "r": "right", "m": "max"}


class Window(NamedTuple):
    """A box in code_length, seen along an axis, and where a slice cuts that axis."""

    axis: int
    left: np.ndarray
    right: np.ndarray
    plane: float

    @property
    def across(self) -> list[int]:
        """The horizontal and vertical axes, in yt's order."""
        return [(self.axis + 1) % 3, (self.axis + 2) % 3]

    @property
    def sides(self) -> np.ndarray:
        return self.right - self.left


class ObliqueWindow(NamedTuple):
    """A rectangle about a centre, seen along any vector. Lengths are in code_length."""

    normal: np.ndarray
    center: np.ndarray
    widths: np.ndarray
    #: None for all of the box.
    depth: float | None


def make_window(
    frame: Frame,
    locate: Locate,
    axis: Axis,
    center: Positions | None,
    width: Lengths | None,
    depth: Length | None = None,
) -> Window | ObliqueWindow:
    """Return the window that these arguments describe. By default it is all of the frame's box."""
    first, last, _ = frame.box
    along, sides = _line_of_sight(axis), last - first
    widths = None if width is None else _widths(frame, width)
    deep = None if depth is None else _extent(frame, depth, "depth")
    middle = _center(frame, locate, along, center)
    if not isinstance(along, int):
        return ObliqueWindow(
            along, middle, sides.min().repeat(2) if widths is None else widths, deep
        )
    if widths is not None:
        sides[[(along + 1) % 3, (along + 2) % 3]] = widths
    left, right = middle - sides / 2, middle + sides / 2
    if deep is None or (frame.periodic[along] and deep >= sides[along]):
        left[along], right[along] = first[along], last[along]
    else:
        left[along], right[along] = middle[along] - deep / 2, middle[along] + deep / 2
    left, right = (np.where(frame.periodic, end, end.clip(first, last)) for end in (left, right))
    return Window(along, left, right, float(middle[along]))


def _line_of_sight(axis: object) -> int | np.ndarray:
    """Return the number of an axis, or a vector that lies along none."""
    if isinstance(axis, str) and axis.lower() in tuple(AXES):
        return AXES.index(axis.lower())
    if isinstance(axis, Integral) and not isinstance(axis, bool) and 0 <= int(axis) < 3:
        return int(axis)
    if isinstance(axis, list | tuple | np.ndarray) and np.shape(axis) == (3,):
        vector = np.asarray(axis, float)
        if np.isfinite(vector).all() and vector.any():
            return int(vector.nonzero()[0][0]) if np.count_nonzero(vector) == 1 else vector
    raise ValueError(f'axis must be "x", "y", "z", 0, 1, 2 or a vector of three; got {axis!r}')


def _center(frame: Frame, locate: Locate, along: int | np.ndarray, value: object) -> np.ndarray:
    """Return the middle of a map, inside the box."""
    first, last, _ = frame.box
    if value is None or isinstance(value, str):
        return _named_center(frame, locate, along, "center" if value is None else value)
    if isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], str):
        return locate(arguments.choice(value[0].lower(), "center[0]", ("min", "max")), value[1])
    center = arguments.coordinates(frame, value, "center")
    if center.shape != (3,):
        raise ValueError(f"center must be three coordinates, got shape {center.shape}")
    center = frame.wrapped(center)
    if ((center < first) | (center > last)).any():
        raise ValueError(
            f"center must lie from {first.tolist()} to {last.tolist()} code_length, got "
            f"{center.tolist()}"
        )
    return center


def _named_center(frame: Frame, locate: Locate, along: int | np.ndarray, name: str) -> np.ndarray:
    """Return the place that yt means by a name such as "c", "left", "max" or "min_theta"."""
    full = _SHORT_NAMES.get(name.lower(), name.lower())
    if match := re.fullmatch(r"(min|max)(?:_(\w+))?", full):
        return locate(match[1], match[2] and name[4:])
    center = np.add(frame.left, frame.right) / 2
    if full in ("left", "right") and isinstance(along, int):
        center[along] = getattr(frame, full)[along]
    elif full != "center":
        raise ValueError(
            'center must be three coordinates, "center", "min", "max", a pair such as ("min", '
            f'"theta"), or along an axis "left" or "right"; got {name!r}'
        )
    return center


def _widths(frame: Frame, value: object) -> np.ndarray:
    """Return the width and height, from one length or two."""
    sizes = arguments.coordinates(frame, value, "width")
    if sizes.shape == ():
        return np.full(2, _extent(frame, value, "width"))
    if sizes.shape != (2,) or (sizes <= 0).any():
        raise ValueError(f"width must be one length above 0, or two; got {value!r}")
    return sizes


def _extent(frame: Frame, value: object, name: str) -> float:
    """One length above 0. Without a unit it is in code_length."""
    size = frame.radius(value if has_unit(value) else (value, "code_length"), name)
    if size == 0:
        raise ValueError(f"{name} must be above 0")
    return size
