"""Add tetrahedra to the sums of the balls that cut their leaves.

There are three steps, for LANES tetrahedra at a time. Rough tests find the corners that each ball
holds. The cuts are sorted into lists by those corners. Then `simple_shares` measures each list, a
vector at a time, and leaves the few cuts that it cannot measure to `general_shares`.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import (
    BYTE_LANES,
    LANES,
    ROUGH_LANES,
    align_stack,
    aligned,
    aligned_as,
    append_chosen,
    append_marked,
    bits,
    excess,
    fabs,
    gather_rows,
    integer_splat,
    integers,
    item,
    lane_numbers,
    load,
    maximum,
    minimum,
    pick,
    put,
    store,
    store_all,
    to_bytes,
    where,
    whole_part,
)
from ..._runtime.stages import RECORD, Recomputed, Stages
from ..._runtime.tracing import (
    Array,
    Int,
    Mask,
    Nest,
    Real,
    Variable,
    Vec,
    loop,
    refill,
    when,
)
from ..vectors import Point, add, box_corners, dot, row, scale, sub
from .culling import LEAF, Balls, Cuts, Term, add_terms, middle_of, rough_columns, vectors_for
from .leaves import Leaf, LeafSums, Sums, mark, open_leaf, power_form, rough_power
from .tet_formula import EDGES, PIECES, Piece, Whole, describe_pieces, general_shares, simple_shares

# --------------------------------------------------------------------------------------------------
# Sort the cuts of a leaf's tetrahedra into lists, by the piece that each cuts off.
#
# A cut is a number: LEAF times the ball's place in the leaf's list, plus the tetrahedron's. Until
# it is sorted, its top four bits are its code. That has a bit for each corner that the sphere parts
# from the last corner, and none if the cut may not be simple. The cuts of one list take the same
# formula.

#: The number of tetrahedra whose cuts go into one list. Long lists leave few lanes idle, but then
#: each lane needs constants of its own, which only AVX-512 picks quickly.
SHARING = LANES if LANES == 8 else 1
#: The number of lists for each piece. The LANES tetrahedra at hand form groups of SHARING, and list
#: p·PER_PIECE + k holds the cuts of piece p in group k.
PER_PIECE = LANES // SHARING
#: The list of all the cuts of a leaf that may not be simple.
GENERAL_LIST = len(PIECES) * PER_PIECE
_IN_PIECE = [sum({1 << corner for corner, _ in edges}) for edges in PIECES]
_PARTED = [min(corners, 15 - corners) for corners in _IN_PIECE]
_CODE = 28  # the first bit of the code
MOST_BALLS = (1 << _CODE) // LEAF


class Lists(NamedTuple):
    """The cuts in one leaf, sorted by the piece that they cut off."""

    unsorted: np.ndarray
    #: List i is ``cuts[i·room : ends[i]]``, where room is the length of `unsorted`.
    cuts: np.ndarray
    ends: np.ndarray
    #: The vectors to measure: their place in `cuts` << 8 | their list.
    queue: np.ndarray

    @classmethod
    def allocate(cls, room: int) -> "Lists":
        """Return scratch arrays for at most `room` balls."""
        unsorted = aligned_as(np.uint32, SHARING * room)
        cuts = np.zeros(GENERAL_LIST * len(unsorted) + LEAF * room, np.uint32)
        ends, queue = np.empty(GENERAL_LIST + 1, np.int64), np.empty(room + 64, np.int64)
        return cls(unsorted, cuts, ends, queue)

    def start(self, which: Int) -> Int:
        """Return the place in `cuts` where a list starts."""
        return which * self.unsorted.shape[0]


def code_of(inside: Int, in_doubt: Mask) -> Vec:
    """Return the codes of a tetrahedron's cuts, given the bits of its corners in some balls."""
    return where(in_doubt, 0, where(inside > 7, inside ^ 15, inside))


def ball_of(cut: Int) -> Int:
    return cut >> LEAF.bit_length() - 1


def tet_of(cut: Int) -> Int:
    return cut & LEAF - 1


