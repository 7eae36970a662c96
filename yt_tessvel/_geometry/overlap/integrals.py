"""Integrals of an interpolated field over whole tetrahedra and walls: the elements' weights.

`values` has a row for each point. The gradient of its column c fills weights 3c to 3c + 2.
"""

import numpy as np

from ..._runtime.jit import kernel, traced_kernel
from ..._runtime.simd import sqrt
from ..._runtime.tracing import Real, Variable, loop
from ..delaunay.walls import Walls
from ..predicates import orientation
from ..vectors import (
    add,
    cross,
    dot,
    edges_from_first,
    row,
    scale,
    set_row,
    sub,
)
from .culling import clear_row, unset_rows


@traced_kernel
def _fill_tet_gradients(
    points: np.ndarray, tets: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> None:
    for t in loop(0, tets.shape[0]):
        clear_row(weights, t)
        u, v, w = edges_from_first(points, tets, t)
        vertices, normals = [tets[t, k] for k in range(4)], (cross(v, w), cross(w, u), cross(u, v))
        for column in loop(0, values.shape[1]):
            first, *others = (values[vertex, column] for vertex in vertices)
            changes: list[Real] = [(value - first) * (1 / 6) for value in others]
            for axis, components in enumerate(zip(*normals, strict=True)):
                weights[t, 3 * column + axis] = dot(components, changes)


def tet_gradients(points: np.ndarray, tets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the linear interpolant's gradient times the volume, which stays finite in a sliver."""
    weights = unset_rows(len(tets), 3 * values.shape[1])
    _fill_tet_gradients(points, tets, values, weights)
    return weights


@kernel
def tet_volumes(points: np.ndarray, tets: np.ndarray) -> np.ndarray:
    """Return the volumes of positive tetrahedra, to nine digits or better."""
    volumes = np.empty(len(tets))
    for t in range(len(tets)):
        a, b = row(points, tets[t, 0]), row(points, tets[t, 1])
        volumes[t] = orientation(a, b, row(points, tets[t, 2]), row(points, tets[t, 3])) / 6
    return volumes


@traced_kernel
def squared_edges(points: np.ndarray, tets: np.ndarray) -> Real:
    """Return the sum over some tetrahedra of the volume times the sum of the squared edges."""
    total = Variable(0.0)
    for t in loop(0, tets.shape[0]):
        u, v, w = edges_from_first(points, tets, t)
        edges = u, v, w, sub(u, v), sub(v, w), sub(w, u)
        total.value += dot(u, cross(v, w)) * sum(dot(edge, edge) for edge in edges)
    return total.value / 6


@traced_kernel
def _fill_wall_gradients(
    points: np.ndarray, walls: Walls, values: np.ndarray, weights: np.ndarray
) -> None:
    for w in loop(0, weights.shape[0]):
        clear_row(weights, w)
        a, b = walls.pairs[w, 0], walls.pairs[w, 1]
        step = sub(row(points, b), row(points, a))
        normal = scale(step, walls.areas[w] / sqrt(dot(step, step)))
        for column in loop(0, values.shape[1]):
            jump = values[b, column] - values[a, column]
            for axis in range(3):
                weights[w, 3 * column + axis] = jump * normal[axis]


def wall_gradients(points: np.ndarray, walls: Walls, values: np.ndarray) -> np.ndarray:
    """Return the jump across each wall, times its normal and its area."""
    weights = unset_rows(len(walls.pairs), 3 * values.shape[1])
    _fill_wall_gradients(points, walls, values, weights)
    return weights


@kernel
def cones(
    points: np.ndarray, walls: Walls
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the parts of the cells on both sides of some walls, as tetrahedra.

    That is their points, the tetrahedra, their volumes, and the site whose cell each is in.
    """
    count, room = 0, 2 * len(walls.corners)
    places = np.empty((len(walls.corners) + 2 * len(walls.pairs), 3))
    tets, volumes, sites = np.empty((room, 4), np.uint32), np.empty(room), np.empty(room, np.uint32)
    for w in range(len(walls.pairs)):
        start, stop = walls.starts[w], walls.starts[w + 1]
        site, first = row(points, walls.pairs[w, 0]), row(walls.corners, start)
        step = sub(row(points, walls.pairs[w, 1]), site)
        for k in range(start, stop):
            set_row(places, k, add(site, row(walls.corners, k)))
        for side in range(2):
            apex = len(walls.corners) + 2 * w + side
            set_row(places, apex, row(points, walls.pairs[w, side]))
            for k in range(start + 1, stop - 1):
                u, v = sub(row(walls.corners, k), first), sub(row(walls.corners, k + 1), first)
                tets[count, 0], tets[count, 1], tets[count, 2], tets[count, 3] = (
                    apex,
                    start,
                    k,
                    k + 1,
                )
                volumes[count], sites[count] = dot(cross(u, v), step) / 12, walls.pairs[w, side]
                count += volumes[count] > 0
    return places, tets[:count], volumes[:count], sites[:count]
