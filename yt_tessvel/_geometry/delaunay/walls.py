"""Voronoi walls, from the tetrahedra around each site.

The wall between two sites has a corner at the circumcentre of each tetrahedron on their edge.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel
from ..overlap.culling import LEAF
from ..predicates import FACES, circumcentre
from ..vectors import (
    Point,
    add,
    cross,
    dot,
    empty_box,
    lower,
    precedes,
    row,
    set_row,
    stretch_box,
    sub,
    upper,
)


class Stars(NamedTuple):
    """Site i is these corners, each 4·tetrahedron + k: ``items[starts[i] : starts[i + 1]]``."""

    starts: np.ndarray
    items: np.ndarray


class Walls(NamedTuple):
    pairs: np.ndarray
    #: Wall i has ``corners[starts[i] : starts[i + 1]]``. They are measured from its first site,
    #: and run anticlockwise as seen from its second.
    starts: np.ndarray
    corners: np.ndarray
    #: Never quite 0, so that one can divide by them.
    areas: np.ndarray
    #: Of the leaves; see `culling`.
    boxes: np.ndarray


@kernel
def find_stars(tets: np.ndarray, own: int) -> Stars:
    """The stars of the first `own` sites."""
    starts = np.zeros(own + 3, np.int64)
    for t in range(len(tets)):
        for k in range(4):
            starts[min(tets[t, k], own) + 2] += 1
    for site in range(own + 1):
        starts[site + 2] += starts[site + 1]
    items = np.empty(4 * len(tets), np.uint32)
    for t in range(len(tets)):
        for k in range(4):
            site = min(tets[t, k], own)
            items[starts[site + 1]] = 4 * t + k
            starts[site + 1] += 1
    return Stars(starts[: own + 1], items)


@inline
def link_of(tets: np.ndarray, item: int) -> tuple[int, int, int]:
    """The other three vertices at an item of a star, in positive order after its site."""
    t, k = np.int64(item) >> 2, np.int64(item) & 3
    return tets[t, FACES[k, 0]], tets[t, FACES[k, 1]], tets[t, FACES[k, 2]]


@helper
def corner_of(points: np.ndarray, site: Point, link: tuple[int, int, int]) -> Point:
    """A corner of a site's cell, measured from the site."""
    u, v, w = row(points, link[0]), row(points, link[1]), row(points, link[2])
    return circumcentre(sub(u, site), sub(v, site), sub(w, site))


class _Rings(NamedTuple):
    """One star's tetrahedra, listed under each neighbour. An entry is 4·(place in star) + k, where
    link[k] is the neighbour; about it, the tetrahedron turns from link[k + 1] to link[k + 2]."""

    links: np.ndarray  # each twice over, to spare the remainder
    centres: np.ndarray
    previous: np.ndarray  # by entry: the one before it in its neighbour's list, or −1
    neighbours: np.ndarray
    last: np.ndarray  # by vertex: the last entry in its list, or −1
    leaving: np.ndarray  # by vertex: the entry of the present ring that turns from it


@helper
def _list_star(
    points: np.ndarray, tets: np.ndarray, star: np.ndarray, p: Point, rings: _Rings
) -> int:
    """Fill `rings` for the site at p, and return the number of its neighbours."""
    count = 0
    for i in range(len(star)):
        link = link_of(tets, star[i])
        set_row(rings.centres, i, corner_of(points, p, link))
        for k in range(3):
            vertex = link[k]
            rings.links[i, k] = rings.links[i, k + 3] = vertex
            rings.previous[4 * i + k], rings.neighbours[count] = rings.last[vertex], vertex
            count += rings.last[vertex] < 0
            rings.last[vertex] = 4 * i + k
    return count


@inline
def _trace(rings: _Rings, last: int, corners: np.ndarray, used: int) -> int:
    """Append the corners of one ring in their order, and return the new count."""
    entry, size = last, 0
    while entry >= 0:
        rings.leaving[rings.links[entry >> 2, (entry & 3) + 1]] = entry
        entry, size = rings.previous[entry], size + 1
    for k in range(size):
        set_row(corners, used + k, row(rings.centres, last >> 2))
        last = rings.leaving[rings.links[last >> 2, (last & 3) + 2]]
    return used + size


@inline
def _measure(walls: Walls, w: int, site: Point, step: Point) -> None:
    first = low = high = row(walls.corners, walls.starts[w])
    before = total = (0.0, 0.0, 0.0)
    for k in range(walls.starts[w] + 1, walls.starts[w + 1]):
        corner = row(walls.corners, k)
        low, high, spoke = lower(low, corner), upper(high, corner), sub(corner, first)
        total, before = add(total, cross(before, spoke)), spoke
    square = dot(step, step)
    walls.areas[w] = max(0.5 * dot(total, step) / np.sqrt(square), 1e-30 * square)
    if w % LEAF == 0:
        empty_box(walls.boxes, w // LEAF)
    stretch_box(walls.boxes, w // LEAF, add(low, site), add(high, site))


@kernel
def find_walls(
    points: np.ndarray, tets: np.ndarray, stars: Stars, start: int, stop: int, shared: int
) -> Walls:
    """The walls that the sites from `start` to `stop` own.

    A wall belongs to the lower of its sites. One with a vertex from `shared` on belongs to the
    site in any case, so ``shared=0`` gives whole cells.
    """
    items, most = stars.starts[stop] - stars.starts[start], 0
    for site in range(start, stop):
        most = max(most, stars.starts[site + 1] - stars.starts[site])
    rings = _Rings(
        np.empty((most, 6), np.uint32),
        np.empty((most, 3)),
        np.empty(4 * most, np.int32),
        np.empty(most + 1, np.uint32),
        np.full(len(points), -1, np.int32),
        np.empty(len(points), np.int32),
    )
    walls = Walls(
        np.empty((items, 2), np.uint32),
        np.zeros(items + 1, np.int64),
        np.empty((3 * items, 3)),
        np.empty(items),
        np.empty((items // LEAF + 1, 6)),
    )
    w = 0
    for site in range(start, stop):
        p, star = row(points, site), stars.items[stars.starts[site] : stars.starts[site + 1]]
        for i in range(_list_star(points, tets, star, p, rings)):
            other = rings.neighbours[i]
            last, rings.last[other] = rings.last[other], -1
            if precedes(p, row(points, other)) | (other >= shared):
                walls.pairs[w, 0], walls.pairs[w, 1] = site, other
                walls.starts[w + 1] = _trace(rings, last, walls.corners, walls.starts[w])
                _measure(walls, w, p, sub(row(points, other), p))
                w += 1
    return Walls(
        walls.pairs[:w],
        walls.starts[: w + 1],
        walls.corners[: walls.starts[w]],
        walls.areas[:w],
        walls.boxes[: -(-w // LEAF)],
    )


@kernel
def cells_box(
    points: np.ndarray, tets: np.ndarray, stars: Stars, start: int, stop: int
) -> np.ndarray:
    """A box around the cells of the sites from `start` to `stop`."""
    box = np.empty((1, 6))
    empty_box(box, 0)
    for site in range(start, stop):
        p = row(points, site)
        for item in range(stars.starts[site], stars.starts[site + 1]):
            corner = add(p, corner_of(points, p, link_of(tets, stars.items[item])))
            stretch_box(box, 0, corner, corner)
    return box[0]
