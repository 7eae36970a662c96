"""Kernels that put points on a mesh: particles, or points that stand for tetrahedra."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from ..._runtime.jit import Compiled, helper, kernel, traced_kernel
from ..._runtime.simd import floor, maximum, minimum, where
from ..._runtime.tracing import Int, Mask, Real, loop, traced, when
from ..vectors import Pair


class Axes(NamedTuple):
    """Where a mesh lies along each axis. Node i is at origin + i·step."""

    origin: tuple[float, ...]
    steps: tuple[float, ...]
    #: The period of the box, or 0 along an open axis.
    periods: tuple[float, ...]
    #: The number of nodes in that period if the mesh spans it, or else 0.
    cycles: tuple[float, ...]


def _reduced(x: Real, period: Real, nudge: float = 0.0) -> Real:
    """Return x modulo a period, or x itself if that is 0. Whole numbers need a nudge of a half."""
    return x - period * floor((x + nudge) * where(period > 0.0, 1.0 / period, 0.0))


def in_steps(x: Real, axes: Axes, axis: int) -> Real:
    """Return how many steps past the first node a coordinate is, or its next periodic image."""
    return _reduced(x - axes.origin[axis], axes.periods[axis]) * (1.0 / axes.steps[axis])


def _spline(order: int, f: Real) -> list[Real]:
    """Return the weights of `order` nodes, for a point at the fraction f between the middle two."""
    g = 1.0 - f
    if order == 2:
        return [g, f]
    middle = [2 / 3 - x * x * (1.0 - 0.5 * x) for x in (f, g)]
    return [g * g * g * (1 / 6), *middle, f * f * f * (1 / 6)]


@cache
def spreader(order: int) -> Compiled:
    """Return the kernel that spreads points on a mesh by a B-spline of order 2 or 4."""

    @traced_kernel
    def spread(
        points: np.ndarray, amounts: np.ndarray, axes: Axes, slab: np.ndarray, first: Int
    ) -> None:
        """Add the points' amounts to a slab that starts at plane `first`."""

        def along(p: Int, axis: int) -> list[Pair]:
            place, found = in_steps(points[p, axis], axes, axis), []
            for k, weight in enumerate(_spline(order, place - floor(place)), 1 - order // 2):
                node = _reduced(floor(place) + k, axes.cycles[axis], 0.5) - (0 if axis else first)
                is_on_slab = (node >= 0.0) & (node < slab.shape[axis])
                found.append((where(is_on_slab, node, 0.0), where(is_on_slab, weight, 0.0)))
            return found

        for p in loop(0, points.shape[0]):
            xs, ys, zs = (along(p, axis) for axis in range(3))
            for i, x in xs:
                with when(x != 0.0):
                    amount = amounts[p] * x
                    for j, y in ys:
                        for k, z in zs:
                            slab[i, j, k] += amount * y * z

    return spread


@traced_kernel
def widen_ranges(
    points: np.ndarray, vectors: np.ndarray, axes: Axes, slab: np.ndarray, first: Int
) -> None:
    """Raise each cell's six entries to the greatest v and −v of the points in it.

    The slab starts at plane `first`. A cell is the box that starts at the node of the same index.
    """
    for p in loop(0, points.shape[0]):
        cell, is_on_slab = [], True
        for axis, cycle in enumerate(axes.cycles):
            index = floor(in_steps(points[p, axis], axes, axis))
            index = where(cycle > 0.0, minimum(maximum(index, 0.0), cycle - 1.0), index)
            cell.append(index - (0 if axis else first))
            is_on_slab &= (cell[axis] >= 0.0) & (cell[axis] < slab.shape[axis])
        with when(is_on_slab):
            for c in range(6):
                value = vectors[p, c] if c < 3 else -vectors[p, c - 3]
                slab[(*cell, c)] = maximum(slab[(*cell, c)], value)


# --------------------------------------------------------------------------------------------------
# Replace tetrahedra of linear density by point masses that look the same to a smooth window.
#
# A tetrahedron's size here is the sum of its six squared edges. The smallest become one point at
# their centre of mass, larger ones take a Gauss rule of 8 or 27 points, and the largest are halved.

#: A tetrahedron is halved no more often than this, which is past the precision of a coordinate.
_DEPTH = 200


@cache
def gauss_rules() -> np.ndarray:
    """Return the 8 and then the 27 points of two rules: four barycentric coordinates and a weight.

    They are conical products of Gauss–Jacobi rules, of degrees 3 and 5.
    """
    rows = []
    for order in (2, 3):
        rules = (scipy.special.roots_jacobi(order, power, 0) for power in (2, 1, 0))
        nodes, weights = zip(*rules, strict=True)
        a, b, c = np.meshgrid(*((x + 1) / 2 for x in nodes), indexing="ij")
        weight, rest = np.einsum("i,j,k", *weights), (1 - a) * (1 - b)
        columns = a, (1 - a) * b, rest * c, rest * (1 - c), weight / weight.sum()
        rows.append(np.stack(columns, axis=-1).reshape(-1, 5))
    return np.concatenate(rows)


@traced
def _misses_mesh(stack: np.ndarray, top: Int, axes: Axes, shape: np.ndarray) -> Mask:
    """Return whether the box around a tetrahedron, and every image of it, is off the mesh."""
    misses = False
    for axis, (step, period) in enumerate(zip(axes.steps, axes.periods, strict=True)):
        places = [stack[top, corner, axis] for corner in range(4)]
        start = in_steps(minimum(*places), axes, axis)
        end = start + (maximum(*places) - minimum(*places)) / step
        misses |= (end < 0.0) | (start > shape[axis]) & ((period == 0.0) | (end < period / step))
    return misses


@helper
def _size_and_longest_edge(stack: np.ndarray, top: int) -> tuple[float, int, int]:
    """Return the size of the top tetrahedron, and the two ends of its longest edge."""
    size, longest, first, second = 0.0, -1.0, 0, 1
    for a in range(3):
        for b in range(a + 1, 4):
            square = 0.0
            for axis in range(3):
                side = stack[top, a, axis] - stack[top, b, axis]
                square += side * side
            size += square
            if square > longest:
                longest, first, second = square, a, b
    return size, first, second


@helper
def _halve(stack: np.ndarray, top: int, a: int, b: int) -> None:
    """Cut the top tetrahedron at the middle of its edge a–b, and leave both halves on the stack."""
    for k in range(4):
        factor = 0.5 if k == 3 else 1.0
        middle = factor * (stack[top, a, k] + stack[top, b, k]) / 2
        for corner in range(4):
            stack[top + 1, corner, k] = stack[top, corner, k] = factor * stack[top, corner, k]
        stack[top, a, k] = stack[top + 1, b, k] = middle


@kernel
def point_masses(
    corners: np.ndarray,
    limits: np.ndarray,
    rules: np.ndarray,
    axes: Axes,
    shape: np.ndarray,
    out: np.ndarray,
) -> int:
    """Write the points (x, y, z, mass) that there is room for, and return how many there are.

    `corners` has (n, 4, 4) numbers: each corner's position, and its density times the volume of
    its tetrahedron. `limits` are the greatest sizes for 1, 8 and 27 points.
    """
    stack, count = np.empty((_DEPTH + 1, 4, 4)), 0
    for t in range(len(corners)):
        for corner in range(4):
            for k in range(4):
                stack[0, corner, k] = corners[t, corner, k]
        top = 0
        while top >= 0:
            size, a, b = _size_and_longest_edge(stack, top)
            total = stack[top, 0, 3] + stack[top, 1, 3] + stack[top, 2, 3] + stack[top, 3, 3]
            if total == 0 or (size > limits[0] and _misses_mesh(stack, top, axes, shape)):
                pass
            elif size > limits[2] and top < _DEPTH:
                _halve(stack, top, a, b)
                top += 2
            elif size > limits[0]:
                for point in range(0 if size <= limits[1] else 8, 8 if size <= limits[1] else 35):
                    for k in range(4 if count < len(out) else 0):
                        value = 0.0
                        for corner in range(4):
                            value += rules[point, corner] * stack[top, corner, k]
                        out[count, k] = value * rules[point, 4] if k == 3 else value
                    count += 1
            else:
                for k in range(4 if count < len(out) else 0):
                    value = 0.0
                    for corner in range(4):
                        value += (1 + stack[top, corner, 3] / total) * stack[top, corner, k]
                    out[count, k] = total / 4 if k == 3 else value / 5
                count += 1
            top -= 1
    return count
