"""The sheet's mean velocity and dispersion at the nodes of a mesh."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._geometry.sheet.raster import Tile, add_to_tile
from ..fft.mesh import Mesh
from .patches import Patches
from .points import dispersion

_SIDE = 80  # the most nodes along a side of the part of a mesh that one task fills


def _spans(first: int, stop: int) -> list[tuple[int, int]]:
    """Return nearly equal parts of a range."""
    ends = np.linspace(first, stop, -(-(stop - first) // _SIDE) + 1).astype(int).tolist()
    return list(itertools.pairwise(ends))


def sample_nodes(patches: Patches, mesh: Mesh, which: Sequence[int]) -> list[np.ndarray]:
    """Return this rank's slabs of some of the columns of `PointSums.means`. Collective."""
    comm = patches.comm
    slabs = [mesh.empty_slab(comm, np.float32) for _ in which]
    start, end = mesh.slabs(comm)[comm.rank : comm.rank + 2].tolist()

    def fill(spans: tuple[tuple[int, int], ...]) -> None:
        first, stop = np.transpose(spans)
        sums = np.zeros((*(stop - first), 4))
        tile = Tile(*map(tuple, (mesh.origin, mesh.steps, first * 1.0, stop - 1.0)), sums)  # type: ignore[call-arg]
        energies = np.zeros(sums.size // 4) if 3 in which else None
        box = (mesh.origin + mesh.steps * [first, stop - 1]).ravel()
        for patch, shift in patches.meeting(box):
            add_to_tile(patches.streams(patch), shift, tile, energies)
        density, momentum = sums.reshape(-1, 4)[:, 0], sums.reshape(-1, 4)[:, 1:]
        density[density == 0] = 1  # a node that rounding left out moves with the drift
        place = tuple(map(slice, first - (start, 0, 0), stop - (start, 0, 0)))
        for slab, column in zip(slabs, which, strict=True):
            if energies is not None and column == 3:
                values = dispersion(density, energies, momentum / density[:, None])
            else:
                values = momentum[:, column] / density
            slab[place] = values.reshape(sums.shape[:3])

    spans = _spans(start, end), _spans(0, mesh.shape[1]), _spans(0, mesh.shape[2])
    patches.run("Sampling the sheet", fill, list(itertools.product(*spans)))
    return slabs
