"""Everything about a tetrahedron that its overlap with a ball needs, whatever the centre.

Each tetrahedron gets its own orthonormal frame, in units of the radius, where its corners are
0, (a, 0, 0), (b, c, 0) and (d, e, f) with a ≥ c ≥ f. Planes found there stay accurate for any
shape. A leaf's tetrahedra are the columns of one table, which is filled a vector at a time.
"""

from typing import Any

import numpy as np

from ..._runtime.jit import helper, inline
from ..._runtime.simd import Vec, fabs, item, load, maximum, splat, sqrt, store, where
from ..predicates import FACES
from ..vectors import Point, add, cross, dot, scale, sub
from .culling import LEAF

#: The first rows of the table's parts. A form is a unit vector u and a number u·p for some p
#: of the tetrahedron; it gives the distance u·(p − x) of a centre x.
GIVEN = 0  # the four corners as given
ORIGIN = GIVEN + 12
AXES = ORIGIN + 3  # three, over the radius
CORNERS = AXES + 9  # four, in the frame
ALONG = CORNERS + 12  # a form for each edge, along it from its first corner
LENGTH = ALONG + 24
NORMAL = LENGTH + 6  # a form for each face, outwards
ACROSS = NORMAL + 16  # a form for each edge of each face, outwards in its plane
PER_VOLUME = ACROSS + 48
DAMPING = PER_VOLUME + 1  # keeps products of distances within the range of a double
ROWS = DAMPING + 1

EDGES = np.array([[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]], dtype=np.uint8)
#: The edges of each face, and whether each runs anticlockwise as seen from outside.
_FACE_EDGES = np.array([[3, 4, 5], [1, 2, 5], [0, 2, 4], [0, 1, 3]], dtype=np.uint8)
_SENSE = np.array([[1, -1, 1], [-1, 1, -1], [1, -1, 1], [-1, 1, -1]], dtype=float)


@inline
def _get(table: np.ndarray, first: int, t: int) -> Point:
    at = first * LEAF + t
    return load(table, at), load(table, at + LEAF), load(table, at + 2 * LEAF)


@inline
def _put(table: np.ndarray, first: int, t: int, p: Point) -> None:
    for axis in range(3):
        store(table, (first + axis) * LEAF + t, p[axis])


@inline
def _put_form(table: np.ndarray, first: int, t: int, direction: Point, through: Point) -> None:
    _put(table, first, t, direction)
    store(table, (first + 3) * LEAF + t, dot(direction, through))


@inline
def _unit(p: Point) -> Point:
    return scale(p, 1.0 / sqrt(dot(p, p)))


@inline
def _either(mask: Any, a: Point, b: Point) -> Point:
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@inline
def _longest_edge_first(table: np.ndarray, t: int) -> tuple[Point, Point, Point, Point]:
    longest = splat(-1.0)
    p = q = r = s = _get(table, GIVEN, t)
    for edge in range(6):
        a, b = _get(table, 3 * EDGES[edge, 0], t), _get(table, 3 * EDGES[edge, 1], t)
        c, d = _get(table, 3 * EDGES[5 - edge, 0], t), _get(table, 3 * EDGES[5 - edge, 1], t)
        square = dot(sub(b, a), sub(b, a))
        longer, longest = square > longest, maximum(square, longest)
        p, q = _either(longer, a, p), _either(longer, b, q)
        r, s = _either(longer, c, r), _either(longer, d, s)
    return p, sub(q, p), sub(r, p), sub(s, p)


@inline
def _least_thickness(size: Vec) -> Vec:
    """A sliver's gradient is huge, and so magnifies the rounding of its overlap. Thickened to
    this, it counts as if the sphere were out by 1e-7 of its radius."""
    return 4e-8 * sqrt(maximum(size, 1.0))


@inline
def _place(table: np.ndarray, t: int, radius: float) -> None:
    origin, u, v, w = _longest_edge_first(table, t)
    x = _unit(u)
    off_v, off_w = cross(x, v), cross(x, w)
    wider = dot(off_w, off_w) > dot(off_v, off_v)
    v, w = _either(wider, w, v), _either(wider, v, w)
    y = _unit(cross(_either(wider, off_w, off_v), x))
    z = cross(x, y)
    z = scale(z, where(dot(z, w) < 0.0, -1 / radius, 1 / radius))
    x, y = scale(x, 1 / radius), scale(y, 1 / radius)
    a, zero = dot(x, u), splat(0.0)
    least = _least_thickness(a)
    c, f = maximum(dot(y, v), least), maximum(fabs(dot(z, w)), least)
    _put(table, ORIGIN, t, origin)
    _put(table, AXES, t, x)
    _put(table, AXES + 3, t, y)
    _put(table, AXES + 6, t, z)
    _put(table, CORNERS, t, (zero, zero, zero))
    _put(table, CORNERS + 3, t, (a, zero, zero))
    _put(table, CORNERS + 6, t, (dot(x, v), c, zero))
    _put(table, CORNERS + 9, t, (dot(x, w), dot(y, w), f))
    store(table, PER_VOLUME * LEAF + t, 6.0 / (a * c * f))
    cube = (a + 1.0) * (a + 1.0) * (a + 1.0)
    store(table, DAMPING * LEAF + t, 1.0 / (cube * cube))


@helper
def fill_frames(table: np.ndarray, t: int, radius: float) -> None:
    """Fill one vector of columns, starting at t, from their GIVEN rows."""
    _place(table, t, radius)
    for edge in range(6):
        start = _get(table, CORNERS + 3 * EDGES[edge, 0], t)
        step = sub(_get(table, CORNERS + 3 * EDGES[edge, 1], t), start)
        length = sqrt(dot(step, step))
        _put_form(table, ALONG + 4 * edge, t, scale(step, 1.0 / length), start)
        store(table, (LENGTH + edge) * LEAF + t, length)
    for face in range(4):
        p = _get(table, CORNERS + 3 * FACES[face, 0], t)
        q = _get(table, CORNERS + 3 * FACES[face, 1], t)
        r = _get(table, CORNERS + 3 * FACES[face, 2], t)
        normal = _unit(cross(sub(q, p), sub(r, p)))
        _put_form(table, NORMAL + 4 * face, t, normal, p)
        for k in range(3):
            edge = _FACE_EDGES[face, k]
            out = scale(cross(_get(table, ALONG + 4 * edge, t), normal), _SENSE[face, k])
            start = _get(table, CORNERS + 3 * EDGES[edge, 0], t)
            _put_form(table, ACROSS + 12 * face + 4 * k, t, out, start)


@inline
def entry(table: np.ndarray, index: int, t: int) -> float:
    return item(table, index * LEAF + t)


@inline
def vector(table: np.ndarray, first: int, t: int) -> Point:
    return entry(table, first, t), entry(table, first + 1, t), entry(table, first + 2, t)


@inline
def centroid(table: np.ndarray, first: int, t: int) -> Point:
    """The mean of the four corners in the rows from `first`."""
    one = add(vector(table, first, t), vector(table, first + 3, t))
    return scale(add(one, add(vector(table, first + 6, t), vector(table, first + 9, t))), 0.25)


@inline
def distance(table: np.ndarray, form: int, t: int, x: Point) -> Vec:
    u = vector(table, form, t)
    return entry(table, form + 3, t) - x[0] * u[0] - x[1] * u[1] - x[2] * u[2]
