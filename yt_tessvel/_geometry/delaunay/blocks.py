"""The exact part of the global tessellation around one block of particles.

A tetrahedron belongs to the block that holds its lexicographically lowest corner. So every one
has a single owner, whatever the blocks, and a sum over the tessellation is a sum over blocks.
"""

import itertools
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._runtime.jit import kernel, traced_kernel
from ..._runtime.simd import bits, from_lanes, integers, load, minimum, pick, shuffle, store, where
from ..._runtime.tracing import Array, Variable, loop, when
from ..predicates import FACES, circumcentre
from ..space import EVERYWHERE, Space
from ..vectors import add, dot, edges_from_first, precedes, row
from .ghosts import doubtful_cells
from .insertion import CELL, DEAD, USED, Cells
from .triangulation import FlatError, Triangulation, Workspace

_MARGIN = 2.0  # the first layer of ghosts, in the block's mean spacings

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
    """Return a box around the block with not too many other particles in it, and those."""
    margin = _MARGIN * ((box[3:] - box[:3]).prod() / own) ** (1 / 3)
    most = own // 2 + 2000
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


def _canonical_order(mesh: Cells, vertices: list[Any]) -> Any:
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
def _pack_cells(mesh: Cells, own: Any, guards: Any) -> int:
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
def _sort_by_owner(packed: Any, places: Any, starts: Any, tets: Any) -> None:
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
