"""The sheet as patches of tetrahedra. Each rank keeps a share, and can borrow any other."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np

from ...._geometry.overlap.integrals import tet_volumes
from ...._geometry.sheet import CUBE, TWIG, Streams, group_boxes
from ...._geometry.vectors import Point
from ...._runtime.communicator import Communicator
from ...._runtime.thread_pool import checkpoint
from ...job import Loaded
from ...particles.population import Population, as_points
from ...particles.spool import Spool
from ...particles.store import VELOCITY
from ...reporter import Reporter
from ...tessellation import BlockTessellation, Patch, Sweep
from .lattice import PATHS, Coarsening, Lattice, LatticeBlock, brick
from .table import Table, in_rounds, own_part

_BORROWED = 192  # patches of other ranks that are kept

_SIDE = 16  # cells along a side of a patch of a cubic lattice
_ROUND = 16  # patches whose particles are fetched together
#: Brings the coordinates of any lattice into the range of the exact predicates, without rounding.
_SHRINKING = 2.0**16
#: Turns a cube's rises along the three steps into those along the edges of its tetrahedra.
_TO_EDGES = PATHS[:, 1:].reshape(-1, 3).T.astype(float)

_COLUMNS = ("x", "y", "z", *VELOCITY, "number")


class SheetPatch(ABC):
    """Tetrahedra that started side by side. Their corners may lie past a periodic edge."""

    def __init__(self, points: np.ndarray, velocities: np.ndarray, masses: np.ndarray) -> None:
        self.points, self.velocities = points, velocities
        #: The mass of each tetrahedron, or one mass for all.
        self.masses = masses
        self.twigs = group_boxes(points, self.tets, TWIG)

    @property
    @abstractmethod
    def tets(self) -> np.ndarray:
        """The (n, 4) indices of points, in the order that was positive at the start."""

    @abstractmethod
    def rises(self) -> np.ndarray:
        """Return, for each tetrahedron, the rise of volume per mass from corner 0 to the others."""

    @property
    def box(self) -> np.ndarray:
        """The lower and upper corners of a box around the patch."""
        return np.concatenate([self.twigs[:, :3].min(axis=0), self.twigs[:, 3:].max(axis=0)])

    @property
    def each_mass(self) -> np.ndarray:
        """The mass of each tetrahedron."""
        return np.broadcast_to(self.masses, len(self.tets))

    def signed_volumes(self) -> np.ndarray:
        """Return the volume of each tetrahedron, which is negative if it has turned inside out."""
        return tet_volumes(self.points, self.tets)


class Patches(ABC):
    """All the patches of a sheet, numbered through the ranks. Making one is collective.

    The patches' masses are scaled so that they add up to that of all the particles, also for a
    subsample.
    """

    def __init__(self, own: Sequence[SheetPatch], loaded: Loaded) -> None:
        self.own, self.space, self.comm = own, loaded.space, loaded.comm
        particles = (loaded.parent or loaded).everything
        boxes = self.comm.allgather(np.reshape([patch.box for patch in own], (-1, 6)))
        self._boxes, self._firsts = np.concatenate(boxes), np.cumsum([0, *map(len, boxes)])
        #: About the mean velocity. The streams' velocities are given relative to it.
        self.drift = particles.means(VELOCITY)
        most = max(self.comm.allgather(max((len(patch.points) for patch in own), default=0)))
        self._drifts = np.tile(self.drift, most)  # far quicker to subtract than a broadcast row
        sums = self.comm.allgather([patch.each_mass.sum() for patch in own])
        factor = particles.mass / math.fsum(itertools.chain(*sums))  # the same in any order
        for patch in own:
            patch.masses = patch.masses * factor
        self._has_slopes = False
        self._borrow = lru_cache(_BORROWED)(partial(_fetch, self.comm, self._firsts))

    @abstractmethod
    def _find_slopes(self) -> None:
        """Give the patches what `SheetPatch.rises` needs. Collective."""

    def need_slopes(self) -> None:
        """Prepare for the gradients of the streams' densities, once. Collective."""
        if not self._has_slopes:
            self._find_slopes()
            self._has_slopes = True
            self._borrow.cache_clear()

    def streams(self, patch: SheetPatch) -> Streams:
        """Return a patch as the kernels take it."""
        relative = patch.velocities.ravel() - self._drifts[: patch.velocities.size]
        return Streams(patch.points, relative.reshape(-1, 3), patch.tets, patch.masses, patch.twigs)

    def near(self, box: np.ndarray) -> np.ndarray:
        """Return the numbers of the patches that have an image in a box."""
        return np.flatnonzero(self.space.meeting(self._boxes, box))

    def patch(self, number: int) -> SheetPatch:
        """Return a patch of any rank, which must be offering its `own` as the service "patch"."""
        place = number - self._firsts[self.comm.rank]
        return self.own[place] if 0 <= place < len(self.own) else self._borrow(number)

    def meeting(self, box: np.ndarray) -> Iterator[tuple[SheetPatch, Point]]:
        """Yield each patch with each periodic shift that takes it into a box."""
        size, numbers = self.space.size, self.near(box)
        first = np.ceil((box[:3] - self._boxes[numbers, 3:]) / size - 1e-14).astype(int)
        stop = np.floor((box[3:] - self._boxes[numbers, :3]) / size + 1e-14).astype(int) + 1
        x, y, z = size.tolist()
        for number, low, high in zip(numbers.tolist(), first.tolist(), stop.tolist(), strict=True):
            checkpoint()
            patch = self.patch(number)
            for i, j, k in itertools.product(*map(range, low, high)):
                yield patch, (i * x, j * y, k * z)


