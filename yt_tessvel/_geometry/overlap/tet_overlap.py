"""Add tetrahedra to the sums of the balls that cut their leaves.

For LANES tetrahedra at a time, the balls are sorted into lists by the corners that they hold. The
balls of one list cut the same piece off the same tetrahedron, so `tet_pieces` takes them a vector
at a time. The few pairs that it cannot measure are left for the general `tet_formula`.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import (
    LANES,
    ROUGH_LANES,
    align_stack,
    aligned,
    bits,
    fabs,
    from_lanes,
    gather_rows,
    integers,
    item,
    lane_numbers,
    list_marked,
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
from .culling import (
    LEAF,
    Balls,
    Cuts,
    add_terms,
    each_width,
    middle_of,
    rough_columns,
    rough_vectors,
)
from .leaves import Leaf, add_held, mark, open_leaf, power_form, rough_power
from .tet_formula import EDGES

_PIECES = tet_pieces.CORNERS + tet_pieces.WEDGES
_KINDS = range(4), range(4, 7)  # the numbers of the corners, and of the wedges
#: List p·LANES + k is for piece p of the tetrahedron in lane k. The last is the general list.
_GENERAL = len(_PIECES) * LANES
_TABLE_ROW = _GENERAL + LANES  # a constant of each piece, then one of the whole, for every lane
_FACE_FORMS, _LEAST_RADIUS = 22, 38  # places among the `_rough_forms`
_CHUNK = 16  # vectors of centres that go through each stage together
_GENERAL_PAIRS = 1 << 14  # are left to wait for the general formula
_BALL_BITS = (1 << 32) - 1  # a pair is its tetrahedron << 32 | its ball


def _pieces_by_corners() -> np.ndarray:
    """Return the piece for the bits of the corners inside. With bit 4, of doubt, it is one more."""
    pieces = np.full(32, len(_PIECES), np.uint8)
    for number, edges in enumerate(_PIECES):
        inside = sum({1 << corner for corner, _ in edges})
        pieces[[inside, 15 - inside]] = number
    return pieces


_PIECE_OF = _pieces_by_corners()


class _Shapes(NamedTuple):
    points: Any
    tets: Any
    weights: Any
    slopes: Any


class _Work(NamedTuple):
    """Scratch arrays for LANES tetrahedra."""

    #: The constants of the rough test, and of the pieces.
    forms: Any
    table: Any
    #: The bits of the corners in each ball.
    codes: Any
    #: Where in `pairs` each chosen ball goes.
    places: Any
    #: List i is ``pairs[i·room : ends[i]]``, where room is the length of `codes`.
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
    shapes: _Shapes, balls: Balls, work: _Work, place: Any, at: Any, width: Any
) -> None:
    """Add a vector of pairs to the sums, given their shares in the records."""
    for lane, pair in enumerate(_pairs_at(work, place)):
        t, terms = pair >> 32, []
        for k in range(1 if shapes.slopes is None else 4):
            rows, i = (shapes.slopes, 3 * t + k - 1) if k else (shapes.weights, t)
            terms.append((rows, i, item(work.records, at + k * LANES + lane)))
        add_terms(balls.sums, pair & _BALL_BITS, width, terms)


def _store_shares(shapes: _Shapes, work: _Work, at: Any, wanted: Any, shares: list[Any]) -> None:
    shares = shares[:1] if shapes.slopes is None else shares
    store_all(work.records, at, [where(wanted, share, 0.0) for share in shares])


def _rough_forms(corners: list[Point], whole: Any, pieces: list[Any]) -> list[Any]:
    """Return the constants of the rough tests, for corners measured from the leaf's middle."""
    steps = [sub(corners[b], corners[a]) for a, b in EDGES]
    planes = []
    for piece, side in ((0, 0), (0, 1), (0, 2), (1, 0)):  # each face once
        normal = pieces[piece].sides[side].normal  # of a flat tetrahedron, it may point anywhere
        planes += [*normal, maximum(*(dot(normal, corner) for corner in corners))]
    squares = [dot(step, step) * (1 + 1e-6) for step in steps]
    return [*map(power_form, corners), squares, planes, whole.radii[0]]


