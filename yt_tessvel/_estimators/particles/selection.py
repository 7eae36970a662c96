"""Parts of the particles, which are the same in every run and for any number of ranks.

In the thinning of Bernardeau & van de Weygaert (1996), eight grids of one cell size are shifted by
half a cell along each subset of the axes. A particle is kept if it has the lowest ID in any of its
eight cells. A subsample is chosen at random, by the particles' positions.
"""

import itertools

import numpy as np

from ..._errors import TooFewParticles
from ..._geometry.space import Space
from ..._runtime.communicator import Communicator
from ..request import Subsample
from .store import Particles

_PIECE = 1 << 20


def cells_across(space: Space, cell: float) -> np.ndarray:
    """Return the number of cells along each axis: a whole one, so that the grids wrap."""
    return np.maximum(np.rint(space.size / cell), 1).astype(np.int64)


def _firsts(cells: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return the first row in which each cell appears."""
    return np.unique(np.ravel_multi_index(tuple(cells.T), tuple(shape)), return_index=True)[1]


def _winners(halves: np.ndarray, ids: np.ndarray, space: Space, cells: np.ndarray) -> np.ndarray:
    """Return which particles are kept, given the half-cell that each is in."""
    order = np.argsort(ids, kind="stable")
    order = order[np.sort(_firsts(halves[order], 2 * cells))]
    kept = np.zeros(len(ids), bool)
    for shift in itertools.product((0, 1), repeat=3):
        shifted = (halves[order] + shift) // 2
        shifted = np.where(space.periodic, shifted % cells, shifted)
        kept[order[_firsts(shifted, cells + 1)]] = True
    return np.flatnonzero(kept)


def thin_out(
    points: np.ndarray, ids: np.ndarray, space: Space, cell: float, comm: Communicator
) -> np.ndarray:
    """Return the indices of this rank's particles that are kept. Collective."""
    cells = cells_across(space, cell)

    def halves(which: slice | np.ndarray) -> np.ndarray:
        found = (points[which] * (2 * cells) / space.size).astype(np.int64)
        return np.minimum(found, 2 * cells - 1)

    def survivors(start: int) -> np.ndarray:
        piece = slice(start, start + _PIECE)
        return start + _winners(halves(piece), ids[piece], space, cells)

    # Whatever is kept among all particles is also kept among any of them.
    local = np.concatenate([np.empty(0, int), *comm.map(survivors, range(0, len(ids), _PIECE))])
    shares = comm.allgather((halves(local), ids[local]))
    cells_of_all, ids_of_all = map(np.concatenate, zip(*shares, strict=True))
    kept = _winners(cells_of_all, ids_of_all, space, cells)
    kept -= sum(len(share) for _, share in shares[: comm.rank])
    return local[kept[(kept >= 0) & (kept < len(local))]]


def _scrambled(points: np.ndarray) -> np.ndarray:
    """Return a pseudo-random 64-bit number for each point, by the mixing steps of SplitMix64."""
    state = np.zeros(len(points), np.uint64)
    for coordinate in (points + 0.0).view(np.uint64).T:
        state += coordinate + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def subsample_of(particles: Particles, subsample: Subsample, comm: Communicator) -> Particles:
    """Return the particles whose scrambled positions fall in one part. Collective."""
    points, kept = particles.tree.points, [np.empty(0, int)]
    for piece in particles.pieces(1 << 18):
        parts = _scrambled(points[piece]) % np.uint64(subsample.parts)
        kept.append(piece.start + np.flatnonzero(parts == subsample.part))
    which = np.concatenate(kept)
    if not sum(comm.allgather(len(which))):
        raise TooFewParticles(
            f"one part in {subsample.parts} of the {particles.total} particles is empty; "
            "there are too few to subsample"
        )
    columns = {name: particles.column(name, which) for name in particles.given}
    return Particles(points[which], columns, comm)
