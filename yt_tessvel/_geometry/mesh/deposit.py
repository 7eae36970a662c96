"""Kernels that put particles on a mesh: their weights, or the range of their values."""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import inline, kernel


class Axes(NamedTuple):
    """Where a mesh lies along each axis. Node i is at origin + i·step."""

    origin: np.ndarray
    steps: np.ndarray
    #: The period of the box, or 0 along an open axis.
    periods: np.ndarray
    #: The number of nodes in that period if the mesh spans it, or else 0.
    cycles: np.ndarray


@inline
def in_steps(x: float, axes: Axes, axis: int) -> float:
    """Return how many steps past the first node a coordinate is, or its next periodic image."""
    x, period = x - axes.origin[axis], axes.periods[axis]
    if period > 0 and not 0 <= x < period:
        x -= period * np.floor(x / period)
    return x / axes.steps[axis]


@inline
def _spline(order: int, f: float, weights: np.ndarray, axis: int) -> None:
    """Set the weights of `order` nodes, for a point at the fraction f between the middle two."""
    g = 1 - f
    if order == 2:
        weights[axis, 0], weights[axis, 1] = g, f
    else:
        weights[axis, 0], weights[axis, 1] = g * g * g / 6, 2 / 3 - f * f * (1 - f / 2)
        weights[axis, 3], weights[axis, 2] = f * f * f / 6, 2 / 3 - g * g * (1 - g / 2)


@kernel
def spread(
    points: np.ndarray, amounts: np.ndarray, order: int, axes: Axes, slab: np.ndarray, first: int
) -> None:
    """Add amounts to a slab that starts at plane `first`, by a B-spline of order 2 or 4."""
    weights, nodes = np.empty((3, 4)), np.empty((3, 4), np.uint64)
    for p in range(len(points)):
        for axis in range(3):
            place, cycle = in_steps(points[p, axis], axes, axis), axes.cycles[axis]
            below = np.floor(place)
            _spline(order, place - below, weights, axis)
            for k in range(order):
                node = int(below) + k + 1 - (order >> 1)
                if cycle and not 0 <= node < cycle:
                    node %= cycle
                node -= first if axis == 0 else 0
                if not 0 <= node < slab.shape[axis]:
                    node, weights[axis, k] = 0, 0.0
                nodes[axis, k] = node
        for i in range(order):
            if weights[0, i] == 0:
                continue
            for j in range(order):
                amount = amounts[p] * weights[0, i] * weights[1, j]
                for k in range(order):
                    slab[nodes[0, i], nodes[1, j], nodes[2, k]] += amount * weights[2, k]


@inline
def _cell(points: np.ndarray, p: int, axes: Axes, axis: int) -> int:
    """Return the index of the node before a point, along one axis."""
    cell, cycle = int(np.floor(in_steps(points[p, axis], axes, axis))), axes.cycles[axis]
    return min(cell, cycle - 1) if cycle else cell


@kernel
def widen_ranges(
    points: np.ndarray, vectors: np.ndarray, axes: Axes, slab: np.ndarray, first: int
) -> None:
    """Raise each cell's six entries to the greatest v and −v of the points in it.

    The slab starts at plane `first`. A cell is the box that starts at the node of the same index.
    """
    for p in range(len(points)):
        i = _cell(points, p, axes, 0) - first
        j, k = _cell(points, p, axes, 1), _cell(points, p, axes, 2)
        if 0 <= i < slab.shape[0] and 0 <= j < slab.shape[1] and 0 <= k < slab.shape[2]:
            for c in range(3):
                slab[i, j, k, c] = max(slab[i, j, k, c], vectors[p, c])
                slab[i, j, k, c + 3] = max(slab[i, j, k, c + 3], -vectors[p, c])
