"""The Voronoi diagram, as the dual of the tetrahedra: its walls, and which corners are joined.

The wall between two sites has a corner at the circumcentre of each tetrahedron on their edge.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime.jit import helper, inline, kernel, traced_kernel
from ..._runtime.simd import (
    bits,
    gather_rows,
    item,
    lane_of,
    load,
    lowest_bit,
    maximum,
    minimum,
    put,
    scatter_rows,
    shuffle,
    sqrt,
    store,
    where,
)
from ..._runtime.tracing import Array, Int, Variable, Vec, loop, traced
from ..predicates import FACES, WELL_CONDITIONED, circumcentre, rough_sphere
from ..space import NOWHERE
from ..vectors import (
    LEAF,
    Point,
    add,
    dot,
    empty_box,
    precedes,
    row,
    set_row,
    stretch_box,
    sub,
)


class Stars(NamedTuple):
    """The tetrahedra around each site: ``items[starts[i] : starts[i + 1]]`` for site i.

    An item is 4·t + k, where the site is corner k of tetrahedron t.
    """

    starts: np.ndarray
    items: np.ndarray


class Walls(NamedTuple):
    """Some Voronoi walls, as polygons."""

    #: The two sites of each.
    pairs: np.ndarray
    #: Wall i has ``corners[starts[i] : starts[i + 1]]``. They are measured from its first site,
    #: and run anticlockwise as seen from its second.
    starts: np.ndarray
    corners: np.ndarray
    #: Never quite 0, so that one can divide by them.
    areas: np.ndarray
    #: A box around each leaf of consecutive walls.
    boxes: np.ndarray


@traced_kernel
def _sort_corners(tets: np.ndarray, stars: Stars) -> None:
    """Fill the stars by a counting sort of the tetrahedra's corners."""
    starts, own = stars.starts, stars.starts.shape[0] - 3

    def sites(t: Int) -> list[Int]:
        return [minimum(tets[t, k], own) for k in range(4)]

    for t in loop(0, tets.shape[0]):
        for site in sites(t):
            starts[site + 2] += 1
    for site in loop(0, own + 1):
        starts[site + 2] += starts[site + 1]
    for t in loop(0, tets.shape[0]):
        places = []
        for site in sites(t):
            places.append(starts[site + 1])
            starts[site + 1] = places[-1] + 1
        for k, place in enumerate(places):
            stars.items[place] = 4 * t + k


def find_stars(tets: np.ndarray, own: int) -> Stars:
    """Return the stars of the first `own` sites."""
    stars = Stars(np.zeros(own + 3, np.int64), np.empty(4 * len(tets), np.uint32))
    _sort_corners(tets, stars)
    return Stars(stars.starts[: own + 1], stars.items)


@traced
def link_of(tets: np.ndarray, place: Int) -> tuple[Int, Int, Int]:
    """Return the other three vertices at an item of a star, in positive order after its site."""
    t, k, faces = place >> 2, place & 3, Array.constant(FACES)
    return tets[t, faces[k, 0]], tets[t, faces[k, 1]], tets[t, faces[k, 2]]


@helper
def corner_of(points: np.ndarray, site: Point, link: tuple[int, int, int]) -> Point:
    """Return a corner of a site's cell, measured from the site."""
    u, v, w = row(points, link[0]), row(points, link[1]), row(points, link[2])
    return circumcentre(sub(u, site), sub(v, site), sub(w, site))


class _Rings(NamedTuple):
    """One star's tetrahedra, listed under each neighbour.

    An entry is 8·(place in the star) + k, where ``links[entry]`` is the neighbour. About it, the
    tetrahedron turns from ``links[entry + 1]`` to ``links[entry + 2]``.
    """

    links: np.ndarray
    centres: np.ndarray
    #: For each four tetrahedra, the bits of those whose centres need exact arithmetic.
    rough: np.ndarray
    #: By entry: the one before it in its neighbour's list, or −1.
    previous: np.ndarray
    neighbours: np.ndarray
    #: By vertex: the last entry in its list, or −1; and the ring's entry that turns from it.
    last: np.ndarray
    leaving: np.ndarray


