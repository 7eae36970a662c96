"""Sort the cuts of a leaf's tetrahedra into lists, by the piece that each cuts off.

A cut is a number: LEAF times the ball's place in the leaf's list, plus the
tetrahedron's. Until it is sorted, its top four bits are its code. That has a bit for each corner
that the sphere parts from the last corner, and none if the cut may not be simple. The cuts of one
list take the same formula.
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
    lane_numbers,
    load,
    maximum,
    put,
    store,
    where,
)
from ..._runtime.tracing import Array, Variable, loop
from .culling import LEAF, vectors_for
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
_CODE = 28  # the first bit of the code
MOST_BALLS = (1 << _CODE) // LEAF


class Lists(NamedTuple):
    """Scratch arrays for one leaf."""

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
        return cls(unsorted, cuts, ends, queue)

    def start(self, which: Any) -> Any:
        """Return the place in `cuts` where a list starts."""
        return which * self.unsorted.shape[0]


def code_of(inside: Any, in_doubt: Any) -> Any:
    """Return the codes of a tetrahedron's cuts, given the bits of its corners in some balls."""
    return where(in_doubt, 0, where(inside > 7, inside ^ 15, inside))


def ball_of(cut: Any) -> Any:
    return cut >> LEAF.bit_length() - 1


def tet_of(cut: Any) -> Any:
    return cut & LEAF - 1


def note_cuts(lists: Lists, noted: Any, t: Any, marks: Any, codes: Any, balls: Any) -> Any:
    """Append the marked cuts of tetrahedron t to ``unsorted[:noted]``, and return the new count.

    `marks` has a bit for each of the leaf's `balls`, and `codes` has a byte.
    """
    firsts = integers(lane_numbers(ROUGH_LANES)) * LEAF + (t & LEAF - 1)

    def cuts(i: Any) -> Any:
        return integers(load(codes, i, ROUGH_LANES)) << _CODE | firsts + i * LEAF

    return append_marked(lists.unsorted, noted, marks, balls, cuts)


def sort_cuts(lists: Lists, noted: Any, k: Any, idle: Any) -> None:
    """Make the k-th list of each piece from ``unsorted[:noted]``, and add to the general list.

    The last vector of each list is filled with `idle`.
    """
    numbers = [piece * PER_PIECE + k for piece in range(len(PIECES))]
    ends = [*map(Variable, map(lists.start, numbers)), Variable(lists.ends[GENERAL_LIST])]
    store(lists.unsorted, noted, integer_splat(-1))
    for i in loop(0, noted, ROUGH_LANES):
        coded = load(lists.unsorted, i, ROUGH_LANES)
        codes, cuts = coded >> _CODE, coded & (1 << _CODE) - 1
        for parted, end in zip([*_PARTED, 0], ends, strict=True):
            end.value = append_chosen(lists.cuts, end.value, bits(codes == parted), cuts)
    for which, end in zip([*numbers, GENERAL_LIST], ends, strict=True):
        put(lists.ends, which, end.value)
        store(lists.cuts, end.value, integer_splat(idle))


def fill_queue(lists: Lists, pieces: range) -> Any:
    """Queue the vectors of the lists of some pieces, and return how many there are."""
    count, steps = Variable(0), load(Array.constant(np.arange(8) * LANES << 8), 0, 8)
    for which in loop(pieces.start * PER_PIECE, pieces.stop * PER_PIECE):
        start = lists.start(which)
        vectors = vectors_for(item(lists.ends, which) - start, LANES)
        for k in loop(0, maximum(vectors, 1), 8):
            store(lists.queue, count.value + k, steps + (start + k * LANES << 8 | which))
        count.value += vectors
    return count.value
