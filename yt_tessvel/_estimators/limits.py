"""Refuse, before any long work, what cannot fit in memory or makes no sense."""

import math

import numpy as np

from .._runtime import resources
from .._runtime.communicator import Communicator
from .particles.loading import Box
from .request import Reporter

_MOST_BOXES = 20
_SMALLEST = 1e-11  # of the box; coordinates are rounded to 1e-15 of it
#: Bytes for each particle while it is read and sorted.
PARTICLE_BYTES = 52
#: And for its share of the whole tessellation as arrays.
TESSELLATION_BYTES = 750
_KERNEL_BYTES = 150 << 20


class Budget:
    """The memory that one process may hold."""

    def __init__(self, limit: int | None, comm: Communicator) -> None:
        self._given, self.limit = limit is not None, limit or comm.memory
        self._others = resources.memory_in_use() + _KERNEL_BYTES

    def require(self, size: float, what: str, cure: str) -> None:
        if size > self.limit:
            origin = "memory_limit" if self._given else "the memory that this process may use"
            raise MemoryError(
                f"{what} would take {resources.in_words(size)}, and {origin} is "
                f"{resources.in_words(self.limit)}; {cure}"
            )

    def left(self, size: float) -> int:
        """What remains beside `size` bytes and all that the process held before."""
        return max(int(self.limit - size - self._others), 0)


def check_radius(radius: float, box: Box, reporter: Reporter) -> None:
    sides = box.right - box.left
    wrapped = np.maximum(radius / sides[box.periodic], 1)
    # The work grows with the number of periodic images in a ball.
    if radius > _MOST_BOXES * sides.max() or math.prod(wrapped) > _MOST_BOXES**3:
        raise ValueError(
            f"a radius of {reporter.length(radius)} is {radius / sides.min():.4g} times the "
            f"box's shortest side of {reporter.length(sides.min())}, and the limit is "
            f"{_MOST_BOXES} boxes; check the radius and its unit"
        )
    if 0 < radius < _SMALLEST * sides.max():
        raise ValueError(
            f"a radius of {reporter.length(radius)} is {radius / sides.max():.2g} of the box, and "
            f"the limit is {_SMALLEST:g}; check its unit, or give 0 for the unsmoothed field"
        )


def check_thin(cell: float, box: Box, reporter: Reporter) -> None:
    cells = (box.right - box.left).max() / cell
    if not 0.5 < cells < 1e6:
        raise ValueError(
            f"thin={reporter.length(cell)} gives {cells:.3g} cells across the box, which must be "
            "from 1 to a million; check its unit"
        )
