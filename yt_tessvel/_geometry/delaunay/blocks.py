"""The exact part of the global tessellation around one block of particles.

A tetrahedron belongs to the block that holds its lexicographically lowest corner. So every one
has a single owner, whatever the blocks, and a sum over the tessellation is a sum over blocks.
"""

import itertools
from typing import NamedTuple, Protocol

import numpy as np

from ..._runtime.jit import helper, inline, kernel, traced_kernel
from ..._runtime.simd import (
    LANES,
    bits,
    fabs,
    from_lanes,
    gather_rows,
    integers,
    lane_numbers,
    lane_of,
    load,
    lowest_bit,
    maximum,
    minimum,
    pick,
    shuffle,
    sqrt,
    store,
    where,
)
from ..._runtime.tracing import (
    Array,
    Int,
    Mask,
    Real,
    Variable,
    Vec,
    loop,
    traced,
    when,
)
from ..kdtree import Tree, is_within
from ..predicates import FACES, circumcentre, exact_cross, exact_sphere, in_sphere, orientation
from ..space import EVERYWHERE, Space
from ..vectors import (
    Point,
    Tet,
    add,
    box_corners,
    dot,
    edges_from_first,
    empty_box,
    is_among,
    precedes,
    row,
    scale,
    stretch_box,
    sub,
)
from .triangulation import (
    CELL,
    CERTAIN,
    DEAD,
    FRESH,
    MARGIN,
    USED,
    Cells,
    FlatError,
    Triangulation,
    Workspace,
)

# --------------------------------------------------------------------------------------------------
# Find the particles from outside a block that its tetrahedra still depend on.
#
# A cell is certain once its circumsphere is known to hold no particle. That is plain if the sphere
# lies in the box whose particles the block holds. Each other cell becomes a query to the tree of
# all particles.


def _sphere_is_held(mesh: Cells, t: Int, held: np.ndarray) -> Mask:
    radius = sqrt(mesh.spheres[2 * t + 1, 3]) * (1 + MARGIN)
    centre, reach = row(mesh.spheres, 2 * t + 1), (radius, radius, radius)
    return (radius < np.inf) & is_within(sub(centre, reach), add(centre, reach), held)


@traced_kernel
def _find_doubtful(mesh: Cells, own: Int, held: np.ndarray, found: np.ndarray) -> int:
    """List the new cells at own points whose spheres leave the box `held`, and count them."""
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
def _may_reach(
    sphere: tuple[Real, Point, Point],
    box: tuple[Point, Point],
    offset: Point,
    array: np.ndarray,
    start: Int,
    stop: Int,
) -> int:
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
    tree: Tree,
    sphere: tuple[Real, Point, Point],
    offset: Point,
    child: Int,
    stack: np.ndarray,
    depth: Int,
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
def _is_inside(corners: Tet, p: Point) -> bool:
    if np.isnan(corners[3][0]):
        # A point in the face's own plane matters only if it is in the sphere of the cell below.
        return orientation(corners[0], corners[1], corners[2], p) > 0
    return in_sphere(corners, p)


