"""The Fourier series of a field on a lattice, filtered and summed at the centres of any grid."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._geometry.mesh.mesh_kernels import Modes, fold
from ..._runtime.communicator import Communicator
from ..centres import GridCentres
from .mesh import Mesh

#: The steps over which a field is faded out at each end of an axis that does not wrap.
TAPER = 6
_TABLE_STEP = 2e-3  # of a window's table, in kR
_PIECE = 1 << 20


class Series(NamedTuple):
    """This rank's modes: all along x, a slab along y, and those with k ≥ 0 along z."""

    mesh: Mesh
    coefficients: np.ndarray
    #: Along each axis, each mode's number of waves across the lattice.
    waves: tuple[np.ndarray, ...]
    #: The order of the B-spline that the field was deposited with, or 0.
    spline: int

    def wave_numbers(self, axis: int) -> np.ndarray:
        return 2 * np.pi * self.waves[axis] / (self.mesh.shape[axis] * self.mesh.steps[axis])

    def gains(self, axis: int) -> np.ndarray:
        """What normalises the modes, undoes the spline and drops the Nyquist mode."""
        size, waves = self.mesh.shape[axis], self.waves[axis]
        return (2 * abs(waves) < size) / (size * np.sinc(waves / size) ** self.spline)


def _taper(mesh: Mesh, axis: int) -> np.ndarray:
    i = np.arange(mesh.shape[axis]) + 0.5
    ramp = np.minimum(np.minimum(i, i[::-1]) / TAPER, 1)
    return np.ones(len(i)) if mesh.wraps[axis] else np.sin(np.pi / 2 * ramp) ** 2


def transform(mesh: Mesh, slab: np.ndarray, comm: Communicator, spline: int = 0) -> Series:
    """Collective."""
    nx, ny, nz = mesh.shape
    planes, rows = mesh.slabs(comm), mesh.slabs(comm, 1)
    modes = np.empty((nx, rows[comm.rank + 1] - rows[comm.rank], nz // 2 + 1), complex)
    along_x = _taper(mesh, 0)[planes[comm.rank] : planes[comm.rank + 1], None, None]
    across, step = np.outer(_taper(mesh, 1), _taper(mesh, 2)), max(_PIECE // (ny * nz), 1)
    for start in range(0, np.diff(planes).max(), step):
        piece = slab[start : start + step].astype(float)
        if not mesh.wraps.all():
            piece *= along_x[start : start + step] * across
        part = fft.rfftn(piece, axes=(1, 2), workers=comm.workers)
        for first, got in zip(planes, comm.alltoall(np.split(part, rows[1:-1], 1)), strict=False):
            modes[first + start : first + start + len(got)] = got
    modes = fft.fft(modes, axis=0, overwrite_x=True, workers=comm.workers)
    x, y = (np.rint(fft.fftfreq(n, 1 / n)).astype(int) for n in (nx, ny))
    waves = x, y[rows[comm.rank] : rows[comm.rank + 1]], np.arange(nz // 2 + 1)
    return Series(mesh, modes, waves, spline)


class Filter:
    """Sums series at a grid's centres, through a window of one radius.

    Along an axis where the grid spans the period, modes that the grid cannot tell apart are added
    and an FFT does the rest. Along any other, a matrix sums the series.
    """

    def __init__(
        self, centres: GridCentres, window: Callable[[np.ndarray], np.ndarray], radius: float
    ) -> None:
        self._centres, self._window, self._scale = centres, window, radius / _TABLE_STEP

    def __call__(
        self, series: Series, comm: Communicator, derivative: int | None = None
    ) -> np.ndarray:
        """This rank's share of the filtered field, or of its derivative along an axis."""
        mesh, dims = series.mesh, self._centres.shape
        folds = self.folds(mesh)
        # The modes that are kept apart along each axis: those of the grid, or all of this rank's.
        kept = [np.union1d(w, -w) for w in series.waves[:2]] + [series.waves[2]]
        sizes = np.where(folds, (dims[0], dims[1], dims[2] // 2 + 1), [len(w) for w in kept])
        x, y, z = (
            self._modes(series, k, None if folds[k] else kept[k], k == derivative) for k in range(3)
        )
        highest = np.pi / mesh.steps.min() * self._scale  # the corners hold mostly aliases
        table = self._window(np.arange(highest + 2) * _TABLE_STEP)
        result = np.zeros(sizes, complex)
        owners = np.minimum(x.to, x.mirror_to) % comm.workers  # so no two threads write one plane
        shares = (np.flatnonzero(owners == worker) for worker in range(comm.workers))
        comm.map(partial(fold, series.coefficients, (x, y, z), table, result), shares)
        for axis in sorted(np.flatnonzero(~folds).tolist(), key=lambda k: -sizes[k] / dims[k]):
            matrix = self._matrix(mesh, axis, kept[axis])
            result = np.moveaxis(np.tensordot(matrix, result, (1, axis)), 0, axis)
        options = {"norm": "forward", "overwrite_x": True, "workers": comm.workers}
        for axis in np.flatnonzero(folds[:2]).tolist():
            result = fft.ifft(result, axis=axis, **options)
        return fft.irfft(result, dims[2], **options) if folds[2] else result.real

    def folds(self, mesh: Mesh) -> np.ndarray:
        """The axes that go by FFT."""
        dims = np.array(self._centres.shape)
        spans = mesh.wraps & (abs(dims * self._centres.steps / mesh.space.size - 1) < 1e-13)
        return spans & (spans.all() | (dims <= mesh.shape))

    def _modes(self, series: Series, axis: int, kept: np.ndarray | None, derive: bool) -> Modes:
        k, waves, size = series.wave_numbers(axis), series.waves[axis], self._centres.shape[axis]
        start = self._centres.bounds[axis] - series.mesh.origin[axis]
        factors = series.gains(axis) * np.exp(1j * k * start) * (1j * k if derive else 1)
        if kept is not None:
            to, mirror_to = np.searchsorted(kept, waves), np.searchsorted(kept, -waves)
        else:
            to, mirror_to = waves % size, -waves % size
        if axis == 2 and kept is not None:  # the matrix stands for the mirrored modes too
            mirror_to[:] = -1
        elif axis == 2:
            to[to > size // 2] = -1
            mirror_to[(mirror_to > size // 2) | (waves == 0)] = -1
        return Modes(k * self._scale, factors, to, mirror_to)

    def _matrix(self, mesh: Mesh, axis: int, waves: np.ndarray) -> np.ndarray:
        centres, k = self._centres, 2 * np.pi * waves / (mesh.shape[axis] * mesh.steps[axis])
        if mesh.space.periodic[axis]:
            x = np.arange(centres.shape[axis]) * centres.steps[axis]
        else:
            x = centres.axes[axis] - centres.axes[axis][0]
        return np.exp(1j * np.outer(x, k)) * (1 + (k > 0) if axis == 2 else 1)
