"""The volume that any tetrahedron shares with any ball, with one such pair in each lane.

Lengths are in units of the radius. For a face, H is the distance from the centre to its plane,
positive on the inner side, h = |H|, and ρ² = 1 − h². For each of its edges, d is the distance
from the centre's foot, positive on the inner side. The ball cuts a chord from the edge and leaves
two stretches outside. Let Φ be the angle of all outside stretches as seen from the foot, and Ω
the solid angle of the triangles that join them to it. Then

    3·volume = Σ_faces H·Σ_edges d·chord/2 + sign(H)·(Ω − Φ·(1 − h)²·(2 + h)/2).

Angles are added by multiplying complex numbers, so a tetrahedron takes five arctangents. The
formula has no special cases, but costs several times as much as those of `tet_pieces`.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.simd import Vec, atan2, fabs, floor, maximum, minimum, splat, sqrt, where
from ..._runtime.stages import Stages
from ..predicates import FACES
from ..vectors import Point, add, cross, dot, either, scale, sub, times, unit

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


def _face(height: Vec, sides: list[tuple[Vec, _Edge]], stages: Stages) -> tuple[Vec, Any, Vec]:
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


def shares(corners: Sequence[Point], centre: Point, radius: Vec, stages: Stages) -> list[Vec]:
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
