"""The phase-space sheet: the mass-weighted mean velocity of the dark matter's streams.

Tetrahedra that filled space at the start are carried along with the particles. Each is one stream,
with a constant density and a linear velocity (Abel, Hahn & Kaehler 2012; Shandarin, Habib &
Heitmann 2012). Where they overlap, the velocity is their mean by mass (Hahn, Angulo & Abel 2015).
"""

import math
import weakref
from collections.abc import Sequence
from functools import cached_property, partial
from typing import cast

import numpy as np

from ...._geometry.sheet import solid_tetrahedra
from ...._runtime.communicator import Services
from ...job import Estimator, Job, Loaded, Neighbourhood, Probe, Sampled
from ...mesh import Mesh
from ...particles.store import VELOCITY
from ...request import Measurement
from ...rows import RowLayout
from ...spheres import reference
from ...windows.elements import Tetrahedra, pad_rows
from .. import METHODS
from . import building, quadrature
from .patches import Patches
from .sampling import PointSums, at_centres, sample_nodes, velocity_at

#: The columns that can be averaged, in the order of `PointSums.means`.
_COLUMNS = (*VELOCITY, "stream_dispersion")
#: Bytes per particle that the sheet keeps, and that it takes besides while it is built: for a
#: lattice that the IDs give, and with initial conditions, which may be a glass.
_LATTICE_BYTES, _GLASS_BYTES = (80, 80), (300, 160)


class Sheet(Estimator):
    """Builds the sheet at first use, and sums its streams at points, on meshes and in windows."""

    resolution = (11.5, -0.65)
    trusted_k = 0.65
    can_interlace = True

    def __init__(self, loaded: Loaded) -> None:
        if not loaded.space.periodic.all():
            raise ValueError(
                "the phase-space sheet needs the whole of a periodic box, since streams come into "
                "a region or an open box from outside; use all the particles, with left_edge and "
                "right_edge for a part of the box, or another method"
            )
        # They keep this estimator, and a cycle would keep both in memory after their last use.
        self._loaded: Loaded = weakref.proxy(loaded)
        self.sites = loaded.everything
        kept, more = _LATTICE_BYTES if loaded.source.initial is None else _GLASS_BYTES
        self.nbytes = kept * self.sites.total / loaded.comm.size
        self.working_bytes = more * (loaded.parent or loaded).everything.total / loaded.comm.size
        self.details: dict[str, str] = {}

    @cached_property
    def _built(self) -> tuple[Patches, building.Start]:
        """The sheet, and how its particles started. Asking for it first is collective."""
        loaded = self._loaded
        if loaded.parent is None:
            patches, start = building.build(loaded)
        else:
            whole = cast(Sheet, loaded.parent.estimator(METHODS["sheet"]))
            patches, start = building.build_part(loaded, whole._built[1])
        loaded.reporter.info(f"The phase-space sheet is built on {start.description}.")
        self.details["sheet"], self.working_bytes = start.description, 0
        return patches, start

    @property
    def _patches(self) -> Patches:
        return self._built[0]

    def prepare(self, layout: RowLayout | None) -> Services:
        patches = self._patches
        if layout is not None and layout.is_wanted and 0 in layout.request.radii:
            patches.need_slopes()
        return {"patch": patches.own.__getitem__}

    def averages(self, job: Job) -> list[Measurement]:
        patches, layout, results = self._patches, job.layout, []
        # Which of the sheet's values go in the layout's rows. The dispersion's gradient has rows
        # there too, which nothing reads.
        count = len(layout.columns)
        kept = [*range(9), *[0] * (3 * count - 9), *range(9, 9 + count)][: layout.width]

        def values(sums: PointSums) -> np.ndarray:
            return np.hstack([sums.gradient(), sums.means()]).T[kept]

        for radius in job.radii:
            if radius:
                rows, errors = self._in_balls(job, radius, kept)
            else:
                rows = at_centres(patches, job.near, job.centres, values, len(kept), True)
                errors = None
            if layout.means:
                rows[3 * count : 3 * count + 3] += patches.drift[:, None]
            results.append(Measurement(job.named(rows), errors))
        return results

    def separate(self, job: Job) -> list[dict[str, np.ndarray]]:
        if job.layout.quantities.isdisjoint(job.method.separate):
            return [{} for _ in job.radii]
        rows = self._in_windows(job, [radius for radius in job.radii if radius])
        if 0 in job.radii:
            rows[0] = at_centres(self._patches, job.near, job.centres, _density_and_number, 2)
        shaped = (rows[radius].reshape(2, *job.centres.shape) for radius in job.radii)
        return [{"density": mass / job.space.unit**3, "streams": count} for mass, count in shaped]

    def sample(
        self,
        near: Neighbourhood,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        patches, which = self._patches, [_COLUMNS.index(name) for name in columns]
        velocity, step = partial(velocity_at, patches), float(mesh.steps.max())
        references = [reference(velocity, near, probe, step) for probe in probes]
        share = math.sqrt(mesh.size * mesh.steps.prod() / mesh.space.volume)
        spacing = self.sites.spacing * (1 if mesh.wraps.all() else share) if with_spacing else None
        offsets = np.append(patches.drift, 0)[which]
        slabs = sample_nodes(patches, near, mesh, which)
        return Sampled(slabs, offsets, references, spacing, are_exact=False)

    def _in_balls(
        self, job: Job, radius: float, kept: list[int]
    ) -> tuple[np.ndarray, dict[str, float] | None]:
        """Return the averages over balls, to the job's tolerance, and their errors."""
        tolerance = job.request.tolerance
        assert tolerance is not None
        found = quadrature.within_tolerance(
            self._patches, job.near, job.centres, radius, kept, tolerance
        )
        errors = ", ".join(f"{name} {error:.2g}" for name, error in found.errors.items())
        job.reporter.info(f"Measured errors over the rms at {job.length(radius)}: {errors}.")
        return found.rows, found.errors

    def _in_windows(self, job: Job, radii: list[float]) -> dict[float, np.ndarray]:
        """Return, for each radius, the mean density and number of streams in each window."""
        if not radii:
            return {}
        window, patches = job.window, self._patches
        sums = window.accumulator(radii, 2)

        def work(number: int) -> None:
            patch = patches.patch(number)
            points, tets, volumes = solid_tetrahedra(patch.points, patch.tets, max(radii))
            sums.add(
                Tetrahedra(points, tets, pad_rows(np.column_stack([patch.each_mass, volumes])))
            )

        job.near.map("Summing the streams", work, patches.near(job.region).tolist())
        totals = zip(radii, sums.finish(), strict=True)
        return {radius: rows / window.volume(radius) for radius, rows in totals}


def _density_and_number(sums: PointSums) -> np.ndarray:
    return np.array([sums.density, sums.number])
