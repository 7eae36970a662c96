"""The phase-space sheet: the mass-weighted mean velocity of the dark matter's streams.

Tetrahedra that filled space at the start are carried along with the particles. Each is one stream,
with a constant density and a linear velocity (Abel, Hahn & Kaehler 2012; Shandarin, Habib &
Heitmann 2012). Where they overlap, the velocity is their mean by mass (Hahn, Angulo & Abel 2015).
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from ..._geometry.sheet.tetrahedra import solid_tetrahedra
from ..centres import Batch, Centres, ScatteredCentres
from ..exact.elements import Tetrahedra, pad_rows
from ..fft.mesh import Mesh
from ..job import Job
from ..loaded import LoadedParticles
from ..particles.store import VELOCITY
from ..request import Measurement
from ..sheet import building, quadrature
from ..sheet.nodes import sample_nodes
from ..sheet.patches import Patch, Patches
from ..sheet.points import PointSums, batches, sums_at
from . import METHODS
from .protocol import Probe, Sampled, SamplingEstimator

#: The columns that can be averaged, in the order of `PointSums.means`.
_COLUMNS = (*VELOCITY, "stream_dispersion")
#: Points on a probe's sphere for each square of a mesh step. Their error is then about a third of
#: the mesh's, and adds 5% to it.
_OVERSAMPLING = 4
#: Bytes per particle that the sheet keeps, and that it takes besides while it is built: for a
#: lattice that the IDs give, and with initial conditions, which may be a glass.
_LATTICE_BYTES, _GLASS_BYTES = (80, 80), (300, 160)


class Sheet(SamplingEstimator):
    """Builds the sheet at first use, and sums its streams at points, on meshes and in windows."""

    resolution = (11.5, -0.65)
    trusted_k = 0.65
    can_interlace = True

    def __init__(self, loaded: LoadedParticles) -> None:
        if not loaded.space.periodic.all():
            raise ValueError(
                "the phase-space sheet needs the whole of a periodic box, since streams come into "
                "a region or an open box from outside; use all the particles, with left_edge and "
                "right_edge for a part of the box, or another method"
            )
        self._loaded, self.sites = loaded, loaded.everything
        kept, more = _LATTICE_BYTES if loaded.source.initial is None else _GLASS_BYTES
        self.nbytes = kept * self.sites.total / loaded.comm.size
        self.working_bytes = more * (loaded.parent or loaded).everything.total / loaded.comm.size
        self.details: dict[str, str] = {}

    @cached_property
    def _built(self) -> tuple[Patches, building.Start]:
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

    def averages(self, job: Job) -> list[Measurement]:
        layout, results = job.layout, []
        count, tolerance = len(layout.columns), job.request.tolerance
        for radius in job.radii:
            if radius:
                assert tolerance is not None
                found = quadrature.within_tolerance(
                    self._patches, job.centres, radius, tolerance, layout.means
                )
                rows, errors = found.rows, found.errors
                measured = ", ".join(f"{name} {error:.2g}" for name, error in errors.items())
                job.reporter.info(
                    f"Measured errors over the rms at {job.length(radius)}: {measured}."
                )
            else:
                rows, errors = self._at_points(job.centres, _gradient_and_means, 13, True), None
            rows[9:12] += self._patches.drift[:, None]
            if count > 3:  # the layout has room for the dispersion's gradient, which is never used
                rows = np.insert(rows, [9, 9, 9], 0, axis=0)
            results.append(Measurement(job.named(rows), errors))
        return results

    def separate(self, job: Job) -> list[dict[str, np.ndarray]]:
        if job.request.quantities.isdisjoint(job.method.separate):
            return [{} for _ in job.radii]
        rows = self._in_windows(job, [radius for radius in job.radii if radius])
        if 0 in job.radii:
            rows[0] = self._at_points(job.centres, lambda at: np.array([at.density, at.number]), 2)
        shaped = (rows[radius].reshape(2, *job.centres.shape) for radius in job.radii)
        return [{"density": mass / job.space.unit**3, "streams": count} for mass, count in shaped]

    def sample(
        self,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        patches, which = self._patches, [_COLUMNS.index(name) for name in columns]
        references = [self._reference(probe, float(mesh.steps.max())) for probe in probes]
        spacing = (mesh.space.volume / self.sites.total) ** (1 / 3) if with_spacing else None
        offsets = np.append(patches.drift, 0)[which]
        return Sampled(
            sample_nodes(patches, mesh, which, mesh.passes),
            offsets,
            references,
            spacing,
        )

    def _reference(self, probe: Probe, step: float) -> np.ndarray:
        """Return the gradients in a probe's balls, well within the error of a mesh's step."""
        at, radii = probe.centres, np.array(probe.radii)
        # The errors of the top-hats in a mixture average out, so each needs fewer points.
        share = min(3 * np.square(probe.weights).sum(), 1)
        count = _OVERSAMPLING * 4 * np.pi * share * np.dot(probe.weights, (radii / step) ** 2)
        count = int(np.clip(count, quadrature.FEWEST, quadrature.MOST))
        places = np.tile(at.positions(np.arange(at.count)), (len(radii), 1))
        balls = ScatteredCentres(at.space, places, radii.repeat(at.count) / radii.max())
        rows = quadrature.estimate(self._patches, balls, radii.max(), count).rows
        return rows[quadrature.GRADIENT].reshape(9, len(radii), -1).swapaxes(0, 1)

    def _at_points(
        self,
        centres: Centres,
        values: Callable[[PointSums], np.ndarray],
        width: int,
        with_slopes: bool = False,
    ) -> np.ndarray:
        """Return the (width, centres) values that a function makes of the sums at each centre."""
        patches, rows = self._patches, np.zeros((width, centres.count))
        if with_slopes:
            patches.need_slopes()

        def work(batch: Batch) -> None:
            rows[:, batch[1]] = values(sums_at(patches, batch[0].T, with_slopes))

        patches.run("Finding the streams", work, patches.share(batches(centres)))
        patches.comm.allreduce(rows)
        return rows

    def _in_windows(self, job: Job, radii: list[float]) -> dict[float, np.ndarray]:
        """Return, for each radius, the mean density and number of streams in each window."""
        if not radii:
            return {}
        window, patches = job.window, self._patches
        sums, region = window.accumulator(radii, 2), job.centres.region(window.reach(max(radii)))

        def work(patch: Patch) -> None:
            points, tets, volumes = solid_tetrahedra(patch.points, patch.tets, max(radii))
            sums.add(
                Tetrahedra(points, tets, pad_rows(np.column_stack([patch.each_mass, volumes])))
            )

        near = [patch for patch in patches.own if job.space.meeting(patch.box[None], region)[0]]
        patches.run("Summing the streams", work, near)
        totals = zip(radii, sums.finish(job.comm), strict=True)
        return {radius: rows / window.volume(radius) for radius, rows in totals}


def _gradient_and_means(sums: PointSums) -> np.ndarray:
    return np.hstack([sums.gradient(), sums.means()]).T
