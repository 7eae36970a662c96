"""Kernels that put particles on a mesh: their weights, or the range of their values."""

from functools import cache
from typing import Any, NamedTuple

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import floor, maximum, minimum, where
from ..._runtime.tracing import loop, when


class Axes(NamedTuple):
    """Where a mesh lies along each axis. Node i is at origin + i·step."""

    origin: tuple[float, ...]
    steps: tuple[float, ...]
    #: The period of the box, or 0 along an open axis.
    periods: tuple[float, ...]
    #: The number of nodes in that period if the mesh spans it, or else 0.
    cycles: tuple[float, ...]


def _reduced(x: Any, period: Any, nudge: float = 0.0) -> Any:
    """Return x modulo a period, or x itself if that is 0. Whole numbers need a nudge of a half."""
    return x - period * floor((x + nudge) * where(period > 0.0, 1.0 / period, 0.0))


def in_steps(x: Any, axes: Axes, axis: int) -> Any:
    """Return how many steps past the first node a coordinate is, or its next periodic image."""
    return _reduced(x - axes.origin[axis], axes.periods[axis]) * (1.0 / axes.steps[axis])


def _spline(order: int, f: Any) -> list[Any]:
    """Return the weights of `order` nodes, for a point at the fraction f between the middle two."""
    g = 1.0 - f
    if order == 2:
        return [g, f]
    middle = [2 / 3 - x * x * (1.0 - 0.5 * x) for x in (f, g)]
    return [g * g * g * (1 / 6), *middle, f * f * f * (1 / 6)]


@cache
def spreader(order: int) -> Any:
    """Return the kernel that spreads points on a mesh by a B-spline of order 2 or 4."""

    @traced_kernel
    def spread(points: Any, amounts: Any, axes: Axes, slab: Any, first: Any) -> None:
        """Add the points' amounts to a slab that starts at plane `first`."""

        def along(p: Any, axis: int) -> list[tuple[Any, Any]]:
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
def widen_ranges(points: Any, vectors: Any, axes: Axes, slab: Any, first: Any) -> None:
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
