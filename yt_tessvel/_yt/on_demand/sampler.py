"""A flow's fields at one radius, as a function of position."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy  # which loads scipy.ndimage at first use, so that only plots wait for it

from ..._estimators.methods import METHODS
from ..._estimators.request import Grid
from ..compat.plots import PointFunction
from ..results.fields import Field
from ..results.values import Provenance, Values
from ..units.arguments import as_grid
from ..units.frame import Frame

_CACHE_BYTES = 2**28

#: The tolerance and the cells per radius of each attempt.
_ATTEMPTS = ((1e-2, 6), (3e-3, 9))
_MARGIN = 6  # cells, over which a spline forgets its edge
_MOST_CELLS = 2**25
_CELLS_PER_POINT = 16  # above this, exact values at the points may well be quicker


@dataclass(frozen=True, eq=False)
class Sampler:
    """Measures fields on a grid or at (n, 3) points, in one process.

    It keeps the latest measurements, so that all fields of the same centres cost one.
    """

    frame: Frame
    fields: dict[str, Field]
    #: The record that a grid has in ``ds.parameters["tessvel"]``.
    provenance: Provenance
    #: Takes the centres, and any options of `make_request` that are to differ.
    measure: Callable[..., Values]
    #: Says for (n, 3) points whether the fields are not NaN there, without measuring them.
    is_defined: Callable[[np.ndarray], np.ndarray]
    _kept: dict[object, Values] = field(default_factory=dict, init=False, repr=False)

    @property
    def radius(self) -> float:
        """The radius in code_length."""
        return self.provenance["radius"]

    def __call__(self, centres: Grid | np.ndarray, **changes: object) -> Values:
        """Measure, unless the result is still kept, and drop the oldest that no longer fit."""
        key = centres if isinstance(centres, Grid) else digest(centres), *changes.items()
        self._kept[key] = values = self._kept.pop(key, None) or self.measure(centres, **changes)
        size = sum(each.nbytes for each in self._kept.values())
        while size > max(_CACHE_BYTES, values.nbytes):
            size -= self._kept.pop(next(iter(self._kept))).nbytes
        return values


def digest(points: np.ndarray) -> bytes:
    """Return a hash that tells arrays of points apart."""
    return hashlib.sha256(np.ascontiguousarray(points).ravel().data).digest()


def approximations(
    sampler: Sampler, name: str, left: np.ndarray, right: np.ndarray, points: float
) -> Iterator[PointFunction]:
    """Yield ever better approximations of a field in a box: splines through grids from the FFT.

    `points` is the number of values that the caller will read. Nothing is yielded where the FFT
    does not apply, or where exact values would be quicker. The caller must check the accuracy.
    """
    frame, method = sampler.frame, METHODS[sampler.provenance["method"]]
    is_smooth = sampler.fields[name].quantity in ("gradient", "velocity")
    if not (all(frame.periodic) and sampler.radius and method.can_sample and is_smooth):
        return
    period = frame.box.sides
    for tolerance, per_radius in _ATTEMPTS:
        cell = sampler.radius / per_radius
        low, sides = left - _MARGIN * cell, right - left + 2 * _MARGIN * cell
        low, sides = np.where(sides < period, [low, sides], [frame.box.left, period])
        dims = np.ceil(sides / cell)
        if dims.prod() > min(_MOST_CELLS, _CELLS_PER_POINT * points):
            return
        cells = as_grid(low, low + sides, dims)
        try:
            values = sampler(cells, tolerance=tolerance, only=name).evaluate(name)
        except MemoryError:
            return
        yield _spline(values, low, sides / dims, period)


def _spline(
    values: np.ndarray, left: np.ndarray, cell: np.ndarray, period: np.ndarray
) -> PointFunction:
    """Return the cubic spline through the centres of a grid's cells, in a periodic box."""
    weights = scipy.ndimage.spline_filter(values, mode="grid-wrap")

    def evaluate(points: np.ndarray) -> np.ndarray:
        places = (points - left) % period / cell - 0.5
        return scipy.ndimage.map_coordinates(weights, places.T, mode="grid-wrap", prefilter=False)

    return evaluate
