"""Measure the error of the mesh path against exact values at random cells of its grid."""

from typing import NamedTuple

import numpy as np

from ..centres import ScatteredCentres
from ..job import Job
from ..methods.protocol import Probe
from ..windows.protocol import inside_hull

CELLS = 400
_STANDARD_ERRORS = 3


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
    """Random cells at which one radius's result is compared with the method's own path."""

    def __init__(self, job: Job, radius: float, step: float) -> None:
        centres, self._comm = job.centres, job.comm
        self._valid = inside_hull(job.window, job.hull, radius) if job.hull else None
        count = centres.count if self._valid is None else int(self._valid.sum())
        self._cells = np.random.default_rng(0).choice(count, min(CELLS, count), replace=False)
        if self._valid is not None:
            self._cells = np.flatnonzero(self._valid)[self._cells]
        radii, self._weights = job.fourier_window.tophats(radius, step)
        self._exact: np.ndarray | None = None
        #: The balls whose gradients the check still needs, if any.
        self.probe: Probe | None = None
        if count:
            chosen = ScatteredCentres(centres.space, centres.positions(self._cells))
            self.probe = Probe(chosen, radii.tolist())

    def take(self, reference: np.ndarray) -> None:
        """Take the gradients in the probe's balls."""
        self._exact, self.probe = np.tensordot(self._weights, reference, 1), None

    def errors(self, rows: np.ndarray) -> Errors:
        """Return the errors of the FFT path's rows. Collective."""
        if self._exact is None:
            return Errors({}, 0.0)
        squares = (_invariants(rows[:9, self._cells]) - _invariants(self._exact)) ** 2
        scatter = squares[0].std() / np.sqrt(max(squares.shape[1] - 1, 1))
        errors = np.append(squares.mean(axis=1), squares[0].mean() + _STANDARD_ERRORS * scatter)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(errors > 0, errors / self._mean_squares(rows)[[0, 1, 2, 0]], 0) ** 0.5
        theta, sigma, omega, bound = self._comm.allgather(ratios.tolist())[0]
        return Errors({"theta": theta, "sigma": sigma, "omega": omega}, bound)

    def _mean_squares(self, rows: np.ndarray) -> np.ndarray:
        total, count, step = np.zeros(3), 0, 1 << 14
        for start in range(0, rows.shape[1], step):
            piece = rows[:9, start : start + step]
            if self._valid is not None:
                piece = piece[:, self._valid[start : start + step]]
            total, count = total + (_invariants(piece) ** 2).sum(axis=1), count + piece.shape[1]
        return total / count
