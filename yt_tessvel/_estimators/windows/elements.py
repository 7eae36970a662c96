"""The pieces that a field is made of. Methods yield them, and windows sum over them.

Each element has a row of weights: integrals over the whole element, padded by `pad_rows`. A window
takes each weight times the fraction of the element that it holds. Consecutive elements should be
close together, and their corners may lie past a periodic edge. Elements may overlap.
"""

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
