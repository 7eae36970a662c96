"""Sort the cuts of a leaf's tetrahedra into lists, by the piece that each cuts off.

A cut is 32 bits: the ball's number, then a bit for each corner that the sphere parts from the last
corner, then four for the tetrahedron's place in its leaf. A cut that may not be simple names no
corners. The cuts of one list take the same formula.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.compaction import append_chosen, append_marked
from ..._runtime.simd import (
    LANES,
    ROUGH_LANES,
    aligned_as,
    bits,
    integer_splat,
    integers,
    item,
    load,
    maximum,
    put,
    store,
    where,
)
from ..._runtime.tracing import Array, Variable, loop
from .culling import LEAF, Cuts, rough_vectors
from .tet_pieces import PIECES

#: So many tetrahedra share their lists. Long lists leave few lanes idle, but then each lane needs
#: constants of its own, which only AVX-512 picks quickly.
SHARING = LANES if LANES == 8 else 1
#: List p·PER_PIECE + k is for piece p, and the k-th SHARING of the present LANES tetrahedra.
PER_PIECE = LANES // SHARING
#: The list of all the cuts of a leaf that may not be simple.
GENERAL_LIST = len(PIECES) * PER_PIECE
_IN_PIECE = [sum({1 << corner for corner, _ in edges}) for edges in PIECES]
_PARTED = [min(corners, 15 - corners) for corners in _IN_PIECE]
MOST_BALLS = 1 << 24
_NO_CUT = 0xF0  # is in no list, and names a ball and a tetrahedron that exist


class Lists(NamedTuple):
    """Scratch arrays for one leaf."""

    #: The ball's bits of a cut, for each ball that may cut the leaf.
    balls: Any
    unsorted: Any
    #: List i is ``cuts[i·room : ends[i]]``, where room is the length of `unsorted`.
    cuts: Any
    ends: Any
    #: The vectors to measure: their place in `cuts` << 8 | their list.
    queue: Any

    @classmethod
    def allocate(cls, room: int) -> "Lists":
        """Return scratch arrays for at most `room` balls."""
        unsorted = aligned_as(np.uint32, SHARING * room)
        cuts = np.zeros(GENERAL_LIST * len(unsorted) + LEAF * room, np.uint32)
        ends, queue = np.empty(GENERAL_LIST + 1, np.int64), np.empty(room + 64, np.int64)
        return cls(aligned_as(np.uint32, room), unsorted, cuts, ends, queue)

    def start(self, which: Any) -> Any:
        """Return the place in `cuts` where a list starts."""
        return which * self.unsorted.shape[0]


def last_byte(inside: Any, in_doubt: Any, t: Any) -> Any:
    """Return that of the cuts of tetrahedron t, given the bits of its corners in some balls."""
    return where(in_doubt, 0, where(inside > 7, inside ^ 15, inside)) << 4 | t & LEAF - 1


def ball_of(cut: Any) -> Any:
    return cut >> 8


def tet_of(cut: Any, leaf: Any) -> Any:
    return leaf * LEAF + (cut & LEAF - 1)


def open_lists(lists: Lists, cuts: Cuts, leaf: Any) -> None:
    """Fill `balls` for a leaf, and empty the general list."""
    start = cuts.starts[leaf]
    for i in loop(0, cuts.starts[leaf + 1] - start, LANES):
        store(lists.balls, i, load(cuts.balls, start + i) << 8)
    lists.ends[GENERAL_LIST] = lists.start(GENERAL_LIST)


def note_cuts(lists: Lists, noted: Any, marks: Any, codes: Any, balls: Any) -> Any:
    """Append the cuts of the marked balls to ``unsorted[:noted]``, and return the new count.

    `marks` has a bit for each of the leaf's `balls`, and `codes` has the last byte of its cut.
    """

    def cuts(i: Any) -> Any:
        return load(lists.balls, i, ROUGH_LANES) | integers(load(codes, i, ROUGH_LANES))

    return append_marked(lists.unsorted, noted, marks, balls, cuts)


def sort_cuts(lists: Lists, noted: Any, k: Any) -> None:
    """Make the k-th list of each piece from ``unsorted[:noted]``, and add to the general list."""
    numbers = [piece * PER_PIECE + k for piece in range(len(PIECES))]
    ends = [*map(Variable, map(lists.start, numbers)), Variable(lists.ends[GENERAL_LIST])]
    store(lists.unsorted, noted, integer_splat(_NO_CUT))
    for i in loop(0, noted, ROUGH_LANES):
        cuts = load(lists.unsorted, i, ROUGH_LANES)
        for parted, end in zip([*_PARTED, 0], ends, strict=True):
            end.value = append_chosen(lists.cuts, end.value, bits(cuts & 0xF0 == parted << 4), cuts)
    for which, end in zip([*numbers, GENERAL_LIST], ends, strict=True):
        put(lists.ends, which, end.value)
        store(lists.cuts, end.value, integer_splat(_NO_CUT))


def fill_queue(lists: Lists, pieces: range) -> Any:
    """Queue the vectors of the lists of some pieces, and return how many there are."""
    count, steps = Variable(0), load(Array.constant(np.arange(8) * LANES << 8), 0, 8)
    for which in loop(pieces.start * PER_PIECE, pieces.stop * PER_PIECE):
        start = lists.start(which)
        vectors = rough_vectors(item(lists.ends, which) - start, LANES)
        for k in loop(0, maximum(vectors, 1), 8):
            store(lists.queue, count.value + k, steps + (start + k * LANES << 8 | which))
        count.value += vectors
    return count.value
