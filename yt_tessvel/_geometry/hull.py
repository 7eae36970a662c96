"""The convex hull of the particles along the open axes, outside which nothing is known."""

import numpy as np
import scipy  # which loads scipy.spatial at first use, so periodic boxes never wait for it

from .._runtime.jit import kernel
from .delaunay.triangulation import FlatError
from .vectors import dot, row, sub

_PIECE = 1 << 20


def extremes(points: np.ndarray, open_axes: np.ndarray) -> np.ndarray:
    """Some of the points, along the open axes only, that have the same hull as all of them."""
    found = [points[:0, open_axes]]
    for start in range(0, len(points), _PIECE):
        piece = points[start : start + _PIECE, open_axes]
        if piece.shape[1] == 1:
            found.append(np.array([piece.min(axis=0), piece.max(axis=0)]))
            continue
        try:
            found.append(piece[scipy.spatial.ConvexHull(piece - piece[0]).vertices])
        except scipy.spatial.QhullError:
            found.append(piece)
    return np.concatenate(found)


class Hull:
    """`measure` is its length, area or volume."""

    def __init__(self, corners: np.ndarray, open_axes: np.ndarray) -> None:
        middle = corners.mean(axis=0)
        corners = corners - middle
        if corners.shape[1] == 1:
            planes = np.array([[1, -corners.max()], [-1, corners.min()]])
            self.measure = float(np.ptp(corners))
        else:
            try:
                hull = scipy.spatial.ConvexHull(corners)
            except scipy.spatial.QhullError:
                raise FlatError from None
            planes, self.measure = np.unique(hull.equations, axis=0), float(hull.volume)
        if -planes[:, -1].max() < 1e-14:
            raise FlatError
        planes = planes[np.argsort(-planes[:, -1])]
        self._middle, self._planes = np.zeros(3), np.zeros((len(planes), 4))
        self._middle[open_axes] = middle
        self._planes[:, np.append(open_axes, True)] = planes

    def holds(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """Which balls are wholly inside."""
        return _holds(self._planes, self._middle, centres, radius - 1e-14)


@kernel
def _holds(
    planes: np.ndarray, middle: np.ndarray, centres: np.ndarray, radius: float
) -> np.ndarray:
    inside = np.ones(len(centres), np.bool_)
    for i in range(len(centres)):
        y = sub(row(centres, i), (middle[0], middle[1], middle[2]))
        reach = np.sqrt(dot(y, y)) + radius
        for k in range(len(planes)):  # nearest the middle first
            if -planes[k, 3] > reach or not inside[i]:
                break
            inside[i] = dot(row(planes, k), y) + planes[k, 3] + radius <= 0
    return inside
