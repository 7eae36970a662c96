"""Add tetrahedra to the sums of the balls that cut their leaves.

For LANES tetrahedra at a time, the balls are sorted into lists by the corners that they hold. The
balls of one list cut the same piece off the same tetrahedron, so `tet_pieces` takes them a vector
at a time. The few pairs that it cannot measure are left for the general `tet_formula`.
"""

from functools import reduce
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import (
    LANES,
    align_stack,
    aligned,
    bits,
    fabs,
    from_lanes,
    gather_rows,
    item,
    lane_numbers,
    load,
    maximum,
    minimum,
    put,
    store,
    store_all,
    where,
)
from ..._runtime.stages import RECORD, Recomputed, Stages
from ..._runtime.tracing import Array, Variable, loop, refill, when
from ..vectors import Point, add, dot, scale, sub
from . import tet_formula, tet_pieces
from .culling import LEAF, Balls, Cuts, columns, each_width
from .leaves import Leaf, add_held, open_leaf
from .tet_pieces import PIECES
from .tet_screening import PIECE_OF, Screen, choose_balls, grade_corners, prepare_screen

_KINDS = range(4), range(4, 7)  # the numbers of the corners, and of the wedges
#: List p·LANES + k is for piece p of the tetrahedron in lane k. The last is the general list.
_GENERAL = len(PIECES) * LANES
_TABLE_ROW = _GENERAL + LANES  # a constant of each piece, then one of the whole, for every lane
_CHUNK = 8  # vectors of centres that go through each stage together
_GENERAL_PAIRS = 1 << 14  # are left to wait for the general formula
_BALL_BITS = (1 << 32) - 1  # a pair is its tetrahedron << 32 | its ball


class _Shapes(NamedTuple):
    points: Any
    tets: Any
    weights: Any
    slopes: Any


class _Work(NamedTuple):
    """Scratch arrays for LANES tetrahedra."""

    screen: Screen
    #: The constants of the pieces.
    table: Any
    #: Where in `pairs` each chosen ball goes.
    places: Any
    #: List i is ``pairs[i·room : ends[i]]``, where room is the length of `places`.
    pairs: Any
    ends: Any
    #: For corners and for wedges, the vectors to measure: their place in `pairs` << 8 | their list.
    queues: Any
    records: Any


def _corners(shapes: _Shapes, tets: list[Any]) -> list[Point]:
    """Return the corners of one tetrahedron for each lane."""
    firsts = [[3 * item(shapes.tets, 4 * t + k) for t in tets] for k in range(4)]
    return [
        tuple(from_lanes([item(shapes.points, at + axis) for at in lanes]) for axis in range(3))
        for lanes in firsts
    ]


def _spheres(balls: Balls, pairs: list[Any]) -> tuple[Point, Any]:
    x, y, z, radius = gather_rows(balls.spheres, [pair & _BALL_BITS for pair in pairs])
    return (x, y, z), radius


def _pairs_at(work: _Work, place: Any) -> list[Any]:
    return [item(work.pairs, place + lane) for lane in range(LANES)]


def _keep_pairs(work: _Work, pairs: list[Any], chosen: Any, end: Any) -> Any:
    """Write the chosen pairs from ``pairs[end]`` on, and return the new end."""
    for lane, pair in enumerate(pairs):
        put(work.pairs, end, pair)
        end += chosen >> lane & 1
    return end


def _add_shares(
    shapes: _Shapes, balls: Balls, pairs: list[Any], tets: list[Any], shares: Any, width: Any
) -> None:
    """Add a vector of pairs to the sums. `shares` are the records, and the vector's place there."""
    records, at = shares
    rows = [[(shapes.weights, t)] for t in tets]
    if shapes.slopes is not None:
        for terms, t in zip(rows, tets, strict=True):
            terms += [(shapes.slopes, 3 * t + axis) for axis in range(3)]
    firsts = range(0, len(rows[0]) * LANES, LANES)
    factors = [[item(records, at + first + lane) for first in firsts] for lane in range(LANES)]
    for column in columns(width):
        # These come before any store, so lanes with the same tetrahedron share their loads.
        weights = [[load(array, i * width + column) for array, i in terms] for terms in rows]
        for pair, terms, scales in zip(pairs, weights, factors, strict=True):
            place = (pair & _BALL_BITS) * width + column
            store(balls.sums, place, sum(map(mul, terms, scales), load(balls.sums, place)))


def _store_shares(shapes: _Shapes, work: _Work, at: Any, wanted: Any, shares: list[Any]) -> None:
    shares = shares[:1] if shapes.slopes is None else shares
    store_all(work.records, at, [where(wanted, share, 0.0) for share in shares])


