"""Running sums, for every centre and radius, over the elements that each ball overlaps."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._geometry.overlap.culling import (
    Balls,
    Cuts,
    build_hierarchy,
    collect,
    cull,
    leaf_boxes,
    zero_rows,
)
from ..._geometry.overlap.point_overlap import add_at_centres, add_points
from ..._geometry.overlap.tet_overlap import add_tetrahedra
from ..._geometry.overlap.wall_overlap import add_walls
from ..._geometry.space import QUANTUM
from ..._runtime.communicator import Communicator
from ..._runtime.thread_pool import checkpoint
from ..centres import Centres
from .elements import Elements, PointMasses, Polygons, Tetrahedra

#: The most that snapping to the coordinate lattice can add to a distance.
SLACK = 4 * QUANTUM


class BallSums:
    """The accumulator of the top-hat window.

    A ball of radius 0 takes the whole of each tetrahedron that holds its centre.
    """

    def __init__(self, centres: Centres, radii: Sequence[float], width: int) -> None:
        self._centres, self._radii = centres, radii
        self._totals = [np.zeros((width, centres.count)) for _ in radii]
        self._lock = threading.Lock()

    def add(self, elements: Elements) -> None:
        """Add some elements to the sums of all the balls that they meet, on any thread."""
        if not len(elements.weights):
            return
        tree = build_hierarchy(_leaf_boxes(elements), elements.weights)
        box = tree.boxes[tree.levels[-2]]
        # Balls are closed, so a point on the sphere must count after it is snapped.
        slack = SLACK if isinstance(elements, PointMasses) else 0
        for radius, totals in zip(self._radii, self._totals, strict=True):
            rows, add_cut = totals[elements.rows], _kernel(elements, radius)
            for places, numbers, own in self._batches(box, radius):
                checkpoint()
                sums = zero_rows(len(numbers), len(rows))
                balls = Balls(places, own + slack or SLACK, sums, len(rows))
                add_cut(balls, cull(tree, balls))
                with self._lock:
                    collect(rows, numbers, balls.sums)

    def finish(self, comm: Communicator) -> list[np.ndarray]:
        """Return, for each radius, the (width, centres) totals over all ranks. Collective."""
        for totals in self._totals:
            comm.allreduce(totals)
        return self._totals

    def _batches(
        self, box: np.ndarray, radius: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield the places and numbers of the centres near a box, with the radius of each batch."""
        reach, scales = radius + 2 * SLACK, self._centres.scales
        for places, numbers in self._centres.within(box[:3] - reach, box[3:] + reach):
            if scales is None:
                yield places, numbers, radius
                continue
            for scale in np.unique(scales[numbers]):
                same = scales[numbers] == scale
                yield np.ascontiguousarray(places[:, same]), numbers[same], radius * scale


def _leaf_boxes(elements: Elements) -> np.ndarray:
    """Return a box around each leaf of consecutive elements."""
    if isinstance(elements, Polygons):
        return elements.walls.boxes
    if isinstance(elements, Tetrahedra):
        return leaf_boxes(elements.points, elements.tets)
    each = np.arange(len(elements.points), dtype=np.uint32).reshape(-1, 1)
    return leaf_boxes(elements.points, each)


def _kernel(elements: Elements, radius: float) -> Callable[[Balls, Cuts], None]:
    """Return the kernel that adds these elements to the balls whose spheres cut their leaves."""
    if isinstance(elements, Tetrahedra):
        return partial(add_tetrahedra if radius else add_at_centres, *elements[:-1])
    return partial(add_walls if isinstance(elements, Polygons) else add_points, *elements[:-1])
