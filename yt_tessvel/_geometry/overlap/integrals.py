"""Integrals of an interpolated field over whole tetrahedra and walls: the elements' weights.

`values` has a row for each point. The gradient of its column c fills weights 3c to 3c + 2.
"""

import numpy as np

from ..._runtime.jit import kernel
from ..delaunay.walls import Walls
from ..predicates import orientation
from ..vectors import add, cross, dot, edges_from_first, row, scale, set_row, sub
from .culling import zero_rows


@kernel
def tet_gradients(points: np.ndarray, tets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The gradient of the linear interpolant times the volume, which stays finite in a sliver."""
    weights = zero_rows(len(tets), 3 * values.shape[1])
    for t in range(len(tets)):
        u, v, w = edges_from_first(points, tets, t)
        a, b, c = cross(v, w), cross(w, u), cross(u, v)
        for column in range(values.shape[1]):
            first = values[tets[t, 0], column]
            total = scale(a, values[tets[t, 1], column] - first)
            total = add(total, scale(b, values[tets[t, 2], column] - first))
            total = add(total, scale(c, values[tets[t, 3], column] - first))
            for axis in range(3):
                weights[t, 3 * column + axis] = total[axis] * (1 / 6)
    return weights


@kernel
def tet_volumes(points: np.ndarray, tets: np.ndarray) -> np.ndarray:
    volumes = np.empty(len(tets))
    for t in range(len(tets)):
        a, b = row(points, tets[t, 0]), row(points, tets[t, 1])
        volumes[t] = orientation(a, b, row(points, tets[t, 2]), row(points, tets[t, 3])) / 6
    return volumes


@kernel
def wall_gradients(points: np.ndarray, walls: Walls, values: np.ndarray) -> np.ndarray:
    """The jump across each wall, times its normal and its area."""
    weights = zero_rows(len(walls.pairs), 3 * values.shape[1])
    for w in range(len(weights)):
        a, b = walls.pairs[w, 0], walls.pairs[w, 1]
        step = sub(row(points, b), row(points, a))
        normal = scale(step, walls.areas[w] / np.sqrt(dot(step, step)))
        for column in range(values.shape[1]):
            for axis in range(3):
                weights[w, 3 * column + axis] = (values[b, column] - values[a, column]) * normal[
                    axis
                ]
    return weights


@kernel
def cones(
    points: np.ndarray, walls: Walls
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The parts of the cells on both sides of some walls, as tetrahedra.

    Returns their points, the tetrahedra, their volumes, and the site whose cell each is in.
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
