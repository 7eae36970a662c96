"""The exact area of Voronoi walls within balls, for a vector of centres at a time.

A ball meets a wall's plane in a disc of radius ρ. With d, the chords and Φ as for a face in
`tet_overlap`, the area is Σ_edges d·chord/2 + ρ²·Φ/2. Lengths are in units of the ball's radius.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel
from ..._runtime.simd import (
    LANES,
    Vec,
    align_stack,
    aligned,
    append_lanes,
    atan2,
    bits,
    fabs,
    item,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from ..delaunay.walls import Walls
from ..vectors import Point, cross, dot, row, scale, sub, times
from .culling import (
    LEAF,
    Balls,
    Cuts,
    add_shares,
    chosen_lanes,
    fetch,
    lanes_of,
    longest_list,
    padded,
    zero_rows,
)

#: A wall in its own plane has a row for each corner: its place, and for the edge to the next
#: corner its direction, its distance from the origin, and its two ends.
_X, _Y, _TX, _TY, _OFFSET, _START, _STOP = range(7)


class _Scratch(NamedTuple):
    flat: np.ndarray
    near: np.ndarray
    chosen: np.ndarray
    found: np.ndarray
    #: For `add_shares`: a row for each wall of a leaf.
    fractions: np.ndarray


class _Plane(NamedTuple):
    site: Point
    axes: tuple[Point, Point, Point]  # over the radius; the last is normal to the wall
    height: float
    #: Of a rectangle around the wall.
    middle: tuple[float, float]
    half_sides: tuple[float, float]
    corners: int


@inline
def _longest_chord(walls: Walls, w: int) -> Point:
    """The longest line from a wall's first corner to another."""
    first, longest = row(walls.corners, walls.starts[w]), (0.0, 0.0, 0.0)
    for k in range(np.uint64(walls.starts[w] + 1), np.uint64(walls.starts[w + 1])):
        chord = sub(row(walls.corners, k), first)
        longest = chord if dot(chord, chord) > dot(longest, longest) else longest
    return longest


@inline
def _lay_flat(points: np.ndarray, walls: Walls, w: int, radius: float, flat: np.ndarray) -> _Plane:
    site = row(points, walls.pairs[w, 0])
    step = sub(row(points, walls.pairs[w, 1]), site)
    gap, chord = np.sqrt(dot(step, step)), _longest_chord(walls, w)
    normal = scale(step, 1 / gap)
    across = cross(normal, chord)
    if not dot(across, across) > 0.5 * dot(chord, chord) + 1e-200:  # the wall is only rounding
        across = cross(normal, (1.0, 0.0, 0.0) if abs(normal[0]) < 0.7 else (0.0, 1.0, 0.0))
    across = scale(across, 1 / (radius * np.sqrt(dot(across, across))))
    axes = across, cross(normal, across), scale(normal, 1 / radius)
    first, count = np.uint64(walls.starts[w]), walls.starts[w + 1] - walls.starts[w]
    low_x, low_y, high_x, high_y = np.inf, np.inf, -np.inf, -np.inf
    for k in range(np.uint64(count)):
        corner = row(walls.corners, first + k)
        flat[k, _X], flat[k, _Y] = x, y = dot(corner, axes[0]), dot(corner, axes[1])
        low_x, low_y, high_x, high_y = min(low_x, x), min(low_y, y), max(high_x, x), max(high_y, y)
    middle = (low_x + high_x) / 2, (low_y + high_y) / 2
    half_sides = (high_x - low_x) / 2, (high_y - low_y) / 2
    return _Plane(site, axes, gap / (2 * radius), middle, half_sides, count)


@inline
def _find_edges(flat: np.ndarray, count: int) -> None:
    for k in range(np.uint64(count)):
        after = np.uint64(k + 1 if k + 1 < count else 0)
        x0, y0, x1, y1 = flat[k, _X], flat[k, _Y], flat[after, _X], flat[after, _Y]
        length = np.sqrt((x1 - x0) ** 2 + (y1 - y0) ** 2)
        tx, ty = ((x1 - x0) / length, (y1 - y0) / length) if length > 0 else (1.0, 0.0)
        # The end nearer the site is known better, and the far one may be very far.
        first_is_nearer = x0 * x0 + y0 * y0 < x1 * x1 + y1 * y1
        flat[k, _OFFSET] = ty * x0 - tx * y0 if first_is_nearer else ty * x1 - tx * y1
        flat[k, _TX], flat[k, _TY] = tx, ty
        flat[k, _START] = tx * x0 + ty * y0
        flat[k, _STOP] = max(tx * x1 + ty * y1, flat[k, _START])


