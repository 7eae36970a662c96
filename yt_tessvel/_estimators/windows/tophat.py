"""The top-hat window: a ball, with equal weight everywhere in it."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._geometry.overlap.culling import (
    Balls,
    Cuts,
    Level,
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
from ..._runtime.thread_pool import checkpoint
from ..centres import Centres
from .elements import Elements, PointMasses, Polygons, Sums, Tetrahedra
from .protocol import WindowFunction

#: The most that snapping to the coordinate lattice can add to a distance.
SLACK = 4 * QUANTUM


class TopHat(WindowFunction):
    """A closed ball about each centre."""

    def reach(self, radius: float) -> float:
        return radius

    def volume(self, radius: float) -> float | np.ndarray:
        return 4 / 3 * np.pi * self.centres.scaled(radius) ** 3

    def accumulator(self, radii: Sequence[float], width: int) -> Sums:
        return BallSums(self.centres, radii, width)

    def transform(self, x: np.ndarray) -> np.ndarray:
        safe = np.maximum(x, 1e-3)
        general = 3 * (np.sin(safe) - safe * np.cos(safe)) / safe**3
        return np.where(x < 1e-3, 1 - x * x / 10, general)

    def tophats(self, radius: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        return np.array([radius]), np.ones(1)


class BallSums(Sums):
    """The accumulator of the top-hat window.

    A ball of radius 0 takes the whole of each tetrahedron that holds its centre.
    """

    def __init__(self, centres: Centres, radii: Sequence[float], width: int) -> None:
        self._centres, self._radii = centres, radii
        self._totals = [np.zeros((width, centres.count)) for _ in radii]
        self._lock = threading.Lock()

    def add(self, elements: Elements) -> None:
        """Add some elements to the sums of all the balls that they meet, on any thread."""
        tree = _hierarchy(elements)
        for radius, totals in zip(self._radii, self._totals, strict=True):
            rows = totals[elements.rows]
            for numbers, sums in self._overlaps(elements, tree, radius):
                with self._lock:
                    collect(rows, numbers, sums)

    def overlaps(
        self, elements: Elements, radius: float, width: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the numbers of some centres near the elements, and their (n, at least width) sums.

        A number may repeat, for periodic images.
        """
        return self._overlaps(elements, _hierarchy(elements), radius)

    def finish(self) -> list[np.ndarray]:
        return self._totals

    def _overlaps(
        self, elements: Elements, tree: list[Level], radius: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if not tree:
            return
        # Balls are closed, so a point on the sphere must count after it is snapped.
        slack = SLACK if isinstance(elements, PointMasses) or not radius else 0
        box, add_cut = tree[0].boxes[0] + np.repeat([-2, 2], 3) * SLACK, _kernel(elements, radius)
        for spheres, numbers in self._centres.balls(box, radius):
            checkpoint()
            spheres[:, 3] += slack
            balls = Balls(spheres, zero_rows(len(numbers), elements.weights.shape[1]))
            add_cut(balls, cull(tree, balls))
            yield numbers, balls.sums


def _hierarchy(elements: Elements) -> list[Level]:
    """Return the tree over some elements, which has no levels if there are none."""
    return build_hierarchy(_leaf_boxes(elements), elements.weights) if len(elements.weights) else []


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
