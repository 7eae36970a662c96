"""The exact area of Voronoi walls within balls, for a vector of centres at a time.

A ball meets a wall's plane in a disc of radius ρ. It cuts a chord from each edge, whose distance
from the disc's centre is d, positive on the inner side, and it leaves two stretches outside. With
Φ the angle of all those stretches, the area is Σ_edges d·chord/2 + ρ²·Φ/2. Angles are added by
multiplying complex numbers.

If the disc's centre is clear of the wall, as it mostly is, the angles of whole edges add up to 0.
The chords, reversed, then stand in for the stretches at half the cost.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import (
    LANES,
    ROUGH_LANES,
    align_stack,
    aligned,
    append_marked,
    atan2,
    bits,
    fabs,
    gather_rows,
    integer_splat,
    integers,
    item,
    lane_numbers,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    store_all,
    where,
)
from ..._runtime.tracing import Int, Real, Variable, Vec, loop, refill, when
from ..delaunay.walls import Walls
from ..vectors import (
    Point,
    add,
    cross,
    dot,
    either,
    scale,
    sub,
    times,
    unit,
)
from .culling import (
    LEAF,
    Balls,
    Cuts,
    middle_of,
    rough_columns,
    vectors_for,
)
from .leaves import Leaf, LeafSums, mark, open_leaf, power_form, rough_power

_MOST_CORNERS = 60  # with more, a product of their turns could leave the range of a double
_USUAL_CORNERS = 6
#: The record of a vector of balls: Σ d·chord, Φ as a complex number, ρ² or 0 in lanes to leave out,
#: the disc's centre, and one over its squared distance from the wall's middle.
_RECORD = 7 * LANES


class _Work(NamedTuple):
    """Scratch arrays for LANES walls. Those for corners have a row of vectors for each."""

    planes: np.ndarray
    forms: np.ndarray
    edges: np.ndarray
    #: For each vector of balls that cut a wall: their places in the leaf, a record, and the wall.
    numbers: np.ndarray
    records: np.ndarray
    owners: np.ndarray


class _Plane(NamedTuple):
    """A wall's plane. Its origin is midway between the two sites, which is exact."""

    origin: Point
    axes: list[Point]  # the last is normal to the wall
    #: The middle of a rectangle around the wall, and the square of its diagonal.
    middle: list[Real]
    span: Real


class _Edge(NamedTuple):
    """An edge in its wall's plane: its direction, its distance from the origin, and its ends."""

    x: Real
    y: Real
    offset: Real
    start: Real
    stop: Real


def _edge(a: tuple[Vec, Vec], b: tuple[Vec, Vec]) -> _Edge:
    x, y = b[0] - a[0], b[1] - a[1]
    square = x * x + y * y
    per_length = 1.0 / sqrt(square)
    x, y = where(square > 1e-300, x * per_length, 1.0), where(square > 1e-300, y * per_length, 0.0)
    # The end nearer the site is known better, and the far one may be very far.
    first_is_nearer = a[0] * a[0] + a[1] * a[1] < b[0] * b[0] + b[1] * b[1]
    offset = where(first_is_nearer, y * a[0] - x * a[1], y * b[0] - x * b[1])
    start = x * a[0] + y * a[1]
    return _Edge(x, y, offset, start, maximum(x * b[0] + y * b[1], start))


def _lay_flat(
    points: np.ndarray, walls: Walls, some: list[Int], middle: Point, work: _Work
) -> _Plane:
    """Find the planes of one wall in each lane, and keep their corners and edges in `work`."""
    site, other = (gather_rows(points, [walls.pairs[w, k] for w in some], 3) for k in range(2))
    normal, origin = unit(sub(other, site)), scale(add(site, other), 0.5)
    across = unit(cross(normal, either(fabs(normal[0]) < 0.7, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0))))
    axes = [across, cross(normal, across), normal]
    starts = [walls.starts[w] for w in some]
    counts = [walls.starts[w + 1] - start for w, start in zip(some, starts, strict=True)]

    def corner(k: Int) -> Point:
        at = [start + where(k < n, k, 0) for start, n in zip(starts, counts, strict=True)]
        return gather_rows(walls.corners, at, 3)

    first = corner(0)
    before, low, high = ([Variable(dot(first, axis)) for axis in axes[:2]] for _ in range(3))
    for k in loop(0, maximum(*counts)):
        p = corner(k + 1)
        store_all(work.forms, k * 4 * LANES, power_form(add(p, sub(site, middle))))
        flat = dot(p, axes[0]), dot(p, axes[1])
        store_all(work.edges, k * 5 * LANES, _edge((before[0].value, before[1].value), flat))
        for last, least, most, x in zip(before, low, high, flat, strict=True):
            last.value, least.value, most.value = x, minimum(least.value, x), maximum(most.value, x)
    width, height = (most.value - least.value for least, most in zip(low, high, strict=True))
    centre = [0.5 * (least.value + most.value) for least, most in zip(low, high, strict=True)]
    plane = _Plane(origin, axes, centre, width * width + height * height)
    store_all(work.planes, 0, plane)
    return plane


