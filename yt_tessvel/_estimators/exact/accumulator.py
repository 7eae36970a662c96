"""Running sums, for every centre and radius, over the elements that each ball overlaps."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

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
from ..._geometry.overlap.point_overlap import add_points
from ..._geometry.space import QUANTUM
from ..._runtime.communicator import Communicator
from ..._runtime.thread_pool import checkpoint
from ..centres import Centres

#: What snapping to the coordinate lattice may add to a distance.
SLACK = 4 * QUANTUM


class Elements(NamedTuple):
    """Tetrahedra, walls or points, as `culling` describes them."""

    boxes: np.ndarray
    weights: np.ndarray
    add_cut: Callable[[Balls, Cuts], None]
    #: The rows of the totals that the weights go to.
    rows: slice = slice(None)


def pad_rows(weights: np.ndarray) -> np.ndarray:
    result = zero_rows(*weights.shape)
    result[:, : weights.shape[1]] = weights
    return result


def point_elements(points: np.ndarray, weights: np.ndarray) -> Elements:
    boxes = leaf_boxes(points, np.arange(len(points), dtype=np.uint32).reshape(-1, 1))
    weights = pad_rows(weights)
    return Elements(boxes, weights, partial(add_points, points, weights))


class Sums:
    """``totals[i][k, c]`` is the sum of weight k about centre c, within radius i."""

    def __init__(self, centres: Centres, radii: Sequence[float], width: int) -> None:
        self.centres, self.radii = centres, radii
        self.totals = [np.zeros((width, centres.count)) for _ in radii]
        self._lock = threading.Lock()

    def add(self, elements: Elements) -> None:
        """Safe on any thread."""
        if not len(elements.weights):
            return
        tree = build_hierarchy(elements.boxes, elements.weights)
        box = tree.boxes[tree.levels[-2]]
        for radius, totals in zip(self.radii, self.totals, strict=True):
            reach, rows = radius + SLACK, totals[elements.rows]
            for places, numbers in self.centres.within(box[:3] - reach, box[3:] + reach):
                checkpoint()
                balls = Balls(places, radius, zero_rows(len(numbers), len(rows)), len(rows))
                elements.add_cut(balls, cull(tree, balls))
                with self._lock:
                    collect(rows, numbers, balls.sums)

    def finish(self, comm: Communicator) -> list[np.ndarray]:
        """The totals over all ranks. Collective."""
        for totals in self.totals:
            comm.allreduce(totals)
        return self.totals
