"""Look up the particles around a block: other blocks', other ranks', and periodic images."""

from collections.abc import Sequence

import numpy as np

from ..._geometry.delaunay.blocks import Ghosts
from ..._geometry.delaunay.ghosts import points_in_spheres, reach_of
from ..._geometry.kdtree import select
from ..._geometry.space import Space
from ..._runtime.communicator import Communicator, Services
from ..particles.store import Particles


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
