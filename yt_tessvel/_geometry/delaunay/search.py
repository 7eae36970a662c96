"""Find the Delaunay tetrahedron that holds a point, without tessellating.

Of all tetrahedra of particles that hold the point, it is the one with an empty circumsphere. That
is a linear program. The dual simplex method starts from four far, made-up
corners. It exchanges a corner for a particle inside the sphere, so that the point stays in the
tetrahedron, until the sphere is empty. The work for a point hardly depends on the number of
particles. Positions are measured from the point, and the arithmetic is not exact.
"""

import itertools
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import helper, kernel
from ..._runtime.simd import (
    LANES,
    append_lanes,
    bits,
    from_lanes,
    gather_rows,
    item,
    lane_numbers,
    lane_of,
    lane_sum,
    load,
    lowest_bit,
    maximum,
    minimum,
    shuffle,
    splat,
    sqrt,
    store,
    store_all,
    where,
)
from ..._runtime.tracing import Int, Real, Variable, loop, traced
from ..kdtree import LEAF_POINTS, Tree
from ..space import Space
from ..vectors import Point, add, box_corners, cross, dot, row, scale, sub

#: The most particles that are listed at a time, and the room for them.
_MOST = 96
_ROOM = _MOST + LEAF_POINTS + 16
#: The squared radius of the first list, over the squared diagonal of a leaf of one particle.
_FIRST = 1.2
#: A particle whose power is under this share of its squared distance counts as on the sphere.
_TIE = 1e-9
_MOST_EXCHANGES = 300
#: The made-up corners, in first radii. Their shape is in step with no lattice.
_FAR = 40 * (np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) + np.sqrt([2, 3, 5]) / 9)


class Found(NamedTuple):
    """For each point: its tetrahedron's particles, and their weights in linear interpolation."""

    corners: np.ndarray
    #: They are NaN if no tetrahedron was found.
    weights: np.ndarray
    #: Whether it is surely the tessellation's. It is not if a fifth particle is on its sphere, as
    #: in a lattice, or if the sphere reaches where the particles are not known.
    is_sure: np.ndarray


class _Scratch(NamedTuple):
    """The listed particles' numbers, five rows of `_describe` for them, and the four corners."""

    numbers: np.ndarray
    rows: np.ndarray
    corners: np.ndarray
    stack: np.ndarray


@traced
def _gap(tree: Tree, node: Int, p: Point) -> Real:
    """Return the squared distance of a point from a node's box."""
    low, high = box_corners(tree.boxes, node)
    gaps = [maximum(low[k] - p[k], p[k] - high[k], 0.0) for k in range(3)]
    return dot(gaps, gaps)