@traced
def _list_star(points: np.ndarray, tets: np.ndarray, stars: Stars, site: Int, rings: _Rings) -> int:
    """Fill `rings` for a site, and return the number of its neighbours."""
    first, count, p = stars.starts[site], Variable(0), row(points, site)
    size = stars.starts[site + 1] - first
    for i in loop(0, size, 4):
        links = [link_of(tets, stars.items[first + minimum(i + k, size - 1)]) for k in range(4)]
        edges = [sub(gather_rows(points, vertices, 3), p) for vertices in zip(*links, strict=True)]
        centre, condition = rough_sphere(*edges)
        scatter_rows(rings.centres, [i + k for k in range(4)], [*centre, condition])
        rings.rough[i >> 2] = bits(~(condition < WELL_CONDITIONED))
        for k, link in enumerate(links):
            for j, vertex in enumerate(link + link[:2]):
                rings.links[8 * (i + k) + j] = vertex
    for i in loop(0, size):
        for k, vertex in enumerate([rings.links[8 * i + k] for k in range(3)]):
            rings.previous[8 * i + k] = before = rings.last[vertex]
            rings.last[vertex] = 8 * i + k
    for i in loop(0, size):
        for vertex, before in [
            (rings.links[8 * i + k], rings.previous[8 * i + k]) for k in range(3)
        ]:
            rings.neighbours[count.value] = vertex
            count.value += before < 0
    return count.value


@traced
def _keep_owned(points: np.ndarray, site: Int, shared: Int, rings: _Rings, count: Int) -> int:
    """Keep only the neighbours whose walls the site owns, and return how many they are."""
    kept = Variable(0)
    for i in loop(0, count):
        other = rings.neighbours[i]
        is_owned = precedes(row(points, site), row(points, other)) | (other >= shared)
        rings.last[other] = where(is_owned, rings.last[other], -1)
        rings.rough[i] = is_owned
    for i in loop(0, count):
        other, is_owned = rings.neighbours[i], rings.rough[i]
        rings.neighbours[kept.value] = other
        kept.value += is_owned
    return kept.value


@traced
def _add_wall(
    points: np.ndarray, site: Int, other: Int, rings: _Rings, size: Int, walls: Walls, w: Int
) -> None:
    """Write the wall towards a neighbour, whose ring has `size` entries in `leaving`."""
    entry, start, p = Variable(rings.last[other]), walls.starts[w], row(points, site)
    rings.last[other], walls.pairs[w, 0], walls.pairs[w, 1] = -1, site, other
    walls.starts[w + 1], step = start + size, sub(row(points, other), p)
    first = load(rings.centres, entry.value >> 3 << 2, 4)
    low, high, before, total = (Variable(x) for x in (first, first, first - first, first - first))
    for k in loop(start, start + size):
        corner = load(rings.centres, entry.value >> 3 << 2, 4)
        store(walls.corners, 3 * k, corner)
        entry.value = rings.leaving[rings.links[entry.value + 2]]
        low.value, high.value = minimum(low.value, corner), maximum(high.value, corner)
        spoke = corner - first
        # The components z, x and y of the cross product of two spokes.
        total.value += before.value * _turned(spoke) - _turned(before.value) * spoke
        before.value = spoke
    (z, x, y), square = _lanes(total.value), dot(step, step)
    walls.areas[w] = maximum(0.5 * dot((x, y, z), step) / sqrt(square), 1e-30 * square)
    stretch_box(
        walls.boxes,
        w >> LEAF.bit_length() - 1,
        add(_lanes(low.value), p),
        add(_lanes(high.value), p),
    )


def _turned(vector: Vec) -> Vec:
    return shuffle(vector, vector, [1, 2, 0, 3])


def _lanes(vector: Vec) -> Point:
    return lane_of(vector, 0), lane_of(vector, 1), lane_of(vector, 2)


@kernel
def _fill_walls(
    points: np.ndarray,
    tets: np.ndarray,
    stars: Stars,
    sites: tuple[int, int],
    shared: int,
    rings: _Rings,
    walls: Walls,
) -> int:
    """Write the walls that a range of sites own, and return their number."""
    w = 0
    for site in range(sites[0], sites[1]):
        count, first = _list_star(points, tets, stars, site, rings), item(stars.starts, site)
        size = item(stars.starts, site + 1) - first
        for i in range(0, size, 4):
            rough = item(rings.rough, i >> 2)
            while rough:
                k = minimum(i + lowest_bit(rough), size - 1)
                link = link_of(tets, item(stars.items, first + k))
                set_row(rings.centres, k, corner_of(points, row(points, site), link))
                rough &= rough - 1
        for i in range(_keep_owned(points, site, shared, rings, count)):
            other = item(rings.neighbours, i)
            entry, size = item(rings.last, other), 0
            while entry >= 0:
                put(rings.leaving, item(rings.links, entry + 1), entry)
                entry, size = item(rings.previous, entry), size + 1
            _add_wall(points, site, other, rings, size, walls, w)
            w += 1
    return w


