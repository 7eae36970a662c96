"""The Delaunay triangulation of a growing set of points, with no periodicity."""

import threading

import numpy as np

from ..._runtime.jit import kernel
from ..predicates import FACES, exact_cross, orientation
from ..vectors import dot, is_among, row, sub
from .insertion import CELL, FRESH, USED, Cells, insert

_CELLS_PER_POINT = 7


class FlatError(ValueError):
    """The points span no volume."""

    def __str__(self) -> str:
        return (
            "the particles lie in one plane or on one line, so with open boundaries they enclose "
            "no volume and have no velocity gradient; give periodic=True if the box wraps"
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
        if len(self._memory) < CELL * (room + 1):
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
