"""A k-d tree that sorts its points in place, so that every node is a range of them.

Nodes split at a value, never between equal coordinates, so coincident points share a leaf.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numba import int64

from .._runtime.jit import helper, inline, kernel
from .vectors import Point, add, box_corners, dot, empty_box, row, set_row, stretch_box, sub

_LEAF = 32
_BRANCH = 1 << 16  # subtrees of up to so many points are built as separate jobs


class Tree(NamedTuple):
    points: np.ndarray
    #: For each node: its first point, the end of its points, and its first child (0 in a leaf).
    #: The second child follows the first, and both follow their parent.
    nodes: np.ndarray
    boxes: np.ndarray

    def cut(self, most: int, node: int = 0) -> list[int]:
        """The largest nodes under `node` with at most `most` points (or leaves), in order."""
        start, stop, child = self.nodes[node].tolist()
        if stop - start <= most or not child:
            return [node] if stop > start else []
        return self.cut(most, child) + self.cut(most, child + 1)


@helper
def _choose_split(
    points: np.ndarray, start: int, stop: int, sample: np.ndarray
) -> tuple[int, float]:
    """The widest axis and a value near its median with points on both sides; −1 if all coincide."""
    count = min(max((stop - start) >> 6, 7), len(sample))
    for step in ((stop - start) // count, 1):
        best, widest, lowest, highest = -1, 0.0, 0.0, 0.0
        for axis in range(3):
            low = high = points[start, axis]
            for i in range(start, stop, step):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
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


@inline
def _swap(points: np.ndarray, order: np.ndarray, i: int, j: int) -> None:
    p = row(points, i)
    set_row(points, i, row(points, j))
    set_row(points, j, p)
    order[i], order[j] = order[j], order[i]


@helper
def _chain(points: np.ndarray, order: np.ndarray, start: int, stop: int, last: Point) -> Point:
    """Order a leaf so that each point is the nearest left to the one before; return the last."""
    for i in range(start, stop):
        nearest, least = i, np.inf
        for j in range(i, stop):
            offset = sub(row(points, np.uint64(j)), last)
            distance = dot(offset, offset)
            nearest, least = j if distance < least else nearest, min(distance, least)
        _swap(points, order, i, nearest)
        last = row(points, i)
    return last


@kernel
def _grow(points: np.ndarray, order: np.ndarray, start: int, stop: int, leaf: int) -> np.ndarray:
    """Split a range of points down to `leaf` of them, and return the nodes."""
    room = 2 * min(stop - start, 64 * (stop - start) // leaf) + 3
    nodes, stack = np.empty((room, 3), np.uint32), np.empty(room, np.uint32)
    sample = np.empty(1023)
    nodes[0, 0], nodes[0, 1], stack[0] = start, stop, 0
    count, depth = 1, 1
    last = (0.0, 0.0, 0.0)
    while depth:
        depth -= 1
        node = stack[depth]
        start, stop = int64(nodes[node, 0]), int64(nodes[node, 1])
        nodes[node, 2] = 0
        if stop - start <= _LEAF:
            last = _chain(points, order, start, stop, last)
        if stop - start <= leaf or count + 2 > room:
            continue
        axis, value = _choose_split(points, start, stop, sample)
        if axis < 0:
            continue
        middle, low_first = start, last[axis] < value  # go on from the side where we stand
        for i in range(start, stop):
            goes_first = (points[np.uint64(i), axis] < value) == low_first
            _swap(points, order, np.uint64(i), np.uint64(middle))
            middle += goes_first
        nodes[node, 2] = count
        nodes[count, 0], nodes[count, 1] = start, middle
        nodes[count + 1, 0], nodes[count + 1, 1] = middle, stop
        stack[depth], stack[depth + 1] = count + 1, count
        count, depth = count + 2, depth + 2
    return nodes[:count].copy()


@kernel
def _bound(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    boxes = np.empty((len(nodes), 6))
    for node in range(len(nodes) - 1, -1, -1):
        empty_box(boxes, node)
        child = int64(nodes[node, 2])
        if child:
            for k in range(child, child + 2):
                low, high = box_corners(boxes, k)
                stretch_box(boxes, node, low, high)
        else:
            for i in range(nodes[node, 0], nodes[node, 1]):
                stretch_box(boxes, node, row(points, i), row(points, i))
    return boxes


def build_tree(
    points: np.ndarray, mapper: Callable[[Any, Any], Iterable[Any]] = map
) -> tuple[Tree, np.ndarray]:
    """Sort the points into a tree. Also return the former index of each."""
    if len(points) >= 2**32:
        raise MemoryError("one process can hold 4.29 billion particles; use more MPI ranks")
    order = np.arange(len(points), dtype=np.uint32)
    top = _grow(points, order, 0, len(points), _BRANCH)
    tips = np.flatnonzero(top[:, 2] == 0)
    branches = mapper(lambda tip: _grow(points, order, *top[tip, :2].tolist(), _LEAF), tips)
    parts, count = [top], len(top)
    for tip, branch in zip(tips, branches, strict=True):
        branch[branch[:, 2] > 0, 2] += count - 1
        top[tip] = branch[0]
        parts.append(branch[1:])
        count += len(branch) - 1
    nodes = np.concatenate(parts)
    return Tree(points, nodes, _bound(points, nodes)), order


@kernel
def repeats(tree: Tree) -> np.ndarray:
    """The points that coincide with the one before, which is where the tree puts all repeats."""
    points = tree.points
    found, count = np.empty(len(points), np.uint32), 0
    for i in range(1, len(points)):
        if row(points, i) == row(points, i - 1):
            found[count] = i
            count += 1
    return found[:count].copy()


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


@inline
def overlaps(low: Point, high: Point, box: np.ndarray) -> bool:
    apart = False
    for axis in range(3):
        apart |= (low[axis] > box[axis + 3]) | (high[axis] < box[axis])
    return not apart


@inline
def is_within(low: Point, high: Point, box: np.ndarray) -> bool:
    outside = False
    for axis in range(3):
        outside |= (low[axis] < box[axis]) | (high[axis] > box[axis + 3])
    return not outside


@kernel
def select(tree: Tree, shift: Point, box: np.ndarray, hole: np.ndarray, most: int) -> np.ndarray:
    """The points that a shift puts in `box` but not in `hole`, in order; at most `most` of them."""
    points, nodes, boxes = tree
    found, count = np.empty(min(most, len(points)), np.int64), 0
    stack, depth = np.empty(len(nodes) + 1, np.uint32), 1
    stack[0] = 0
    while depth:
        depth -= 1
        node = stack[depth]
        low, high = box_corners(boxes, node)
        low, high = add(low, shift), add(high, shift)
        if not overlaps(low, high, box) or is_within(low, high, hole):
            continue
        if nodes[node, 2]:
            stack[depth], stack[depth + 1] = nodes[node, 2] + 1, nodes[node, 2]
            depth += 2
            continue
        for i in range(nodes[node, 0], nodes[node, 1]):
            p = add(row(points, i), shift)
            if is_within(p, p, box) and not is_within(p, p, hole):
                if count == most:
                    return found
                found[count] = i
                count += 1
    return found[:count].copy()
