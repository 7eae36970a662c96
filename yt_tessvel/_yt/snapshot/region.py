"""Which particles a bounding box or a data container keeps, and the box that they lie in.

We select particles ourselves. yt drops those on or past the domain's edge, keeps SPH particles
whose kernel only touches a region, and wraps around its own domain even where that is wrong.
"""

from dataclasses import dataclass

import numpy as np

from ..._errors import listing
from ..._estimators.box import Box
from ..aliases import YTContainer
from ..compat.reading import container_kinds, own_bounds

_CONVEX = ("region", "sphere", "ellipsoid", "disk")


def _require_convex(container: YTContainer) -> None:
    """Refuse a container with a hole or a dent, which the particles' hull would bridge."""
    for kind in container_kinds(container):
        if kind not in _CONVEX:
            raise TypeError(
                f'the source is, or is cut from, a "{kind}", but must be a dataset or one of the '
                f"convex containers {listing(_CONVEX)}; choose particles by their fields with a "
                "particle filter"
            )


@dataclass(frozen=True)
class Region:
    """The part of a simulation whose particles are used."""

    simulation: Box  # the whole, with its true periods
    box: Box  # the bounds of the part, open where they cut the simulation
    shape: YTContainer = None  # a yt container, if it keeps less than all of `box`

    @property
    def is_whole(self) -> bool:
        """Whether every particle is kept."""
        return self.shape is None and not self._cut.any()

    @property
    def _cut(self) -> np.ndarray:
        """The axes along which the part is shorter than the simulation."""
        return self.box.sides < self.simulation.sides * (1 - 1e-7)

    def within(self, container: YTContainer) -> "Region":
        """Return the part of this region in a 3-D yt container."""
        _require_convex(container)
        ds = container.ds
        left, right = own_bounds(container)
        is_box = container_kinds(container) == ["region"]
        if not is_box and (self.box.periodic & (right - left > self.box.sides * (1 - 1e-7))).any():
            raise ValueError(
                f"the source, from {left} to {right}, is as wide as the periodic box, so it meets "
                "its own images and leaves gaps; use the dataset itself or a plain region"
            )
        # Spanning yt's domain means "everything", even where that domain is too small.
        everything = (left <= ds.domain_left_edge.d) & (right >= ds.domain_right_edge.d)
        left = np.where(everything, self.box.left, left)
        right = np.where(everything, self.box.right, right)
        box = self.box.part(left, right)
        if (box.sides <= 0).any():
            raise ValueError(f"the source, from {left} to {right}, lies outside the simulation")
        return Region(self.simulation, box, None if is_box else container)

    def select(self, positions: np.ndarray) -> np.ndarray:
        """Unwrap positions into the box, in place, and say which belong to the region.

        Those that are not finite are kept, to be counted and refused.
        """
        box, cut = self.box, self._cut
        wrap(positions, box.left, self.simulation.sides, self.simulation.periodic)
        keep = np.all(((positions >= box.left) & (positions < box.right))[:, cut], axis=1)
        if self.shape is not None and keep.any():
            keep[keep] = self._in_shape(positions[keep])
        return keep | ~np.isfinite(positions).all(axis=1)

    def _in_shape(self, positions: np.ndarray) -> np.ndarray:
        """Return a mask of the positions that the container holds, across the true periods."""
        shape, whole = self.shape, self.simulation
        if container_kinds(shape) == ["sphere"]:
            centre = shape.center.to_value("code_length")
            wrap(positions, centre - whole.sides / 2, whole.sides, whole.periodic)
            radius = shape.radius.to_value("code_length")
            return ((positions - centre) ** 2).sum(axis=1) <= radius**2
        wrap(positions, whole.left, whole.sides, whole.periodic)
        mask = shape.selector.select_points(*np.ascontiguousarray(positions.T), 0.0)
        return np.zeros(len(positions), dtype=bool) if mask is None else mask


def wrap(positions: np.ndarray, start: np.ndarray, periods: np.ndarray, axes: np.ndarray) -> None:
    """Move positions by whole periods into [start, start + period) along the flagged axes."""
    for axis in np.flatnonzero(axes):
        x, low, period = positions[:, axis], start[axis], periods[axis]
        outside = np.isfinite(x) & ((x < low) | (x >= low + period))
        x[outside] -= period * np.floor((x[outside] - low) / period)
