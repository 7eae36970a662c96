"""Find the particles from outside a block that its tetrahedra still depend on.

A cell is certain once its circumsphere is known to hold no particle. That is plain if the
sphere lies in the box whose particles the block holds. Each other cell becomes a query to the
tree of all particles.
"""

from typing import Any

import numpy as np

from ..._runtime.jit import helper, inline, kernel, traced_kernel
from ..._runtime.simd import (
    LANES,
    bits,
    fabs,
    from_lanes,
    gather_rows,
    lane_numbers,
    lane_of,
    lowest_bit,
    maximum,
    minimum,
    sqrt,
    where,
)
from ..._runtime.tracing import Variable, loop, traced, when
from ..kdtree import Tree, is_within
from ..predicates import FACES, circumcentre, exact_cross, exact_sphere, in_sphere, orientation
from ..vectors import (
    Point,
    add,
    box_corners,
    dot,
    empty_box,
    is_among,
    row,
    scale,
    stretch_box,
    sub,
)
from .insertion import CELL, CERTAIN, FRESH, MARGIN, USED, Cells


def _sphere_is_held(mesh: Cells, t: Any, held: Any) -> Any:
    radius = sqrt(mesh.spheres[2 * t + 1, 3]) * (1 + MARGIN)
    centre, reach = row(mesh.spheres, 2 * t + 1), (radius, radius, radius)
    return (radius < np.inf) & is_within(sub(centre, reach), add(centre, reach), held)


@traced_kernel
def _find_doubtful(mesh: Cells, own: Any, held: Any, found: Any) -> int:
    count = Variable(0)
    for t in loop(0, mesh.counters[USED]):
        with when(mesh.state[t] == FRESH):
            mesh.state[t] = CERTAIN
            with when(~_sphere_is_held(mesh, t, held)):
                vertices = [mesh.cells[CELL * t + k] for k in range(4)]
                is_own = sum(where((v > 0) & (v <= own), 1 << k, 0) for k, v in enumerate(vertices))
                found[count.value] = 4 * t + (lowest_bit(is_own) & 3)
                count.value += is_own != 0
    return count.value


def doubtful_cells(mesh: Cells, own: int, held: np.ndarray) -> np.ndarray:
    """Return the corners of the new cells at the first `own` points whose spheres leave a box.

    A query starts with one of those points. For an infinite cell it ends with NaN, and stands
    for the space above its face. The cells are marked certain: a point inside will delete them.
    """
    found = np.empty(mesh.counters[USED] + 1, np.uint32)
    cell, first = np.divmod(found[: _find_doubtful(mesh, own, held, found)], 4)
    vertices = mesh.cells.reshape(-1, CELL)[cell, :4]
    face = np.take_along_axis(vertices, FACES[first], axis=1)
    turns = (np.where(face.all(axis=1), 0, face.argmin(axis=1) + 1)[:, None] + np.arange(3)) % 3
    corners = np.c_[vertices[np.arange(len(cell)), first], np.take_along_axis(face, turns, axis=1)]
    return mesh.points[corners.ravel()]


@traced
def _least_power(a: float, b: Point, centre: Point, low: Point, high: Point) -> float:
    """Return a lower bound on a·|y|² − b·y over a box, which allows for rounding."""
    total = 0
    for axis in range(3):
        y = minimum(maximum(centre[axis], low[axis]), high[axis])
        square, linear = a * y * y, b[axis] * y
        total += square - linear - 1e-14 * (square + fabs(linear))
    return total


@traced
def _may_reach(sphere: Any, box: Any, offset: Point, array: Any, start: Any, stop: Any) -> int:
    """Return a bit for each of LANES rows from `start` on, short of `stop`.

    It is set if the box, moved by the row and the offset, may meet a sphere (a, b, centre).
    """
    rows = [minimum(start + lane, stop - 1) for lane in range(LANES)]
    moved = add(gather_rows(array, rows, 3), offset)
    a, b, centre = sphere
    least = _least_power(a, b, centre, add(box[0], moved), add(box[1], moved))
    return bits((least < 0.0) & (lane_numbers() < stop - start))