@traced
def _gaps(tree: Tree, child: Int, p: Point) -> tuple[Real, Real]:
    """Return the `_gap` of two siblings."""
    pairs = [load(tree.boxes, 6 * child + k, 2) for k in range(0, 12, 2)]
    ends = [shuffle(pairs[k // 2], pairs[3 + k // 2], (k % 2, 2 + k % 2)) for k in range(6)]
    gaps = [maximum(ends[k] - p[k], p[k] - ends[k + 3], 0.0) for k in range(3)]
    return lane_of(dot(gaps, gaps), 0), lane_of(dot(gaps, gaps), 1)


@helper
def _first_square(tree: Tree, p: Point) -> float:
    """Return the squared radius of a ball about a point that holds some tens of particles."""
    node = 0
    start, stop, child = row(tree.nodes, node)
    while child and stop - start > 48:
        one, other = _gaps(tree, child, p)
        node = child + (other < one)
        start, stop, child = row(tree.nodes, node)
    low, high = box_corners(tree.boxes, node)
    diagonal = dot(sub(high, low), sub(high, low)) / maximum(stop - start, 1) ** (2 / 3)
    return _FIRST * diagonal + 2 * _gap(tree, node, p) + 1e-30


@traced
def _push(
    tree: Tree, child: Int, p: Point, ball: tuple[Point, Real], stack: np.ndarray, depth: Int
) -> int:
    """Push those of two siblings that meet a ball, the one nearer p last, and return the depth."""
    one, other = _gaps(tree, child, p)
    is_swapped, gaps = other < one, _gaps(tree, child, ball[0])
    for k in (1, 0):
        stack[depth] = child + where(is_swapped, 1 - k, k)
        depth += where(is_swapped, gaps[1 - k], gaps[k]) < ball[1]
    return depth


@traced
def _list_leaf(
    tree: Tree, node: Int, ball: tuple[Point, Real], numbers: np.ndarray, count: Int
) -> int:
    """Append those of a leaf's particles that lie in a ball, and return the new count."""
    start, stop, _ = row(tree.nodes, node)
    first, inside = minimum(start, tree.points.shape[0] - LEAF_POINTS), 0
    for k in range(0, LEAF_POINTS, LANES):
        flat = load(tree.points, 3 * (first + k), 3 * LANES)
        y = tuple(shuffle(flat, flat, range(i, 3 * LANES, 3)) - ball[0][i] for i in range(3))
        inside = bits(dot(y, y) < ball[1]) << k | inside
    inside = (inside & (1 << stop - first) - 1) >> start - first
    for k in range(0, LEAF_POINTS, 8):
        count = append_lanes(numbers, count, inside >> k & 255, start + k, 8)
    return count


@traced
def _describe(tree: Tree, p: Point, softening: Real, s: _Scratch, start: Int, stop: Int) -> None:
    """Note y, |y|² and a weight that favours near particles, for a part of the list."""
    for first in loop(start, stop, LANES):
        rows = [s.numbers[minimum(first + lane, stop - 1)] for lane in range(LANES)]
        y = sub(gather_rows(tree.points, rows, 3), p)
        store_all(s.rows, first, (y, dot(y, y), 1.0 / (dot(y, y) + softening)), _ROOM)
    store(s.rows, 3 * _ROOM + stop, splat(1e300))
    store(s.rows, 4 * _ROOM + stop, splat(1.0))


@helper
def _list_ball(
    tree: Tree, shifts: np.ndarray, p: Point, ball: tuple[Point, float], first: float, s: _Scratch
) -> int:
    """List the particles in a ball, or if they are many some near the point, and count them."""
    (centre, square), count = ball, 0
    low, high = box_corners(tree.boxes, 0)
    reach = sqrt(square), sqrt(square), sqrt(square)
    is_alone = _is_between(sub(add(p, centre), reach), add(add(p, centre), reach), low, high)
    for image in range(1 if is_alone else len(shifts)):
        origin = sub(p, row(shifts, image))
        middle, start = add(origin, centre), count
        s.stack[0], depth = 0, int(_gap(tree, 0, middle) < square)
        while depth and count < _MOST:
            depth -= 1
            node = item(s.stack, depth)
            child = row(tree.nodes, node)[2]
            if child:
                depth = _push(tree, child, origin, (middle, square), s.stack, depth)
            else:
                count = _list_leaf(tree, node, (middle, square), s.numbers, count)
        _describe(tree, origin, 0.02 * first, s, start, count)
    return count


@traced
def _is_between(low: Point, high: Point, least: Point, greatest: Point) -> bool:
    return reduce(and_, ((low[k] >= least[k]) & (high[k] <= greatest[k]) for k in range(3)))


@traced
def _tetrahedron(corners: np.ndarray) -> tuple[Point, Real, Point, tuple[Point, ...]]:
    """Return the circumcentre, the point's depth in the sphere, a corner, and the duals.

    The depth is the squared radius less the point's squared distance from the centre. The duals are
    the gradients of the other three corners' weights.
    """
    origin = row(corners, 0)
    u, v, w = edges = [sub(row(corners, k), origin) for k in (1, 2, 3)]
    normals = cross(v, w), cross(w, u), cross(u, v)
    per_volume = 1.0 / dot(u, normals[0])
    a, b, c = (scale(n, dot(edge, edge)) for n, edge in zip(normals, edges, strict=True))
    centre = add(origin, scale(add(add(a, b), c), 0.5 * per_volume))
    depth = dot(origin, origin) - 2.0 * dot(centre, origin)
    return centre, depth, origin, tuple(scale(normal, per_volume) for normal in normals)


@traced
def _weights(origin: Point, duals: tuple[Point, ...], y: Point) -> tuple[Real, ...]:
    a, b, c = (dot(dual, sub(y, origin)) for dual in duals)
    return 1.0 - a - b - c, a, b, c


@traced
def _deepest(s: _Scratch, count: Int, centre: Point, depth: Real) -> tuple[Int, Real]:
    """Return the listed particle that is deepest in a sphere, or −1; and how many are on it."""
    best, places, near = Variable(splat(_TIE)), Variable(splat(-1.0)), Variable(splat(0.0))
    for i in loop(0, count, LANES):
        x, y, z, square, weight = (load(s.rows, k * _ROOM + i) for k in range(5))
        power = (dot(scale(centre, 2.0), (x, y, z)) + (depth - square)) * weight
        places.value = where(power > best.value, lane_numbers() + i, places.value)
        best.value = maximum(power, best.value)
        near.value += where(power > -_TIE, 1.0, 0.0)
    top = best.value
    for turn in itertools.takewhile(LANES.__gt__, (1, 2, 4)):
        top = maximum(top, shuffle(top, top, [lane ^ turn for lane in range(LANES)]))
    store(s.rows, 5 * _ROOM, places.value)
    lane = lowest_bit(bits(best.value == top))
    return item(s.rows, 5 * _ROOM + lane), lane_sum(near.value)


@traced
def _exchange(s: _Scratch, place: Int, origin: Point, duals: tuple[Point, ...]) -> None:
    """Put a listed particle in the place of that corner which the point can do without."""
    y = tuple(item(s.rows, k * _ROOM + place) for k in range(3))
    pairs = zip(_weights(origin, duals, (0.0,) * 3), _weights(origin, duals, y), strict=True)
    ratios = [where(new > 0.0, old / new, np.inf) for old, new in pairs]
    least = minimum(*ratios)
    k = where(ratios[0] == least, 0, where(ratios[1] == least, 1, where(ratios[2] == least, 2, 3)))
    # The nearest corner goes first, since rounding grows with the first one's distance.
    to = where(dot(y, y) < dot(origin, origin), 0, k)
    store(s.corners, 4 * k, load(s.corners, 0, 4))
    store(s.corners, 4 * to, from_lanes([*y, s.numbers[place]]))


@traced
def _start(corners: np.ndarray, radius: Real) -> None:
    for k, direction in enumerate(_FAR.tolist()):
        store(corners, 4 * k, from_lanes([*scale(direction, radius), -1.0]))


@traced
def _write(s: _Scratch, origin: Point, duals: tuple[Point, ...], found: Found, i: Int) -> None:
    for k, weight in enumerate(_weights(origin, duals, (0.0,) * 3)):
        found.corners[i, k] = maximum(s.corners[k, 3], 0.0)
        found.weights[i, k] = where(s.corners[k, 3] < 0.0, np.nan, weight)


@kernel
def _search(
    tree: Tree, shifts: np.ndarray, points: np.ndarray, room: np.ndarray, s: _Scratch, found: Found
) -> None:
    for i in range(len(points)):
        p = row(points, i)
        first = _first_square(tree, p)
        count = _list_ball(tree, shifts, p, ((0.0, 0.0, 0.0), first), first, s)
        # The list holds all particles within this distance, or all those in the present sphere.
        known, is_fresh, far = sqrt(first) * (count < _MOST), False, sqrt(first)
        _start(s.corners, far)
        found.is_sure[i] = False
        for _ in range(_MOST_EXCHANGES):
            centre, depth, origin, duals = _tetrahedron(s.corners)
            place, near = _deepest(s, count, centre, depth)
            if place >= 0:
                _exchange(s, place, origin, duals)
                is_fresh = False
                continue
            square = (depth + dot(centre, centre)) * (1 + 1e-7)
            reach = sqrt(dot(centre, centre)) + sqrt(square)
            if not (is_fresh or reach < known):
                count = _list_ball(tree, shifts, p, (centre, square), first, s)
                known, is_fresh = 0.0, True
            elif min(s.corners[0, 3], s.corners[1, 3], s.corners[2, 3], s.corners[3, 3]) < 0:
                far *= 30
                _start(s.corners, far)
                is_fresh = False
            else:
                found.is_sure[i] = near == 4 and reach < room[i]
                break
        _write(s, origin, duals, found, i)


def find_tetrahedra(tree: Tree, space: Space, points: np.ndarray, known: np.ndarray) -> Found:
    """Return the tetrahedra that hold some points of a periodic space, best given in a chain.

    The tree holds all particles that have an image in the box `known`, and at least a leaf's worth.
    """
    assert len(tree.points) >= LEAF_POINTS
    room = np.minimum(points - known[:3], known[3:] - points).min(axis=1).clip(0, space.size.min())
    count = len(points)
    found = Found(np.empty((count, 4), np.int64), np.empty((count, 4)), np.empty(count, bool))
    stack = np.empty(len(tree.nodes) + 1, np.uint32)
    scratch = _Scratch(np.zeros(_ROOM, np.uint32), np.zeros(6 * _ROOM), np.empty((4, 4)), stack)
    _search(tree, space.shifts, points % space.size, room, scratch, found)
    return found
