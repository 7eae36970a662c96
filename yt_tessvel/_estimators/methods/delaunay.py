"""The Delaunay method: the field is linear in each tetrahedron."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._geometry.mesh.raster import Samples, View, sample_tetrahedra
from ..._geometry.overlap.culling import Balls, Cuts, leaf_boxes
from ..._geometry.overlap.integrals import tet_gradients, tet_volumes
from ..._geometry.overlap.point_overlap import add_at_centres
from ..._geometry.overlap.tet_overlap import add_tetrahedra
from ..exact.accumulator import SLACK, Elements, pad_rows
from ..tessellation.blocks import Patch

IS_VORONOI = False


def elements(patch: Patch, means: bool) -> Iterator[Elements]:
    """For C columns of values, weights of 3C gradients and then, if asked for, C means."""
    points, tets, values = patch.points, patch.tets, patch.values
    weights, slopes = tet_gradients(points, tets, values), None
    if means:
        count = values.shape[1]
        gradients = weights[:, : 3 * count]
        integrals = values[tets].mean(axis=1) * tet_volumes(points, tets)[:, None]
        weights = pad_rows(np.hstack([gradients, integrals]))
        slopes = np.zeros((3 * len(tets), weights.shape[1]))
        for axis in range(3):
            slopes[axis::3, 3 * count : 4 * count] = gradients[:, axis::3]
    yield Elements(leaf_boxes(points, tets), weights, partial(_add, points, tets, weights, slopes))


def _add(
    points: np.ndarray,
    tets: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray | None,
    balls: Balls,
    cuts: Cuts,
) -> None:
    kernel = add_tetrahedra if balls.radius > SLACK else add_at_centres
    kernel(points, tets, weights, slopes, balls, cuts)


def sample(patch: Patch, offsets: np.ndarray, view: View, out: Samples) -> int:
    return sample_tetrahedra(patch.points, patch.tets, patch.values, offsets, view, out)


def extent(patch: Patch) -> np.ndarray | None:
    """A box around all that the patch samples."""
    boxes = leaf_boxes(patch.points, patch.tets)
    return np.concatenate([boxes[:, :3].min(0), boxes[:, 3:].max(0)]) if len(boxes) else None


def site_volumes(patch: Patch) -> np.ndarray:
    """A quarter of the volume of the tetrahedra around each site."""
    starts = patch.stars.starts[patch.start : patch.stop + 1]
    around = patch.block.tets[patch.stars.items[starts[0] : starts[-1]] >> 2]
    return np.add.reduceat(tet_volumes(patch.points, around), starts[:-1] - starts[0]) / 4