def note_cuts(
    lists: Lists, noted: Int, t: Int, marks: np.ndarray, codes: np.ndarray, balls: Int
) -> Int:
    """Append the marked cuts of tetrahedron t to ``unsorted[:noted]``, and return the new count.

    `marks` has a bit for each of the leaf's `balls`, and `codes` has a byte.
    """
    firsts = integers(lane_numbers(ROUGH_LANES)) * LEAF + (t & LEAF - 1)

    def cuts(i: Int) -> Vec:
        return integers(load(codes, i, ROUGH_LANES)) << _CODE | firsts + i * LEAF

    return append_marked(lists.unsorted, noted, marks, balls, cuts)


def sort_cuts(lists: Lists, noted: Int, k: Int, idle: Int) -> None:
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


def fill_queue(lists: Lists, pieces: range) -> Int:
    """Queue the vectors of the lists of some pieces, and return how many there are."""
    count, steps = Variable(0), load(Array.constant(np.arange(8) * LANES << 8), 0, 8)
    for which in loop(pieces.start * PER_PIECE, pieces.stop * PER_PIECE):
        start = lists.start(which)
        vectors = vectors_for(item(lists.ends, which) - start, LANES)
        for k in loop(0, maximum(vectors, 1), 8):
            store(lists.queue, count.value + k, steps + (start + k * LANES << 8 | which))
        count.value += vectors
    return count.value


# --------------------------------------------------------------------------------------------------
# Rough tests of how each ball near a leaf meets each of its tetrahedra.
#
# The tetrahedra of a leaf share most of their corners. So the power of each corner about each ball
# is found once, and kept as a byte, its grade. A grade of 255 is surely inside, and 0 is in doubt.
# Any other grade g is surely outside, with a power of at least g − 1 steps.

_INSIDE = 255
_STEPS = 250  # in the squared diagonal of the leaf's box, which no squared edge exceeds
_CORNERS = 4 * LEAF
_HASHES = 1024
_FACE_FORMS, _LEAST_RADIUS = 6, 22  # places among the forms, which start with those of the edges


class Screen(NamedTuple):
    """Scratch arrays for the rough tests in one leaf."""

    #: A row for each of `vertices`, with a column for each ball.
    grades: np.ndarray
    vertices: np.ndarray
    #: The `power_form` of each vertex.
    powers: np.ndarray
    #: The row for each corner of each tetrahedron, and the last one given to each hash of a vertex.
    rows: np.ndarray
    hashed_rows: np.ndarray
    #: The constants of the tests for LANES tetrahedra.
    forms: np.ndarray
    #: For each ball and the present tetrahedron, the code of their cut.
    codes: np.ndarray

    @classmethod
    def allocate(cls, room: int) -> "Screen":
        """Return scratch arrays for at most `room` balls."""
        return cls(
            aligned_as(np.uint8, _CORNERS, room),
            np.zeros(_CORNERS, np.uint32),
            np.empty((_CORNERS, 4), np.float32),
            np.empty(_CORNERS, np.uint8),
            np.zeros(_HASHES, np.uint8),
            np.empty((_LEAST_RADIUS + 1) * LANES, np.float32),
            aligned_as(np.uint8, room),
        )


def _per_step(cuts: Cuts, leaf: Int) -> Real:
    """Return the number of steps in a unit of power."""
    diagonal = sub(*box_corners(cuts.boxes, leaf))
    return _STEPS / (dot(diagonal, diagonal) + 1e-30)


def _list_vertices(tets: np.ndarray, leaf: Int, screen: Screen) -> Int:
    """Fill `vertices` and `rows`, and count the vertices. Two with one hash may be listed twice."""
    count = Variable(0)
    for k in loop(0, minimum(_CORNERS, 4 * tets.shape[0] - leaf * _CORNERS)):
        vertex = item(tets, leaf * _CORNERS + k)
        known = screen.hashed_rows[vertex & _HASHES - 1]
        is_new = (known >= count.value) | (screen.vertices[known] != vertex)
        screen.vertices[count.value] = vertex
        given = where(is_new, count.value, known)
        screen.rows[k], screen.hashed_rows[vertex & _HASHES - 1] = given, given
        count.value += is_new
    return count.value


