"""Check the numbers, lengths and points that users pass, and convert them to code_length."""

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real

import numpy as np

from ..._errors import listing
from ..._estimators.request import Grid
from ..log import warn
from . import spelling
from .frame import Frame
from .quantities import as_floats, as_quantity, first_quantity

_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?)b?|b)?\s*", re.IGNORECASE)


def whole(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int, and refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def choice(value: object, name: str, choices: Iterable[str]) -> str:
    """Return `value`, and refuse it unless it is one of the names in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}")
    return value


def byte_count(value: object, name: str) -> int:
    """Return the bytes in a size such as "4GiB" or "4 GB", or in a plain number."""
    size = math.nan
    if isinstance(value, str) and (match := _SIZE.fullmatch(value)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        size = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(value, Real):
        size = float(value)
    if not 2**20 <= size < math.inf:
        raise ValueError(
            f'{name} must be a size of at least 1 MiB, such as "4GiB", "4 GB" or a number of '
            f"bytes; got {value!r}"
        )
    return int(size)


def radius(frame: Frame, value: object) -> float:
    """Return one radius in code_length. Only 0 needs no unit."""
    return 0.0 if isinstance(value, Real) and value == 0 else frame.radius(value)


def radius_per_point(frame: Frame, value: object, shape: tuple[int, ...]) -> float | np.ndarray:
    """Return one radius for all points, or an array of the points' `shape` with one for each."""
    if isinstance(value, Real):
        return radius(frame, value)
    found = frame.radii(value)
    if found.shape not in ((), shape):
        raise ValueError(
            f"radius must be one length, or one for each point, with shape {shape}; got shape "
            f"{found.shape}"
        )
    return found if found.ndim else float(found)


def radii(frame: Frame, values: object) -> tuple[float, ...]:
    """Return a sequence of radii, which may share one unit, in code_length."""
    if isinstance(values, str):
        values = spelling.lengths(values)
    if (shared := as_quantity(values, "radii")) is not None:
        values = [shared._replace(numbers=one) for one in as_floats(shared.numbers, "radii").flat]
    if not isinstance(values, Iterable):
        values = [values]
    found = tuple(radius(frame, value) for value in values)
    if not found:
        raise ValueError("radii is empty; give at least one radius")
    return found


def coordinates(frame: Frame, value: object, name: str) -> np.ndarray:
    """Return finite coordinates in code_length. As in yt, that is the unit of plain numbers."""
    first = first_quantity(value, name)
    found = as_floats(value, name) if first is None else frame.code_length(value, name)
    if first is not None and (doubt := frame.doubt_about(first)):
        warn(f"The coordinates of {name} {doubt}")
    if first is not None and found.any():
        frame.note_if_proper(first, name)
    if bad := found.size - np.count_nonzero(np.isfinite(found)):
        raise ValueError(f"{name} must be finite, but {bad} of its {found.size} numbers are not")
    return found


def points(frame: Frame, value: object) -> np.ndarray:
    """Return finite points of shape (..., 3), in code_length."""
    found = coordinates(frame, value, "points")
    if found.shape == (0,):
        return found.reshape(0, 3)
    if found.shape[-1:] != (3,):
        raise ValueError(f"points must have shape (n, 3), or (3,) for one; got {found.shape}")
    return found


def corners(frame: Frame, left_edge: object, right_edge: object) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a part of the box, which are by default the box's own."""
    left = _corner(frame, left_edge, "left_edge", frame.left)
    right = _corner(frame, right_edge, "right_edge", frame.right)
    if (right <= left).any():
        raise ValueError(
            f"right_edge must be above left_edge on every axis, got {left.tolist()} to "
            f"{right.tolist()} code_length; to cross a periodic edge, let one lie outside the box"
        )
    return left, right


def _corner(frame: Frame, value: object, name: str, default: tuple[float, ...]) -> np.ndarray:
    found = np.array(default) if value is None else coordinates(frame, value, name)
    if found.shape not in ((), (3,)):
        raise ValueError(f"{name} must be one coordinate or three, got shape {found.shape}")
    return np.broadcast_to(found, 3).astype(np.float64)


def grid(frame: Frame, dims: object, left_edge: object, right_edge: object) -> Grid:
    """Return the cells that `dims` makes of a part of the box."""
    counts = [dims] * 3
    if isinstance(dims, Iterable) and np.iterable(dims) and not isinstance(dims, str):
        counts = list(dims)
    if len(counts) != 3:
        raise ValueError(f"dims must be one whole number or three, got {dims!r}")
    shape = [whole(count, "dims") for count in counts]
    return as_grid(*corners(frame, left_edge, right_edge), shape)


def as_grid(left: Iterable[float], right: Iterable[float], dims: Iterable[int]) -> Grid:
    """Return a grid from any three sequences of three numbers."""
    x0, y0, z0, x1, y1, z1 = map(float, (*left, *right))
    nx, ny, nz = map(int, dims)
    return Grid((x0, y0, z0), (x1, y1, z1), (nx, ny, nz))
