"""The lattices that particles start on, how their sites are numbered, and their tetrahedra.

A site is given by three whole numbers, its coordinates in halves of a cubic cell.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

Triple = tuple[int, int, int]
XYZ: Triple = (0, 1, 2)


class Kind(NamedTuple):
    """A kind of lattice."""

    name: str
    #: The sites of one cell, in the order in which monofonIC numbers them.
    sites: tuple[Triple, ...]
    #: A site's place in that order is the sum of these over its odd coordinates.
    odd_worth: Triple
    #: Three steps between neighbours, which span a site's "cube". Each order of taking them is the
    #: path along one of its six tetrahedra, which are Delaunay tetrahedra of the lattice.
    steps: tuple[Triple, Triple, Triple]


CUBIC = Kind("cubic", ((0, 0, 0),), (0, 0, 0), ((2, 0, 0), (0, 2, 0), (0, 0, 2)))
KINDS = (
    CUBIC,
    Kind("body-centred", ((0, 0, 0), (1, 1, 1)), (1, 0, 0), ((-1, 1, 1), (1, -1, 1), (1, 1, -1))),
    Kind(
        "face-centred",
        ((0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)),
        (2, 1, 0),
        ((1, 1, 0), (-1, 1, 0), (0, -1, 1)),
    ),
)


def _paths() -> np.ndarray:
    """Return the (6, 4, 3) corners of the unit cube's tetrahedra, each in positive order."""
    steps = np.eye(3, dtype=int)[list(itertools.permutations(XYZ))]
    corners = np.cumsum(np.pad(steps, ((0, 0), (1, 0), (0, 0))), axis=1)
    odd = np.linalg.det(steps) < 0
    corners[odd] = corners[odd][:, [0, 1, 3, 2]]
    return corners


#: How many of each of a lattice's three steps lead from a site to the corners of its tetrahedra.
PATHS = _paths()


def _strides(shape: Any, order: Triple) -> np.ndarray:
    """Return the strides of an array whose axes, from the slowest to the fastest, are `order`."""
    strides = np.empty(3, np.int64)
    strides[list(order)] = shape[order[1]] * shape[order[2]], shape[order[2]], 1
    return strides


@dataclass(frozen=True)
class Lattice:
    """A periodic lattice, and the order in which the particles' IDs run through its sites."""

    kind: Kind
    cells: Triple
    #: The axes from the slowest to the fastest, within a tile if there are tiles.
    order: Triple = XYZ
    #: The cells along a side of the cubic tiles that are numbered one by one, and their order.
    tile: int | None = None
    tile_order: Triple = XYZ

    @property
    def count(self) -> int:
        """The number of sites."""
        return len(self.kind.sites) * math.prod(self.cells)

    def numbers(self, sites: np.ndarray) -> np.ndarray:
        """Return the places of (..., 3) sites, or of their periodic images, in the IDs' order."""
        sides = (self.tile,) * 3 if self.tile else self.cells
        inner = _strides(sides, self.order)
        outer = _strides(np.floor_divide(self.cells, sides), self.tile_order) * math.prod(sides)
        total = np.zeros(sites.shape[:-1], np.int64)
        for axis in XYZ:
            cell, odd = np.divmod(np.arange(2 * self.cells[axis]), 2)
            terms = cell // sides[axis] * outer[axis] + cell % sides[axis] * inner[axis]
            terms = terms * len(self.kind.sites) + odd * self.kind.odd_worth[axis]
            total += terms.take(sites[..., axis], mode="wrap")
        return total

    def __str__(self) -> str:
        is_cube = len(set(self.cells)) == 1
        shape = f"{self.cells[0]}³" if is_cube else " × ".join(map(str, self.cells))  # noqa: RUF001
        return f"a {self.kind.name} lattice of {shape} cells"

    @property
    def numbering(self) -> str:
        """The order of the IDs, in words."""
        along = "along {2}, then {1}, then {0}".format(*("xyz"[axis] for axis in self.order))
        return f"numbered {along}" + (f", in tiles of {self.tile}³" if self.tile else "")


class Coarsening(NamedTuple):
    """Every `stride`-th plane of a lattice: one of the stride³ disjoint lattices that make it up.

    Where the stride does not divide the cells, a few gaps are one cell wider than the rest.
    """

    fine: Lattice
    stride: int = 1
    which: int = 0

    @property
    def coarse(self) -> Lattice:
        x, y, z = (count // self.stride for count in self.fine.cells)
        return Lattice(self.fine.kind, (x, y, z))

    @property
    def is_even(self) -> bool:
        """Whether all its cells have one size."""
        return not any(count % self.stride for count in self.fine.cells)

    def refined(self, sites: np.ndarray) -> np.ndarray:
        """Return the coordinates on the fine lattice of sites of the coarse one."""
        if self.stride == 1:
            return sites
        offset = np.array(np.unravel_index(self.which, (self.stride,) * 3)) @ self.fine.kind.steps
        spare = np.remainder(self.fine.cells, self.stride)
        return self.stride * sites + 2 * (sites // 2 * spare // self.coarse.cells) + offset


class LatticeBlock:
    """The tetrahedra of a block of cells. Get one from `brick`, so that it is made only once."""

    def __init__(self, kind: Kind, shape: Triple) -> None:
        self._key = kind, shape
        cells = np.indices(shape).reshape(3, -1).T
        bits = range(max(shape).bit_length())
        morton = sum(((cells >> bit) & 1) @ (4, 2, 1) << 3 * bit for bit in bits)
        #: The site at the origin of each cube, in an order that keeps neighbours together.
        self.origins = (2 * cells[np.argsort(morton), None] + kind.sites).reshape(-1, 3)
        corners = (self.origins[:, None, None] + PATHS @ kind.steps).reshape(-1, 3)
        keys = (corners - corners.min(axis=0)) @ (1 << 32, 1 << 16, 1)
        _, firsts, tets = np.unique(keys, return_index=True, return_inverse=True)
        #: The sites that are corners, and six positive tetrahedra of them for each cube.
        self.sites, self.tets = corners[firsts], tets.reshape(-1, 4).astype(np.uint32)

    def __reduce__(self) -> tuple[Any, ...]:
        """Send only the brick's name to another rank."""
        return brick, self._key


@cache
def brick(kind: Kind, shape: Triple) -> LatticeBlock:
    """Return the tetrahedra of a block of cells."""
    return LatticeBlock(kind, shape)
