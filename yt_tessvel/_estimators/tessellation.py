"""The tessellation as a set of blocks, which are built when needed and kept if they fit."""

import itertools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._geometry.delaunay.blocks import (
    Block,
    Ghosts,
    guard_points,
    points_in_spheres,
    reach_of,
    reaching,
    tessellate_block,
)
from .._geometry.delaunay.triangulation import Workspace
from .._geometry.delaunay.walls import Stars, Walls, find_stars, find_walls
from .._geometry.kdtree import select
from .._geometry.space import NOWHERE, Space
from .._runtime.communicator import Communicator, Services
from .._runtime.thread_pool import Task
from .particles.store import Particles
from .reporter import Reporter

LARGEST_BLOCK = 80_000
SMALL_BLOCK = 16_000  # for a part of the box, many workers or little memory
PATCH = 3000
#: Bytes for each particle of a block: while it is worked on, and when it is kept.
WORKING_BYTES, KEPT_BYTES = 950, 140


class GhostLookup:
    """Finds particles on any rank. Only the tasks of a run that offers `services` may use it."""

    def __init__(self, space: Space, particles: Particles, comm: Communicator) -> None:
        self._space, self._particles, self._comm = space, particles, comm
        self._first = particles.firsts[comm.rank]
        self._holders = np.flatnonzero(np.diff(particles.firsts))

    @property
    def services(self) -> Services:
        """The calls that this rank answers for the others."""
        return {
            "within": self._within,
            "points_in_spheres": self._points_in_spheres,
            "rows": self._particles.rows,
        }

    def within(self, box: np.ndarray, hole: np.ndarray, most: int) -> Ghosts:
        """Return the particles in `box` but not in `hole`, up to `most` for each image and rank."""
        calls = dict.fromkeys(self._ranks_meeting(box), (box, hole, most))
        return Ghosts.joined(self._comm.call_remote(calls, "within"))

    def points_in_spheres(self, held: np.ndarray, queries: np.ndarray) -> Ghosts:
        """Return some particles outside `held` that are in the queries' spheres, if any are."""
        calls = dict.fromkeys(self._holders.tolist(), (held, queries))
        if len(calls) > 1:
            calls = dict.fromkeys(self._ranks_meeting(reach_of(queries)), (held, queries))
        return Ghosts.joined(self._comm.call_remote(calls, "points_in_spheres"))

    def rows(self, names: Sequence[str], numbers: np.ndarray) -> np.ndarray:
        """Return the values of some particles, from whichever ranks hold them."""
        firsts = self._particles.firsts
        holders = np.searchsorted(firsts, numbers, side="right") - 1
        places = {rank: np.flatnonzero(holders == rank) for rank in np.unique(holders).tolist()}
        calls = {rank: (names, numbers[at] - firsts[rank]) for rank, at in places.items()}
        result = np.empty((len(numbers), len(names)))
        for at, values in zip(places.values(), self._comm.call_remote(calls, "rows"), strict=True):
            result[at] = values
        return result

    def _ranks_meeting(self, box: np.ndarray) -> list[int]:
        """Return the ranks whose particles, or their periodic images, may be in a box."""
        boxes = self._particles.boxes[:, None] + np.tile(self._space.shifts, 2)
        meets = (boxes[..., :3] <= box[3:]) & (boxes[..., 3:] >= box[:3])
        return np.intersect1d(np.flatnonzero(meets.all(axis=2).any(axis=1)), self._holders).tolist()

    def _within(self, box: np.ndarray, hole: np.ndarray, most: int) -> Ghosts:
        tree, parts = self._particles.tree, []
        for shift in self._space.shifts:
            found = select(tree, tuple(shift), box, hole, most)
            parts.append(Ghosts(tree.points[found] + shift, found + self._first))
        return Ghosts.joined(parts)

    def _points_in_spheres(self, held: np.ndarray, queries: np.ndarray) -> Ghosts:
        tree, shifts = self._particles.tree, self._space.shifts
        found = points_in_spheres(tree, shifts, held, queries)
        which, image = np.divmod(np.unique(found[found >= 0]), len(shifts))
        return Ghosts(tree.points[which] + shifts[image], which + self._first)


