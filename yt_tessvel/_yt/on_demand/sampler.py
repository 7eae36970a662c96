"""A flow's fields at one radius, as a function of position."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._estimators.request import Grid
from ..results.fields import Field
from ..results.values import Values
from ..units.frame import Frame

_CACHE_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class Sampler:
    """Measures fields on a grid or at (n, 3) points, in one process.

    It keeps the latest measurements, so that all fields of the same centres cost one.
    """

    frame: Frame
    fields: dict[str, Field]
    #: The record that a grid has in ``ds.parameters["tessvel"]``.
    provenance: dict[str, Any]
    #: Takes the centres, and any options of `make_request` that are to differ.
    measure: Callable[..., Values]
    #: Says for (n, 3) points whether the fields are not NaN there, without measuring them.
    is_defined: Callable[[np.ndarray], np.ndarray]
    _kept: dict[Any, Values] = field(default_factory=dict, init=False, repr=False)

    @property
    def radius(self) -> float:
        """The radius in code_length."""
        return self.provenance["radius"]

    def __call__(self, centres: Grid | np.ndarray) -> Values:
        return self._recall(centres if isinstance(centres, Grid) else digest(centres), centres)

    def approximate(self, grid: Grid, name: str, tolerance: float) -> np.ndarray:
        """One field on a grid, to a tolerance."""
        key = grid, name, tolerance
        return self._recall(key, grid, tolerance=tolerance, only=[name]).evaluate(name)

    def _recall(self, key: Any, centres: Grid | np.ndarray, **changes: Any) -> Values:
        """Measure, unless the result is still kept, and drop the oldest that no longer fit."""
        self._kept[key] = values = self._kept.pop(key, None) or self.measure(centres, **changes)
        size = sum(each.nbytes for each in self._kept.values())
        while size > max(_CACHE_BYTES, values.nbytes):
            size -= self._kept.pop(next(iter(self._kept))).nbytes
        return values


def digest(points: np.ndarray) -> bytes:
    """A hash that tells arrays of points apart."""
    return hashlib.sha256(np.ascontiguousarray(points).ravel().data).digest()
