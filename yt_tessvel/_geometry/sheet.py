"""Kernels for the phase-space sheet, whose tetrahedra overlap and may be inside out."""

from typing import NamedTuple

import numpy as np

from .._runtime.jit import helper, inline, kernel
from .._runtime.simd import LANES, append_lanes, bits, floor, item, load, maximum, minimum, store
from .._runtime.tracing import Vec
from .predicates import FACES, exact_cross, orientation
from .space import QUANTUM
from .vectors import (
    Matrix,
    Pair,
    Point,
    Tet,
    Triple,
    add,
    box_corners,
    cross,
    dot,
    lower,
    row,
    scale,
    set_row,
    sub,
    upper,
)

# --------------------------------------------------------------------------------------------------
# The tetrahedra of a patch of the phase-space sheet, and the boxes around groups of them.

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
    """Return how far to move the corners of a flat tetrahedron, or 0 if it is thick enough.

    `volume` is six times its signed volume.
    """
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


# --------------------------------------------------------------------------------------------------
# Sums over the streams that pass through scattered points.
#
# A point on a face counts as if it had been moved by (ε, ε², ε³), for an infinitesimal ε. All
# tetrahedra agree on that move, and the tests are exact, so the number of streams is always odd.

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
def _bin(low: Point, per_side: float, shape: Triple, p: Point) -> tuple[int, int, int]:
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
    """Return a bit for each lane that holds a point, when `remaining` points are left."""
    return (1 << min(remaining, LANES)) - 1


@inline
def _choose(
    places: np.ndarray, span: Pair, box: tuple[Point, Point], chosen: np.ndarray, count: int
) -> int:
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
    """Fill a list with the points of another, whose places there are in ``target.which``."""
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
def _exact_coordinates(corners: Tet, volume: float, p: Point) -> tuple[bool, Point]:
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
def _add_slopes(
    sums: np.ndarray, i: int, density: float, v: Point, linear: tuple[Point, Matrix, Matrix]
) -> None:
    """Add a stream's ∇ρ and ∇(ρv). `linear` is ∇ln ρ, then ∇λ and Δv for three corners."""
    log_slope, gradients, changes = linear
    for axis in range(3):
        sums[i, DENSITY_SLOPE + axis] += density * log_slope[axis]
        along = mixed(changes, (gradients[0][axis], gradients[1][axis], gradients[2][axis]))
        for k in range(3):
            sums[i, MOMENTUM_SLOPES + 3 * k + axis] += density * (along[k] + v[k] * log_slope[axis])


@inline
def _add_tetrahedron(
    streams: Streams,
    rises: np.ndarray | None,
    t: int,
    near: tuple[_List, int, np.ndarray, Point, float],
    sums: np.ndarray,
) -> None:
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
def add_streams(
    streams: Streams, rises: np.ndarray | None, shift: Point, bins: Bins, sums: np.ndarray
) -> None:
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


# --------------------------------------------------------------------------------------------------
# Sums over the streams that pass through the nodes of a mesh.
#
# Each tetrahedron is cut by the columns of nodes along z, a vector of columns at a time. Nothing
# here is exact, since only ratios of the sums are used: tetrahedra are widened a little, so that
# rounding leaves no node out.

_WIDENING = 1e-9  # in barycentric coordinates
_FLAT = 1e-12  # six volumes, in cells of the mesh, of a tetrahedron that no node is likely to be in
_FAR = 1e300


class Tile(NamedTuple):
    """The nodes origin + i·steps from `first` to `last`, and their sums."""

    origin: Point
    steps: Point
    first: Point
    last: Point
    #: (nx, ny, nz, 4): Σρ and Σρv, in any unit of density.
    sums: np.ndarray


@inline
def _in_steps(tile: Tile, p: Point) -> Point:
    x, y, z = sub(p, tile.origin)
    return x / tile.steps[0], y / tile.steps[1], z / tile.steps[2]


@inline
def _nodes_between(tile: Tile, low: Point, high: Point) -> tuple[Point, Point, bool]:
    """Return the first and last of the tile's nodes in a box, and whether there are any."""
    first = upper((np.ceil(low[0]), np.ceil(low[1]), np.ceil(low[2])), tile.first)
    last = lower((np.floor(high[0]), np.floor(high[1]), np.floor(high[2])), tile.last)
    return first, last, (first[0] <= last[0]) & (first[1] <= last[1]) & (first[2] <= last[2])


@inline
def _bound(gradient: Point, value: float) -> tuple[float, float, float, float]:
    """Return where value + gradient·y ≥ 0, as a bound z = ax + by + c and its side.

    The side is huge: positive if the bound is a floor, and negative if it is a ceiling.
    """
    factor = -1 / (gradient[2] if abs(gradient[2]) > 1e-100 else 1e-100)
    side = _FAR if factor < 0 else -_FAR
    return gradient[0] * factor, gradient[1] * factor, (value + _WIDENING) * factor, side


