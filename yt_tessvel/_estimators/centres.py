"""The centres of the windows, on a grid or scattered, and how to find those near a box."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from .._geometry.kdtree import Tree, build_tree, select
from .._geometry.space import NOWHERE, Space
from .request import Grid, Tile

_BATCH, _ALL = 8192, slice(None)
_MOST_CLASSES = 8  # of radii, each a factor of four wide

#: (3, n) positions of centres or their periodic images, and the centres' numbers.
Batch = tuple[np.ndarray, np.ndarray]
#: The place of some centres in an array that has the shape of more of them.
Index = tuple[slice, ...] | np.ndarray


class Centres(ABC):
    """Numbered points, in the geometry layer's coordinates, that averages are taken about."""

    space: Space
    shape: tuple[int, ...]
    #: A box around them, which may cross a periodic edge.
    bounds: np.ndarray
    #: If each centre has a radius of its own, that over the largest.
    scales: np.ndarray | None = None

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def scaled(self, radius: float, numbers: slice | np.ndarray = _ALL) -> float | np.ndarray:
        """Return the radii of some centres, given the largest, or that one if all share it."""
        return radius if self.scales is None else radius * self.scales[numbers]

    def region(self, radius: float) -> np.ndarray:
        """Return a box around all that is within a radius of the centres."""
        return self.bounds + np.repeat([-1, 1], 3) * (radius + 1e-14)

    def balls(self, box: np.ndarray, radius: float) -> Iterator[Batch]:
        """Yield (n, 4) centres and radii of the balls that may meet a box, and their numbers.

        `radius` is the largest, as for `scaled`. Each periodic image counts as a ball.
        """
        for places, numbers in self._near(box, radius):
            spheres = np.empty((len(numbers), 4))
            spheres[:, :3], spheres[:, 3] = places.T, self.scaled(radius, numbers)
            yield spheres, numbers

    def _near(self, box: np.ndarray, radius: float) -> Iterator[Batch]:
        return self.within(box[:3] - radius, box[3:] + radius)

    @abstractmethod
    def within(self, low: np.ndarray, high: np.ndarray) -> Iterator[Batch]:
        """Yield every periodic image of a centre that lies in a box, in compact batches."""

    @abstractmethod
    def halves(self) -> list[Index]:
        """Return the places of two parts that lie apart. There must be at least two centres."""

    @abstractmethod
    def part(self, index: Index) -> Centres:
        """Return some of the centres."""

    @abstractmethod
    def positions(self, numbers: np.ndarray) -> np.ndarray:
        """Return the (n, 3) positions of some centres."""


class GridCentres(Centres):
    """The centres of a grid's cells or a tile's, in C order. `steps` are the cells' sides."""

    def __init__(self, space: Space, grid: Grid, tile: Tile | None = None) -> None:
        self._grid, self._tile = grid, tile or Tile((0, 0, 0), grid.dims)
        self.space, self.shape, (first, stop) = space, self._tile.dims, self._tile
        steps = (np.array(grid.right) - grid.left) / grid.dims
        given = [grid.left[k] + (np.arange(first[k], stop[k]) + 0.5) * steps[k] for k in range(3)]
        self.axes = [space.snap_axis(x, axis) for axis, x in enumerate(given)]
        self.steps = steps / space.unit
        #: The lower corner of the cells, neither wrapped nor snapped.
        self.corner = (np.array(grid.left) + steps * first - space.left) / space.unit
        low = np.array([x[0] for x in self.axes])
        high = np.where(
            space.periodic,
            low + self.steps * (np.array(self.shape) - 1),
            [x[-1] for x in self.axes],
        )
        self.bounds = np.concatenate([low, high])

    def within(self, low: np.ndarray, high: np.ndarray) -> Iterator[Batch]:
        lines = []
        for axis, x in enumerate(self.axes):
            images = x + self.space.periods_within(axis, low[axis], high[axis])[:, None]
            inside = (images >= low[axis]) & (images <= high[axis])
            order = np.argsort(images[inside])
            lines.append((images[inside][order], np.nonzero(inside)[1][order]))
        return self._batches(lines)

    def halves(self) -> list[Index]:
        axis = int(np.argmax(self.steps * (np.array(self.shape) - 1)))
        half = self.shape[axis] // 2
        return [(*[_ALL] * axis, part) for part in (slice(half), slice(half, None))]

    def part(self, index: Index) -> GridCentres:
        parts = itertools.chain(index, itertools.repeat(_ALL))
        spans = [range(*ends)[part] for *ends, part in zip(*self._tile, parts, strict=False)]
        first, stop = zip(*((span.start, span.stop) for span in spans), strict=True)
        return GridCentres(self.space, self._grid, Tile(first, stop))

    def _batches(self, lines: list[Batch]) -> Iterator[Batch]:
        """Yield the product of three axes' places and indices, halved until the parts are small."""
        sizes = [len(x) for x, _ in lines]
        if math.prod(sizes) > _BATCH:
            axis = int(np.argmax(sizes))
            (x, i), half = lines[axis], sizes[axis] // 2
            for part in ((x[:half], i[:half]), (x[half:], i[half:])):
                yield from self._batches([*lines[:axis], part, *lines[axis + 1 :]])
        elif all(sizes):
            (x, i), (y, j), (z, k) = lines
            places = np.empty((3, *sizes))
            places[0], places[1], places[2] = x[:, None, None], y[:, None], z
            numbers = (i[:, None, None] * self.shape[1] + j[:, None]) * self.shape[2] + k
            yield places.reshape(3, -1), numbers.ravel()

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        indices = np.unravel_index(numbers, self.shape)
        return np.stack([x[i] for x, i in zip(self.axes, indices, strict=True)], axis=1)


