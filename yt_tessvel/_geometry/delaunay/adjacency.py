"""Which tetrahedra share a face, in a tessellation that may wrap around the box."""

import numpy as np

from ..._runtime.jit import inline, kernel
from ..predicates import FACES


@inline
def _code(tets: np.ndarray, offsets: np.ndarray, t: int, k: int) -> int:
    """Return a number for a corner's point and image. No translation changes its differences."""
    image = (np.int64(offsets[t, k, 0]) * 8 + offsets[t, k, 1]) * 8 + offsets[t, k, 2]
    return np.int64(tets[t, k]) * 1024 + image + 512


@inline
def _face(tets: np.ndarray, offsets: np.ndarray, item: int) -> tuple[int, int, int]:
    """Return the first point of face 4·t + k, and its two other corners as seen from that one."""
    t, k = item >> 2, item & 3
    a, b = _code(tets, offsets, t, FACES[k, 0]), _code(tets, offsets, t, FACES[k, 1])
    c = _code(tets, offsets, t, FACES[k, 2])
    low, high = min(min(a, b), c), max(max(a, b), c)
    return low >> 10, a + b + c - high - 2 * low, high - low


@kernel
def neighbours(tets: np.ndarray, offsets: np.ndarray, points: int) -> np.ndarray:
    """Return the tetrahedron opposite each corner of each, or −1 on the hull."""
    starts, most = np.zeros(points + 2, np.int64), 0
    for item in range(4 * len(tets)):
        starts[_face(tets, offsets, item)[0] + 2] += 1
    for point in range(points):
        most = max(most, starts[point + 2])
        starts[point + 2] += starts[point + 1]
    items = np.empty(4 * len(tets), np.int64)
    for item in range(len(items)):
        point = _face(tets, offsets, item)[0] + 1
        items[starts[point]] = item
        starts[point] += 1
    result, slots = np.full((len(tets), 4), -1, tets.dtype), np.empty(most + 1, np.int64)
    for point in range(points):  # match the faces at each point through a hash table
        size = starts[point + 1] - starts[point] + 1
        for slot in range(size):
            slots[slot] = -1
        for item in items[starts[point] : starts[point + 1]]:
            face = _face(tets, offsets, item)
            slot = (face[1] * 73856093 ^ face[2] * 19349663) % size
            while slots[slot] >= 0 and _face(tets, offsets, slots[slot]) != face:
                slot = (slot + 1) % size
            other, slots[slot] = slots[slot], item
            if other >= 0:
                result[item >> 2, item & 3], result[other >> 2, other & 3] = other >> 2, item >> 2
    return result
