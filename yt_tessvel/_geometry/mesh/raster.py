"""The values of a tessellation's field at the nodes of a mesh.

Both kernels find, in each line of nodes along z, the run that lies in a convex cell. They return
how many nodes they found, which are all written if there is room. Lengths are mostly in steps.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import kernel, traced_kernel
from ..._runtime.simd import (
    LANES,
    append_lanes,
    bits,
    fabs,
    floor,
    gather_rows,
    item,
    lane_numbers,
    lane_of,
    maximum,
    minimum,
    splat,
    store,
    store_all,
    where,
    whole_part,
)
from ..._runtime.tracing import (
    Int,
    Mask,
    Real,
    Variable,
    Vec,
    loop,
    traced,
    when,
)
from ..delaunay.walls import Stars, corner_of, link_of
from ..vectors import (
    Point,
    add,
    cross,
    dot,
    either,
    lower,
    row,
    scale,
    sub,
    upper,
)

#: The bound z = a·x + b·y + c as (a, b, c, side), where side is +∞ for a floor, −∞ for a ceiling.
Plane = Sequence[Real]
#: The most lines that are listed at a time.
_LINES = 24 * LANES


class View(NamedTuple):
    """The nodes origin + i·step for i from `first` to `last`, numbered modulo `shape`."""

    origin: Point
    per_step: Point
    first: Point
    last: Point
    shape: tuple[int, int, int]


class Samples(NamedTuple):
    """The flat indices of some nodes of a mesh, as floats, and a row of values for each column."""

    nodes: np.ndarray
    values: np.ndarray

    @classmethod
    def allocate(cls, room: int, columns: int) -> "Samples":
        """Return room for so many nodes, and for the vector that the kernels write past them."""
        return cls(np.empty(room + LANES), np.empty((columns, room + LANES), np.float32))


class _Runs(NamedTuple):
    """Scratch arrays: six numbers for each of some lines, and the places of those with nodes."""

    lines: np.ndarray
    chosen: np.ndarray


def _new_runs() -> _Runs:
    return _Runs(np.empty(6 * _LINES), np.empty(_LINES + LANES, np.int32))


@traced
def _stretched(p: Point, factors: Point) -> Point:
    return p[0] * factors[0], p[1] * factors[1], p[2] * factors[2]


@traced
def _in_steps(view: View, p: Point) -> Point:
    return _stretched(sub(p, view.origin), view.per_step)


@traced
def _nodes_within(view: View, low: Point, high: Point) -> tuple[Point, Point, Mask]:
    """Return the first and last nodes in a box, and whether there are any."""
    low, high = _in_steps(view, low), _in_steps(view, high)
    first = upper((-floor(-low[0]), -floor(-low[1]), -floor(-low[2])), view.first)
    last = lower((floor(high[0]), floor(high[1]), floor(high[2])), view.last)
    return first, last, (first[0] <= last[0]) & (first[1] <= last[1]) & (first[2] <= last[2])


@traced
def _plane(normal: Point, offset: Real) -> Plane:
    """Return the bound on z of the side where offset + normal·(x, y, z) ≥ 0."""
    factor = -1.0 / where(fabs(normal[2]) > 1e-150, normal[2], 1e-150)
    side = where(factor > 0.0, -np.inf, np.inf)
    return normal[0] * factor, normal[1] * factor, offset * factor, side


def _wrapped(i: Int, size: Int) -> Real:
    return i - size * floor((i + 0.5) * (1.0 / size))


def _paint(
    view: View,
    box: tuple[Point, Point],
    base: Point,
    planes: Callable[[], Iterable[Plane]],
    turns: tuple[Int, Callable[[Int], Vec]],
    field: Callable[[Int, Point], Callable[[Int], Vec]],
    target: tuple[_Runs, Samples, Variable],
) -> None:
    """Write a field's values at the nodes of a box that are within some planes.

    `turns` is their number, and a function that gives each lane's line of the box in a turn. Planes
    and values go by y = node − base, and `field(lane, y)(column)` gives the values. The runs are
    listed first and then filled, so that no branch depends on a single line.
    """
    (first, last), (runs, out, count) = box, target
    across, room = last[1] - first[1] + 1.0, out.nodes.shape[0]
    for start in loop(0, turns[0], _LINES // LANES):
        found = Variable(0)
        for turn in loop(start, minimum(start + _LINES // LANES, turns[0])):
            line, place = turns[1](turn), (turn - start) * LANES
            i = floor((line + 0.5) * (1.0 / across))
            i, j = first[0] + i, first[1] + (line - i * across)
            x, y = i - base[0], j - base[1]
            low, high = Variable(splat(-1e15)), Variable(splat(1e15))
            for a, b, c, side in planes():
                z = a * x + b * y + c
                low.value = maximum(low.value, minimum(z, side))
                high.value = minimum(high.value, maximum(z, side))
            bottom = maximum(-floor(-low.value - base[2]), first[2])
            length = minimum(floor(high.value + base[2]), last[2]) - bottom + 1.0
            flat = _wrapped(i, view.shape[0]) * view.shape[1] + _wrapped(j, view.shape[1])
            run = x, y, bottom - base[2], bottom, length, flat * view.shape[2]
            store_all(runs.lines, place, run, _LINES)
            chosen = bits((length > 0.0) & (i <= last[0]))
            found.value = append_lanes(runs.chosen, found.value, chosen, place)
        for number in loop(0, found.value):
            place = item(runs.chosen, number)
            x, y, z, bottom, length, flat = (item(runs.lines, k * _LINES + place) for k in range(6))
            for k in loop(0, length, LANES):
                at, steps = minimum(count.value + k, room - LANES), lane_numbers() + k
                store(out.nodes, at, flat + _wrapped(bottom + steps, view.shape[2]))
                value = field(place & LANES - 1, (x, y, z + steps))
                for column in loop(0, out.values.shape[0]):
                    store(out.values, column * room + at, value(column))
            count.value += whole_part(length)


def _lines_in(first: Point, last: Point) -> Real:
    return (last[0] - first[0] + 1.0) * (last[1] - first[1] + 1.0)


def sample_tetrahedra(
    points: np.ndarray,
    tets: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    view: View,
    out: Samples,
) -> int:
    """Sample the linear interpolant of the values, less an offset for each column."""
    scratch = np.empty(9 * LANES), _new_runs()
    return _sample_tetrahedra(points, tets, values, offsets, view, out, *scratch)


@traced_kernel
def _sample_tetrahedra(
    points: np.ndarray,
    tets: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    view: View,
    out: Samples,
    duals: np.ndarray,
    runs: _Runs,
) -> int:
    """Take a tetrahedron in each lane. `duals` gets the gradients of its last three weights."""
    count, total = Variable(0), tets.shape[0]

    def field(lane: Int, y: Point) -> Callable[[Int], Vec]:
        rows = ([item(duals, (3 * k + i) * LANES + lane) for i in range(3)] for k in range(3))
        weights = [(a * y[0] + b * y[1]) + c * y[2] for a, b, c in rows]
        corners = [tets[start + lane, corner] for corner in range(4)]

        def value(column: Int) -> Vec:
            own, *others = (values[corner, column] for corner in corners)
            return own - offsets[column] + dot(weights, [other - own for other in others])

        return value

    for start in loop(0, total, LANES):
        numbers = [minimum(start + lane, total - 1) for lane in range(LANES)]
        p, q, r, s = (gather_rows(points, [tets[t, k] for t in numbers], 3) for k in range(4))
        low, high = lower(lower(p, q), lower(r, s)), upper(upper(p, q), upper(r, s))
        first, last, has_nodes = _nodes_within(view, low, high)
        with when(bits(has_nodes) != 0):
            u, v, w = (_stretched(sub(corner, p), view.per_step) for corner in (q, r, s))
            a, b, c = normals = cross(v, w), cross(w, u), cross(u, v)
            volume = dot(u, a)
            planes = [_plane(normal, 0.0) for normal in normals]
            planes.append(_plane(scale(add(add(a, b), c), -1.0), volume))
            store_all(duals, 0, [scale(normal, 1.0 / volume) for normal in normals])
            is_wanted = has_nodes & (volume > 0.0) & (lane_numbers() + start < total)
            last = either(is_wanted, last, (first[0] - 1.0, first[1], first[2]))  # or no lines
            lines, base = _lines_in(first, last), _in_steps(view, p)
            turns = whole_part(maximum(*(lane_of(lines, k) for k in range(LANES)))), splat
            into = runs, out, count
            _paint(view, (first, last), base, partial(iter, planes), turns, field, into)
    return count.value


def sample_cells(
    points: np.ndarray,
    tets: np.ndarray,
    stars: Stars,
    start: int,
    values: np.ndarray,
    view: View,
    out: Samples,
) -> int:
    """Sample the values of the sites from `start` on within their Voronoi cells."""
    most = 3 * int(np.diff(stars.starts[start : start + len(values) + 1]).max(initial=0))
    scratch = np.empty((most, 4)), np.full(len(points), -1, np.int32), _new_runs()
    return _sample_cells(points, tets, stars, start, values, view, out, scratch)


@kernel
def _sample_cells(
    points: np.ndarray,
    tets: np.ndarray,
    stars: Stars,
    start: int,
    values: np.ndarray,
    view: View,
    out: Samples,
    scratch: tuple[np.ndarray, np.ndarray, _Runs],
) -> int:
    """Find the planes of each Voronoi cell and a box around it, and sample the cell."""
    (planes, seen, runs), found = scratch, 0
    step = 1 / view.per_step[0], 1 / view.per_step[1], 1 / view.per_step[2]
    for site in range(start, start + len(values)):
        p, count = row(points, site), 0
        low = high = (0.0, 0.0, 0.0)
        for k in range(stars.starts[site], stars.starts[site + 1]):
            link = link_of(tets, stars.items[k])
            corner = corner_of(points, p, link)
            low, high = lower(low, corner), upper(high, corner)
            for other in link:
                if seen[other] != site:
                    seen[other], away = site, sub(p, row(points, other))
                    _set_plane(planes, count, _stretched(away, step), dot(away, away) / 2)
                    count += 1
        cell = p, add(p, low), add(p, high), planes, count
        found = _paint_cell(view, cell, values, site - start, (runs, out, found))
    return found


@traced
def _set_plane(planes: np.ndarray, k: Int, normal: Point, offset: Real) -> None:
    for column, number in enumerate(_plane(normal, offset)):
        planes[k, column] = number


@traced
def _paint_cell(
    view: View,
    cell: tuple[Point, Point, Point, np.ndarray, Int],
    values: np.ndarray,
    which: Int,
    target: tuple[_Runs, Samples, Int],
) -> int:
    """Sample one row of values in a cell, and return the new count of samples.

    The cell is its site, the two ends of a box around it, its planes and their number.
    """
    (site, low, high, planes, faces), count = cell, Variable(target[2])
    first, last, has_nodes = _nodes_within(view, low, high)

    def each_plane() -> Iterable[Sequence[Real]]:
        for k in loop(0, faces):
            yield [planes[k, column] for column in range(4)]

    def field(lane: Int, y: Point) -> Callable[[Int], Vec]:
        return lambda column: splat(values[which, column])

    with when(has_nodes):
        turns = whole_part((_lines_in(first, last) + LANES - 1) / LANES)
        lines = turns, lambda turn: lane_numbers() + turn * LANES
        into = *target[:2], count
        _paint(view, (first, last), _in_steps(view, site), each_plane, lines, field, into)
    return count.value


@traced_kernel
def place_samples(slab: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> None:
    """Write one column of samples to a flat slab of the mesh."""
    for i in loop(0, nodes.shape[0]):
        slab[nodes[i]] = values[i]
