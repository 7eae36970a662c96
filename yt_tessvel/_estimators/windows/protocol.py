"""What the engine asks of a window. All lengths here are in the geometry layer's unit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..._geometry.hull import Hull
from ..._runtime.thread_pool import Threads
from ..centres import Centres, GridCentres
from .elements import Sums
from .mesh_sums import MeshSums

_PIECE = 1 << 18


class WindowFunction(ABC):
    """A window about each of some centres.

    An exact window is a region of uniform weight, whose overlap with any element is known. It
    gives its `volume` and an `accumulator`. A spherically symmetric one can be applied on a mesh,
    and gives its `transform`, `steps_per_radius` and `tophats`. The top-hat is both.
    """

    def __init__(self, centres: Centres, threads: Threads, tolerance: float | None = None) -> None:
        self.centres, self.threads = centres, threads
        #: The error that is allowed, which says how far a window without an edge must reach.
        self.tolerance = tolerance

    @abstractmethod
    def reach(self, radius: float) -> float:
        """Return how far from its centre, along any axis, a window extends."""

    def fits(self, hull: Hull, numbers: np.ndarray, radius: float) -> np.ndarray:
        """Return which of the windows about some centres are wholly inside a hull."""
        reach = self.centres.scaled(self.reach(radius), numbers)
        return hull.holds(self.centres.positions(numbers), reach)

    def volume(self, radius: float) -> float | np.ndarray:
        """Return the integral of the window's weight: one number, or one for each centre."""
        return 1.0

    def accumulator(self, radii: Sequence[float], width: int) -> Sums:
        """Return empty sums of `width` weights for each centre and radius.

        These take tetrahedra on a grid, by the transform. They are good to the tolerance if the
        window is as smooth as a Gaussian of its radius.
        """
        assert isinstance(self.centres, GridCentres) and self.tolerance is not None
        reach = self.reach(max(radii))
        return MeshSums(
            self.centres, self.transform, radii, reach, self.tolerance, width, self.threads
        )

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Return the Fourier transform at rising x = kR. It may stop where it is negligible."""
        raise NotImplementedError

    def steps_per_radius(self, for_tophat: float) -> float:
        """Return the mesh steps per radius that are as accurate as so many are for a top-hat."""
        return for_tophat

    def tophats(self, radius: float, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the radii and weights of top-hats that mix to it, finely enough for a mesh."""
        raise NotImplementedError


def inside_hull(window: WindowFunction, hull: Hull, radius: float) -> np.ndarray:
    """Return, for every centre, whether its window is wholly inside a hull."""
    count = window.centres.count
    pieces = (np.arange(i, min(i + _PIECE, count)) for i in range(0, count, _PIECE))
    return np.concatenate([window.fits(hull, piece, radius) for piece in pieces])
