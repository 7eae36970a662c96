"""The tetrahedra of a patch of the phase-space sheet, and the boxes around groups of them."""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import inline, kernel
from ..predicates import orientation
from ..space import QUANTUM
from ..vectors import Point, add, cross, dot, lower, row, scale, set_row, sub, upper

#: The number of consecutive tetrahedra in a cube of the lattice, and in a twig of eight cubes.
CUBE, TWIG = 6, 48

#: The overlap of a ball and a tetrahedron loses digits as the volume falls. So a flake is made at
#: least this thick, and a needle or a point this wide, in units of the ball's radius.
_THINNEST, _NARROWEST = 2.0**-30, 2.0**-17
#: Moves of the four corners that keep their mean, and give a volume to any likely flat shape.
_NUDGES = np.array([[19, 13, 17], [11, -23, -14], [-21, 18, -10], [-9, -8, 7]]) / 16


class Streams(NamedTuple):
    """Tetrahedra of either orientation, each of which is one stream wherever it lies."""

    points: np.ndarray
    velocities: np.ndarray
    #: (n, 4) uint32 indices of points, in the order that was positive at the start.
    tets: np.ndarray
    #: The mass of each tetrahedron, or one mass for all.
    masses: np.ndarray
    #: A box around each twig.
    twigs: np.ndarray


@inline
def mass_of(streams: Streams, t: int) -> float:
    return streams.masses[min(t, len(streams.masses) - 1)]


@inline
def corners_of(values: np.ndarray, tets: np.ndarray, t: int) -> tuple[Point, Point, Point, Point]:
    """Return the rows of `values` at the four corners of tetrahedron t."""
    a, b = row(values, tets[t, 0]), row(values, tets[t, 1])
    return a, b, row(values, tets[t, 2]), row(values, tets[t, 3])


@inline
def box_around(points: np.ndarray, tets: np.ndarray, start: int, stop: int) -> tuple[Point, Point]:
    """Return the lower and upper corners of the box around some consecutive tetrahedra."""
    low = high = row(points, tets[start, 0])
    for t in range(start, stop):
        a, b, c, d = corners_of(points, tets, t)
        low = lower(low, lower(lower(a, b), lower(c, d)))
        high = upper(high, upper(upper(a, b), upper(c, d)))
    return low, high


@inline
def face_normals(a: Point, b: Point, c: Point, d: Point) -> tuple[Point, Point, Point]:
    """Return the gradients of the barycentric coordinates of b, c and d, times six volumes."""
    u, v, w = sub(b, a), sub(c, a), sub(d, a)
    return cross(v, w), cross(w, u), cross(u, v)


@inline
def mixed(vectors: tuple[Point, Point, Point], amounts: Point) -> Point:
    """Return the sum of three vectors, each times its amount."""
    two = add(scale(vectors[0], amounts[0]), scale(vectors[1], amounts[1]))
    return add(two, scale(vectors[2], amounts[2]))


@kernel
def group_boxes(points: np.ndarray, tets: np.ndarray, size: int) -> np.ndarray:
    """Return a box around each group of `size` consecutive tetrahedra."""
    boxes = np.empty((-(-len(tets) // size), 6))
    for i in range(len(boxes)):
        low, high = box_around(points, tets, i * size, min(i * size + size, len(tets)))
        for axis in range(3):
            boxes[i, axis], boxes[i, axis + 3] = low[axis], high[axis]
    return boxes


@inline
def _thickening(a: Point, b: Point, c: Point, d: Point, volume: float, radius: float) -> float:
    """Return how far the corners of a tetrahedron of six times a volume must move, if at all."""
    u, v, w = sub(b, a), sub(c, a), sub(d, a)
    p, q, r = face_normals(a, b, c, d)
    length = np.sqrt(max(dot(u, u), dot(v, v), dot(w, w)))
    area = np.sqrt(max(dot(p, p), dot(q, q), dot(r, r)))
    if area <= _NARROWEST * radius * length:
        return _NARROWEST * radius
    return _THINNEST * radius if abs(volume) <= _THINNEST * radius * area else 0.0


@kernel
def solid_tetrahedra(
    points: np.ndarray, tets: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points and tetrahedra that are all positive, and the volumes of the given ones.

    Inverted tetrahedra have two corners swapped. A flat one gets corners of its own, very near the
    old ones, so that a window of about this radius can tell what part of its mass it holds.
    """
    solid, volumes = tets.copy(), np.empty(len(tets))
    places, count = np.empty((len(points) + 4 * len(tets), 3)), len(points)
    for i in range(count):
        set_row(places, i, row(points, i))
    for t in range(len(tets)):
        a, b, c, d = corners_of(points, tets, t)
        volume = orientation(a, b, c, d)
        volumes[t], move = abs(volume) / 6, _thickening(a, b, c, d, volume, radius)
        if move:
            for k in range(4):
                for axis in range(3):
                    nudge = np.rint(max(move / QUANTUM, 16) * _NUDGES[k, axis]) * QUANTUM
                    places[count, axis] = points[tets[t, k], axis] + nudge
                solid[t, k], count = count, count + 1
            a, b, c, d = corners_of(places, solid, t)
            volume = orientation(a, b, c, d)
        if volume < 0:
            solid[t, 2], solid[t, 3] = solid[t, 3], solid[t, 2]
    return places[:count], solid, volumes
