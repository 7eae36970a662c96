"""Find from the particles alone where the velocity changes fastest, so that a mesh errs most.

All of it rests on the least and greatest velocity in the cells of a coarse mesh. Those see a
single fast particle, and are the same to the last bit for any number of threads and ranks.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..._geometry.kdtree import select
from ..._geometry.mesh.deposit import widen_ranges
from ..._geometry.space import NOWHERE, Space
from ..._runtime.communicator import Communicator
from ..particles.store import VELOCITY, Particles
from .mesh import Mesh

_MOST_CELLS = 100**3
_SPOTS = 12
#: So small a share of empty cells parts no neighbouring particles, and is not filled.
_FEW_EMPTY = 0.1


class Spot(NamedTuple):
    """A particle that moves unlike its neighbours, and its cell's share of all the roughness."""

    position: np.ndarray
    share: float


class Roughness:
    """The range of the velocity in each cell of a mesh over a region. Making one is collective."""

    def __init__(
        self,
        particles: Particles,
        space: Space,
        region: np.ndarray,
        step: float,
        comm: Communicator,
    ) -> None:
        self._particles, self._comm = particles, comm
        self.mesh = Mesh.covering(space, region, step)
        while self.mesh.size > _MOST_CELLS:
            step *= 1.1 * (self.mesh.size / _MOST_CELLS) ** (1 / 3)
            self.mesh = Mesh.covering(space, region, step)
        #: The greatest v and −v in each cell, or −∞.
        self._extremes = _extremes(self.mesh, particles, comm)

    def at_nodes(self) -> np.ndarray:
        """Return the squared range of v over the eight cells about each node."""
        extremes = self._extremes
        for axis, wraps in enumerate(self.mesh.wraps):
            before = np.arange(self.mesh.shape[axis]) - 1
            before = extremes.take(before, axis, mode="wrap" if wraps else "clip")
            extremes = np.maximum(extremes, before, out=before)
        return _squared_range(extremes)

    def spots(self) -> list[Spot]:
        """Return the oddest particle in each of the roughest cells. Collective."""
        squares = _squared_range(self._extremes).ravel()
        least = np.partition(squares, -_SPOTS)[-_SPOTS]
        cells = np.flatnonzero(squares > least)
        if not len(cells):  # many are equally rough
            cells = np.flatnonzero((squares == least) & (squares > 0))[:_SPOTS]
        offers = self._comm.allgather([self._oddest(cell) for cell in cells.tolist()])
        best = (max(each) for each in zip(*offers, strict=True))
        shares = squares[cells] / (squares.sum() or 1)
        return [Spot(np.array(b[1:]), s) for b, s in zip(best, shares, strict=True) if b[0] >= 0]

    def _oddest(self, cell: int) -> tuple[float, ...]:
        """Return this rank's greatest |v − the surrounding flow|² in a cell, and where it is."""
        mesh, tree = self.mesh, self._particles.tree
        index = np.array(np.unravel_index(cell, mesh.shape))
        around = self._extremes[np.ix_(*(index[:, None] + [-1, 0, 1]) % np.c_[list(mesh.shape)])]
        around = around[np.isfinite(around[..., 0])]
        flow = np.median(around[:, :3] - around[:, 3:], axis=0) / 2
        low = mesh.origin + index * mesh.steps
        box, best = np.concatenate([low, low + mesh.steps]), (-1.0,)
        for shift in mesh.space.shifts_within(box[:3], box[3:]):
            if len(found := select(tree, tuple(shift), box, NOWHERE, len(tree.points))):
                oddness = ((self._particles.rows(VELOCITY, found) - flow) ** 2).sum(axis=1)
                ties = tree.points[found[oddness == oddness.max()]]
                best = max(best, (oddness.max(), *ties[np.lexsort(ties.T[::-1])[-1]]))
        return best


def _extremes(mesh: Mesh, particles: Particles, comm: Communicator) -> np.ndarray:
    """Return the greatest v and −v in each cell of a mesh. Collective.

    If many cells are empty, each takes the values of the nearest that is not.
    """
    extremes, axes = np.full((*mesh.shape, 6), -np.inf), mesh.axes

    def widen(piece: slice, planes: slice) -> None:
        points, velocities = particles.tree.points[piece], particles.rows(VELOCITY, piece)
        widen_ranges(points, velocities, axes, extremes[planes], planes.start)

    mesh.visit(particles, comm, widen)
    if comm.size > 1:
        own = np.nonzero(np.isfinite(extremes[..., 0]))
        for cells, found in comm.allgather((own, extremes[own])):
            extremes[cells] = np.maximum(extremes[cells], found)
    empty = np.isinf(extremes[..., 0])
    if empty.all():
        return np.zeros_like(extremes)
    if empty.mean() > _FEW_EMPTY:
        nearest = scipy.ndimage.distance_transform_edt(
            empty, return_distances=False, return_indices=True
        )
        extremes[empty] = extremes[tuple(index[empty] for index in nearest)]
    return extremes


def _squared_range(extremes: np.ndarray) -> np.ndarray:
    """Return the sum over the components of (greatest − least)², or 0 in an empty cell."""
    ranges = (extremes[..., :3] + extremes[..., 3:]).clip(0)
    return np.einsum("...k,...k->...", ranges, ranges)
