"""The eight-grid thinning of Bernardeau & van de Weygaert (1996).

Eight grids of one cell size are shifted by half a cell along each subset of the axes. A particle
is kept if it has the lowest ID in any of its eight cells.
"""

import itertools

import numpy as np

from ..._geometry.space import Space
from ..._runtime.communicator import Communicator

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
