"""The volume that a tetrahedron shares with a ball: a general formula, and one for simple cuts."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from ..._runtime.simd import (
    LANES,
    SMALL_TANGENT,
    atan2,
    fabs,
    floor,
    maximum,
    minimum,
    reduce_angle,
    restore_angle,
    small_angle,
    splat,
    sqrt,
    where,
)
from ..._runtime.stages import Stages
from ..._runtime.tracing import Mask, Vec
from ..predicates import FACES
from ..vectors import (
    Pair,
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

# --------------------------------------------------------------------------------------------------
# The volume that any tetrahedron shares with any ball, with one such pair in each lane.
#
# Lengths are in units of the radius. For a face, H is the distance from the centre to its plane,
# positive on the inner side, h = |H|, and ρ² = 1 − h². For each of its edges, d is the distance
# from the centre's foot, positive on the inner side. The ball cuts a chord from the edge and leaves
# two stretches outside. Let Φ be the angle of all outside stretches as seen from the foot, and Ω
# the solid angle of the triangles that join them to it. Then
#
#   3·volume = Σ_faces H·Σ_edges d·chord/2 + sign(H)·(Ω − Φ·(1 − h)²·(2 + h)/2).
#
# Angles are added by multiplying complex numbers, so a tetrahedron takes five arctangents. The
# formula has no special cases, but costs several times as much as that of a simple cut.

BALL = 4 * np.pi / 3
#: A sliver's gradient is huge, and so magnifies the rounding of its overlap. Thickened to this
#: many radii, it counts as if the sphere were out by 1e-7 of its radius.
LEAST_THICKNESS = 4e-8
EDGES = list(combinations(range(4), 2))


class _Frame(NamedTuple):
    """Axes in which the corners are 0, (a, 0, 0), (b, c, 0) and (d, e, f), with a ≥ c ≥ f.

    Planes found there stay accurate for any shape.
    """

    origin: Point
    axes: list[Point]
    corners: list[Point]


class _Stretch(NamedTuple):
    """A part of an edge from u to w, as measured from the line's point nearest the centre."""

    length: Vec
    product: Vec  # u·w
    #: Half its solid angle is the angle of base + h·slope + i·d·length.
    base: Vec
    slope: Vec


class _Edge(NamedTuple):
    """An edge, as its two stretches outside the ball and the chord between them."""

    stretches: list[_Stretch]
    chord: Vec
    spread: Vec  # the mean of u² along the chord


def _longest_edge_first(corners: Sequence[Point]) -> list[Point]:
    longest, best = splat(-1.0), list(corners)
    for edge, opposite in zip(EDGES, EDGES[::-1], strict=True):
        step = sub(corners[edge[1]], corners[edge[0]])
        longer, longest = dot(step, step) > longest, maximum(dot(step, step), longest)
        best = [either(longer, corners[k], p) for k, p in zip(edge + opposite, best, strict=True)]
    return best


def _frame(corners: Sequence[Point], radius: Vec, stages: Stages) -> _Frame:
    """Return the frame of a tetrahedron, in units of the radius. A sliver is thickened."""
    origin, *others = _longest_edge_first(corners)
    u, v, w = (scale(sub(p, origin), 1.0 / radius) for p in others)
    x = unit(u)
    stages.next()
    off_v, off_w = cross(x, v), cross(x, w)
    wider = dot(off_w, off_w) > dot(off_v, off_v)
    v, w = either(wider, w, v), either(wider, v, w)
    y = unit(cross(either(wider, off_w, off_v), x))
    stages.next()
    z = cross(x, y)
    z = scale(z, where(dot(z, w) < 0.0, -1.0, 1.0))
    least = LEAST_THICKNESS * sqrt(maximum(dot(x, u), 1.0))
    c, f = maximum(dot(y, v), least), maximum(dot(z, w), least)
    placed = [(0, 0, 0), (dot(x, u), 0, 0), (dot(x, v), c, 0), (dot(x, w), dot(y, w), f)]
    return _Frame(origin, [x, y, z], placed)


