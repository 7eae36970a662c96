"""Loops over meshes: spreading particles on one, and moving its Fourier modes to another."""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import inline, kernel


@inline
def _spline(order: int, f: float, weights: np.ndarray, axis: int) -> None:
    """The weights of `order` nodes for a point at f between the middle two."""
    g = 1 - f
    if order == 2:
        weights[axis, 0], weights[axis, 1] = g, f
    else:
        weights[axis, 0], weights[axis, 1] = g**3 / 6, 2 / 3 - f * f * (1 - f / 2)
        weights[axis, 3], weights[axis, 2] = f**3 / 6, 2 / 3 - g * g * (1 - g / 2)


@kernel
def spread(
    places: np.ndarray,
    amounts: np.ndarray,
    order: int,
    periods: np.ndarray,
    slab: np.ndarray,
    first: int,
) -> None:
    """Add amounts to a slab that starts at plane `first`, by a B-spline of order 2 or 4.

    Places are in steps of the mesh. An axis wraps with its period, unless that is 0.
    """
    weights, nodes = np.empty((3, 4)), np.empty((3, 4), np.int64)
    for p in range(len(places)):
        for axis in range(3):
            below = np.floor(places[p, axis])
            _spline(order, places[p, axis] - below, weights, axis)
            for k in range(order):
                node = int(below) + k + 1 - order // 2
                if periods[axis] and not 0 <= node < periods[axis]:
                    node %= periods[axis]
                node -= first if axis == 0 else 0
                if not 0 <= node < slab.shape[axis]:
                    node, weights[axis, k] = 0, 0.0
                nodes[axis, k] = node
        for i in range(order):
            for j in range(order):
                amount = amounts[p] * weights[0, i] * weights[1, j]
                for k in range(order):
                    slab[nodes[0, i], nodes[1, j], nodes[2, k]] += amount * weights[2, k]


class Modes(NamedTuple):
    """The modes along one axis: wave numbers, factors, and where k and −k go (−1 for nowhere)."""

    k: np.ndarray
    factors: np.ndarray
    to: np.ndarray
    mirror_to: np.ndarray


@kernel
def fold(
    spectrum: np.ndarray,
    axes: tuple[Modes, Modes, Modes],
    window: np.ndarray,
    out: np.ndarray,
    planes: np.ndarray,
) -> None:
    """Add some planes of a real field's modes to `out`, through a table over |k| = 0, 1, …"""
    x, y, z = axes
    for i in planes:
        for j in range(len(y.k)):
            across, factor = x.k[i] ** 2 + y.k[j] ** 2, x.factors[i] * y.factors[j]
            for m in range(len(z.k)):
                k = np.sqrt(across + z.k[m] ** 2)
                if k >= len(window) - 1:
                    break
                below = np.uint64(k)
                gain = window[below] + (k - below) * (window[below + np.uint64(1)] - window[below])
                value = spectrum[i, j, m] * (factor * z.factors[m])
                value = complex(value.real * gain, value.imag * gain)
                if z.to[m] >= 0:
                    out[x.to[i], y.to[j], z.to[m]] += value
                if z.mirror_to[m] >= 0:
                    out[x.mirror_to[i], y.mirror_to[j], z.mirror_to[m]] += value.conjugate()
