"""The volume that a tetrahedron shares with a ball, for a vector of centres at a time.

Lengths are in units of the radius. For a face, H is the distance from the centre to its plane,
positive on the inner side, h = |H|, and ρ² = 1 − h². For each of its edges, d is the distance
from the centre's foot, positive on the inner side. The ball cuts a chord from the edge and leaves
two stretches outside. Let Φ be the angle of all outside stretches as seen from the foot, and Ω
the solid angle of the triangles that join them to it. Then

    3·volume = Σ_faces H·Σ_edges d·chord/2 + sign(H)·(Ω − Φ·(1 − h)²·(2 + h)/2).

Angles are added by multiplying complex numbers, so a tetrahedron takes five arctangents. Whole
edges add up to whole turns, so the chords, reversed, can stand in for the stretches at half the
cost. That quick form serves when each foot is well outside its face, as it mostly is; otherwise it
could lose digits, and the `careful` one is used.

The quick form is in two stages, which talk through a record, because a processor overlaps the
turns of a short loop far better than the parts of a long formula.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline
from ..._runtime.simd import (
    LANES,
    SMALL_TANGENT,
    Vec,
    align_stack,
    atan2,
    bits,
    fabs,
    floor,
    load,
    maximum,
    minimum,
    small_angle,
    splat,
    sqrt,
    store,
    upper_angle,
    where,
)
from ..vectors import Point, add, dot, scale, sub, times
from . import tet_frames as frames
from .tet_frames import centroid, distance, entry, vector

_BALL = 4 * np.pi / 3

#: A record is five angles (each face's Φ, then Ω/2) of three vectors each, then some more vectors.
#: An angle starts as a complex number, and is put in the place of its real part.
_REAL, _IMAGINARY, _WEIGHT, _ANGLE = (k * LANES for k in range(4))
_TERMS, _CENTRE = 5 * _ANGLE, 5 * _ANGLE + LANES
_MOMENTS = _CENTRE + 3 * LANES  # for each face, a term and the weight of Φ
RECORD = _MOMENTS + 8 * LANES


class _Segment(NamedTuple):
    """A part of an edge from u to w, measured from the line's point nearest the centre."""

    length: Vec
    product: Vec  # u·w
    #: Half its solid angle is the angle of base + h·slope + i·d·length.
    base: Vec
    slope: Vec


class _Edge(NamedTuple):
    segments: Any  # the chord, or the two stretches
    chord: Vec
    spread: Vec  # the mean of u² along the chord


@inline
def _segment(u: Vec, w: Vec, length: Vec, reaches: Any, miss: Vec) -> _Segment:
    """The reaches are the distances of the two ends from the centre, and `miss` the line's²."""
    product = u * w
    return _Segment(
        length, product, reaches[0] * reaches[1] + (product + miss), reaches[0] + reaches[1]
    )


@inline
def _edge(table: np.ndarray, t: int, x: Point, which: Any, reaches: Any, careful: Any) -> _Edge:
    """`which` is the edge's number, a face that has it, and its place in that face."""
    edge, face, k = which
    height = distance(table, frames.NORMAL + 4 * face, t, x)
    d = distance(table, frames.ACROSS + 12 * face + 4 * k, t, x)
    miss = d * d + height * height
    half = sqrt(maximum(1.0 - miss, 0.0))
    start = distance(table, frames.ALONG + 4 * edge, t, x)
    stop = start + entry(table, frames.LENGTH + edge, t)
    enter, leave = maximum(0.0 - half, start), minimum(half, stop)
    spread = (enter * enter + enter * leave + leave * leave) * (1 / 3)
    if careful is None:
        chord = maximum(leave - enter, 0.0)
        return _Edge((_segment(enter, leave, chord, reaches, miss),), chord, spread)
    enter, leave, reach = minimum(enter, stop), maximum(leave, start), sqrt(maximum(miss, 1.0))
    before = _segment(
        start, enter, enter - start, (reaches[0], where(enter < stop, reach, reaches[1])), miss
    )
    after = _segment(
        leave, stop, stop - leave, (where(leave > start, reach, reaches[0]), reaches[1]), miss
    )
    return _Edge((before, after), leave - enter, spread)


