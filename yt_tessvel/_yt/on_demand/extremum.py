"""Where a smoothed field is lowest or highest, for plots that are centred there."""

import numpy as np

from ..units.frame import Frame
from .view import PointFunction

_BATCH = 2**20  # points in one measurement
_UNSMOOTHED_STEPS = 128
_CANDIDATES = 16
_HALVINGS = 6


def find_extremum(
    field: PointFunction, frame: Frame, radius: float, kind: str
) -> tuple[float, np.ndarray]:
    """The "min" or "max" of a field over the box, and its position.

    The box is searched in steps of two thirds of the radius, and the best places ever more finely.
    """
    left, sides = np.array(frame.left), np.subtract(frame.right, frame.left)
    sign = 1 if kind == "max" else -1

    def height(points: np.ndarray) -> np.ndarray:
        return np.nan_to_num(sign * field(points), nan=-np.inf)

    step = min(radius / 1.5 or sides.max() / _UNSMOOTHED_STEPS, sides.max() / 16)
    dims = np.ceil(sides / step).astype(int)
    best, heights = np.empty((0, 3)), np.empty(0)
    for first in range(0, dims.prod(), _BATCH):
        cells = np.unravel_index(np.arange(first, min(first + _BATCH, dims.prod())), dims)
        points = left + (np.stack(cells, 1) + 0.5) * sides / dims
        best, heights = np.r_[best, points], np.r_[heights, height(points)]
        order = np.argsort(-heights)[:_CANDIDATES]
        best, heights = best[order], heights[order]
    if heights[0] == -np.inf:
        raise ValueError(f"the field is NaN everywhere, so it has no {kind}; give a smaller radius")
    around = np.indices((5, 5, 5)).reshape(3, -1).T - 2
    for halving in range(_HALVINGS):
        points = best[:, None] + around * step / 2 ** (halving + 1)
        found = height(points.reshape(-1, 3)).reshape(points.shape[:2])
        best, heights = points[np.arange(len(best)), found.argmax(1)], found.max(1)
    place = best[heights.argmax()]
    return sign * heights.max(), np.where(frame.periodic, left + (place - left) % sides, place)