def _code(near: list[Any], corners: list[Any], squares: list[Any]) -> Any:
    """Return the bits of the corners in each ball, and bit 4 if its cut may not be simple.

    The hull of the corners outside misses the ball if, for every two of them, the powers add up to
    more than their squared distance.
    """
    powers = [rough_power(corners[k : k + 4], near) for k in range(0, 16, 4)]
    inside = [power < near[4] for power in powers]
    others = [where(mask, np.inf, power) for mask, power in zip(inside, powers, strict=True)]
    gaps = [others[a] + others[b] - square for (a, b), square in zip(EDGES, squares, strict=True)]
    in_doubt = minimum(minimum(*gaps[:3]), minimum(*gaps[3:]), minimum(*others)) < 0.0
    return sum(integers(mask) << k for k, mask in enumerate([*inside, in_doubt]))


def _sort_balls(scratch: Leaf, cuts: Cuts, leaf: Any, work: _Work, t: Any) -> None:
    """Mark the balls that hold tetrahedron t, and put those that may cut it in their lists."""
    start, lane = cuts.starts[leaf], t & LANES - 1
    vectors = rough_vectors(cuts.starts[leaf + 1] - start)

    def forms(first: int, count: int) -> Any:
        return [item(work.forms, (first + k) * LANES + lane) for k in range(count)]

    is_large = forms(_LEAST_RADIUS, 1)[0] > scratch.near[5, 0]  # for the first ball, as a guess
    for large in (False, True):
        with when(is_large == large):
            corners, squares = forms(0, 16), forms(16, len(EDGES))
            for vector in loop(0, vectors):
                near: Any = rough_columns(scratch.near, vector, 6)
                code = _code(near, corners, squares)
                cuts_it = (code > 0) & (code != 15)
                if large:  # few cuts are simple, and the faces' planes rule out most of the rest
                    faces = forms(_FACE_FORMS, 16)
                    gaps = [dot(faces[k : k + 3], near[:3]) - faces[k + 3] for k in range(0, 16, 4)]
                    cuts_it &= ~(maximum(*gaps) > near[5])
                    code |= integers(cuts_it & (near[5] < forms(_LEAST_RADIUS, 1)[0])) << 4
                store(work.codes, vector * ROUGH_LANES, code)
                mark(scratch, vector, t, code == 15, cuts_it)
    count = list_marked(scratch.marks, vectors, scratch.chosen)
    work.ends[_GENERAL + lane] = work.ends[_GENERAL]
    for first in loop(0, count, 255):
        # The lists' new entries are counted in the bytes of one integer, and their places are
        # found before any is written, so that no step waits for the one before.
        added, stop = Variable(0), minimum(first + 255, count)
        for k in loop(first, stop):
            i = scratch.chosen[k]
            piece = Array.constant(_PIECE_OF)[work.codes[i]]
            place = work.ends[piece * LANES + lane] + (added.value >> 8 * piece & 255)
            work.places[k], scratch.chosen[k] = place, cuts.balls[start + i]
            added.value += 1 << 8 * piece
        for piece in range(len(_PIECES) + 1):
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
        start, end = which * work.codes.shape[0], item(work.ends, which)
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
            _add_shares(shapes, balls, work, item(work.queues, first + k) >> 8, k * RECORD, width)


def _add_leaf(
    shapes: _Shapes, balls: Balls, cuts: Cuts, leaf: Any, scratch: Leaf, work: _Work
) -> None:
    open_leaf(scratch, balls, cuts, leaf)
    stop = minimum(leaf * LEAF + LEAF, shapes.tets.shape[0])
    for first in loop(leaf * LEAF, stop, LANES):
        corners = _corners(shapes, [minimum(first + lane, stop - 1) for lane in range(LANES)])
        whole, pieces = tet_pieces.describe(corners)
        local = [sub(corner, middle_of(cuts, leaf)) for corner in corners]
        store_all(work.forms, 0, _rough_forms(local, whole, pieces))
        for number, form in enumerate([*pieces, whole]):
            store_all(work.table, number * LANES, form, _TABLE_ROW)
        for which in loop(0, _GENERAL):
            put(work.ends, which, which * work.codes.shape[0])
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
        with when(work.ends[_GENERAL] <= _GENERAL * work.codes.shape[0] + _GENERAL_PAIRS):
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
    start, stop = _GENERAL * work.codes.shape[0], work.ends[_GENERAL]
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
            _add_shares(shapes, balls, work, first + k * LANES, k * RECORD, balls.sums.shape[1])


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
        np.empty((_LEAST_RADIUS + 1) * LANES, np.float32),
        aligned(64 * _TABLE_ROW),
        np.empty(room, np.uint32),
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