def _edge(start: Vec, length: Vec, miss: Vec, root: Vec, reaches: Sequence[Vec]) -> _Edge:
    """Cut an edge whose line passes √miss from the centre.

    `root` is half the line's chord, or that distance if it has none. The reaches are the distances
    of the edge's two ends from the centre, or 1 if that is more.
    """

    def stretch(u: Vec, w: Vec, reach_u: Vec, reach_w: Vec) -> _Stretch:
        return _Stretch(w - u, u * w, reach_u * reach_w + (u * w + miss), reach_u + reach_w)

    stop, half, reach = start + length, where(miss < 1.0, root, 0.0), where(miss < 1.0, 1.0, root)
    enter, leave = minimum(maximum(-half, start), stop), maximum(minimum(half, stop), start)
    before = stretch(start, enter, reaches[0], where(enter < stop, reach, reaches[1]))
    after = stretch(leave, stop, where(leave > start, reach, reaches[0]), reaches[1])
    spread = (enter * enter + enter * leave + leave * leave) * (1 / 3)
    return _Edge([before, after], leave - enter, spread)


def _face(height: Vec, sides: list[tuple[Vec, _Edge]], stages: Stages) -> tuple[Vec, Pair, Vec]:
    """Return a face's term without Ω, Ω/2 as a complex number, and ∫(|x|² − 1) dA in the ball.

    Each side is d and its edge.
    """
    h = fabs(height)
    parts = [(d, part) for d, edge in sides for part in edge.stretches]
    flat = reduce(times, [(d * d + 1e-30 + s.product, d * s.length) for d, s in parts])
    solid = reduce(times, [(s.base + h * s.slope, d * s.length) for d, s in parts])
    fan = sum(d * edge.chord for d, edge in sides)
    spread = sum(d * edge.chord * (d * d + edge.spread) for d, edge in sides)
    least = minimum(*(d for d, _ in sides))
    stages.next()
    sign, depth = where(height < 0.0, -1.0, 1.0), maximum(1.0 - h, 0.0)
    rho2, phi = maximum(1.0 - h * h, 0.0), atan2(flat[1], flat[0])
    # Φ is above 1.9 if all edges are over 3ρ/4 from the foot, and below 2π − 1.4 if not.
    lowest = where(least * fabs(least) > 0.5625 * rho2, 1.0, -0.7)
    phi = where(phi < lowest, phi + 2 * np.pi, phi)
    term = 0.5 * height * fan - phi * depth * depth * (0.5 * height + sign)
    return term, (solid[0], solid[1] * sign), 0.25 * (spread - rho2 * (2.0 * fan + phi * rho2))


def _overlap(corners: list[Point], centre: Point, stages: Stages) -> tuple[Vec, Point]:
    """Return the volume of the overlap, and ∫(x − centre) dV, in the tetrahedron's frame."""
    stages.next()
    faces = FACES.tolist()[::-1]
    offsets = [sub(p, centre) for p in corners]
    reaches = [sqrt(maximum(dot(y, y), 1.0)) for y in offsets]
    steps = {(a, b): sub(corners[b], corners[a]) for a, b in EDGES}
    lengths = {edge: sqrt(dot(step, step)) for edge, step in steps.items()}
    areas = [cross(sub(corners[q], corners[p]), sub(corners[r], corners[p])) for p, q, r in faces]
    sizes = [sqrt(dot(area, area)) for area in areas[2:]]

    stages.next()
    alongs = {edge: scale(step, 1.0 / lengths[edge]) for edge, step in steps.items()}
    normals = [(0, 0, -1.0), unit(areas[1])]  # the first two faces hold the x axis
    normals += [scale(area, 1.0 / size) for area, size in zip(areas[2:], sizes, strict=True)]

    stages.next()
    heights = [dot(normal, offsets[face[0]]) for normal, face in zip(normals, faces, strict=True)]
    distances: list[dict[tuple[int, int], Vec]] = [{} for _ in faces]
    lines = {}
    for (p, q, r), normal, height, found in zip(faces, normals, heights, distances, strict=True):
        for first, second in ((p, q), (q, r), (r, p)):
            edge = min(first, second), max(first, second)
            d = dot(cross(alongs[edge], normal), offsets[edge[0]])
            found[edge] = d if first < second else -d
            if edge not in lines:
                miss = d * d + height * height
                root = sqrt(where(miss < 1.0, 1.0 - miss, miss))
                lines[edge] = dot(alongs[edge], offsets[edge[0]]), lengths[edge], miss, root

    terms = []
    for height, found in zip(heights, distances, strict=True):
        stages.next()
        sides = [(d, _edge(*lines[a, b], (reaches[a], reaches[b]))) for (a, b), d in found.items()]
        terms.append(_face(height, sides, stages))

    stages.next()
    cube = (corners[1][0] + 1.0) * (corners[1][0] + 1.0) * (corners[1][0] + 1.0)
    damping = 1.0 / (cube * cube)  # keeps products of distances within the range of a double
    solids = [(solid[0] * damping, solid[1] * damping) for _, solid, _ in terms]
    total = sum(term for term, _, _ in terms)
    fluxes = [scale(n, 0.5 * flux) for n, (_, _, flux) in zip(normals, terms, strict=True)]
    moment = reduce(add, fluxes)
    real, imaginary = reduce(times, solids)
    volume = (total + 2.0 * atan2(imaginary, real)) * (1 / 3)
    # Ω is known up to 4π. With every H above 1/2 the volume is over an eighth of the ball, and
    # otherwise it is under 0.85 of it.
    least = where(minimum(*heights) > 0.5, 0.06, -0.08)
    return volume - BALL * floor(volume * (1 / BALL) - least), moment


