"""Sort balls into those that hold, cut and miss each group of elements.

An element is a tetrahedron, a wall or a point, with a row of weights. A ball's sum is that of the
weights, each times the fraction of its element in the ball. Consecutive elements form leaves, and
leaves a tree of boxes. A box that is wholly inside adds its total at once, so only the leaves on
the sphere reach an overlap kernel, and the cost per ball grows as R².
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel
from ..._runtime.simd import (
    LANES,
    aligned,
    append_lanes,
    bits,
    gather,
    item,
    load,
    maximum,
    minimum,
    splat,
    store,
)
from ..vectors import Point, box_corners, dot, empty_box, lower, row, stretch_box, sub, upper

LEAF = 16
_FAN = 8


class Hierarchy(NamedTuple):
    boxes: np.ndarray
    totals: np.ndarray
    #: Where each level starts, from the leaves to the root, and where the last one ends.
    levels: np.ndarray


class Balls(NamedTuple):
    """Balls of one radius, and their sums. Rows of weights and sums are padded to LANES."""

    #: (3, n) centres.
    centres: np.ndarray
    radius: float
    sums: np.ndarray
    #: The columns of those rows that are not padding.
    used: int


class Cuts(NamedTuple):
    """The balls whose spheres may cut leaf i are ``balls[starts[i] : starts[i + 1]]``."""

    starts: np.ndarray
    balls: np.ndarray


@inline
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@kernel
def zero_rows(count: int, used: int) -> np.ndarray:
    """Rows for `used` weights or sums, padded to whole vectors."""
    return aligned(count * padded(used)).reshape(count, padded(used))


_USUAL_WIDTH = padded.py_func(9)  # of the velocity gradient alone, which gets unrolled code


@inline
def _add_lanes(
    sums: np.ndarray, i: int, weights: np.ndarray, j: int, factor: float, width: int
) -> None:
    k = 0
    while k < width:
        store(
            sums, i * width + k, load(sums, i * width + k) + load(weights, j * width + k) * factor
        )
        k += LANES


@inline
def add_row(sums: np.ndarray, ball: int, weights: np.ndarray, element: int, factor: float) -> None:
    """sums[ball] += factor · weights[element]."""
    width = sums.shape[1]
    if width == _USUAL_WIDTH:
        _add_lanes(sums, np.int64(ball), weights, element, factor, _USUAL_WIDTH)
    else:
        _add_lanes(sums, np.int64(ball), weights, element, factor, width)


@helper
def add_shares(balls: Balls, which: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> None:
    """sums[which] += shares.T @ weights, where each row of the flat `shares` is padded.

    Whole vectors of columns take four balls at a time, and any left over a vector of balls.
    """
    sums, stride, width = balls.sums, padded(len(which)), weights.shape[1]
    whole = (balls.used + LANES // 2 - 1) // LANES * LANES
    for column in range(0, whole, LANES):
        for i in range(0, len(which), 4):
            a = b = c = d = splat(0.0)
            for e in range(len(weights)):
                weight, at = load(weights, e * width + column), e * stride + i
                a, b = a + weight * item(shares, at), b + weight * item(shares, at + 1)
                c, d = c + weight * item(shares, at + 2), d + weight * item(shares, at + 3)
            for k, total in ((0, a), (1, b), (2, c), (3, d)):
                if i + k < len(which):
                    at = np.int64(item(which, i + k)) * width + column
                    store(sums, at, load(sums, at) + total)
    for column in range(whole, balls.used):
        found = len(weights) * stride  # a spare row
        for i in range(0, len(which), LANES):
            total = splat(0.0)
            for e in range(len(weights)):
                total += load(shares, e * stride + i) * item(weights, e * width + column)
            store(shares, found + i, total)
        for i in range(len(which)):
            sums[item(which, i), np.uint64(column)] += item(shares, found + i)


@inline
def fetch(centres: np.ndarray, balls: np.ndarray, start: int, stop: int, near: np.ndarray) -> None:
    """Copy the centres of some balls into the rows of `near`, for `lanes_of`.

    Spare lanes get NaN, which fails every test.
    """
    for i in range(0, stop - start, LANES):
        for axis in range(3):
            lanes = gather(centres, axis * centres.shape[1], balls, start + i)
            store(near, axis * near.shape[1] + i, lanes)
    store(near, stop - start, splat(np.nan))


@inline
def longest_list(cuts: Cuts) -> int:
    """Room for the balls of any one leaf, with a vector to spare."""
    most = 0
    for leaf in range(len(cuts.starts) - 1):
        most = max(most, cuts.starts[leaf + 1] - cuts.starts[leaf])
    return padded(most) + LANES


@inline
def lanes_of(near: np.ndarray, i: int) -> Point:
    return load(near, i), load(near, near.shape[1] + i), load(near, 2 * near.shape[1] + i)


@inline
def chosen_lanes(near: np.ndarray, chosen: np.ndarray, i: int) -> Point:
    return (
        gather(near, 0, chosen, i),
        gather(near, near.shape[1], chosen, i),
        gather(near, 2 * near.shape[1], chosen, i),
    )


@kernel
def leaf_boxes(points: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """The boxes of the leaves, for elements that are rows of indices into `points`."""
    boxes = np.empty((-(-len(elements) // LEAF), 6))
    for leaf in range(len(boxes)):
        low = high = row(points, elements[leaf * LEAF, 0])
        for i in range(leaf * LEAF, min(leaf * LEAF + LEAF, len(elements))):
            for k in range(elements.shape[1]):
                point = row(points, elements[i, k])
                low, high = lower(low, point), upper(high, point)
        empty_box(boxes, leaf)
        stretch_box(boxes, leaf, low, high)
    return boxes


@kernel
def build_hierarchy(leaves: np.ndarray, weights: np.ndarray) -> Hierarchy:
    room = len(leaves) + len(leaves) // (_FAN - 1) + 24
    boxes, totals = np.empty((room, 6)), zero_rows(room, weights.shape[1])
    levels, depth = np.zeros(24, np.int64), 1
    for leaf in range(len(leaves)):
        for k in range(6):
            boxes[leaf, k] = leaves[leaf, k]
    for i in range(len(weights)):
        add_row(totals, i // LEAF, weights, i, 1.0)
    levels[1] = len(leaves)
    while levels[depth] - levels[depth - 1] > 1:
        for child in range(levels[depth - 1], levels[depth]):
            parent, place = divmod(child - levels[depth - 1], _FAN)
            parent += levels[depth]
            if place == 0:
                empty_box(boxes, parent)
            low, high = box_corners(boxes, child)
            stretch_box(boxes, parent, low, high)
            add_row(totals, parent, totals, child, 1.0)
            levels[depth + 1] = parent + 1
        depth += 1
    return Hierarchy(boxes, totals, levels[: depth + 1])


@helper
def _sort_balls(
    tree: Hierarchy, node: int, balls: Balls, near: np.ndarray, count: int, lists: np.ndarray
) -> tuple[int, int]:
    """List the places in `near` of the balls that hold a node, then of those that may cut it."""
    low, high = box_corners(tree.boxes, node)
    square = balls.radius**2
    holding, cutting = 0, lists.size // 2
    for i in range(0, count, LANES):
        centre = lanes_of(near, i)
        below, above = sub(low, centre), sub(centre, high)
        far = minimum(below[0], above[0]), minimum(below[1], above[1]), minimum(below[2], above[2])
        gap = maximum(below[0], above[0]), maximum(below[1], above[1]), maximum(below[2], above[2])
        gap = maximum(0.0, gap[0]), maximum(0.0, gap[1]), maximum(0.0, gap[2])
        meets = bits(dot(gap, gap) <= square * (1 + 1e-14))
        holds = bits(dot(far, far) < square * (1 - 1e-14)) & meets
        holding = append_lanes(lists, holding, holds, i)
        cutting = append_lanes(lists, cutting, meets ^ holds, i)
    return holding, cutting


@kernel
def cull(tree: Hierarchy, balls: Balls) -> Cuts:
    """Add the totals of the boxes that each ball holds, and return what is left to do."""
    room = padded(balls.centres.shape[1]) + LANES
    near, lists = zero_rows(np.int64(3), room), np.empty(2 * room, np.uint32)
    starts, found = np.zeros(2, np.int64), np.zeros(room, np.uint32)
    starts[1] = balls.centres.shape[1]
    for ball in range(starts[1]):
        found[ball] = ball
    for level in range(len(tree.levels) - 2, -1, -1):
        first, nodes = tree.levels[level], tree.levels[level + 1] - tree.levels[level]
        above, candidates = starts, found
        starts, found = np.zeros(nodes + 1, np.int64), np.empty(_FAN * above[-1] + LANES, np.uint32)
        used = 0
        for i in range(nodes):
            start, stop = above[i // _FAN], above[i // _FAN + 1]
            if i % _FAN == 0:
                fetch(balls.centres, candidates, start, stop, near)
            holding, cutting = _sort_balls(tree, first + i, balls, near, stop - start, lists)
            for k in range(holding):
                add_row(
                    balls.sums,
                    item(candidates, start + item(lists, k)),
                    tree.totals,
                    first + i,
                    1.0,
                )
            for k in range(room, cutting):
                found[np.uint64(used + k - room)] = item(candidates, start + item(lists, k))
            used += cutting - room
            starts[i + 1] = used
        for k in range(LANES):
            found[used + k] = 0
    return Cuts(starts, found)


@kernel
def collect(totals: np.ndarray, numbers: np.ndarray, sums: np.ndarray) -> None:
    """totals[:, numbers] += sums.T, where numbers may repeat."""
    for k in range(len(totals)):
        for ball in range(len(numbers)):
            totals[k, numbers[ball]] += sums[ball, k]
