"""Collect a field's values at the nodes of a mesh, from pieces on any thread and rank."""

import math
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ..._geometry.mesh.raster import Samples, View, place_samples
from ..._runtime.communicator import Communicator, Services
from ..._runtime.thread_pool import checkpoint
from .mesh import Mesh

#: The most nodes in the box that one call of a kernel covers.
_MOST = 1 << 21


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
