"""The Bowyer–Watson kernel: insert points into a Delaunay triangulation.

Vertex 0 is the point at infinity, with NaN coordinates, so each face of the hull has a cell
outside it. Cell t is the eight numbers from ``cells[8·t]``: four vertices in positive order,
never with infinity first, then a link across the face opposite each. A link is the index in
`cells` of the link that points back.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32

from ..._runtime.jit import helper, inline, kernel
from ..predicates import FACES, in_sphere, orientation_with, rough_sphere
from ..vectors import Point, dot, row, sub

#: The state of a cell: just made, known to be empty of all other particles, or deleted.
FRESH, CERTAIN, DEAD = 0, 1, 2
#: The entries of `Cells.counters`.
USED, SPARE, LAST, STAMP = range(4)

_TABLE = 64  # a cavity with up to so many vertices is stitched through a table


class Cells(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    #: For each cell, in float32: its circumcentre from its first vertex, and the margin within
    #: which `_power` cannot tell a side. The margin is NaN or infinite for a useless centre.
    spheres: np.ndarray
    state: np.ndarray
    #: A stack of deleted cells, ready for reuse.
    spare: np.ndarray
    #: For each vertex, its running number in the last cavity that had it.
    stamps: np.ndarray
    counters: np.ndarray


@inline
def corners_of(mesh: Cells, t: int) -> Any:
    points, cells = mesh.points, mesh.cells
    return (
        row(points, cells[8 * t]),
        row(points, cells[8 * t + 1]),
        row(points, cells[8 * t + 2]),
        row(points, cells[8 * t + 3]),
    )


@inline
def _across(cells: np.ndarray, t: int, k: int) -> int:
    """The cell across the face opposite corner k of cell t."""
    return int64(cells[8 * t + 4 + k]) >> 3


@inline
def infinite_corner(cells: np.ndarray, t: int) -> int:
    """Which corner of cell t is at infinity, or 0 if none is."""
    return (cells[8 * t + 1] == 0) + 2 * (cells[8 * t + 2] == 0) + 3 * (cells[8 * t + 3] == 0)


@inline
def _power(mesh: Cells, t: int, p: Point) -> tuple[float, float]:
    """|p − centre|² − radius² for cell t, and the margin of its error."""
    spheres = mesh.spheres
    y = sub(p, row(mesh.points, mesh.cells[8 * t]))
    twice = 2.0 * spheres[4 * t], 2.0 * spheres[4 * t + 1], 2.0 * spheres[4 * t + 2]
    return dot(y, sub(y, twice)), spheres[4 * t + 3]


@helper
def _conflicts_exactly(mesh: Cells, t: int, p: Point) -> bool:
    k = infinite_corner(mesh.cells, t)
    if k:
        side = orientation_with(corners_of(mesh, t), k, p)
        if side != 0:
            return side > 0
        t = _across(mesh.cells, t, k)  # in the hull's plane, the cell within decides
    return in_sphere(corners_of(mesh, t), p)


@inline
def _find_conflict(mesh: Cells, t: int, p: Point) -> int:
    """Walk from cell t towards p, to any cell that p destroys; −1 if p is already a vertex."""
    cells = mesh.cells
    k = infinite_corner(cells, t)
    if k:
        t = _across(cells, t, k)
    entry = -1
    while not infinite_corner(cells, t):
        power, margin = _power(mesh, t, p)
        if power < -margin:
            break
        corners = corners_of(mesh, t)
        for k in range(4):
            if k != entry and orientation_with(corners, k, p) < 0:
                link = int64(cells[8 * t + 4 + k])
                t, entry = link >> 3, link & 3
                break
        else:
            return -1 if p in corners else t
    return t


@inline
def _dig(mesh: Cells, t: int, p: Point, queue: np.ndarray, rim: np.ndarray) -> int:
    """Delete every cell that p destroys, starting at t. `rim` gets the links out of the cavity.

    Whether a cell conflicts is a coin toss, so the loop writes first and counts afterwards
    instead of branching.
    """
    cells, state, spare = mesh.cells, mesh.state, mesh.spare
    spares = uint32(mesh.counters[SPARE])
    state[t], spare[spares] = DEAD, t
    spares = uint32(spares + 1)
    for k in range(4):
        queue[k] = cells[8 * t + 4 + k]
    head, tail, faces = uint32(0), uint32(4), uint32(0)
    while head < tail:
        link = queue[head]
        head = uint32(head + 1)
        cell = int64(link) >> 3
        alive = state[cell] < DEAD
        power, margin = _power(mesh, cell, p)
        inside = power < 0
        if not abs(power) > margin and alive:
            inside = _conflicts_exactly(mesh, cell, p)
        dies = alive & inside
        queue[tail] = cells[link ^ 1]
        queue[tail + 1] = cells[link ^ 2]
        queue[tail + 2] = cells[link ^ 3]
        state[cell] |= DEAD * dies
        spare[spares], rim[faces] = cell, link
        tail = uint32(tail + 3 * dies)
        spares = uint32(spares + dies)
        faces = uint32(faces + (alive ^ dies))
    mesh.counters[SPARE] = spares
    return faces


@inline
def set_sphere(mesh: Cells, t: int, u: Point, v: Point, w: Point) -> None:
    """Keep the circumsphere of cell t, whose edges from its first vertex are u, v and w."""
    centre, condition = rough_sphere(u, v, w)
    # Near the sphere |y| < 4·radius, so the power is out by under 8·radius·(the centre's error).
    margin = dot(centre, centre) * (1e-6 + 1e-13 * condition) if condition < 1e11 else np.inf
    spheres = mesh.spheres
    spheres[4 * t], spheres[4 * t + 1], spheres[4 * t + 2] = centre
    spheres[4 * t + 3] = margin


@inline
def _number(stamps: np.ndarray, vertex: int, first: int, count: int) -> tuple[int, int]:
    """The vertex's number in this cavity, where numbers from `first` to `count` are taken."""
    fresh = stamps[vertex] < first
    number = count if fresh else stamps[vertex]
    stamps[vertex] = number
    return number & (_TABLE - 1), count + fresh


