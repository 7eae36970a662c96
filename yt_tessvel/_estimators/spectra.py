"""Volume-weighted power spectra in a periodic box.

The velocity is sampled on a mesh that the particles set, not the user, so the spectrum at a
given k does not depend on how far in k it is asked for.
"""

import math
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.fft import next_fast_len

from .._geometry.space import Space
from .exact.particle_sums import Moments
from .fft import fourier
from .fft.mesh import OFFSETS, Mesh
from .loaded import LoadedParticles
from .memory import Budget
from .methods import Method
from .methods.protocol import SamplingEstimator
from .particles.source import Domain
from .particles.store import VELOCITY

#: The limit of the trusted range, times the effective spacing. The loss there is a tenth.
TRUSTED = np.pi / 4
_FEWEST = 128**3
_NODE_BYTES = 24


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
    #: The method, `dims`, and the nodes along the longest side of the mesh.
    details: dict[str, Any]


def fine_mesh(space: Space, sites: int, most_nodes: int, dims: int) -> Mesh:
    """Eight nodes a site if they fit. There is always room for `dims` cells a side."""
    finest = min((space.volume / max(most_nodes, 1)) ** (1 / 3), space.size.max() / dims)
    step = max((space.volume / max(8 * sites, _FEWEST)) ** (1 / 3), finest)
    shape = [next_fast_len(max(round(side / step), 2)) for side in space.size]
    return Mesh.over_box(space, np.array(shape), OFFSETS)


def least_bytes(box: Domain, dims: int) -> float:
    """Return the memory, over all ranks, of spectra on the coarsest mesh that `dims` allows."""
    sides = box.right - box.left
    return (_NODE_BYTES + 32) * math.prod(max(dims * side / sides.max(), 2) for side in sides)


def _affordable_mesh(loaded: LoadedParticles, dims: int, budget: Budget, held: float) -> Mesh:
    """Return the finest useful mesh that fits beside `held` bytes, and make room for it."""
    comm, sites = loaded.comm, loaded.tessellation.particles.total
    most = min(comm.allgather(budget.left(loaded.nbytes + held))) * comm.size // _NODE_BYTES
    mesh = fine_mesh(loaded.space, sites, most, dims)
    if most < 8 * sites:
        loaded.reporter.warn(
            f"Memory allows the velocity {max(mesh.shape)} samples a side, fewer "
            "than two a particle spacing, so aliasing may raise the spectra."
        )
    held += _NODE_BYTES * mesh.size / comm.size
    loaded.tessellation.allow(budget.left(loaded.nbytes + held))
    return mesh


def _low_modes(series: fourier.Series, highest: float) -> tuple[list[np.ndarray], np.ndarray]:
    """The wave vectors below a limit on each axis, and their normalised coefficients."""
    kept = [np.flatnonzero(abs(series.wave_numbers(axis)) < highest) for axis in range(3)]
    values = series.coefficients[np.ix_(*kept)]
    for gains in np.ix_(*(series.gains(axis)[at] for axis, at in enumerate(kept))):
        values *= gains
    return [series.wave_numbers(axis)[at] for axis, at in enumerate(kept)], values


def measure(
    loaded: LoadedParticles, method: Method, dims: int, budget: Budget, held: float
) -> Spectra:
    """In shells of the longest side's fundamental, to the Nyquist k of `dims` or the mesh."""
    space, comm, everything = loaded.space, loaded.comm, loaded.everything
    mesh = _affordable_mesh(loaded, dims, budget, held)
    width, shells = 2 * np.pi / space.size.max(), (dims + 1) // 2
    highest = min((shells - 0.5) * width, 0.999 * np.pi / mesh.steps.max())
    estimator = cast(SamplingEstimator, loaded.estimator(method))
    slabs, _, _, spacing = estimator.sample(mesh, VELOCITY, with_spacing=True)
    assert spacing is not None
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
        {"method": method.name, "dims": dims, "mesh": max(mesh.shape)},
    )
