"""All the particles of a flow: what is known of them as a whole, and those near any region."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import TooFewParticles
from ..._geometry.hull import Hull, extremes
from ..._geometry.space import Space
from ..._runtime.communicator import Communicator, Services
from ..._runtime.garbage import release_freed_memory
from ..._runtime.resources import Budget
from ..box import Box
from ..reporter import Reporter
from ..request import Subsample
from .buckets import Buckets, Snap, images, meeting
from .selection import in_subsample, thinned
from .spool import Spool, common_kinds
from .store import Particles

#: The most memory that one tile takes, so that a large job has many tiles to share and resume.
LARGEST_TILE = 2 << 30
#: The bytes that a particle takes beyond its columns as read, while it is sorted into a tree.
SORTING_BYTES = 28


class Machine(NamedTuple):
    """What the engine may use: the ranks, their memory and scratch folder, and the user's ear."""

    comm: Communicator
    budget: Budget
    scratch: Path | None
    reporter: Reporter

    @property
    def rows(self) -> int:
        """The number of particles that a pass over all of them takes at a time."""
        return min(max(self.budget.room // 1000, 1 << 13), 1 << 19)

    def holds_tree(self, count: float, size: float) -> bool:
        """Return whether so many particles of so many bytes leave half the room free."""
        return size + count * SORTING_BYTES <= self.budget.room / 2

    def holds_buckets(self, size: float) -> bool:
        """Return whether so many bytes fit in memory beside the largest tile."""
        room = self.budget.room
        return size <= max((room - LARGEST_TILE) / 2, room / 16 if self.comm.size > 1 else 0)

    def spool(self, expected: float = 0) -> Spool:
        """Return an empty spool for about so many particles on this rank."""

        def fits(count: float, size: float) -> bool:
            return self.holds_tree(count, size) or self.holds_buckets(size)

        return Spool(fits, self.scratch, expected, self.comm.sharers)


class Population:
    """The particles of all ranks' spools, which it empties. Making one is collective.

    If they fit in one process, `resident` is their tree. Otherwise they are in `buckets`. The
    `name` tells its service from those of other populations, and `snap` gives the points.
    """

    def __init__(self, name: str, space: Space, snap: Snap, spool: Spool, machine: Machine) -> None:
        self.space, self.machine, comm = space, machine, machine.comm
        self.resident: Particles | None = None
        self.buckets: Buckets | None = None
        with closing(spool):
            self._summarise(spool, snap)
            kinds = common_kinds(spool, comm)
            #: The bytes of a particle in memory, at most.
            self.particle_bytes = SORTING_BYTES + sum(
                kind.itemsize * (3 if name == "position" else 1)
                for name, kind in kinds.items()
                if name == "position" or self._lows[name] < self._highs[name]
            )
            #: Whether one process could hold them all. Tiles are planned by this, for any ranks.
            self.is_small = self.total * self.particle_bytes <= machine.budget.room / 2
            if self.is_small and comm.size == 1:
                self._make_resident(spool, kinds, snap)
            else:
                self._make_buckets(name, spool, snap)
        release_freed_memory()

    @property
    def nbytes(self) -> int:
        """The memory that it takes on this rank."""
        return self.resident.nbytes if self.buckets is None else self.buckets.nbytes  # type: ignore[union-attr]

    @property
    def services(self) -> Services:
        """What other ranks call to fetch this rank's particles."""
        return {} if self.buckets is None else {self.buckets.name: self.buckets.serve}

    @property
    def volume(self) -> float:
        """The volume of the box, or of the particles' hull along its open axes."""
        periods = float(self.space.size[self.space.periodic].prod())
        return periods * self.hull.measure if self.hull else periods

    @property
    def spacing(self) -> float:
        """The mean distance between the particles."""
        return (self.volume / self.total) ** (1 / 3)

    @cached_property
    def distinct(self) -> int:
        """The number of particles once coincident ones are merged. Asking first is collective."""
        return sum(self.machine.comm.allgather(sum(len(part) for part in self.parts())))

    def means(self, names: Sequence[str]) -> np.ndarray:
        """Return some columns' means, rounded so that the order of summation is lost."""
        low, sums = (
            np.array([of[name] for name in names], float) for of in (self._lows, self._sums)
        )
        step = self.ranges(names) / 1021
        return low + step * np.floor((sums / self.read - low) / np.where(step > 0, step, 1) + 0.382)

    def ranges(self, names: Sequence[str]) -> np.ndarray:
        """Return the greatest value of some columns less the least."""
        return np.array([float(self._highs[name]) - float(self._lows[name]) for name in names])

    def count_in(self, region: np.ndarray) -> float:
        """Return about how many particles have an image in a region."""
        count = 0.0
        for box in images(self.space, region):
            near = meeting(self._boxes, box)
            low, high = self._boxes[near, :3], self._boxes[near, 3:]
            overlap = np.minimum(high, box[3:]) - np.maximum(low, box[:3])
            count += self._counts[near] @ ((overlap + 1e-15) / (high - low + 1e-15)).prod(axis=1)
        return float(count)

    def near(self, region: np.ndarray) -> Particles:
        """Return all the particles if they are resident, and otherwise just those in a region."""
        if self.buckets is None:
            assert self.resident is not None
            return self.resident
        boxes = images(self.space, region)
        numbers = np.flatnonzero(np.any([meeting(self._boxes, box) for box in boxes], axis=0))
        return Particles(*self.buckets.fetch(numbers, boxes), self.machine.comm.threads)

    def parts(self) -> Iterator[Particles]:
        """Yield this rank's share of the particles, in parts that fit in memory."""
        if self.resident is not None:
            yield self.resident
        for numbers in self.buckets.own_batches() if self.buckets else ():
            assert self.buckets is not None
            yield Particles(*self.buckets.fetch(numbers), self.machine.comm.threads)

    def subsample(self, subsample: Subsample) -> Population:
        """Return a random part of the particles. Collective."""
        comm = self.machine.comm
        with closing(self.machine.spool(self.total / comm.size / subsample.parts)) as spool:
            for part in self.parts():
                for piece in part.pieces(1 << 18):
                    is_kept = in_subsample(part.tree.points[piece], subsample)
                    kept = piece.start + np.flatnonzero(is_kept)
                    columns = {name: part.column(name, kept) for name in part.columns}
                    spool.append({"position": part.tree.points[kept], **columns})
            if not any(comm.allgather(spool.count)):
                raise TooFewParticles(
                    f"one part in {subsample.parts} of the {self.total} particles is empty; "
                    "there are too few to subsample"
                )
            return Population("subsample", self.space, as_points, spool, self.machine)

    def _summarise(self, spool: Spool, snap: Snap) -> None:
        """Find the count, each column's sum and range, and the hull at open edges. Collective."""
        open_axes, found = ~self.space.periodic, []
        corners = [np.empty((0, open_axes.sum()))]
        for chunk in spool.chunks(self.machine.rows):
            columns = {name: column for name, column in chunk.items() if name != "position"}
            found.append({k: (c.min(), c.max(), c.sum(dtype=float)) for k, c in columns.items()})
            if open_axes.any():
                corners.append(extremes(snap(chunk["position"]), open_axes))
        counts, shares, hulls = zip(
            *self.machine.comm.allgather((spool.count, found, np.concatenate(corners))), strict=True
        )
        found = [each for share in shares for each in share]
        self._lows = {name: min(each[name][0] for each in found) for name in found[0]}
        self._highs = {name: max(each[name][1] for each in found) for name in found[0]}
        self._sums = {name: math.fsum(each[name][2] for each in found) for name in found[0]}
        #: The number that were read, and that number less any coincident ones that were noticed.
        self.read = self.total = sum(counts)
        self.mass = self._sums["mass"]
        #: The region in which the field is known, or None in a periodic box.
        self.hull = Hull(np.concatenate(hulls), open_axes) if open_axes.any() else None

    def _make_resident(self, spool: Spool, kinds: dict[str, np.dtype], snap: Snap) -> None:
        threads = self.machine.comm.threads
        columns = spool.whole(kinds, snap, threads)
        self.resident = Particles(columns.pop("position"), columns, threads)
        self.total, tree = len(self.resident), self.resident.tree
        nodes = tree.cut(max(self.total >> 8, 512))
        self._boxes, self._counts = tree.boxes[nodes], np.diff(tree.nodes[nodes, :2])[:, 0]

    def _make_buckets(self, name: str, spool: Spool, snap: Snap) -> None:
        comm, _, scratch, reporter = machine = self.machine
        self.buckets = Buckets(name, self.space, snap, comm, spool, machine.rows)
        size = max(comm.allgather(self.buckets.size))
        on_disk = not (self.is_small or machine.holds_buckets(size))
        if on_disk:
            reporter.info(
                f"The {self.total:,} particles do not fit in memory, so they are sorted into "
                f"tiles in {scratch or 'the scratch folder of the system'}."
            )
        self.buckets.fill(spool, on_disk, scratch, reporter)
        self._boxes, self._counts = self.buckets.boxes, self.buckets.counts


def as_points(positions: np.ndarray) -> np.ndarray:
    """Return stored positions that are on the coordinate lattice already, as a `Snap` does."""
    return positions.astype(float)


def populations(
    spool: Spool, box: Box, thin: float | None, machine: Machine
) -> tuple[Population, Population]:
    """Return all the particles that were read, and those that are tessellated. Collective.

    The box is widened along its open axes to hold every particle.
    """
    left, right, comm = box.left.copy(), box.right.copy(), machine.comm
    for axis in np.flatnonzero(~box.periodic):
        along = (chunk["position"][:, axis] for chunk in spool.chunks(machine.rows))
        ends = [left[axis], right[axis], *(end for x in along for end in (x.min(), x.max()))]
        ends = comm.allgather((min(ends), max(ends)))
        left[axis], right[axis] = np.min(ends), np.max(ends)
    space, sites = Space(left, right, box.periodic), None
    if thin is not None:
        with closing(machine.spool()) as kept:
            for chunk in thinned(spool.chunks(machine.rows), space, thin / space.unit, comm):
                kept.append(chunk)
            sites = Population("sites", space, space.snap, kept, machine)
    everything = Population("everything", space, space.snap, spool, machine)
    return everything, sites or everything