def _sort_balls(scratch: Leaf, cuts: Cuts, leaf: Any, work: _Work, t: Any) -> None:
    """Mark the balls that hold tetrahedron t, and put those that may cut it in their lists."""
    start, lane = cuts.starts[leaf], t & LANES - 1
    count = choose_balls(scratch, cuts.starts[leaf + 1] - start, work.screen, t)
    work.ends[_GENERAL + lane] = work.ends[_GENERAL]
    for first in loop(0, count, 255):
        # The lists' new entries are counted in the bytes of one integer, and their places are
        # found before any is written, so that no step waits for the one before.
        added, stop = Variable(0), minimum(first + 255, count)
        for k in loop(first, stop):
            i = scratch.chosen[k]
            piece = Array.constant(PIECE_OF)[work.screen.codes[i]]
            place = work.ends[piece * LANES + lane] + (added.value >> 8 * piece & 255)
            work.places[k], scratch.chosen[k] = place, cuts.balls[start + i]
            added.value += 1 << 8 * piece
        for piece in range(len(PIECES) + 1):
            work.ends[piece * LANES + lane] += added.value >> 8 * piece & 255
    work.ends[_GENERAL] = work.ends[_GENERAL + lane]
    for first in loop(0, count, 4):
        some = [minimum(first + k, count - 1) for k in range(4)]
        for place, ball in [(work.places[k], scratch.chosen[k]) for k in some]:
            work.pairs[place] = t << 32 | ball


def _fill_queue(work: _Work, pieces: range) -> Any:
    """Queue the vectors of the lists of some pieces, and return how many there are."""
    count, steps = Variable(0), load(Array.constant(np.arange(8) * LANES << 8), 0, 8)
    for which in loop(pieces.start * LANES, pieces.stop * LANES):
        start, end = which * work.places.shape[0], item(work.ends, which)
        vectors = end - start + LANES - 1 >> LANES.bit_length() - 1
        for k in loop(0, maximum(vectors, 1), 8):
            store(work.queues, count.value + k, steps + (start + k * LANES << 8 | which))
        count.value += vectors
    return count.value


def _measure(
    shapes: _Shapes, balls: Balls, work: _Work, queue: tuple[Any, Any], forms: Any
) -> None:
    """Add `queue[1]` vectors from `queue[0]` on. `forms` are a `Whole` and a like `Piece`."""

    def constants(form: Any, column: Any) -> Any:
        def entry(k: int) -> Recomputed:
            return Recomputed(lambda: item(work.table, column + k * _TABLE_ROW))

        return refill(form, entry)

    first, count = queue
    with Stages(count, work.records) as stages:
        place = Recomputed(lambda: item(work.queues, first + stages.turn) >> 8)
        which = Recomputed(lambda: item(work.queues, first + stages.turn) & 255)
        whole = constants(forms[0], Recomputed(lambda: _GENERAL + (which & LANES - 1)))
        spheres = _spheres(balls, _pairs_at(work, place))
        holds, shares = tet_pieces.shares(
            whole, constants(forms[1], which), *spheres, stages, shapes.slopes is not None
        )
        listed = lane_numbers() < item(work.ends, which) - place
        _store_shares(shapes, work, stages.turn * RECORD, listed & holds, shares)
        failed = bits(listed & ~holds)
        with when(failed != 0, likely=False):
            end = _keep_pairs(work, _pairs_at(work, place), failed, work.ends[_GENERAL])
            work.ends[_GENERAL] = end
    for width in each_width(balls.sums):
        for k in loop(0, count):
            pairs = _pairs_at(work, item(work.queues, first + k) >> 8)
            tets = [pairs[0] >> 32] * LANES
            _add_shares(shapes, balls, pairs, tets, (work.records, k * RECORD), width)


def _add_leaf(
    shapes: _Shapes, balls: Balls, cuts: Cuts, leaf: Any, scratch: Leaf, work: _Work
) -> None:
    open_leaf(scratch, balls, cuts, leaf)
    grade_corners(shapes.points, shapes.tets, cuts, leaf, scratch, work.screen)
    stop = minimum(leaf * LEAF + LEAF, shapes.tets.shape[0])
    for first in loop(leaf * LEAF, stop, LANES):
        corners = _corners(shapes, [minimum(first + lane, stop - 1) for lane in range(LANES)])
        whole, pieces = tet_pieces.describe(corners)
        prepare_screen(work.screen, cuts, leaf, corners, whole, pieces)
        for number, form in enumerate([*pieces, whole]):
            store_all(work.table, number * LANES, form, _TABLE_ROW)
        for which in loop(0, _GENERAL):
            put(work.ends, which, which * work.places.shape[0])
        for t in loop(first, minimum(first + LANES, stop)):
            _sort_balls(scratch, cuts, leaf, work, t)
        for kind in _KINDS:
            count = _fill_queue(work, kind)
            for start in loop(0, count, _CHUNK):
                chunk = start, minimum(_CHUNK, count - start)
                _measure(shapes, balls, work, chunk, (whole, pieces[kind.start]))
    add_held(scratch, balls, cuts, leaf, shapes.weights)