def grade_corners(
    points: np.ndarray, tets: np.ndarray, cuts: Cuts, leaf: Int, scratch: Leaf, screen: Screen
) -> None:
    """Fill `grades` for a leaf that has been opened."""
    middle, per_step = middle_of(cuts, leaf), _per_step(cuts, leaf)
    vectors = vectors_for(cuts.starts[leaf + 1] - cuts.starts[leaf], BYTE_LANES)
    count = _list_vertices(tets, leaf, screen)
    for k in loop(0, count):
        for j, number in enumerate(power_form(sub(row(points, screen.vertices[k]), middle))):
            screen.powers[k, j] = number
    for vector in loop(0, vectors):
        near = rough_columns(scratch.near, vector, 5, BYTE_LANES)
        for k in loop(0, count):
            form = [screen.powers[k, j] for j in range(4)]
            power = rough_power(form, near)
            grade = to_bytes(minimum(power * per_step + 1.0, _INSIDE - 1.0))
            grade = where(power < near[4], _INSIDE, grade)
            store(screen.grades, k * screen.grades.shape[1] + vector * BYTE_LANES, grade)


def prepare_screen(
    screen: Screen,
    cuts: Cuts,
    leaf: Int,
    corners: list[Point],
    whole: Whole,
    pieces: Sequence[Piece],
) -> None:
    """Fill `forms` for one tetrahedron in each lane."""
    steps = [sub(corners[b], corners[a]) for a, b in EDGES]
    # Each of two grades is up to one too high, and this sum will be rounded down.
    forms = [dot(step, step) * _per_step(cuts, leaf) + 3.01 for step in steps]
    local = [sub(corner, middle_of(cuts, leaf)) for corner in corners]
    for piece, side in ((0, 0), (0, 1), (0, 2), (1, 0)):  # each face once
        normal = pieces[piece].sides[side].normal  # of a flat tetrahedron, it may point anywhere
        forms += [*normal, maximum(*(dot(normal, corner) for corner in local))]
    store_all(screen.forms, 0, [*forms, whole.radii[0]])


def _classify(grades: list[Vec], squares: list[Vec]) -> tuple[Vec, Mask]:
    """Return the bits of the corners in each ball, and the lanes whose cuts may not be simple.

    The hull of the corners outside misses the ball if, for every two of them, the powers add up to
    more than their squared distance.
    """
    lacks = [
        excess(excess(square, grades[a]), grades[b])
        for (a, b), square in zip(EDGES, squares, strict=True)
    ]
    in_doubt = reduce(or_, [*lacks, *(excess(1, grade) for grade in grades)]) != 0
    return reduce(or_, (to_bytes(g == _INSIDE) << k for k, g in enumerate(grades))), in_doubt


def choose_balls(scratch: Leaf, count: Int, screen: Screen, t: Int) -> None:
    """Mark the balls that hold tetrahedron t and those that may cut it, and fill `codes`."""

    def forms(first: int, count: int) -> list[Real]:
        return [item(screen.forms, (first + k) * LANES + (t & LANES - 1)) for k in range(count)]

    starts = [screen.rows[4 * (t & LEAF - 1) + k] * screen.grades.shape[1] for k in range(4)]
    squares = [whole_part(square) for square in forms(0, len(EDGES))]
    is_large = forms(_LEAST_RADIUS, 1)[0] > scratch.near[5, 0]  # for the first ball, as a guess
    for large in (False, True):
        with when(is_large == large):
            for vector in loop(0, vectors_for(count, BYTE_LANES)):
                at = vector * BYTE_LANES
                grades = [load(screen.grades, k + at, BYTE_LANES) for k in starts]
                inside, in_doubt = _classify(grades, squares)
                holds = inside == 15
                cuts_it = (inside != 0) & ~holds | in_doubt
                if large:  # few cuts are simple, and the faces' planes rule out most of the rest
                    near: list[Vec] = rough_columns(scratch.near, vector, 6, BYTE_LANES)
                    faces = forms(_FACE_FORMS, 16)
                    gaps = [dot(faces[k : k + 3], near[:3]) - faces[k + 3] for k in range(0, 16, 4)]
                    cuts_it &= ~(maximum(*gaps) > near[5])
                    in_doubt |= near[5] < forms(_LEAST_RADIUS, 1)[0]
                store(screen.codes, at, code_of(inside, in_doubt))
                mark(scratch, vector, t, holds, cuts_it)


