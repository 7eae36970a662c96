"""The Delaunay triangulation of a growing set of points, with no periodicity."""

import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import TooFewParticles, option
from ..._runtime.jit import helper, inline, kernel
from ..._runtime.simd import (
    LANES,
    append_lanes,
    bits,
    gather_rows,
    integer_splat,
    integers,
    item,
    lane_numbers,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    put,
    scatter_rows,
    store,
    where,
)
from ..._runtime.tracing import Int, Mask, Real, Variable, Vec, loop, traced
from ..predicates import FACES, exact_cross, in_sphere, orientation, orientation_with, rough_sphere
from ..vectors import Point, add, dot, is_among, row, sub

# --------------------------------------------------------------------------------------------------
# The Bowyer–Watson kernel: insert points into a Delaunay triangulation.
#
# Vertex 0 is the point at infinity, with NaN coordinates, so each face of the hull has a cell
# outside it. A cell fills one cache line. Cell t is the numbers from ``cells[16·t]``: four vertices
# in positive order, never with infinity first; a link across the face opposite each; and its
# circumsphere. A link is the index in `cells` of the link that points back.
#
# The loops take four faces at a time, without branches. They read all four before they write, since
# on some processors a store holds up later loads until its address is known.

#: The state of a cell: just made, known to be empty of all other particles, or deleted.
FRESH, CERTAIN, DEAD = 0, 1, 2
#: The entries of `Cells.counters`.
USED, SPARE, LAST = range(3)
#: The numbers in a cell.
CELL = 16
#: A squared distance from a kept circumcentre decides a side if it differs from the squared radius
#: by this share.
MARGIN = 1e-6

#: A cavity with up to so many faces is stitched through a table. A byte can then number all the
#: entries of `Cavity.faces`.
TABLED_FACES = 64


class Cells(NamedTuple):
    """A triangulation, with room to grow."""

    points: np.ndarray
    cells: np.ndarray
    #: The same memory as rows of four doubles. Row 2t + 1 is the circumcentre of cell t and its
    #: squared radius, which is NaN if they are not known to well within MARGIN.
    spheres: np.ndarray
    state: np.ndarray
    #: A stack of deleted cells, ready for reuse.
    spare: np.ndarray
    counters: np.ndarray


class Cavity(NamedTuple):
    """Scratch arrays for the cells that one point destroys."""

    #: The links that lead to deleted cells, and those that lead from them to the others.
    queue: np.ndarray
    rim: np.ndarray
    #: Four entries for each face of the rim: the link outside it and its three vertices; and the
    #: places in `Cells.cells` of the four links of its new cell.
    faces: np.ndarray
    links: np.ndarray
    #: A label for each vertex, which is the last of its places in `faces`.
    labels: np.ndarray
    #: Places in `links`, by the labels of their directed edges.
    table: np.ndarray


@traced
def corners_of(mesh: Cells, t: Int) -> Sequence[Point]:
    """Return the four points of cell t."""
    return tuple(row(mesh.points, mesh.cells[CELL * t + k]) for k in range(4))


@traced
def _across(cells: np.ndarray, t: Int, k: Int) -> Int:
    """Return the cell across the face opposite corner k of cell t."""
    return cells[CELL * t + 4 + k] >> 4


@traced
def infinite_corner(cells: np.ndarray, t: Int) -> Int:
    """Return which corner of cell t is at infinity, or 0 if none is."""
    return sum(where(cells[CELL * t + k] == 0, k, 0) for k in range(1, 4))


def _sides(sphere: Sequence[Real], p: Point) -> tuple[Mask, Mask]:
    """Return whether p is surely inside a circumsphere, and whether it is surely outside."""
    offset = sub(p, tuple(sphere[:3]))
    square = dot(offset, offset)
    return square < sphere[3] * (1 - MARGIN), square > sphere[3] * (1 + MARGIN)


@traced
def _surely_conflicts(mesh: Cells, t: Int, p: Point) -> Mask:
    return _sides([mesh.spheres[2 * t + 1, k] for k in range(4)], p)[0]


