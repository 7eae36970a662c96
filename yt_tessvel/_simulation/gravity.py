"""Particle-mesh gravity and the time steps that use it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .cosmology import Growth
from .initial import Array, wavevectors

_CHUNK = 1 << 15
"""Particles handled at once: few enough that their weights stay in the cache."""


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
