"""The sheet of particles that started anywhere: the Delaunay tetrahedra of their first places."""

from collections.abc import Sequence

import numpy as np

from ..._geometry.overlap.integrals import tet_volumes
from ..loaded import LoadedParticles
from ..particles.decomposition import decompose
from ..particles.store import VELOCITY, Particles
from ..particles.subsampling import subsample_of
from ..tessellation import blocks
from .patches import Patch, Patches, unwrapped
from .table import Table

_COLUMNS = ("x", "y", "z", *VELOCITY, "number")


class GlassPatch(Patch):
    """Tetrahedra whose corners are the particles with some `numbers`."""

    #: For each point, the volume per mass of the tetrahedra around it.
    volumes_per_mass: np.ndarray

    def __init__(self, tets: np.ndarray, numbers: np.ndarray, *arrays: np.ndarray) -> None:
        self._tets, self.numbers = tets, numbers
        super().__init__(*arrays)

    @property
    def tets(self) -> np.ndarray:
        return self._tets

    def rises(self) -> np.ndarray:
        corners = self.volumes_per_mass[self.tets]
        return corners[:, 1:] - corners[:, :1]


def _starting_particles(table: Table, loaded: LoadedParticles) -> Particles:
    """Return the particles at their initial positions, with all else as columns. Collective."""
    comm, starts = loaded.comm, table.columns["initial"]
    values = *table.columns["position"].T, *table.columns["velocity"].T, table.numbers * 1.0
    columns = dict(zip(_COLUMNS, values, strict=True))
    columns["mass"] = np.broadcast_to(1.0, len(starts))
    particles = Particles(
        decompose(starts, columns, comm) if comm.size > 1 else starts, columns, comm
    )
    if lost := table.total - particles.total:
        raise ValueError(
            f"in the initial conditions, {lost:,} particles are at the same place as another, so "
            "they span no sheet; give those of one kind of particle, before any streams crossed"
        )
    return subsample_of(particles, loaded.subsample, comm) if loaded.subsample else particles


class GlassPatches(Patches):
    """The sheet of a table with the column "initial". `shift` is the mean displacement.

    The density is taken to have been uniform, so a tetrahedron's mass follows its first volume.
    """

    own: Sequence[GlassPatch]

    def __init__(self, table: Table, shift: np.ndarray, loaded: LoadedParticles) -> None:
        self._total_particles, space = table.total, loaded.space
        found: dict[int, GlassPatch] = {}

        def work(patch: blocks.Patch) -> None:
            if not len(patch.tets):
                return
            used, tets = np.unique(patch.tets, return_inverse=True)
            starts, values = patch.points[used], patch.values[used]
            found[patch.first + patch.start] = GlassPatch(
                tets.reshape(-1, 4).astype(np.uint32),
                values[:, 6].astype(np.int64),
                unwrapped(values[:, :3], starts + shift, space.size),
                values[:, 3:6].copy(),
                tet_volumes(patch.points, patch.tets),
            )

        particles = _starting_particles(table, loaded)
        tessellation = blocks.BlockTessellation(space, particles, loaded.comm, loaded.reporter)
        tessellation.allow(0)  # small blocks, of which none is kept
        tessellation.sweep(blocks.Sweep("Tessellating the initial conditions", work, _COLUMNS))
        super().__init__([found[first] for first in sorted(found)], loaded)

    def _find_slopes(self) -> None:
        """Give each particle the volume per mass of all the tetrahedra around it."""
        numbers = np.concatenate([np.empty(0, np.int64), *(patch.numbers for patch in self.own)])
        totals = []
        for amounts in (Patch.signed_volumes, lambda patch: patch.each_mass):
            parts = [np.bincount(one.tets.ravel(), amounts(one).repeat(4)) for one in self.own]
            values = np.concatenate([np.empty(0), *parts])
            sums = Table.sums(self._total_particles, numbers, values, self.comm)
            totals.append(sums.take("sum", numbers))
        ends = np.cumsum([len(patch.numbers) for patch in self.own], dtype=int)
        for patch, part in zip(self.own, np.split(totals[0] / totals[1], ends), strict=False):
            patch.volumes_per_mass = part
