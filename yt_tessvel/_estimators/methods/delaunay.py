"""The Delaunay method: the field is linear in each tetrahedron."""

from collections.abc import Iterator

import numpy as np

from ..._geometry.mesh.raster import Samples, View, sample_tetrahedra
from ..._geometry.overlap.culling import LEAF, leaf_boxes, mark_met
from ..._geometry.overlap.integrals import tet_gradients, tet_volumes
from ..job import Probe
from ..particles.buckets import box_around
from ..tessellation import Patch
from ..windows.elements import Elements, Tetrahedra, pad_rows
from ..windows.tophat import SLACK
from .tessellated import Tessellated


class Delaunay(Tessellated):
    """Interpolates linearly between the four corners of each Delaunay tetrahedron."""

    is_voronoi, can_search = False, True
    resolution = (8.0, -0.55)

    def elements(self, patch: Patch, means: bool) -> Iterator[Elements]:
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
        yield Tetrahedra(points, tets, weights, slopes)

    def sample_patch(self, patch: Patch, offsets: np.ndarray, view: View, out: Samples) -> int:
        return sample_tetrahedra(patch.points, patch.tets, patch.values, offsets, view, out)

    def boxes(self, patch: Patch) -> np.ndarray:
        return leaf_boxes(patch.points, patch.tets)

    def narrowed(self, patch: Patch, boxes: np.ndarray, probe: Probe) -> Patch:
        wanted, radius = np.zeros(len(boxes), bool), max(probe.radii) + 2 * SLACK
        for spheres, _ in probe.centres.balls(box_around(boxes), radius):
            mark_met(boxes, spheres, wanted)
        return patch._replace(wanted=wanted.repeat(LEAF)[: len(patch.tets)])

    def patch_volumes(self, patch: Patch) -> np.ndarray:
        """Return a quarter of the volume of the tetrahedra around each site."""
        starts = patch.stars.starts[patch.start : patch.stop + 1]
        around = patch.block.tets[patch.stars.items[starts[0] : starts[-1]] >> 2]
        return np.add.reduceat(tet_volumes(patch.points, around), starts[:-1] - starts[0]) / 4
