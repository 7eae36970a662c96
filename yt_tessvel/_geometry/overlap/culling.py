"""Sort balls into those that hold, cut and miss each group of elements.

An element is a tetrahedron, a wall or a point, with a row of weights. A ball's sum is that of the
weights, each times the fraction of its element in the ball. Consecutive elements form leaves, and
leaves a tree of boxes. A box that is wholly inside adds its total at once, so only the leaves on
the sphere reach an overlap kernel, and the cost per ball grows as R².

Tests of what a ball holds are rough: they are made in float32, with a margin for its rounding.
What they leave in doubt counts as cut, and is measured in float64.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import traced_kernel
from ..._runtime.simd import (
    BYTE_LANES,
    LANES,
    ROUGH_LANES,
    aligned,
    aligned_as,
    append_marked,
    bits,
    fabs,
    gather_rows,
    item,
    load,
    maximum,
    minimum,
    rough_splat,
    splat,
    store,
    store_marks,
)
from ..._runtime.tracing import Int, Mask, Real, Variable, Vec, loop, traced, when
from ..vectors import (
    LEAF,
    Point,
    add,
    box_corners,
    dot,
    empty_box,
    lower,
    row,
    scale,
    stretch_box,
    sub,
    upper,
)

_FAN = 8  # the children of a node
#: An array of rows, the number of one of them, and the factor by which to multiply it.
Term = tuple[np.ndarray, Int, Real]


class Level(NamedTuple):
    """One level of the tree over some elements: a box and the total weights for each node."""

    boxes: np.ndarray
    totals: np.ndarray


class Balls(NamedTuple):
    """Some balls and their sums. Rows of weights and sums are padded to LANES."""

    #: (n, 4): each centre, then its radius.
    spheres: np.ndarray
    sums: np.ndarray


class Cuts(NamedTuple):
    """The balls whose spheres may cut node i are ``balls[starts[i] : starts[i + 1]]``.

    ROUGH_LANES more valid numbers follow the last list.
    """

    boxes: np.ndarray
    starts: np.ndarray
    balls: np.ndarray

    def room(self) -> int:
        """Return a length for scratch arrays: the longest list, and a vector of bytes to spare."""
        return (int(np.diff(self.starts).max()) // BYTE_LANES + 2 | 1) * BYTE_LANES


def padded(count: int) -> int:
    """Return a count rounded up to whole vectors."""
    return (count + LANES - 1) // LANES * LANES


def zero_rows(count: int, used: int) -> np.ndarray:
    """Return rows for `used` weights or sums, padded to whole vectors."""
    return aligned(count * padded(used)).reshape(count, padded(used))


def unset_rows(count: int, used: int) -> np.ndarray:
    """Return memory like `zero_rows`, for a kernel that calls `clear_row` on each."""
    return aligned(count * padded(used), np.empty).reshape(count, padded(used))


def clear_row(rows: np.ndarray, i: Int) -> None:
    """Set one row of weights or sums to zero."""
    for k in columns(rows.shape[1]):
        store(rows, i * rows.shape[1] + k, splat(0.0))


USUAL_WIDTH = padded(9)  # of the velocity gradient alone


def each_width(rows: np.ndarray) -> Iterator[Int]:
    """Trace a ``for`` statement's body twice: unrolled for the usual width of rows, and for any."""
    width = rows.shape[1]
    with when(width == USUAL_WIDTH):
        yield USUAL_WIDTH
    with when(width != USUAL_WIDTH):
        yield width


def columns(width: Int) -> Iterable[Int]:
    """Return the first column of each vector in a row."""
    return range(0, width, LANES) if isinstance(width, int) else loop(0, width, LANES)


def add_terms(sums: np.ndarray, ball: Int, width: Int, terms: list[Term]) -> None:
    """Add ``rows[i] * factor`` to ``sums[ball]`` for each term (rows, i, factor)."""
    for k in columns(width):
        total = load(sums, ball * width + k)
        for rows, i, factor in terms:
            total += load(rows, i * width + k) * factor
        store(sums, ball * width + k, total)


@traced
def add_row(sums: np.ndarray, ball: Int, weights: np.ndarray, element: Int, factor: Real) -> None:
    """Add ``weights[element] * factor`` to ``sums[ball]``."""
    add_terms(sums, ball, sums.shape[1], [(weights, element, factor)])