@inline
def _turns(edge: _Edge, d: Vec, h: Vec, careful: Any) -> Any:
    """Complex numbers whose angles are an edge's parts of Φ and of Ω/2; negated for a chord."""
    one = edge.segments[0]
    if careful is None:
        y = d * one.length
        return (d * d + one.product, y), (one.base + h * one.slope, y)
    two = edge.segments[-1]
    y0, y1, square = d * one.length, d * two.length, d * d + 1e-30
    return (
        times((square + one.product, y0), (square + two.product, y1)),
        times((one.base + h * one.slope, y0), (two.base + h * two.slope, y1)),
    )


@inline
def _across(table: np.ndarray, t: int, x: Point, face: int) -> Point:
    """d for the three edges of a face."""
    first = frames.ACROSS + 12 * face
    return (
        distance(table, first, t, x),
        distance(table, first + 4, t, x),
        distance(table, first + 8, t, x),
    )


@inline
def _least(d: Point) -> Vec:
    return minimum(minimum(d[0], d[1]), d[2])


@inline
def _face(tet: Any, face: int, edges: Any, moments: Any, careful: Any) -> Any:
    """Record Φ. Return H, twice the face's term without angles, and Ω/2 as a complex number."""
    table, t, x, records, at = tet
    height, d = distance(table, frames.NORMAL + 4 * face, t, x), _across(table, t, x, face)
    h, sign = fabs(height), where(height < 0.0, -1.0, 1.0)
    a, b = _turns(edges[0], d[0], h, careful), _turns(edges[1], d[1], h, careful)
    c = _turns(edges[2], d[2], h, careful)
    flat, solid = times(times(a[0], b[0]), c[0]), times(times(a[1], b[1]), c[1])
    depth, rho2, angle = maximum(1.0 - h, 0.0), maximum(1.0 - h * h, 0.0), at + face * _ANGLE
    store(records, angle + _WEIGHT, depth * depth * (height * -0.5 - sign))
    if careful is None:
        store(records, angle + _REAL, flat[0])
        store(records, angle + _IMAGINARY, flat[1])
    else:  # Φ is above 1.9 if all edges are over 3ρ/4 from the foot, and below 2π − 1.4 if not.
        lowest = where(_least(d) * fabs(_least(d)) > 0.5625 * rho2, 1.0, -0.7)
        phi, damping = atan2(flat[1], flat[0]), entry(table, frames.DAMPING, t)
        store(records, angle + _REAL, where(phi < lowest, phi + 2 * np.pi, phi))
        solid = solid[0] * damping, solid[1] * damping
    fans = d[0] * edges[0].chord, d[1] * edges[1].chord, d[2] * edges[2].chord
    fan = fans[0] + fans[1] + fans[2]
    if moments is not None:  # ∫x dV = ½ Σ_faces n ∫(|x|² − 1) dA, over the parts in the ball
        spreads = add(
            (d[0] * d[0], d[1] * d[1], d[2] * d[2]),
            (edges[0].spread, edges[1].spread, edges[2].spread),
        )
        first = at + _MOMENTS + 2 * face * LANES
        store(records, first, (dot(fans, spreads) - 2.0 * rho2 * fan) * 0.125)
        store(records, first + LANES, rho2 * rho2 * -0.125)
    return height, height * fan, (solid[0], solid[1] * sign)


@inline
def _reach(table: np.ndarray, t: int, x: Point, corner: int, careful: Any) -> Vec:
    """The distance to a corner, or 1 where the sphere ends the segments that lead to it."""
    offset = sub(vector(table, frames.CORNERS + 3 * corner, t), x)
    square = dot(offset, offset)
    return sqrt(minimum(square, 1.0) if careful is None else maximum(square, 1.0))