@traced_kernel
def _add_simple_cuts(
    shapes: _Shapes, balls: Balls, cuts: Cuts, first: Any, scratch: Leaf, work: _Work
) -> int:
    """Work from one leaf until the general list is long, and return the next leaf."""
    align_stack()
    done = Variable(first)
    for leaf in loop(first, cuts.boxes.shape[0]):
        with when(work.ends[_GENERAL] <= _GENERAL * work.places.shape[0] + _GENERAL_PAIRS):
            done.value = leaf + 1
            with when(cuts.starts[leaf] < cuts.starts[leaf + 1]):
                _add_leaf(shapes, balls, cuts, leaf, scratch, work)
    return done.value


def _may_meet(corners: list[Point], centre: Point, radius: Any) -> Any:
    """Return the lanes in which no plane square to the line of the two centres parts them."""
    y = sub(centre, scale(reduce(add, corners), 0.25))
    gap = minimum(*(dot(y, sub(centre, corner)) for corner in corners))  # |y| times the gap
    return gap * fabs(gap) <= radius * radius * dot(y, y)


@traced_kernel
def _add_general_cuts(shapes: _Shapes, balls: Balls, work: _Work) -> None:
    """Add the pairs of the general list."""
    align_stack()
    start, stop = _GENERAL * work.places.shape[0], work.ends[_GENERAL]
    end = Variable(start)

    def read(place: Any) -> tuple[list[Any], Any]:
        pairs = _pairs_at(work, place)
        return pairs, (_corners(shapes, [pair >> 32 for pair in pairs]), *_spheres(balls, pairs))

    for place in loop(start, stop, LANES):
        pairs, pair = read(place)
        meeting = bits((lane_numbers() < stop - place) & _may_meet(*pair))
        end.value = _keep_pairs(work, pairs, meeting, end.value)
    for first in loop(start, end.value, _CHUNK * LANES):
        count = minimum(_CHUNK, end.value - first + LANES - 1 >> LANES.bit_length() - 1)
        with Stages(count, work.records) as stages:
            corners, centre, radius = read(first + stages.turn * LANES)[1]
            shares = tet_formula.shares(corners, centre, radius, stages)
            listed = lane_numbers() < end.value - first - stages.turn * LANES
            _store_shares(shapes, work, stages.turn * RECORD, listed, shares)
        for k in loop(0, count):
            pairs = _pairs_at(work, first + k * LANES)
            tets, width = [pair >> 32 for pair in pairs], balls.sums.shape[1]
            _add_shares(shapes, balls, pairs, tets, (work.records, k * RECORD), width)


def add_tetrahedra(
    points: np.ndarray, tets: np.ndarray, weights: np.ndarray, slopes: Any, balls: Balls, cuts: Cuts
) -> None:
    """Add each tetrahedron's weights, times its fraction in a ball, to that ball's sums.

    `slopes` is None, or three rows for each tetrahedron: the gradient of weights that vary
    linearly about its centroid.
    """
    shapes = _Shapes(np.ascontiguousarray(points), np.ascontiguousarray(tets), weights, slopes)
    scratch, room = Leaf.allocate(cuts, weights.shape[1]), cuts.room()
    work = _Work(
        Screen.allocate(room),
        aligned(64 * _TABLE_ROW),
        np.empty(room, np.uint32),
        # Lanes past the end of a list read what was there before, so that must be a valid pair.
        np.zeros((_GENERAL + LEAF) * room + _GENERAL_PAIRS + LANES, np.int64),
        np.empty(_GENERAL + LANES, np.int64),
        np.empty(room + _GENERAL + 8, np.int64),
        aligned(_CHUNK * RECORD),
    )
    leaf = 0
    while leaf < len(cuts.boxes):
        work.ends[_GENERAL] = _GENERAL * room
        leaf = _add_simple_cuts(shapes, balls, cuts, leaf, scratch, work)
        _add_general_cuts(shapes, balls, work)
