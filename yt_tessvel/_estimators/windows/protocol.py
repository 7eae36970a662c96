"""What the engine asks of a window. All lengths here are in the geometry layer's unit."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from ..._geometry.hull import Hull
from ..._runtime.communicator import Communicator
from ..centres import Centres, GridCentres
from .elements import Elements
from .mesh_sums import MeshSums

_PIECE = 1 << 18


class Sums(Protocol):
    """Running sums of the weights of elements, each times a window's mean over it."""

    def add(self, elements: Elements) -> None:
        """Add some elements to every window that they or their images meet, on any thread."""

    def finish(self, comm: Communicator) -> list[np.ndarray]:
        """Return, for each radius, the (width, centres) totals over all ranks. Collective."""


class Accumulator(Sums, Protocol):
    """The sums of an exact window, which knows the fraction of each element that it holds."""

    def overlaps(
        self, elements: Elements, radius: float, width: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield what `add` would add: some centres' numbers, and their (n, ≥ width) sums.

        A number comes once for each periodic image of its window that the elements are near.
        """


class WindowFunction(Protocol):
    """A window about each of some centres."""

    centres: Centres
    #: The error that the request allows, which says how far a window without an edge must reach.
    tolerance: float | None

    def __init__(self, centres: Centres, tolerance: float | None = None) -> None:
        self.centres, self.tolerance = centres, tolerance

    def reach(self, radius: float) -> float:
        """Return how far from its centre, along any axis, a window extends."""

    def volume(self, radius: float) -> float | np.ndarray:
        """Return the integral of the window's weight: one number, or one for each centre."""

    def accumulator(self, radii: Sequence[float], width: int) -> Sums:
        """Return empty sums of `width` weights for each centre and radius."""

    def fits(self, hull: Hull, numbers: np.ndarray, radius: float) -> np.ndarray:
        """Return which of the windows about some centres are wholly inside a hull."""
        reach = self.centres.scaled(self.reach(radius), numbers)
        return hull.holds(self.centres.positions(numbers), reach)


class ExactWindow(WindowFunction, Protocol):
    """A region of uniform weight, whose overlap with any element is known exactly."""

    def accumulator(self, radii: Sequence[float], width: int) -> Accumulator:
        """Return empty sums of `width` weights for each centre and radius."""


class FourierWindow(WindowFunction, Protocol):
    """A spherically symmetric window, which can be applied on a mesh."""

    def volume(self, radius: float) -> float | np.ndarray:
        """Return the transform at k = 0, which is 1."""
        return 1.0

    def accumulator(self, radii: Sequence[float], width: int) -> Sums:
        """Return empty sums of tetrahedra on a grid.

        They are good to the tolerance if the window is as smooth as a Gaussian of its radius.
        """
        assert isinstance(self.centres, GridCentres) and self.tolerance is not None
        reach = self.reach(max(radii))
        return MeshSums(self.centres, self.transform, radii, reach, self.tolerance, width)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Return the Fourier transform at rising x = kR. It may stop where it is negligible."""

    def steps_per_radius(self, for_tophat: float) -> float:
        """Return the mesh steps per radius that are as accurate as so many are for a top-hat."""

    def tophats(self, radius: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the radii and weights of top-hats that mix to it, finely enough for a mesh."""


def inside_hull(window: WindowFunction, hull: Hull, radius: float) -> np.ndarray:
    """Return, for every centre, whether its window is wholly inside a hull."""
    count = window.centres.count
    pieces = (np.arange(i, min(i + _PIECE, count)) for i in range(0, count, _PIECE))
    return np.concatenate([window.fits(hull, piece, radius) for piece in pieces])