class ScatteredCentres(Centres):
    """Centres anywhere, already snapped to the coordinate lattice, and found by a k-d tree."""

    def __init__(self, space: Space, points: np.ndarray, scales: np.ndarray | None = None) -> None:
        self.scales = scales
        self.space, self._points, self.shape = space, points, (len(points),)
        self.bounds = np.array([end(x) for end in (np.min, np.max) for x in points.T])
        for axis in np.flatnonzero(space.periodic):  # a cluster may lie across the edge
            x, size = points[:, axis], space.size[axis]
            turned = np.where(x < size / 2, x + size, x)
            if np.ptp(turned) < np.ptp(x):
                self.bounds[[axis, axis + 3]] = turned.min(), turned.max()

    @cached_property
    def _sorted(self) -> tuple[Tree, np.ndarray]:
        """The tree of the centres, and the number of each of its points."""
        return build_tree(self._points.copy())

    @cached_property
    def _classes(self) -> list[tuple[np.ndarray, ScatteredCentres, float]]:
        """Groups of similar radii, so that large balls widen no search for small ones.

        Each is its members' numbers, their centres, and their largest scale.
        """
        if (scales := self.scales) is None:
            return []
        octaves = np.minimum(-np.frexp(scales)[1] + 1, 2 * _MOST_CLASSES - 1) // 2
        groups = (np.flatnonzero(octaves == k) for k in np.unique(octaves))
        return [
            (at, ScatteredCentres(self.space, self._points[at]), scales[at].max()) for at in groups
        ]

    def halves(self) -> list[Index]:
        x = self._points[:, np.argmax(self.bounds[3:] - self.bounds[:3])]
        is_low = x < (x.min() + x.max()) / 2
        if not is_low.any():
            is_low[: len(x) // 2] = True
        return [np.flatnonzero(is_low), np.flatnonzero(~is_low)]

    def part(self, index: Index) -> ScatteredCentres:
        scales = None if self.scales is None else self.scales[index]
        return ScatteredCentres(self.space, self._points[index], scales)

    def within(self, low: np.ndarray, high: np.ndarray) -> Iterator[Batch]:
        return _in_batches(self._images(low, high))

    def _images(self, low: np.ndarray, high: np.ndarray) -> Iterator[Batch]:
        """Yield the (n, 3) places and numbers of the centres in a box, for each periodic shift."""
        box, (tree, order) = np.concatenate([low, high]), self._sorted
        for shift in self.space.shifts_within(low, high):
            found = select(tree, tuple(shift), box, NOWHERE, len(self._points))
            yield tree.points[found] + shift, order[found]

    def _near(self, box: np.ndarray, radius: float) -> Iterator[Batch]:
        if not self._classes:
            return super()._near(box, radius)
        return _in_batches(
            (places, members[numbers])
            for members, centres, scale in self._classes
            for places, numbers in centres._images(
                box[:3] - radius * scale, box[3:] + radius * scale
            )
        )

    def positions(self, numbers: np.ndarray) -> np.ndarray:
        return self._points[numbers]


def _in_batches(parts: Iterable[Batch]) -> Iterator[Batch]:
    """Join small parts of (n, 3) positions and their numbers, and split large ones."""
    waiting: list[Batch] = []
    for part in itertools.chain(parts, [None]):
        waiting += [part] if part else []
        count = sum(len(numbers) for _, numbers in waiting)
        if count and (count >= _BATCH or part is None):
            x = np.concatenate([places for places, _ in waiting])
            i = np.concatenate([numbers for _, numbers in waiting], dtype=np.int64)
            for start in range(0, count, _BATCH):
                yield x[start : start + _BATCH].T.copy(), i[start : start + _BATCH]
            waiting = []
