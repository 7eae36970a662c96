"""What the kernels for tetrahedra, walls and points share, while they work through one leaf.

The power of a point about a ball is |x − centre|² − radius², which is negative inside. Each
kernel finds the rough powers of its elements' corners, notes the elements that a ball holds as
bits of a mask, and measures only those that its sphere may cut.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.simd import (
    LANES,
    aligned,
    aligned_as,
    bits,
    fabs,
    item,
    lane_numbers,
    lane_sum,
    load,
    mask_of,
    minimum,
    prefetch,
    put,
    splat,
    store,
    store_all,
    store_marks,
    where,
)
from ..._runtime.tracing import Int, Mask, Real, Variable, Vec, loop, when
from ..vectors import Point, dot, scale
from .culling import (
    LEAF,
    USUAL_WIDTH,
    Balls,
    Cuts,
    add_terms,
    columns,
    each_width,
    fetch,
    taxicab,
    zero_rows,
)

# --------------------------------------------------------------------------------------------------
# Add the weights of a leaf's elements to the sums of the balls near it.
#
# An element's share in a ball is the fraction of it that lies inside. Most shares are 0 or 1, and
# are known from the bits of `Leaf.held`. The kernels measure the others, a vector at a time. With
# AVX-512 it is quickest to gather all shares in a matrix. With narrower vectors, each is best added
# by itself.

#: The scratch arrays of a kind of sums, in whatever form that kind allocates them.
_Scratch = Any
_BLOCK = 4  # balls whose rows of the matrix are worked on together
_GROUP = 4  # elements whose sums are tabulated for every subset


class _Sums:
    """The sums over one leaf, in a traced kernel.

    Balls and elements go by their places in the leaf. The place `count`, just past the last ball,
    is for the idle lanes of vectors, and takes only shares of 0. A kernel calls `begin` and `add`
    for each LANES elements, and then `finish`.
    """

    def __init__(
        self, scratch: "Leaf", balls: Balls, cuts: Cuts, leaf: Int, weights: np.ndarray
    ) -> None:
        self._held, self._arrays = scratch.held, scratch.for_sums
        self.totals, self._weights, self.first = balls.sums, weights, leaf * LEAF
        self._numbers, self._start = cuts.balls, cuts.starts[leaf]
        self.count = cuts.starts[leaf + 1] - self._start

    def number_of(self, ball: Int) -> Int:
        """Return a ball's row in `Balls`."""
        return item(self._numbers, self._start + ball)


