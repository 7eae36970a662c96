"""The tessellation as a set of blocks, which are built when needed and kept if they fit."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._geometry.delaunay.blocks import Block, guard_points, reaching, tessellate_block
from .._geometry.delaunay.triangulation import Workspace
from .._geometry.delaunay.walls import Stars, Walls, find_stars, find_walls
from .._geometry.space import NOWHERE, QUANTUM
from .._runtime.thread_pool import Task
from .particles.buckets import images, in_boxes, meeting, within
from .particles.population import Population
from .reporter import Reporter
from .surroundings import Others, Surroundings

LARGEST_BLOCK = 80_000
SMALL_BLOCK = 16_000  # for a part of the box, many workers or little memory
PATCH = 3000
#: Bytes for each particle of a block: while it is worked on, and when it is kept.
WORKING_BYTES, KEPT_BYTES = 950, 140
#: The most scattered sites that are tessellated together.
_SCATTERED = 500


class Patch(NamedTuple):
    """The sites from `start` to `stop` of a block: the unit of work."""

    block: Block
    #: For each vertex of the block.
    points: np.ndarray
    values: np.ndarray
    #: The numbers of the block's own sites.
    sites: np.ndarray
    start: int
    stop: int
    block_stars: Stars | None
    #: A mask of the sites' tetrahedra, if only some of them matter.
    wanted: np.ndarray | None = None

    @property
    def numbers(self) -> np.ndarray:
        """The numbers of the block's vertices, but for its guards."""
        return np.concatenate([self.sites, self.block.ghosts.numbers])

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
    #: A box outside which the result does not matter. It may cross a periodic edge. The patches
    #: then hold, among others, all corners of the tetrahedra whose circumspheres meet it.
    region: np.ndarray | None = None
    #: In place of a region, the rising numbers of the sites that the patches must hold.
    sites: np.ndarray | None = None
    #: How many times larger than usual a patch may be, if the work on each site is light.
    batching: int = 1


