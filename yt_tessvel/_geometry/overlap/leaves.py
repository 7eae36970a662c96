"""What the kernels for tetrahedra, walls and points share, while they work through one leaf.

The power of a point about a ball is |x − centre|² − radius², which is negative inside. Each
kernel finds the rough powers of its elements' corners, notes the elements that a ball holds as
bits of a mask, and measures only those that its sphere may cut.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.compaction import store_marks
from ..._runtime.simd import LANES, aligned_as, fabs, load, splat, store, where
from ..._runtime.tracing import loop
from ..vectors import Point, dot, scale
from .culling import LEAF, Cuts, fetch, taxicab
from .leaf_sums import LeafSums


class Leaf(NamedTuple):
    """Scratch arrays, most of which have a column for each ball that may cut the present leaf."""

    #: The centre y, from the leaf's middle; |y|² − radius² − ε; −2ε; and the radius, rounded well
    #: up. No rough power is out by as much as ε.
    near: np.ndarray
    #: Bit e is set if the ball holds element e.
    held: np.ndarray
    #: A bit for each ball, which is set if it may cut the present element.
    marks: np.ndarray
    #: A row for each ball, from `Balls.spheres`.
    spheres: np.ndarray
    #: What `LeafSums` works in.
    for_sums: Any

    @classmethod
    def allocate(cls, cuts: Cuts, width: int, sums: Any = LeafSums) -> "Leaf":
        """Return scratch arrays for the leaves of `cuts`, with rows of `width` weights."""
        room = cuts.room()
        near, spheres = aligned_as(np.float32, 6, room), aligned_as(float, room, 4)
        held, marks = aligned_as(np.uint16, room), aligned_as(np.uint8, room)
        return cls(near, held, marks, spheres, sums.allocate(room, width))


def open_leaf(scratch: Any, balls: Any, cuts: Any, leaf: Any) -> None:
    """Fill `near` and `spheres` for a leaf, and clear `held`."""

    def powers(y: Point, radius: Any, extent: Any) -> list[Any]:
        power = dot(y, y) - radius * radius
        error = 5e-7 * (fabs(power) + (2.0 * taxicab(y) + extent) * extent)
        error += 4e-15 * radius * radius
        return [power - error, -2.0 * error, radius + 1e-6 * (radius + taxicab(y) + extent)]

    fetch(balls, cuts, leaf, scratch.near, powers, scratch.spheres)
    for i in loop(0, cuts.starts[leaf + 1] - cuts.starts[leaf], LANES):
        store(scratch.held, i, splat(0.0))


def power_form(p: Point) -> list[Any]:
    """Return the four numbers that `rough_power` needs of a point, given from the leaf's middle."""
    return [*scale(p, -2.0), dot(p, p)]


def rough_power(form: Sequence[Any], near: Sequence[Any]) -> Any:
    """Return a point's powers about a rough vector of balls, too low by between 0 and 2ε."""
    return near[3] + form[3] + near[0] * form[0] + near[1] * form[1] + near[2] * form[2]


def mark(scratch: Any, vector: Any, element: Any, holds: Any, cuts: Any) -> None:
    """Note which balls of a rough vector hold an element, and which may cut it."""
    lanes = holds.code.type.count
    held = load(scratch.held, vector * lanes, lanes)
    store(scratch.held, vector * lanes, where(holds, held | 1 << (element & LEAF - 1), held))
    store_marks(scratch.marks, vector * lanes, cuts)
