"""Boxes: the simulation's own, and the part of it that the user asks for."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .messages import warn


class Box(NamedTuple):
    """Edges in code_length, and one periodicity flag for each axis."""

    left: np.ndarray
    right: np.ndarray
    periodic: np.ndarray

    @classmethod
    def of(cls, left: Any, right: Any, periodic: Any) -> "Box":
        """A box from edges and flags that are each one value or three."""
        return cls(
            np.full(3, np.asarray(left), dtype=np.float64),
            np.full(3, np.asarray(right), dtype=np.float64),
            np.full(3, periodic, dtype=bool),
        )

    @classmethod
    def of_domain(cls, ds: Any, periodic: Any) -> "Box":
        """The domain of a yt dataset, with these flags."""
        return cls.of(ds.domain_left_edge.d, ds.domain_right_edge.d, periodic)

    @property
    def sides(self) -> np.ndarray:
        return self.right - self.left

    def frame_fields(self) -> dict[str, Any]:
        """The box as keyword arguments of `Frame`."""
        return {name: tuple(values.tolist()) for name, values in self._asdict().items()}

    def widened(self, low: np.ndarray, high: np.ndarray) -> "Box":
        """This box, grown along its open axes to hold everything from `low` to `high`."""
        margin = 0.01 * (np.maximum(high, self.right) - np.minimum(low, self.left))
        left = np.where(~self.periodic & (low < self.left), low - margin, self.left)
        right = np.where(~self.periodic & (high > self.right), high + margin, self.right)
        return Box(left, right, self.periodic)

    def part(self, left: np.ndarray, right: np.ndarray) -> "Box":
        """The part between these edges. An axis stays periodic only if it is spanned wholly."""
        ratio = (right - left) / self.sides
        spanned = self.periodic & (ratio > 1 - 1e-7)
        # One whole period starts where the user says; more than one is this box again.
        start = np.where(ratio > 1 + 1e-7, self.left, left)
        left = np.where(self.periodic, start, np.maximum(left, self.left))
        right = np.where(self.periodic, right, np.minimum(right, self.right))
        return Box(left, np.where(spanned, left + self.sides, right), spanned)

    def with_flags(self, flags: np.ndarray, reason: str) -> "Box":
        """This box with the user's periodicity, and a warning if that is not its own."""
        if (flags != self.periodic).any():
            warn(
                f"Using periodic={tuple(flags.tolist())} as given, though {reason} "
                f"periodic={tuple(self.periodic.tolist())}."
            )
        return self._replace(periodic=flags)


def axis_names(flags: np.ndarray) -> str:
    """The letters of the flagged axes, such as "x, z"."""
    return ", ".join(letter for letter, flag in zip("xyz", flags, strict=True) if flag)


def extent(positions: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest finite coordinates along each axis."""
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for block in positions:
        for axis, x in enumerate(block.T):
            x = x[np.isfinite(x)]
            low[axis], high[axis] = x.min(initial=low[axis]), x.max(initial=high[axis])
    return low, high


def wrap(positions: np.ndarray, start: np.ndarray, periods: np.ndarray, axes: np.ndarray) -> None:
    """Move positions by whole periods into [start, start + period) along the flagged axes."""
    for axis in np.flatnonzero(axes):
        x, low, period = positions[:, axis], start[axis], periods[axis]
        outside = np.isfinite(x) & ((x < low) | (x >= low + period))
        x[outside] -= period * np.floor((x[outside] - low) / period)
