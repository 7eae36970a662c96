"""Add tetrahedra to the sums of the balls that cut their leaves."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel
from ..._runtime.simd import (
    LANES,
    align_stack,
    aligned,
    append_lanes,
    bits,
    fabs,
    item,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from ..vectors import Point, add, dot, scale, sub
from . import tet_frames as frames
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
from .tet_formula import RECORD, finish_record, moment, start_record, volume
from .tet_frames import centroid, entry, vector

_RECORDS = 8  # vectors of centres that go through each stage together


class _Scratch(NamedTuple):
    table: np.ndarray
    near: np.ndarray
    chosen: np.ndarray
    records: np.ndarray
    found: np.ndarray
    #: For `add_shares`: a row of fractions for each tetrahedron of a leaf, and three of levers.
    fractions: np.ndarray
    first_moments: np.ndarray


@inline
def _sort_balls(scratch: _Scratch, t: int, radius: float, stride: int) -> int:
    """Set the fractions of tetrahedron t to 1 or 0, and choose the balls that may cut it."""
    table = scratch.table
    middle = centroid(table, frames.GIVEN, t)
    a, b = sub(vector(table, 0, t), middle), sub(vector(table, 3, t), middle)
    c, d = sub(vector(table, 6, t), middle), sub(vector(table, 9, t), middle)
    aa, bb, cc, dd = dot(a, a) / 2, dot(b, b) / 2, dot(c, c) / 2, dot(d, d) / 2
    count = 0
    for i in range(0, stride, LANES):
        y = sub(lanes_of(scratch.near, i), middle)
        yy, ya, yb, yc, yd = dot(y, y), dot(y, a), dot(y, b), dot(y, c), dot(y, d)
        farthest = 2.0 * maximum(maximum(aa - ya, bb - yb), maximum(cc - yc, dd - yd)) + yy
        gap = yy - maximum(maximum(ya, yb), maximum(yc, yd))  # |y| times the gap along y
        meets, holds = gap * fabs(gap) <= radius**2 * yy, farthest <= radius**2
        store(scratch.fractions, t * stride + i, where(holds, 1.0, 0.0))
        count = append_lanes(scratch.chosen, count, bits(meets) & ~bits(holds), i)
    return count


@inline
def _keep_levers(table: np.ndarray, t: int, first: Point, radius: float, found: Any) -> None:
    """Keep a first moment over the volume, along the box's axes, and within the shape's bounds."""
    world = splat(0.0), splat(0.0), splat(0.0)
    for k in range(3):
        bound = entry(table, frames.CORNERS + 3 + 4 * k, t)
        lever = minimum(maximum(first[k] * entry(table, frames.PER_VOLUME, t), -bound), bound)
        world = add(world, scale(vector(table, frames.AXES + 3 * k, t), lever * radius**2))
    for k in range(3):  # a tetrahedron too thin to have a frame has no weight either
        store(found, k * LANES, where(fabs(world[k]) >= 0.0, world[k], 0.0))


@inline
def _measure(
    scratch: _Scratch, t: int, places: range, radius: float, stride: int, slopes: Any
) -> None:
    """Find the fractions of tetrahedron t in up to _RECORDS vectors of the chosen balls."""
    table, near, chosen, records, found, fractions, first_moments = scratch
    unfinished = 0
    for i, start in enumerate(places):
        centre = chosen_lanes(near, chosen, start)
        unfinished |= start_record(table, t, centre, records, i * RECORD, slopes) << i
    for i in range(len(places)):
        if unfinished >> i & 1:
            finish_record(records, i * RECORD)
    for i, start in enumerate(places):
        fraction = volume(records, i * RECORD) * entry(table, frames.PER_VOLUME, t)
        store(found, 3 * LANES, minimum(maximum(fraction, 0.0), 1.0))
        if slopes is not None:
            _keep_levers(table, t, moment(table, t, records, i * RECORD), radius, found)
        for k in range(min(LANES, places.stop - start)):
            ball = item(chosen, start + k)
            fractions[np.uint64(t * stride + ball)] = item(found, 3 * LANES + k)
            if slopes is not None:
                for axis in range(3):
                    first_moments[(3 * t + axis) * stride + ball] = found[axis * LANES + k]


@helper
def _measure_leaf(scratch: _Scratch, tets: int, radius: float, stride: int, slopes: Any) -> None:
    align_stack()
    if slopes is not None:
        for i in range(3 * tets * stride):
            scratch.first_moments[i] = 0
    for t in range(tets):
        count = _sort_balls(scratch, t, radius, stride)
        for start in range(0, count, _RECORDS * LANES):
            places = range(start, min(start + _RECORDS * LANES, count), LANES)
            _measure(scratch, t, places, radius, stride, slopes)


@kernel
def add_tetrahedra(
    points: np.ndarray, tets: np.ndarray, weights: np.ndarray, slopes: Any, balls: Balls, cuts: Cuts
) -> None:
    """Add each tetrahedron's weights, times its fraction in a ball, to that ball's sums.

    `slopes` is None, or three rows for each tetrahedron: the gradient of weights that vary
    linearly about its centroid.
    """
    room, table = longest_list(cuts), aligned(np.int64(frames.ROWS * LEAF))
    scratch = _Scratch(
        table,
        zero_rows(np.int64(3), room),
        np.zeros(room, np.uint32),
        aligned(np.int64(_RECORDS * RECORD)),
        aligned(np.int64(4 * LANES)),
        aligned((LEAF + 1) * room),
        aligned((0 if slopes is None else 3 * LEAF + 1) * room),
    )
    for leaf in range(len(cuts.starts) - 1):
        start, stop = cuts.starts[leaf], cuts.starts[leaf + 1]
        if start == stop:
            continue
        for t in range(LEAF):
            for k in range(4):
                vertex = tets[min(leaf * LEAF + t, len(tets) - 1), k]
                for axis in range(3):
                    table[(frames.GIVEN + 3 * k + axis) * LEAF + t] = points[vertex, axis]
        for t in range(0, LEAF, LANES):
            frames.fill_frames(table, t, balls.radius)
        fetch(balls.centres, cuts.balls, start, stop, scratch.near)
        first, last, which = leaf * LEAF, min(leaf * LEAF + LEAF, len(tets)), cuts.balls[start:stop]
        _measure_leaf(scratch, last - first, balls.radius, padded(stop - start), slopes)
        add_shares(balls, which, scratch.fractions, weights[first:last])
        if slopes is not None:
            add_shares(balls, which, scratch.first_moments, slopes[3 * first : 3 * last])
