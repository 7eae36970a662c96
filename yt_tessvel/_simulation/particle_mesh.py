"""A particle-mesh simulation, from second-order Lagrangian initial conditions to the last step."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, pairwise, product

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .cosmology import Growth

Array = NDArray[np.floating]
Modes = NDArray[np.complexfloating]

_CHUNK = 1 << 15
"""Particles handled at once: few enough that their weights stay in the cache."""


def wavevectors(size: int, box: float) -> list[Array]:
    """Return the three components of k on a real FFT's mesh, shaped to broadcast together."""
    full = 2 * np.pi * fft.fftfreq(size, box / size)
    half = 2 * np.pi * fft.rfftfreq(size, box / size)
    return [full[:, None, None], full[None, :, None], half[None, None, :]]


def _without_nyquist(modes: Modes) -> Modes:
    """Clear, in place, the mean and the Nyquist planes, whose gradient is ambiguous."""
    size = len(modes)
    modes[0, 0, 0] = 0
    if size % 2 == 0:
        modes[size // 2] = modes[:, size // 2] = modes[:, :, size // 2] = 0
    return modes


def gaussian_modes(size: int, box: float, spectrum: Callable[[Array], Array], seed: int) -> Modes:
    """Return the real FFT of a Gaussian density contrast with the power ``spectrum(k)``."""
    noise = np.random.default_rng(seed).standard_normal((size, size, size))
    kx, ky, kz = wavevectors(size, box)
    power = spectrum(np.sqrt(kx**2 + ky**2 + kz**2))
    return _without_nyquist(fft.rfftn(noise) * np.sqrt(power * (size / box) ** 3))


def displacements(modes: Modes, box: float) -> tuple[Array, Array]:
    """Return the displacements ψ1 and ψ2 of the lattice points, each of shape (3, size³).

    With ∇²φ1 = δ and ∇²φ2 = Σ_(i<j) (φ1,ii φ1,jj − φ1,ij²): ψ1 = −∇φ1 and ψ2 = ∇φ2.
    """
    size = len(modes)
    k = wavevectors(size, box)
    k_squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    k_squared[0, 0, 0] = 1

    def on_lattice(values: Modes) -> Array:
        return fft.irfftn(values, s=(size, size, size))

    def tide(i: int, j: int) -> Array:
        return on_lattice(k[i] * k[j] / k_squared * modes)

    def infall(density: Modes) -> Array:
        return np.stack([on_lattice(1j * ki / k_squared * density).ravel() for ki in k])

    diagonal = [tide(i, i) for i in range(3)]
    source = sum(diagonal[i] * diagonal[j] - tide(i, j) ** 2 for i, j in combinations(range(3), 2))
    return infall(modes), -infall(_without_nyquist(fft.rfftn(source)))


class Mesh:
    """A periodic force mesh with cloud-in-cell weights and fourth-order differences."""

    def __init__(self, size: int, box: float) -> None:
        self.size = size
        self.cell = box / size
        kx, ky, kz = wavevectors(size, box)
        k_squared = kx**2 + ky**2 + kz**2
        k_squared[0, 0, 0] = np.inf
        wx, wy, wz = (np.sinc(k * self.cell / (2 * np.pi)) for k in (kx, ky, kz))
        # Undo only part of the clouds' smoothing, which is this window to the fourth power:
        # more would amplify the lattice's aliases, and waves along its axes would grow too fast.
        self._green = (-1 / (k_squared * wx * wy * wz)).astype(np.float32)

    def _corners(self, positions: Array) -> Iterator[tuple[slice, NDArray[np.intp], Array]]:
        """Yield node numbers and weights, for each run of particles and corner of their cells."""
        strides = np.array([self.size**2, self.size, 1])[:, None]
        for start in range(0, positions.shape[1], _CHUNK):
            run = slice(start, start + _CHUNK)
            scaled = positions[:, run] / self.cell
            below = np.floor(scaled)
            fraction = (scaled - below).astype(np.float32)
            weights = (1 - fraction, fraction)
            nodes = [(below.astype(np.intp) + up) % self.size * strides for up in (0, 1)]
            for i, j, k in product((0, 1), repeat=3):
                node = nodes[i][0] + nodes[j][1] + nodes[k][2]
                yield run, node, weights[i][0] * weights[j][1] * weights[k][2]

    def force(self, positions: Array) -> Array:
        """Return −∇φ at each particle, where ∇²φ = δ. Both arrays have shape (3, particles)."""
        shape = (self.size,) * 3
        counts = np.zeros(self.size**3, np.float32)
        for _, node, weight in self._corners(positions):
            np.add.at(counts, node, weight)
        contrast = counts * np.float32(self.size**3 / positions.shape[1]) - 1
        potential = fft.irfftn(fft.rfftn(contrast.reshape(shape)) * self._green, s=shape)

        def difference(reach: int, axis: int) -> Array:
            return np.roll(potential, reach, axis) - np.roll(potential, -reach, axis)

        pulls = [(8 * difference(1, axis) - difference(2, axis)).ravel() for axis in range(3)]
        force = np.zeros_like(positions)
        for run, node, weight in self._corners(positions):
            for axis in range(3):
                force[axis, run] += weight * pulls[axis][node]
        return force / (12 * self.cell)


def evolve(positions: Array, velocities: Array, mesh: Mesh, times: Sequence[Growth]) -> None:
    """Advance ``positions`` and ``velocities``, which are dx/dD, in place through ``times``.

    Each step drifts, kicks and drifts with the growth factor D as its clock. The kick's weights
    are those of the BullFrog scheme (Rampf, List & Hahn): they keep a particle on its
    second-order Lagrangian path however long the step, so a few steps get large scales right.
    """
    for now, then in pairwise(times):
        half = (then.first - now.first) / 2
        middle = now.first + half
        # The second-order part of force / D, for a particle that has drifted to the middle.
        bend = (now.second + now.second_slope * half) / middle - middle
        kept = (then.second_slope - bend) / (now.second_slope - bend)
        positions += half * velocities
        velocities *= kept
        velocities += (1 - kept) / middle * mesh.force(positions)
        positions += half * velocities
