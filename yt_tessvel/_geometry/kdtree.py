"""A k-d tree that sorts its points in place, so that every node is a range of them.

Nodes split at a value, never between equal coordinates, so coincident points share a leaf.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from .._runtime.jit import helper, kernel, traced_kernel
from .._runtime.simd import item, maximum, minimum, where
from .._runtime.tracing import Int, Mask, Real, Variable, loop, traced, when
from .vectors import (
    Point,
    add,
    box_corners,
    dot,
    empty_box,
    is_among,
    lower,
    row,
    set_row,
    stretch_box,
    sub,
    upper,
)

#: The most points in a leaf, unless they coincide.
LEAF_POINTS = 32
_BRANCH = 1 << 16  # subtrees of up to so many points are built as separate jobs
_BATCH = 256  # points that are tested before any of them is moved


class Tree(NamedTuple):
    """Sorted points, the nodes over them, and a box around each node's points."""

    points: np.ndarray
    #: For each node: its first point, the end of its points, and its first child (0 in a leaf).
    #: The second child follows the first, and both follow their parent.
    nodes: np.ndarray
    boxes: np.ndarray

    def cut(self, most: int, node: int = 0) -> list[int]:
        """Return, in order, the largest nodes under `node` with up to `most` points, or leaves."""
        start, stop, child = self.nodes[node].tolist()
        if stop - start <= most or not child:
            return [node] if stop > start else []
        return self.cut(most, child) + self.cut(most, child + 1)


