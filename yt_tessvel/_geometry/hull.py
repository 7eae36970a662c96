"""The convex hull of the particles along the open axes, outside which nothing is known."""

import numpy as np
import scipy  # which loads scipy.spatial at first use, so periodic boxes never wait for it
from numpy.typing import ArrayLike

from .._runtime.jit import kernel
from .delaunay.triangulation import FlatError
from .vectors import dot, row, sub

_PIECE = 1 << 20


def extremes(points: np.ndarray, open_axes: np.ndarray) -> np.ndarray:
    """Return some of the points, along the open axes only, with the same hull as all of them."""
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
    """The convex hull of some points along the open axes, with its length, area or volume."""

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
        self._middle, self._planes = np.zeros(3), np.zeros((len(planes), 4))
        self._middle[open_axes] = middle
        self._planes[:, np.append(open_axes, True)] = planes

    def holds(
        self, centres: np.ndarray, radius: ArrayLike, half_sides: ArrayLike = (0, 0, 0)
    ) -> np.ndarray:
        """Return which windows are wholly inside: boxes of these half sides, grown by a radius.

        The radius is one number, or one for each centre.
        """
        planes = self._planes.copy()
        planes[:, 3] += abs(planes[:, :3]) @ np.asarray(half_sides, float)
        radii = np.zeros(len(centres)) + np.asarray(radius, float) - 1e-14
        return _holds(planes[np.argsort(-planes[:, 3])], self._middle, centres, radii)


@kernel
def _holds(
    planes: np.ndarray, middle: np.ndarray, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Return which centres lie at least their radius inside all the planes."""
    inside = np.ones(len(centres), np.bool_)
    for i in range(len(centres)):
        y, radius = sub(row(centres, i), (middle[0], middle[1], middle[2])), radii[i]
        reach = np.sqrt(dot(y, y)) + radius
        for k in range(len(planes)):  # nearest the middle first
            if -planes[k, 3] > reach or not inside[i]:
                break
            inside[i] = dot(row(planes, k), y) + planes[k, 3] + radius <= 0
    return inside
