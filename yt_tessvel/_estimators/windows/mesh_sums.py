"""Sums of tetrahedra in Gaussian windows. They conserve mass, and miss no peak however narrow."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from ..._geometry.mesh.deposit import gauss_rules, point_masses, spreader
from ..._runtime.thread_pool import Threads, checkpoint
from .. import fourier
from ..centres import GridCentres
from ..fourier import Filter
from ..mesh import Mesh
from .elements import Elements, Sums, Tetrahedra

#: With a tetrahedron's squared edges adding up to S·R², the rules of 1, 8 and 27 points change its
#: smoothed density by at most factor · S^power of the rms. These are the worst of random shapes.
_FACTORS, _POWERS = np.array([7e-3, 2e-4, 6e-7]), np.array([1, 1.5, 2.5])
#: Steps per radius at which the cubic spline's aliases are well within a tolerance of 0.002.
_STEPS = 2.5
_SPLINE, _PIECE = 4, 1 << 13


class MeshSums(Sums):
    """The accumulator of the Gaussian window, good to a tolerance.

    Each tetrahedron becomes a few point masses, which a cubic spline spreads on a mesh, and an FFT
    applies the window.
    """

    def __init__(
        self,
        centres: GridCentres,
        transform: Callable[[np.ndarray], np.ndarray],
        radii: Sequence[float],
        reach: float,
        tolerance: float,
        width: int,
        threads: Threads,
    ) -> None:
        self._threads = threads
        self._centres, self._transform, self._radii = centres, transform, radii
        step = min(radii) / (_STEPS * max(2e-3 / tolerance, 1) ** (1 / _SPLINE))
        self._mesh = Mesh.covering(centres.space, centres.region(reach), step)
        self._limits = (min(tolerance, 0.05) / 2 / _FACTORS) ** (1 / _POWERS) * min(radii) ** 2
        self._totals = np.zeros((width, *self._mesh.shape))
        self._lock = threading.Lock()

    def add(self, elements: Elements) -> None:
        """Add some tetrahedra, on any thread."""
        assert isinstance(elements, Tetrahedra)
        axes, volume = self._mesh.axes, self._mesh.steps.prod()
        for start in range(0, len(elements.tets), _PIECE):
            checkpoint()
            for column, total in enumerate(self._totals[elements.rows]):
                found = self._point_masses(_corners(elements, start, column))
                points, amounts = found[:, :3].copy(), found[:, 3] / volume
                with self._lock:
                    spreader(_SPLINE)(points, amounts, axes, total, 0)

    def finish(self) -> list[np.ndarray]:
        mesh, centres, width, threads = self._mesh, self._centres, len(self._totals), self._threads
        results = [np.empty((width, *centres.shape)) for _ in self._radii]
        for column, total in enumerate(self._totals):
            series = fourier.transform(mesh, total, threads, _SPLINE)
            for radius, rows in zip(self._radii, results, strict=True):
                Filter(mesh, centres, self._transform, radius, threads).apply(series, rows[column])
        return [rows.reshape(width, -1) for rows in results]

    def _point_masses(self, corners: np.ndarray) -> np.ndarray:
        """Return the rows (x, y, z, mass) that stand for some tetrahedra."""
        given = corners, self._limits, gauss_rules(), self._mesh.axes, np.array(self._mesh.shape)
        out = np.empty((27 * len(corners), 4))
        if (count := point_masses(*given, out)) > len(out):
            point_masses(*given, out := np.empty((count, 4)))
        return out[:count]


def _corners(elements: Tetrahedra, start: int, column: int) -> np.ndarray:
    """Return a piece's corners: each one's position, and its integrand times the volume."""
    stop = start + _PIECE
    places = elements.points.take(elements.tets[start:stop], axis=0)
    corners = np.empty((len(places), 4, 4))
    corners[..., :3], corners[..., 3] = places, elements.weights[start:stop, column, None]
    if elements.slopes is not None:
        slopes = elements.slopes[3 * start : 3 * stop, column].reshape(-1, 3)
        rises = np.einsum("tck,tk->tc", places - places[:, :1], slopes)
        corners[..., 3] += rises - rises.mean(axis=1, keepdims=True)
    return corners