@traced_kernel
def _bound_leaves(points: np.ndarray, elements: np.ndarray, boxes: np.ndarray) -> None:
    corners = elements.shape[1]
    for leaf in loop(0, boxes.shape[0]):
        empty_box(boxes, leaf)
        stop = minimum((leaf + 1) * LEAF, elements.shape[0]) * corners
        for i in loop(leaf * LEAF * corners, stop, 4):
            a, b, c, d = (row(points, item(elements, minimum(i + k, stop - 1))) for k in range(4))
            low, high = lower(lower(a, b), lower(c, d)), upper(upper(a, b), upper(c, d))
            stretch_box(boxes, leaf, low, high)


def leaf_boxes(points: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """Return the boxes of the leaves, for elements that are rows of indices into `points`."""
    boxes = np.empty((-(-len(elements) // LEAF), 6))
    _bound_leaves(points, np.ascontiguousarray(elements), boxes)
    return boxes


@traced_kernel
def mark_met(boxes: np.ndarray, spheres: np.ndarray, is_met: np.ndarray) -> None:
    """Mark the boxes that any of some balls meets."""
    for first in loop(0, boxes.shape[0], LANES):
        rows = [minimum(first + lane, boxes.shape[0] - 1) for lane in range(LANES)]
        low, high = (gather_rows(boxes, [2 * i + end for i in rows], 3) for end in range(2))
        met = Variable(0)
        for ball in loop(0, spheres.shape[0]):
            centre, radius = row(spheres, ball), spheres[ball, 3]
            gap = upper(upper(sub(low, centre), sub(centre, high)), (0.0, 0.0, 0.0))
            met.value |= bits(dot(gap, gap) <= radius * radius)
        for lane, i in enumerate(rows):
            is_met[i] |= (met.value >> lane & 1) != 0


@traced_kernel
def _add_groups(rows: np.ndarray, size: Int, totals: np.ndarray) -> None:
    for width in each_width(rows):
        for group in loop(0, totals.shape[0]):
            for k in columns(width):
                total = Variable(splat(0.0))
                for i in loop(group * size, minimum(group * size + size, rows.shape[0])):
                    total.value += load(rows, i * width + k)
                store(totals, group * width + k, total.value)


def build_hierarchy(leaves: np.ndarray, weights: np.ndarray) -> list[Level]:
    """Return the levels of the tree over some leaves' boxes, from the root down."""
    levels, boxes, size = [], leaves, LEAF
    while True:
        levels.append(Level(boxes, zero_rows(len(boxes), weights.shape[1])))
        _add_groups(weights, size, levels[-1].totals)
        if len(boxes) == 1:
            return levels[::-1]
        weights, size, firsts = levels[-1].totals, _FAN, np.arange(0, len(boxes), _FAN)
        low, high = np.minimum.reduceat(boxes, firsts), np.maximum.reduceat(boxes, firsts)
        boxes = np.hstack([low[:, :3], high[:, 3:]])


def middle_of(cuts: Cuts, node: Int) -> Point:
    """Return the middle of a node's box, which is the origin of the rough tests in it."""
    return scale(add(*box_corners(cuts.boxes, node)), 0.5)


def fetch(
    balls: Balls,
    cuts: Cuts,
    node: Int,
    near: np.ndarray,
    rows_of: Callable[[Point, Vec, Real], list[Vec]],
    copies: np.ndarray | None = None,
) -> None:
    """Fill the float32 rows of `near` with a column for each ball that may cut a node.

    The first three rows are the centre y, from the node's middle. `rows_of(y, radius, extent)`
    gives the others, where no point of the node is farther than `extent` from the middle. Past the
    last ball, y is NaN. `copies` gets the balls' rows of `spheres`.
    """
    start, room, middle = cuts.starts[node], near.shape[1], middle_of(cuts, node)
    count = cuts.starts[node + 1] - start
    half = sub(box_corners(cuts.boxes, node)[1], middle)
    for i in loop(0, count, LANES):
        numbers = [item(cuts.balls, start + i + lane) for lane in range(LANES)]
        x, y, z, radius = gather_rows(balls.spheres, numbers)
        for lane, number in enumerate(numbers if copies is not None else ()):
            store(copies, 4 * (i + lane), load(balls.spheres, 4 * number, 4))
        centre = sub((x, y, z), middle)
        for k, value in enumerate([*centre, *rows_of(centre, radius, sum(half))]):
            store(near, k * room + i, value)
    store(near, count, rough_splat(np.nan, BYTE_LANES))


def vectors_for(count: Int, lanes: int) -> Int:
    """Return how many vectors of so many lanes some items fill."""
    return count + lanes - 1 >> lanes.bit_length() - 1


def rough_columns(near: np.ndarray, vector: Int, rows: int, lanes: int = ROUGH_LANES) -> list[Vec]:
    """Return one rough vector of each of the first rows that `fetch` filled."""
    return [load(near, k * near.shape[1] + vector * lanes, lanes) for k in range(rows)]


def taxicab(y: Point) -> Real:
    """Return the sum of the sizes of the components, which is a cheap bound on a length."""
    return fabs(y[0]) + fabs(y[1]) + fabs(y[2])


def append_balls(array: np.ndarray, start: Int, marks: np.ndarray, cuts: Cuts, node: Int) -> Int:
    """Append the marked balls of a node's list to array[:start], and return the new length."""
    first = cuts.starts[node]

    def numbers(i: Int) -> Vec:
        return load(cuts.balls, first + i, ROUGH_LANES)

    return append_marked(array, start, marks, cuts.starts[node + 1] - first, numbers)


def _test_box(low: Point, high: Point, near: list[Vec]) -> tuple[Mask, Mask]:
    """Return the lanes of a rough vector of balls that surely hold a box, and that may cut it."""
    x, y, z, inner, outer = near
    sides = list(zip(sub(low, (x, y, z)), sub((x, y, z), high), strict=True))
    far: list[Vec] = [minimum(*pair) for pair in sides]
    gap: list[Vec] = [maximum(0.0, maximum(*pair)) for pair in sides]
    holds = dot(far, far) < inner
    return holds, (dot(gap, gap) <= outer) & ~holds


def _bounds(y: Point, radius: Real, extent: Real) -> list[Vec]:
    """Return a lower and an upper bound on the squared radius, which allow for float32."""
    error = 4e-7 * (taxicab(y) + extent + radius) + 1e-17
    return [r * r for r in (maximum(radius - error, 0.0), radius + error)]


@traced_kernel
def _cull_level(
    balls: Balls, totals: np.ndarray, above: Cuts, below: Cuts, scratch: tuple[np.ndarray, ...]
) -> None:
    """Hand the balls that may cut each node of one level on to its children."""
    near, holding, cutting, holders = scratch
    for parent in loop(0, above.boxes.shape[0]):
        fetch(balls, above, parent, near, _bounds)
        middle = middle_of(above, parent)
        vectors = vectors_for(above.starts[parent + 1] - above.starts[parent], ROUGH_LANES)
        for node in loop(parent * _FAN, minimum(parent * _FAN + _FAN, totals.shape[0])):
            low, high = (sub(corner, middle) for corner in box_corners(below.boxes, node))
            for k in loop(0, vectors):
                holds, cuts = _test_box(low, high, rough_columns(near, k, 5))
                store_marks(holding, k * ROUGH_LANES, holds)
                store_marks(cutting, k * ROUGH_LANES, cuts)
            used = below.starts[node]
            below.starts[node + 1] = append_balls(below.balls, used, cutting, above, parent)
            count = append_balls(holders, 0, holding, above, parent)
            for width in each_width(totals):
                for k in loop(0, count):
                    add_terms(balls.sums, holders[k], width, [(totals, node, 1)])


def cull(tree: list[Level], balls: Balls) -> Cuts:
    """Add the totals of the boxes that each ball holds, and list the balls that cut each leaf."""
    count = len(balls.spheres)
    everyone = np.arange(count + ROUGH_LANES, dtype=np.uint32) % count
    cuts = Cuts(tree[0].boxes, np.array([0, count]), everyone)
    room = cuts.room()
    near, marks = aligned_as(np.float32, 5, room), np.empty((2, room), np.uint8)
    scratch = near, *marks, np.empty(room, np.uint32)
    for boxes, totals in tree[1:]:
        above, found = cuts, np.empty(_FAN * cuts.starts[-1] + ROUGH_LANES, np.uint32)
        cuts = Cuts(boxes, np.zeros(len(boxes) + 1, np.int64), found)
        _cull_level(balls, totals, above, cuts, scratch)
        found[cuts.starts[-1] :][:ROUGH_LANES] = 0
    return cuts


@traced_kernel
def collect(totals: np.ndarray, numbers: np.ndarray, sums: np.ndarray) -> None:
    """Add row i of `sums` to column ``numbers[i]`` of `totals`. Numbers may repeat."""
    for k in loop(0, totals.shape[0]):
        for ball in loop(0, numbers.shape[0]):
            totals[k, numbers[ball]] += sums[ball, k]
