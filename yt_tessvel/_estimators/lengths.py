"""Refuse lengths that make no sense beside the box, which mostly come from a wrong unit."""

import math

import numpy as np

from .box import Box
from .reporter import Reporter

_MOST_BOXES = 20
_SMALLEST = 1e-11  # of the box; coordinates are rounded to 1e-15 of it


def check_radius(radius: float, box: Box, reporter: Reporter) -> None:
    """Refuse a radius that is many boxes long, or lost in the rounding of coordinates."""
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
    """Refuse a thinning cell that is larger than the box, or tiny beside it."""
    cells = (box.right - box.left).max() / cell
    if not 0.5 < cells < 1e6:
        raise ValueError(
            f"thin={reporter.length(cell)} gives {cells:.3g} cells across the box, which must be "
            "from 1 to a million; check its unit"
        )
