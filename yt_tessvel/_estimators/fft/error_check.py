"""Measure the error of the mesh path against exact values at random cells of its grid."""

from typing import NamedTuple

import numpy as np

from ..._geometry.hull import Hull
from ..centres import Centres, GridCentres, ScatteredCentres
from ..exact.averages import Averages
from ..request import Request
from ..rows import RowLayout
from ..tessellation.blocks import BlockTessellation, Patch

CELLS = 400
#: A Gaussian ends here, in its deviations, as far as open edges and parts of the box go.
GAUSSIAN_REACH = 5.0
_STANDARD_ERRORS = 3
_PIECE = 1 << 18


def reach(request: Request, radius: float) -> float:
    """How far the window extends."""
    if request.window == "tophat":
        return radius
    return radius * (GAUSSIAN_REACH if (request.tolerance or 0) >= 1e-3 else 6.5)


def inside_hull(hull: Hull, centres: Centres, radius: float) -> np.ndarray:
    """Which centres have their whole ball within the hull."""
    pieces = (np.arange(i, min(i + _PIECE, centres.count)) for i in range(0, centres.count, _PIECE))
    return np.concatenate([hull.holds(centres.positions(piece), radius) for piece in pieces])


def _invariants(g: np.ndarray) -> np.ndarray:
    """The divergence, shear and vorticity of nine rows of gradients."""
    theta = g[0] + g[4] + g[8]
    diagonal = sum((g[k] - theta / 3) ** 2 for k in (0, 4, 8))
    pairs = (1, 3), (2, 6), (5, 7)
    shear = diagonal + sum((g[a] + g[b]) ** 2 for a, b in pairs) / 2
    return np.stack([theta, np.sqrt(shear), np.sqrt(sum((g[a] - g[b]) ** 2 for a, b in pairs))])


class Errors(NamedTuple):
    """Rms errors over rms values; `bound` is θ's, with a margin for the sample's scatter."""

    measured: dict[str, float]
    bound: float


class Check:
    """The exact gradients at random cells for one radius, collected during a sweep.

    A Gaussian is a mixture of top-hats, with the weight r⁴·exp(−r²/2R²).
    """

    def __init__(
        self, centres: GridCentres, hull: Hull | None, request: Request, radius: float, step: float
    ) -> None:
        self._valid = inside_hull(hull, centres, reach(request, radius)) if hull else None
        count = centres.count if self._valid is None else int(self._valid.sum())
        self._cells = np.random.default_rng(0).choice(count, min(CELLS, count), replace=False)
        if self._valid is not None:
            self._cells = np.flatnonzero(self._valid)[self._cells]
        radii, self._weights = np.array([radius]), np.ones(1)
        if request.window == "gaussian":
            radii = np.arange(0.35 * step, reach(request, radius), 0.7 * step)
            self._weights = radii**4 * np.exp(-0.5 * (radii / radius) ** 2)
            self._weights /= self._weights.sum()
        self._exact: np.ndarray | None = None
        self._sums = None
        if count:
            chosen = ScatteredCentres(centres.space, centres.positions(self._cells))
            self._sums = Averages(chosen, radii.tolist(), RowLayout(Request((), request.method)))

    def add(self, patch: Patch) -> None:
        if self._sums:
            self._sums.add(patch._replace(values=np.ascontiguousarray(patch.values[:, :3])))

    def errors(self, tessellation: BlockTessellation, rows: np.ndarray) -> Errors:
        """Compare with the mesh path's rows. The first call ends the collection. Collective."""
        if self._sums:
            self._exact = np.tensordot(self._weights, self._sums.finish(tessellation), 1)
            self._sums = None
        if self._exact is None:
            return Errors({}, 0.0)
        squares = (_invariants(rows[:9, self._cells]) - _invariants(self._exact)) ** 2
        scatter = squares[0].std() / np.sqrt(max(squares.shape[1] - 1, 1))
        errors = np.append(squares.mean(axis=1), squares[0].mean() + _STANDARD_ERRORS * scatter)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(errors > 0, errors / self._mean_squares(rows)[[0, 1, 2, 0]], 0) ** 0.5
        theta, sigma, omega, bound = tessellation.comm.allgather(ratios.tolist())[0]
        return Errors({"theta": theta, "sigma": sigma, "omega": omega}, bound)

    def _mean_squares(self, rows: np.ndarray) -> np.ndarray:
        total, count, step = np.zeros(3), 0, 1 << 14
        for start in range(0, rows.shape[1], step):
            piece = rows[:9, start : start + step]
            if self._valid is not None:
                piece = piece[:, self._valid[start : start + step]]
            total, count = total + (_invariants(piece) ** 2).sum(axis=1), count + piece.shape[1]
        return total / count
