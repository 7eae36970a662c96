"""The values of a tessellation's field at the nodes of a lattice.

Both kernels walk the lattice columns that cross a convex cell. They return how many nodes they
found, and write those that there is room for.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import inline, kernel
from ..delaunay.walls import Stars, corner_of, link_of
from ..vectors import Point, add, cross, dot, lower, row, scale, sub, upper


class View(NamedTuple):
    """The nodes origin + i·step for i from `first` to `last`, numbered modulo `shape`."""

    origin: Point
    per_step: Point
    first: Point
    last: Point
    shape: tuple[int, int, int]


class Samples(NamedTuple):
    #: Flat indices into the lattice.
    nodes: np.ndarray
    values: np.ndarray


@inline
def _stretched(p: Point, factors: Point) -> Point:
    return p[0] * factors[0], p[1] * factors[1], p[2] * factors[2]


@inline
def _nodes_within(view: View, low: Point, high: Point) -> tuple[Point, Point, bool]:
    """The first and last nodes in a box, and whether there are any."""
    low, high = _stretched(sub(low, view.origin), view.per_step), sub(high, view.origin)
    high = _stretched(high, view.per_step)
    first = upper((np.ceil(low[0]), np.ceil(low[1]), np.ceil(low[2])), view.first)
    last = lower((np.floor(high[0]), np.floor(high[1]), np.floor(high[2])), view.last)
    return first, last, (first[0] <= last[0]) & (first[1] <= last[1]) & (first[2] <= last[2])


@inline
def _set_plane(planes: np.ndarray, k: int, normal: Point, offset: float) -> None:
    """Keep the side offset + normal·y ≥ 0, as a floor or a ceiling on y's last component."""
    factor = -1 / (normal[2] if abs(normal[2]) > 1e-150 else 1e-150)
    planes[k, 0], planes[k, 1] = normal[0] * factor, normal[1] * factor
    planes[k, 2], planes[k, 3] = offset * factor, -np.inf if factor > 0 else np.inf


@inline
def _span(planes: np.ndarray, count: int, x: float, y: float) -> tuple[float, float]:
    low, high = -1e15, 1e15
    for k in range(count):
        z = planes[k, 0] * x + planes[k, 1] * y + planes[k, 2]
        low, high = max(low, min(z, planes[k, 3])), min(high, max(z, planes[k, 3]))
    return min(low, 1e15), max(high, -1e15)


@inline
def _wrapped(i: int, size: int) -> int:
    return i if 0 <= i < size else i % size


@inline
def _paint(
    view: View,
    box: tuple,
    base: Point,
    planes: np.ndarray,
    field: np.ndarray,
    out: Samples,
    at: int,
) -> int:
    """Write the nodes within some planes. Planes and field are linear in y = node − base."""
    first, last, count = box
    for i in range(int(first[0]), int(last[0]) + 1):
        for j in range(int(first[1]), int(last[1]) + 1):
            x, y = i - base[0], j - base[1]
            low, high = _span(planes, count, x, y)
            low, high = (
                max(np.ceil(low + base[2]), first[2]),
                min(np.floor(high + base[2]), last[2]),
            )
            column = _wrapped(i, view.shape[0]) * view.shape[1] + _wrapped(j, view.shape[1])
            for k in range(int(low), int(high) + 1):
                if at < len(out.nodes):
                    out.nodes[at] = column * view.shape[2] + _wrapped(k, view.shape[2])
                    for c in range(len(field)):
                        out.values[at, c] = field[c, 3] + dot(row(field, c), (x, y, k - base[2]))
                at += 1
    return at


@kernel
def sample_tetrahedra(
    points: np.ndarray,
    tets: np.ndarray,
    values: np.ndarray,
    offsets: np.ndarray,
    view: View,
    out: Samples,
) -> int:
    """Sample the linear interpolant of the values, less an offset for each column."""
    planes, field, at = np.empty((4, 4)), np.empty((values.shape[1], 4)), 0
    for t in range(len(tets)):
        p, q = row(points, tets[t, 0]), row(points, tets[t, 1])
        r, s = row(points, tets[t, 2]), row(points, tets[t, 3])
        low, high = lower(lower(p, q), lower(r, s)), upper(upper(p, q), upper(r, s))
        first, last, any_nodes = _nodes_within(view, low, high)
        if not any_nodes:
            continue
        u, v = _stretched(sub(q, p), view.per_step), _stretched(sub(r, p), view.per_step)
        w = _stretched(sub(s, p), view.per_step)
        a, b, c = cross(v, w), cross(w, u), cross(u, v)
        volume = dot(u, a)
        if not volume > 0:
            continue
        _set_plane(planes, 0, a, 0.0)
        _set_plane(planes, 1, b, 0.0)
        _set_plane(planes, 2, c, 0.0)
        _set_plane(planes, 3, scale(add(add(a, b), c), -1.0), volume)
        for k in range(len(field)):
            start = values[tets[t, 0], k]
            field[k, 3] = start - offsets[k]
            total = add(
                scale(a, values[tets[t, 1], k] - start), scale(b, values[tets[t, 2], k] - start)
            )
            total = add(total, scale(c, values[tets[t, 3], k] - start))
            field[k, 0], field[k, 1], field[k, 2] = scale(total, 1 / volume)
        base = _stretched(sub(p, view.origin), view.per_step)
        at = _paint(view, (first, last, 4), base, planes, field, out, at)
    return at


@kernel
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
    planes, field, at = np.empty((len(points), 4)), np.zeros((values.shape[1], 4)), 0
    seen = np.full(len(points), -1, np.int32)
    step = 1 / view.per_step[0], 1 / view.per_step[1], 1 / view.per_step[2]
    for site in range(start, start + len(values)):
        p, count = row(points, site), 0
        low = high = (0.0, 0.0, 0.0)
        for item in range(stars.starts[site], stars.starts[site + 1]):
            link = link_of(tets, stars.items[item])
            corner = corner_of(points, p, link)
            low, high = lower(low, corner), upper(high, corner)
            for other in link:
                if seen[other] != site:
                    seen[other], away = site, sub(p, row(points, other))
                    _set_plane(planes, count, _stretched(away, step), dot(away, away) / 2)
                    count += 1
        first, last, any_nodes = _nodes_within(view, add(p, low), add(p, high))
        if any_nodes:
            for k in range(len(field)):
                field[k, 3] = values[site - start, k]
            base = _stretched(sub(p, view.origin), view.per_step)
            at = _paint(view, (first, last, count), base, planes, field, out, at)
    return at


@kernel
def place_samples(planes: np.ndarray, offset: int, samples: Samples, column: int) -> None:
    """Write one column of samples to a flat slab of the lattice that starts at node `offset`."""
    for i in range(len(samples.nodes)):
        planes[samples.nodes[i] - offset] = samples.values[i, column]
