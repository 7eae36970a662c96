"""A quick approximation of a field: a spline through a grid of it from the FFT path."""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads scipy.ndimage at first use, so that only plots wait for it

from ..._estimators.methods import METHODS
from ..units.arguments import as_grid
from .sampler import Sampler
from .view import PointFunction

#: The tolerance and the cells per radius of each attempt.
_ATTEMPTS = ((1e-2, 6), (3e-3, 9))
_MARGIN = 6  # cells, over which a spline forgets its edge
_MOST_CELLS = 2**25
_CELLS_PER_POINT = 16  # above this, exact values at the points may well be quicker


def approximations(
    sampler: Sampler, name: str, left: np.ndarray, right: np.ndarray, points: float
) -> Iterator[PointFunction]:
    """Ever better approximations of a field in a box, which is to be read at so many points.

    There are none where the FFT path does not apply or would not pay. The caller must check them.
    """
    frame, method = sampler.frame, METHODS[sampler.provenance["method"]]
    is_smooth = sampler.fields[name].quantity in ("gradient", "velocity")
    if not (all(frame.periodic) and sampler.radius and method.can_sample and is_smooth):
        return
    period = np.subtract(frame.right, frame.left)
    for tolerance, per_radius in _ATTEMPTS:
        cell = sampler.radius / per_radius
        low, sides = left - _MARGIN * cell, right - left + 2 * _MARGIN * cell
        low, sides = np.where(sides < period, [low, sides], [np.array(frame.left), period])
        dims = np.ceil(sides / cell)
        if dims.prod() > min(_MOST_CELLS, _CELLS_PER_POINT * points):
            return
        try:
            values = sampler.approximate(as_grid(low, low + sides, dims), name, tolerance)
        except MemoryError:
            return
        yield _spline(values, low, sides / dims, period)


def _spline(
    values: np.ndarray, left: np.ndarray, cell: np.ndarray, period: np.ndarray
) -> PointFunction:
    """The cubic spline through the centres of a grid's cells, in a periodic box."""
    weights = scipy.ndimage.spline_filter(values, mode="grid-wrap")

    def evaluate(points: np.ndarray) -> np.ndarray:
        places = (points - left) % period / cell - 0.5
        return scipy.ndimage.map_coordinates(weights, places.T, mode="grid-wrap", prefilter=False)

    return evaluate
