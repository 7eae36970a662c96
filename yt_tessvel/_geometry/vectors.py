"""Three-vectors as tuples, whose components are numbers or SIMD vectors alike.

A box is a row of three lower and then three upper bounds. Indices must not be negative.
"""

from collections.abc import Sequence

import numpy as np

from .._runtime.simd import maximum, minimum, sqrt, where
from .._runtime.tracing import Mask, Real, traced

Pair = tuple[Real, Real]
Point = tuple[Real, Real, Real]
#: Three rows, and four corners.
Matrix = tuple[Point, ...]
Tet = tuple[Point, Point, Point, Point]
#: The indices of a cell, or the shape of a grid.
Triple = tuple[int, int, int]
#: The number of consecutive tetrahedra, walls or points that share one box, and so form a leaf.
LEAF = 16


@traced
def row(points: np.ndarray, i: int) -> Point:
    return points[i, 0], points[i, 1], points[i, 2]


@traced
def set_row(points: np.ndarray, i: int, p: Point) -> None:
    points[i, 0], points[i, 1], points[i, 2] = p


@traced
def add(a: Point, b: Point) -> Point:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@traced
def sub(a: Point, b: Point) -> Point:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@traced
def scale(a: Point, factor: Real) -> Point:
    return a[0] * factor, a[1] * factor, a[2] * factor


@traced
def lower(a: Point, b: Point) -> Point:
    return minimum(a[0], b[0]), minimum(a[1], b[1]), minimum(a[2], b[2])


@traced
def upper(a: Point, b: Point) -> Point:
    return maximum(a[0], b[0]), maximum(a[1], b[1]), maximum(a[2], b[2])


@traced
def dot(a: Sequence[Real], b: Sequence[Real]) -> Real:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@traced
def cross(a: Point, b: Point) -> Point:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@traced
def unit(a: Point) -> Point:
    return scale(a, 1.0 / sqrt(dot(a, a)))


@traced
def either(mask: Mask, a: Point, b: Point) -> Point:
    """Return a where the mask is set, and b elsewhere."""
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@traced
def times(a: Pair, b: Pair) -> Pair:
    """Return the product of two complex numbers, each a pair."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@traced
def precedes(a: Point, b: Point) -> bool:
    """Return whether a is before b in lexicographic order, which no translation changes."""
    return (a[0] < b[0]) | (a[0] == b[0]) & ((a[1] < b[1]) | (a[1] == b[1]) & (a[2] < b[2]))


@traced
def is_among(p: Point, others: Sequence[Point]) -> Mask:
    """Return whether a point equals any of some others."""
    found = False
    for q in others:
        found |= (p[0] == q[0]) & (p[1] == q[1]) & (p[2] == q[2])
    return found


@traced
def edges_from_first(points: np.ndarray, tets: np.ndarray, t: int) -> tuple[Point, Point, Point]:
    """Return the three edges that leave the first corner of tetrahedron t."""
    origin = row(points, tets[t, 0])
    return (
        sub(row(points, tets[t, 1]), origin),
        sub(row(points, tets[t, 2]), origin),
        sub(row(points, tets[t, 3]), origin),
    )


@traced
def empty_box(boxes: np.ndarray, i: int) -> None:
    """Make box i hold nothing."""
    for axis in range(3):
        boxes[i, axis], boxes[i, axis + 3] = np.inf, -np.inf


@traced
def stretch_box(boxes: np.ndarray, i: int, low: Point, high: Point) -> None:
    """Make box i large enough to hold the box from `low` to `high` too."""
    for axis in range(3):
        boxes[i, axis] = minimum(boxes[i, axis], low[axis])
        boxes[i, axis + 3] = maximum(boxes[i, axis + 3], high[axis])


@traced
def box_corners(boxes: np.ndarray, i: int) -> tuple[Point, Point]:
    """Return the lowest and the highest corner of box i."""
    return row(boxes, i), (boxes[i, 3], boxes[i, 4], boxes[i, 5])
