"""A rectangular box in the caller's unit of length, which may wrap along some axes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Box(NamedTuple):
    """The lower and upper corner, and for each axis whether it is periodic."""

    left: np.ndarray
    right: np.ndarray
    periodic: np.ndarray

    @classmethod
    def of(cls, left: ArrayLike, right: ArrayLike, periodic: ArrayLike) -> "Box":
        """Return a box from corners and flags that are each one value or three."""
        return cls(
            np.full(3, np.asarray(left), dtype=np.float64),
            np.full(3, np.asarray(right), dtype=np.float64),
            np.full(3, periodic, dtype=bool),
        )

    @property
    def sides(self) -> np.ndarray:
        return self.right - self.left

    def widened(self, low: np.ndarray, high: np.ndarray) -> "Box":
        """Return this box, grown along its open axes to hold everything from `low` to `high`."""
        margin = 0.01 * (np.maximum(high, self.right) - np.minimum(low, self.left))
        left = np.where(~self.periodic & (low < self.left), low - margin, self.left)
        right = np.where(~self.periodic & (high > self.right), high + margin, self.right)
        return Box(left, right, self.periodic)

    def part(self, left: np.ndarray, right: np.ndarray) -> "Box":
        """Return the part between two corners. Only an axis that it spans stays periodic."""
        ratio = (right - left) / self.sides
        spanned = self.periodic & (ratio > 1 - 1e-7)
        # One whole period starts where the user says; more than one is this box again.
        start = np.where(ratio > 1 + 1e-7, self.left, left)
        left = np.where(self.periodic, start, np.maximum(left, self.left))
        right = np.where(self.periodic, right, np.minimum(right, self.right))
        return Box(left, np.where(spanned, left + self.sides, right), spanned)