def general_shares(
    corners: Sequence[Point], centre: Point, radius: Vec, stages: Stages
) -> list[Vec]:
    """Return the fraction of a tetrahedron in a ball, then ∫(x − centroid) dV over its volume."""
    origin, axes, placed = _frame(corners, radius, stages)
    y = scale(sub(centre, origin), 1.0 / radius)
    x = dot(axes[0], y), dot(axes[1], y), dot(axes[2], y)
    volume, moment = _overlap(placed, x, stages)
    sizes = [placed[k + 1][k] for k in range(3)]
    per_volume = 6.0 / (sizes[0] * sizes[1] * sizes[2])
    moment = add(moment, scale(sub(x, scale(reduce(add, placed), 0.25)), volume))
    world: Point = 0, 0, 0
    for axis, part, size in zip(axes, moment, sizes, strict=True):
        world = add(world, scale(axis, minimum(maximum(part * per_volume, -size), size) * radius))
    # A tetrahedron too thin to have a frame gives NaN, and has no weight either.
    fraction = minimum(maximum(volume * per_volume, 0.0), 1.0)
    return [fraction, *(where(fabs(part) >= 0.0, part, 0.0) for part in world)]


# --------------------------------------------------------------------------------------------------
# The volume that a tetrahedron shares with a ball whose sphere simply cuts it in two.
#
# That is the usual case: the sphere crosses once each edge from a corner inside to one outside, and
# meets no other edge. It cuts off a corner, across three edges, or a wedge, across four. Here one
# piece of one tetrahedron is measured for a vector of centres, and may be inside or outside each.
#
# Take the centre as the origin. The crossings P form a polygon, and each side of it lies in a face.
# Let H be the distance of that face's plane, positive on the inner side; ρ² = R² − H²; A the area
# of the piece's part of the face, ending at the side; and Φ the signed angle of the side, as seen
# from the centre's foot. With Ω the polygon's signed solid angle, the volume W of the piece is
# given by
#
#   3·W = R³·Ω + Σ_sides [H·(A − ρ²·sin(Φ)/2 + (ρ² + 2R²)·Φ/2) − 2R³·atan(H·tan(Φ/2)/R)].
#
# Every term shrinks with the piece, and so does its rounding.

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
    turn: Pair
    #: Half the place of that edge's first corner, which is 0 unless it is another corner.
    shift: Pair


class Piece(NamedTuple):
    """The constants of a corner or a wedge, which are the same for every ball."""

    #: The one or two corners in the piece. Each starts an equal share of the crossed edges.
    origins: list[Point]
    sides: list[_Side]
    #: For a corner, half the determinant of the edges' directions.
    spread: Vec


class Whole(NamedTuple):
    """The constants of the whole tetrahedron."""

    per_volume: Vec
    #: The range of radii for which the formula is accurate.
    radii: Pair
    centroid: Point


def describe_pieces(corners: Sequence[Point]) -> tuple[Whole, list[Piece]]:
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
    """The measures of one side of the polygon for a vector of centres, all but its angle."""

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


def _arc(
    side: _Side, foot: Point, square: Vec, lengths: Sequence[Vec], powers: Sequence[Vec]
) -> _Arc:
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
    piece: Piece,
    offsets: list[Point],
    lengths: Sequence[Vec],
    arcs: list[_Arc],
    cones: Vec,
    radius: Vec,
) -> Pair:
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


def simple_shares(
    whole: Whole, piece: Piece, centre: Point, radius: Vec, stages: Stages, with_moment: bool
) -> tuple[Mask, list[Vec]]:
    """Return the lanes whose cuts are simple, and for those the results of `general_shares`."""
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
