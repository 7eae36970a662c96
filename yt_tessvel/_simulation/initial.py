"""Gaussian initial conditions, to second order in Lagrangian perturbation theory."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import fft

Array = NDArray[np.floating]
Modes = NDArray[np.complexfloating]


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