@traced
def _push_children(
    tree: Tree, sphere: Any, offset: Point, child: Any, stack: Any, depth: Any
) -> int:
    """Push those of two nodes that a sphere may meet, the deeper in it last. Return the depth."""
    boxes = [box_corners(tree.boxes, child + k) for k in range(2)]
    low, high = (
        tuple(map(from_lanes, zip(*ends, strict=True))) for ends in zip(*boxes, strict=True)
    )
    a, b, centre = sphere
    least = _least_power(a, b, centre, add(low, offset), add(high, offset))
    first, second = lane_of(least, 0), lane_of(least, 1)
    swap = where(second < first, 1, 0)
    for node, power in (
        (child + 1 - swap, maximum(first, second)),
        (child + swap, minimum(first, second)),
    ):
        stack[depth] = node
        depth += power < 0.0
    return depth


@traced
def _centre(a: float, b: Point) -> Point:
    half = 0.5 / maximum(a, 1e-200)
    return b[0] * half, b[1] * half, b[2] * half


@inline
def _is_inside(corners: Any, p: Point) -> bool:
    if np.isnan(corners[3][0]):
        # A point in the face's own plane matters only if it is in the sphere of the cell below.
        return orientation(corners[0], corners[1], corners[2], p) > 0
    return in_sphere(corners, p)


@helper
def _first_point_inside(
    tree: Tree, shifts: np.ndarray, held: np.ndarray, corners: Any, stack: np.ndarray
) -> int:
    """Return the point that a sphere first meets as it swells from a corner to the circumsphere.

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
    root, away, point = (
        box_corners(boxes, 0),
        scale(origin, -1.0),
        ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0)),
    )
    images = 0
    for first in range(0, len(shifts), LANES):
        images |= _may_reach((a, b, centre), root, away, shifts, first, len(shifts)) << first
    while images:
        image = lowest_bit(images)
        images &= images - 1
        shift = row(shifts, image)
        offset = sub(shift, origin)
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            low, high = box_corners(boxes, node)
            if is_within(add(low, shift), add(high, shift), held):
                continue
            start, stop, child = row(nodes, node)
            if child:
                depth = _push_children(tree, (a, b, centre), offset, child, stack, depth)
                continue
            for first in range(start, stop, LANES):
                near = _may_reach((a, b, centre), point, offset, points, first, stop)
                while near:
                    i = first + lowest_bit(near)
                    near &= near - 1
                    y, p = add(row(points, i), offset), add(row(points, i), shift)
                    if (
                        _least_power(a, b, y, y, y) < 0
                        and not is_within(p, p, held)
                        and not is_among(p, corners)
                        and _is_inside(corners, p)
                    ):
                        best = i * len(shifts) + image
                        a = maximum(a, dot(b, y) / dot(y, y))
                        centre = _centre(a, b)
    return best


@kernel
def _search(tree: Tree, shifts: Any, held: Any, queries: Any, found: Any, stack: Any) -> None:
    for i in range(len(found)):
        at = 4 * i
        corners = row(queries, at), row(queries, at + 1), row(queries, at + 2), row(queries, at + 3)
        found[i] = _first_point_inside(tree, shifts, held, corners, stack)


def points_in_spheres(
    tree: Tree, shifts: np.ndarray, held: np.ndarray, queries: np.ndarray
) -> np.ndarray:
    """Return `_first_point_inside` for each query, among the points and images outside `held`."""
    found = np.empty(len(queries) // 4, np.int64)
    _search(tree, shifts, held, queries, found, np.empty(len(tree.nodes) + 1, np.uint32))
    return found


@kernel
def reach_of(queries: np.ndarray) -> np.ndarray:
    """Return a box around the spheres of all the queries."""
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
