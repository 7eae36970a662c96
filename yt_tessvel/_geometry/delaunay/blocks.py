"""The exact part of the global tessellation around one block of particles.

A tetrahedron belongs to the block that holds its lexicographically lowest corner. So every one
has a single owner, whatever the blocks, and a sum over the tessellation is a sum over blocks.
"""

import itertools
from typing import Any, NamedTuple, Protocol

import numpy as np
from numba import int64

from ..._runtime.jit import inline, kernel
from ..predicates import FACES, circumcentre
from ..space import EVERYWHERE, Space
from ..vectors import add, dot, edges_from_first, precedes, row
from .ghosts import doubtful_cells
from .insertion import DEAD, USED, Cells, corners_of
from .triangulation import FlatError, Triangulation

_MARGIN = 2.0  # the first layer of ghosts, in the block's mean spacings

#: The twelve even permutations of four corners.
_CORNERS = np.array([[k, *np.roll(FACES[k], -turn)] for k in range(4) for turn in range(3)])
_UNWANTED = len(_CORNERS)


def _orders() -> np.ndarray:
    """For each outcome of comparing six pairs of corners, the permutation with the lowest first."""
    table = np.zeros(64, np.uint8)
    for ranks in itertools.permutations(range(4)):
        outcome = sum((a < b) << bit for bit, (a, b) in enumerate(itertools.combinations(ranks, 2)))
        table[outcome] = min(range(12), key=lambda i: np.take(ranks, _CORNERS[i]).tolist())  # noqa: B023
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
        """Those in `box` but not in `hole`. Each image and each process gives at most `most`."""

    def points_in_spheres(self, held: np.ndarray, queries: np.ndarray) -> Ghosts:
        """Some of those outside `held` that are in the queries' spheres; none only if none are."""


class Block(NamedTuple):
    """Vertices are numbered through the block's own particles, its ghosts, then any guards."""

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
    """Points that close the Voronoi cells at open edges, too far out to change them in the box."""
    if space.periodic.all():
        return np.empty((0, 3))
    sides = zip(space.size, space.periodic, strict=True)
    return np.array(
        list(itertools.product(*((-size, 0, size) if wraps else (-2, 3) for size, wraps in sides))),
        dtype=float,
    )


def _first_ghosts(box: np.ndarray, own: int, around: GhostLookup) -> tuple[np.ndarray, Ghosts]:
    """A box around the block with not too many other particles in it, and those particles."""
    margin = _MARGIN * ((box[3:] - box[:3]).prod() / own) ** (1 / 3)
    most = own // 2 + 2000
    for attempt in (margin, margin / 8):
        held = box + np.repeat([-attempt, attempt], 3)
        ghosts = around.within(held, box, most)
        if len(ghosts.numbers) < most:
            return held, ghosts
    return box, Ghosts.joined([])


def tessellate_block(
    points: np.ndarray, box: np.ndarray, around: GhostLookup, guards: np.ndarray
) -> Block:
    """Tessellate some particles, which are all those in `box`."""
    own = len(points)
    held, first = _first_ghosts(box, own, around)
    for most in (8**power for power in range(12)):
        try:
            triangulation = Triangulation(np.concatenate([points, guards, first.points]))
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


@inline
def _canonical_order(corners: Any) -> int:
    """The row of _CORNERS that puts the lowest corners first.

    With its corners in that order, a tetrahedron rounds alike however it was made.
    """
    p, q, r, s = corners
    a, b, c, d = p[0], q[0], r[0], s[0]
    pq, pr, ps, qr, qs, rs = a < b, a < c, a < d, b < c, b < d, c < d
    if (a - b) * (a - c) * (a - d) * (b - c) * (b - d) * (c - d) == 0:
        pq, pr, ps = precedes(p, q), precedes(p, r), precedes(p, s)
        qr, qs, rs = precedes(q, r), precedes(q, s), precedes(r, s)
    return _ORDERS[pq + 2 * pr + 4 * ps + 8 * qr + 16 * qs + 32 * rs]


@kernel
def _own_stars(mesh: Cells, own: int, guards: int) -> tuple[np.ndarray, np.ndarray]:
    """The `tets` and `starts` of a block, from a mesh whose guards follow its own particles."""
    cells, used = mesh.cells, mesh.counters[USED]
    starts, orders = np.zeros(own + 3, np.uint32), np.empty(used, np.uint8)
    for t in range(used):
        least = min(min(cells[8 * t], cells[8 * t + 1]), min(cells[8 * t + 2], cells[8 * t + 3]))
        orders[t] = _UNWANTED
        if (mesh.state[t] < DEAD) & (least <= own) & (least > 0):
            orders[t] = _canonical_order(corners_of(mesh, t))
            starts[min(int64(cells[8 * t + _CORNERS[orders[t], 0]]), own + 1) + 1] += 1
    for i in range(own + 1):
        starts[i + 2] += starts[i + 1]
    tets = np.empty((starts[own + 2], 4), np.uint32)
    ghosts = len(mesh.points) - 1 - own - guards
    for t in range(used):
        if orders[t] != _UNWANTED:
            owner = min(int64(cells[8 * t + _CORNERS[orders[t], 0]]), own + 1)
            for k in range(4):
                vertex = int64(cells[8 * t + _CORNERS[orders[t], k]]) - 1
                if guards and vertex >= own:
                    vertex += ghosts if vertex < own + guards else -guards
                tets[starts[owner], k] = vertex
            starts[owner] += 1
    return tets, starts[: own + 1]


@kernel
def reaching(
    points: np.ndarray, tets: np.ndarray, own: int, box: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Which vertices are on a tetrahedron with a ghost whose circumsphere meets a box.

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