def find_walls(
    points: np.ndarray, tets: np.ndarray, stars: Stars, start: int, stop: int, shared: int
) -> Walls:
    """Return the walls that the sites from `start` to `stop` own.

    A wall belongs to the lower of its sites. One with a vertex from `shared` on belongs to the
    site in any case, so ``shared=0`` gives whole cells.
    """
    sizes = np.diff(stars.starts[start : stop + 1])
    items, most = int(sizes.sum()), int(sizes.max(initial=0)) + 4
    links, previous = np.empty((2, 8 * most), np.int32)
    rough, neighbours = np.empty((2, most), np.int32)
    last, leaving = np.full(len(points), -1, np.int32), np.empty(len(points), np.int32)
    rings = _Rings(links, np.empty((most, 4)), rough, previous, neighbours, last, leaving)
    walls = Walls(
        np.empty((items, 2), np.uint32),
        np.zeros(items + 1, np.int64),
        np.empty((3 * items + 1, 3)),
        np.empty(items),
        np.tile(NOWHERE, (items // LEAF + 1, 1)),
    )
    w = _fill_walls(points, tets, stars, (start, stop), shared, rings, walls)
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
    """Return a box around the cells of the sites from `start` to `stop`."""
    box = np.empty((1, 6))
    empty_box(box, 0)
    for site in range(start, stop):
        p = row(points, site)
        for place in range(stars.starts[site], stars.starts[site + 1]):
            corner = add(p, corner_of(points, p, link_of(tets, stars.items[place])))
            stretch_box(box, 0, corner, corner)
    return box[0]


# --------------------------------------------------------------------------------------------------
# Which tetrahedra share a face, in a tessellation that may wrap around the box.


@inline
def _code(tets: np.ndarray, offsets: np.ndarray, t: int, k: int) -> int:
    """Return a number for a corner's point and image. No translation changes its differences."""
    image = (np.int64(offsets[t, k, 0]) * 8 + offsets[t, k, 1]) * 8 + offsets[t, k, 2]
    return np.int64(tets[t, k]) * 1024 + image + 512


@inline
def _face(tets: np.ndarray, offsets: np.ndarray, number: int) -> tuple[int, int, int]:
    """Return the first point of face 4·t + k, and its two other corners as seen from that one."""
    t, k = number >> 2, number & 3
    a, b = _code(tets, offsets, t, FACES[k, 0]), _code(tets, offsets, t, FACES[k, 1])
    c = _code(tets, offsets, t, FACES[k, 2])
    low, high = min(min(a, b), c), max(max(a, b), c)
    return low >> 10, a + b + c - high - 2 * low, high - low


@kernel
def neighbours(tets: np.ndarray, offsets: np.ndarray, points: int) -> np.ndarray:
    """Return the tetrahedron opposite each corner of each, or −1 on the hull."""
    starts, most = np.zeros(points + 2, np.int64), 0
    for number in range(4 * len(tets)):
        starts[_face(tets, offsets, number)[0] + 2] += 1
    for point in range(points):
        most = max(most, starts[point + 2])
        starts[point + 2] += starts[point + 1]
    items = np.empty(4 * len(tets), np.int64)
    for number in range(len(items)):
        point = _face(tets, offsets, number)[0] + 1
        items[starts[point]] = number
        starts[point] += 1
    result, slots = np.full((len(tets), 4), -1, tets.dtype), np.empty(most + 1, np.int64)
    for point in range(points):  # match the faces at each point through a hash table
        size = starts[point + 1] - starts[point] + 1
        for slot in range(size):
            slots[slot] = -1
        for number in items[starts[point] : starts[point + 1]]:
            face = _face(tets, offsets, number)
            slot = (face[1] * 73856093 ^ face[2] * 19349663) % size
            while slots[slot] >= 0 and _face(tets, offsets, slots[slot]) != face:
                slot = (slot + 1) % size
            other, slots[slot] = slots[slot], number
            if other >= 0:
                result[number >> 2, number & 3], result[other >> 2, other & 3] = (
                    other >> 2,
                    number >> 2,
                )
    return result
