"""Find the particles from outside a block that its tetrahedra still depend on.

A cell is certain once its circumsphere is known to hold no particle. That is plain if the
sphere lies in the box whose particles the block holds. Each other cell becomes a query to the
tree of all particles.
"""

from typing import Any

import numpy as np
from numba import int64

from ..._runtime.jit import helper, inline, kernel
from ..kdtree import Tree, is_within
from ..predicates import FACES, circumcentre, exact_cross, exact_sphere, in_sphere, orientation
from ..vectors import Point, add, box_corners, dot, empty_box, row, set_row, stretch_box, sub
from .insertion import CERTAIN, FRESH, USED, Cells, corners_of, infinite_corner


@inline
def _is_own(vertex: int, own: int) -> bool:
    return (vertex >= 1) & (vertex <= own)


@inline
def _sphere_is_held(mesh: Cells, t: int, held: np.ndarray) -> bool:
    spheres = mesh.spheres
    offset = np.float64(spheres[4 * t]), np.float64(spheres[4 * t + 1]), 1.0 * spheres[4 * t + 2]
    radius = np.sqrt(dot(offset, offset) + 2.0 * spheres[4 * t + 3]) + 1e-15
    centre = add(row(mesh.points, mesh.cells[8 * t]), offset)
    reach = radius, radius, radius
    return (radius < np.inf) & is_within(sub(centre, reach), add(centre, reach), held)


@kernel
def doubtful_cells(mesh: Cells, own: int, held: np.ndarray) -> np.ndarray:
    """The corners of the new cells at the first `own` points whose spheres leave the held box.

    A query starts with one of those points. For an infinite cell it ends with NaN, and stands
    for the space above its face. The cells are marked certain: any intruder will delete them.
    """
    cells, state = mesh.cells, mesh.state
    found, count = np.empty(mesh.counters[USED], np.uint32), 0
    for t in range(mesh.counters[USED]):
        if state[t] == FRESH:
            state[t] = CERTAIN
            if not _sphere_is_held(mesh, t, held):
                for k in range(4):
                    if _is_own(cells[8 * t + k], own):
                        found[count] = 4 * t + k
                        count += 1
                        break
    queries = np.empty((4 * count, 3))
    for i in range(count):
        t, first = int64(found[i] >> 2), found[i] & 3
        corners, turn = corners_of(mesh, t), 0
        last = infinite_corner(cells, t)
        while last and FACES[first, (turn + 2) % 3] != last:
            turn += 1
        set_row(queries, 4 * i, corners[first])
        for k in range(3):
            set_row(queries, 4 * i + 1 + k, corners[FACES[first, (turn + k) % 3]])
    return queries


@inline
def _least_power(a: float, b: Point, centre: Point, low: Point, high: Point) -> float:
    """A lower bound on a·|y|² − b·y over a box, which allows for rounding."""
    total = 0.0
    for axis in range(3):
        y = min(max(centre[axis], low[axis]), high[axis])
        square, linear = a * y * y, b[axis] * y
        total += square - linear - 1e-14 * (square + abs(linear))
    return total


@inline
def _centre(a: float, b: Point) -> Point:
    half = 0.5 / max(a, 1e-200)
    return b[0] * half, b[1] * half, b[2] * half


@inline
def _intrudes(corners: Any, p: Point) -> bool:
    if np.isnan(corners[3][0]):
        # A point in the face's own plane matters only if it is in the sphere of the cell below.
        return orientation(corners[0], corners[1], corners[2], p) > 0
    return in_sphere(corners, p)


@helper
def _first_intruder(
    tree: Tree, shifts: np.ndarray, held: np.ndarray, corners: Any, stack: np.ndarray
) -> int:
    """The point that a sphere first meets as it swells from the first corner to the circumsphere.

    That point is a true neighbour of the corner, so few ghosts are fetched in vain. The result is
    its index times the number of shifts, plus its shift; −1 if the circumsphere is empty.
    """
    points, nodes, boxes = tree
    origin = corners[0]
    u, v = sub(corners[1], origin), sub(corners[2], origin)
    if np.isnan(corners[3][0]):
        a, b = 0.0, exact_cross((u, v))
    else:
        a, b = exact_sphere(u, v, sub(corners[3], origin))
    centre, best = _centre(a, b), -1
    for image in range(len(shifts)):
        shift = row(shifts, image)
        offset = sub(shift, origin)
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            low, high = box_corners(boxes, node)
            if not _least_power(a, b, centre, add(low, offset), add(high, offset)) < 0:
                continue
            if is_within(add(low, shift), add(high, shift), held):
                continue
            child = nodes[node, 2]
            if child:
                low, high = box_corners(boxes, child)
                near = _least_power(a, b, centre, add(low, offset), add(high, offset))
                low, high = box_corners(boxes, child + 1)
                swap = _least_power(a, b, centre, add(low, offset), add(high, offset)) < near
                stack[depth], stack[depth + 1] = child + 1 - swap, child + swap
                depth += 2
                continue
            for i in range(nodes[node, 0], nodes[node, 1]):
                y = add(row(points, i), offset)
                if not _least_power(a, b, y, y, y) < 0:
                    continue
                p = add(row(points, i), shift)
                if not is_within(p, p, held) and p not in corners and _intrudes(corners, p):
                    best = i * len(shifts) + image
                    a = max(a, dot(b, y) / dot(y, y))
                    centre = _centre(a, b)
    return best


@kernel
def points_in_spheres(
    tree: Tree, shifts: np.ndarray, held: np.ndarray, queries: np.ndarray
) -> np.ndarray:
    """For each query, `_first_intruder` among the points and their images outside `held`."""
    found = np.empty(len(queries) // 4, np.int64)
    stack = np.empty(len(tree.nodes) + 1, np.uint32)
    for i in range(len(found)):
        at = 4 * i
        corners = row(queries, at), row(queries, at + 1), row(queries, at + 2), row(queries, at + 3)
        found[i] = _first_intruder(tree, shifts, held, corners, stack)
    return found


@kernel
def reach_of(queries: np.ndarray) -> np.ndarray:
    """A box around the spheres of all the queries."""
    box = np.empty((1, 6))
    empty_box(box, 0)
    for at in range(0, len(queries), 4):
        origin = row(queries, at)
        spoke, radius = (0.0, 0.0, 0.0), np.inf
        if not np.isnan(queries[at + 3, 0]):
            u, v = sub(row(queries, at + 1), origin), sub(row(queries, at + 2), origin)
            spoke = circumcentre(u, v, sub(row(queries, at + 3), origin))
            radius = np.sqrt(dot(spoke, spoke)) * (1 + 1e-9) + 1e-14
        centre, reach = add(origin, spoke), (radius, radius, radius)
        stretch_box(box, 0, sub(centre, reach), add(centre, reach))
    return box[0]
