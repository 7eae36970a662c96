"""The exact share of each tetrahedron in each cell of a regular grid, a brick of cells at a time.

Coordinates here are in cells, from the brick's corner. What lies between two planes is what lies
below the upper, less what lies below the lower. So the pieces below each plane of x are added to
the cells on its left and taken from those on its right. The same is done to those pieces along y,
and then along z. That gives a table of shares, and of first moments, for one tetrahedron.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel
from ..vectors import Point, Tet, Triple, add, lower, row, scale, set_row, sub, upper

# --------------------------------------------------------------------------------------------------
# The part of a tetrahedron on one side of a plane, as up to three smaller tetrahedra.
#
# Each piece comes with its share of the whole. Shares are products of ratios along edges, and never
# ratios of volumes, so they stay accurate for slivers and are defined for flat tetrahedra too.
#
# The plane is always x = level. `turned` brings the next axis to the front.


@inline
def turned(tet: Tet) -> Tet:
    """Return the corners with their coordinates in the order y, z, x."""
    a, b, c, d = tet
    return (a[1], a[2], a[0]), (b[1], b[2], b[0]), (c[1], c[2], c[0]), (d[1], d[2], d[0])


@inline
def _in_order(p: Point, q: Point) -> tuple[Point, Point]:
    swap = q[0] < p[0]
    low = min(p[0], q[0]), q[1] if swap else p[1], q[2] if swap else p[2]
    return low, (max(p[0], q[0]), p[1] if swap else q[1], p[2] if swap else q[2])


@inline
def sorted_by_x(tet: Tet) -> Tet:
    """Return the corners in order of rising x, as the functions below need them."""
    a, b = _in_order(tet[0], tet[1])
    c, d = _in_order(tet[2], tet[3])
    a, c = _in_order(a, c)
    b, d = _in_order(b, d)
    b, c = _in_order(b, c)
    return a, b, c, d


@inline
def centroid(tet: Tet) -> Point:
    return scale(add(add(tet[0], tet[1]), add(tet[2], tet[3])), 0.25)


@inline
def _crossing(p: Point, q: Point, level: float) -> tuple[Point, float]:
    """Return where the edge from p to q meets the plane, and how far along it that is."""
    t = (level - p[0]) / (q[0] - p[0])
    return add(p, scale(sub(q, p), t)), t


@inline
def _tip(apex: Point, p: Point, q: Point, r: Point, level: float) -> tuple[Tet, float]:
    """Return the piece that the plane cuts off around one corner."""
    (p, s), (q, t), (r, u) = (
        _crossing(apex, p, level),
        _crossing(apex, q, level),
        _crossing(apex, r, level),
    )
    return (apex, p, q, r), s * t * u


@inline
def _wedge_piece(tet: Tet, level: float, n: int) -> tuple[Tet, float]:
    """Return one of the three pieces below a plane that has two corners on each side."""
    a, b, c, d = tet
    (ac, s), (ad, t) = _crossing(a, c, level), _crossing(a, d, level)
    (bc, u), (bd, v) = _crossing(b, c, level), _crossing(b, d, level)
    if n == 0:
        return (a, b, ac, ad), s * t
    if n == 1:
        return (b, ac, ad, bd), s * (1 - t) * v
    return (b, ac, bc, bd), (1 - s) * u * v


@inline
def signed_pieces(tet: Tet, level: float) -> int:
    """Return how many pieces `signed_piece` has, for a level strictly within the tetrahedron."""
    return 3 if tet[1][0] < level <= tet[2][0] else 1


@inline
def signed_piece(tet: Tet, level: float, n: int) -> tuple[Tet, float]:
    """Return piece n of what lies below the plane.

    With three corners below, it is the tip above with a negative share. The caller adds the whole.
    """
    a, b, c, d = tet
    if level <= b[0]:
        return _tip(a, b, c, d, level)
    if level <= c[0]:
        return _wedge_piece(tet, level, n)
    piece, share = _tip(d, a, b, c, level)
    return piece, -share


@inline
def positive_piece(tet: Tet, level: float, n: int) -> tuple[Tet, float]:
    """Return piece n, of three, of what lies below any plane. Unused pieces have no share."""
    a, b, c, d = tet
    if level >= d[0] or level <= a[0]:
        return tet, 1.0 if n == 0 and level >= d[0] else 0.0
    if level <= c[0]:
        piece, share = signed_piece(tet, level, n)
        return piece, share if n < signed_pieces(tet, level) else 0.0
    (ad, s), (bd, t), (cd, u) = (
        _crossing(a, d, level),
        _crossing(b, d, level),
        _crossing(c, d, level),
    )
    if n == 0:
        return (a, b, c, cd), u
    if n == 1:
        return (a, b, bd, cd), (1 - u) * t
    return (a, ad, bd, cd), (1 - u) * (1 - t) * s


# --------------------------------------------------------------------------------------------------
# The table of one tetrahedron's shares in the cells.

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
    """Return the slot to which a sorted tetrahedron is added whole, and its range of planes."""
    whole = _slot(min(np.floor(tet[2][0]), np.ceil(tet[3][0]) - 1), count)
    return whole, int(max(np.floor(tet[0][0]) + 1, 0)), int(min(np.ceil(tet[3][0]), count + 1))


@inline
def _add_along_z(
    table: np.ndarray,
    slots: tuple[int, int, int, int],
    count: int,
    tet: Tet,
    share: float,
    moments: np.ndarray | None,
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
    table: np.ndarray,
    plus: int,
    minus: int,
    counts: Triple,
    tet: Tet,
    share: float,
    moments: np.ndarray | None,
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
def _add_along_x(
    table: np.ndarray, counts: Triple, tet: Tet, share: float, moments: np.ndarray | None
) -> None:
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
def _add_clipped(
    table: np.ndarray, counts: Triple, tet: Tet, stack: np.ndarray, moments: np.ndarray | None
) -> None:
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
    brick: Brick,
    cell: Triple,
    weights: np.ndarray,
    slopes: np.ndarray | None,
    t: int,
    share: float,
    moment: Point,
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