def _plane_of(work: _Work, w: Int, form: _Plane) -> _Plane:
    """Return the plane of wall w, from those that `_lay_flat` kept."""
    return refill(form, lambda k: item(work.planes, k * LANES + (w & LANES - 1)))


def _choose_balls(
    scratch: Leaf, count: Int, work: _Work, w: Int, plane: _Plane, corners: Int
) -> None:
    """Mark the balls that hold wall w, and those that may cut it.

    A ball that meets a wall has a corner whose power is under a third of the squared diameter.
    """
    lane, level = w & LANES - 1, dot(plane.origin, plane.axes[2])

    def form(k: Int) -> list[Real]:
        return [item(work.forms, (4 * k + j) * LANES + lane) for j in range(4)]

    usual = [form(minimum(k, corners - 1)) for k in range(_USUAL_CORNERS)]
    for vector in loop(0, vectors_for(count, ROUGH_LANES)):
        near = rough_columns(scratch.near, vector, 6)
        powers = [rough_power(each, near) for each in usual]
        least, most = Variable(minimum(*powers)), Variable(maximum(*powers))
        for k in loop(_USUAL_CORNERS, corners):
            power = rough_power(form(k), near)
            least.value, most.value = minimum(least.value, power), maximum(most.value, power)
        height, holds = (
            dot((near[0], near[1], near[2]), plane.axes[2]) - level,
            most.value < near[4],
        )
        cuts = ~(least.value > 0.334 * plane.span) & (fabs(height) < near[5]) & ~holds
        mark(scratch, vector, w, holds, cuts)


def _append_cuts(scratch: Leaf, count: Int, work: _Work, start: Int) -> Int:
    """Append the places of the marked balls to ``numbers[:start]``, and return the new length."""
    places = integers(lane_numbers(ROUGH_LANES))
    end = append_marked(work.numbers, start, scratch.marks, count, lambda i: places + i)
    store(work.numbers, end, integer_splat(count))  # for the idle lanes
    return end


def _edges(work: _Work, w: Int, corners: Int) -> Iterator[_Edge]:
    """Loop over the edges of wall w."""
    for k in loop(0, corners):
        yield _Edge(*(item(work.edges, (5 * k + j) * LANES + (w & LANES - 1)) for j in range(5)))


def _seen_from(edge: _Edge, x: Vec, y: Vec) -> tuple[Vec, Vec, Vec]:
    """Return d and the two ends of an edge, as seen from a point in the plane."""
    along = x * edge.x + y * edge.y
    return edge.offset - x * edge.y + y * edge.x, edge.start - along, edge.stop - along


def _record(work: _Work, vector: Int) -> list[Vec]:
    return [load(work.records, vector * _RECORD + at) for at in range(0, _RECORD, LANES)]


def _add_chord(edge: _Edge, record: list[Vec]) -> list[Vec]:
    """Return a record's sums with one more edge, for a disc whose centre is clear of the wall."""
    fan, real, imaginary, rho2, x, y, per_square = record
    d, start, stop = _seen_from(edge, x, y)
    half = sqrt(maximum(rho2 - d * d, 0.0))
    enter, leave = maximum(-half, start), minimum(half, stop)
    triangle = d * maximum(leave - enter, 0.0)
    turn = d * d + enter * leave, -triangle
    return [fan + triangle, *times((real * per_square, imaginary * per_square), turn)]


def _sum_stretches(edges: Iterator[_Edge], rho2: Vec, x: Vec, y: Vec) -> list[Vec]:
    """Return a record's sums for any disc. The first includes ρ² times the whole turns of Φ."""
    fan, real, imaginary = (Variable(splat(first)) for first in (0.0, 1.0, 0.0))
    for edge in edges:
        d, start, stop = _seen_from(edge, x, y)
        square = d * d + 1e-34 * rho2
        half = sqrt(maximum(rho2 - square, 0.0))
        enter, leave = minimum(maximum(-half, start), stop), minimum(maximum(half, start), stop)
        turn = times(
            (square + start * enter, d * (enter - start)),
            (square + leave * stop, d * (stop - leave)),
        )
        turned = times((real.value, imaginary.value), turn)
        # A turn is less than half a lap, so count the crossings of the negative real axis.
        crossing = where(imaginary.value < 0.0, 1.0, 0.0) - where(turned[1] < 0.0, 1.0, 0.0)
        laps = where(crossing * turn[1] < 0.0, crossing, 0.0)
        fan.value += d * (leave - enter) - 2 * np.pi * rho2 * laps
        shrink = 1.0 / (fabs(turned[0]) + fabs(turned[1]))
        real.value, imaginary.value = turned[0] * shrink, turned[1] * shrink
    return [fan.value, real.value, imaginary.value]