def _fetch(comm: Communicator, firsts: np.ndarray, number: int) -> SheetPatch:
    """Return a patch that another rank keeps."""
    rank = int(np.searchsorted(firsts, number, side="right")) - 1
    return comm.call_remote({rank: (number - int(firsts[rank]),)}, "patch")[0]


def unwrapped(positions: np.ndarray, starts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the periodic images of some positions that are nearest to where they started."""
    return positions + size * np.rint((starts - positions) / size)


class LatticePatch(SheetPatch):
    """The tetrahedra of a brick of cells whose first site is `corner`."""

    #: For each cube, the rise of volume per mass along each of the lattice's steps.
    slopes: np.ndarray

    def __init__(self, cells: LatticeBlock, corner: np.ndarray, *arrays: np.ndarray) -> None:
        self.cells, self.corner = cells, corner
        super().__init__(*arrays)

    @property
    def tets(self) -> np.ndarray:
        return self.cells.tets

    @property
    def origins(self) -> np.ndarray:
        """The site at the origin of each cube."""
        return self.cells.origins + self.corner

    def rises(self) -> np.ndarray:
        return (self.slopes @ _TO_EDGES).reshape(-1, 3)


def _bricks(lattice: Lattice) -> list[tuple[LatticeBlock, np.ndarray]]:
    """Return bricks that fill a lattice, each with its first site."""
    side = _SIDE if len(lattice.kind.sites) == 1 else _SIDE * 3 // 4
    found = []
    for start in itertools.product(*(range(0, count, side) for count in lattice.cells)):
        x, y, z = np.minimum(np.subtract(lattice.cells, start), side).tolist()
        found.append((brick(lattice.kind, (x, y, z)), 2 * np.array(start)))
    return found


def _taken(table: Table, name: str, numbers: list[np.ndarray]) -> list[np.ndarray]:
    """Return the rows of a column for each of several arrays of numbers. Collective."""
    rows = table.take(name, np.concatenate([np.empty(0, np.int64), *numbers]))
    return np.split(rows, np.cumsum([len(part) for part in numbers], dtype=int))[:-1]


class LatticePatches(Patches):
    """The sheet on a lattice, or on a coarser part of it. `shift` is the mean displacement."""

    own: Sequence[LatticePatch]

    def __init__(self, table: Table, part: Coarsening, shift: np.ndarray, loaded: Loaded) -> None:
        self._lattice, size, comm = part.coarse, loaded.space.size, loaded.comm
        half_cell, own = size / part.fine.cells / 2, []
        for group in in_rounds(own_part(_bricks(self._lattice), comm), _ROUND, comm):
            sites = [part.refined(cells.sites + corner) for cells, corner in group]
            numbers = [part.fine.numbers(each) for each in sites]
            names = {"position", "velocity", "mass"} & table.columns.keys()
            rows = {name: _taken(table, name, numbers) for name in sorted(names)}
            for i, (cells, corner) in enumerate(group):
                masses = np.ones(1)
                if not part.is_even:
                    masses = tet_volumes(sites[i] / _SHRINKING, cells.tets)
                if "mass" in rows:
                    masses = masses * rows["mass"][i][cells.tets].mean(axis=1)
                points = unwrapped(rows["position"][i], sites[i] * half_cell + shift, size)
                own.append(LatticePatch(cells, corner, points, rows["velocity"][i], masses))
        super().__init__(own, loaded)

    def _find_slopes(self) -> None:
        """Take central differences of the cubes' volumes per mass."""
        lattice, numbers, values = self._lattice, [np.empty(0, np.int64)], [np.empty(0)]
        for patch in self.own:
            volumes = patch.signed_volumes().reshape(-1, CUBE).sum(axis=1)
            values.append(volumes / patch.each_mass.reshape(-1, CUBE).sum(axis=1))
            numbers.append(lattice.numbers(patch.origins))
        cubes = Table.sums(
            lattice.count, np.concatenate(numbers), np.concatenate(values), self.comm
        )
        steps = np.array(lattice.kind.steps)
        steps = np.concatenate([steps, -steps])
        for group in in_rounds(self.own, _ROUND, self.comm):
            around = [lattice.numbers(patch.origins[:, None] + steps).ravel() for patch in group]
            for patch, found in zip(group, _taken(cubes, "sum", around), strict=True):
                ahead, behind = found.reshape(-1, 2, 3).swapaxes(0, 1)
                patch.slopes = (ahead - behind) / 2


class GlassPatch(SheetPatch):
    """Tetrahedra whose corners are the particles with some `numbers`."""

    #: For each point, the volume per mass of the tetrahedra around it.
    volumes_per_mass: np.ndarray

    def __init__(self, tets: np.ndarray, numbers: np.ndarray, *arrays: np.ndarray) -> None:
        self._tets, self.numbers = tets, numbers
        super().__init__(*arrays)

    @property
    def tets(self) -> np.ndarray:
        return self._tets

    def rises(self) -> np.ndarray:
        corners = self.volumes_per_mass[self.tets]
        return corners[:, 1:] - corners[:, :1]


def _starting_particles(table: Table, loaded: Loaded) -> Population:
    """Return the particles at their initial positions, with all else as columns. Collective."""
    starts, spool = table.columns["initial"], Spool()
    values = *table.columns["position"].T, *table.columns["velocity"].T, table.numbers * 1.0
    columns = dict(zip(_COLUMNS, values, strict=True))
    spool.append({"position": starts, "mass": np.broadcast_to(1.0, len(starts)), **columns})
    particles = Population("initial", loaded.space, as_points, spool, loaded.machine)
    if lost := table.total - particles.distinct:
        raise ValueError(
            f"in the initial conditions, {lost:,} particles are at the same place as another, so "
            "they span no sheet; give those of one kind of particle, before any streams crossed"
        )
    return particles.subsample(loaded.subsample) if loaded.subsample else particles


class GlassPatches(Patches):
    """The sheet of a table with the column "initial". `shift` is the mean displacement.

    The density is taken to have been uniform, so a tetrahedron's mass follows its first volume.
    """

    own: Sequence[GlassPatch]

    def __init__(self, table: Table, shift: np.ndarray, loaded: Loaded) -> None:
        self._total_particles, space = table.total, loaded.space
        found: dict[tuple[float, ...], GlassPatch] = {}

        def work(patch: Patch) -> None:
            if not len(patch.tets):
                return
            used, tets = np.unique(patch.tets, return_inverse=True)
            starts, values = patch.points[used], patch.values[used]
            found[tuple(patch.points[patch.start])] = GlassPatch(
                tets.reshape(-1, 4).astype(np.uint32),
                values[:, 6].astype(np.int64),
                unwrapped(values[:, :3], starts + shift, space.size),
                values[:, 3:6].copy(),
                tet_volumes(patch.points, patch.tets),
            )

        particles = _starting_particles(table, loaded)
        sweep = Sweep("Tessellating the initial conditions", work, _COLUMNS)
        buckets = particles.buckets

        def tessellate(number: int) -> None:
            if buckets is None:
                tessellation = BlockTessellation(particles, loaded.reporter)
            else:  # the buckets' boxes are disjoint, so each tetrahedron comes once
                box = buckets.boxes[number]
                around = box + np.repeat([-4, 4], 3) * particles.spacing
                tessellation = BlockTessellation(particles, Reporter(), box, around)
            tessellation.allow(0)  # small blocks, of which none is kept
            tessellation.sweep(sweep)

        count = 1 if buckets is None else len(buckets.boxes)
        loaded.comm.share(count, tessellate, particles.services, lambda done: None)
        super().__init__([found[first] for first in sorted(found)], loaded)

    def _find_slopes(self) -> None:
        """Give each particle the volume per mass of all the tetrahedra around it."""
        numbers = np.concatenate([np.empty(0, np.int64), *(patch.numbers for patch in self.own)])
        totals = []
        for amounts in (SheetPatch.signed_volumes, lambda patch: patch.each_mass):
            parts = [np.bincount(one.tets.ravel(), amounts(one).repeat(4)) for one in self.own]
            values = np.concatenate([np.empty(0), *parts])
            sums = Table.sums(self._total_particles, numbers, values, self.comm)
            totals.append(sums.take("sum", numbers))
        ends = np.cumsum([len(patch.numbers) for patch in self.own], dtype=int)
        for patch, part in zip(self.own, np.split(totals[0] / totals[1], ends), strict=False):
            patch.volumes_per_mass = part
