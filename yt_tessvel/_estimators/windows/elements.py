"""The pieces that a field is made of. Methods yield them, and windows sum over them.

Each element has a row of weights: integrals over the whole element, padded by `pad_rows`. A window
takes each weight times the fraction of the element that it holds. Consecutive elements should be
close together, and their corners may lie past a periodic edge. Elements may overlap.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._geometry.delaunay.walls import Walls
from ..._geometry.overlap.culling import zero_rows


class Tetrahedra(NamedTuple):
    """Tetrahedra in positive order, in each of which the integrands are constant or linear."""

    points: np.ndarray
    #: (n, 4) uint32 indices of points.
    tets: np.ndarray
    weights: np.ndarray
    #: Three rows for each tetrahedron: the gradients of the integrands, times its volume.
    slopes: np.ndarray | None = None
    #: The rows of the totals that the weights go to.
    rows: slice = slice(None)


class Polygons(NamedTuple):
    """Voronoi walls, on each of which the integrands are constant."""

    points: np.ndarray
    walls: Walls
    weights: np.ndarray
    rows: slice = slice(None)


class PointMasses(NamedTuple):
    """Points, each of which is wholly in a window or wholly out of it."""

    points: np.ndarray
    weights: np.ndarray
    rows: slice = slice(None)


Elements = Tetrahedra | Polygons | PointMasses


def pad_rows(weights: np.ndarray) -> np.ndarray:
    """Return a copy whose rows are padded with zeros to whole SIMD vectors."""
    result = zero_rows(*weights.shape)
    result[:, : weights.shape[1]] = weights
    return result


class Sums(ABC):
    """Running sums of the weights of elements, each times a window's mean over it."""

    @abstractmethod
    def add(self, elements: Elements) -> None:
        """Add some elements to every window that they or their images meet, on any thread."""

    @abstractmethod
    def finish(self) -> list[np.ndarray]:
        """Return, for each radius, the (width, centres) totals."""

    def overlaps(
        self, elements: Elements, radius: float, width: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield what `add` would add: some centres' numbers, and their (n, ≥ width) sums.

        A number comes once for each periodic image of its window that the elements are near.
        Only the sums of an exact window know this.
        """
        raise NotImplementedError
