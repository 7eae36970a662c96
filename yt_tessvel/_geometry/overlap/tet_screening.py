"""Rough tests of how each ball near a leaf meets each of its tetrahedra.

The tetrahedra of a leaf share most of their corners. So the power of each corner about each ball is
found once, and kept as a byte, its grade. A grade of 255 is surely inside, and 0 is in doubt. Any
other grade g is surely outside, with a power of at least g − 1 steps.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.simd import (
    BYTE_LANES,
    LANES,
    excess,
    item,
    list_marked,
    load,
    maximum,
    minimum,
    store,
    store_all,
    to_bytes,
    where,
    whole_part,
)
from ..._runtime.tracing import Variable, loop, when
from ..vectors import Point, box_corners, dot, row, sub
from .culling import LEAF, Cuts, middle_of, rough_columns, rough_vectors
from .leaves import Leaf, mark, power_form, rough_power
from .tet_formula import EDGES
from .tet_pieces import PIECES, Piece, Whole

_INSIDE = 255
_STEPS = 250  # in the squared diagonal of the leaf's box, which no squared edge exceeds
_CORNERS = 4 * LEAF
_HASHES = 1024
_FACE_FORMS, _LEAST_RADIUS = 6, 22  # places among the forms, which start with those of the edges


def _pieces_by_corners() -> np.ndarray:
    """Return the piece for the bits of the corners inside. With bit 4, of doubt, it is one more."""
    pieces = np.full(32, len(PIECES), np.uint8)
    for number, edges in enumerate(PIECES):
        inside = sum({1 << corner for corner, _ in edges})
        pieces[[inside, 15 - inside]] = number
    return pieces


PIECE_OF = _pieces_by_corners()


class Screen(NamedTuple):
    """Scratch arrays for one leaf."""

    #: A row for each of `vertices`, with a column for each ball.
    grades: Any
    vertices: Any
    #: The row for each corner of each tetrahedron, and the last one given to each hash of a vertex.
    rows: Any
    hashed_rows: Any
    #: The constants of the tests for LANES tetrahedra.
    forms: Any
    #: For each ball and the present tetrahedron, an index into PIECE_OF.
    codes: Any

    @classmethod
    def allocate(cls, room: int) -> "Screen":
        """Return scratch arrays for at most `room` balls."""
        return cls(
            np.empty((_CORNERS, room), np.uint8),
            np.zeros(_CORNERS, np.uint32),
            np.empty(_CORNERS, np.uint8),
            np.zeros(_HASHES, np.uint8),
            np.empty((_LEAST_RADIUS + 1) * LANES, np.float32),
            np.empty(room, np.uint8),
        )


def _per_step(cuts: Cuts, leaf: Any) -> Any:
    """Return the number of steps in a unit of power."""
    diagonal = sub(*box_corners(cuts.boxes, leaf))
    return _STEPS / (dot(diagonal, diagonal) + 1e-30)


def _list_vertices(tets: Any, leaf: Any, screen: Screen) -> Any:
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
    points: Any, tets: Any, cuts: Cuts, leaf: Any, scratch: Leaf, screen: Screen
) -> None:
    """Fill `grades` for a leaf that has been opened."""
    middle, per_step = middle_of(cuts, leaf), _per_step(cuts, leaf)
    vectors = rough_vectors(cuts.starts[leaf + 1] - cuts.starts[leaf], BYTE_LANES)
    for k in loop(0, _list_vertices(tets, leaf, screen)):
        form = power_form(sub(row(points, screen.vertices[k]), middle))
        for vector in loop(0, vectors):
            near = rough_columns(scratch.near, vector, 5, BYTE_LANES)
            power = rough_power(form, near)
            grade = maximum(minimum(power * per_step + 1.0, _INSIDE - 1.0), 0.5)
            grade = to_bytes(where(power < near[4], _INSIDE, grade))
            store(screen.grades, k * screen.grades.shape[1] + vector * BYTE_LANES, grade)


def prepare_screen(
    screen: Screen,
    cuts: Cuts,
    leaf: Any,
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


def _code(grades: list[Any], squares: list[Any]) -> Any:
    """Return the bits of the corners in each ball, and bit 4 if its cut may not be simple.

    The hull of the corners outside misses the ball if, for every two of them, the powers add up to
    more than their squared distance.
    """
    lacks = [
        excess(excess(square, grades[a]), grades[b])
        for (a, b), square in zip(EDGES, squares, strict=True)
    ]
    in_doubt = reduce(or_, [*lacks, *(excess(1, grade) for grade in grades)]) != 0
    masks = [*(grade == _INSIDE for grade in grades), in_doubt]
    return reduce(or_, (to_bytes(mask) << k for k, mask in enumerate(masks)))


def choose_balls(scratch: Leaf, count: Any, screen: Screen, t: Any) -> Any:
    """Mark the balls that hold tetrahedron t, list those that may cut it, and count those."""

    def forms(first: int, count: int) -> Any:
        return [item(screen.forms, (first + k) * LANES + (t & LANES - 1)) for k in range(count)]

    starts = [screen.rows[4 * (t & LEAF - 1) + k] * screen.grades.shape[1] for k in range(4)]
    squares = [whole_part(square) for square in forms(0, len(EDGES))]
    is_large = forms(_LEAST_RADIUS, 1)[0] > scratch.near[5, 0]  # for the first ball, as a guess
    for large in (False, True):
        with when(is_large == large):
            for vector in loop(0, rough_vectors(count, BYTE_LANES)):
                at = vector * BYTE_LANES
                code = _code([load(screen.grades, k + at, BYTE_LANES) for k in starts], squares)
                cuts_it = (code != 0) & (code != 15)
                if large:  # few cuts are simple, and the faces' planes rule out most of the rest
                    near: Any = rough_columns(scratch.near, vector, 6, BYTE_LANES)
                    faces = forms(_FACE_FORMS, 16)
                    gaps = [dot(faces[k : k + 3], near[:3]) - faces[k + 3] for k in range(0, 16, 4)]
                    cuts_it &= ~(maximum(*gaps) > near[5])
                    code |= to_bytes(cuts_it & (near[5] < forms(_LEAST_RADIUS, 1)[0])) << 4
                store(screen.codes, at, code)
                mark(scratch, vector, t, code == 15, cuts_it)
    return list_marked(scratch.marks, rough_vectors(count), scratch.chosen)
