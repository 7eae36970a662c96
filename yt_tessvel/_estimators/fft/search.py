"""Sample the Delaunay field without tessellating, where the particles far outnumber the nodes.

The tetrahedron that holds each node is searched for among all the particles, so the samples are
those of the whole tessellation. So are those on the spheres against which the mesh is checked.
"""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._geometry.delaunay.search import find_tetrahedra
from ..._geometry.space import EVERYWHERE
from .. import spheres
from ..job import Neighbourhood, Probe, Sampled
from ..mesh import Mesh
from ..particles.store import VELOCITY

#: The nodes along a side of the cube that one task fills.
_SIDE = 20
#: The most points whose tetrahedra may be in doubt. Each has that of a tessellation which is as
#: good, or that of the nearby particles alone.
_DOUBTFUL = 20
#: If the velocities span more than so many times θR, a few particles between the points of the
#: spheres could matter, and only exact averages would show it.
_WIDEST_RANGE = 100


class _InDoubt(Exception):
    """The search cannot stand in for the tessellation, as on a lattice."""


def sample(
    near: Neighbourhood, mesh: Mesh, columns: Sequence[str], probes: Sequence[Probe]
) -> Sampled | None:
    """Return what the Delaunay method's `sample` does, or None if it must tessellate after all."""
    sites, particles, doubts = near.estimator.sites, near.sites, []
    spanned = np.tile(near.fetched[3:] - near.fetched[:3] >= mesh.space.size, 2)
    known = np.where(spanned | (particles is sites.resident), EVERYWHERE, near.fetched)

    def values_at(names: Sequence[str], points: np.ndarray) -> np.ndarray:
        corners, weights, is_sure = find_tetrahedra(particles.tree, mesh.space, points, known)
        doubts.append(np.count_nonzero(~is_sure))
        if np.isnan(weights).any() or (doubts[-1] and sum(doubts) > _DOUBTFUL):
            raise _InDoubt
        values = particles.rows(names, corners.ravel()).reshape(*corners.shape, -1)
        return np.einsum("nc,nck->nk", weights, values)

    def fill(first: tuple[int, ...]) -> None:
        place = tuple(slice(i, min(i + _SIDE, n)) for i, n in zip(first, mesh.shape, strict=True))
        indices = np.moveaxis(np.mgrid[place], 0, -1)
        values = values_at(columns, mesh.origin + mesh.steps * indices.reshape(-1, 3)) - offsets
        for slab, column in zip(slabs, values.T, strict=True):
            slab[place] = column.reshape(indices.shape[:3])

    offsets, slabs = sites.means(columns), [np.empty(mesh.shape, np.float32) for _ in columns]
    velocity_at, step = partial(values_at, VELOCITY), float(mesh.steps.max())
    try:
        references = [spheres.reference(velocity_at, near, probe, step) for probe in probes]
        for probe, found in zip(probes, references, strict=True):
            flows = np.multiply(probe.weights, probe.radii) @ found[:, ::4].sum(axis=1)
            if sites.ranges(VELOCITY).max() > _WIDEST_RANGE * np.sqrt(np.mean(flows**2)):
                return None
        firsts = itertools.product(*(range(0, size, _SIDE) for size in mesh.shape))
        near.map("Sampling the field", fill, list(firsts))
    except _InDoubt:
        return None
    return Sampled(slabs, offsets, references, are_exact=False)
