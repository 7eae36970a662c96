"""The cell window: each cell of the grid itself, with equal weight everywhere in it."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._geometry.hull import Hull
from ..._geometry.overlap.cell_overlap import Brick, add_points_to_cells, add_to_cells
from ..._geometry.overlap.culling import leaf_boxes
from ..._geometry.space import QUANTUM
from ..._runtime.thread_pool import checkpoint
from ..centres import GridCentres
from .elements import Elements, PointMasses, Polygons, Sums
from .protocol import WindowFunction

_BRICK = 48  # cells a side, which bounds both a thread's memory and the rounding errors
#: What rounding may have done to a coordinate, such as that of a Voronoi wall's corner.
_SNAP = 64 * QUANTUM
#: These flat tetrahedra, with a third of the weight each, cover a triangle uniformly.
_AS_TRIANGLE = np.array([[0, 0, 1, 2], [0, 1, 1, 2], [0, 1, 2, 2]])


class Cell(WindowFunction):
    """A box about each centre. The grid sets its sides, so the radius plays no part."""

    centres: GridCentres

    def reach(self, radius: float) -> float:
        return float(self.centres.steps.max()) / 2

    def fits(self, hull: Hull, numbers: np.ndarray, radius: float) -> np.ndarray:
        return hull.holds(self.centres.positions(numbers), 0, self.centres.steps / 2)

    def volume(self, radius: float) -> float:
        return float(self.centres.steps.prod())

    def accumulator(self, radii: Sequence[float], width: int) -> Sums:
        return CellSums(self.centres, width)


class CellSums(Sums):
    """The accumulator of the cell window."""

    def __init__(self, centres: GridCentres, width: int) -> None:
        self._centres, self._totals = centres, np.zeros((width, *centres.shape))
        self._lock = threading.Lock()

    def add(self, elements: Elements) -> None:
        """Add some elements to the sums of all the cells that they meet, on any thread."""
        if not len(elements.weights):
            return
        rows = self._totals[elements.rows]
        for cells, sums in self._summed(elements, len(rows)):
            with self._lock:
                rows[(slice(None), *cells)] += np.moveaxis(sums, -1, 0)

    def overlaps(
        self, elements: Elements, radius: float, width: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the numbers of the cells near some elements, and their (n, width) sums."""
        for cells, sums in self._summed(elements, width):
            numbers = np.ravel_multi_index(tuple(np.mgrid[cells]), self._centres.shape)
            yield numbers.ravel(), sums.reshape(-1, width)

    def finish(self) -> list[np.ndarray]:
        return [self._totals.reshape(len(self._totals), -1)]

    def _summed(self, elements: Elements, width: int) -> Iterator[tuple[tuple, np.ndarray]]:
        """Yield the cells of each brick near some elements, and their sums."""
        (add_to, box), steps = _kernel_and_box(elements), self._centres.steps
        snap = tuple(np.minimum(_SNAP / steps, 1e-10))
        for corner, cells in self._bricks(box):
            checkpoint()
            sums = np.zeros((*(part.stop - part.start for part in cells), width))
            add_to(Brick(corner, tuple(steps), snap, sums))
            yield cells, sums

    def _bricks(self, box: np.ndarray) -> Iterator[tuple[tuple, tuple[slice, ...]]]:
        """Yield the corner and the cells of each brick that covers a box or one of its images."""
        grid, along = self._centres, []
        for axis, size in enumerate(grid.shape):
            left, step, parts = grid.corner[axis], grid.steps[axis], []
            low, high = box[axis] - _SNAP - left, box[axis + 3] + _SNAP - left
            for shift in grid.space.periods_within(axis, low - size * step, high + size * step):
                first = int(np.clip(np.floor((low - shift) / step), 0, size))
                stop = int(np.clip(np.ceil((high - shift) / step), 0, size))
                ends = np.linspace(first, stop, 1 - (first - stop) // _BRICK).astype(int).tolist()
                pairs = itertools.pairwise(ends)
                parts += [(left + shift + i * step, slice(i, j)) for i, j in pairs]
            along.append(parts)
        for (x, i), (y, j), (z, k) in itertools.product(*along):
            yield (x, y, z), (i, j, k)


def _kernel_and_box(elements: Elements) -> tuple[Callable[[Brick], None], np.ndarray]:
    """Return what adds some elements to a brick, and a box around them."""
    if isinstance(elements, PointMasses):
        box = np.concatenate([elements.points.min(axis=0), elements.points.max(axis=0)])
        return partial(add_points_to_cells, elements.points, elements.weights), box
    if isinstance(elements, Polygons):
        points, tets, owners, shares = _as_flat_tetrahedra(elements)
        slopes = None
    else:
        points, tets, slopes = elements.points, elements.tets, elements.slopes
        owners, shares = np.arange(len(tets)), np.ones(len(tets))
    boxes = leaf_boxes(points, tets)
    box = np.concatenate([boxes[:, :3].min(0, initial=8), boxes[:, 3:].max(0, initial=-8)])
    return partial(add_to_cells, points, tets, owners, shares, elements.weights, slopes), box


def _as_flat_tetrahedra(polygons: Polygons) -> tuple[np.ndarray, ...]:
    """Return points, tetrahedra, the wall that each is a part of, and its share of that wall."""
    walls = polygons.walls
    wall = np.repeat(np.arange(len(walls.pairs)), np.diff(walls.starts))
    corners, index = walls.corners[: len(wall)], np.arange(len(wall))
    second = np.flatnonzero((index > walls.starts[wall]) & (index < walls.starts[wall + 1] - 1))
    owners, first = wall[second], walls.starts[wall[second]]
    normals = np.diff(polygons.points[walls.pairs[owners]], axis=1)[:, 0]
    doubled = np.cross(corners[second] - corners[first], corners[second + 1] - corners[first])
    areas = np.einsum("ij,ij->i", doubled, normals) / np.linalg.norm(normals, axis=1) / 2
    tets = np.stack([first, second, second + 1], axis=1)[:, _AS_TRIANGLE].reshape(-1, 4)
    points = polygons.points[walls.pairs[wall, 0]] + corners
    shares = np.repeat(areas / walls.areas[owners] / 3, 3)
    return points, np.ascontiguousarray(tets, np.uint32), np.repeat(owners, 3), shares
