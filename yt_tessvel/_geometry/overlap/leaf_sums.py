"""Add the weights of a leaf's elements to the sums of the balls near it.

An element's share in a ball is the fraction of it that lies inside. Most shares are 0 or 1, and
are known from the bits of `Leaf.held`. The kernels measure the others, a vector at a time. With
AVX-512 it is quickest to gather all shares in a matrix. With narrower vectors, each is best
added by itself.
"""

from collections.abc import Sequence
from typing import Any

from ..._runtime.simd import (
    LANES,
    aligned,
    aligned_as,
    bits,
    item,
    lane_numbers,
    lane_sum,
    load,
    mask_of,
    minimum,
    prefetch,
    put,
    store,
    store_all,
    where,
)
from ..._runtime.tracing import Variable, loop, when
from .culling import LEAF, USUAL_WIDTH, Balls, Cuts, add_terms, columns, each_width, zero_rows

_BLOCK = 4  # balls whose rows of the matrix are worked on together
_GROUP = 4  # elements whose sums are tabulated for every subset


class _Sums:
    """The sums over one leaf, in a traced kernel.

    Balls and elements go by their places in the leaf. The place `count`, just past the last ball,
    is for the idle lanes of vectors, and takes only shares of 0. A kernel calls `begin` and `add`
    for each LANES elements, and then `finish`.
    """

    def __init__(self, scratch: Any, balls: Balls, cuts: Cuts, leaf: Any, weights: Any) -> None:
        self._held, self._arrays = scratch.held, scratch.for_sums
        self.totals, self._weights, self.first = balls.sums, weights, leaf * LEAF
        self._numbers, self._start = cuts.balls, cuts.starts[leaf]
        self.count = cuts.starts[leaf + 1] - self._start

    def number_of(self, ball: Any) -> Any:
        """Return a ball's row in `Balls`."""
        return item(self._numbers, self._start + ball)


class SparseSums(_Sums):
    """Adds each measured share at once, and at the end the elements that each ball holds."""

    @staticmethod
    def allocate(room: int, width: int) -> Any:
        """Return the scratch array, which has a row for each subset of each group."""
        return zero_rows(LEAF // _GROUP << _GROUP, width)

    def begin(self, first: Any) -> None:
        """Get ready for the shares of LANES elements from `first` on, once `held` has them."""

    def add(self, balls: Sequence[Any], elements: Sequence[Any], array: Any, index: Any) -> None:
        """Take a vector of shares from an array. All its lanes have the same element."""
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
    def allocate(room: int, width: int) -> Any:
        """Return the scratch arrays: the shares, the leaf's weights, and their ninth column."""
        return aligned_as(float, room, LEAF), zero_rows(LEAF, width), aligned(LEAF)

    def begin(self, first: Any) -> None:
        """Get ready for the shares of LANES elements from `first` on, once `held` has them."""
        width = self._weights.shape[1]
        for k in loop(0, LANES * width, 8):
            prefetch(self._weights, (self.first + first) * width + k)
        for i in loop(0, self.count, _BLOCK):
            held = [mask_of(item(self._held, i + k) >> first) for k in range(_BLOCK)]
            rows = [where(mask, 1.0, 0.0) for mask in held]
            store_all(self._arrays[0], i * LEAF + first, rows, LEAF)

    def add(self, balls: Sequence[Any], elements: Sequence[Any], array: Any, index: Any) -> None:
        """Take a vector of shares from an array."""
        shares = [item(array, index + lane) for lane in range(LANES)]
        for ball, element, share in zip(balls, elements, shares, strict=True):
            put(self._arrays[0], ball * LEAF + element, share)

    def finish(self) -> None:
        """Add the product. The ninth number of a gradient is not given a vector to itself."""
        has_nine, width = self._copy_weights(), self._weights.shape[1]
        with when(has_nine):
            self._add_product(USUAL_WIDTH, 0, with_ninth=True)
        with when(~has_nine):
            for k in columns(width):
                self._add_product(width, k, with_ninth=False)

    def _copy_weights(self) -> Any:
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

    def _add_product(self, width: Any, column: Any, with_ninth: bool) -> None:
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


LeafSums: Any = _DenseSums if LANES == 8 else SparseSums
