"""The volume that a tetrahedron shares with a ball whose sphere simply cuts it in two.

That is the usual case: the sphere crosses once each edge from a corner inside to one outside, and
meets no other edge. It cuts off a corner, across three edges, or a wedge, across four. Here one
piece of one tetrahedron is measured for a vector of centres, and may be inside or outside each.

Take the centre as the origin. The crossings P form a polygon, and each side of it lies in a face.
Let H be the distance of that face's plane, positive on the inner side; ρ² = R² − H²; A the area of
the piece's part of the face, ending at the side; and Φ the signed angle of the side, as seen from
the centre's foot. With Ω the polygon's signed solid angle, the volume W of the piece is given by

    3·W = R³·Ω + Σ_sides [H·(A − ρ²·sin(Φ)/2 + (ρ² + 2R²)·Φ/2) − 2R³·atan(H·tan(Φ/2)/R)].

Every term shrinks with the piece, and so does its rounding.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import permutations
from typing import Any, NamedTuple

from ..._runtime.simd import (
    LANES,
    SMALL_TANGENT,
    Vec,
    fabs,
    maximum,
    minimum,
    reduce_angle,
    restore_angle,
    small_angle,
    sqrt,
    where,
)
from ..._runtime.stages import Stages
from ..predicates import FACES
from ..vectors import Point, add, cross, dot, scale, sub, times, unit
from .tet_formula import EDGES, LEAST_THICKNESS

#: For each piece, the edges that the sphere crosses, from the corner in the piece. Their order is
#: clockwise as seen from beyond the cut.
CORNERS = [[(k, other) for other in FACES[k, ::-1].tolist()] for k in range(4)]
_ORDERS = (0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)
WEDGES = [[(a, d), (a, c), (b, c), (b, d)] for a, b, c, d in _ORDERS]
PIECES = CORNERS + WEDGES
#: The formulas serve balls whose radius is at least this many times the longest edge.
_LEAST_RADIUS = 0.7


class _Side(NamedTuple):
    """A crossed edge, and the face that leads from it to the next.

    The face's x axis is `along`, its y axis is `across`, and its origin is the edge's first corner.
    """

    along: Point
    across: Point
    normal: Point
    #: Half the direction of the next crossed edge.
    turn: tuple[Any, Any]
    #: Half the place of that edge's first corner, which is 0 unless it is another corner.
    shift: tuple[Any, Any]


class Piece(NamedTuple):
    """What the formula needs of a piece, whatever the centre."""

    #: The one or two corners in the piece. Each starts an equal share of the crossed edges.
    origins: list[Point]
    sides: list[_Side]
    #: For a corner, half the determinant of the edges' directions.
    spread: Any


class Whole(NamedTuple):
    """What the formula needs of the whole tetrahedron."""

    per_volume: Any
    #: The range of radii for which the formula is accurate.
    radii: tuple[Any, Any]
    centroid: Point


def describe(corners: Sequence[Point]) -> tuple[Whole, list[Piece]]:
    """Return the constants of some tetrahedra, and of their corners and then their wedges."""
    steps = {(a, b): sub(corners[b], corners[a]) for a, b in EDGES}
    along = {edge: unit(step) for edge, step in steps.items()}
    along |= {(b, a): scale(direction, -1.0) for (a, b), direction in along.items()}
    normals: dict[tuple[int, ...], Point] = {}
    for p, q, r in FACES.tolist():  # made square to an edge again, for the sake of needles
        across = unit(cross(cross(along[p, q], along[p, r]), along[p, q]))
        normals |= dict.fromkeys(permutations((p, q, r)), cross(along[p, q], across))

    def side(edge: tuple[int, int], following: tuple[int, int]) -> _Side:
        normal = normals[tuple({*edge, *following})]
        across = cross(normal, along[edge])
        turn = 0.5 * dot(along[edge], along[following]), 0.5 * dot(across, along[following])
        step = scale(sub(corners[following[0]], corners[edge[0]]), 0.5)
        shift = (0, 0) if edge[0] == following[0] else (dot(along[edge], step), dot(across, step))
        return _Side(along[edge], across, normal, turn, shift)

    pieces = []
    for edges in PIECES:
        sides = [side(*pair) for pair in zip(edges, edges[1:] + edges[:1], strict=True)]
        spread = -dot(sides[0].normal, sides[2].along) * sides[0].turn[1] if len(edges) == 3 else 0
        pieces.append(Piece([corners[a] for a in dict(edges)], sides, spread))
    six_volumes = dot(steps[0, 1], cross(steps[0, 2], steps[0, 3]))
    longest = maximum(*(dot(step, step) for step in steps.values()))
    radii = _LEAST_RADIUS * sqrt(longest), six_volumes / (2 * LEAST_THICKNESS * longest)
    return Whole(6.0 / six_volumes, radii, scale(reduce(add, corners), 0.25)), pieces


class _Arc(NamedTuple):
    """What is known of a side, for a vector of centres, before its angle is."""

    height: Vec
    rho2: Vec
    #: A, and the square of half the side's length.
    area: Vec
    chord: Vec
    #: The sine and cosine of Φ/2, each times ρ²·cos(Φ/2).
    sine: Vec
    cosine: Vec
    #: ∫(|x|² − R²) dA over the piece's part of the face, but for the term in Φ.
    flux: Vec


def _arc(side: _Side, foot: Point, square: Vec, lengths: Any, powers: Any) -> _Arc:
    """Measure a side, given the lengths and first corners' powers of its two edges.

    `foot` is the first crossing in the face's axes, as seen from the centre.
    """
    (t, u), (cosine, sine), (shift_x, shift_y) = lengths, side.turn, side.shift
    x, y = cosine * u + shift_x, sine * u + shift_y  # half the second crossing's place
    run, rho2 = x - 0.5 * t, square - foot[2] * foot[2]
    sector, chord = foot[0] * y - foot[1] * run, run * run + y * y
    # The part of the face is one triangle, or two.
    first, second = t * y, u * (cosine * shift_y - sine * shift_x) * 2
    diagonal, base = x * x + y * y, shift_x * shift_x + shift_y * shift_y
    flux = first * (powers[0] - (0.25 * t * t + chord + diagonal))
    flux += second * (sum(powers) - (0.25 * u * u + base + diagonal))
    flux = (flux + sector * (1.5 * rho2 + chord)) * (1 / 3)
    return _Arc(foot[2], rho2, first + second, chord, sector, rho2 - chord, flux)


def _solid_angle(
    piece: Piece, offsets: Any, lengths: Any, arcs: list[_Arc], cones: Vec, radius: Vec
) -> Any:
    """Return a complex number whose angle is −Ω/2 (Van Oosterom & Strackee 1983).

    `cones` is the sum of H·A over the sides.
    """

    def triangle(half_determinant: Vec, chords: Sequence[Vec]) -> tuple[Vec, Vec]:
        return radius * (2.0 * (radius * radius) - sum(chords)), half_determinant

    chords = [arc.chord for arc in arcs]
    if len(arcs) == 3:
        return triangle(cones - lengths[0] * lengths[1] * (lengths[2] * piece.spread), chords)
    p = [add(y, scale(s.along, t)) for y, s, t in zip(offsets, piece.sides, lengths, strict=True)]
    diagonal = scale(sub(p[2], p[0]), 0.5)
    normal, shared = cross(p[0], diagonal), dot(diagonal, diagonal)
    one = triangle(dot(normal, sub(p[0], p[1])), [*chords[:2], shared])
    return times(one, triangle(dot(normal, sub(p[3], p[0])), [*chords[2:], shared]))


def shares(
    whole: Whole, piece: Piece, centre: Point, radius: Vec, stages: Stages, with_moment: bool
) -> tuple[Any, list[Vec]]:
    """Return the lanes in which the formula holds, and what `tet_formula.shares` would."""
    square, sides = radius * radius, piece.sides
    seen = [sub(origin, centre) for origin in piece.origins]
    offsets = [seen[k * len(seen) // len(sides)] for k in range(len(sides))]
    powers = [y[0] * y[0] - square + y[1] * y[1] + y[2] * y[2] for y in seen]
    powers = [powers[k * len(seen) // len(sides)] for k in range(len(sides))]
    starts = [dot(side.along, y) for side, y in zip(sides, offsets, strict=True)]
    discriminants = [b * b - power for b, power in zip(starts, powers, strict=True)]
    halves = [sqrt(each) for each in discriminants]
    places = [(dot(s.across, y), dot(s.normal, y)) for s, y in zip(sides, offsets, strict=True)]

    if LANES == 4:  # a processor with AVX-512 has the registers for a longer stage
        stages.next()
    sign = where(powers[0] < 0.0, 1.0, -1.0)  # positive where the piece is inside
    ends = [sign * half for half in halves]
    lengths = [end - start for end, start in zip(ends, starts, strict=True)]
    arcs = []
    for k, side in enumerate(sides):
        both = [(each[k], each[(k + 1) % len(sides)]) for each in (lengths, powers)]
        arcs.append(_arc(side, (ends[k], *places[k]), square, *both))
    cones = sum(arc.height * arc.area for arc in arcs)
    solid = _solid_angle(piece, offsets, lengths, arcs, cones, radius)

    stages.next()
    # Each Φ must be under a quarter turn, and have the sign of the piece.
    short = minimum(*(arc.cosine - arc.chord for arc in arcs)) - 1e-6 * square
    margin = minimum(short, *(sign * arc.sine for arc in arcs))
    reduced = [reduce_angle(arc.sine, arc.cosine, sign) for arc in arcs]
    turns = [(radius * arc.cosine, arc.height * arc.sine) for arc in arcs]
    flat = cones - sum(turn[1] for turn in turns)
    solid = times(reduce(times, turns[2:], solid), times(*turns[:2]))
    tangent = solid[1] / solid[0]  # the angle is under a quarter turn, given _LEAST_RADIUS

    stages.next()
    angles = [restore_angle(*each) for each in reduced]  # Φ/2
    curved = sum(
        arc.height * (2.0 * square + arc.rho2) * a for arc, a in zip(arcs, angles, strict=True)
    )
    volume = (flat + curved - 2.0 * radius * square * small_angle(tangent)) * (1 / 3)
    fraction = volume * whole.per_volume
    holds = (margin > 0.0) & (fabs(tangent) < SMALL_TANGENT)
    holds &= (radius > whole.radii[0]) & (radius < whole.radii[1])
    fraction = minimum(maximum(where(sign > 0.0, fraction, 1.0 - fraction), 0.0), 1.0)

    def moment() -> Point:
        total = scale(sub(centre, whole.centroid), volume)
        for side, arc, angle in zip(sides, arcs, angles, strict=True):
            flux = arc.flux - 0.5 * arc.rho2 * arc.rho2 * angle
            total = add(total, scale(side.normal, 0.5 * flux))
        return scale(total, sign * whole.per_volume)

    return holds, [fraction, *(moment() if with_moment else ())]