@helper
def _conflicts_exactly(mesh: Cells, t: int, p: Point) -> bool:
    """Return whether p is in the circumsphere of cell t, or above it if it is outside the hull."""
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
    while not _surely_conflicts(mesh, t, p) and not infinite_corner(cells, t):
        corners = corners_of(mesh, t)
        for k in range(4):
            if k != entry and orientation_with(corners, k, p) < 0:
                link = item(cells, CELL * t + 4 + k)
                t, entry = link >> 4, link & 3
                break
        else:
            return -1 if is_among(p, corners) else t
    return t


@traced
def _test_neighbours(mesh: Cells, t: Int, p: Point) -> tuple[list[Int], Int, Int, Int]:
    """Return the four cells around t, and three sets of them as bits.

    These are the living cells, those that p surely destroys, and those that need an exact test.
    """
    around = [_across(mesh.cells, t, k) for k in range(4)]
    inside, outside = map(bits, _sides(gather_rows(mesh.spheres, [2 * n + 1 for n in around]), p))
    for link in [mesh.cells[CELL * t + 4 + k] for k in range(4)]:
        for other in (1, 2, 3):  # these cells are tested next, or for one of the next points
            prefetch(mesh.cells, mesh.cells[link ^ other])
    alive = sum(mesh.state[n] >> 1 << k for k, n in enumerate(around)) ^ 15
    return around, alive, alive & inside, alive & ~(inside | outside)


@traced
def _delete(mesh: Cells, around: list[Int], dying: Int) -> None:
    states = [mesh.state[n] for n in around]
    for k, n in enumerate(around):
        mesh.state[n] = states[k] | (dying >> k & 1) * DEAD


@traced
def _append_links(links: np.ndarray, count: Int, chosen: Int, t: Int) -> Int:
    return append_lanes(links, count, chosen, CELL * t + 4, 4)


@inline
def _dig(mesh: Cells, t: int, p: Point, cavity: Cavity) -> int:
    """Delete every cell that p destroys, starting at t, and return the length of the rim."""
    spares = item(mesh.counters, SPARE)
    put(mesh.state, t, DEAD)
    head, tail, faces = 0, 0, 0
    while True:
        put(mesh.spare, spares + head, t)
        around, alive, dying, doubtful = _test_neighbours(mesh, t, p)
        while doubtful:
            k = lowest_bit(doubtful)
            dying |= _conflicts_exactly(mesh, _across(mesh.cells, t, k), p) << k
            doubtful &= doubtful - 1
        _delete(mesh, around, dying)
        tail = _append_links(cavity.queue, tail, dying, t)
        faces = _append_links(cavity.rim, faces, alive ^ dying, t)
        if head == tail:
            put(mesh.counters, SPARE, spares + head + 1)
            return faces
        t = item(mesh.cells, item(cavity.queue, head)) >> 4
        head += 1


def _in_fours(count: Int) -> Iterator[list[Int]]:
    """Loop over four faces at a time."""
    for first in loop(0, count, 4):
        yield [first + k for k in range(4)]


def _take_cells(mesh: Cells, count: Int) -> Int:
    """Take cells off the stack of spares, and return where they start in it.

    The last one is repeated to fill a vector.
    """
    used, spares = mesh.counters[USED], mesh.counters[SPARE]
    lacking = maximum(count - spares, 0)
    for k in loop(0, lacking + 1, 16):
        store(mesh.spare, spares + k, integers(lane_numbers(16)) + (used + k))
    top = spares + lacking
    store(mesh.spare, top, integer_splat(mesh.spare[top - 1], 8))
    mesh.counters[USED], mesh.counters[SPARE] = used + lacking, top - count
    return top - count


