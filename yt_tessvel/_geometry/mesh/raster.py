"""The values of a tessellation's field at the nodes of a mesh.

Both kernels find, in each line of nodes along z, the run that lies in a convex cell. They return
how many nodes they found, and write those that there is room for. Lengths are mostly in steps.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.jit import kernel, traced_kernel
from ..._runtime.simd import (
    LANES,
    append_lanes,
    bits,
    fabs,
    floor,
    from_lanes,
    item,
    lane_numbers,
    maximum,
    minimum,
    splat,
    store_all,
    where,
)
from ..._runtime.tracing import (
    Int,
    Mask,
    Nest,
    Real,
    Variable,
    loop,
    refill,
    traced,
    when,
)
from ..delaunay.walls import Stars, corner_of, link_of
from ..vectors import (
    Point,
    add,
    cross,
    dot,
    lower,
    row,
    scale,
    sub,
    upper,
)

#: The bound z = a·x + b·y + c as (a, b, c, side), where side is +∞ for a floor, −∞ for a ceiling.
Plane = Sequence[Real]


class View(NamedTuple):
    """The nodes origin + i·step for i from `first` to `last`, numbered modulo `shape`."""

    origin: Point
    per_step: Point
    first: Point
    last: Point
    shape: tuple[int, int, int]


class Samples(NamedTuple):
    """The flat indices of some nodes of a mesh, and a row of values for each."""

    nodes: np.ndarray
    values: np.ndarray


class _Lanes(NamedTuple):
    """Scratch arrays through which the lanes of some vectors are visited one by one."""

    vectors: np.ndarray
    chosen: np.ndarray


def _new_lanes() -> _Lanes:
    return _Lanes(np.empty(48 * LANES), np.empty(LANES, np.int32))


def _each_lane(lanes: _Lanes, mask: Mask, nest: Nest) -> Iterable[Nest]:
    """Yield, for each lane that a mask sets, a copy of some nested vectors that holds that lane."""
    store_all(lanes.vectors, 0, nest)
    for k in loop(0, append_lanes(lanes.chosen, 0, bits(mask), 0)):
        lane = lanes.chosen[k]
        yield refill(nest, lambda place, lane=lane: item(lanes.vectors, place * LANES + lane))  # type: ignore[misc]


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
    value: Callable[[Point, Int], Real],
    target: tuple[_Lanes, Samples, Int],
) -> None:
    """Write value(y, column) at the nodes of a box that are within some planes.

    Planes and values go by y = node − base. The target is scratch lanes, samples and their count.
    """
    (first, last), (lanes, out, count) = box, target
    across = last[1] - first[1] + 1.0
    lines = (last[0] - first[0] + 1.0) * across
    for start in loop(0, lines, LANES):
        line = lane_numbers() + start
        i = floor((line + 0.5) * (1.0 / across))
        i, j = first[0] + i, first[1] + (line - i * across)
        x, y = i - base[0], j - base[1]
        low, high = Variable(splat(-1e15)), Variable(splat(1e15))
        for a, b, c, side in planes():
            z = a * x + b * y + c
            low.value = maximum(low.value, minimum(z, side))
            high.value = minimum(high.value, maximum(z, side))
        bottom = maximum(-floor(-low.value - base[2]), first[2])
        top = minimum(floor(high.value + base[2]), last[2])
        flat = (
            _wrapped(i, view.shape[0]) * view.shape[1] + _wrapped(j, view.shape[1])
        ) * view.shape[2]
        for run in _each_lane(lanes, (bottom <= top) & (line < lines), (x, y, bottom, top, flat)):
            for k in loop(run[2], run[3] + 1.0):
                at = count.value
                with when(at < out.nodes.shape[0], likely=True):
                    out.nodes[at] = run[4] + _wrapped(k, view.shape[2])
                    for column in loop(0, out.values.shape[1]):
                        out.values[at, column] = value((run[0], run[1], k - base[2]), column)
                count.value = at + 1


def sample_tetrahedra(
    points: np.ndarray,
    tets: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    view: View,
    out: Samples,
) -> int:
    """Sample the linear interpolant of the values, less an offset for each column."""
    return _sample_tetrahedra(points, tets, values, offsets, view, out, _new_lanes(), _new_lanes())


@traced_kernel
def _sample_tetrahedra(
    points: np.ndarray,
    tets: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    view: View,
    out: Samples,
    outer: _Lanes,
    inner: _Lanes,
) -> int:
    """Find the planes of LANES tetrahedra at a time, and sample those that may hold nodes."""
    count, total = Variable(0), tets.shape[0]
    for start in loop(0, total, LANES):
        numbers = [minimum(start + lane, total - 1) for lane in range(LANES)]
        p, q, r, s = (_corner(points, tets, numbers, corner) for corner in range(4))
        low, high = lower(lower(p, q), lower(r, s)), upper(upper(p, q), upper(r, s))
        first, last, has_nodes = _nodes_within(view, low, high)
        with when(bits(has_nodes) != 0):
            u, v, w = (_stretched(sub(corner, p), view.per_step) for corner in (q, r, s))
            a, b, c = normals = cross(v, w), cross(w, u), cross(u, v)
            volume, t = dot(u, a), lane_numbers() + start
            planes = [_plane(normal, 0.0) for normal in normals]
            planes.append(_plane(scale(add(add(a, b), c), -1.0), volume))
            duals = [scale(normal, 1.0 / volume) for normal in normals]
            tetrahedra = t, (first, last), _in_steps(view, p), planes, duals
            for one in _each_lane(outer, has_nodes & (volume > 0.0) & (t < total), tetrahedra):
                _paint_tetrahedron(view, tets, values, offsets, one, (inner, out, count))
    return count.value


def _corner(points: np.ndarray, tets: np.ndarray, numbers: list[Int], corner: int) -> Point:
    """Return one corner of a tetrahedron for each lane."""
    rows = [row(points, tets[t, corner]) for t in numbers]
    return tuple(from_lanes(coordinates) for coordinates in zip(*rows, strict=True))


def _paint_tetrahedron(
    view: View,
    tets: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    tetrahedron: tuple[Int, tuple[Point, Point], Point, list[Plane], list[Point]],
    target: tuple[_Lanes, Samples, Int],
) -> None:
    """Sample a tetrahedron. The gradients of its last three barycentric weights are `duals`."""
    t, box, base, planes, duals = tetrahedron
    start, *others = (tets[t, corner] for corner in range(4))

    def value(y: Point, column: Int) -> Real:
        rises = (values[other, column] - values[start, column] for other in others)
        change = sum(dot(dual, y) * rise for dual, rise in zip(duals, rises, strict=True))
        return values[start, column] - offsets[column] + change

    _paint(view, box, base, lambda: planes, value, target)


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
    scratch = np.empty((most, 4)), np.full(len(points), -1, np.int32), _new_lanes()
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
    scratch: tuple[np.ndarray, np.ndarray, _Lanes],
) -> int:
    """Find the planes of each Voronoi cell and a box around it, and sample the cell."""
    (planes, seen, lanes), found = scratch, 0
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
        found = _paint_cell(view, cell, values, site - start, (lanes, out, found))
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
    target: tuple[_Lanes, Samples, Int],
) -> int:
    """Sample one row of values in a cell, and return the new count of samples.

    The cell is its site, the two ends of a box around it, its planes and their number.
    """
    (site, low, high, planes, faces), count = cell, Variable(target[2])
    first, last, has_nodes = _nodes_within(view, low, high)

    def each_plane() -> Iterable[Sequence[Real]]:
        for k in loop(0, faces):
            yield [planes[k, column] for column in range(4)]

    with when(has_nodes):
        base, into = _in_steps(view, site), (target[0], target[1], count)
        _paint(view, (first, last), base, each_plane, lambda _, c: values[which, c], into)
    return count.value


@traced_kernel
def place_samples(slab: np.ndarray, offset: Real, samples: Samples, column: Int) -> None:
    """Write one column of samples to a flat slab of the mesh that starts at node `offset`."""
    for i in loop(0, samples.nodes.shape[0]):
        slab[samples.nodes[i] - offset] = samples.values[i, column]