@inline
def _narrowed(span: Pair, bound: tuple[float, float, float, float], x: float, y: Vec) -> Pair:
    z = y * bound[1] + (x * bound[0] + bound[2])
    return maximum(span[0], minimum(z, bound[3])), minimum(span[1], maximum(z, bound[3]))


@inline
def _cut_columns(
    base: Point,
    gradients: Matrix,
    first: Point,
    last: Point,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Find the columns in a box that have nodes in a tetrahedron, and return their number.

    Their places in `spans` go to `chosen`. The rows of `spans` are x, y, and the first and last z.
    """
    spans, chosen, ramp = scratch
    p, q, r = gradients
    a, b, c = _bound(p, 0.0), _bound(q, 0.0), _bound(r, 0.0)
    d, room, count, at = _bound(scale(add(add(p, q), r), -1.0), 1.0), spans.shape[1], 0, 0
    for i in range(int(first[0]), int(last[0]) + 1):
        for j in range(int(first[1]), int(last[1]) + 1, LANES):
            row_of_nodes = load(ramp, 0) + j
            x, y, zero = i - base[0], row_of_nodes - base[1], row_of_nodes * 0.0
            span = _narrowed(_narrowed((zero - _FAR, zero + _FAR), a, x, y), b, x, y)
            low, high = _narrowed(_narrowed(span, c, x, y), d, x, y)
            low = maximum(0.0 - floor(0.0 - base[2] - low), first[2])
            high = minimum(floor(high + base[2]), last[2])
            store(spans, at, zero + i)
            store(spans, room + at, row_of_nodes)
            store(spans, 2 * room + at, low)
            store(spans, 3 * room + at, high)
            count = append_lanes(chosen, count, bits((low <= high) & (row_of_nodes <= last[1])), at)
            at += LANES
    return count


@kernel
def add_to_tile(streams: Streams, shift: Point, tile: Tile, energies: np.ndarray | None) -> None:
    """Add the streams, moved by a shift, to a tile's sums, and Σρ|v|² to `energies` if given."""
    tets, sums, (nx, ny, nz, _) = streams.tets, tile.sums.reshape(-1, 4), tile.sums.shape
    room = nx * (ny + LANES) + LANES
    spans, chosen, ramp = np.empty((4, room)), np.empty(room, np.uint32), np.arange(LANES) * 1.0
    places = np.empty_like(streams.points)
    for i in range(len(places)):
        set_row(places, i, _in_steps(tile, add(row(streams.points, i), shift)))
    for twig in range(len(streams.twigs)):
        low, high = box_corners(streams.twigs, twig)
        low, high = _in_steps(tile, add(low, shift)), _in_steps(tile, add(high, shift))
        if not _nodes_between(tile, low, high)[2]:
            continue
        for t in range(twig * TWIG, min(twig * TWIG + TWIG, len(tets))):
            a, b, c, d = corners_of(places, tets, t)
            low, high = lower(lower(a, b), lower(c, d)), upper(upper(a, b), upper(c, d))
            first, last, any_nodes = _nodes_between(tile, low, high)
            if not any_nodes:
                continue
            p, q, r = face_normals(a, b, c, d)
            volume = dot(sub(b, a), p)
            if abs(volume) < _FLAT:
                continue
            p, q, r = scale(p, 1 / volume), scale(q, 1 / volume), scale(r, 1 / volume)
            count = _cut_columns(a, (p, q, r), first, last, (spans, chosen, ramp))
            start, u, v, w = corners_of(streams.velocities, tets, t)
            changes = sub(u, start), sub(v, start), sub(w, start)
            along_x, along_y = (
                mixed(changes, (p[0], q[0], r[0])),
                mixed(changes, (p[1], q[1], r[1])),
            )
            along_z, density = mixed(changes, (p[2], q[2], r[2])), mass_of(streams, t) / abs(volume)
            for column in range(count):
                at = np.int64(item(chosen, column))
                x, y, z = item(spans, at), item(spans, room + at), item(spans, 2 * room + at)
                foot = add(start, add(scale(along_x, x - a[0]), scale(along_y, y - a[1])))
                i, j, k = sub((x, y, z), tile.first)
                node = np.uint64(int((i * ny + j) * nz + k))
                while z <= item(spans, 3 * room + at):
                    velocity = add(foot, scale(along_z, z - a[2]))
                    sums[node, 0] += density
                    for axis in range(3):
                        sums[node, axis + 1] += density * velocity[axis]
                    if energies is not None:
                        energies[node] += density * dot(velocity, velocity)
                    node, z = node + np.uint64(1), z + 1
