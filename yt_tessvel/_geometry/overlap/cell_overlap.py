"""The exact share of each tetrahedron in each cell of a regular grid, a brick of cells at a time.

Coordinates here are in cells, from the brick's corner. What lies between two planes is what lies
below the upper, less what lies below the lower. So the pieces below each plane of x are added to
the cells on its left and taken from those on its right. The same is done to those pieces along y,
and then along z. That gives a table of shares, and of first moments, for one tetrahedron.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel
from ..vectors import Point, add, lower, row, scale, set_row, sub, upper
from .slicing import Tet, centroid, positive_piece, signed_piece, signed_pieces, sorted_by_x, turned

#: A tetrahedron that reaches so many cells past the brick is clipped to it first. Otherwise the
#: rounding errors of its large pieces would swamp the small share of a cell.
_FAR = 8.0
_ROUNDING = 1e-15  # the share that cancelling pieces leave in a cell which they miss


class Brick(NamedTuple):
    """Some cells of a grid, and their sums."""

    corner: Point
    steps: Point
    #: A point so close to a face, in cells, is on it. Rounding then cannot decide its side.
    snap: Point
    #: (nx, ny, nz, weights).
    sums: np.ndarray


@inline
def _coordinate(brick: Brick, x: float, axis: int) -> float:
    u = (x - brick.corner[axis]) / brick.steps[axis]
    return np.rint(u) if abs(u - np.rint(u)) < brick.snap[axis] else u


@inline
def _in_cells(brick: Brick, points: np.ndarray, i: int) -> Point:
    x, y, z = row(points, i)
    return _coordinate(brick, x, 0), _coordinate(brick, y, 1), _coordinate(brick, z, 2)


@inline
def _slot(cell: float, count: int) -> int:
    """Return a cell's place along one axis of the table. All cells outside share the last."""
    return int(cell) if 0 <= cell < count else count


@inline
def _planes(tet: Tet, count: int) -> tuple[int, int, int]:
    """Return the slot that takes the whole of a sorted tetrahedron, and the planes that cut it."""
    whole = _slot(min(np.floor(tet[2][0]), np.ceil(tet[3][0]) - 1), count)
    return whole, int(max(np.floor(tet[0][0]) + 1, 0)), int(min(np.ceil(tet[3][0]), count + 1))


@inline
def _add_along_z(
    table: np.ndarray, slots: Any, count: int, tet: Tet, share: float, moments: Any
) -> None:
    """Add a piece to two columns of the table, and take it from two others.

    `slots` are where those columns start. With `moments`, each entry is four numbers.
    """
    tet, width = sorted_by_x(tet), 1 if moments is None else 4
    before, moment_before = 0.0, (0.0, 0.0, 0.0)
    first = int(max(np.floor(tet[0][0]) + 1, 0))
    for plane in range(first, int(min(max(np.ceil(tet[3][0]), first), count)) + 1):
        below = 1.0 if plane > tet[2][0] or plane >= tet[3][0] else 0.0
        moment = scale(centroid(tet), below)
        for n in range(signed_pieces(tet, plane) if plane < tet[3][0] else 0):
            piece, part = signed_piece(tet, plane, n)
            below, moment = below + part, add(moment, scale(centroid(piece), part))
        z, x, y = scale(sub(moment, moment_before), share)
        entry = share * (below - before), x, y, z
        for k in range(width if plane else 0):
            at = (plane - 1) * width + k
            table[slots[0] + at] += entry[k]
            table[slots[1] + at] -= entry[k]
            table[slots[2] + at] -= entry[k]
            table[slots[3] + at] += entry[k]
        before, moment_before = below, moment


@helper
def _add_along_y(
    table: np.ndarray, plus: int, minus: int, counts: Any, tet: Tet, share: float, moments: Any
) -> None:
    """Add a piece to the slab `plus` of the table, and take it from the slab `minus`."""
    _, ny, nz = counts
    tet, column = sorted_by_x(tet), nz * (1 if moments is None else 4)
    whole, first, stop = _planes(tet, ny)
    plus, minus = plus * (ny + 1) * column, minus * (ny + 1) * column
    for plane in range(first - 1, max(stop, first)):  # the first round is for the whole
        is_whole = plane < first
        left = (whole if is_whole else _slot(plane - 1, ny)) * column
        right = (ny if is_whole else plane) * column
        slots = plus + left, plus + right, minus + left, minus + right
        for n in range(int(whole < ny) if is_whole else signed_pieces(tet, plane)):
            piece, part = (tet, 1.0) if is_whole else signed_piece(tet, plane, n)
            _add_along_z(table, slots, nz, turned(piece), share * part, moments)


@helper
def _add_along_x(table: np.ndarray, counts: Any, tet: Tet, share: float, moments: Any) -> None:
    """Add a tetrahedron to a table of `counts` cells, whose corner is the origin."""
    tet, nx = sorted_by_x(tet), counts[0]
    whole, first, stop = _planes(tet, nx)
    if whole < nx:
        _add_along_y(table, whole, nx, counts, turned(tet), share, moments)
    for plane in range(first, stop):
        for n in range(signed_pieces(tet, plane)):
            piece, part = signed_piece(tet, plane, n)
            left = _slot(plane - 1, nx)
            _add_along_y(table, left, plane, counts, turned(piece), share * part, moments)


@inline
def _mirrored(tet: Tet) -> Tet:
    a, b, c, d = tet
    return (-a[0], a[1], a[2]), (-b[0], b[1], b[2]), (-c[0], c[1], c[2]), (-d[0], d[1], d[2])


