"""Parts of the particles, which are the same in every run and for any number of ranks.

In the thinning of Bernardeau & van de Weygaert (1996), eight grids of one cell size are shifted by
half a cell along each subset of the axes. A particle is kept if it has the lowest ID in any of its
eight cells. A subsample is chosen at random, by the particles' positions.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from ..._geometry.space import Space
from ..._runtime.communicator import Communicator
from ..request import Subsample
from .spool import joined
from .store import Columns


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


def thinned(
    chunks: Iterable[Columns], space: Space, cell: float, comm: Communicator
) -> list[Columns]:
    """Return the particles of this rank's chunks that are kept, as no chunk or one. Collective."""
    cells = cells_across(space, cell)

    def halves(chunk: Columns) -> np.ndarray:
        found = (space.snap(chunk["position"]) * (2 * cells) / space.size).astype(np.int64)
        return np.minimum(found, 2 * cells - 1)

    def survivors(chunk: Columns) -> Columns:
        kept = _winners(halves(chunk), chunk["id"], space, cells)
        return {name: column[kept] for name, column in chunk.items()}

    # Whatever is kept among all particles is also kept among any of them.
    local: list[Columns] = []
    for chunk in chunks:
        local.append(survivors(chunk))
        if sum(len(each["id"]) for each in local) > 4 * len(local[0]["id"]):
            local = [survivors(joined(local))]
    local = [joined(local)] if local else []
    shares = comm.allgather([(halves(each), each["id"]) for each in local])
    cells_of_all, ids = map(np.concatenate, zip(*itertools.chain(*shares), strict=True))
    kept = _winners(cells_of_all, ids, space, cells)
    kept -= sum(len(found) for found, _ in itertools.chain(*shares[: comm.rank]))
    return [
        {name: column[kept[(kept >= 0) & (kept < len(column))]] for name, column in each.items()}
        for each in local
    ]


def _scrambled(points: np.ndarray) -> np.ndarray:
    """Return a pseudo-random 64-bit number for each point, by the mixing steps of SplitMix64."""
    state = np.zeros(len(points), np.uint64)
    for coordinate in (points + 0.0).view(np.uint64).T:
        state += coordinate + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def in_subsample(points: np.ndarray, subsample: Subsample) -> np.ndarray:
    """Return which points belong to one part of the particles."""
    return _scrambled(points) % np.uint64(subsample.parts) == subsample.part