def _list_faces(mesh: Cells, cavity: Cavity, count: Int) -> None:
    """Fill `faces` and `labels`. The last face is repeated to fill a vector."""
    store(cavity.rim, count, integer_splat(cavity.rim[count - 1], 8))
    for some in _in_fours(count + LANES - 1 & -LANES):
        links = [cavity.rim[i] for i in some]
        # The link opposite corner k is entry k ^ 4, and its face has corners k ^ 1, k ^ 2, k ^ 3.
        faces = [[mesh.cells[link ^ k] for k in (0, 5, 6, 7)] for link in links]
        for i, face in zip(some, faces, strict=True):
            for k, entry in enumerate(face):
                cavity.faces[4 * i + k] = entry
                if k:
                    cavity.labels[entry] = 4 * i + k


def _edge_keys(cavity: Cavity, i: Int, reverse: bool) -> list[Int]:
    """Return the places in the table of the edges under the three side faces of a new cell."""
    labels = [cavity.labels[cavity.faces[4 * i + k]] for k in (1, 2, 3)]
    edges = [(labels[k - 2], labels[k - 1]) for k in range(3)]
    return [b * 256 + a if reverse else a * 256 + b for a, b in edges]


def _set_spheres(
    mesh: Cells, p: Point, cavity: Cavity, some: list[Int], cells: list[Int]
) -> list[Vec]:
    """Keep and return the circumspheres of some new cells, which join p to their faces."""
    corners = ([cavity.faces[4 * i + k] for i in some] for k in (1, 2, 3))
    spoke, condition = rough_sphere(*(sub(gather_rows(mesh.points, c, 3), p) for c in corners))
    # Near the sphere the power is out by under 8·radius·(the centre's error), and the centre is
    # rounded as well.
    square = dot(spoke, spoke)
    is_known = (condition < 5e12 * MARGIN) & (square > 1e-29 / MARGIN**2)
    sphere = [*add(p, spoke), where(is_known, square, np.nan)]
    scatter_rows(mesh.spheres, [2 * t + 1 for t in cells], sphere)
    return sphere


@traced
def _fill(mesh: Cells, vertex: Int, following: Int, cavity: Cavity, count: Int) -> None:
    """Join the vertex to each face of the rim.

    Two new cells meet where their faces share an edge. Each notes its links in the table under its
    directed edges, and finds its neighbours under the reversed ones. With over TABLED_FACES faces,
    those links are wrong. The next walk will start from a new cell that the following vertex
    destroys, if there is one.
    """
    _list_faces(mesh, cavity, count)
    start = _take_cells(mesh, count)
    p, after, last = row(mesh.points, vertex), row(mesh.points, following), Variable(0)
    for some in _in_fours(count):
        keys = [_edge_keys(cavity, i, reverse=False) for i in some]
        for i, three in zip(some, keys, strict=True):
            store(cavity.links, 4 * i, CELL * mesh.spare[start + i] + 4 + integers(lane_numbers(4)))
            for k, key in enumerate(three, 1):
                cavity.table[key] = 4 * i + k
    for first in loop(0, count, LANES):
        some = [first + k for k in range(LANES)]
        spheres = _set_spheres(mesh, p, cavity, some, [mesh.spare[start + i] for i in some])
        hits = bits(_sides(spheres, after)[0])
        last.value = where(hits != 0, first + lowest_bit(hits), last.value)
    for some in _in_fours(count):
        for i, t, outside in [(i, mesh.spare[start + i], cavity.faces[4 * i]) for i in some]:
            links = [cavity.links[cavity.table[key]] for key in _edge_keys(cavity, i, reverse=True)]
            corners = [cavity.faces[4 * i + k] for k in (1, 2, 3)]
            for k, entry in enumerate([vertex, *corners, outside, *links]):
                mesh.cells[CELL * t + k] = entry
            mesh.cells[outside], mesh.state[t] = CELL * t + 4, FRESH
    mesh.counters[LAST] = mesh.spare[start + last.value]


@traced
def _edge(cells: np.ndarray, link: Int) -> tuple[Int, Int]:
    """Return the directed edge of the cavity under one of a new cell's three side faces."""
    base, k = link & -CELL, link & 3
    return cells[base + where(k == 3, 1, k + 1)], cells[base + where(k == 1, 3, k - 1)]


