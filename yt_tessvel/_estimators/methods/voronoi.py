"""The Voronoi method: the field is constant in each cell, so its gradient lives on the walls."""

from collections.abc import Iterator

import numpy as np

from ..._geometry.delaunay.walls import cells_box
from ..._geometry.mesh.raster import Samples, View, sample_cells
from ..._geometry.overlap.integrals import cones, wall_gradients
from ..tessellation import Patch
from ..windows.elements import Elements, Polygons, Tetrahedra, pad_rows
from .tessellated import Tessellated


class Voronoi(Tessellated):
    """Gives every point the value of its nearest particle."""

    is_voronoi = True
    resolution = (12.0, -0.67)
    trusted_k = 0.9

    def elements(self, patch: Patch, means: bool) -> Iterator[Elements]:
        points, walls, split = patch.points, patch.walls(), 3 * patch.values.shape[1]
        yield Polygons(points, walls, wall_gradients(points, walls, patch.values), slice(split))
        if means:
            places, tets, volumes, sites = cones(points, walls)
            weights = pad_rows(patch.values[sites] * volumes[:, None])
            yield Tetrahedra(places, tets, weights, None, slice(split, None))

    def sample_patch(self, patch: Patch, offsets: np.ndarray, view: View, out: Samples) -> int:
        values, tets = patch.values[patch.start : patch.stop] - offsets, patch.block.tets
        return sample_cells(patch.points, tets, patch.stars, patch.start, values, view, out)

    def boxes(self, patch: Patch) -> np.ndarray:
        box = cells_box(patch.points, patch.block.tets, patch.stars, patch.start, patch.stop)
        return box[None]

    def patch_volumes(self, patch: Patch) -> np.ndarray:
        """Return the volume of each site's cell, which is infinite if an open edge unbounds it."""
        walls = patch.walls(whole_cells=True)
        sites, others = walls.pairs.T
        heights = np.linalg.norm(patch.points[others] - patch.points[sites], axis=1) / 2
        volumes = np.where(others < patch.first_guard, walls.areas * heights / 3, np.inf)
        return np.bincount(sites - patch.start, volumes, patch.stop - patch.start)
