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
    aligned_as,
    excess,
    item,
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
from .culling import LEAF, Cuts, middle_of, rough_columns, vectors_for
from .leaves import Leaf, mark, power_form, rough_power
from .tet_formula import EDGES
from .tet_lists import code_of
from .tet_pieces import Piece, Whole

_INSIDE = 255
_STEPS = 250  # in the squared diagonal of the leaf's box, which no squared edge exceeds
_CORNERS = 4 * LEAF
_HASHES = 1024
_FACE_FORMS, _LEAST_RADIUS = 6, 22  # places among the forms, which start with those of the edges


class Screen(NamedTuple):
    """Scratch arrays for one leaf."""

    #: A row for each of `vertices`, with a column for each ball.
    grades: Any
    vertices: Any
    #: The `power_form` of each vertex.
    powers: Any
    #: The row for each corner of each tetrahedron, and the last one given to each hash of a vertex.
    rows: Any
    hashed_rows: Any
    #: The constants of the tests for LANES tetrahedra.
    forms: Any
    #: For each ball and the present tetrahedron, the code of their cut; see `tet_lists`.
    codes: Any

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


def _classify(grades: list[Any], squares: list[Any]) -> tuple[Any, Any]:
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


def choose_balls(scratch: Leaf, count: Any, screen: Screen, t: Any) -> None:
    """Mark the balls that hold tetrahedron t and those that may cut it, and fill `codes`."""

    def forms(first: int, count: int) -> Any:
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
                    near: Any = rough_columns(scratch.near, vector, 6, BYTE_LANES)
                    faces = forms(_FACE_FORMS, 16)
                    gaps = [dot(faces[k : k + 3], near[:3]) - faces[k + 3] for k in range(0, 16, 4)]
                    cuts_it &= ~(maximum(*gaps) > near[5])
                    in_doubt |= near[5] < forms(_LEAST_RADIUS, 1)[0]
                store(screen.codes, at, code_of(inside, in_doubt))
                mark(scratch, vector, t, holds, cuts_it)