@helper
def _choose_split(
    points: np.ndarray, start: int, stop: int, sample: np.ndarray
) -> tuple[int, float]:
    """Return the widest axis (−1 if all points coincide), and a value near its median."""
    count = minimum(maximum((stop - start) >> 6, 7), len(sample))
    for step in ((stop - start) // count, 1):
        best, widest, lowest, highest = -1, 0.0, 0.0, 0.0
        for axis in range(3):
            low = high = points[start, axis]
            for i in range(start, stop, step):
                low, high = minimum(low, points[i, axis]), maximum(high, points[i, axis])
            if high - low > widest:
                best, widest, lowest, highest = axis, high - low, low, high
        if best >= 0:
            break
    if best < 0:
        return -1, 0.0
    step = (stop - start) // count
    for i in range(count):  # an insertion sort of one pseudo-random point from each stretch
        value, j = points[start + i * step + (i * 2654435761 >> 8) % step, best], i
        while j and sample[j - 1] > value:
            sample[j] = sample[j - 1]
            j -= 1
        sample[j] = value
    median = sample[count // 2]
    return best, median if median > lowest else (lowest + highest) / 2


@traced
def _swap(points: np.ndarray, order: np.ndarray, i: int, j: int) -> None:
    p = row(points, i)
    set_row(points, i, row(points, j))
    set_row(points, j, p)
    order[i], order[j] = order[j], order[i]


@traced
def _chain(points: np.ndarray, order: np.ndarray, start: Int, stop: Int, before: Point) -> Point:
    """Order a leaf so that each point is the nearest left to the one before; return the last."""
    last = [Variable(x) for x in before]
    for i in loop(start, stop):
        nearest, least = Variable(i), Variable(np.inf)
        for j in loop(i, stop):
            offset = sub(row(points, j), tuple(x.value for x in last))
            nearest.value = where(dot(offset, offset) < least.value, j, nearest.value)
            least.value = minimum(least.value, dot(offset, offset))
        for x, value in zip(last, row(points, nearest.value), strict=True):
            x.value = value
        _swap(points, order, i, nearest.value)
    return last[0].value, last[1].value, last[2].value


@traced
def _partition(
    points: np.ndarray,
    order: np.ndarray,
    ends: tuple[Int, Int],
    axis: Int,
    value: Real,
    low_first: Mask,
    found: np.ndarray,
) -> Int:
    """Put the points on one side of a value first, and return where the others start."""
    middle = Variable(ends[0])
    for first in loop(*ends, _BATCH):
        count = Variable(0)
        for i in loop(first, minimum(first + _BATCH, ends[1])):
            found[count.value] = i
            count.value += (points[i, axis] < value) == low_first
        for k in loop(0, count.value):
            _swap(points, order, found[k], middle.value + k)
        middle.value += count.value
    return middle.value


@kernel
def _split(
    points: np.ndarray,
    order: np.ndarray,
    nodes: np.ndarray,
    leaf: int,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Split the first node down to `leaf` points, and return the number of nodes."""
    stack, sample, found = scratch
    count, depth = 1, 1
    last = (0.0, 0.0, 0.0)
    while depth:
        depth -= 1
        node = item(stack, depth)
        start, stop, _ = row(nodes, node)
        if stop - start <= LEAF_POINTS:
            last = _chain(points, order, start, stop, last)
        if stop - start <= leaf or count + 2 > len(nodes):
            continue
        axis, value = _choose_split(points, start, stop, sample)
        if axis < 0:
            continue
        # Go on from the side where the last leaf ended.
        middle = _partition(points, order, (start, stop), axis, value, last[axis] < value, found)
        set_row(nodes, node, (start, stop, count))
        set_row(nodes, count, (start, middle, 0))
        set_row(nodes, count + 1, (middle, stop, 0))
        stack[depth], stack[depth + 1] = count + 1, count
        count, depth = count + 2, depth + 2
    return count


def _grow(points: np.ndarray, order: np.ndarray, leaf: int, tip: np.ndarray) -> np.ndarray:
    """Split a node down to `leaf` points, and return it with the new nodes."""
    count = int(tip[1] - tip[0])
    room = 2 * min(count, 64 * count // leaf) + 3
    nodes, stack = np.empty((room, 3), np.uint32), np.empty(room, np.uint32)
    nodes[0], stack[0] = tip, 0
    scratch = stack, np.empty(1023), np.empty(_BATCH, np.uint32)
    return nodes[: _split(points, order, nodes, leaf, scratch)].copy()


@traced_kernel
def _bound(tree: Tree, span: tuple[Int, Int]) -> None:
    """Fill in the boxes of a range of nodes. Their children in later ranges must have theirs."""
    points, nodes, boxes = tree
    for k in loop(0, span[1] - span[0]):
        node = span[1] - 1 - k
        start, stop, child = row(nodes, node)
        empty_box(boxes, node)
        with when(child != 0):
            for each in (child, child + 1):
                stretch_box(boxes, node, *box_corners(boxes, each))
        with when(child == 0):
            for i in loop(start, stop, 4):
                some = [row(points, minimum(i + j, stop - 1)) for j in range(4)]
                stretch_box(boxes, node, reduce(lower, some), reduce(upper, some))


def build_tree(points: np.ndarray) -> tuple[Tree, np.ndarray]:
    """Sort the points into a tree. Also return the former index of each."""
    order, finish = sort_points(points, map)
    return finish(), order


def sort_points(
    points: np.ndarray, mapper: Callable[[Any, Any], Iterable[Any]]
) -> tuple[np.ndarray, Callable[[], Tree]]:
    """Sort the points. Return the former index of each, and a function that finishes their tree.

    So the caller may use and free the indices before the tree's boxes take their memory.
    """
    if (count := len(points)) >= 2**32:
        raise MemoryError("one process can hold 4.29 billion particles; use more MPI ranks")
    order, nodes = np.arange(count, dtype=np.uint32), np.array([[0, count, 0]], np.uint32)
    # Each round splits all the tips of the last one, so only the first split is on one thread.
    sizes = {max(size, _BRANCH) for size in (3 * count // 4, count // 12, 0)}
    for leaf in sorted({*sizes, LEAF_POINTS}, reverse=True):
        tips = np.flatnonzero(nodes[:, 2] == 0)
        branches = list(mapper(partial(_grow, points, order, leaf), nodes[tips]))
        ends = list(accumulate((len(branch) - 1 for branch in branches), initial=len(nodes)))
        for tip, branch, first in zip(tips, branches, ends, strict=False):
            branch[branch[:, 2] > 0, 2] += first - 1
            nodes[tip] = branch[0]
        nodes = np.concatenate([nodes, *(branch[1:] for branch in branches)])

    def finish() -> Tree:
        tree = Tree(points, nodes, np.empty((len(nodes), 6)))
        list(mapper(partial(_bound, tree), pairwise(ends)))
        _bound(tree, (0, ends[0]))
        return tree

    return order, finish


@traced_kernel
def _find_repeats(points: np.ndarray, found: np.ndarray) -> int:
    count = Variable(0)
    for i in loop(1, points.shape[0]):
        with when(is_among(row(points, i), [row(points, i - 1)])):
            found[count.value] = i
            count.value += 1
    return count.value


def repeats(tree: Tree) -> np.ndarray:
    """Return the points that coincide with the one before, which is where the tree puts them."""
    found = np.empty(len(tree.points), np.uint32)
    return found[: _find_repeats(tree.points, found)].copy()


@kernel
def close_gaps(rows: np.ndarray, dropped: np.ndarray) -> None:
    """Move the rows of a 2-D array of bytes up over the dropped ones, given in order."""
    gap = 0
    for i in range(int64(dropped[0]), len(rows)):
        if gap < len(dropped) and dropped[gap] == i:
            gap += 1
        else:
            for k in range(rows.shape[1]):
                rows[i - gap, k] = rows[i, k]


@traced
def overlaps(low: Point, high: Point, box: np.ndarray) -> Mask:
    """Return whether the box from `low` to `high` meets another."""
    apart: Mask = False
    for axis in range(3):
        apart |= (low[axis] > box[axis + 3]) | (high[axis] < box[axis])
    return ~apart


@traced
def is_within(low: Point, high: Point, box: np.ndarray) -> Mask:
    """Return whether the box from `low` to `high` lies in another."""
    outside: Mask = False
    for axis in range(3):
        outside |= (low[axis] < box[axis]) | (high[axis] > box[axis + 3])
    return ~outside


@kernel
def _select(
    tree: Tree,
    shift: Point,
    box: np.ndarray,
    hole: np.ndarray,
    found: np.ndarray,
    stack: np.ndarray,
) -> int:
    """Walk the tree to fill `found` for `select`, and return the count."""
    points, nodes, boxes = tree
    stack[0], count, depth = 0, 0, 1
    while depth:
        depth -= 1
        node = item(stack, depth)
        low, high = box_corners(boxes, node)
        low, high = add(low, shift), add(high, shift)
        if not overlaps(low, high, box) or is_within(low, high, hole):
            continue
        start, stop, child = row(nodes, node)
        if child:
            stack[depth], stack[depth + 1] = child + 1, child
            depth += 2
            continue
        for i in range(start, stop):
            p = add(row(points, i), shift)
            if is_within(p, p, box) and not is_within(p, p, hole):
                if count == len(found):
                    return count
                found[count] = i
                count += 1
    return count


def select(tree: Tree, shift: Point, box: np.ndarray, hole: np.ndarray, most: int) -> np.ndarray:
    """Return the points that a shift puts in `box` but not in `hole`, in order, up to `most`."""
    found, stack = (
        np.empty(min(most, len(tree.points)), np.int64),
        np.empty(len(tree.nodes) + 1, np.uint32),
    )
    return found[: _select(tree, shift, box, hole, found, stack)].copy()
