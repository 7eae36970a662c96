"""Add tetrahedra to the sums of the balls that cut their leaves.

For LANES tetrahedra at a time, `tet_screening` finds the corners that each ball holds, `tet_lists`
sorts the cuts by those, and `tet_pieces` measures each list a vector at a time. The few cuts that
it cannot measure are left for the general `tet_formula`.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import (
    LANES,
    align_stack,
    aligned,
    bits,
    fabs,
    gather_rows,
    item,
    lane_numbers,
    load,
    minimum,
    pick,
    put,
    store_all,
    where,
)
from ..._runtime.stages import RECORD, Recomputed, Stages
from ..._runtime.tracing import Variable, loop, refill, when
from ..vectors import Point, add, dot, scale, sub
from . import tet_formula, tet_lists, tet_pieces
from .culling import LEAF, Balls, Cuts, add_terms, vectors_for
from .leaf_sums import LeafSums
from .leaves import Leaf, open_leaf
from .tet_lists import GENERAL_LIST, PER_PIECE, SHARING, Lists, ball_of, tet_of
from .tet_pieces import PIECES
from .tet_screening import Screen, choose_balls, grade_corners, prepare_screen

_KINDS = range(4), range(4, 7)  # the numbers of the corners, and of the wedges
_WHOLE = len(PIECES) * LANES
_TABLE_ROW = _WHOLE + LANES  # a constant of each piece, then one of the whole, for every lane
_CHUNK = 6  # vectors of centres that go through each stage together
_MOST_WAITING = 1 << 14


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
    lists: Lists
    records: Any
    #: The cuts that wait for the general formula, as tetrahedron << 32 | ball, and their number.
    waiting: Any
    count_waiting: Any


def _corners(shapes: _Shapes, tets: list[Any]) -> list[Point]:
    """Return the corners of one tetrahedron for each lane."""
    return [
        gather_rows(shapes.points, [item(shapes.tets, 4 * t + k) for t in tets], 3)
        for k in range(4)
    ]


def _spheres(spheres: Any, rows: list[Any]) -> tuple[Point, Any]:
    x, y, z, radius = gather_rows(spheres, rows)
    return (x, y, z), radius


def _entries(array: Any, place: Any) -> list[Any]:
    """Return an entry for each lane."""
    return [item(array, place + lane) for lane in range(LANES)]


def _keep(array: Any, end: Any, entries: list[Any], chosen: Any) -> Any:
    """Write the chosen entries from ``array[end]`` on, and return the new end."""
    for lane, entry in enumerate(entries):
        put(array, end, entry)
        end += chosen >> lane & 1
    return end


def _moment_terms(shapes: _Shapes, t: Any, work: _Work, at: Any) -> list[tuple[Any, Any, Any]]:
    """Return what `add_terms` needs to add the first moment of a cut, whose share is `at`."""
    axes = range(3) if shapes.slopes is not None else ()
    return [(shapes.slopes, 3 * t + k, item(work.records, at + (k + 1) * LANES)) for k in axes]


def _store_shares(shapes: _Shapes, work: _Work, at: Any, wanted: Any, shares: list[Any]) -> None:
    shares = shares[:1] if shapes.slopes is None else shares
    store_all(work.records, at, [where(wanted, share, 0.0) for share in shares])


def _measure(
    shapes: _Shapes, spheres: Any, sums: Any, work: _Work, queued: tuple[Any, Any], forms: Any
) -> None:
    """Add `queued[1]` vectors from `queued[0]` on. `forms` are a `Whole` and a like `Piece`."""
    (first, count), lists = queued, work.lists

    def constants(form: Any, column: Any) -> Any:
        def entry(k: int) -> Any:
            if SHARING == 1:
                return item(work.table, column + k * _TABLE_ROW)
            return pick(load(work.table, column + k * _TABLE_ROW), lanes)

        return refill(form, lambda k: Recomputed(lambda: entry(k)))

    with Stages(count, work.records) as stages:
        place = Recomputed(lambda: item(lists.queue, first + stages.turn) >> 8)
        which = Recomputed(lambda: item(lists.queue, first + stages.turn) & 255)
        lanes = Recomputed(lambda: load(lists.cuts, place) & LANES - 1)
        column = Recomputed(lambda: which * SHARING)
        whole = constants(forms[0], Recomputed(lambda: _WHOLE + (column & LANES - 1)))
        centre, radius = _spheres(spheres, [*map(ball_of, _entries(lists.cuts, place))])
        holds, shares = tet_pieces.shares(
            whole, constants(forms[1], column), centre, radius, stages, shapes.slopes is not None
        )
        listed = lane_numbers() < item(lists.ends, which) - place
        _store_shares(shapes, work, stages.turn * RECORD, listed & holds, shares)
        failed = bits(listed & ~holds)
        with when(failed != 0, likely=False):
            end = _keep(lists.cuts, lists.ends[GENERAL_LIST], _entries(lists.cuts, place), failed)
            lists.ends[GENERAL_LIST] = end
    for k in loop(0, count):
        some = _entries(lists.cuts, item(lists.queue, first + k) >> 8)
        balls, tets = [*map(ball_of, some)], [*map(tet_of, some)]
        sums.add(balls, tets, work.records, k * RECORD)
        for lane in range(LANES) if shapes.slopes is not None else ():
            terms = _moment_terms(shapes, sums.first + tets[lane], work, k * RECORD + lane)
            add_terms(sums.totals, sums.number_of(balls[lane]), sums.totals.shape[1], terms)


def _list_cuts(scratch: Leaf, count: Any, work: _Work, first: Any, stop: Any) -> None:
    """Screen `count` balls for LANES tetrahedra from `first` on, short of `stop`."""
    for k in loop(0, PER_PIECE):
        noted, start = Variable(0), first + k * SHARING
        for t in loop(start, minimum(start + SHARING, stop)):
            choose_balls(scratch, count, work.screen, t)
            found = t, scratch.marks, work.screen.codes, count
            noted.value = tet_lists.note_cuts(work.lists, noted.value, *found)
        tet_lists.sort_cuts(work.lists, noted.value, k, count * LEAF)


def _add_leaf(
    shapes: _Shapes, balls: Balls, cuts: Cuts, leaf: Any, scratch: Leaf, work: _Work
) -> None:
    lists, stop = work.lists, minimum(leaf * LEAF + LEAF, shapes.tets.shape[0])
    sums = LeafSums(scratch, balls, cuts, leaf, shapes.weights)
    open_leaf(scratch, balls, cuts, leaf)
    lists.ends[GENERAL_LIST] = lists.start(GENERAL_LIST)
    grade_corners(shapes.points, shapes.tets, cuts, leaf, scratch, work.screen)
    for first in loop(leaf * LEAF, stop, LANES):
        corners = _corners(shapes, [minimum(first + lane, stop - 1) for lane in range(LANES)])
        whole, pieces = tet_pieces.describe(corners)
        prepare_screen(work.screen, cuts, leaf, corners, whole, pieces)
        for number, form in enumerate([*pieces, whole]):
            store_all(work.table, number * LANES, form, _TABLE_ROW)
        _list_cuts(scratch, sums.count, work, first, stop)
        sums.begin(first & LEAF - 1)
        for kind in _KINDS:
            count = tet_lists.fill_queue(lists, kind)
            for start in loop(0, count, _CHUNK):
                chunk = start, minimum(_CHUNK, count - start)
                _measure(shapes, scratch.spheres, sums, work, chunk, (whole, pieces[kind.start]))
    sums.finish()
    start, waiting = lists.start(GENERAL_LIST), work.count_waiting[0]
    count = lists.ends[GENERAL_LIST] - start
    for k in loop(0, count):
        cut = item(lists.cuts, start + k)
        t, ball = sums.first + tet_of(cut), sums.number_of(ball_of(cut))
        put(work.waiting, waiting + k, t << 32 | ball)
    work.count_waiting[0] = waiting + count


@traced_kernel
def _add_simple_cuts(
    shapes: _Shapes, balls: Balls, cuts: Cuts, first: Any, scratch: Leaf, work: _Work
) -> int:
    """Work from one leaf until many cuts are waiting, and return the next leaf."""
    align_stack()
    done = Variable(first)
    for leaf in loop(first, cuts.boxes.shape[0]):
        with when(work.count_waiting[0] <= _MOST_WAITING):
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
    """Add the cuts that are waiting."""
    align_stack()
    stop, end = work.count_waiting[0], Variable(0)

    def read(place: Any) -> tuple[list[Any], list[Any]]:
        """Return the tetrahedra and the balls of a vector."""
        entries = _entries(work.waiting, place)
        return [e >> 32 for e in entries], [e & 0xFFFFFFFF for e in entries]

    def geometry(place: Any) -> tuple[list[Point], Point, Any]:
        tets, numbers = read(place)
        return _corners(shapes, tets), *_spheres(balls.spheres, numbers)

    for place in loop(0, stop, LANES):
        meeting = bits((lane_numbers() < stop - place) & _may_meet(*geometry(place)))
        end.value = _keep(work.waiting, end.value, _entries(work.waiting, place), meeting)
    for first in loop(0, end.value, _CHUNK * LANES):
        count = minimum(_CHUNK, vectors_for(end.value - first, LANES))
        with Stages(count, work.records) as stages:
            shares = tet_formula.shares(*geometry(first + stages.turn * LANES), stages)
            listed = lane_numbers() < end.value - first - stages.turn * LANES
            _store_shares(shapes, work, stages.turn * RECORD, listed, shares)
        for k in loop(0, count):
            for lane, (t, ball) in enumerate(zip(*read(first + k * LANES), strict=True)):
                at = k * RECORD + lane
                terms = [(shapes.weights, t, item(work.records, at))]
                terms += _moment_terms(shapes, t, work, at)
                add_terms(balls.sums, ball, balls.sums.shape[1], terms)
    work.count_waiting[0] = 0


def add_tetrahedra(
    points: np.ndarray, tets: np.ndarray, weights: np.ndarray, slopes: Any, balls: Balls, cuts: Cuts
) -> None:
    """Add each tetrahedron's weights, times its fraction in a ball, to that ball's sums.

    `slopes` is None, or three rows for each tetrahedron: the gradient of weights that vary
    linearly about its centroid.
    """
    assert len(balls.spheres) <= tet_lists.MOST_BALLS
    shapes = _Shapes(np.ascontiguousarray(points), np.ascontiguousarray(tets), weights, slopes)
    scratch, room = Leaf.allocate(cuts, weights.shape[1]), cuts.room()
    work = _Work(
        Screen.allocate(room),
        aligned(64 * _TABLE_ROW),
        Lists.allocate(room),
        aligned(_CHUNK * RECORD),
        # Lanes past the last cut read what was there before, so that must be a valid cut.
        np.zeros(_MOST_WAITING + LEAF * room + LANES, np.int64),
        np.zeros(1, np.int64),
    )
    leaf = 0
    while leaf < len(cuts.boxes):
        leaf = _add_simple_cuts(shapes, balls, cuts, leaf, scratch, work)
        _add_general_cuts(shapes, balls, work)