@inline
def _fill(mesh: Cells, vertex: int, rim: np.ndarray, faces: int, work: np.ndarray) -> None:
    """Join the vertex to each face of the cavity. `rim` gets the new cells.

    Two new cells meet where their faces share an edge. Each notes its links in a table under
    its directed edges, and finds its neighbours under the reversed ones.
    """
    points, cells, counters = mesh.points, mesh.cells, mesh.counters
    p = row(points, vertex)
    used, spares, first = counters[USED], counters[SPARE], counters[STAMP]
    count = first
    for i in range(faces):
        link = int64(rim[i])
        outer, k = (link >> 3) * 8, link & 3
        a, c, b = cells[outer + FACES[k, 0]], cells[outer + FACES[k, 1]], cells[outer + FACES[k, 2]]
        t = uint32(mesh.spare[spares - 1 - i] if i < spares else used + i - spares)
        cells[8 * t], cells[8 * t + 1], cells[8 * t + 2], cells[8 * t + 3] = vertex, a, b, c
        cells[8 * t + 4], cells[link] = link, 8 * t + 4
        mesh.state[t], rim[i] = FRESH, t
        set_sphere(mesh, t, sub(row(points, a), p), sub(row(points, b), p), sub(row(points, c), p))
        na, count = _number(mesh.stamps, a, first, count)
        nb, count = _number(mesh.stamps, b, first, count)
        nc, count = _number(mesh.stamps, c, first, count)
        work[nb * _TABLE + nc], cells[8 * t + 5] = 8 * t + 5, nc * _TABLE + nb
        work[nc * _TABLE + na], cells[8 * t + 6] = 8 * t + 6, na * _TABLE + nc
        work[na * _TABLE + nb], cells[8 * t + 7] = 8 * t + 7, nb * _TABLE + na
    counters[USED], counters[SPARE] = used + max(faces - spares, 0), max(spares - faces, 0)
    counters[STAMP], counters[LAST] = count, rim[faces - 1]
    if count - first > _TABLE:
        _stitch_by_hashing(cells, rim, faces, work)
        return
    for i in range(faces):
        for k in range(5, 8):
            cells[8 * rim[i] + k] = work[cells[8 * rim[i] + k]]


@inline
def _edge(cells: np.ndarray, link: int) -> tuple[int, int]:
    """The directed edge of the cavity under one of a new cell's three side faces."""
    base, k = (link >> 3) * 8, link & 3
    return cells[base + 1 + k % 3], cells[base + 1 + (k + 1) % 3]


@helper
def _stitch_by_hashing(cells: np.ndarray, new: np.ndarray, faces: int, slots: np.ndarray) -> None:
    """Link the new cells of a cavity of any size."""
    size = 3 * faces + 1
    for slot in range(size):
        slots[slot] = 0
    for i in range(faces):
        for link in range(8 * new[i] + 5, 8 * new[i] + 8):
            a, b = _edge(cells, link)
            slot = (int64(min(a, b)) * 73856093 ^ int64(max(a, b)) * 19349663) % size
            while slots[slot] and _edge(cells, int64(slots[slot])) != (b, a):
                slot = (slot + 1) % size
            if slots[slot]:
                cells[link], cells[slots[slot]] = slots[slot], link
            else:
                slots[slot] = link


@helper
def _insert(mesh: Cells, vertices: np.ndarray, work: np.ndarray, rim: np.ndarray) -> int:
    for done in range(len(vertices)):
        p = row(mesh.points, vertices[done])
        t = _find_conflict(mesh, mesh.counters[LAST], p)
        if t < 0:
            continue
        spares = mesh.counters[SPARE]
        faces = _dig(mesh, t, p, work, rim)
        if mesh.counters[USED] + faces > len(mesh.state):
            for i in range(spares, mesh.counters[SPARE]):
                mesh.state[mesh.spare[i]] = FRESH
            mesh.counters[SPARE] = spares
            return done
        _fill(mesh, vertices[done], rim, faces, work)
    return len(vertices)


@kernel
def insert(mesh: Cells, vertices: np.ndarray) -> int:
    """Insert vertices until the cells run out of room, and return how many were dealt with."""
    room = len(mesh.state)
    work = np.empty(max(3 * room + 8, _TABLE**2), np.uint32)
    return _insert(mesh, vertices, work, np.empty(2 * room + 8, np.uint32))