class BlockTessellation:
    """The Delaunay tessellation of a population, as far as it is asked for.

    Each block is the part of a node of the k-d tree that lies in the box `core`, or without one the
    whole node. The few sites outside the core that a sweep needs are tessellated as scattered ones.
    `fetched` is a box around the core, whose particles are brought into memory if they are not.
    """

    def __init__(
        self,
        population: Population,
        reporter: Reporter,
        core: np.ndarray | None = None,
        fetched: np.ndarray | None = None,
    ) -> None:
        self.population, self.space, self.reporter = population, population.space, reporter
        self.threads, self.core = population.machine.comm.threads, core
        if fetched is None:
            assert population.resident is not None
            self.around = Surroundings(self.space, population.resident)
        else:
            near = population.near(fetched)
            self.around = Surroundings(self.space, near, population.buckets, fetched)
        self.particles = self.around.near
        self._cores = None if core is None else images(self.space, core)
        #: Columns that methods have worked out, and the region in which each holds, or None.
        self.derived: dict[str, tuple[np.ndarray, np.ndarray | None]] = {}
        #: The share of the box for which they have been worked out so far.
        self.spent = 0.0
        #: The bytes that blocks may take during a sweep, and of those, what is needed after it.
        self.room, self.needed_later = population.machine.budget.room, 0
        #: The blocks of each node of the tree, by the node and whether they have guards.
        self.kept: dict[tuple[int, bool], list[Block]] = {}
        self._lock, self._workspace, self._done = threading.Lock(), Workspace(), 0

    @property
    def nbytes(self) -> int:
        """The memory of the derived columns, and of the particles if it has fetched them."""
        own = 0 if self.particles is self.population.resident else self.particles.nbytes
        return own + sum(column.nbytes for column, _ in self.derived.values())

    def allow(self, room: int, needed_later: float = 0) -> None:
        """Set the bytes that blocks may take in the next sweeps, and those needed after them."""
        self.room, self.needed_later = room, int(needed_later)

    def column(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Return a given or a derived column of some sites.

        Outside the region in which a derived column holds, its values are finite but meaningless.
        """
        if name in self.derived:
            return self.derived[name][0].take(numbers, mode="clip")
        return self.around.column(name, numbers)

    def holds(self, name: str, region: np.ndarray | None) -> bool:
        """Return whether a column has been derived throughout a region, or with None everywhere."""
        if name not in self.derived or (done := self.derived[name][1]) is None:
            return name in self.derived
        return region is not None and bool(within(region[None], done[None])[0])

    def rings(self, region: np.ndarray, count: int) -> list[np.ndarray]:
        """Return the corners of the tetrahedra that may meet a region, and then wider rings.

        Each of `count` further rings holds the last one's sites and all their neighbours.
        """
        found: list[np.ndarray] = []
        rings: list[np.ndarray] = []

        def work(patch: Patch) -> None:
            if patch.start:
                return
            numbers, tets = patch.numbers, patch.block.tets
            if not rings:
                found.append(numbers[reaching(patch.points, tets, 0, region, self._periods)])
                return
            is_inside = is_in_ring.take(numbers, mode="clip")
            if not is_inside[: len(patch.sites)].all():
                tets = tets.compress(is_inside.take(tets).view(np.uint32)[:, 0] > 0, axis=0)
            is_inside[tets.ravel()] = True
            found.append(numbers[is_inside])

        for _ in range(count + 1):
            sites = rings[-1] if rings else None
            self.sweep(Sweep("Finding neighbours", work, region=region, sites=sites))
            is_in_ring = np.zeros(len(self.around) + 1, bool)  # the last is for any found later
            while found:
                is_in_ring[found.pop()] = True
            rings.append(np.flatnonzero(is_in_ring))
        return rings

    def sweep(self, sweep: Sweep) -> None:
        """Do the sweep's work on every patch that it needs, and on no site twice."""
        guarded = sweep.voronoi and not self.space.periodic.all()
        region = self._one_period(sweep.region)
        nodes, keep = self._plan(guarded, region)
        ranges = self.particles.tree.nodes[nodes, :2].astype(np.int64)
        seen, scattered = np.zeros(len(nodes), bool), np.empty(0, np.int64)
        if sweep.sites is not None:
            wanted, needed, region = seen.copy(), sweep.sites, None
        elif region is None:
            wanted, needed = ~seen, scattered
        else:
            wanted = self.space.meeting(self.particles.tree.boxes[nodes], region)
            needed = self._seeds(region, guarded)
        while True:
            outside = self._outside_core(needed)
            inside = np.delete(needed, outside) if len(outside) else needed
            wanted = (wanted | (np.diff(np.searchsorted(inside, ranges))[:, 0] > 0)) & ~seen
            fresh = np.setdiff1d(needed[outside], scattered, assume_unique=True)
            if not wanted.any() and not len(fresh):
                return
            reached: list[np.ndarray] = [np.empty(0, np.int64)]
            visit = partial(self._visit, sweep, region, reached)
            tasks = [partial(self._open, visit, guarded, keep, n) for n in nodes[wanted].tolist()]
            for start in range(0, len(fresh), _SCATTERED):
                sites = fresh[start : start + _SCATTERED]
                tasks.append(partial(self._open_scattered, visit, guarded, sites))
            self._done, total = 0, int(np.diff(ranges[wanted]).sum()) + len(fresh)
            self.threads.run(tasks, partial(self._tick, sweep.title, total))
            self.reporter.progress(sweep.title, total, total)
            seen, scattered = seen | wanted, np.union1d(scattered, fresh)
            # The tetrahedra whose spheres meet the region are connected, so follow them.
            needed = np.unique(np.concatenate(reached))

    @property
    def _periods(self) -> np.ndarray:
        """The box's sides, with a huge one for each open axis."""
        return np.where(self.space.periodic, self.space.size, 1e300)

    def _tick(self, title: str, total: int) -> None:
        self.reporter.progress(title, min(self._done, total - 1), total)

    def _plan(self, guarded: bool, region: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Return the nodes that are blocks, and the bytes that kept blocks may take."""
        count, workers = len(self.particles), self.threads.workers
        partly = region is not None and (region[3:] - region[:3]).prod() < self.space.volume / 4
        if self.core is not None:
            count, partly = int(self.population.count_in(self.core)), False
        size = SMALL_BLOCK if partly else max(count // (4 * workers), SMALL_BLOCK)
        fitting = max(self.room // (2 * workers * WORKING_BYTES), SMALL_BLOCK)
        most, size = (
            min(size, 3 * fitting // 2, 4 * LARGEST_BLOCK),
            min(size, fitting, LARGEST_BLOCK),
        )
        keep = (self.room - max((workers + 1) * size * WORKING_BYTES, self.needed_later)) * 3 // 4
        if not partly and count * KEPT_BYTES > keep:
            keep = 0
        if self._kept_bytes() > max(keep, 0):
            self.kept.clear()
        tree, kept_each = self.particles.tree, KEPT_BYTES * (keep > 0 and self.core is None)
        smaller = np.sort([tree.nodes[node, 0] for node, kind in self.kept if kind == guarded])
        found, waiting = [], [0]
        while waiting:
            start, stop, child = tree.nodes[node := waiting.pop()].tolist()
            if self._cores is not None and not meeting(self._cores, tree.boxes[node]).any():
                continue
            has_kept = np.searchsorted(smaller, start) < np.searchsorted(smaller, stop)
            # Larger blocks need fewer ghosts, and may work in memory that is needed only later.
            spare = self.needed_later / 2 + kept_each * (count - stop)
            fits = stop - start <= min(size + spare / (workers * WORKING_BYTES), most)
            if (node, guarded) in self.kept or not child or (fits and not has_kept):
                found += [node] * (stop > start)
            else:
                waiting += [child + 1, child]
        nodes = np.array(found, dtype=np.int64)
        sizes = tree.nodes[nodes, 1] - tree.nodes[nodes, 0]
        return nodes[np.argsort(sizes)[::-1]], keep  # with the smallest last, threads end together

    def _kept_bytes(self) -> int:
        return sum(block.nbytes for blocks in self.kept.values() for block in blocks)

    def _one_period(self, region: np.ndarray | None) -> np.ndarray | None:
        """Return a region cut to one length of the box, or None if it holds the whole box."""
        if region is None:
            return None
        low, high, (periodic, size) = region[:3], region[3:], (self.space.periodic, self.space.size)
        if np.where(periodic, high - low >= size, (low <= 0) & (high >= size)).all():
            return None
        return np.concatenate([low, np.where(periodic, np.minimum(high, low + size), high)])

    def _seeds(self, region: np.ndarray, guarded: bool) -> np.ndarray:
        """Return some sites from which all the tetrahedra that meet a region can be reached.

        That is any site in it, or else the sites that would be the neighbours of its middle.
        """
        for box in images(self.space, region):
            if len(found := self.around.within(box, NOWHERE, 1).numbers):
                return np.unique(found)
        size, periodic = self.space.size, self.space.periodic
        ends = region.reshape(2, 3)
        middle = np.where(periodic, ends.mean(axis=0) % size, ends.clip(0, size).mean(axis=0))
        # A middle outside the region is on the box's face, where a site may be: step off that.
        middle += np.where(periodic, 0, 1e-9 * ((ends[0] > size) * 1.0 - (ends[1] < 0)))
        point = np.floor(middle / QUANTUM)[None] * QUANTUM
        guards = guard_points(self.space) if guarded else np.empty((0, 3))
        block = tessellate_block(point, np.tile(point[0], 2), self.around, guards, Workspace())
        return np.unique(block.ghosts.numbers)

    def _outside_core(self, numbers: np.ndarray) -> np.ndarray:
        """Return the places of those of some sites that are outside the core."""
        if self._cores is None:
            return np.empty(0, int)
        return np.flatnonzero(~in_boxes(self.around.points(numbers), self._cores))

    def _own_sites(self, node: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the numbers, the points and the box of each block of a node."""
        tree = self.particles.tree
        (first, stop), box = tree.nodes[node, :2].tolist(), tree.boxes[node]
        sites, points = np.arange(first, stop), tree.points[first:stop]
        if self._cores is None or within(box[None], self._cores)[0]:
            yield sites, points, box
            return
        for core in self._cores[meeting(self._cores, box)]:
            if (inside := in_boxes(points, core[None])).any():
                own = points.compress(inside, axis=0)
                ends = [end(x) for end in (np.min, np.max) for x in own.T]
                yield sites[inside], own, np.array(ends)

    def _open(
        self, visit: Callable[..., list[Task]], guarded: bool, keep: int, node: int
    ) -> list[Task]:
        """Build or recall the blocks of a node, and return the tasks for their patches."""
        tree, parts = self.particles.tree, list(self._own_sites(node))
        blocks = self.kept.get((node, guarded))
        if blocks is None:
            guards = guard_points(self.space) if guarded else np.empty((0, 3))
            blocks = [
                tessellate_block(own, box, self.around, guards, self._workspace)
                for _, own, box in parts
            ]
            with self._lock:
                size = sum(block.nbytes for block in blocks)
                if keep > 0 and self._kept_bytes() + size <= keep:
                    self.kept[node, guarded] = blocks

        def ends(most: int) -> np.ndarray:
            return tree.nodes[tree.cut(most, node), 1].astype(np.int64)

        pairs = zip(blocks, parts, strict=True)
        return [task for block, (sites, own, _) in pairs for task in visit(block, sites, own, ends)]

    def _open_scattered(
        self, visit: Callable[..., list[Task]], guarded: bool, sites: np.ndarray
    ) -> list[Task]:
        """Build a block of some sites that fill no box, and return the tasks for its patches."""
        own, others = self.around.points(sites), Others(self.around, sites)
        guards = guard_points(self.space) if guarded else np.empty((0, 3))
        block = tessellate_block(own, np.tile(own[0], 2), others, guards, self._workspace)
        return visit(block, sites, own, lambda most: sites[:: most // 16 + 1])

    def _visit(
        self,
        sweep: Sweep,
        region: np.ndarray | None,
        reached: list[np.ndarray],
        block: Block,
        sites: np.ndarray,
        own: np.ndarray,
        ends: Callable[[int], np.ndarray],
    ) -> list[Task]:
        """Note which ghosts of a block must be followed, and return the tasks for its patches.

        `ends(most)` gives site numbers that part the block into compact groups of at most so many.
        """
        count, ghosts = len(sites), block.ghosts.numbers
        points = np.concatenate([own, block.ghosts.points, block.guards])
        if region is not None:
            near = reaching(points, block.tets, count, region, self._periods)[count:]
            reached.append(ghosts[near[: len(ghosts)]])
        numbers, values = (
            np.concatenate([sites, ghosts]),
            np.zeros((len(points), len(sweep.columns))),
        )
        for k, name in enumerate(sweep.columns):
            values[: len(numbers), k] = self.column(name, numbers)
        stars = find_stars(block.tets, count) if sweep.stars or sweep.voronoi else None
        size = max(min(sweep.batching * PATCH, count // 8), PATCH)
        cuts = np.unique([0, *np.searchsorted(sites, ends(size)), count]).tolist()
        patches = (
            Patch(block, points, values, sites, a, b, stars) for a, b in itertools.pairwise(cuts)
        )
        return [partial(self._work, sweep, patch) for patch in patches]

    def _work(self, sweep: Sweep, patch: Patch) -> None:
        sweep.work(patch)
        with self._lock:
            self._done += patch.stop - patch.start