class Patch(NamedTuple):
    """The sites from `start` to `stop` of a block: the unit of work."""

    block: Block
    #: For each vertex of the block.
    points: np.ndarray
    values: np.ndarray
    #: The place of the block's first particle among this rank's.
    first: int
    start: int
    stop: int
    block_stars: Stars | None
    #: A mask of the sites' tetrahedra, if only some of them matter.
    wanted: np.ndarray | None = None

    @property
    def tets(self) -> np.ndarray:
        """The tetrahedra that the sites own."""
        owned = self.block.tets[self.block.starts[self.start] : self.block.starts[self.stop]]
        return owned if self.wanted is None else owned.compress(self.wanted, axis=0)

    @property
    def stars(self) -> Stars:
        assert self.block_stars is not None, "the sweep was made without stars"
        return self.block_stars

    @property
    def first_guard(self) -> int:
        """The first of the vertices that only close the Voronoi cells at open edges."""
        return len(self.points) - len(self.block.guards)

    def walls(self, whole_cells: bool = False) -> Walls:
        """Return the Voronoi walls that the sites own, or all the walls of each one's cell."""
        shared = 0 if whole_cells else self.first_guard
        return find_walls(self.points, self.block.tets, self.stars, self.start, self.stop, shared)


@dataclass
class Sweep:
    """One pass over the tessellation, which calls `work` on each patch, on any thread."""

    title: str
    work: Callable[[Patch], None]
    columns: Sequence[str] = ()
    #: Whether patches need their stars, and whether their Voronoi cells must be closed.
    stars: bool = False
    voronoi: bool = False
    #: A box outside which the result does not matter. It may cross a periodic edge.
    region: np.ndarray | None = None
    services: Services | None = None
    #: How many times larger than usual a patch may be, if the work on each site is light.
    batching: int = 1


