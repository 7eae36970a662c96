"""The Voronoi method: the field is constant in each cell, so its gradient lives on the walls."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._geometry.delaunay.walls import cells_box
from ..._geometry.mesh.raster import Samples, View, sample_cells
from ..._geometry.overlap.culling import leaf_boxes
from ..._geometry.overlap.integrals import cones, wall_gradients
from ..._geometry.overlap.tet_overlap import add_tetrahedra
from ..._geometry.overlap.wall_overlap import add_walls
from ..exact.accumulator import Elements, pad_rows
from ..tessellation.blocks import Patch

IS_VORONOI = True


def elements(patch: Patch, means: bool) -> Iterator[Elements]:
    """For C columns of values, weights of 3C gradients and then, if asked for, C means."""
    points, walls, split = patch.points, patch.walls(), 3 * patch.values.shape[1]
    weights = wall_gradients(points, walls, patch.values)
    yield Elements(walls.boxes, weights, partial(add_walls, points, walls, weights), slice(split))
    if means:
        places, tets, volumes, sites = cones(points, walls)
        weights = pad_rows(patch.values[sites] * volumes[:, None])
        add = partial(add_tetrahedra, places, tets, weights, None)
        yield Elements(leaf_boxes(places, tets), weights, add, slice(split, None))


def sample(patch: Patch, offsets: np.ndarray, view: View, out: Samples) -> int:
    values = patch.values[patch.start : patch.stop] - offsets
    return sample_cells(patch.points, patch.block.tets, patch.stars, patch.start, values, view, out)


def extent(patch: Patch) -> np.ndarray | None:
    """A box around all that the patch samples."""
    return cells_box(patch.points, patch.block.tets, patch.stars, patch.start, patch.stop)


def site_volumes(patch: Patch) -> np.ndarray:
    """The volume of each site's cell; infinite where an open edge leaves it unbounded."""
    walls = patch.walls(whole_cells=True)
    sites, others = walls.pairs.T
    heights = np.linalg.norm(patch.points[others] - patch.points[sites], axis=1) / 2
    volumes = np.where(others < patch.first_guard, walls.areas * heights / 3, np.inf)
    return np.bincount(sites - patch.start, volumes, patch.stop - patch.start)
