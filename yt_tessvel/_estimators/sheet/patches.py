"""The sheet as patches of tetrahedra. Each rank keeps a share, and can borrow any other."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..._geometry.overlap.integrals import tet_volumes
from ..._geometry.sheet.tetrahedra import TWIG, Streams, group_boxes
from ..._geometry.vectors import Point
from ..._runtime.thread_pool import checkpoint
from ..loaded import LoadedParticles
from ..particles.store import VELOCITY, column_means

_BORROWED = 96  # patches of other ranks that are kept during a pass


class Patch(ABC):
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

    def __init__(self, own: Sequence[Patch], loaded: LoadedParticles) -> None:
        self.own, self.space, self.comm = own, loaded.space, loaded.comm
        self._reporter, particles = loaded.reporter, (loaded.parent or loaded).everything
        boxes = self.comm.allgather(np.reshape([patch.box for patch in own], (-1, 6)))
        self._boxes, self._firsts = np.concatenate(boxes), np.cumsum([0, *map(len, boxes)])
        #: About the mean velocity. The streams' velocities are given relative to it.
        self.drift = column_means(particles, VELOCITY, self.comm)
        most = max(self.comm.allgather(max((len(patch.points) for patch in own), default=0)))
        self._drifts = np.tile(self.drift, most)  # far quicker to subtract than a broadcast row
        pieces = particles.pieces(1 << 18)
        mass = self._total([particles.column("mass", piece).sum() for piece in pieces])
        factor = mass / self._total([patch.each_mass.sum() for patch in own])
        for patch in own:
            patch.masses = patch.masses * factor
        self._has_slopes = False

    def _total(self, values: list[float]) -> float:
        """Return the sum of all ranks' values, which does not depend on their order."""
        return math.fsum(itertools.chain(*self.comm.allgather(values)))

    @abstractmethod
    def _find_slopes(self) -> None:
        """Give the patches what `Patch.rises` needs. Collective."""

    def need_slopes(self) -> None:
        """Prepare for the gradients of the streams' densities, once. Collective."""
        if not self._has_slopes:
            self._find_slopes()
            self._has_slopes = True

    def streams(self, patch: Patch) -> Streams:
        """Return a patch as the kernels take it."""
        velocities = (patch.velocities.ravel() - self._drifts[: patch.velocities.size]).reshape(
            -1, 3
        )
        return Streams(patch.points, velocities, patch.tets, patch.masses, patch.twigs)

    def meeting(self, box: np.ndarray) -> Iterator[tuple[Patch, Point]]:
        """Yield each patch with each periodic shift that takes it into a box, within `run`."""
        size = self.space.size
        numbers = np.flatnonzero(self.space.meeting(self._boxes, box))
        first = np.ceil((box[:3] - self._boxes[numbers, 3:]) / size - 1e-14).astype(int)
        stop = np.floor((box[3:] - self._boxes[numbers, :3]) / size + 1e-14).astype(int) + 1
        x, y, z = size.tolist()
        for number, low, high in zip(numbers.tolist(), first.tolist(), stop.tolist(), strict=True):
            checkpoint()
            place = number - self._firsts[self.comm.rank]
            patch = self.own[place] if 0 <= place < len(self.own) else self._borrow(number)
            for i, j, k in itertools.product(*map(range, low, high)):
                yield patch, (i * x, j * y, k * z)

    def _fetch(self, number: int) -> Patch:
        """Return a patch that another rank keeps."""
        rank = int(np.searchsorted(self._firsts, number, side="right")) - 1
        return self.comm.call_remote({rank: (number - int(self._firsts[rank]),)}, "patch")[0]

    def run(self, title: str, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results of some work on each of this rank's items. Collective."""
        results: dict[int, Any] = {}

        def task(i: int) -> None:
            results[i] = work(items[i])

        def tick() -> None:
            self._reporter.progress(title, min(len(results), len(items) - 1), len(items))

        tasks = [partial(task, i) for i in range(len(items))]
        self._borrow = lru_cache(_BORROWED)(self._fetch)
        try:
            self.comm.run(tasks, tick, {"patch": self.own.__getitem__})
        finally:
            del self._borrow
        self._reporter.progress(title, len(items), len(items))
        return [results[i] for i in range(len(items))]


def unwrapped(positions: np.ndarray, starts: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the periodic images of some positions that are nearest to where they started."""
    return positions + size * np.rint((starts - positions) / size)
