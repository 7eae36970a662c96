"""The overlaps in which one party is a point: particles in balls, and centres in tetrahedra."""

import numpy as np

from ..._runtime.jit import helper, kernel, traced_kernel
from ..._runtime.simd import LANES, gather_rows, integers, item, minimum, splat, store, where
from ..._runtime.tracing import Variable, loop, when
from ..predicates import orientation_with
from ..vectors import Point, Tet, add, dot, row, scale, sub
from .culling import LEAF, Balls, Cuts, add_row
from .leaves import Leaf, SparseSums


@traced_kernel
def _add_points(
    points: np.ndarray, weights: np.ndarray, balls: Balls, cuts: Cuts, scratch: Leaf
) -> None:
    """Note which points of each leaf the balls near it hold, and add their weights."""
    for leaf in loop(0, cuts.boxes.shape[0]):
        start, count = cuts.starts[leaf], cuts.starts[leaf + 1] - cuts.starts[leaf]
        with when(count > 0):
            for i in loop(0, count, LANES):
                numbers = [item(cuts.balls, start + i + lane) for lane in range(LANES)]
                x, y, z, radius = gather_rows(balls.spheres, numbers)
                held = Variable(splat(0.0))
                for p in loop(leaf * LEAF, minimum(leaf * LEAF + LEAF, points.shape[0])):
                    offset = sub((x, y, z), row(points, p))
                    inside = dot(offset, offset) <= radius * radius
                    held.value += where(inside, 1 << (p & LEAF - 1), 0.0)
                store(scratch.held, i, integers(held.value))
            SparseSums(scratch, balls, cuts, leaf, weights).finish()


def add_points(points: np.ndarray, weights: np.ndarray, balls: Balls, cuts: Cuts) -> None:
    """Add the weights of each point to the sums of the balls that hold it."""
    _add_points(points, weights, balls, cuts, Leaf.allocate(cuts, weights.shape[1], SparseSums))


@helper
def _holds(corners: Tet, p: Point, slack: float) -> bool:
    """Return whether p is in a closed tetrahedron, or within `slack` of one of its corners."""
    for corner in corners:
        if dot(sub(p, corner), sub(p, corner)) <= slack * slack:
            return True
    for k in range(4):  # noqa: SIM110 (numba has no generators here)
        if orientation_with(corners, k, p) < 0:
            return False
    return True


@kernel
def add_at_centres(
    points: np.ndarray,
    tets: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray | None,
    balls: Balls,
    cuts: Cuts,
) -> None:
    """Add the weights of each tetrahedron that holds a centre; see `add_tetrahedra`.

    The radius is only a slack, so that a centre meant to be at a particle is taken to be.
    """
    for t in range(len(tets)):
        a, b = row(points, tets[t, 0]), row(points, tets[t, 1])
        c, d = row(points, tets[t, 2]), row(points, tets[t, 3])
        middle = scale(add(add(sub(b, a), sub(c, a)), sub(d, a)), 0.25)
        for i in range(cuts.starts[t // LEAF], cuts.starts[t // LEAF + 1]):
            ball = cuts.balls[i]
            p = row(balls.spheres, ball)
            if _holds((a, b, c, d), p, balls.spheres[ball, 3]):
                add_row(balls.sums, ball, weights, t, 1.0)
                if slopes is not None:
                    lever = sub(sub(p, a), middle)
                    for axis in range(3):
                        add_row(balls.sums, ball, slopes, 3 * t + axis, lever[axis])
