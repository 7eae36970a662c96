"""Fourier series on a mesh: taking them, applying a window, and summing them on a grid.

The transforms are numpy's. Those of scipy are no faster, and are slow to import.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._geometry.mesh.folding import Modes, fold
from .._runtime.thread_pool import Threads
from .centres import GridCentres
from .mesh import Mesh

#: The nodes that a thread transforms at once, which fit in its cache.
PIECE = 1 << 16

#: The step in kR of the table of a window's transform.
_TABLE_STEP = 2e-3


class Series(NamedTuple):
    """The modes of a field on a mesh: all along x and y, and those with k ≥ 0 along z."""

    mesh: Mesh
    coefficients: np.ndarray
    #: Along each axis, each mode's number of waves across the mesh.
    waves: tuple[np.ndarray, ...]
    #: The order of the B-spline that the field was deposited with, or 0.
    spline: int

    def wave_numbers(self, axis: int) -> np.ndarray:
        return 2 * np.pi * self.waves[axis] / (self.mesh.shape[axis] * self.mesh.steps[axis])

    def gains(self, axis: int) -> np.ndarray:
        """Return factors that normalise the modes, undo the spline and drop the Nyquist mode."""
        size, waves = self.mesh.shape[axis], self.waves[axis]
        return (2 * abs(waves) < size) / (size * np.sinc(waves / size) ** self.spline)


def waves_of(mesh: Mesh) -> tuple[np.ndarray, ...]:
    """Return the `waves` of a mesh's `Series`."""
    x, y = (np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in mesh.shape[:2])
    return x, y, np.arange(mesh.shape[2] // 2 + 1)


def zero_nodes(mesh: Mesh) -> np.ndarray:
    """Return zeros at the nodes, and enough more along z for `transform` to work in place."""
    return np.zeros([len(along) for along in waves_of(mesh)], complex).view(float)


def transform(mesh: Mesh, nodes: np.ndarray, threads: Threads, spline: int = 0) -> Series:
    """Return the series of a field at the nodes, faded out where the mesh does not wrap."""
    waves, depth = waves_of(mesh), mesh.shape[2]
    modes = (nodes if nodes.shape[2] > depth else zero_nodes(mesh)).view(complex)
    along_x, across = _taper(mesh, 0)[:, None, None], np.outer(_taper(mesh, 1), _taper(mesh, 2))
    step = max(PIECE // (mesh.shape[1] * mesh.shape[2]), 1)

    def in_planes(start: int) -> None:
        piece = nodes[start : start + step, :, :depth].astype(float)
        if not mesh.wraps[0]:
            piece *= along_x[start : start + step]
        if not mesh.wraps[1:].all():
            piece *= across
        modes[start : start + step] = np.fft.rfftn(piece, axes=(1, 2))

    threads.map(in_planes, range(0, len(nodes), step))
    transform_along_x(np.fft.fft, modes, threads)
    return Series(mesh, modes, waves, spline)


def transform_along_x(fft: Callable[..., np.ndarray], modes: np.ndarray, threads: Threads) -> None:
    """Replace an array by one of numpy's transforms along its first axis, on all threads."""
    step = max(PIECE // (len(modes) * modes.shape[2]), 1)

    def replace(start: int) -> None:
        modes[:, start : start + step] = fft(modes[:, start : start + step], axis=0)

    threads.map(replace, range(0, modes.shape[1], step))


def _taper(mesh: Mesh, axis: int) -> np.ndarray:
    """Return the factors that fade a field out at both ends of an axis, unless it wraps."""
    i = np.arange(mesh.shape[axis]) + 0.5
    ramp = np.minimum(np.minimum(i, i[::-1]) / mesh.taper, 1)
    return np.ones(len(i)) if mesh.wraps[axis] else np.sin(np.pi / 2 * ramp) ** 2


class Filter:
    """A window of one radius, between one mesh and one grid.

    `add` filters a series into an array of modes, and `evaluate` sums those at the grid's centres.
    Along an axis where the mesh spans a whole number of cells, the modes that those cannot tell
    apart are added, and an FFT sums them. Along any other axis a matrix does.
    """

    def __init__(
        self,
        mesh: Mesh,
        centres: GridCentres,
        transform: Callable[[np.ndarray], np.ndarray],
        radius: float,
        threads: Threads,
    ) -> None:
        self._mesh, self._centres, self._threads = mesh, centres, threads
        self._transform, self._scale = transform, radius / _TABLE_STEP
        cells, dims = mesh.steps * mesh.shape / centres.steps, np.array(centres.shape)
        is_whole = abs(np.rint(cells) - cells) < 1e-13 * cells
        self._spans = is_whole & (dims < cells + 0.5) & (cells < 2 * dims)
        #: The lengths of the sums, of which the grid's are the first.
        self._dims = dims = np.where(self._spans, np.rint(cells), dims).astype(int)
        # The array has the grid's own modes along these axes, and the mesh's along the others.
        self._folds = self._spans & ((dims <= mesh.shape) | (True, False, False))

    @property
    def nbytes(self) -> int:
        """The memory of the array of modes."""
        return 16 * math.prod(self._shape)

    @property
    def copy_bytes(self) -> int:
        """The memory that `evaluate` takes beside it, if a matrix acts on all of it."""
        return 0 if self._spans.all() else 8 * self.nbytes // 5

    def zeros(self) -> np.ndarray:
        """Return an empty array of modes."""
        return np.zeros(self._shape, complex)

    def add(self, series: Series, modes: np.ndarray, derivative: int | None = None) -> None:
        """Add a filtered series, or its derivative along an axis, to an array of modes."""
        x, y, z = (self._along(series, axis, axis == derivative) for axis in range(3))
        workers = self._threads.workers
        owners = np.minimum(x.to, x.mirror_to) % workers  # so no two threads write one plane
        shares = (np.flatnonzero(owners == worker) for worker in range(workers))
        source, target = series.coefficients.view(float), modes.view(float)
        self._threads.map(partial(fold, source, (x, y, z), self._table, target), shares)

    def evaluate(self, modes: np.ndarray, out: np.ndarray) -> None:
        """Write the field at the centres to `out`, and spoil the modes."""
        dims = self._centres.shape
        # Matrices that shrink the array go first. Then x, after which each plane stands alone.
        shrinking = [k for k in range(3) if not self._spans[k] and dims[k] < modes.shape[k]]
        whole = dict.fromkeys([*sorted(shrinking, key=lambda k: dims[k] / modes.shape[k]), 0])
        for axis in whole:
            modes = self._summed(modes, axis)
        step = max(PIECE // (dims[1] * dims[2]), 1)

        def finish(start: int) -> None:
            piece = modes[start : min(start + step, dims[0])]
            for axis in (1, 2):
                piece = piece if axis in whole else self._summed(piece, axis)
            out[start : start + step] = piece.real[:, : dims[1], : dims[2]]

        self._threads.map(finish, range(0, dims[0], step))

    def apply(self, series: Series, out: np.ndarray, derivative: int | None = None) -> None:
        """Write a filtered series, or of a derivative of it, to `out`."""
        modes = self.zeros()
        self.add(series, modes, derivative)
        self.evaluate(modes, out)

    @cached_property
    def _waves(self) -> list[np.ndarray]:
        """The modes of the array along each axis that does not fold: the mesh's, and −k."""
        x, y, z = waves_of(self._mesh)
        return [np.union1d(x, -x), np.union1d(y, -y), z]

    @property
    def _shape(self) -> list[int]:
        """The shape of the array of modes."""
        (nx, ny, nz), (dx, dy, dz) = self._mesh.shape, self._dims
        unfolded = nx | 1, ny | 1, nz // 2 + 1
        return np.where(self._folds, (dx, dy, dz // 2 + 1), unfolded).tolist()

    @cached_property
    def _table(self) -> np.ndarray:
        """The window's transform up to the Nyquist k, past which the modes are mostly aliases."""
        highest = np.pi / self._mesh.steps.min() * self._scale
        return self._transform(np.arange(highest + 2) * _TABLE_STEP)

    def _along(self, series: Series, axis: int, derive: bool) -> Modes:
        """Return the factors of a series' modes along one axis, and their places in the array."""
        k, waves, size = series.wave_numbers(axis), series.waves[axis], self._dims[axis]
        start = self._centres.bounds[axis] - self._mesh.origin[axis]
        factors = series.gains(axis) * np.exp(1j * k * start) * (1j * k if derive else 1)
        if self._folds[axis]:
            to, mirror_to = waves % size, -waves % size
        else:
            to, mirror_to = (np.searchsorted(self._waves[axis], w) for w in (waves, -waves))
        if axis == 2 and self._folds[2]:
            to[to > size // 2] = -1
            mirror_to[(mirror_to > size // 2) | (waves == 0)] = -1
        elif axis == 2:  # the sum along z stands for the mirrored modes too
            mirror_to[:] = -1
        return Modes(k * self._scale, factors.view(float), to, mirror_to)

    def _summed(self, modes: np.ndarray, axis: int) -> np.ndarray:
        """Return the array with the modes along one axis summed at the grid's coordinates."""
        size, waves = self._dims[axis], self._waves[axis]
        if not self._spans[axis]:
            return np.moveaxis(np.tensordot(self._matrices[axis], modes, (1, axis)), 0, axis)
        if axis == 2:
            return np.fft.irfft(modes, size, norm="forward")
        if axis == 0:
            transform_along_x(partial(np.fft.ifft, norm="forward"), modes, self._threads)
            return modes
        if not self._folds[axis]:
            padded = np.zeros((len(modes), size, modes.shape[2]), complex)
            padded[:, waves % size] = modes
            modes = padded
        return np.fft.ifft(modes, axis=axis, norm="forward")

    @cached_property
    def _matrices(self) -> dict[int, np.ndarray]:
        """For each axis that the grid does not span, exp(ikx) of its coordinates and the modes."""
        mesh, centres, found = self._mesh, self._centres, {}
        for axis in np.flatnonzero(~self._spans).tolist():
            k = 2 * np.pi * self._waves[axis] / (mesh.shape[axis] * mesh.steps[axis])
            if mesh.space.periodic[axis]:
                x = np.arange(centres.shape[axis]) * centres.steps[axis]
            else:
                x = centres.axes[axis] - centres.axes[axis][0]
            found[axis] = np.exp(1j * np.outer(x, k)) * (1 + (k > 0) if axis == 2 else 1)
        return found
