"""Measure the error of the FFT path against the method's own path, at some cells of the grid."""

import math
from typing import NamedTuple, cast

import numpy as np

from ..centres import GridCentres, ScatteredCentres
from ..job import Job, Probe
from ..windows.protocol import inside_hull
from . import drawing
from .drawing import Roughness

#: The margin on θ's mean square error is so many standard errors, and at least this share of it,
#: since a draw that underrates the error tends to underrate its own scatter too.
_STANDARD_ERRORS, _LEAST_MARGIN = 3, 0.4
#: Where nothing exact can step in, a quantity with less than this share of the gradient's rms is
#: held to the tolerance as if it had so much.
LEAST_SHARE = 0.05
NAMES = "theta", "sigma", "omega"
_PIECE = 1 << 15


class Errors(NamedTuple):
    """Rms errors over rms values. `bound` is θ's, with a margin for the scatter of the draw."""

    measured: dict[str, float]
    bound: float


class Check:
    """The cells at which one radius's results are checked.

    They are drawn before the field is sampled, so one pass over the tessellation serves for both.
    """

    def __init__(self, job: Job, radius: float) -> None:
        self._job, self._radius, self._centres = job, radius, cast(GridCentres, job.centres)
        self._valid = inside_hull(job.window, job.hull, radius) if job.hull else None
        self._count = job.centres.count if self._valid is None else int(self._valid.sum())
        self._draw = self._drawn()
        #: The radii and weights of the top-hats that mix to the window, and the mixed gradients.
        self._tophats, self._weights = np.empty(0), np.empty(0)
        self._reference = np.empty((9, 0))
        #: The step of the mesh that they were made to check, or 0 if they are exact.
        self._step = 0.0

    def probe(self, step: float) -> Probe | None:
        """Return the balls whose gradients the check of a mesh needs, unless it has them.

        Gradients that are not exact are taken anew for a much finer mesh.
        """
        radii, weights = self._job.window.tophats(self._radius, step)
        is_known = step > 0.72 * self._step and np.array_equal(radii, self._tophats)
        if is_known or not self._count:
            return None
        self._tophats, self._weights, self._step = radii, weights, step
        positions = self._centres.positions(self._draw.cells)
        return Probe(ScatteredCentres(self._job.space, positions), radii.tolist(), weights.tolist())

    def take(self, gradients: np.ndarray, is_exact: bool) -> None:
        """Take the gradients in the balls of the last probe."""
        self._reference = np.tensordot(self._weights, gradients, 1)
        self._step *= not is_exact

    def errors(self, rows: np.ndarray) -> Errors:
        """Return the errors of rows that start with the gradient, or are θ alone."""
        if not self._count:
            return Errors({}, 0.0)
        found = invariants(rows[:9, self._draw.cells])
        squares = (found - invariants(self._reference)[: len(found)]) ** 2
        sums, totals = self._draw.total(squares), self._sums_of_squares(rows)
        measured = dict(zip(NAMES, map(_rms_ratio, sums, totals), strict=False))
        scatter = self._draw.standard_error(squares[0]) if self._count > drawing.FEW else 0
        margin = scatter and max(_STANDARD_ERRORS * scatter, _LEAST_MARGIN * sums[0])
        scale = totals[0]
        if not self._job.window_kind.is_exact:  # no other path could measure a flow without θ
            scale = max(scale, LEAST_SHARE**2 * self._draw.total((self._reference**2).sum(axis=0)))
        bound = _rms_ratio(sums[0] + margin, scale)
        # The rms of the true θ may be less than that of the rows, by as much as their error.
        bound = bound / (1 - bound) if bound < 1 else math.inf
        return Errors(measured, bound)

    def _drawn(self) -> drawing.Draw:
        job, shape = self._job, self._centres.shape
        valid = np.broadcast_to(True, shape) if self._valid is None else self._valid.reshape(shape)
        if self._count <= drawing.FEW:
            return drawing.every_cell(valid)
        radii, weights = job.window.tophats(self._radius, self._radius / 4)
        size = math.sqrt(weights @ radii**2)
        region = self._centres.region(job.window.reach(self._radius))
        roughness = Roughness(job.near.sites, job.space, region, size / 2, job.threads)
        has_edge = len(radii) == 1
        spots = roughness.spots() if has_edge else []
        return drawing.draw(self._centres, valid, roughness, size, spots)

    def _sums_of_squares(self, rows: np.ndarray) -> np.ndarray:
        """Return the sum over the valid cells of each invariant's square."""

        def part(start: int) -> np.ndarray:
            piece = rows[:9, start : start + _PIECE]
            if self._valid is not None:
                piece = piece[:, self._valid[start : start + _PIECE]]
            return (invariants(piece) ** 2).sum(axis=1)

        return np.sum(self._job.threads.map(part, range(0, rows.shape[1], _PIECE)), axis=0)


def invariants(g: np.ndarray) -> np.ndarray:
    """Return the divergence, shear and vorticity of nine rows of gradients, or one row as it is."""
    if len(g) == 1:
        return g
    theta = g[0] + g[4] + g[8]
    diagonal = sum((g[k] - theta / 3) ** 2 for k in (0, 4, 8))
    pairs = (1, 3), (2, 6), (5, 7)
    shear = diagonal + sum((g[a] + g[b]) ** 2 for a, b in pairs) / 2
    return np.stack([theta, np.sqrt(shear), np.sqrt(sum((g[a] - g[b]) ** 2 for a, b in pairs))])


def _rms_ratio(errors: float, values: float) -> float:
    """Return the root of the ratio of two sums of squares, up to 1, which means all is error."""
    return math.sqrt(errors / max(values, errors)) if errors else 0.0
