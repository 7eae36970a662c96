"""The whole tessellation as arrays, for users."""

from functools import cached_property
from typing import Any

import numpy as np

from .._geometry.delaunay.walls import neighbours
from .._geometry.overlap.integrals import tet_volumes
from .job import Loaded
from .methods.delaunay import Delaunay
from .methods.voronoi import Voronoi
from .tessellation import BlockTessellation, Patch, Sweep

_NO_AREA = 1e-12  # of the square of a wall's distance from its sites
_Parts = dict[int, tuple[np.ndarray, ...]]  # by the first site of their patch


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


class Tessellation:
    """Delaunay tetrahedra and Voronoi cells, named as in ``scipy.spatial``, in the file's units.

    Arrays are read-only, and each is worked out when it is first read. The corners of the
    tetrahedra are ``points[simplices] + offsets * box``.

    At an open edge, a Voronoi cell or wall that reaches more than the longest side beyond the box
    may count as unbounded, and a wall that lies wholly so far out may be left out.

    Attributes
    ----------
    points, ids, masses
        The sites, wrapped into the box, in order of ID. Coincident particles are one site, with
        their lowest ID. Without IDs, `ids` rises in the order of the file or array.
    box
        The three sides.
    """

    def __init__(self, loaded: Loaded, tessellation: BlockTessellation) -> None:
        self._loaded = loaded
        self._tessellation, self._unit = tessellation, tessellation.space.unit
        particles = tessellation.particles
        ids = particles.column("id", slice(None))
        self._order = np.argsort(ids, kind="stable")
        self._numbers = np.empty(len(ids), np.int32 if len(ids) < 2**28 else np.int64)
        self._numbers[self._order] = np.arange(len(ids))
        self.ids = _frozen(ids[self._order])
        self.points = _frozen(
            particles.tree.points[self._order] * self._unit + tessellation.space.left
        )
        self.masses = _frozen(particles.column("mass", self._order))
        self.box = _frozen(tessellation.space.size * self._unit)

    def __repr__(self) -> str:
        return f"<Tessellation of {len(self.points):,} points>"

    def __getstate__(self) -> dict[str, Any]:
        """Work out every array, since the particles and threads behind them cannot be pickled."""
        lazy = [name for name, of in vars(Tessellation).items() if isinstance(of, cached_property)]
        return {name: getattr(self, name) for name in ("ids", "points", "masses", "box", *lazy)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, held in state.items():
            frozen = list(map(_frozen, held)) if isinstance(held, list) else _frozen(held)
            vars(self)[name] = frozen

    @property
    def simplices(self) -> np.ndarray:
        """(m, 4) indices of points, in positive order."""
        return self._tetrahedra[0]

    @property
    def offsets(self) -> np.ndarray:
        """(m, 4, 3) periodic images of the corners, in box sides."""
        return self._tetrahedra[1]

    @property
    def volumes(self) -> np.ndarray:
        """(m,) volumes of the tetrahedra."""
        return self._tetrahedra[2]

    @cached_property
    def neighbors(self) -> np.ndarray:
        """(m, 4) tetrahedra opposite each corner; −1 at an open edge."""
        return _frozen(neighbours(self.simplices, self.offsets, len(self.points)))

    @property
    def ridge_points(self) -> np.ndarray:
        """(w, 2) points on the two sides of each Voronoi wall that has an area."""
        return self._walls[0]

    @property
    def ridge_offsets(self) -> np.ndarray:
        """(w, 3) periodic images of the second point of each wall, in box sides."""
        return self._walls[1]

    @property
    def ridge_areas(self) -> np.ndarray:
        """(w,) areas of the walls; infinite for those that are unbounded."""
        return self._walls[2]

    @cached_property
    def cell_volumes(self) -> np.ndarray:
        """(n,) volumes of the Voronoi cells; infinite for those that are unbounded."""
        return _frozen(
            Voronoi(self._loaded).site_volumes(self._tessellation)[self._order] * self._unit**3
        )

    @cached_property
    def delaunay_density(self) -> np.ndarray:
        """(n,) four times each mass over the volume of the tetrahedra around it."""
        volumes = (
            Delaunay(self._loaded).site_volumes(self._tessellation)[self._order] * self._unit**3
        )
        return _frozen(self.masses / volumes)

    @cached_property
    def voronoi_density(self) -> np.ndarray:
        """(n,) each mass over the volume of its cell."""
        return _frozen(self.masses / self.cell_volumes)

    def _identify(self, patch: Patch, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points and periodic images that some vertices of a block are."""
        space, own = self._tessellation.space, len(patch.block.starts) - 1
        sites, is_ghost = vertices.astype(np.int64) + patch.sites[0], vertices >= own
        sites[is_ghost] = patch.block.ghosts.numbers[vertices[is_ghost] - own]
        places, images = patch.points[vertices[is_ghost]], np.zeros((*vertices.shape, 3), np.int8)
        images[is_ghost] = ((places >= space.size).astype(np.int8) - (places < 0)) * space.periodic
        return self._numbers[sites], images

    def _collect(self, sweep: Sweep, parts: _Parts) -> list[np.ndarray]:
        self._tessellation.sweep(sweep)
        ordered = (parts[first] for first in sorted(parts))
        return [_frozen(np.concatenate(arrays)) for arrays in zip(*ordered, strict=True)]

    @cached_property
    def _tetrahedra(self) -> list[np.ndarray]:
        parts: _Parts = {}

        def work(patch: Patch) -> None:
            volumes = tet_volumes(patch.points, patch.tets) * self._unit**3
            parts[patch.sites[patch.start]] = (*self._identify(patch, patch.tets), volumes)

        return self._collect(Sweep("Listing the tetrahedra", work), parts)

    @cached_property
    def _walls(self) -> list[np.ndarray]:
        parts: _Parts = {}

        def work(patch: Patch) -> None:
            walls = patch.walls()
            a, b = walls.pairs.T
            square = ((patch.points[b] - patch.points[a]) ** 2).sum(axis=1)
            kept = (b < patch.first_guard) & (walls.areas > _NO_AREA * square)
            areas = np.where(_touch_guards(patch, a, b), np.inf, walls.areas * self._unit**2)
            pairs, images = self._identify(patch, walls.pairs[kept])
            parts[patch.sites[patch.start]] = pairs, images[:, 1], areas[kept]

        return self._collect(Sweep("Listing the walls", work, voronoi=True), parts)


def _touch_guards(patch: Patch, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return which edges from sites of the patch are on a tetrahedron with a guard."""
    if not len(patch.block.guards):
        return np.zeros(len(a), bool)
    starts, count = patch.stars.starts, len(patch.points)
    items = patch.stars.items[starts[patch.start] : starts[patch.stop]]
    tets = patch.block.tets[items >> 2].astype(np.int64)
    edges = tets[np.arange(len(tets)), items & 3, None] * count + tets
    return np.isin(a.astype(np.int64) * count + b, edges[tets.max(axis=1) >= patch.first_guard])
