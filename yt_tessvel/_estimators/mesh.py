"""A mesh over the box or a part of it, and putting particles or a field's samples on it."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._geometry.mesh.deposit import Axes, spreader
from .._geometry.mesh.raster import Samples, View, place_samples
from .._geometry.space import Space
from .._runtime.thread_pool import Threads, checkpoint
from .particles.store import Particles, Weigher

#: Offset of the mesh nodes, in steps, that keeps them off the planes of a particle lattice.
OFFSETS = np.sqrt([2.0, 3.0, 7.0]) % 1
#: The steps over which a field is faded out at each end of an axis that does not wrap: as a
#: rule, and in a tile, whose margins are measured again by its neighbours.
TAPER, TILE_TAPER = 6, 3
#: The most particles that a thread takes at once.
_PIECE = 1 << 14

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
    taper: int = TAPER

    @classmethod
    def over_box(cls, space: Space, shape: np.ndarray, offsets: np.ndarray | float) -> "Mesh":
        """Return a mesh over the whole box, with its first node `offsets` steps from the corner."""
        steps = space.size / shape
        return cls(space, offsets * steps, steps, tuple(shape.tolist()), space.periodic)

    @classmethod
    def covering(
        cls,
        space: Space,
        region: np.ndarray,
        step: float,
        taper: int = TAPER,
        cells: np.ndarray | None = None,
    ) -> "Mesh":
        """Return a mesh of at most this step over a region, with room for a field to fade out.

        It wraps along each axis where that takes fewer nodes. Along the others it spans a whole
        number of a grid's `cells`, if that adds little, so that an FFT can sum it on the grid.
        """
        margin = taper * 4 / 3 * step
        low = np.where(space.periodic, region[:3], np.clip(region[:3], 0, space.size)) - margin
        high = np.where(space.periodic, region[3:], np.clip(region[3:], 0, space.size)) + margin
        wraps = space.periodic & (high - low >= space.size)
        low, width = np.where(wraps, 0, low), np.where(wraps, space.size, high - low)
        if cells is not None:
            is_fine = ~wraps & (cells < width / 50) & (cells > step / 2)
            width = np.where(is_fine, np.ceil(width / cells) * cells, width)
        least = np.clip(np.ceil(width / step), 4, 2**30).astype(int)
        nx, ny, nz = map(fast_length, least.tolist())
        steps = width / (nx, ny, nz)
        return cls(space, low + OFFSETS * steps, steps, (nx, ny, nz), wraps, taper=taper)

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

    def visit(
        self, particles: Particles, threads: Threads, work: Callable[[slice, slice], None]
    ) -> None:
        """Call work(piece, planes) for the pieces of some particles near some planes.

        The planes are shared out among the threads, so that no two write to the same node.
        """
        tree, count = particles.tree, 2 * threads.workers
        nodes = np.array(tree.cut(_PIECE), dtype=int)

        def take(ends: tuple[int, int]) -> None:
            box = self.bounds
            box[[0, 3]] = self.origin[0] + self.steps[0] * np.array(ends)
            box += np.concatenate([-2 * self.steps, 2 * self.steps])
            for piece in tree.nodes[nodes[self.space.meeting(tree.boxes[nodes], box)], :2].tolist():
                work(slice(*piece), slice(*ends))

        ends = np.arange(count + 1) * self.shape[0] // count
        threads.map(take, itertools.pairwise(np.unique(ends).tolist()))

    def deposit(
        self,
        particles: Particles,
        weigh: Weigher,
        column: int,
        order: int,
        threads: Threads,
        onto: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return one weight per volume, spread on the nodes by a B-spline and added to `onto`."""
        nodes = np.zeros(self.shape) if onto is None else onto
        axes, volume = self.axes, self.steps.prod()

        def add(piece: slice, planes: slice) -> None:
            points, amounts = particles.tree.points[piece], weigh(piece)[:, column] / volume
            spreader(order)(points, amounts, axes, nodes[planes], planes.start)

        self.visit(particles, threads, add)
        return nodes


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
    """Fills an array of the mesh's shape for each column, from pieces of a field on any thread."""

    def __init__(self, mesh: Mesh, columns: int) -> None:
        self.slabs = [np.zeros(mesh.shape, np.float32) for _ in range(columns)]
        self._mesh, self._of_thread = mesh, threading.local()

    def add(self, box: np.ndarray, sample: Callable[[View, Samples], int]) -> None:
        """Set the nodes in a box that `sample` finds, on any thread.

        `sample` returns how many there are, and has written them if there was room.
        """
        for view, room in _views(self._mesh, box):
            checkpoint()
            found = room + 1
            while found > room:  # a node on a face may be found twice
                room = found
                found = sample(view, out := self._buffer(room))
            for slab, values in zip(self.slabs, out.values, strict=True):
                place_samples(slab.reshape(-1), out.nodes[:found], values)

    def _buffer(self, room: int) -> Samples:
        """Return this thread's room for samples, which is kept since fresh memory is slow."""
        kept = vars(self._of_thread)
        if kept.get("room", -1) < room:
            kept.update(room=room, samples=Samples.allocate(room, len(self.slabs)))
        return kept["samples"]
