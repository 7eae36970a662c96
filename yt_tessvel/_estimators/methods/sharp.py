"""The sharp method: the Delaunay method, on values that are corrected for its smearing."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._geometry import sharpening
from ..._runtime.garbage import release_freed_memory
from ..job import LoadedParticles
from ..particles.store import VELOCITY
from ..tessellation import Patch, Sweep
from .delaunay import Delaunay

_TRAITS = ("sharp size", "sharp slope", "sharp roughness")
#: Below this number of sites, correcting all of them costs no more than finding a region's.
FEW_SITES = 50_000


class Sharp(Delaunay):
    """Corrects the sites' values, in two passes over the tessellation, and interpolates those.

    The velocities steer the correction of every column. The density is left as it is.
    """

    trusted_k = 1.3

    def __init__(self, loaded: LoadedParticles) -> None:
        super().__init__(loaded)
        # The corrected velocities, until the sites count them as their own, and the traits.
        self.nbytes, self.working_bytes = 24 * len(self.sites), 12 * len(self.sites)
        #: For each corrected column, the region in which it holds, or None for everywhere.
        self._regions: dict[str, np.ndarray | None] = {}
        #: The share of the box that has been corrected for regions so far.
        self._spent = 0.0

    def stored_columns(self, columns: Sequence[str], region: np.ndarray | None = None) -> list[str]:
        """Return the sites' corrected columns, and make those that do not yet hold in a region."""
        names = {name: f"sharp:{name}" for name in columns if name != "density"}
        if missing := [name for name in names if not self._holds(name, region)]:
            for name in missing:
                self._regions.pop(name, None)
                self.sites.columns.pop(names[name], None)
            region, rings = self._rings(region)
            for name, column in zip(missing, self._corrected(missing, *rings), strict=True):
                self.sites.columns[names[name]], self._regions[name] = column, region
            self.nbytes = 0
            release_freed_memory()
        return super().stored_columns([names.get(name, name) for name in columns])

    def _holds(self, name: str, region: np.ndarray | None) -> bool:
        """Return whether a column has been corrected throughout a region."""
        if name not in self._regions or (done := self._regions[name]) is None:
            return name in self._regions
        return region is not None and all(done[:3] <= region[:3]) and all(region[3:] <= done[3:])

    def _rings(self, region: np.ndarray | None) -> tuple[Any, tuple[Any, Any]]:
        """Return the region to correct, and the wider ones that its misfits and traits come from.

        Once regions have cost as much as the whole box would, the whole box is taken.
        """
        space = self.tessellation.space
        boxes = [region]
        while region is not None and self.sites.total >= FEW_SITES:
            share = np.minimum((region[3:] - region[:3]) / space.size, 1).prod()
            if self._spent + 4 * share > 1:
                break
            if len(boxes) == 3:
                self._spent += 4 * share + FEW_SITES / self.sites.total
                return boxes[0], (boxes[1], boxes[2])
            boxes.append(region := self._widened(region))
        return None, (None, None)

    def _widened(self, region: np.ndarray) -> np.ndarray:
        """Return a box that holds every tetrahedron that meets a region. Collective."""
        space, found = self.tessellation.space, [0.0]
        periods = np.where(space.periodic, space.size, 1e300)

        def work(patch: Patch) -> None:
            found.append(sharpening.overhang(patch.points, patch.tets, region, periods))

        self.tessellation.sweep(Sweep("Finding neighbours", work, region=region))
        return region + np.repeat([-1, 1], 3) * max(self.tessellation.comm.allgather(max(found)))

    def _corrected(self, names: list[str], inner: Any, outer: Any) -> list[np.ndarray]:
        """Return some columns with their corrections. Collective."""
        units, traits = self._units(), np.ones((3, len(self.sites)), np.float32)

        def describe(patch: Patch, *mesh: Any) -> None:
            found = sharpening.find_traits(*mesh, patch.values, units)
            traits[:, patch.first : patch.first + found.shape[1]] = found

        self._sweep_blocks("Finding jumps", describe, VELOCITY, outer)
        # The kernel takes three columns at a time, so the last group is filled up.
        columns = [*_TRAITS, *VELOCITY, *(name for name in names if name not in VELOCITY)]
        columns += VELOCITY[: -len(columns) % 3]
        totals = _Totals(self, names)

        def correct(patch: Patch, *mesh: Any) -> None:
            places = np.array([columns.index(name) for name in names])
            for first in np.unique(places // 3 * 3).tolist():
                sums = sharpening.find_corrections(*mesh, patch.values, units, first)
                for k in np.flatnonzero(places // 3 * 3 == first).tolist():
                    totals.add(k, patch, sums[:, places[k] - first])

        self.sites.columns.update(zip(_TRAITS, traits, strict=True))
        try:
            self._sweep_blocks("Sharpening", correct, columns, inner)
        finally:
            for name in _TRAITS:
                del self.sites.columns[name]
        return totals.finish()

    def _units(self) -> tuple[float, float]:
        """Return a length and a speed, in which the traits round alike in any units. Collective."""
        columns = [self.sites.columns[name] for name in VELOCITY]
        ends = [(c.min(initial=np.inf), c.max(initial=-np.inf)) for c in columns]
        found = np.array(self.tessellation.comm.allgather(ends), float)
        speed = (found[..., 1].max(axis=0) - found[..., 0].min(axis=0)).max()
        return float(self.tessellation.space.size.max()), float(speed) or 1.0

    def _sweep_blocks(
        self, title: str, work: Callable[..., None], columns: Sequence[str], region: Any
    ) -> None:
        """Call `work` once a block, with a patch of it and the first arguments of a kernel."""

        def on_patch(patch: Patch) -> None:
            if patch.start == 0 < patch.stop:
                edges = sharpening.find_edges(patch.points, patch.block.tets)
                work(patch, patch.points, edges, len(patch.block.starts) - 1)

        self.tessellation.sweep(Sweep(title, on_patch, columns, region=region))


class _Totals:
    """Columns of this rank's sites, to which any block on any rank may add."""

    def __init__(self, method: Sharp, names: Sequence[str]) -> None:
        self._comm, self._firsts = method.tessellation.comm, method.sites.firsts
        self._columns = [method.sites.column(name, slice(None)) for name in names]
        #: For each rank, what it is still owed: a column, places among its sites, and amounts.
        self._owed: list[list[tuple[int, np.ndarray, np.ndarray]]] = [[] for _ in self._firsts[1:]]
        self._lock = threading.Lock()

    def add(self, column: int, patch: Patch, amounts: np.ndarray) -> None:
        """Add an amount for each vertex of a patch's block."""
        own = len(patch.block.starts) - 1
        ghosts = np.flatnonzero(amounts[own:])
        numbers = patch.block.ghosts.numbers[ghosts]
        ranks = np.searchsorted(self._firsts, numbers, side="right") - 1
        with self._lock:
            self._columns[column][patch.first : patch.first + own] += amounts[:own]
            for rank in np.unique(ranks).tolist():
                theirs = ranks == rank
                places, owed = numbers[theirs] - self._firsts[rank], amounts[own + ghosts[theirs]]
                if rank == self._comm.rank:
                    np.add.at(self._columns[column], places, owed)
                else:
                    self._owed[rank].append((column, places, owed))

    def finish(self) -> list[np.ndarray]:
        """Return the columns. Collective."""
        for sent in self._comm.alltoall(self._owed):
            for column, places, amounts in sent:
                np.add.at(self._columns[column], places, amounts)
        return self._columns