def _record_wall(
    scratch: Leaf,
    work: _Work,
    vectors: tuple[Int, Int],
    count: Int,
    w: Int,
    plane: _Plane,
    corners: Int,
) -> None:
    """Fill the records of the `count` balls that may cut wall w, in a range of vectors."""
    any_close = Variable(0)

    def close(record: list[Vec]) -> Int:
        is_close = (record[3] > 0.0) & (record[6] * plane.span >= 1 / 0.3)
        return bits(is_close) | (corners > _MOST_CORNERS)

    for vector in loop(*vectors):
        numbers = [work.numbers[vector * LANES + lane] for lane in range(LANES)]
        *centre, radius = gather_rows(scratch.spheres, numbers)
        x, y, height = (dot(sub(tuple(centre), plane.origin), axis) for axis in plane.axes)
        listed = lane_numbers() < count - (vector - vectors[0]) * LANES
        rho2 = where(listed, maximum(radius * radius - height * height, 0.0), 0.0)
        across, up = x - plane.middle[0], y - plane.middle[1]
        record = [*map(splat, (0.0, 1.0, 0.0)), rho2, x, y, 1.0 / (across * across + up * up)]
        store_all(work.records, vector * _RECORD, record)
        work.owners[vector], any_close.value = w, any_close.value | close(record)
    for edge in _edges(work, w, corners):
        for vector in loop(*vectors):
            store_all(work.records, vector * _RECORD, _add_chord(edge, _record(work, vector)))
    for vector in loop(vectors[0], where(any_close.value != 0, vectors[1], 0)):
        record = _record(work, vector)
        with when(close(record) != 0):
            sums = _sum_stretches(_edges(work, w, corners), *record[3:6])
            store_all(work.records, vector * _RECORD, sums)


def _add_leaf(
    points: np.ndarray,
    walls: Walls,
    weights: np.ndarray,
    balls: Balls,
    cuts: Cuts,
    leaf: Int,
    arrays: tuple[Leaf, _Work],
) -> None:
    """Add the walls of one leaf to the sums of the balls near it, LANES walls at a time."""
    scratch, work = arrays
    open_leaf(scratch, balls, cuts, leaf)
    sums, middle = LeafSums(scratch, balls, cuts, leaf, weights), middle_of(cuts, leaf)
    stop = minimum(leaf * LEAF + LEAF, weights.shape[0])
    for first in loop(leaf * LEAF, stop, LANES):
        some = [minimum(first + lane, stop - 1) for lane in range(LANES)]
        form, vectors = _lay_flat(points, walls, some, middle, work), Variable(0)
        for w in loop(first, minimum(first + LANES, stop)):
            plane = _plane_of(work, w, form)
            local = plane._replace(origin=sub(plane.origin, middle))
            corners = walls.starts[w + 1] - walls.starts[w]
            _choose_balls(scratch, sums.count, work, w, local, corners)
            used = vectors.value
            end = _append_cuts(scratch, sums.count, work, used * LANES)
            count, vectors.value = end - used * LANES, vectors_for(end, LANES)
            with when(count > 0):
                _record_wall(scratch, work, (used, vectors.value), count, w, plane, corners)
        for vector in loop(0, vectors.value):
            fan, real, imaginary, rho2, *_ = _record(work, vector)
            twice = where(rho2 > 0.0, fan + rho2 * atan2(imaginary, real), 0.0)
            store(work.records, vector * _RECORD, twice * (0.5 / walls.areas[work.owners[vector]]))
        sums.begin(first & LEAF - 1)
        for vector in loop(0, vectors.value):
            listed = [work.numbers[vector * LANES + lane] for lane in range(LANES)]
            owners = [work.owners[vector] & LEAF - 1] * LANES
            sums.add(listed, owners, work.records, vector * _RECORD)
    sums.finish()


@traced_kernel
def _add_walls(
    points: np.ndarray,
    walls: Walls,
    weights: np.ndarray,
    balls: Balls,
    cuts: Cuts,
    arrays: tuple[Leaf, _Work],
) -> None:
    align_stack()
    for leaf in loop(0, cuts.boxes.shape[0]):
        with when(cuts.starts[leaf] < cuts.starts[leaf + 1]):
            _add_leaf(points, walls, weights, balls, cuts, leaf, arrays)


def add_walls(
    points: np.ndarray, walls: Walls, weights: np.ndarray, balls: Balls, cuts: Cuts
) -> None:
    """Add each wall's weights, times its fraction in a ball, to that ball's sums."""
    room, most = cuts.room(), int(np.diff(walls.starts).max())
    work = _Work(
        aligned(16 * LANES),
        np.empty(4 * LANES * most, np.float32),
        aligned(5 * LANES * most),
        np.empty(LANES * room, np.uint32),
        aligned(_RECORD * room),
        np.empty(room, np.int64),
    )
    _add_walls(points, walls, weights, balls, cuts, (Leaf.allocate(cuts, weights.shape[1]), work))
