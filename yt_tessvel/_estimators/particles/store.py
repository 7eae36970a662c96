"""Particles in memory, sorted into a tree, with coincident ones merged."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._geometry.kdtree import Tree, close_gaps, repeats, sort_points
from ..._runtime.thread_pool import Threads
from .source import VELOCITY_ERRORS

VELOCITY = ("vx", "vy", "vz")

#: Scalar columns. One whose values are all equal may be a broadcast view, which takes no memory.
Columns = dict[str, np.ndarray]

#: Gives (n, k) weights for a slice of the particles.
Weigher = Callable[[slice], np.ndarray]

Mapper = Callable[[Any, Any], Iterable[Any]]
#: So few particles are sorted sooner than threads start.
_FEW = 1 << 16


def column_name(field: str) -> str:
    """Return the column of a user's particle field, which no name of ours can clash with."""
    return f"field:{field}"


def is_uniform(column: np.ndarray) -> bool:
    """Return whether a column is one value, broadcast."""
    return column.strides == (0,)


class Particles:
    """Some particles in memory. It takes over the arrays, and sorts them.

    Read values through `column` or `rows`, which know of the merging.
    """

    def __init__(
        self, points: np.ndarray, columns: Columns, threads: Threads | None = None
    ) -> None:
        mapper: Mapper = threads.map if threads and len(points) > _FEW else map
        self.columns = columns
        order, finish_tree = sort_points(points, mapper)
        for name, column in columns.items():
            if not is_uniform(column):
                columns[name] = _taken(column, order, mapper)
        del order
        self.tree = finish_tree()
        #: The merged particles, and their Σ m |v − mean|².
        self.merged, self.scatter = np.empty(0, int), np.empty(0)
        # Their values stand apart, so that a few repeats do not widen every column to float64.
        self._merged_values: Columns = {}
        if len(dropped := repeats(self.tree)):
            self._merge(dropped)

    def __len__(self) -> int:
        return len(self.tree.points)

    @property
    def nbytes(self) -> int:
        full = [column for column in self.columns.values() if not is_uniform(column)]
        return sum(array.nbytes for array in (*self.tree, *full))

    def rows(self, names: Sequence[str], which: slice | np.ndarray) -> np.ndarray:
        """Return some columns of some particles, side by side."""
        result = np.empty((len(self.columns["mass"][which]), len(names)))
        for k, name in enumerate(names):
            result[:, k] = self.column(name, which)
        return result

    def column(self, name: str, which: slice | np.ndarray) -> np.ndarray:
        """Return a new array of one column, for a slice or an array of indices."""
        values = self.columns[name][which].astype(
            self.columns[name].dtype if name == "id" else float
        )
        if name in self._merged_values:
            places, merged = self.merged_among(which)
            values[places] = self._merged_values[name][merged]
        return values

    def merged_among(self, which: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the places of the merged particles in a selection, and in `merged`."""
        if isinstance(which, slice):
            start, stop, _ = which.indices(len(self))
            found = np.arange(*np.searchsorted(self.merged, [start, stop]))
            return self.merged[found] - start, found
        places = np.flatnonzero(np.isin(which, self.merged))
        return places, np.searchsorted(self.merged, which[places])

    def pieces(self, most: int) -> list[slice]:
        """Return compact groups of at most so many consecutive particles."""
        return [slice(*self.tree.nodes[node, :2].tolist()) for node in self.tree.cut(most)]

    def _merge(self, dropped: np.ndarray) -> None:
        """Give each group its total mass, lowest ID, mass-weighted values and their errors."""
        members = np.union1d(dropped - 1, dropped).astype(np.int64)
        leads = ~np.isin(members, dropped)
        starts, group = np.flatnonzero(leads), np.cumsum(leads) - 1
        mass = self.columns["mass"][members].astype(float)
        total, counts = np.add.reduceat(mass, starts), np.bincount(group).astype(float)
        share = np.divide(mass, total[group], out=1 / counts[group], where=total[group] > 0)
        self.merged = members[starts] - np.searchsorted(dropped, members[starts])
        self.scatter = np.zeros(len(starts))
        for name, column in self.columns.items():
            values = column[members]
            if name == "id":
                merged = np.minimum.reduceat(values, starts)
            elif name in map(column_name, VELOCITY_ERRORS):
                merged = np.sqrt(np.add.reduceat((share * values) ** 2, starts))
            else:
                merged = total if name == "mass" else np.add.reduceat(share * values, starts)
            if name in VELOCITY:
                self.scatter += np.add.reduceat(mass * (values - merged[group]) ** 2, starts)
            self._merged_values[name] = merged
            self.columns[name] = (
                column[len(dropped) :] if is_uniform(column) else np.delete(column, dropped)
            )
        points, nodes, boxes = self.tree
        close_gaps(points.view(np.uint8), dropped)
        nodes[:, :2] -= np.searchsorted(dropped, nodes[:, :2]).astype(np.uint32)
        self.tree = Tree(points[: -len(dropped)], nodes, boxes)


def _taken(column: np.ndarray, order: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Return a column in a new order, which all threads help to make."""
    result, step = np.empty_like(column), 1 << 19

    def take(start: int) -> None:
        column.take(order[start : start + step], out=result[start : start + step], mode="clip")

    list(mapper(take, range(0, len(order), step)))
    return result