@inline
def _disc(plane: _Plane, centre: Point) -> tuple[Vec, Vec, Vec]:
    """The foot of a centre in the plane, and ρ², which is negative where the ball misses it."""
    y = sub(centre, plane.site)
    h = dot(y, plane.axes[2]) - plane.height
    return dot(y, plane.axes[0]), dot(y, plane.axes[1]), 1.0 - h * h


@inline
def _sort_balls(plane: _Plane, scratch: _Scratch, at: int, stride: int) -> int:
    """Set a row of fractions to 1 or 0, and choose the balls that may cut the wall."""
    count = 0
    for i in range(0, stride, LANES):
        x, y, rho2 = _disc(plane, lanes_of(scratch.near, i))
        x, y = fabs(x - plane.middle[0]), fabs(y - plane.middle[1])
        gap_x, gap_y = maximum(x - plane.half_sides[0], 0.0), maximum(y - plane.half_sides[1], 0.0)
        far_x, far_y = x + plane.half_sides[0], y + plane.half_sides[1]
        meets, holds = gap_x * gap_x + gap_y * gap_y < rho2, far_x * far_x + far_y * far_y < rho2
        store(scratch.fractions, at + i, where(holds, 1.0, 0.0))
        count = append_lanes(scratch.chosen, count, bits(meets) ^ bits(holds), i)
    return count


@inline
def _area(plane: _Plane, flat: np.ndarray, centre: Point) -> Vec:
    x, y, rho2 = _disc(plane, centre)
    fan, laps, total = splat(0.0), splat(0.0), (splat(1.0), splat(0.0))
    for k in range(np.uint64(plane.corners)):
        tx, ty = flat[k, _TX], flat[k, _TY]
        d, along = flat[k, _OFFSET] - x * ty + y * tx, x * tx + y * ty
        start, stop = flat[k, _START] - along, flat[k, _STOP] - along
        square = d * d + 1e-34
        half = sqrt(maximum(rho2 - square, 0.0))
        enter = minimum(maximum(0.0 - half, start), stop)
        leave = minimum(maximum(half, start), stop)
        fan += d * (leave - enter)
        turn = times(
            (square + start * enter, d * (enter - start)),
            (square + leave * stop, d * (stop - leave)),
        )
        turned = times(total, turn)
        # A turn is less than half a lap, so count the crossings of the negative real axis.
        crossing = where(total[1] < 0.0, 1.0, 0.0) - where(turned[1] < 0.0, 1.0, 0.0)
        laps, total = where(crossing * turn[1] < 0.0, laps - crossing, laps), turned
        if k % 4 == 3 and k + 1 < plane.corners:
            shrink = 1.0 / (fabs(total[0]) + fabs(total[1]))
            total = total[0] * shrink, total[1] * shrink
    return 0.5 * (fan + rho2 * (atan2(total[1], total[0]) + 2 * np.pi * laps))


@helper
def _measure_leaf(
    points: np.ndarray, walls: Walls, first: int, radius: float, stride: int, scratch: _Scratch
) -> None:
    align_stack()
    flat, near, chosen, found, fractions = scratch
    for w in range(first, min(first + LEAF, len(walls.areas))):
        plane, at = _lay_flat(points, walls, w, radius, flat), (w - first) * stride
        count = _sort_balls(plane, scratch, at, stride)
        if count:
            _find_edges(flat, plane.corners)
            per_area = radius**2 / walls.areas[w]
            for i in range(0, count, LANES):
                store(found, i, _area(plane, flat, chosen_lanes(near, chosen, i)) * per_area)
            for k in range(count):
                fractions[np.uint64(at + item(chosen, k))] = item(found, k)


@kernel
def add_walls(
    points: np.ndarray, walls: Walls, weights: np.ndarray, balls: Balls, cuts: Cuts
) -> None:
    """Add each wall's weights, times its fraction in a ball, to that ball's sums."""
    room, most = longest_list(cuts), 0
    for w in range(len(weights)):
        most = max(most, walls.starts[w + 1] - walls.starts[w])
    flat, near = np.empty((most, _STOP + 1)), zero_rows(np.int64(3), room)
    scratch = _Scratch(
        flat, near, np.zeros(room, np.uint32), aligned(room), aligned((LEAF + 1) * room)
    )
    for leaf in range(len(cuts.starts) - 1):
        start, stop = cuts.starts[leaf], cuts.starts[leaf + 1]
        if start < stop:
            fetch(balls.centres, cuts.balls, start, stop, near)
            first, which = leaf * LEAF, cuts.balls[start:stop]
            _measure_leaf(points, walls, first, balls.radius, padded(stop - start), scratch)
            add_shares(balls, which, scratch.fractions, weights[first : first + LEAF])
