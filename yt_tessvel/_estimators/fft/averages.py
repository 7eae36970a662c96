"""The FFT path: sample a method's field, filter it by FFT, check it, and refine the mesh."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np

from ..._runtime.garbage import release_freed_memory
from .. import costs, fourier
from ..centres import GridCentres
from ..fourier import Filter
from ..job import Job
from ..mesh import TILE_TAPER, Mesh
from ..particles.store import Particles, Weigher
from ..request import Measurement
from .error_check import Check, Errors

_ATTEMPTS = 6
#: The fewest and the most passes of a mesh that is interlaced.
_PASSES = 7, 31
#: A mesh that is searched starts finer by this factor, since a second try is then dear.
_FINER = 1.1
#: If it misses the tolerance by less than this factor, its cells' middles are searched too.
_NEAR_MISS = 1.5


class FFTPath:
    """Averages on a grid by filtering a mesh, which is refined until the tolerance is met."""

    #: The last mesh that was tried, which after a successful `run` is the one that was used.
    mesh: Mesh

    def __init__(self, job: Job) -> None:
        self._job, self._threads, self._window = job, job.threads, job.window
        self._centres = cast(GridCentres, job.centres)
        self._estimator = job.estimator
        self._layout = job.layout

    def nbytes(self, mesh: Mesh) -> float:
        """Return the most memory that a mesh needs, with the results but not the particles.

        Each column's samples are freed once they are transformed, while the results fill.
        """
        samples, series, smooth = self._sample_bytes(mesh), 8 * mesh.size, self._filters(mesh)[0]
        rest = samples - 4 * mesh.size + series
        results = self._layout.nbytes(self._centres.count, on_mesh=True)
        if self._layout.needs_only_divergence:
            modes = len(self._job.radii) * smooth.nbytes
            return max(samples + series, rest + modes, modes + smooth.copy_bytes + results)
        return max(samples + series, rest + smooth.nbytes + smooth.copy_bytes + results)

    def first_mesh(self, tolerance: float) -> Mesh:
        """Return the mesh that meets a tolerance on a typical snapshot."""
        steps, power = self._estimator.resolution
        steps = self._window.steps_per_radius(max(steps * (tolerance / 0.01) ** power, 3))
        mesh = self._mesh(step := min(self._job.radii) / steps)
        return self._mesh(step / _FINER) if costs.is_searched(self._job, mesh) else mesh

    def run(self, admits: Callable[[Mesh], bool]) -> list[Measurement] | None:
        """Return the results, or None if no admitted mesh meets the tolerance."""
        job, tolerance = self._job, self._job.request.tolerance
        assert tolerance is not None
        mesh = self.first_mesh(tolerance)
        checks: list[Check] = []
        for _ in range(_ATTEMPTS):
            if not admits(mesh):
                break
            if not checks:  # finer meshes lie within the first
                job.near = job.neighbourhood(mesh)
            self.mesh = mesh
            if not self._layout.is_wanted:  # the mesh serves only for `densities`
                return [Measurement({}, mesh=self._cells) for _ in job.radii]
            self._make_room(mesh)
            checks = checks or [Check(job, radius) for radius in job.radii]
            rows, errors = self._checked(mesh, checks, tolerance)
            if (worst := max(error.bound for error in errors)) < tolerance:
                return [
                    self._measurement(*one) for one in zip(job.radii, rows, errors, strict=True)
                ]
            del rows
            job.reporter.info(
                f"A mesh of {self._cells} cells leaves an error in theta of up to "
                f"{min(worst, 1):.2g} of its rms, over the tolerance of {tolerance:g}."
            )
            mesh = self._refined(mesh, worst / tolerance)
        return None

    def densities(self, particles: Particles, weigh: Weigher, width: int) -> list[np.ndarray]:
        """Return, for each radius, the filtered density of the particles' weights."""
        threads, mesh, filters = self._threads, self.mesh, self._filters(self.mesh)
        spline = 2 if self._job.window_kind.is_exact else 4  # where only `sampling` comes this way
        results = [np.empty((width, *self._centres.shape)) for _ in filters]
        for column in range(width):
            slab = mesh.deposit(particles, weigh, column, spline, threads, fourier.zero_nodes(mesh))
            series = fourier.transform(mesh, slab, threads, spline)
            del slab
            for rows, smooth in zip(results, filters, strict=True):
                smooth.apply(series, rows[column])
            del series
        return results

    @property
    def _cells(self) -> int:
        """The mesh's steps along the longest side of the box."""
        return round(self._job.space.size.max() / self.mesh.steps.max())

    def _mesh(self, step: float) -> Mesh:
        as_tile = () if self._job.is_alone else (TILE_TAPER, self._centres.steps)
        return Mesh.covering(self._job.space, self._job.region, step, *as_tile)

    def _refined(self, mesh: Mesh, excess: float) -> Mesh:
        """Return the mesh to try after one whose error is so many times the tolerance.

        An error well above the usual mostly comes from a jump along a plane of nodes. Shifted
        passes cure that more cheaply than a smaller step.
        """
        if self._estimator.can_interlace and 2 * mesh.passes < _PASSES[1] and excess > 1.25:
            passes = max(3, 1.5 * mesh.passes) * excess
            return mesh._replace(passes=math.ceil(np.clip(passes, *_PASSES)))
        finer = np.clip((1.2 * excess) ** self._estimator.resolution[1], 0.25, 0.8)
        return self._mesh(mesh.steps.max() * finer)._replace(passes=mesh.passes)

    def _filters(self, mesh: Mesh) -> list[Filter]:
        transform, radii = self._window.transform, self._job.radii
        return [Filter(mesh, self._centres, transform, radius, self._threads) for radius in radii]

    def _sample_bytes(self, mesh: Mesh) -> float:
        return 4 * mesh.size * len(self._layout.columns)

    def _make_room(self, mesh: Mesh) -> None:
        """Tell the tessellation what it may hold while the mesh is sampled, and after."""
        job = self._job
        during = self._sample_bytes(mesh)
        job.near.make_room(job.reserved + during, self.nbytes(mesh) - during)

    def _checked(
        self, mesh: Mesh, checks: Sequence[Check], tolerance: float
    ) -> tuple[list[np.ndarray], list[Errors]]:
        """Return the rows and their errors for each radius.

        A finer mesh would waste all that was searched for. The mean with a mesh that is shifted by
        half a step wastes nothing, and cancels the strongest aliases.
        """
        job, rows = self._job, self._filtered(mesh, checks)
        errors = list(map(Check.errors, checks, rows))
        size = job.near.particle_bytes + self.nbytes(mesh) + sum(one.nbytes for one in rows)
        is_near = 1 <= max(error.bound for error in errors) / tolerance < _NEAR_MISS
        if is_near and size <= job.room and costs.is_searched(job, mesh):
            shifted = self._filtered(mesh._replace(origin=mesh.origin + mesh.steps / 2), checks)
            for one, other in zip(rows, shifted, strict=True):
                one += other
                one /= 2
            errors = list(map(Check.errors, checks, rows))
        return rows, errors

    def _filtered(self, mesh: Mesh, checks: Sequence[Check]) -> list[np.ndarray]:
        """Return the (rows, centres) for each radius, and give the checks their references."""
        pairs = zip(checks, self._job.radii, strict=True)
        coarseness = mesh.steps.max() / min(self._job.radii)
        probes = {check: p for check, radius in pairs if (p := check.probe(coarseness * radius))}
        asked, sampled = (mesh, self._layout.columns, list(probes.values())), None
        if costs.is_searched(self._job, mesh):
            from . import search  # whose kernel most jobs do without

            sampled = search.sample(self._job.near, *asked)
        sampled = sampled or self._job.near.sample(*asked)
        for check, reference in zip(probes, sampled.references, strict=True):
            check.take(reference, sampled.are_exact)
        if not self._job.is_alone:
            release_freed_memory()  # that of the blocks, before the transforms take theirs
        if self._layout.needs_only_divergence:
            results = self._divergences(mesh, sampled.slabs)
        else:
            results = self._all_rows(mesh, sampled.slabs, sampled.offsets)
        return [rows.reshape(len(rows), -1) for rows in results]

    def _columns(self, slabs: list[np.ndarray]) -> Iterator[int]:
        """Yield the number of each column, and report the progress."""
        count = len(slabs)
        for column in range(count):
            self._job.reporter.progress("Filtering", column, count)
            yield column
        self._job.reporter.progress("Filtering", count, count)

    def _all_rows(
        self, mesh: Mesh, slabs: list[np.ndarray], offsets: np.ndarray
    ) -> list[np.ndarray]:
        """Return the layout's rows for each radius, and free the slabs."""
        filters, layout = self._filters(mesh), self._layout
        results = [np.empty((layout.width, *self._centres.shape)) for _ in filters]
        for column in self._columns(slabs):
            series = fourier.transform(mesh, slabs.pop(0), self._threads)
            for rows, smooth in zip(results, filters, strict=True):
                for axis in range(3):
                    smooth.apply(series, rows[3 * column + axis], axis)
                if layout.means:
                    smooth.apply(series, mean := rows[3 * len(offsets) + column])
                    mean += offsets[column]
            del series
        return results

    def _divergences(self, mesh: Mesh, slabs: list[np.ndarray]) -> list[np.ndarray]:
        """Return one row, ∇·v, for each radius, and free the slabs."""
        filters = self._filters(mesh)
        sums = [smooth.zeros() for smooth in filters]
        for axis in self._columns(slabs):
            series = fourier.transform(mesh, slabs.pop(0), self._threads)
            for k, smooth in enumerate(filters):
                smooth.add(series, sums[k], axis)
            del series
        results = [np.empty((1, *self._centres.shape)) for _ in filters]
        for rows, smooth in zip(results, filters, strict=True):
            smooth.evaluate(sums.pop(0), rows[0])
        return results

    def _measurement(self, radius: float, rows: np.ndarray, errors: Errors) -> Measurement:
        """Return the result for one radius, and log its errors."""
        job = self._job
        if found := ", ".join(f"{name} {error:.2g}" for name, error in errors.measured.items()):
            job.reporter.info(f"Measured errors over the rms at {job.length(radius)}: {found}.")
        if self._layout.needs_only_divergence:
            rows /= job.space.unit
            values = {"divergence": rows.reshape(self._centres.shape)}
        else:
            values = self._layout.named(rows, self._centres.shape, job.space.unit)
        return Measurement(values, errors.measured, self._cells)
