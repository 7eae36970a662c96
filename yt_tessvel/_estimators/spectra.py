"""Volume-weighted power spectra in a periodic box.

The velocity is sampled on a mesh that the particles set, so the spectrum at a given k does not
depend on how far in k it is asked for. Only a want of memory makes that mesh coarser.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import option
from .._geometry.space import Space
from .._runtime import resources
from . import fourier
from .exact import Moments
from .job import Loaded, Neighbourhood
from .mesh import OFFSETS, Mesh, fast_length
from .particles.store import VELOCITY
from .request import Method

#: The number of mesh nodes for each particle, and the least number in all.
_NODES_PER_SITE, _FEWEST = 8, 128**3
#: Bytes per node: four fields as samples or low modes, and the whole series of one.
_NODE_BYTES = 24
#: The highest k that is trusted, times the mesh's step. Past it, aliases add to the spectra.
_UNALIASED = np.pi / 4


class Spectra(NamedTuple):
    """The spectra in the caller's units, with θ and ω not yet over H."""

    k: np.ndarray
    theta_theta: np.ndarray
    delta_theta: np.ndarray
    delta_delta: np.ndarray
    omega_omega: np.ndarray
    modes: np.ndarray
    k_min: float
    k_max: float
    #: The method, `dims`, the nodes along the mesh's longest side, and the effective spacing.
    details: dict[str, object]


class _LowModes(NamedTuple):
    """This rank's wave numbers along each axis, and a field's normalised coefficients there."""

    k: list[np.ndarray]
    values: np.ndarray


def measure(loaded: Loaded, method: Method, dims: int) -> Spectra:
    """Return the spectra up to the Nyquist k of `dims` cells, or that of the mesh. Collective.

    The shells are as wide as the fundamental of the box's longest side.
    """
    space, comm = loaded.space, loaded.comm
    estimator = loaded.estimator(method)
    mesh = _affordable_mesh(loaded, estimator.sites.total)
    width = 2 * np.pi / space.size.max()
    highest = min(((dims + 1) // 2 - 0.5) * width, 0.999 * np.pi / mesh.steps.max())
    found = []

    def work(number: int, near: Neighbourhood) -> None:
        delta = _density_contrast(near, mesh, highest)
        slabs, _, _, spacing = near.sample(mesh, VELOCITY, with_spacing=True)
        series = (fourier.transform(mesh, slabs.pop(0), near.threads) for _ in VELOCITY)
        velocity = list(map(partial(_low_modes, highest=highest), series))
        found.append((_shell_sums(delta, velocity, width, highest), spacing))

    loaded.visit(method, [mesh.bounds], work, "Sampling", _NODE_BYTES * mesh.size)
    ((sums, spacing),) = comm.allgather(found)[0]
    modes, k, tt, dt, dd, ww = sums[:, sums[0] > 0]
    unit, norm = space.unit, space.volume * space.unit**3 / modes
    k_max = min(estimator.trusted_k / spacing, _UNALIASED / mesh.steps.max(), highest)
    details = {"method": method.name, "dims": dims, "mesh": max(mesh.shape)}
    return Spectra(
        k / modes / unit,
        tt * norm / unit**2,
        dt * norm / unit,
        dd * norm,
        ww * norm / unit**2,
        modes.astype(int),
        width / unit * (1 - 1e-12),
        k_max / unit,
        details | {"spacing": spacing * unit, **(estimator.details or {})},
    )


def _mesh_of(space: Space, nodes: float) -> Mesh:
    """Return a mesh over the box with about this number of nodes."""
    step = (space.volume / nodes) ** (1 / 3)
    shape = [fast_length(max(round(side / step), 2)) for side in space.size]
    return Mesh.over_box(space, np.array(shape), OFFSETS)


def _affordable_mesh(loaded: Loaded, sites: int) -> Mesh:
    """Return the usual mesh or, with a warning, the finest that fits. Collective."""
    mesh = usual = _mesh_of(loaded.space, max(_NODES_PER_SITE * sites, _FEWEST))
    # A node for each site takes less than the particles do, so that much is never refused.
    most = max((loaded.room - 2**24) / _NODE_BYTES, sites, 64)
    if most < usual.size and (fitting := _mesh_of(loaded.space, most)).size < usual.size:
        mesh, more = fitting, (usual.size - most) * _NODE_BYTES
        loaded.reporter.warn(
            f"Memory allows the spectra a mesh of {max(mesh.shape)} nodes a side in place of "
            f"{max(usual.shape)}, so aliasing may raise them, and their shells and trusted range "
            f"may end sooner. The usual mesh takes at least {resources.in_words(more)} more; "
            f"raise {option('memory_limit').rstrip('=')}, or use more memory or nodes."
        )
    return mesh


def _density_contrast(near: Neighbourhood, mesh: Mesh, highest: float) -> _LowModes:
    """Return the modes of 1 + δ, from all the particles by a cubic spline. Collective."""
    whole = near.loaded.everything
    masses = Moments(near.everything, frozenset(["delta"]), whole)
    slab = mesh.deposit(near.everything, masses, 0, 4, near.threads)
    slab *= whole.space.volume / whole.mass
    series = fourier.transform(mesh, slab, near.threads, 4)
    del slab
    return _low_modes(series, highest)


def _low_modes(series: fourier.Series, highest: float) -> _LowModes:
    """Return the modes whose wave number is below a limit along each axis."""
    x, y, z = kept = [np.flatnonzero(abs(series.wave_numbers(k)) < highest) for k in range(3)]
    values = np.empty((len(x), len(y), len(z)), np.complex64)
    along, across = series.gains(0), np.outer(series.gains(1)[y], series.gains(2)[z])
    for plane, i in zip(values, x, strict=True):
        plane[:] = series.coefficients[i][np.ix_(y, z)] * (along[i] * across)
    return _LowModes([series.wave_numbers(axis)[at] for axis, at in enumerate(kept)], values)


def _shell_sums(
    delta: _LowModes, velocity: Sequence[_LowModes], width: float, highest: float
) -> np.ndarray:
    """Return the sums of 1, k, |θ|², δθ*, |δ|² and |ω|² over this rank's modes in each shell."""
    shells, (xs, ky, kz) = int(highest / width) + 2, delta.k
    sums, ky = np.zeros((6, shells)), ky[:, None]
    for i, kx in enumerate(xs):
        d, vx, vy, vz = (field.values[i].astype(complex) for field in (delta, *velocity))
        k, theta = np.sqrt(kx**2 + ky**2 + kz**2), 1j * (kx * vx + ky * vy + kz * vz)
        curl = ky * vz - kz * vy, kz * vx - kx * vz, kx * vy - ky * vx
        omega = sum(abs(component) ** 2 for component in curl)
        terms = 1, k, abs(theta) ** 2, (d * theta.conj()).real, abs(d) ** 2, omega
        counts = ((k > 0) & (k < highest)) * (1 + (kz > 0))
        shell = np.minimum(np.rint(k / width).astype(int), shells - 1).ravel()
        for total, values in zip(sums, terms, strict=True):
            total += np.bincount(shell, (counts * values).ravel(), shells)
    return sums