@helper
def _first_point_inside(
    tree: Tree, shifts: np.ndarray, held: np.ndarray, corners: Tet, stack: np.ndarray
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
def _search(
    tree: Tree,
    shifts: np.ndarray,
    held: np.ndarray,
    queries: np.ndarray,
    found: np.ndarray,
    stack: np.ndarray,
) -> None:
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
    """Return a box around the sphere of each query."""
    boxes = np.empty((len(queries) // 4, 6))
    for at in range(0, len(queries), 4):
        origin = row(queries, at)
        spoke, radius = (0.0, 0.0, 0.0), np.inf
        if not np.isnan(queries[at + 3, 0]):
            u, v = sub(row(queries, at + 1), origin), sub(row(queries, at + 2), origin)
            spoke = circumcentre(u, v, sub(row(queries, at + 3), origin))
            radius = np.sqrt(dot(spoke, spoke)) * (1 + 1e-9) + 1e-14
        centre, reach = add(origin, spoke), (radius, radius, radius)
        empty_box(boxes, at // 4)
        stretch_box(boxes, at // 4, sub(centre, reach), add(centre, reach))
    return boxes


# --------------------------------------------------------------------------------------------------
# Tessellating a block, and keeping the tetrahedra that touch its own particles.

_MARGIN = 2.6  # the first layer of ghosts, in the block's mean spacings

#: The twelve even permutations of four corners.
_CORNERS = np.array([[k, *np.roll(FACES[k], -turn)] for k in range(4) for turn in range(3)])
_PAIRS = [(k, (k + step) % 4) for step in (1, 2) for k in range(4)]


def _orders() -> np.ndarray:
    """Return the permutation with the lowest first, for each outcome of comparing _PAIRS."""
    table = np.zeros((256, 8), np.uint8)
    for ranks in map(np.array, itertools.permutations(range(4))):
        outcome = sum(int(ranks[a] < ranks[b]) << bit for bit, (a, b) in enumerate(_PAIRS))
        table[outcome] = np.tile(min(_CORNERS, key=lambda order: ranks[order].tolist()), 2)  # noqa: B023
    return table


_ORDERS = _orders()


class Ghosts(NamedTuple):
    """Particles of other blocks, or periodic images, with their numbers among all particles."""

    points: np.ndarray
    numbers: np.ndarray

    @classmethod
    def joined(cls, parts: "list[Ghosts]") -> "Ghosts":
        parts = [cls(np.empty((0, 3)), np.empty(0, np.int64)), *parts]
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class GhostLookup(Protocol):
    """All the particles and their periodic images, wherever they are held."""

    def within(self, box: np.ndarray, hole: np.ndarray, most: int) -> Ghosts:
        """Return those in `box` but not in `hole`. Each image and rank gives `most` at most."""

    def points_in_spheres(self, held: np.ndarray, queries: np.ndarray) -> Ghosts:
        """Return some of those outside `held` that are in the queries' spheres, if any are."""


class Block(NamedTuple):
    """The tetrahedra around some particles. Its vertices are those, its ghosts, then any guards."""

    ghosts: Ghosts
    guards: np.ndarray
    #: All tetrahedra at own particles, positive and with the lowest corner first. Those that
    #: particle i owns are ``tets[starts[i] : starts[i + 1]]``; those of other blocks come last.
    tets: np.ndarray
    starts: np.ndarray

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.ghosts, self.tets, self.starts))


def guard_points(space: Space) -> np.ndarray:
    """Return points that close the Voronoi cells at open edges, but change none in the box."""
    if space.periodic.all():
        return np.empty((0, 3))
    sides = zip(space.size, space.periodic, strict=True)
    return np.array(
        list(itertools.product(*((-size, 0, size) if wraps else (-2, 3) for size, wraps in sides))),
        dtype=float,
    )


def _first_ghosts(box: np.ndarray, own: int, around: GhostLookup) -> tuple[np.ndarray, Ghosts]:
    """Return a box somewhat larger than the block, and the other particles in it.

    The margin shrinks if it would hold too many.
    """
    margin = _MARGIN * ((box[3:] - box[:3]).prod() / own) ** (1 / 3)
    most = own // 2 + 36_000  # a ghost that must be searched for costs ten times as much
    for attempt in (margin, margin / 8):
        held = box + np.repeat([-attempt, attempt], 3)
        ghosts = around.within(held, box, most)
        if len(ghosts.numbers) < most:
            return held, ghosts
    return box, Ghosts.joined([])


def tessellate_block(
    points: np.ndarray,
    box: np.ndarray,
    around: GhostLookup,
    guards: np.ndarray,
    workspace: Workspace,
) -> Block:
    """Tessellate some particles, which are all those in `box`."""
    own = len(points)
    held, first = _first_ghosts(box, own, around)
    for most in (8**power for power in range(12)):
        try:
            triangulation = Triangulation(np.concatenate([points, guards, first.points]), workspace)
            break
        except FlatError:  # any more particles will do, if they span a volume
            held, first = box, around.within(EVERYWHERE, box, most)
    else:
        raise FlatError
    found = [first]
    while len(queries := doubtful_cells(triangulation.mesh, own, held)):
        found.append(around.points_in_spheres(held, queries))
        if not len(found[-1].numbers):
            break
        triangulation.add(found[-1].points)
    tets, starts = _own_stars(triangulation.mesh, own, len(guards))
    return Block(Ghosts.joined(found), guards, tets, starts)


def _canonical_order(mesh: Cells, vertices: list[Int]) -> Vec:
    """Return the row of _CORNERS that puts the lowest corners first, twice over in a vector.

    With its corners in that order, a tetrahedron rounds alike however it was made.
    """
    corners = [row(mesh.points, vertex) for vertex in vertices]
    x = from_lanes([corner[0] for corner in corners])
    a, b = (shuffle(x, x, lanes) for lanes in zip(*_PAIRS, strict=True))
    outcome = Variable(bits(a < b))
    with when(bits(a == b) != 0, likely=False):
        tests = (precedes(corners[a], corners[b]) for a, b in _PAIRS)
        outcome.value = sum(where(test, 1 << bit, 0) for bit, test in enumerate(tests))
    return integers(load(Array.constant(_ORDERS), 8 * outcome.value, 8))


@traced_kernel
def _pack_cells(mesh: Cells, own: Int, guards: Int) -> int:
    """Overwrite the start of `cells` with the tetrahedra at own particles, and count them."""
    count, ghosts = Variable(0), mesh.points.shape[0] - 1 - own - guards
    for t in loop(0, mesh.counters[USED]):
        vertices = [mesh.cells[CELL * t + k] for k in range(4)]
        least = minimum(*vertices)
        with when((mesh.state[t] < DEAD) & (least <= own) & (least > 0)):
            v = pick(load(mesh.cells, CELL * t, 8), _canonical_order(mesh, vertices)) - 1
            moved = where(v < own + guards, v + ghosts, v - guards)  # the guards go last
            store(mesh.cells, 4 * count.value, where(v < own, v, moved))
            count.value += 1
    return count.value


@traced_kernel
def _sort_by_owner(
    packed: np.ndarray, places: np.ndarray, starts: np.ndarray, tets: np.ndarray
) -> None:
    """Copy the packed tetrahedra to `tets`, in the order of their lowest corners."""
    count, own = tets.shape[0], starts.shape[0] - 3
    for t in loop(0, count):
        starts[minimum(packed[4 * t], own) + 2] += 1
    for i in loop(0, own + 1):
        starts[i + 2] += starts[i + 1]
    for t in loop(0, count):
        owner = minimum(packed[4 * t], own) + 1
        places[t] = starts[owner]
        starts[owner] = places[t] + 1
    for t in loop(0, count):
        store(tets, 4 * places[t], load(packed, 4 * t, 4))


def _own_stars(mesh: Cells, own: int, guards: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `tets` and `starts` of a block. This uses up the mesh."""
    count = _pack_cells(mesh, own, guards)
    tets, starts = np.empty((count, 4), np.uint32), np.zeros(own + 3, np.uint32)
    _sort_by_owner(mesh.cells, mesh.cells[4 * count :], starts, tets)
    return tets, starts[: own + 1]


@kernel
def reaching(
    points: np.ndarray, tets: np.ndarray, own: int, box: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Return which vertices are on a tetrahedron with a ghost whose circumsphere meets a box.

    The box repeats with the given periods, of which an open axis has a huge one.
    """
    found = np.zeros(len(points), np.bool_)
    for t in range(len(tets)):
        if max(max(tets[t, 0], tets[t, 1]), max(tets[t, 2], tets[t, 3])) < own:
            continue
        u, v, w = edges_from_first(points, tets, t)
        spoke = circumcentre(u, v, w)
        centre, gap = add(row(points, tets[t, 0]), spoke), 0.0
        for axis in range(3):
            offset = centre[axis] - (box[axis] + box[axis + 3]) / 2
            offset -= periods[axis] * np.rint(offset / periods[axis])
            gap += max(abs(offset) - (box[axis + 3] - box[axis]) / 2 - 1e-14, 0.0) ** 2
        if gap <= dot(spoke, spoke) * (1 + 1e-9):
            for k in range(4):
                found[tets[t, k]] = True
    return found


@kernel
def boxes_in_spheres(queries: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Return which boxes the sphere or half-space of any query may meet."""
    found = np.zeros(len(boxes), np.bool_)
    for at in range(0, len(queries), 4):
        origin = row(queries, at)
        u, v = sub(row(queries, at + 1), origin), sub(row(queries, at + 2), origin)
        if np.isnan(queries[at + 3, 0]):
            a, b = 0.0, exact_cross((u, v))
        else:
            a, b = exact_sphere(u, v, sub(row(queries, at + 3), origin))
        centre = _centre(a, b)
        for k in range(len(boxes)):
            if not found[k]:
                low, high = box_corners(boxes, k)
                found[k] = _least_power(a, b, centre, sub(low, origin), sub(high, origin)) < 0
    return found
