"""Sums over the streams that pass through scattered points.

A point on a face counts as if it had been moved by (ε, ε², ε³), for an infinitesimal ε. All
tetrahedra agree on that move, and the tests are exact, so the number of streams is always odd.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.compaction import append_lanes
from ..._runtime.jit import helper, inline, kernel
from ..._runtime.simd import LANES, bits, item, load, minimum
from ..predicates import FACES, exact_cross, orientation
from ..vectors import Point, add, box_corners, dot, lower, row, scale, sub, upper
from .tetrahedra import CUBE, TWIG, Streams, box_around, corners_of, face_normals, mass_of, mixed

#: The columns of the sums over the streams s at a point: Σρ, Σρv, Σρ|v|² and their number. With
#: gradients there follow Σ∇ρ, and Σ∇(ρv) with a row of three for each component of v.
DENSITY, MOMENTUM, ENERGY, NUMBER, DENSITY_SLOPE, MOMENTUM_SLOPES = 0, 1, 4, 5, 6, 9
WIDTH, WIDTH_WITH_SLOPES = 6, 18

#: A bound on the rounding of a triple product, over the product of its box's sides.
_ROUNDING = 1e-13


class Bins(NamedTuple):
    """Points sorted into a grid of bins. Those of bin i are ``starts[i]`` to ``starts[i + 1]``."""

    #: (3, n + LANES) coordinates, and the former index of each point.
    places: np.ndarray
    order: np.ndarray
    starts: np.ndarray
    low: Point
    high: Point
    per_side: float
    shape: tuple[int, int, int]


class _List(NamedTuple):
    """The coordinates of some of the binned points, and which those are."""

    places: np.ndarray
    which: np.ndarray


@inline
def _bin(low: Point, per_side: float, shape: Any, p: Point) -> tuple[int, int, int]:
    """Return the indices of the bin that is nearest to a point."""
    x, y, z = scale(sub(p, low), per_side)
    return (
        int(min(max(x, 0.0), shape[0] - 1)),
        int(min(max(y, 0.0), shape[1] - 1)),
        int(min(max(z, 0.0), shape[2] - 1)),
    )


@kernel
def sort_into_bins(points: np.ndarray) -> Bins:
    """Sort (n, 3) points into about as many cubic bins."""
    count = len(points)
    low = high = row(points, 0)
    for i in range(count):
        low, high = lower(low, row(points, i)), upper(high, row(points, i))
    x, y, z = sub(high, low)
    per_side = 1 / max(x, y, z, 1e-100)
    for _ in range(100):
        if (x * per_side + 1) * (y * per_side + 1) * (z * per_side + 1) < count / 2:
            per_side *= 1.25
    shape = int(x * per_side) + 1, int(y * per_side) + 1, int(z * per_side) + 1
    starts, homes = (
        np.zeros(shape[0] * shape[1] * shape[2] + 2, np.uint32),
        np.empty(count, np.int64),
    )
    for i in range(count):
        a, b, c = _bin(low, per_side, shape, row(points, i))
        homes[i] = (a * shape[1] + b) * shape[2] + c
        starts[homes[i] + 2] += 1
    for i in range(2, len(starts)):
        starts[i] += starts[i - 1]
    places, order = np.zeros((3, count + LANES)), np.empty(count, np.uint32)
    for i in range(count):
        at = starts[homes[i] + 1]
        starts[homes[i] + 1], order[at] = at + 1, i
        places[0, at], places[1, at], places[2, at] = row(points, i)
    return Bins(places, order, starts, low, high, per_side, shape)


@inline
def _lanes(places: np.ndarray, i: int) -> Point:
    return load(places, i), load(places, places.shape[1] + i), load(places, 2 * places.shape[1] + i)


@inline
def _place(places: np.ndarray, i: int) -> Point:
    return item(places, i), item(places, places.shape[1] + i), item(places, 2 * places.shape[1] + i)


@inline
def _before(remaining: int) -> int:
    """Return the bits of the lanes that hold points, when so many are left."""
    return (1 << min(remaining, LANES)) - 1


@inline
def _choose(places: np.ndarray, span: Any, box: Any, chosen: np.ndarray, count: int) -> int:
    """Append to `chosen` those of a span of points that are in a box, and return the new count."""
    low, high = box
    for i in range(span[0], span[1], LANES):
        x, y, z = _lanes(places, i)
        within = (x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1])
        within = within & (z >= low[2]) & (z <= high[2])
        count = append_lanes(chosen, count, bits(within) & _before(span[1] - i), i)
    return count


@inline
def _copy(source: _List, target: _List, count: int) -> None:
    """Fill a list whose `which` holds places in another list."""
    for i in range(count):
        at, to = item(target.which, i), np.uint64(i)
        target.places[0, to], target.places[1, to], target.places[2, to] = _place(source.places, at)
        target.which[to] = item(source.which, at)


@helper
def _list_in_box(bins: Bins, low: Point, high: Point, found: _List) -> int:
    """List the binned points in a box, and return their number."""
    for axis in range(3):
        if low[axis] > bins.high[axis] or high[axis] < bins.low[axis]:
            return 0
    first = _bin(bins.low, bins.per_side, bins.shape, low)
    last, count = _bin(bins.low, bins.per_side, bins.shape, high), 0
    for i in range(first[0], last[0] + 1):
        for j in range(first[1], last[1] + 1):
            column = (i * bins.shape[1] + j) * bins.shape[2]
            start, stop = item(bins.starts, column + first[2]), column + last[2] + 1
            span = np.int64(start), np.int64(item(bins.starts, stop))
            count = _choose(bins.places, span, (low, high), found.which, count)
    _copy(_List(bins.places, bins.order), found, count)
    return count


@helper
def _exact_coordinates(corners: Any, volume: float, p: Point) -> tuple[bool, Point]:
    """Return whether a tetrahedron holds a point, and its last three barycentric coordinates."""
    shares = 0.0, 0.0, 0.0
    for k in range(4):
        a, b, c = corners[FACES[k, 0]], corners[FACES[k, 1]], corners[FACES[k, 2]]
        side = orientation(p, a, b, c)
        shares = shares[1], shares[2], side / volume
        if side == 0:
            x, y, z = exact_cross((sub(b, a), sub(c, a)))
            side = -(x if x != 0 else y if y != 0 else z)
        if (side > 0) != (volume > 0):
            return False, shares
    return True, shares


@inline
def _add_slopes(sums: np.ndarray, i: int, density: float, v: Point, linear: Any) -> None:
    """Add a stream's ∇ρ and ∇(ρv). `linear` is ∇ln ρ, then ∇λ and Δv for three corners."""
    log_slope, gradients, changes = linear
    for axis in range(3):
        sums[i, DENSITY_SLOPE + axis] += density * log_slope[axis]
        along = mixed(changes, (gradients[0][axis], gradients[1][axis], gradients[2][axis]))
        for k in range(3):
            sums[i, MOMENTUM_SLOPES + 3 * k + axis] += density * (along[k] + v[k] * log_slope[axis])


