"""The exact path: averages over balls as sums over tetrahedra or walls."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from ..centres import Centres
from ..methods import delaunay, voronoi
from ..rows import RowLayout, density_column
from ..tessellation.blocks import BlockTessellation, Patch, Sweep
from .accumulator import SLACK, Sums

#: Each has the same few functions of a `Patch`.
METHODS: dict[str, ModuleType] = {"delaunay": delaunay, "voronoi": voronoi}


def ball_volume(radius: float) -> float:
    return 4 / 3 * np.pi * radius**3


class Averages:
    """Collects the rows of a `Layout` from the patches of a sweep."""

    def __init__(self, centres: Centres, radii: Sequence[float], layout: RowLayout) -> None:
        self._method, self._layout, self._radii = METHODS[layout.request.method], layout, radii
        # At radius 0 the sum is over whole tetrahedra. A column of ones gives their volume.
        self._unsmoothed = 0 in radii
        width = 4 * (len(layout.columns) + 1) if self._unsmoothed else layout.width
        self._sums = Sums(centres, [radius or SLACK for radius in radii], width)

    def add(self, patch: Patch) -> None:
        if self._unsmoothed:
            patch = patch._replace(values=np.pad(patch.values, ((0, 0), (0, 1)), constant_values=1))
        for elements in self._method.elements(patch, self._layout.means or self._unsmoothed):
            self._sums.add(elements)

    def finish(self, tessellation: BlockTessellation) -> list[np.ndarray]:
        results, count = self._sums.finish(tessellation.comm), len(self._layout.columns)
        for radius, rows in zip(self._radii, results, strict=True):
            with np.errstate(invalid="ignore"):
                rows /= ball_volume(radius) if radius else rows[-1].copy()
            if self._unsmoothed:
                rows[3 * count : 4 * count] = rows[3 * count + 3 : -1].copy()
        return results


def averages(
    tessellation: BlockTessellation, centres: Centres, radii: Sequence[float], layout: RowLayout
) -> list[np.ndarray]:
    """The rows of the layout for each radius. Collective."""
    method = layout.request.method
    if "density" in layout.request.quantities:
        add_density(tessellation, method)
    sums, region = Averages(centres, radii, layout), centres.region(max(radii))
    is_voronoi = METHODS[method].IS_VORONOI
    title = "Averaging over the tessellation"
    tessellation.sweep(Sweep(title, sums.add, layout.columns, voronoi=is_voronoi, region=region))
    return sums.finish(tessellation)


def site_volumes(tessellation: BlockTessellation, method: str) -> np.ndarray:
    """The volume that each of this rank's sites stands for. Collective."""
    volumes, module = np.empty(len(tessellation.particles)), METHODS[method]

    def work(patch: Patch) -> None:
        volumes[patch.first + patch.start : patch.first + patch.stop] = module.site_volumes(patch)

    tessellation.sweep(Sweep("Finding volumes", work, stars=True, voronoi=module.IS_VORONOI))
    return volumes


def add_density(tessellation: BlockTessellation, method: str) -> None:
    """Give the sites a column of their density (Schaap & van de Weygaert 2000). Collective."""
    particles, name = tessellation.particles, density_column(method)
    if name not in particles.columns:
        volumes = site_volumes(tessellation, method)
        particles.columns[name] = particles.column("mass", slice(None)) / volumes