@helper
def _stitch_by_hashing(mesh: Cells, slots: np.ndarray, count: int) -> None:
    """Link the new cells of a cavity of any size."""
    cells, size, start = mesh.cells, 3 * count + 1, item(mesh.counters, SPARE)
    for slot in range(size):
        put(slots, slot, 0)
    for side in range(3 * count):
        link = CELL * item(mesh.spare, start + side // 3) + 5 + side % 3
        a, b = _edge(cells, link)
        slot = (minimum(a, b) * 73856093 ^ maximum(a, b) * 19349663) % size
        while item(slots, slot) and _edge(cells, item(slots, slot)) != (b, a):
            slot = (slot + 1) % size
        other = item(slots, slot)
        if other:
            put(cells, link, other)
            put(cells, other, link)
        else:
            put(slots, slot, link)


@helper
def _insert(mesh: Cells, vertices: np.ndarray, cavity: Cavity) -> int:
    """Insert vertices one by one, and return how many were done when the room ran out."""
    for done in range(len(vertices)):
        vertex, following = (
            item(vertices, done),
            item(vertices, minimum(done + 1, len(vertices) - 1)),
        )
        p = row(mesh.points, vertex)
        t = _find_conflict(mesh, item(mesh.counters, LAST), p)
        if t < 0:
            continue
        spares = item(mesh.counters, SPARE)
        faces = _dig(mesh, t, p, cavity)
        if item(mesh.counters, USED) + faces > len(mesh.state):
            for i in range(spares, item(mesh.counters, SPARE)):
                put(mesh.state, item(mesh.spare, i), FRESH)
            put(mesh.counters, SPARE, spares)
            return done
        _fill(mesh, vertex, following, cavity, faces)
        if faces > TABLED_FACES:
            _stitch_by_hashing(mesh, cavity.links, faces)
    return len(vertices)


@kernel
def _insert_all(mesh: Cells, vertices: np.ndarray, cavity: Cavity) -> int:
    return _insert(mesh, vertices, cavity)


def insert(mesh: Cells, vertices: np.ndarray) -> int:
    """Insert vertices until the cells run out of room, and return how many were dealt with."""
    room = len(mesh.state)
    faces = 2 * len(mesh.points) + TABLED_FACES  # a triangulated sphere has fewer
    queue, rim = np.empty(room + 8, np.uint32), np.empty(faces, np.uint32)
    entries, links = np.empty((2, 4 * faces), np.uint32)
    labels, table = np.empty(len(mesh.points), np.uint8), np.empty(256 * 256, np.uint8)
    return _insert_all(mesh, vertices, Cavity(queue, rim, entries, links, labels, table))


# --------------------------------------------------------------------------------------------------
# Starting a triangulation, and making room for it to grow.

_CELLS_PER_POINT = 7


class FlatError(TooFewParticles):
    """The points span no volume."""

    def __str__(self) -> str:
        return (
            "the particles lie in one plane or on one line, so with open boundaries they enclose "
            f"no volume and have no velocity gradient; give {option('periodic', True)} if the box "
            "wraps"
        )


@kernel
def _first_tetrahedron(points: np.ndarray, order: np.ndarray, found: np.ndarray) -> bool:
    """Find four vertices in positive order, and return False if all points lie in a plane."""
    count = 0
    a = b = c = row(points, order[0])
    for vertex in order:
        p = row(points, vertex)
        found[count] = vertex
        if count == 3:
            side = orientation(a, b, c, p)
            if side < 0:
                found[0], found[1] = found[1], found[0]
            if side != 0:
                return True
        elif count == 2:
            normal = exact_cross((sub(b, a), sub(p, a)))
            if dot(normal, normal) > 0:
                c, count = p, 3
        elif count == 0 or not is_among(p, (a,)):
            b, count = p, count + 1
    return False


def _insertion_order(first: int, count: int) -> np.ndarray:
    """Return random rounds, each eight times the last, that keep the given order within them.

    The rounds keep cavities small, and the order, if it is spatial, keeps walks short
    (Amenta, Choi & Rote 2003).
    """
    draws = np.random.default_rng(count).random(count, dtype=np.float32)
    rounds = (np.frexp(draws)[1] + 2).astype(np.int8) // np.int8(3)
    return (first + np.argsort(rounds, kind="stable")).astype(np.uint32)


def _enlarged(array: np.ndarray, size: int, kept: int) -> np.ndarray:
    larger = np.empty(size, array.dtype)
    larger[:kept] = array[:kept]
    return larger


class Workspace(threading.local):
    """Memory for the cells, which a thread reuses from block to block and frees when it ends.

    Fresh pages can cost a third as much as the tessellation that fills them.
    """

    _memory = np.empty(0, np.uint32)

    def cells(self, room: int) -> np.ndarray:
        """Return memory for some cells, each in a cache line. It may be that of the last call."""
        is_wasteful = len(self._memory) > CELL * max(2 * room, 1 << 20)
        if len(self._memory) < CELL * (room + 1) or is_wasteful:
            self._memory = np.empty(CELL * (room + room // 4 + 1), np.uint32)
        return self._memory[-self._memory.ctypes.data // 4 % CELL :][: CELL * room]


class Triangulation:
    """A Delaunay triangulation whose vertex i + 1 is the i-th point given.

    Points are on the coordinate lattice, and are quickest in an order that keeps neighbours close.
    """

    def __init__(self, points: np.ndarray, workspace: Workspace) -> None:
        self._workspace = workspace
        self.mesh = Cells(
            points=np.concatenate([np.full((1, 3), np.nan), points]),
            cells=np.empty(0, np.uint32),
            spheres=np.empty((0, 4)),
            state=np.empty(0, np.uint8),
            spare=np.empty(0, np.uint32),
            counters=np.zeros(3, np.int64),
        )
        order = _insertion_order(1, len(points))
        corners = np.empty(4, np.uint32)
        if not _first_tetrahedron(self.mesh.points, order, corners):
            raise FlatError
        self._reserve(int(1.2 * _CELLS_PER_POINT * len(points)) + 64)
        self._start(corners.tolist())
        self._insert(order)

    def add(self, points: np.ndarray) -> None:
        """Insert more points."""
        mesh = self.mesh
        self.mesh = mesh._replace(points=np.concatenate([mesh.points, points]))
        self._insert(_insertion_order(len(mesh.points), len(points)))

    def _reserve(self, room: int) -> None:
        """Make room for so many cells."""
        if CELL * room >= 2**32:
            raise MemoryError("a block needs over 260 million tetrahedra")
        mesh, used = self.mesh, self.mesh.counters[USED]
        cells = self._workspace.cells(room)
        cells[: CELL * used] = mesh.cells[: CELL * used]
        self.mesh = mesh._replace(
            cells=cells,
            spheres=cells.view(float).reshape(-1, 4),
            state=_enlarged(mesh.state, room, used),
            spare=_enlarged(mesh.spare, room + 32, used),
        )

    def _start(self, corners: list[int]) -> None:
        """Make one tetrahedron and the four infinite cells around it."""
        mesh = self.mesh
        tets = [corners] + [[*(corners[k] for k in face), 0] for face in FACES]
        unmatched: dict[frozenset[int], int] = {}
        for t, tet in enumerate(tets):
            mesh.cells[CELL * t : CELL * t + 4] = tet
            for k, vertex in enumerate(tet):
                link = CELL * t + 4 + k
                other = unmatched.setdefault(frozenset(tet) - {vertex}, link)
                mesh.cells[link], mesh.cells[other] = other, link
        mesh.spheres[1 : 2 * len(tets) : 2] = np.nan
        mesh.state[: len(tets)] = FRESH
        mesh.counters[USED] = len(tets)

    def _insert(self, vertices: np.ndarray) -> None:
        while len(vertices := vertices[insert(self.mesh, vertices) :]):
            self._reserve(3 * len(self.mesh.state) // 2)