@inline
def _add_tetrahedron(streams: Streams, rises: Any, t: int, near: Any, sums: np.ndarray) -> None:
    """Add tetrahedron t to the sums of those of the listed points that it holds."""
    listed, count, chosen, shift, rounding = near
    a, b, c, d = corners_of(streams.points, streams.tets, t)
    volume = orientation(a, b, c, d)
    if volume == 0:
        return
    normals, per_volume, origin = face_normals(a, b, c, d), 1 / volume, add(a, shift)
    p, q = scale(normals[0], per_volume), scale(normals[1], per_volume)
    r, doubt, hits = scale(normals[2], per_volume), rounding * abs(per_volume) + 2e-9, 0
    for i in range(0, count, LANES):
        y = sub(_lanes(listed.places, i), origin)
        u, v, w = dot(y, p), dot(y, q), dot(y, r)
        least = minimum(minimum(u, v), minimum(w, 1.0 - u - v - w))
        hits = append_lanes(chosen, hits, bits(least >= -doubt) & _before(count - i), i)
    if not hits:
        return
    speeds = corners_of(streams.velocities, streams.tets, t)
    changes = sub(speeds[1], speeds[0]), sub(speeds[2], speeds[0]), sub(speeds[3], speeds[0])
    density = 6 * mass_of(streams, t) * abs(per_volume)
    for hit in range(hits):
        place = _place(listed.places, item(chosen, hit))
        offset = sub(place, origin)
        shares = dot(offset, p), dot(offset, q), dot(offset, r)
        if min(shares[0], shares[1], shares[2], 1 - shares[0] - shares[1] - shares[2]) <= doubt:
            holds, shares = _exact_coordinates((a, b, c, d), volume, sub(place, shift))
            if not holds:
                continue
        i, velocity = item(listed.which, item(chosen, hit)), add(speeds[0], mixed(changes, shares))
        sums[i, DENSITY] += density
        for k in range(3):
            sums[i, MOMENTUM + k] += density * velocity[k]
        sums[i, ENERGY] += density * dot(velocity, velocity)
        sums[i, NUMBER] += 1
        if rises is not None:
            log_slope = scale(mixed((p, q, r), row(rises, t)), -density * np.sign(volume))
            _add_slopes(sums, i, density, velocity, (log_slope, (p, q, r), changes))


@kernel
def add_streams(streams: Streams, rises: Any, shift: Point, bins: Bins, sums: np.ndarray) -> None:
    """Add the streams, moved by whole periods of the box, to the sums at the binned points.

    `rises` is None unless gradients are wanted. Then it says, for each tetrahedron, by how much the
    signed volume per mass is greater at its last three corners than at its first.
    """
    room, tets = bins.places.shape[1], streams.tets
    of_twig = _List(np.empty((3, room)), np.empty(room, np.uint32))
    of_cube = _List(np.empty((3, room)), np.empty(room, np.uint32))
    chosen = np.empty(room, np.uint32)
    for twig in range(len(streams.twigs)):
        low, high = box_corners(streams.twigs, twig)
        in_twig = _list_in_box(bins, add(low, shift), add(high, shift), of_twig)
        if not in_twig:
            continue
        for first in range(twig * TWIG, min(twig * TWIG + TWIG, len(tets)), CUBE):
            stop = min(first + CUBE, len(tets))
            low, high = box_around(streams.points, tets, first, stop)
            box = add(low, shift), add(high, shift)
            count = _choose(of_twig.places, (0, in_twig), box, of_cube.which, 0)
            if not count:
                continue
            _copy(of_twig, of_cube, count)
            x, y, z = sub(high, low)
            near = of_cube, count, chosen, shift, _ROUNDING * x * y * z
            for t in range(first, stop):
                _add_tetrahedron(streams, rises, t, near, sums)