class BlockTessellation:
    """The Delaunay tessellation of all ranks' particles. Each block is a node of the k-d tree."""

    def __init__(
        self, space: Space, particles: Particles, comm: Communicator, reporter: Reporter
    ) -> None:
        self.space, self.particles, self.comm, self.reporter = space, particles, comm, reporter
        #: The bytes that blocks may take during a sweep, and of those, what is needed after it.
        self.room, self.needed_later = comm.memory, 0
        #: By node of the tree, and whether it has guards.
        self.kept: dict[tuple[int, bool], Block] = {}
        #: Whether new blocks are kept. The pieces of a saved grid seldom need one twice.
        self.may_keep = True
        self._lock = threading.Lock()
        self._workspace = Workspace()
        self._done = 0

    def allow(self, room: int, needed_later: float = 0) -> None:
        """Set the bytes that blocks may take in the next sweeps, and those needed after them."""
        self.room, self.needed_later = room, int(needed_later)

    def sweep(self, sweep: Sweep) -> None:
        """Do the sweep's work on every patch whose elements may meet its region. Collective."""
        guarded = sweep.voronoi and not self.space.periodic.all()
        region = self._populated(sweep.region)
        nodes, keep = self._plan(guarded, region)
        around = GhostLookup(self.space, self.particles, self.comm)
        services = {**around.services, **(sweep.services or {})}
        ranges = self.particles.tree.nodes[nodes, :2].astype(np.int64)
        seen = np.zeros(len(nodes), bool)
        boxes = self.particles.tree.boxes[nodes]
        wanted = ~seen if region is None else self.space.meeting(boxes, region)
        while any(self.comm.allgather(bool(wanted.any()))):
            reached: list[np.ndarray] = [np.empty(0, np.int64)]
            task = partial(self._open, sweep, around, guarded, keep, region, reached)
            self._done, total = 0, int(np.diff(ranges[wanted]).sum())
            tick = partial(self._tick, sweep.title, total)
            tasks = [partial(task, node) for node in nodes[wanted].tolist()]
            self.comm.run(tasks, tick, services)
            self.reporter.progress(sweep.title, total, total)
            seen |= wanted
            # The tetrahedra whose spheres meet the region are connected, so follow them.
            others = np.concatenate(self.comm.allgather(np.unique(np.concatenate(reached))))
            others = np.sort(others) - self.particles.firsts[self.comm.rank]
            wanted = (np.diff(np.searchsorted(others, ranges))[:, 0] > 0) & ~seen

    def _tick(self, title: str, total: int) -> None:
        self.reporter.progress(title, min(self._done, total - 1), total)

    def _plan(self, guarded: bool, region: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Return the nodes that are blocks, and the bytes that kept blocks may take."""
        count, workers = len(self.particles), self.comm.workers
        partly = region is not None and (region[3:] - region[:3]).prod() < self.space.volume / 4
        size = SMALL_BLOCK if partly else max(count // (4 * workers), SMALL_BLOCK)
        fitting = max(self.room // (2 * workers * WORKING_BYTES), SMALL_BLOCK)
        size = min(size, fitting, LARGEST_BLOCK)
        keep = (self.room - max((workers + 1) * size * WORKING_BYTES, self.needed_later)) * 3 // 4
        if not partly and count * KEPT_BYTES > keep:
            keep = 0
        if self._kept_bytes() > max(keep, 0):
            self.kept.clear()
        tree = self.particles.tree
        smaller = np.sort([tree.nodes[node, 0] for node, kind in self.kept if kind == guarded])

        def blocks(node: int) -> list[int]:
            start, stop, child = tree.nodes[node].tolist()
            has_kept = np.searchsorted(smaller, start) < np.searchsorted(smaller, stop)
            if (node, guarded) in self.kept or not child or (stop - start <= size and not has_kept):
                return [node] if stop > start else []
            return blocks(child) + blocks(child + 1)

        nodes = np.array(blocks(0), dtype=np.int64)
        sizes = tree.nodes[nodes, 1] - tree.nodes[nodes, 0]
        return nodes[np.argsort(sizes)[::-1]], keep  # with the smallest last, threads end together

    def _kept_bytes(self) -> int:
        return sum(block.nbytes for block in self.kept.values())

    def _populated(self, region: np.ndarray | None) -> np.ndarray | None:
        """Return the region, grown until it holds a particle, or None if that is all the box."""
        while region is not None:
            low, high = region[:3], region[3:]
            wide = high - low >= self.space.size
            if np.where(self.space.periodic, wide, (low <= 0) & (high >= self.space.size)).all():
                return None
            tree, (low, high) = self.particles.tree, self._one_period(region)
            box = np.concatenate([low, high])
            shifts = self.space.shifts_within(low, high)
            found = any(len(select(tree, tuple(shift), box, NOWHERE, 1)) for shift in shifts)
            if any(self.comm.allgather(found)):
                return box
            region = region + np.repeat([-1, 1], 3) * max((high - low).max(), 1e-6) / 2
        return None

    def _one_period(self, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the region's corners, cut to one box length along each periodic axis."""
        low, high = region[:3], region[3:]
        return low, np.where(self.space.periodic, np.minimum(high, low + self.space.size), high)

    def _open(
        self,
        sweep: Sweep,
        around: GhostLookup,
        guarded: bool,
        keep: int,
        region: np.ndarray | None,
        reached: list[np.ndarray],
        node: int,
    ) -> list[Task]:
        """Build or recall a block, and return the tasks for its patches."""
        tree = self.particles.tree
        first, stop = tree.nodes[node, :2].tolist()
        block = self.kept.get((node, guarded))
        if block is None:
            guards = guard_points(self.space) if guarded else np.empty((0, 3))
            own = tree.points[first:stop]
            block = tessellate_block(own, tree.boxes[node], around, guards, self._workspace)
            with self._lock:
                if self.may_keep and keep > 0 and self._kept_bytes() + block.nbytes <= keep:
                    self.kept[node, guarded] = block
        points = np.concatenate([tree.points[first:stop], block.ghosts.points, block.guards])
        if region is not None:
            periods = np.where(self.space.periodic, self.space.size, 1e300)
            near = reaching(points, block.tets, stop - first, region, periods)[stop - first :]
            reached.append(block.ghosts.numbers[near[: len(block.ghosts.numbers)]])
        values = np.concatenate(
            [
                self.particles.rows(sweep.columns, slice(first, stop)),
                around.rows(sweep.columns, block.ghosts.numbers),
                np.zeros((len(block.guards), len(sweep.columns))),
            ]
        )
        stars = find_stars(block.tets, stop - first) if sweep.stars or sweep.voronoi else None
        size = max(min(sweep.batching * PATCH, (stop - first) // 8), PATCH)
        ends = [0, *(tree.nodes[tree.cut(size, node), 1].astype(np.int64) - first).tolist()]
        patches = (
            Patch(block, points, values, first, a, b, stars) for a, b in itertools.pairwise(ends)
        )
        return [partial(self._work, sweep, patch) for patch in patches]

    def _work(self, sweep: Sweep, patch: Patch) -> None:
        sweep.work(patch)
        with self._lock:
            self._done += patch.stop - patch.start
