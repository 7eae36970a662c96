"""The sheet of particles that started on a lattice: six tetrahedra for each site."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._geometry.overlap.integrals import tet_volumes
from ..._geometry.sheet.tetrahedra import CUBE
from ..loaded import LoadedParticles
from .lattice import PATHS, Brick, Coarsening, Lattice, brick
from .patches import Patch, Patches, unwrapped
from .table import Table, in_rounds, own_part

_SIDE = 16  # cells along a side of a patch of a cubic lattice
_ROUND = 16  # patches whose particles are fetched together
#: Brings the coordinates of any lattice into the range of the exact predicates, without rounding.
_SHRINKING = 2.0**16
#: Turns a cube's rises along the three steps into those along the edges of its tetrahedra.
_TO_EDGES = PATHS[:, 1:].reshape(-1, 3).T.astype(float)


class LatticePatch(Patch):
    """The tetrahedra of a brick of cells whose first site is `corner`."""

    #: For each cube, the rise of volume per mass along each of the lattice's steps.
    slopes: np.ndarray

    def __init__(self, cells: Brick, corner: np.ndarray, *arrays: np.ndarray) -> None:
        self.cells, self.corner = cells, corner
        super().__init__(*arrays)

    @property
    def tets(self) -> np.ndarray:
        return self.cells.tets

    @property
    def origins(self) -> np.ndarray:
        """The site at the origin of each cube."""
        return self.cells.origins + self.corner

    def rises(self) -> np.ndarray:
        return (self.slopes @ _TO_EDGES).reshape(-1, 3)


def _bricks(lattice: Lattice) -> list[tuple[Brick, np.ndarray]]:
    """Return bricks that fill a lattice, each with its first site."""
    side = _SIDE if len(lattice.kind.sites) == 1 else _SIDE * 3 // 4
    found = []
    for start in itertools.product(*(range(0, count, side) for count in lattice.cells)):
        x, y, z = np.minimum(np.subtract(lattice.cells, start), side).tolist()
        found.append((brick(lattice.kind, (x, y, z)), 2 * np.array(start)))
    return found


def _taken(table: Table, name: str, numbers: list[np.ndarray]) -> list[np.ndarray]:
    """Return the rows of a column for each of several arrays of numbers. Collective."""
    rows = table.take(name, np.concatenate([np.empty(0, np.int64), *numbers]))
    return np.split(rows, np.cumsum([len(part) for part in numbers], dtype=int))[:-1]


class LatticePatches(Patches):
    """The sheet on a lattice, or on a coarser part of it. `shift` is the mean displacement."""

    own: Sequence[LatticePatch]

    def __init__(
        self, table: Table, part: Coarsening, shift: np.ndarray, loaded: LoadedParticles
    ) -> None:
        self._lattice, size, comm = part.coarse, loaded.space.size, loaded.comm
        half_cell, own = size / part.fine.cells / 2, []
        for group in in_rounds(own_part(_bricks(self._lattice), comm), _ROUND, comm):
            sites = [part.refined(cells.sites + corner) for cells, corner in group]
            numbers = [part.fine.numbers(each) for each in sites]
            names = {"position", "velocity", "mass"} & table.columns.keys()
            rows = {name: _taken(table, name, numbers) for name in sorted(names)}
            for i, (cells, corner) in enumerate(group):
                masses = np.ones(1)
                if not part.is_even:
                    masses = tet_volumes(sites[i] / _SHRINKING, cells.tets)
                if "mass" in rows:
                    masses = masses * rows["mass"][i][cells.tets].mean(axis=1)
                points = unwrapped(rows["position"][i], sites[i] * half_cell + shift, size)
                own.append(LatticePatch(cells, corner, points, rows["velocity"][i], masses))
        super().__init__(own, loaded)

    def _find_slopes(self) -> None:
        """Take central differences of the cubes' volumes per mass."""
        lattice, numbers, values = self._lattice, [np.empty(0, np.int64)], [np.empty(0)]
        for patch in self.own:
            volumes = patch.signed_volumes().reshape(-1, CUBE).sum(axis=1)
            values.append(volumes / patch.each_mass.reshape(-1, CUBE).sum(axis=1))
            numbers.append(lattice.numbers(patch.origins))
        cubes = Table.sums(
            lattice.count, np.concatenate(numbers), np.concatenate(values), self.comm
        )
        steps = np.array(lattice.kind.steps)
        steps = np.concatenate([steps, -steps])
        for group in in_rounds(self.own, _ROUND, self.comm):
            around = [lattice.numbers(patch.origins[:, None] + steps).ravel() for patch in group]
            for patch, found in zip(group, _taken(cubes, "sum", around), strict=True):
                ahead, behind = found.reshape(-1, 2, 3).swapaxes(0, 1)
                patch.slopes = (ahead - behind) / 2
