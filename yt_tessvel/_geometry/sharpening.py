"""The kernels of the sharp method, which corrects the values at the sites of a tessellation.

Each site i fits a gradient to its neighbours j. The *misfit* of an edge is what that gradient
predicts at j, less the value there. Shares of it are added to the values at both ends, so a linear
field is left alone. In a smooth flow the shares undo the interpolation's error from curvature.
Across a jump they carry the calm side's flow up to the other site. docs/accuracy.md gives the
formulas, and says how their constants were fitted.

Three *traits* of each site steer this: its size h, the cube root of its volume; its slope s, the
rms velocity difference over the rms length of its edges; and its roughness q, the share of that
difference which no gradient explains.
"""

from typing import NamedTuple

import numpy as np

from .._runtime.jit import inline, kernel
from .._runtime.tracing import Mask, traced
from .vectors import (
    Matrix,
    Point,
    add,
    cross,
    dot,
    edges_from_first,
    row,
    scale,
    set_row,
    sub,
)

#: The columns of a table of values: the three traits, and then the velocity.
SIZE, SLOPE, ROUGHNESS, VELOCITY = range(4)

#: Added to q², so that differences between very smooth places count for nothing.
_LEAST_ROUGHNESS = 0.003
#: The factor in a neighbour's weight in the fit, and the least weight, which is 1 over the largest.
_WEIGHT, _LEAST_WEIGHT = 240.0, 0.018
#: The factor in the odds that an edge crosses a jump.
_ODDS = 0.7
#: The shares of a misfit, in fortieths of the volume around the edge: to the site that fits, then
#: to it across a jump, and to its neighbour across a jump. Curvature alone asks for 1 in all.
_OWN, _OWN_AT_JUMP, _OTHER_AT_JUMP = 0.77 / 40, 1.64 / 40, 5.0 / 40
#: A star whose second moments are further apart than this is too flat to fix a gradient.
_FLAT = 1e-10
_TINY = 1e-25
_END = np.uint64(2**32 - 1)


class Edges(NamedTuple):
    """The tetrahedra around each vertex of a block, and room to list one site's edges from them."""

    tets: np.ndarray
    #: Six times the volume of each tetrahedron, and never quite 0.
    volumes: np.ndarray
    #: Chains of corners, each 4·tetrahedron + k: the last one of each vertex, and for each corner,
    #: the one before it. `_END` ends a chain.
    last: np.ndarray
    before: np.ndarray
    #: By vertex: the sum of `volumes` around the edge to it. It is 0 between sites.
    around: np.ndarray
    #: By edge: the neighbour, the step to it, the change of three values along it, and the shares
    #: of its misfit that go to the site and to the neighbour.
    neighbours: np.ndarray
    steps: np.ndarray
    changes: np.ndarray
    shares: np.ndarray


@kernel
def find_edges(points: np.ndarray, tets: np.ndarray) -> Edges:
    """Return the `Edges` of a block. Chains are made in a third of the time that stars take."""
    count = len(points)
    volumes, before = np.empty(len(tets)), np.empty(4 * len(tets), np.uint32)
    last = np.full(count, _END, np.uint32)
    for t in range(len(tets)):
        u, v, w = edges_from_first(points, tets, t)
        volumes[t] = abs(dot(cross(u, v), w)) + 1e-60
        for k in range(4):
            vertex = tets[t, k]
            before[4 * t + k], last[vertex] = last[vertex], 4 * t + k
    around, neighbours = np.zeros(count), np.empty(count, np.uint32)
    steps, changes, shares = np.empty((count, 3)), np.empty((count, 3)), np.empty((count, 2))
    return Edges(tets, volumes, last, before, around, neighbours, steps, changes, shares)


@inline
def _list_edges(edges: Edges, site: int) -> int:
    """Fill `edges.neighbours` and `edges.around` for a site, and return the number of its edges."""
    count, corner = np.uint64(0), np.uint64(edges.last[site])
    while corner != _END:
        t = corner >> np.uint64(2)
        volume = edges.volumes[t]
        for turn in range(1, 4):
            other = edges.tets[t, corner & np.uint64(3) ^ np.uint64(turn)]
            so_far = edges.around[other]
            edges.around[other], edges.neighbours[count] = so_far + volume, other
            count += np.uint64(so_far == 0)
        corner = np.uint64(edges.before[corner])
    return int(np.int64(count))


@traced
def _three(values: np.ndarray, i: int, first: int) -> Point:
    return values[i, first], values[i, first + 1], values[i, first + 2]


@traced
def _add_outer(rows: Matrix, a: Point, b: Point) -> tuple[Point, Point, Point]:
    """Return a 3 × 3 matrix plus the outer product of a and b."""
    x, y, z = (add(rows[k], scale(b, a[k])) for k in range(3))
    return x, y, z


@traced
def _least_squares(moments: Matrix, products: Matrix) -> tuple[Mask, Matrix]:
    """Return whether a fit is well posed, and its gradients, from Σ w e e and Σ w Δv e.

    The LDLᵀ factors keep the misfits of a linear field at rounding, even in a flat star.
    """
    (a, b, c), (_, d, e), (_, _, f) = moments
    over_a = 1.0 / a
    ba, ca = b * over_a, c * over_a
    second = d - ba * b
    over_second = 1.0 / second
    cb = (e - ba * c) * over_second
    third = f - ca * c - cb * cb * second
    over_third, least = 1.0 / third, _FLAT * (a + d + f)
    gradients = []
    for x, y, z in products:
        y = y - ba * x
        gz = (z - ca * x - cb * y) * over_third
        gy = y * over_second - cb * gz
        gradients.append((x * over_a - ba * gy - ca * gz, gy, gz))
    return (a > least) & (second > least) & (third > least), tuple(gradients)


