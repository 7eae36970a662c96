"""A mesh over the box or a part of it, of which each rank holds a slab of planes along x."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._geometry.mesh.mesh_kernels import spread
from ..._geometry.space import Space
from ..._runtime.communicator import Communicator
from ..particles.store import Particles, Weigher

_PIECE = 1 << 18


class Mesh(NamedTuple):
    """The nodes origin + i·steps. An axis that `wraps` spans one period of the box."""

    space: Space
    origin: np.ndarray
    steps: np.ndarray
    shape: tuple[int, int, int]
    wraps: np.ndarray

    @classmethod
    def over_box(cls, space: Space, shape: np.ndarray, offsets: np.ndarray | float) -> "Mesh":
        """With the first node `offsets` steps from the corner."""
        steps = space.size / shape
        return cls(space, offsets * steps, steps, tuple(shape.tolist()), space.periodic)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> np.ndarray:
        return np.concatenate([self.origin, self.origin + self.steps * self.shape])

    def slabs(self, comm: Communicator, axis: int = 0) -> np.ndarray:
        """The first plane of each rank, and the end of the last."""
        return np.arange(comm.size + 1) * self.shape[axis] // comm.size

    def empty_slab(self, comm: Communicator, kind: type = float) -> np.ndarray:
        return np.zeros((np.diff(self.slabs(comm))[comm.rank], *self.shape[1:]), kind)

    def deposit(
        self, particles: Particles, weigh: Weigher, column: int, order: int, comm: Communicator
    ) -> np.ndarray:
        """This rank's slab of one weight per volume, spread by a B-spline. Collective."""
        slab, first = self.empty_slab(comm), int(self.slabs(comm)[comm.rank])
        periods = np.where(self.wraps, self.shape, 0)
        for places, amounts in self._arrivals(particles, weigh, column, order, comm):
            if len(slab):
                spread(places, amounts / self.steps.prod(), order, periods, slab, first)
        return slab

    def _arrivals(
        self, particles: Particles, weigh: Weigher, column: int, order: int, comm: Communicator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The places and weights of all ranks' particles that touch this rank's slab."""
        pieces = particles.pieces(_PIECE)
        pieces += [slice(0, 0)] * (max(comm.allgather(len(pieces))) - len(pieces))
        for piece in pieces:
            places = particles.tree.points[piece] - self.origin
            for axis in np.flatnonzero(self.space.periodic & ~self.wraps):
                places[:, axis] %= self.space.size[axis]
            places /= self.steps
            amounts = weigh(piece)[:, column]
            if comm.size == 1:
                yield places, amounts
                continue
            planes = np.floor(places[:, :1]).astype(int) + np.arange(order) + 1 - order // 2
            planes = planes % self.shape[0] if self.wraps[0] else planes
            holders = np.searchsorted(self.slabs(comm), planes, side="right") - 1
            shares = [np.empty(0, int)] * comm.size
            for rank in np.intersect1d(holders, np.arange(comm.size)):
                shares[rank] = np.flatnonzero((holders == rank).any(axis=1))
            yield from comm.alltoall([(places[share], amounts[share]) for share in shares])
