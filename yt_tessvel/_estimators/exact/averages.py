"""Averages of an interpolated field, as sums over the elements of its tessellation."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._runtime.communicator import Communicator
from ..rows import RowLayout
from ..tessellation.blocks import Patch
from ..windows.protocol import ExactWindow
from .elements import Elements


class Averages:
    """Collects the rows of a `RowLayout` from the patches of a sweep.

    `elements(patch, means)` is the method's way to turn a patch into weighted elements.
    """

    def __init__(
        self,
        window: ExactWindow,
        radii: Sequence[float],
        layout: RowLayout,
        elements: Callable[[Patch, bool], Iterator[Elements]],
    ) -> None:
        self._window, self._radii, self._layout, self._elements = window, radii, layout, elements
        # At radius 0 the sum is over whole tetrahedra. A column of ones gives their volume.
        self._unsmoothed = 0 in radii
        width = 4 * (len(layout.columns) + 1) if self._unsmoothed else layout.width
        self._sums = window.accumulator(radii, width)

    def add(self, patch: Patch) -> None:
        """Add one patch, on any thread."""
        if self._unsmoothed:
            patch = patch._replace(values=np.pad(patch.values, ((0, 0), (0, 1)), constant_values=1))
        for elements in self._elements(patch, self._layout.means or self._unsmoothed):
            self._sums.add(elements)

    def finish(self, comm: Communicator) -> list[np.ndarray]:
        """Return the (rows, centres) averages for each radius. Collective."""
        results, count = self._sums.finish(comm), len(self._layout.columns)
        for radius, rows in zip(self._radii, results, strict=True):
            with np.errstate(invalid="ignore"):
                rows /= self._window.volume(radius) if radius else rows[-1].copy()
            if self._unsmoothed:
                rows[3 * count : 4 * count] = rows[3 * count + 3 : -1].copy()
        return results