@inline
def _record(tet: Any, moments: Any, careful: Any) -> Any:
    """Record all but Ω. Return Ω/2 as a complex number, and the least H."""
    table, t, x, records, at = tet
    r0, r1 = _reach(table, t, x, np.int64(0), careful), _reach(table, t, x, np.int64(1), careful)
    r2, r3 = _reach(table, t, x, np.int64(2), careful), _reach(table, t, x, np.int64(3), careful)
    e0 = _edge(table, t, x, (0, 3, 0), (r0, r1), careful)
    e1 = _edge(table, t, x, (1, 3, 1), (r0, r2), careful)
    e3 = _edge(table, t, x, (3, 3, 2), (r1, r2), careful)
    e2 = _edge(table, t, x, (2, 2, 1), (r0, r3), careful)
    e4 = _edge(table, t, x, (4, 2, 2), (r1, r3), careful)
    e5 = _edge(table, t, x, (5, 1, 2), (r2, r3), careful)
    a = _face(tet, np.int64(3), (e0, e1, e3), moments, careful)
    b = _face(tet, np.int64(2), (e0, e2, e4), moments, careful)
    c = _face(tet, np.int64(1), (e1, e2, e5), moments, careful)
    d = _face(tet, np.int64(0), (e3, e4, e5), moments, careful)
    store(records, at + _TERMS, 0.5 * (a[1] + b[1] + c[1] + d[1]))
    if moments is not None:
        for axis in range(3):
            store(records, at + _CENTRE + axis * LANES, x[axis])
    solid = times(times(a[2], b[2]), times(c[2], d[2]))
    return solid, minimum(minimum(a[0], b[0]), minimum(c[0], d[0]))


@inline
def _sum_record(records: np.ndarray, at: int, half: Vec, least: Vec) -> None:
    """Finish a record. Ω is known up to 4π, and the volume is at least `least` balls."""
    total = load(records, at + _TERMS) + 2.0 * half
    for face in range(at, at + 4 * _ANGLE, _ANGLE):
        total += load(records, face + _REAL) * load(records, face + _WEIGHT)
    balls = floor(total * (1 / (3 * _BALL)) - least)
    store(records, at + _TERMS, total * (1 / 3) - balls * _BALL)


@helper
def _record_with_care(tet: Any, moments: Any) -> None:
    align_stack()
    solid, height = _record(tet, moments, True)
    # With every H above 1/2 the volume is over an eighth of the ball, and otherwise under 0.85.
    _sum_record(tet[3], tet[4], atan2(solid[1], solid[0]), where(height > 0.5, 0.06, -0.08))


@inline
def start_record(
    table: np.ndarray, t: int, centre: Point, records: np.ndarray, at: int, moments: Any
) -> bool:
    """Start on tetrahedron t, and return whether `finish_record` is still needed.

    `moments` is None unless `moment` will be called.
    """
    y = sub(centre, vector(table, frames.ORIGIN, t))
    x = (
        dot(y, vector(table, frames.AXES, t)),
        dot(y, vector(table, frames.AXES + 3, t)),
        dot(y, vector(table, frames.AXES + 6, t)),
    )
    inmost = splat(-np.inf)
    for face in range(4):
        inmost = maximum(_least(_across(table, t, x, face)), inmost)
    if bits(inmost > -0.01 * entry(table, frames.LENGTH, t)):
        _record_with_care((table, t, x, records, at), moments)
        return False
    solid, _ = _record((table, t, x, records, at), moments, None)
    store(records, at + 4 * _ANGLE + _REAL, solid[0])
    store(records, at + 4 * _ANGLE + _IMAGINARY, solid[1])
    return True


@inline
def finish_record(records: np.ndarray, at: int) -> None:
    """With each foot outside its face, Φ is under π and the volume under half a ball."""
    for face in range(at, at + 4 * _ANGLE, _ANGLE):
        flat = load(records, face + _REAL), load(records, face + _IMAGINARY)
        store(records, face + _REAL, upper_angle(flat[1], flat[0]))
    x, y = load(records, at + 4 * _ANGLE + _REAL), 0.0 - load(records, at + 4 * _ANGLE + _IMAGINARY)
    half = atan2(y, x) if bits(fabs(y) >= SMALL_TANGENT * x) else small_angle(y / x)
    _sum_record(records, at, half, splat(-0.25))


@inline
def volume(records: np.ndarray, at: int) -> Vec:
    return load(records, at + _TERMS)


@inline
def moment(table: np.ndarray, t: int, records: np.ndarray, at: int) -> Point:
    """∫(x − centroid) dV over the overlap, in the tetrahedron's frame."""
    first = at + _CENTRE
    x = load(records, first), load(records, first + LANES), load(records, first + 2 * LANES)
    total = scale(sub(x, centroid(table, frames.CORNERS, t)), volume(records, at))
    for face in range(4):
        phi, first = load(records, at + face * _ANGLE + _REAL), at + _MOMENTS + 2 * face * LANES
        amount = load(records, first) + phi * load(records, first + LANES)
        total = add(total, scale(vector(table, frames.NORMAL + 4 * face, t), amount))
    return total
