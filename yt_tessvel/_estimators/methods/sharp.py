"""The sharp method: the Delaunay method, on values that are corrected for its smearing."""

import threading
from collections.abc import Callable, Sequence

import numpy as np

from ..._geometry import sharpening
from ..._runtime.garbage import release_freed_memory
from ..job import share_of_box
from ..particles.store import VELOCITY
from ..tessellation import BlockTessellation, Patch, Sweep
from .delaunay import Delaunay

_TRAITS = ("sharp size", "sharp slope", "sharp roughness")
#: Below this number of sites, correcting all of them costs no more than finding a region's.
FEW_SITES = 50_000


class Sharp(Delaunay):
    """Corrects the sites' values, in two passes over the tessellation, and interpolates those.

    The velocities steer the correction of every column. The density is left as it is.
    """

    trusted_k, can_search = 1.3, False
    site_bytes, sweeps_often = 36, True  # the corrected velocities and the traits
    margin = 7.0

    def stored_columns(
        self, tessellation: BlockTessellation, columns: Sequence[str], region: np.ndarray | None
    ) -> list[str]:
        """Return the sites' corrected columns, and make those that do not yet hold in a region."""
        names = {name: f"sharp:{name}" for name in columns if name != "density"}
        if missing := [name for name in names if not tessellation.holds(names[name], region)]:
            for name in missing:
                tessellation.derived.pop(names[name], None)
            done = self._worth_correcting(tessellation, region)
            rings = (None, None) if done is None else tessellation.rings(done, 2)[1:]
            found = self._corrected(tessellation, missing, *rings)
            for name, column in zip(missing, found, strict=True):
                tessellation.derived[names[name]] = column, done
            release_freed_memory()
        return super().stored_columns(tessellation, [names.get(n, n) for n in columns], region)

    def _worth_correcting(
        self, tessellation: BlockTessellation, region: np.ndarray | None
    ) -> np.ndarray | None:
        """Return the region, or None once regions have cost as much as the whole box would."""
        if region is None or (share := share_of_box(self.sites, region)) == 1:
            return None
        if tessellation.core is None:
            if self.sites.total < FEW_SITES or tessellation.spent + 8 * share > 1:
                return None
            tessellation.spent += 8 * share + FEW_SITES / self.sites.total
        return region

    def _corrected(
        self,
        tessellation: BlockTessellation,
        names: list[str],
        inner: np.ndarray | None,
        outer: np.ndarray | None,
    ) -> list[np.ndarray]:
        """Return some columns, corrected by the misfits of the `inner` sites, or of all.

        `outer` holds those sites and their neighbours, whose traits the misfits need.
        """
        # In this length and speed, the traits round alike in any units.
        units = float(self.sites.space.size.max()), float(self.sites.ranges(VELOCITY).max()) or 1.0
        count, lock = len(tessellation.around), threading.Lock()
        traits = np.ones((3, count), np.float32)

        def describe(patch: Patch, edges: sharpening.Edges) -> None:
            given = patch.points, edges, len(patch.sites), patch.values, units
            traits[:, patch.sites] = sharpening.find_traits(*given)

        _sweep_blocks(tessellation, "Finding jumps", describe, VELOCITY, outer)
        # The kernel takes three columns at a time, so the last group is filled up.
        columns = [*_TRAITS, *VELOCITY, *(name for name in names if name not in VELOCITY)]
        columns += VELOCITY[: -len(columns) % 3]
        places = np.array([columns.index(name) for name in names])
        totals = [tessellation.column(name, np.arange(count)) for name in names]

        def correct(patch: Patch, edges: sharpening.Edges) -> None:
            given, numbers = (
                (patch.points, edges, len(patch.sites), patch.values, units),
                patch.numbers,
            )
            known = slice(None) if numbers.max() < count else numbers < count
            for first in np.unique(places // 3 * 3).tolist():
                sums = sharpening.find_corrections(*given, first)[known]
                for k in np.flatnonzero(places // 3 * 3 == first).tolist():
                    with lock:
                        np.add.at(totals[k], numbers[known], sums[:, places[k] - first])

        derived = tessellation.derived
        derived.update((name, (trait, None)) for name, trait in zip(_TRAITS, traits, strict=True))
        try:
            _sweep_blocks(tessellation, "Sharpening", correct, columns, inner)
        finally:
            for name in _TRAITS:
                del derived[name]
        return totals


def _sweep_blocks(
    tessellation: BlockTessellation,
    title: str,
    work: Callable[[Patch, sharpening.Edges], None],
    columns: Sequence[str],
    sites: np.ndarray | None,
) -> None:
    """Call `work` once for each block that holds some of the sites, with its first patch."""

    def on_patch(patch: Patch) -> None:
        if patch.start == 0:
            work(patch, sharpening.find_edges(patch.points, patch.block.tets))

    tessellation.sweep(Sweep(title, on_patch, columns, sites=sites))