class SparseSums(_Sums):
    """Adds each measured share at once, and at the end the elements that each ball holds."""

    @staticmethod
    def allocate(room: int, width: int) -> _Scratch:
        """Return the scratch array, which has a row for each subset of each group."""
        return zero_rows(LEAF // _GROUP << _GROUP, width)

    def begin(self, first: Int) -> None:
        """Get ready for the shares of LANES elements from `first` on, once `held` has them."""

    def add(
        self, balls: Sequence[Int], elements: Sequence[Int], array: np.ndarray, index: Int
    ) -> None:
        """Add one element's weights to a vector of balls, with the shares in an array."""
        numbers = [self.number_of(ball) for ball in balls]
        shares = [item(array, index + lane) for lane in range(LANES)]
        for width in each_width(self._weights):
            for k in columns(width):
                weights = load(self._weights, (self.first + elements[0]) * width + k)
                for number, share in zip(numbers, shares, strict=True):
                    at = number * width + k
                    store(self.totals, at, load(self.totals, at) + weights * share)

    def finish(self) -> None:
        """Add the held elements. The subsets are tabulated, so a ball takes four additions."""
        subsets = self._arrays
        for width in each_width(self._weights):
            for e in loop(0, minimum(LEAF, self._weights.shape[0] - self.first)):
                first, size = e >> 2 << _GROUP, 1 << (e & 3)
                for subset in loop(first, first + size):
                    for k in columns(width):
                        weight = load(self._weights, (self.first + e) * width + k)
                        total = load(subsets, subset * width + k) + weight
                        store(subsets, (subset + size) * width + k, total)
            for i in loop(0, self.count):
                held = item(self._held, i)
                rows = [(g << _GROUP) + (held >> _GROUP * g & 15) for g in range(LEAF // _GROUP)]
                add_terms(self.totals, self.number_of(i), width, [(subsets, k, 1) for k in rows])


class _DenseSums(_Sums):
    """Fills a matrix with a row of shares for each ball, and multiplies it by the weights."""

    @staticmethod
    def allocate(room: int, width: int) -> _Scratch:
        """Return the scratch arrays: the shares, the leaf's weights, and their ninth column."""
        return aligned_as(float, room, LEAF), zero_rows(LEAF, width), aligned(LEAF)

    def begin(self, first: Int) -> None:
        """Get ready for the shares of LANES elements from `first` on, once `held` has them."""
        width = self._weights.shape[1]
        for k in loop(0, LANES * width, 8):
            prefetch(self._weights, (self.first + first) * width + k)
        for i in loop(0, self.count, _BLOCK):
            held = [mask_of(item(self._held, i + k) >> first) for k in range(_BLOCK)]
            rows = [where(mask, 1.0, 0.0) for mask in held]
            store_all(self._arrays[0], i * LEAF + first, rows, LEAF)

    def add(
        self, balls: Sequence[Int], elements: Sequence[Int], array: np.ndarray, index: Int
    ) -> None:
        """Put a vector of shares from an array into the matrix."""
        shares = [item(array, index + lane) for lane in range(LANES)]
        for ball, element, share in zip(balls, elements, shares, strict=True):
            put(self._arrays[0], ball * LEAF + element, share)

    def finish(self) -> None:
        """Add the product to the sums. A ninth and last column is summed alone, to save work."""
        has_nine, width = self._copy_weights(), self._weights.shape[1]
        with when(has_nine):
            self._add_product(USUAL_WIDTH, 0, with_ninth=True)
        with when(~has_nine):
            for k in columns(width):
                self._add_product(width, k, with_ninth=False)

    def _copy_weights(self) -> Mask:
        """Copy the weights, with zeros past the last. Return whether only nine columns matter."""
        (_, copy, ninths), beyond = self._arrays, Variable(0)
        count, width = self._weights.shape
        for e in loop(0, LEAF):
            for k in columns(width):
                some = load(self._weights, minimum(self.first + e, count - 1) * width + k)
                store(copy, e * width + k, where(self.first + e < count, some, 0.0))
                beyond.value |= bits((some != 0.0) & (lane_numbers() + k > 8.0))
            ninths[e] = copy[e, minimum(8, width - 1)]
        return (width == USUAL_WIDTH) & (beyond.value == 0)

    def _add_product(self, width: Int, column: Int, with_ninth: bool) -> None:
        """Add a vector of the product's columns to each ball's sums."""
        (shares, weights, ninths), sums = self._arrays, self.totals
        for first in loop(0, self.count, _BLOCK):
            balls = [first + k for k in range(_BLOCK)]
            rows = [load(weights, e * width + column) for e in range(LEAF)]
            totals = [
                sum(row * item(shares, i * LEAF + e) for e, row in enumerate(rows)) for i in balls
            ]
            for i, total in zip(balls, totals, strict=True):
                at = self.number_of(i) * width + column
                store(sums, at, load(sums, at) + total)
                if with_ninth:
                    parts = range(0, LEAF, LANES)
                    ninth = sum(load(shares, i * LEAF + e) * load(ninths, e) for e in parts)
                    put(sums, at + 8, item(sums, at + 8) + lane_sum(ninth))


Sums = SparseSums | _DenseSums
#: The kind of sums that is quickest on this processor.
LeafSums: type[Sums] = _DenseSums if LANES == 8 else SparseSums


# --------------------------------------------------------------------------------------------------
# The scratch arrays of a leaf, and the rough tests.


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
    for_sums: _Scratch

    @classmethod
    def allocate(cls, cuts: Cuts, width: int, sums: type[Sums] = LeafSums) -> "Leaf":
        """Return scratch arrays for the leaves of `cuts`, with rows of `width` weights."""
        room = cuts.room()
        near, spheres = aligned_as(np.float32, 6, room), aligned_as(float, room, 4)
        held, marks = aligned_as(np.uint16, room), aligned_as(np.uint8, room)
        return cls(near, held, marks, spheres, sums.allocate(room, width))


def open_leaf(scratch: Leaf, balls: Balls, cuts: Cuts, leaf: Int) -> None:
    """Fill `near` and `spheres` for a leaf, and clear `held`."""

    def powers(y: Point, radius: Real, extent: Real) -> list[Real]:
        power = dot(y, y) - radius * radius
        error = 5e-7 * (fabs(power) + (2.0 * taxicab(y) + extent) * extent)
        error += 4e-15 * radius * radius
        return [power - error, -2.0 * error, radius + 1e-6 * (radius + taxicab(y) + extent)]

    fetch(balls, cuts, leaf, scratch.near, powers, scratch.spheres)
    for i in loop(0, cuts.starts[leaf + 1] - cuts.starts[leaf], LANES):
        store(scratch.held, i, splat(0.0))


def power_form(p: Point) -> list[Real]:
    """Return the four numbers that `rough_power` needs of a point, given from the leaf's middle."""
    return [*scale(p, -2.0), dot(p, p)]


def rough_power(form: Sequence[Vec], near: Sequence[Vec]) -> Vec:
    """Return a point's powers about a rough vector of balls, too low by between 0 and 2ε."""
    return near[3] + form[3] + near[0] * form[0] + near[1] * form[1] + near[2] * form[2]


def mark(scratch: Leaf, vector: Int, element: Int, holds: Mask, cuts: Mask) -> None:
    """Note which balls of a rough vector hold an element, and which may cut it."""
    lanes = holds.code.type.count
    held = load(scratch.held, vector * lanes, lanes)
    store(scratch.held, vector * lanes, where(holds, held | 1 << (element & LEAF - 1), held))
    store_marks(scratch.marks, vector * lanes, cuts)
