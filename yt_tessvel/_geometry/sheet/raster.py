"""Sums over the streams that pass through the nodes of a mesh.

Each tetrahedron is cut by the columns of nodes along z, a vector of columns at a time. Nothing here
is exact, since only ratios of the sums are used: tetrahedra are widened a little, so that rounding
leaves no node out.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.compaction import append_lanes
from ..._runtime.jit import inline, kernel
from ..._runtime.simd import LANES, bits, floor, item, load, maximum, minimum, store
from ..vectors import Point, add, box_corners, dot, lower, row, scale, set_row, sub, upper
from .tetrahedra import TWIG, Streams, corners_of, face_normals, mass_of, mixed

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
def _narrowed(span: Any, bound: Any, x: float, y: Any) -> Any:
    z = y * bound[1] + (x * bound[0] + bound[2])
    return maximum(span[0], minimum(z, bound[3])), minimum(span[1], maximum(z, bound[3]))


@inline
def _cut_columns(base: Point, gradients: Any, first: Point, last: Point, scratch: Any) -> int:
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
def add_to_tile(streams: Streams, shift: Point, tile: Tile, energies: Any) -> None:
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
