"""The overlaps in which one party is a point: particles in balls, and centres in tetrahedra."""

from typing import Any

import numpy as np

from ..._runtime.jit import helper, kernel
from ..._runtime.simd import LANES, aligned, store, where
from ..predicates import orientation_with
from ..vectors import Point, add, dot, row, scale, sub
from .culling import (
    LEAF,
    Balls,
    Cuts,
    add_row,
    add_shares,
    fetch,
    lanes_of,
    longest_list,
    padded,
    zero_rows,
)


@kernel
def add_points(points: np.ndarray, weights: np.ndarray, balls: Balls, cuts: Cuts) -> None:
    """Add the weights of each point to the sums of the balls that hold it."""
    room = longest_list(cuts)
    near, inside = zero_rows(np.int64(3), room), aligned((LEAF + 1) * room)
    for leaf in range(len(cuts.starts) - 1):
        start, stop = cuts.starts[leaf], cuts.starts[leaf + 1]
        first, last, stride = (
            leaf * LEAF,
            min(leaf * LEAF + LEAF, len(points)),
            padded(stop - start),
        )
        fetch(balls.centres, cuts.balls, start, stop, near)
        for p in range(first, last):
            point = row(points, p)
            for i in range(0, stride, LANES):
                y = sub(lanes_of(near, i), point)
                store(
                    inside, (p - first) * stride + i, where(dot(y, y) <= balls.radius**2, 1.0, 0.0)
                )
        add_shares(balls, cuts.balls[start:stop], inside, weights[first:last])


@helper
def _holds(corners: Any, p: Point, slack: float) -> bool:
    """Whether p is in a closed tetrahedron, or within `slack` of one of its corners."""
    for corner in corners:
        if dot(sub(p, corner), sub(p, corner)) <= slack * slack:
            return True
    for k in range(4):  # noqa: SIM110 (numba has no generators here)
        if orientation_with(corners, k, p) < 0:
            return False
    return True


@kernel
def add_at_centres(
    points: np.ndarray, tets: np.ndarray, weights: np.ndarray, slopes: Any, balls: Balls, cuts: Cuts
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
            p = balls.centres[0, ball], balls.centres[1, ball], balls.centres[2, ball]
            if _holds((a, b, c, d), p, balls.radius):
                add_row(balls.sums, ball, weights, t, 1.0)
                if slopes is not None:
                    lever = sub(sub(p, a), middle)
                    for axis in range(3):
                        add_row(balls.sums, ball, slopes, 3 * t + axis, lever[axis])
