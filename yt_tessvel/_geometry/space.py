"""The box, and the coordinate lattice on which all geometry is exact.

Inside the numerical layers the box starts at the origin and its longest side is in (1/2, 1].
Every coordinate is a multiple of QUANTUM, which is what "on the coordinate lattice" means. So
differences and periodic images have no rounding.
"""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

BITS = 50
QUANTUM = 2.0**-BITS

#: Boxes are three lower bounds, then three upper ones.
NOWHERE = np.repeat([np.inf, -np.inf], 3)
EVERYWHERE = -NOWHERE


class Space:
    """A rectangular box, periodic on some axes. `unit` is the caller's length of our length 1."""

    def __init__(self, left: ArrayLike, right: ArrayLike, periodic: ArrayLike) -> None:
        self.left = np.array(left, dtype=float)
        self.periodic = np.array(periodic, dtype=bool)
        width = np.array(right, dtype=float) - self.left
        self.unit = 2.0 ** math.ceil(math.log2(width.max()))
        self.size = np.maximum(np.rint(width / self.unit / QUANTUM), 1) * QUANTUM
        self.volume = float(self.size.prod())
        #: The periodic images that can hold a particle's neighbours, in box widths; zero first.
        self.images = np.array(
            list(itertools.product(*((0, -1, 1) if wraps else (0,) for wraps in self.periodic)))
        )
        self.shifts = self.images * self.size

    def snap_axis(self, x: np.ndarray, axis: int) -> np.ndarray:
        """Return our coordinates along one axis, wrapped into [0, size) if it is periodic."""
        size = self.size[axis]
        x = (np.asarray(x, dtype=float) - self.left[axis]) / self.unit
        if self.periodic[axis] and x.size and not 0 <= x.min() <= x.max() < size:
            x -= size * np.floor(x / size)
        x = np.rint(np.clip(x, -1, 2) / QUANTUM) * QUANTUM
        if self.periodic[axis]:
            x[(x >= size) | (x < 0)] = 0
        return x

    def snap(self, positions: np.ndarray) -> np.ndarray:
        """Return our coordinates of the caller's (n, 3) positions."""
        points = np.empty((len(positions), 3))
        for axis in range(3):
            points[:, axis] = self.snap_axis(positions[:, axis], axis)
        return points

    def periods_within(self, axis: int, low: float, high: float) -> np.ndarray:
        """Return the shifts along an axis that bring some of the box into [low, high]."""
        if not self.periodic[axis]:
            return np.zeros(1)
        size = self.size[axis]
        return size * np.arange(math.floor(low / size), math.floor(high / size) + 1)

    def shifts_within(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the (n, 3) shifts that bring some of the box between two corners."""
        periods = (self.periods_within(axis, low[axis], high[axis]) for axis in range(3))
        return np.array(list(itertools.product(*periods)))

    def meeting(self, boxes: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Return which boxes have a periodic image that meets a region, which is a box too."""
        low, high = boxes[:, :3], boxes[:, 3:]
        shift = np.where(self.periodic, np.ceil((region[:3] - high) / self.size) * self.size, 0)
        return ((low + shift <= region[3:]) & (high + shift >= region[:3] - QUANTUM)).all(axis=1)
