"""A mesh over the box or a part of it, of which each rank holds a slab of planes along x."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._geometry.mesh.deposit import Axes, spreader
from .._geometry.mesh.raster import Samples, View, place_samples
from .._geometry.space import Space
from .._runtime.communicator import Communicator, Services
from .._runtime.thread_pool import checkpoint
from .particles.store import Particles, Weigher

#: Offset of the mesh nodes, in steps, that keeps them off the planes of a particle lattice.
OFFSETS = np.sqrt([2.0, 3.0, 7.0]) % 1
#: The steps over which a field is faded out at each end of an axis that does not wrap.
TAPER = 6
#: The most particles that a thread takes at once, and that a rank sends at once.
_PIECE, _MESSAGE = 1 << 14, 1 << 18

#: The most nodes in the box that one call of a kernel covers.
_MOST = 1 << 21


def fast_length(least: int) -> int:
    """Return the first length from `least` on that has no prime factor over 11."""
    primes = 2 * 3 * 5 * 7 * 11
    return next(n for n in itertools.count(least) if pow(primes, n.bit_length(), n) == 0)


class Mesh(NamedTuple):
    """The nodes origin + i·steps. An axis that `wraps` spans one period of the box."""

    space: Space
    origin: np.ndarray
    steps: np.ndarray
    shape: tuple[int, int, int]
    wraps: np.ndarray
    #: The shifted samples that are averaged at each node, by a method that can interlace them.
    passes: int = 1

    @classmethod
    def over_box(cls, space: Space, shape: np.ndarray, offsets: np.ndarray | float) -> "Mesh":
        """Return a mesh over the whole box, with its first node `offsets` steps from the corner."""
        steps = space.size / shape
        return cls(space, offsets * steps, steps, tuple(shape.tolist()), space.periodic)

    @classmethod
    def covering(cls, space: Space, region: np.ndarray, step: float) -> "Mesh":
        """Return a mesh of at most this step over a region, with room for a field to fade out.

        It wraps along each axis where that takes fewer nodes.
        """
        margin = (TAPER + 2) * step
        low = np.where(space.periodic, region[:3], np.clip(region[:3], 0, space.size)) - margin
        high = np.where(space.periodic, region[3:], np.clip(region[3:], 0, space.size)) + margin
        wraps = space.periodic & (high - low >= space.size)
        low, width = np.where(wraps, 0, low), np.where(wraps, space.size, high - low)
        least = np.clip(np.ceil(width / step), 4, 2**30).astype(int)
        nx, ny, nz = map(fast_length, least.tolist())
        steps = width / (nx, ny, nz)
        return cls(space, low + OFFSETS * steps, steps, (nx, ny, nz), wraps)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> np.ndarray:
        """The box from the first node to one step past the last."""
        return np.concatenate([self.origin, self.origin + self.steps * self.shape])

    @property
    def axes(self) -> Axes:
        """The mesh's position, in the form that the kernels take."""
        periods = np.where(self.space.periodic, self.space.size, 0.0)
        cycles = np.where(self.wraps, self.shape, 0.0)
        return Axes(*(tuple(x.tolist()) for x in (self.origin, self.steps, periods, cycles)))

    def in_steps(self, x: np.ndarray, axis: int) -> np.ndarray:
        """Return how many steps past the first node some coordinates are, or their next images."""
        x = x - self.origin[axis]
        return (x % self.space.size[axis] if self.space.periodic[axis] else x) / self.steps[axis]

    def slabs(self, comm: Communicator, axis: int = 0) -> np.ndarray:
        """Return the first plane of each rank, and the end of the last rank's."""
        return np.arange(comm.size + 1) * self.shape[axis] // comm.size

    def empty_slab(self, comm: Communicator, kind: type = float) -> np.ndarray:
        """Return zeros for this rank's nodes."""
        return np.zeros((np.diff(self.slabs(comm))[comm.rank], *self.shape[1:]), kind)

    def visit(
        self, particles: Particles, comm: Communicator, work: Callable[[slice, slice], None]
    ) -> None:
        """Call work(piece, planes) for the pieces of this rank's particles near some planes.

        The planes are shared out among the threads, so that no two write to the same node.
        """
        tree, count = particles.tree, 2 * comm.workers
        nodes = np.array(tree.cut(_PIECE), dtype=int)

        def take(ends: tuple[int, int]) -> None:
            box = self.bounds
            box[[0, 3]] = self.origin[0] + self.steps[0] * np.array(ends)
            box += np.concatenate([-2 * self.steps, 2 * self.steps])
            for piece in tree.nodes[nodes[self.space.meeting(tree.boxes[nodes], box)], :2].tolist():
                work(slice(*piece), slice(*ends))

        ends = np.arange(count + 1) * self.shape[0] // count
        comm.map(take, itertools.pairwise(np.unique(ends).tolist()))

    def deposit(
        self, particles: Particles, weigh: Weigher, column: int, order: int, comm: Communicator
    ) -> np.ndarray:
        """Return this rank's slab of one weight per volume, spread by a B-spline. Collective."""
        slab, axes, volume = self.empty_slab(comm), self.axes, self.steps.prod()

        def add(piece: slice, planes: slice) -> None:
            points, amounts = particles.tree.points[piece], weigh(piece)[:, column] / volume
            spreader(order)(points, amounts, axes, slab[planes], planes.start)

        if comm.size == 1:
            self.visit(particles, comm, add)
            return slab
        first = int(self.slabs(comm)[comm.rank])
        for points, amounts in self._arrivals(particles, weigh, column, order, comm):
            if len(slab):
                spreader(order)(points, amounts / volume, axes, slab, first)
        return slab

    def _arrivals(
        self, particles: Particles, weigh: Weigher, column: int, order: int, comm: Communicator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the positions and weights of all ranks' particles that touch this rank's slab."""
        pieces = particles.pieces(_MESSAGE)
        pieces += [slice(0, 0)] * (max(comm.allgather(len(pieces))) - len(pieces))
        for piece in pieces:
            points, amounts = particles.tree.points[piece], weigh(piece)[:, column]
            below = np.floor(self.in_steps(points[:, :1], 0)).astype(int)
            planes = below + np.arange(order) + 1 - order // 2
            planes = planes % self.shape[0] if self.wraps[0] else planes
            holders = np.searchsorted(self.slabs(comm), planes, side="right") - 1
            shares = [np.empty(0, int)] * comm.size
            for rank in np.intersect1d(holders, np.arange(comm.size)):
                shares[rank] = np.flatnonzero((holders == rank).any(axis=1))
            yield from comm.alltoall([(points[share], amounts[share]) for share in shares])


def _views(mesh: Mesh, box: np.ndarray) -> Iterator[tuple[View, int]]:
    """Yield parts of the mesh that cover all images of a box, each with its number of nodes."""
    space, bounds = mesh.space, mesh.bounds
    low, high = (np.where(mesh.wraps, 0, x) for x in (bounds[:3] - box[3:], bounds[3:] - box[:3]))
    for shift in space.shifts_within(low, high):
        origin = mesh.origin - shift
        first = np.floor((box[:3] - origin) / mesh.steps)
        last = np.ceil((box[3:] - origin) / mesh.steps)
        first = np.where(mesh.wraps, first, np.maximum(first, 0))
        last = np.where(mesh.wraps, last, np.minimum(last, np.array(mesh.shape) - 1))
        if (first > last).any():
            continue
        plane = int((last - first + 1)[1:].prod())
        thickness = math.ceil(_MOST / plane)
        for x in np.arange(first[0], last[0] + 1, thickness):
            end = min(x + thickness - 1, last[0])
            ends = (x, *first[1:]), (end, *last[1:])
            view = View(tuple(origin), tuple(1 / mesh.steps), *ends, mesh.shape)
            yield view, plane * int(end - x + 1)


class Rasterizer:
    """Fills this rank's slab of each column. The run that calls `add` must offer its `services`."""

    def __init__(self, mesh: Mesh, columns: int, comm: Communicator) -> None:
        self.slabs = [mesh.empty_slab(comm, np.float32) for _ in range(columns)]
        self._mesh, self._comm, self._of_thread = mesh, comm, threading.local()
        self._firsts = mesh.slabs(comm) * mesh.shape[1] * mesh.shape[2]

    @property
    def services(self) -> Services:
        """What other ranks call to hand over the samples of this rank's slab."""
        return {"place": self._place}

    def add(self, box: np.ndarray, sample: Callable[[View, Samples], int]) -> None:
        """Set the nodes in a box that `sample` finds, on any thread.

        `sample` writes as many as there is room for, and returns how many there are in all.
        """
        for view, room in _views(self._mesh, box):
            checkpoint()
            found = room + 1
            while found > room:  # a node on a face may be found twice
                room = found
                found = sample(view, out := self._buffer(room))
            self._deliver(Samples(out.nodes[:found], out.values[:found]))

    def _buffer(self, room: int) -> Samples:
        """Return this thread's room for samples, which is kept since fresh memory is slow."""
        kept = getattr(self._of_thread, "samples", None)
        if kept is None or len(kept.nodes) < room:
            values = np.empty((room, len(self.slabs)), np.float32)
            kept = self._of_thread.samples = Samples(np.empty(room, np.int64), values)
        return kept

    def _place(self, samples: Samples) -> None:
        for column, slab in enumerate(self.slabs):
            place_samples(slab.reshape(-1), self._firsts[self._comm.rank], samples, column)

    def _deliver(self, samples: Samples) -> None:
        """Send each sample to the rank that holds its node."""
        if self._comm.size == 1:
            return self._place(samples)
        holders = np.searchsorted(self._firsts, samples.nodes, side="right") - 1
        shares = {rank: holders == rank for rank in np.flatnonzero(np.bincount(holders)).tolist()}
        calls = {r: (Samples(samples.nodes[at], samples.values[at]),) for r, at in shares.items()}
        self._comm.call_remote(calls, "place")
