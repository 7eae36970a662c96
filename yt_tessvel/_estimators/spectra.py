"""Volume-weighted power spectra in a periodic box.

The velocity is sampled on a lattice that the particles set, not the user, so the spectrum at a
given k does not depend on how far in k it is asked for.

Linear interpolation takes a share (ks)²/6 from the power of a long wave, where s² is a tenth of
the sum of a tetrahedron's squared edges, averaged by volume. This effective spacing s is the step
of a cubic lattice, and grows with the voids of a clustered sample.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from .._geometry.overlap.integrals import tet_volumes
from .._geometry.space import Space
from .exact.particle_sums import Moments
from .fft import fourier
from .fft.mesh import Mesh
from .fft.rasterize import OFFSETS, sample
from .particles.store import VELOCITY, Particles
from .tessellation.blocks import BlockTessellation, Patch

#: The limit of the trusted range, times the effective spacing. The loss there is a tenth.
TRUSTED = np.pi / 4
_FEWEST = 128**3


class Spectra(NamedTuple):
    """In the caller's units, with θ and ω not yet over H."""

    k: np.ndarray
    theta_theta: np.ndarray
    delta_theta: np.ndarray
    delta_delta: np.ndarray
    omega_omega: np.ndarray
    modes: np.ndarray
    k_min: float
    k_max: float


def fine_mesh(space: Space, sites: int, most_nodes: int, dims: int) -> Mesh:
    """Eight nodes a site if they fit. There is always room for `dims` cells a side."""
    finest = min((space.volume / max(most_nodes, 1)) ** (1 / 3), space.size.max() / dims)
    step = max((space.volume / max(8 * sites, _FEWEST)) ** (1 / 3), finest)
    shape = [next_fast_len(max(round(side / step), 2)) for side in space.size]
    return Mesh.over_box(space, np.array(shape), OFFSETS)


def _spacing_integral(patch: Patch) -> float:
    """The integral of s² over the patch's tetrahedra."""
    corners = patch.points.take(patch.tets.T, axis=0)
    corners -= corners.mean(axis=0)
    # The six squared edges add up to four times the corners' squared distances from their mean.
    squares = 4 * np.einsum("ctk,ctk->tk", corners, corners)
    return float(np.einsum("tk,t->", squares, tet_volumes(patch.points, patch.tets))) / 10


def _low_modes(series: fourier.Series, highest: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The wave vectors below a limit on each axis, and their normalised coefficients."""
    kept = [np.flatnonzero(abs(series.wave_numbers(axis)) < highest) for axis in range(3)]
    values = series.coefficients[np.ix_(*kept)]
    for gains in np.ix_(*(series.gains(axis)[at] for axis, at in enumerate(kept))):
        values *= gains
    return [series.wave_numbers(axis)[at] for axis, at in enumerate(kept)], values


def measure(
    tessellation: BlockTessellation, everything: Particles, mesh: Mesh, dims: int, method: str
) -> Spectra:
    """In shells of the longest side's fundamental, to the Nyquist k of `dims` or the lattice."""
    space, comm = tessellation.space, tessellation.comm
    width, shells = 2 * np.pi / space.size.max(), (dims + 1) // 2
    highest = min((shells - 0.5) * width, 0.999 * np.pi / mesh.steps.max())
    integrals: list[float] = []
    slabs = sample(
        tessellation,
        mesh,
        method,
        VELOCITY,
        lambda patch: integrals.append(_spacing_integral(patch)),
    ).slabs
    spacing = math.sqrt(math.fsum(comm.allgather(math.fsum(integrals))) / space.volume)
    fields = []
    while slabs:
        fields.append(_low_modes(fourier.transform(mesh, slabs.pop(0), comm), highest)[1])
    masses = Moments(everything, frozenset(["delta"]), comm)
    series = fourier.transform(mesh, mesh.deposit(everything, masses, 0, 4, comm), comm, 4)
    (xs, ky, kz), delta = _low_modes(series, highest)
    delta *= space.volume / masses.mass
    sums, ky = np.zeros((6, shells)), ky[:, None]
    for kx, vx, vy, vz, d in zip(xs, *fields, delta, strict=True):
        k, theta = np.sqrt(kx**2 + ky**2 + kz**2), 1j * (kx * vx + ky * vy + kz * vz)
        curl = (ky * vz - kz * vy, kz * vx - kx * vz, kx * vy - ky * vx)
        powers = (
            abs(theta) ** 2,
            (d * theta.conj()).real,
            abs(d) ** 2,
            sum(abs(c) ** 2 for c in curl),
        )
        counts = ((k > 0) & (k < highest)) * (1 + (kz > 0))
        shell = np.minimum(np.rint(k / width).astype(int), shells - 1).ravel()
        for total, values in zip(sums, (1, k, *powers), strict=True):
            total += np.bincount(shell, (counts * values).ravel(), shells)
    comm.allreduce(sums)
    modes, k, tt, dt, dd, ww = sums[:, sums[0] > 0]
    unit, norm = space.unit, space.volume * space.unit**3 / modes
    k_max = min(TRUSTED / spacing, highest)
    return Spectra(
        k / modes / unit,
        tt * norm / unit**2,
        dt * norm / unit,
        dd * norm,
        ww * norm / unit**2,
        modes.astype(int),
        width / unit * (1 - 1e-12),
        k_max / unit,
    )