# --------------------------------------------------------------------------------------------------
# Measuring the cuts, and adding them to the sums.

_KINDS = range(4), range(4, 7)  # the numbers of the corners, and of the wedges
_WHOLE = len(PIECES) * LANES
_TABLE_ROW = _WHOLE + LANES  # a constant of each piece, then one of the whole, for every lane
_CHUNK = 6  # vectors of centres that go through each stage together
_MOST_WAITING = 1 << 14


class _Shapes(NamedTuple):
    """The tetrahedra and their weights, as `add_tetrahedra` takes them."""

    points: np.ndarray
    tets: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray | None


class _Work(NamedTuple):
    """Scratch arrays for LANES tetrahedra."""

    screen: Screen
    #: The constants of the pieces.
    table: np.ndarray
    lists: Lists
    records: np.ndarray
    #: The cuts that wait for the general formula, as tetrahedron << 32 | ball, and their number.
    waiting: np.ndarray
    count_waiting: np.ndarray


def _corners(shapes: _Shapes, tets: list[Int]) -> list[Point]:
    """Return the corners of one tetrahedron for each lane."""
    return [
        gather_rows(shapes.points, [item(shapes.tets, 4 * t + k) for t in tets], 3)
        for k in range(4)
    ]


def _spheres(spheres: np.ndarray, rows: list[Int]) -> tuple[Point, Vec]:
    x, y, z, radius = gather_rows(spheres, rows)
    return (x, y, z), radius


def _entries(array: np.ndarray, place: Int) -> list[Int]:
    """Return an entry for each lane."""
    return [item(array, place + lane) for lane in range(LANES)]


def _keep(array: np.ndarray, end: Int, entries: list[Int], chosen: Int) -> Int:
    """Write the chosen entries from ``array[end]`` on, and return the new end."""
    for lane, entry in enumerate(entries):
        put(array, end, entry)
        end += chosen >> lane & 1
    return end


def _moment_terms(shapes: _Shapes, t: Int, work: _Work, at: Int) -> list[Term]:
    """Return what `add_terms` needs to add the first moment of a cut, whose share is `at`."""
    if shapes.slopes is None:
        return []
    return [(shapes.slopes, 3 * t + k, item(work.records, at + (k + 1) * LANES)) for k in range(3)]


def _store_shares(shapes: _Shapes, work: _Work, at: Int, wanted: Mask, shares: list[Vec]) -> None:
    shares = shares[:1] if shapes.slopes is None else shares
    store_all(work.records, at, [where(wanted, share, 0.0) for share in shares])


