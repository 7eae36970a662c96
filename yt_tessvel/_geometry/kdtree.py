"""A k-d tree that sorts its points in place, so that every node is a range of them.

Nodes split at a value, never between equal coordinates, so coincident points share a leaf.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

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
    row,
    set_row,
    stretch_box,
    sub,
)

#: The most points in a leaf, unless they coincide.
LEAF_POINTS = 32
_BRANCH = 1 << 16  # subtrees of up to so many points are built as separate jobs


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
) -> Int:
    """Put the points on one side of a value first, and return where the others start."""
    middle = Variable(ends[0])
    for i in loop(*ends):
        goes_first = (points[i, axis] < value) == low_first
        _swap(points, order, i, middle.value)
        middle.value += goes_first
    return middle.value


@kernel
def _split(
    points: np.ndarray,
    order: np.ndarray,
    nodes: np.ndarray,
    leaf: int,
    scratch: tuple[np.ndarray, np.ndarray],
) -> int:
    """Split the first node down to `leaf` points, and return the number of nodes."""
    stack, sample = scratch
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
        middle = _partition(points, order, (start, stop), axis, value, last[axis] < value)
        set_row(nodes, node, (start, stop, count))
        set_row(nodes, count, (start, middle, 0))
        set_row(nodes, count + 1, (middle, stop, 0))
        stack[depth], stack[depth + 1] = count + 1, count
        count, depth = count + 2, depth + 2
    return count


def _grow(points: np.ndarray, order: np.ndarray, start: int, stop: int, leaf: int) -> np.ndarray:
    """Split a range of points down to `leaf` of them, and return the nodes."""
    room = 2 * min(stop - start, 64 * (stop - start) // leaf) + 3
    nodes, stack = np.empty((room, 3), np.uint32), np.empty(room, np.uint32)
    nodes[0], stack[0] = (start, stop, 0), 0
    return nodes[: _split(points, order, nodes, leaf, (stack, np.empty(1023)))].copy()


@traced_kernel
def _bound(tree: Tree) -> None:
    """Fill in the box of every node."""
    points, nodes, boxes = tree
    for k in loop(0, nodes.shape[0]):
        node = nodes.shape[0] - 1 - k
        start, stop, child = row(nodes, node)
        empty_box(boxes, node)
        with when(child != 0):
            for each in (child, child + 1):
                stretch_box(boxes, node, *box_corners(boxes, each))
        with when(child == 0):
            for i in loop(start, stop):
                stretch_box(boxes, node, row(points, i), row(points, i))


def build_tree(
    points: np.ndarray,
    mapper: Callable[[Callable[[int], np.ndarray], np.ndarray], Iterable[np.ndarray]] = map,
) -> tuple[Tree, np.ndarray]:
    """Sort the points into a tree. Also return the former index of each."""
    if len(points) >= 2**32:
        raise MemoryError("one process can hold 4.29 billion particles; use more MPI ranks")
    order = np.arange(len(points), dtype=np.uint32)
    top = _grow(points, order, 0, len(points), _BRANCH)
    tips = np.flatnonzero(top[:, 2] == 0)
    branches = mapper(
        lambda tip: _grow(points, order, int(top[tip, 0]), int(top[tip, 1]), LEAF_POINTS), tips
    )
    parts, count = [top], len(top)
    for tip, branch in zip(tips, branches, strict=True):
        branch[branch[:, 2] > 0, 2] += count - 1
        top[tip] = branch[0]
        parts.append(branch[1:])
        count += len(branch) - 1
    tree = Tree(points, np.concatenate(parts), np.empty((count, 6)))
    _bound(tree)
    return tree, order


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
