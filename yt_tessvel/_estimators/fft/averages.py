"""The FFT path: sample a method's field, filter it by FFT, check it, and refine."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from scipy.fft import next_fast_len

from ..._geometry.space import Space
from .. import costs
from ..centres import GridCentres
from ..job import Job
from ..methods.protocol import SamplingEstimator
from ..particles.store import Particles, Weigher
from ..request import Measurement
from . import fourier
from .error_check import Check
from .mesh import Mesh
from .rasterize import OFFSETS

_ATTEMPTS = 5


def mesh_bytes(nodes: int, columns: int) -> int:
    """Float32 samples of each column, and the modes of one."""
    return nodes * (4 * columns + 12)


def mesh_for(space: Space, region: np.ndarray, step: float) -> Mesh:
    """One that covers a region with room to fade out, or wraps where that takes fewer nodes."""
    margin = (fourier.TAPER + 2) * step
    low = np.where(space.periodic, region[:3], np.clip(region[:3], 0, space.size)) - margin
    high = np.where(space.periodic, region[3:], np.clip(region[3:], 0, space.size)) + margin
    wraps = space.periodic & (high - low >= space.size)
    low, width = np.where(wraps, 0, low), np.where(wraps, space.size, high - low)
    least = np.clip(np.ceil(width / step), 4, 2**30).astype(int)
    nx, ny, nz = (next_fast_len(n) for n in least.tolist())
    steps = width / (nx, ny, nz)
    return Mesh(space, low + OFFSETS * steps, steps, (nx, ny, nz), wraps)


class FFTPath:
    """Averages on a grid by filtering a mesh, which is refined until the tolerance is met."""

    #: The mesh that met the tolerance.
    mesh: Mesh

    def __init__(self, job: Job) -> None:
        self._job, self._comm, self._window = job, job.comm, job.fourier_window
        self._centres = cast(GridCentres, job.centres)
        self._estimator = cast(SamplingEstimator, job.estimator)
        transform = self._window.transform
        self._filters = [fourier.Filter(self._centres, transform, radius) for radius in job.radii]

    def cost(self, mesh: Mesh) -> float:
        """Return the rough seconds on one core that a mesh takes."""
        share = min(mesh.size * mesh.steps.prod() / mesh.space.volume, 1)
        particles = int(share * self._estimator.sites.total)
        return costs.mesh(mesh.size, particles, self._centres.count, len(self._filters))

    def nbytes(self, mesh: Mesh) -> float:
        """Return a rank's memory for a mesh. Summing by matrices takes two more sets of modes."""
        copies = 0 if self._filters[0].folds(mesh).all() else 16 * mesh.size
        return (mesh_bytes(mesh.size, len(self._job.layout.columns)) + copies) / self._comm.size

    def first_mesh(self, tolerance: float) -> Mesh:
        """Return the mesh that meets a tolerance on a typical snapshot."""
        steps, power = self._estimator.resolution
        steps = self._window.steps_per_radius(max(steps * (tolerance / 0.01) ** power, 3))
        return self._mesh(min(self._job.radii) / steps)

    def run(self, admits: Callable[[Mesh], bool]) -> list[Measurement] | None:
        """Return the results, or None if no admitted mesh meets the tolerance. Collective."""
        job, tolerance = self._job, self._job.request.tolerance
        assert tolerance is not None
        mesh = self.first_mesh(tolerance)
        checks: list[Check] = []
        for _ in range(_ATTEMPTS):
            if not admits(mesh):
                break
            self._make_room(mesh)
            if not checks or not job.window_kind.is_exact:  # a mixture of top-hats sharpens too
                step = mesh.steps.max() / min(job.radii)
                checks = [Check(job, radius, step * radius) for radius in job.radii]
            rows = self._filtered(mesh, checks)
            errors = [check.errors(one) for check, one in zip(checks, rows, strict=True)]
            worst = max(error.bound for error in errors)
            if worst < tolerance:
                self.mesh, cells = mesh, round(job.space.size.max() / mesh.steps.max())
                for radius, error in zip(job.radii, errors, strict=True):
                    found = ", ".join(f"{name} {e:.2g}" for name, e in error.measured.items())
                    text = f"Measured errors over the rms at {job.length(radius)}: {found}."
                    job.reporter.info(text)
                pairs = zip(rows, errors, strict=True)
                return [Measurement(job.named(one), error.measured, cells) for one, error in pairs]
            del rows
            job.reporter.info(
                f"A mesh of {max(mesh.shape)} cells leaves an error in theta of up to "
                f"{worst:.2g}, over the tolerance of {tolerance:g}."
            )
            finer = np.clip((1.2 * worst / tolerance) ** self._estimator.resolution[1], 0.25, 0.8)
            mesh = self._mesh(mesh.steps.max() * finer)
        return None

    def densities(self, particles: Particles, weigh: Weigher, width: int) -> list[np.ndarray]:
        """Return, for each radius, the filtered density of the particles' weights. Collective."""
        comm, mesh = self._comm, self.mesh
        spline = 2 if self._job.window_kind.is_exact else 4  # where only `sampling` comes this way
        results = [np.empty((width, *self._centres.shape)) for _ in self._filters]
        for column in range(width):
            slab = mesh.deposit(particles, weigh, column, spline, comm)
            series = fourier.transform(mesh, slab, comm, spline)
            del slab
            for rows, smooth in zip(results, self._filters, strict=True):
                rows[column] = smooth(series, comm)
                comm.allreduce(rows[column])
        return results

    def _mesh(self, step: float) -> Mesh:
        region = self._centres.region(self._window.reach(max(self._job.radii)))
        return mesh_for(self._job.space, region, step)

    def _make_room(self, mesh: Mesh) -> None:
        """Tell the tessellation what it may hold while the mesh is sampled, and after."""
        job = self._job
        during = job.loaded.nbytes + 4 * mesh.size * len(job.layout.columns) / self._comm.size
        later = job.held_bytes + self.nbytes(mesh) - during
        job.loaded.tessellation.allow(job.budget.left(during), later)

    def _filtered(self, mesh: Mesh, checks: Sequence[Check]) -> list[np.ndarray]:
        """Return the layout's rows for each radius, and give the checks their references."""
        layout, comm, reporter = self._job.layout, self._comm, self._job.reporter
        probes = {check: check.probe for check in checks if check.probe}
        slabs, offsets, references, _ = self._estimator.sample(
            mesh, layout.columns, list(probes.values())
        )
        for check, reference in zip(probes, references, strict=True):
            check.take(reference)
        results = [np.empty((layout.width, *self._centres.shape)) for _ in self._filters]
        for column, offset in enumerate(offsets):
            reporter.progress("Filtering", column, len(offsets))
            series = fourier.transform(mesh, slabs.pop(0), comm)
            for rows, smooth in zip(results, self._filters, strict=True):
                for axis in range(3):
                    rows[3 * column + axis] = smooth(series, comm, axis)
                if layout.means:
                    rows[3 * len(offsets) + column] = smooth(series, comm) + offset / comm.size
            del series
        reporter.progress("Filtering", len(offsets), len(offsets))
        for rows in results:
            comm.allreduce(rows)
        return [rows.reshape(layout.width, -1) for rows in results]
