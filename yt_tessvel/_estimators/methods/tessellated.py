"""What the methods that interpolate over the Delaunay or Voronoi tessellation have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._geometry.mesh.raster import Samples, View
from ..._geometry.overlap.integrals import squared_edges
from ..exact import Averages, theta_noise
from ..job import Estimator, Job, Neighbourhood, Probe, Sampled
from ..mesh import Mesh, Rasterizer
from ..particles.buckets import box_around
from ..request import Measurement, Request
from ..rows import RowLayout
from ..tessellation import BlockTessellation, Patch, Sweep
from ..windows import WINDOWS
from ..windows.elements import Elements, Tetrahedra
from ..windows.tophat import TopHat
from . import METHODS

#: The method and the window of a layout that has the velocity's gradient alone.
_PLAIN = METHODS["delaunay"], WINDOWS["tophat"]


class Tessellated(Estimator):
    """Sweeps the tessellation. A subclass says what the field is in one patch of it."""

    #: Whether the patches need closed Voronoi cells. Methods that agree in this share a density.
    is_voronoi: bool

    @abstractmethod
    def elements(self, patch: Patch, means: bool) -> Iterator[Elements]:
        """Yield the patch's elements, with the rows of a `RowLayout` as their weights."""

    @abstractmethod
    def sample_patch(self, patch: Patch, offsets: np.ndarray, view: View, out: Samples) -> int:
        """Write the values, less `offsets`, at the view's nodes, and return how many there are."""

    @abstractmethod
    def boxes(self, patch: Patch) -> np.ndarray:
        """Return (n, 6) boxes that hold all that the patch samples."""

    @abstractmethod
    def patch_volumes(self, patch: Patch) -> np.ndarray:
        """Return the volume that each site of the patch stands for."""

    def narrowed(self, patch: Patch, boxes: np.ndarray, probe: Probe) -> Patch:
        """Return the patch, perhaps without elements that are far from all of a probe's balls."""
        return patch

    def site_volumes(
        self, tessellation: BlockTessellation, region: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the volume that each site stands for, or ∞ if a region does not need it."""
        found = []

        def work(patch: Patch) -> None:
            found.append((patch.sites[patch.start : patch.stop], self.patch_volumes(patch)))

        tessellation.sweep(Sweep("Finding volumes", work, (), True, self.is_voronoi, region))
        volumes = np.full(len(tessellation.around), np.inf)
        for sites, part in found:
            volumes[sites] = part
        return volumes

    def stored_columns(
        self, tessellation: BlockTessellation, columns: Sequence[str], region: np.ndarray | None
    ) -> list[str]:
        """Return the sites' columns that hold the values to interpolate, and derive any missing.

        They need hold only for the elements that meet `region`. The density is each mass over its
        site's volume (Schaap & van de Weygaert 2000).
        """
        density = "density:cells" if self.is_voronoi else "density:tetrahedra"
        if "density" in columns and not tessellation.holds(density, region):
            region = None if tessellation.core is None else region
            volumes = self.site_volumes(tessellation, region)
            masses = tessellation.column("mass", np.arange(len(volumes)))
            tessellation.derived[density] = np.divide(masses, volumes, out=masses), region
        return [density if name == "density" else name for name in columns]

    def averages(self, job: Job) -> list[Measurement]:
        sums = Averages(job.window, job.radii, job.layout, self.elements)
        self._sweep_windows(job, "Averaging over the tessellation", sums.add, job.layout.columns)
        return [Measurement(job.named(rows)) for rows in sums.finish()]

    def separate(self, job: Job) -> list[dict[str, np.ndarray]]:
        found, wanted = super().separate(job), job.layout.quantities
        if "theta_noise" in wanted:
            found = [a | b for a, b in zip(found, theta_noise(job, self.is_voronoi), strict=True)]
        if "density" in wanted and not job.window_kind.is_exact:
            found = [a | b for a, b in zip(found, self._density(job), strict=True)]
        return found

    def _density(self, job: Job) -> list[dict[str, np.ndarray]]:
        """Return the density in a window that is not exact, since samples would miss its peaks."""
        sums = job.window.accumulator(job.radii, 1)

        def work(patch: Patch) -> None:
            for part in self.elements(patch, True):
                if isinstance(part, Tetrahedra):
                    mass = slice(3 - (part.rows.start or 0), None)  # after the gradient
                    slopes = None if part.slopes is None else part.slopes[:, mass]
                    sums.add(Tetrahedra(part.points, part.tets, part.weights[:, mass], slopes))

        self._sweep_windows(job, "Spreading the mass", work, ["density"])
        shape, volume = job.centres.shape, job.space.unit**3
        return [{"density": rows.reshape(shape) / volume} for rows in sums.finish()]

    def _sweep_windows(
        self, job: Job, title: str, work: Callable[[Patch], None], columns: Sequence[str]
    ) -> None:
        """Call `work` on every patch that the job's windows may reach."""
        columns = self.stored_columns(job.near.tessellation, columns, job.region)
        sweep = Sweep(title, work, columns, voronoi=self.is_voronoi, region=job.region)
        sweep.batching = 1 if job.layout.means or self.is_voronoi else 2
        job.near.tessellation.sweep(sweep)

    def sample(
        self,
        near: Neighbourhood,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        """Sweep the tessellation once, to fill the mesh and to average exactly in the probes."""
        region = None if mesh.wraps.all() else mesh.bounds
        offsets = self.sites.means(columns)
        columns = self.stored_columns(near.tessellation, columns, region)
        rasterizer, gradients = Rasterizer(mesh, len(columns)), RowLayout(Request(()), *_PLAIN)
        checks = [
            Averages(TopHat(probe.centres, near.threads), probe.radii, gradients, self.elements)
            for probe in probes
        ]
        integrals: list[float] = []

        def work(patch: Patch) -> None:
            boxes, velocities = self.boxes(patch), patch._replace(values=patch.values[:, :3])
            if not boxes.size:
                return
            for probe, check in zip(probes, checks, strict=True):
                check.add(self.narrowed(velocities, boxes, probe))
            if with_spacing:
                integrals.append(_spacing_integral(patch, mesh))
            rasterizer.add(box_around(boxes), partial(self.sample_patch, patch, offsets))

        sweep = Sweep(
            "Sampling the tessellation", work, columns, voronoi=self.is_voronoi, region=region
        )
        sweep.batching = 1 if self.is_voronoi else 4
        near.tessellation.sweep(sweep)
        references = [np.array(check.finish()) for check in checks]
        spacing = math.sqrt(math.fsum(integrals) / mesh.space.volume) if with_spacing else None
        return Sampled(rasterizer.slabs, offsets, references, spacing)


def _spacing_integral(patch: Patch, mesh: Mesh) -> float:
    """Return the integral of s² over the patch, with s² a tenth of a tetrahedron's squared edges.

    Linear interpolation takes a share (ks)²/6 from the power of a long wave. The effective
    spacing s is the step of a cubic lattice, and grows with the voids of a clustered sample.
    A tetrahedron counts if its first corner lies in the mesh.
    """
    tets = patch.tets
    for axis in np.flatnonzero(~mesh.wraps).tolist():
        steps = mesh.in_steps(patch.points[tets[:, 0], axis], axis)
        tets = tets.compress((steps >= 0) & (steps < mesh.shape[axis]), axis=0)
    return squared_edges(patch.points, tets) / 10