@kernel
def find_traits(
    points: np.ndarray,
    edges: Edges,
    sites: int,
    velocities: np.ndarray,
    units: tuple[float, float],
) -> np.ndarray:
    """Return the (3, sites) traits, measured in the given units of length and of velocity."""
    traits, zero = np.empty((3, sites), np.float32), (0.0, 0.0, 0.0)
    for site in range(sites):
        here, velocity = row(points, site), row(velocities, site)
        moments = products = (zero, zero, zero)
        total = squares = 0.0
        for k in range(_list_edges(edges, site)):
            other = edges.neighbours[np.uint64(k)]
            step, change = sub(row(points, other), here), sub(row(velocities, other), velocity)
            around, edges.around[other] = edges.around[other], 0.0
            weight = around / dot(step, step)
            moments = _add_outer(moments, step, scale(step, weight))
            products = _add_outer(products, change, scale(step, weight))
            total, squares = total + around, squares + weight * dot(change, change)
        is_posed, fit = _least_squares(moments, products)
        explained = dot(fit[0], products[0]) + dot(fit[1], products[1]) + dot(fit[2], products[2])
        unexplained = max(1 - explained / squares, 0.0) if is_posed and squares > 0 else 0.0
        traits[SIZE, site] = np.cbrt(total / 72) / units[0]  # a quarter of the star's volume
        traits[SLOPE, site] = np.sqrt(squares / total) * (units[0] / units[1]) + _TINY
        traits[ROUGHNESS, site] = np.sqrt(unexplained + _LEAST_ROUGHNESS)
    return traits


@inline
def _weight(own: Point, other: Point, square: float) -> float:
    """Return a neighbour's weight in the fit, from both ends' traits and the squared length.

    It favours neighbours that are large for their distance, and where the flow is slow to change.
    """
    reach = (other[SIZE] * own[SLOPE]) ** 2 * other[ROUGHNESS]
    above, below = _WEIGHT * reach * reach, (square * other[SLOPE] ** 2) ** 2
    return (above + _LEAST_WEIGHT * below) / (below + _LEAST_WEIGHT * above)


@inline
def _jump(own: Point, other: Point, square: float, change: float) -> float:
    """Return how surely, from 0 to 1, the flow jumps just before the far end of an edge.

    `square` and `change` are the edge's squared length and velocity difference. Signs of a jump
    are a long edge, a large difference, and a small and rough neighbour.
    """
    above = _ODDS * own[ROUGHNESS] * (np.sqrt(square * change) * other[ROUGHNESS]) ** 3
    return above / (above + (other[SIZE] ** 2 * other[SLOPE]) ** 3)


@kernel
def find_corrections(
    points: np.ndarray,
    edges: Edges,
    sites: int,
    values: np.ndarray,
    units: tuple[float, float],
    first: int,
) -> np.ndarray:
    """Return what the sites' misfits add at every vertex to three columns, from `first` on."""
    sums, zero = np.zeros((len(points), 3)), (0.0, 0.0, 0.0)
    per_area, per_speed = 1 / units[0] ** 2, 1 / units[1] ** 2
    for site in range(sites):
        here, own = row(points, site), row(values, site)
        velocity, value = _three(values, site, VELOCITY), _three(values, site, first)
        moments = products = (zero, zero, zero)
        count = _list_edges(edges, site)
        for k in range(np.uint64(count)):
            j = edges.neighbours[k]
            step, other = sub(row(points, j), here), row(values, j)
            change, kick = (
                sub(_three(values, j, first), value),
                sub(_three(values, j, VELOCITY), velocity),
            )
            square = dot(step, step) * per_area
            weighted = scale(step, _weight(own, other, square))
            moments = _add_outer(moments, step, weighted)
            products = _add_outer(products, change, weighted)
            jump = _jump(own, other, square, dot(kick, kick) * per_speed)
            edges.shares[k, 0] = edges.around[j] * (_OWN + _OWN_AT_JUMP * jump)
            edges.shares[k, 1] = edges.around[j] * (_OTHER_AT_JUMP * jump)
            edges.around[j] = 0.0
            set_row(edges.steps, k, step)
            set_row(edges.changes, k, change)
        is_posed, fit = _least_squares(moments, products)
        total = row(sums, site)
        for k in range(np.uint64(count if is_posed else 0)):
            j, step = edges.neighbours[k], row(edges.steps, k)
            predicted = dot(fit[0], step), dot(fit[1], step), dot(fit[2], step)
            misfit = sub(predicted, row(edges.changes, k))
            total = add(total, scale(misfit, edges.shares[k, 0]))
            set_row(sums, j, add(row(sums, j), scale(misfit, edges.shares[k, 1])))
        set_row(sums, site, total)
    for i in range(len(sums)):
        set_row(sums, i, scale(row(sums, i), 1 / (6 * (values[i, SIZE] * units[0]) ** 3)))
    return sums