@helper
def _add_clipped(table: np.ndarray, counts: Any, tet: Tet, stack: np.ndarray, moments: Any) -> None:
    """Add a far larger tetrahedron, as its pieces within a cell's width of the table's cells.

    Each entry of the stack is four corners, then the share and how many of six planes have cut it.
    """
    size, share, done = 1, 1.0, 0
    while size:
        size -= 1
        if done == 6:
            _add_along_x(table, counts, tet, share, moments)
        for n in range(3 if done < 6 else 0):
            level = 1.0 if done % 2 else counts[done // 2] + 1.0
            piece, part = positive_piece(sorted_by_x(tet), level, n)
            if part > 0:
                piece = turned(_mirrored(piece)) if done % 2 else _mirrored(piece)
                for k in range(4):
                    set_row(stack, 5 * size + k, piece[k])
                set_row(stack, 5 * size + 4, (share * part, done + 1.0, 0.0))
                size += 1
        top = 5 * max(size - 1, 0)
        tet = row(stack, top), row(stack, top + 1), row(stack, top + 2), row(stack, top + 3)
        share, done = stack[top + 4, 0], int(stack[top + 4, 1])


@inline
def _span(low: float, high: float, size: int) -> tuple[int, int, float]:
    """Return the first cell that an interval meets, their number, and a stretch for the table.

    An element that lies in a face belongs half to each side. It is then given the table's first
    cell alone, and the stretch is 2: that cell stands for both.
    """
    if low == high == np.floor(low):
        return int(low) - 1, int(0 <= low <= size), 2
    first = max(np.floor(low), 0.0)
    return int(first), int(min(np.ceil(high), size) - first), 1


@inline
def _add_to_cell(
    brick: Brick, cell: Any, weights: np.ndarray, slopes: Any, t: int, share: float, moment: Point
) -> None:
    i, j, k = cell
    for c in range(brick.sums.shape[3]):
        total = share * weights[t, c]
        if slopes is not None:
            for axis in range(3):
                total += moment[axis] * brick.steps[axis] * slopes[3 * t + axis, c]
        brick.sums[i, j, k, c] += total


@kernel
def add_to_cells(
    points: np.ndarray,
    tets: np.ndarray,
    owners: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray | None,
    brick: Brick,
) -> None:
    """Add tetrahedra to a brick. Number t has `shares[t]` of the weights in row `owners[t]`."""
    bx, by, bz, _ = brick.sums.shape
    width = 1 if slopes is None else 4
    table, stack = np.empty((bx + 1) * (by + 1) * bz * width), np.zeros((5 * 16, 3))
    for t in range(len(tets)):
        a, b = _in_cells(brick, points, tets[t, 0]), _in_cells(brick, points, tets[t, 1])
        c, d = _in_cells(brick, points, tets[t, 2]), _in_cells(brick, points, tets[t, 3])
        low, high = lower(lower(a, b), lower(c, d)), upper(upper(a, b), upper(c, d))
        if min(high) < 0 or max(sub(low, (bx, by, bz))) > 0:
            continue
        (i0, nx, sx), (j0, ny, sy) = _span(low[0], high[0], bx), _span(low[1], high[1], by)
        k0, nz, sz = _span(low[2], high[2], bz)
        if min(nx, ny, nz) < 1:
            continue
        origin = i0 + (sx - 1) / 2, j0 + (sy - 1) / 2, k0 + (sz - 1) / 2
        reach = max(max(sub(origin, low)), max(sub(sub(high, origin), (nx, ny, nz))))
        if nx * ny * nz * sx * sy * sz == 1 and reach <= 0:
            _add_to_cell(
                brick, (i0, j0, k0), weights, slopes, owners[t], shares[t], (0.0, 0.0, 0.0)
            )
            continue
        tet = sub(a, origin), sub(b, origin), sub(c, origin), sub(d, origin)
        for at in range((nx + 1) * (ny + 1) * nz * width):
            table[at] = 0
        if reach > _FAR:
            _add_clipped(table, (nx, ny, nz), tet, stack, slopes)
        else:
            _add_along_x(table, (nx, ny, nz), tet, 1.0, slopes)
        middle, factor = centroid(tet), shares[t] / (sx * sy * sz)
        least = 0.0 if reach > _FAR else _ROUNDING
        for i in range(max(i0, 0), min(i0 + nx * sx, bx)):
            for j in range(max(j0, 0), min(j0 + ny * sy, by)):
                start = (min(i - i0, nx - 1) * (ny + 1) + min(j - j0, ny - 1)) * nz
                for k in range(max(k0, 0), min(k0 + nz * sz, bz)):
                    at = (start + min(k - k0, nz - 1)) * width
                    share, moment = table[at], (0.0, 0.0, 0.0)
                    if abs(share) > least:
                        if slopes is not None:
                            moment = table[at + 1], table[at + 2], table[at + 3]
                            moment = scale(sub(moment, scale(middle, share)), factor)
                        cell = i, j, k
                        _add_to_cell(
                            brick, cell, weights, slopes, owners[t], share * factor, moment
                        )


@kernel
def add_points_to_cells(points: np.ndarray, weights: np.ndarray, brick: Brick) -> None:
    """Add points to a brick. One on a face belongs to the cell above it."""
    bx, by, bz, _ = brick.sums.shape
    for p in range(len(points)):
        x, y, z = _in_cells(brick, points, p)
        if 0 <= x < bx and 0 <= y < by and 0 <= z < bz:
            _add_to_cell(brick, (int(x), int(y), int(z)), weights, None, p, 1.0, (0.0, 0.0, 0.0))
