"""What an image shows: where its pixels lie, and what a projection gathers along each ray."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: Gives one number, or one flag, for each of (n, 3) points in code_length.
PointFunction = Callable[[np.ndarray], np.ndarray]


class View(NamedTuple):
    """A rectangle of pixels in a plane. Lengths are in code_length."""

    origin: np.ndarray
    #: Unit vectors, as rows: to the right, upwards, and along the line of sight.
    axes: np.ndarray
    #: The left, right, bottom and top edges, measured from `origin`.
    bounds: tuple[float, float, float, float]
    #: The numbers of columns and of rows.
    size: tuple[int, int]
    #: The axis of the box that is the line of sight, or None in an oblique view.
    axis: int | None

    @property
    def pixel(self) -> np.ndarray:
        """The width and height of a pixel."""
        return np.subtract(self.bounds[1::2], self.bounds[::2]) / self.size

    def offsets(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The (n, 2) places in the plane of pixels' centres, which may lie past the edges."""
        return self.bounds[::2] + (np.stack([columns, rows], -1) + 0.5) * self.pixel

    def points(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The (n, 3) positions of pixels' centres."""
        return self.origin + self.offsets(columns, rows) @ self.axes[:2]


class Selection(NamedTuple):
    """A part of space: a box around it, and a test for points unless it fills that box."""

    left: np.ndarray
    right: np.ndarray
    contains: PointFunction | None


class Projection(NamedTuple):
    """The options of one of yt's projections."""

    #: "integrate", "min" or "max".
    method: str
    #: The field that weights a mean, or None for an integral.
    weight: tuple[str, str] | None
    #: 1 for the mean, or 2 for the standard deviation.
    moment: int
    #: The length of the rays, which are centred on the view's plane.
    depth: float
