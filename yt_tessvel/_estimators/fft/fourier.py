"""The Fourier series of a field on a mesh, whose modes are shared out among the ranks.

The transforms are numpy's. Those of scipy are no faster, and are slow to import.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._runtime.communicator import Communicator
from .mesh import TAPER, Mesh

#: The nodes that a thread transforms at once, which fit in its cache, and that a rank sends.
PIECE, _MESSAGE = 1 << 16, 1 << 20


class Series(NamedTuple):
    """This rank's modes: all along x, a slab along y, and those with k ≥ 0 along z."""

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


def own_waves(mesh: Mesh, comm: Communicator) -> tuple[np.ndarray, ...]:
    """Return the `waves` of this rank's `Series`."""
    x, y = (np.rint(np.fft.fftfreq(n, 1 / n)).astype(int) for n in mesh.shape[:2])
    start, stop = mesh.slabs(comm, 1)[comm.rank : comm.rank + 2]
    return x, y[start:stop], np.arange(mesh.shape[2] // 2 + 1)


def transform(mesh: Mesh, slab: np.ndarray, comm: Communicator, spline: int = 0) -> Series:
    """Return the series of a field, faded out where the mesh does not wrap. Collective."""
    waves, planes, area = own_waves(mesh, comm), mesh.slabs(comm), mesh.shape[1] * mesh.shape[2]
    modes = np.empty([len(along) for along in waves], complex)
    along_x = _taper(mesh, 0)[planes[comm.rank] : planes[comm.rank + 1], None, None]
    across = np.outer(_taper(mesh, 1), _taper(mesh, 2))
    step = max(PIECE // area, 1)

    def in_planes(start: int) -> np.ndarray:
        piece = slab[start : start + step].astype(float)
        if not mesh.wraps[0]:
            piece *= along_x[start : start + step]
        if not mesh.wraps[1:].all():
            piece *= across
        return np.fft.rfftn(piece, axes=(1, 2))

    def keep(start: int) -> None:
        modes[start : start + step] = in_planes(start)

    starts, together = range(0, np.diff(planes).max(), step), max(_MESSAGE // (step * area), 1)
    if comm.size == 1:
        comm.map(keep, starts)
    else:
        for some in (starts[i : i + together] for i in range(0, len(starts), together)):
            parts = np.split(
                np.concatenate(comm.map(in_planes, some)), mesh.slabs(comm, 1)[1:-1], 1
            )
            for first, got in zip(planes + some[0], comm.alltoall(parts), strict=False):
                modes[first : first + len(got)] = got
    transform_along_x(np.fft.fft, modes, comm)
    return Series(mesh, modes, waves, spline)


def transform_along_x(
    fft: Callable[..., np.ndarray], modes: np.ndarray, comm: Communicator
) -> None:
    """Replace an array by one of numpy's transforms along its first axis, on all threads."""
    step = max(PIECE // (len(modes) * modes.shape[2]), 1)

    def replace(start: int) -> None:
        modes[:, start : start + step] = fft(modes[:, start : start + step], axis=0)

    comm.map(replace, range(0, modes.shape[1], step))


def _taper(mesh: Mesh, axis: int) -> np.ndarray:
    """Return the factors that fade a field out at both ends of an axis, unless it wraps."""
    i = np.arange(mesh.shape[axis]) + 0.5
    ramp = np.minimum(np.minimum(i, i[::-1]) / TAPER, 1)
    return np.ones(len(i)) if mesh.wraps[axis] else np.sin(np.pi / 2 * ramp) ** 2