def _measure(
    shapes: _Shapes,
    spheres: np.ndarray,
    sums: Sums,
    work: _Work,
    queued: tuple[Int, Int],
    forms: tuple[Whole, Piece],
) -> None:
    """Measure some vectors of simple cuts from the queue, and add them to the sums.

    `queued` is the place of the first vector and their number. `forms` only show how the constants
    in the table are nested: for the whole tetrahedron, and for a corner or a wedge.
    """
    (first, count), lists = queued, work.lists

    def constants(form: Nest, column: Int) -> Nest:
        def entry(k: int) -> Vec:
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
        holds, shares = simple_shares(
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


def _list_cuts(scratch: Leaf, count: Int, work: _Work, first: Int, stop: Int) -> None:
    """Screen `count` balls for LANES tetrahedra from `first` on, short of `stop`."""
    for k in loop(0, PER_PIECE):
        noted, start = Variable(0), first + k * SHARING
        for t in loop(start, minimum(start + SHARING, stop)):
            choose_balls(scratch, count, work.screen, t)
            found = t, scratch.marks, work.screen.codes, count
            noted.value = note_cuts(work.lists, noted.value, *found)
        sort_cuts(work.lists, noted.value, k, count * LEAF)


def _add_leaf(
    shapes: _Shapes, balls: Balls, cuts: Cuts, leaf: Int, scratch: Leaf, work: _Work
) -> None:
    """Add the tetrahedra of one leaf that balls hold or simply cut, and let other cuts wait."""
    lists, stop = work.lists, minimum(leaf * LEAF + LEAF, shapes.tets.shape[0])
    sums = LeafSums(scratch, balls, cuts, leaf, shapes.weights)
    open_leaf(scratch, balls, cuts, leaf)
    lists.ends[GENERAL_LIST] = lists.start(GENERAL_LIST)
    grade_corners(shapes.points, shapes.tets, cuts, leaf, scratch, work.screen)
    for first in loop(leaf * LEAF, stop, LANES):
        corners = _corners(shapes, [minimum(first + lane, stop - 1) for lane in range(LANES)])
        whole, pieces = describe_pieces(corners)
        prepare_screen(work.screen, cuts, leaf, corners, whole, pieces)
        for number, form in enumerate([*pieces, whole]):
            store_all(work.table, number * LANES, form, _TABLE_ROW)
        _list_cuts(scratch, sums.count, work, first, stop)
        sums.begin(first & LEAF - 1)
        for kind in _KINDS:
            count = fill_queue(lists, kind)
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
    shapes: _Shapes, balls: Balls, cuts: Cuts, first: Int, scratch: Leaf, work: _Work
) -> int:
    """Add leaves from `first` on until many cuts are waiting, and return the next leaf."""
    align_stack()
    done = Variable(first)
    for leaf in loop(first, cuts.boxes.shape[0]):
        with when(work.count_waiting[0] <= _MOST_WAITING):
            done.value = leaf + 1
            with when(cuts.starts[leaf] < cuts.starts[leaf + 1]):
                _add_leaf(shapes, balls, cuts, leaf, scratch, work)
    return done.value


def _may_meet(corners: list[Point], centre: Point, radius: Real) -> Mask:
    """Return the lanes in which ball and tetrahedron overlap along the line of their centres."""
    y = sub(centre, scale(reduce(add, corners), 0.25))
    gap = minimum(*(dot(y, sub(centre, corner)) for corner in corners))  # |y| times the gap
    return gap * fabs(gap) <= radius * radius * dot(y, y)


@traced_kernel
def _add_general_cuts(shapes: _Shapes, balls: Balls, work: _Work) -> None:
    """Measure the waiting cuts with the general formula, and add them to the sums."""
    align_stack()
    stop, end = work.count_waiting[0], Variable(0)

    def read(place: Int) -> tuple[list[Int], list[Int]]:
        """Return the tetrahedra and the balls of a vector."""
        entries = _entries(work.waiting, place)
        return [e >> 32 for e in entries], [e & 0xFFFFFFFF for e in entries]

    def geometry(place: Int) -> tuple[list[Point], Point, Vec]:
        tets, numbers = read(place)
        return _corners(shapes, tets), *_spheres(balls.spheres, numbers)

    for place in loop(0, stop, LANES):
        meeting = bits((lane_numbers() < stop - place) & _may_meet(*geometry(place)))
        end.value = _keep(work.waiting, end.value, _entries(work.waiting, place), meeting)
    for first in loop(0, end.value, _CHUNK * LANES):
        count = minimum(_CHUNK, vectors_for(end.value - first, LANES))
        with Stages(count, work.records) as stages:
            shares = general_shares(*geometry(first + stages.turn * LANES), stages)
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
    points: np.ndarray,
    tets: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray | None,
    balls: Balls,
    cuts: Cuts,
) -> None:
    """Add each tetrahedron's weights, times its fraction in a ball, to that ball's sums.

    `slopes` is None, or three rows for each tetrahedron: the gradient of weights that vary
    linearly about its centroid.
    """
    assert len(balls.spheres) <= MOST_BALLS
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
