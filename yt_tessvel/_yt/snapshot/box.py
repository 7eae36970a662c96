"""Boxes: the simulation's own, and the part of it that the user asks for."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._estimators.box import Box
from ..log import warn


def box_of_domain(ds: Any, periodic: Any) -> Box:
    """The domain of a yt dataset, with these flags."""
    return Box.of(ds.domain_left_edge.d, ds.domain_right_edge.d, periodic)


def frame_fields(box: Box) -> dict[str, Any]:
    """The box as keyword arguments of `Frame`."""
    return {name: tuple(values.tolist()) for name, values in box._asdict().items()}


def with_flags(box: Box, flags: np.ndarray, reason: str) -> Box:
    """The box with the user's periodicity, and a warning if that is not its own."""
    if (flags != box.periodic).any():
        warn(
            f"Using periodic={tuple(flags.tolist())} as given, though {reason} "
            f"periodic={tuple(box.periodic.tolist())}."
        )
    return box._replace(periodic=flags)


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
