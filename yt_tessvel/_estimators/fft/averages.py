"""The mesh path: sample the tessellation's field, filter it by FFT, check it, and refine."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ..._geometry.hull import Hull
from ..._geometry.space import Space
from .. import costs
from ..centres import GridCentres
from ..exact.particle_sums import Weigher
from ..particles.store import Particles
from ..request import Request
from ..rows import RowLayout
from ..tessellation.blocks import BlockTessellation, Patch
from . import error_check as accuracy
from . import fourier
from .mesh import Mesh
from .rasterize import OFFSETS, sample

#: For each method: R/step for an error of 1% in θ, and the power of the error that it goes with.
_RESOLUTION = {"delaunay": (8.0, -0.55), "voronoi": (12.0, -0.67)}
_GAUSSIAN_WIDTH = 2.2  # the top-hat radius that smooths about as much, in deviations
_ATTEMPTS = 5


def mesh_bytes(nodes: int, columns: int) -> int:
    """Float32 samples of each column, and the modes of one."""
    return nodes * (4 * columns + 12)


def first_step(request: Request, radius: float, tolerance: float) -> float:
    cells, power = _RESOLUTION[request.method]
    cells = max(cells * (tolerance / 0.01) ** power, 3)
    return radius / (max(cells / _GAUSSIAN_WIDTH, 2.5) if request.window == "gaussian" else cells)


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


class MeshResult(NamedTuple):
    mesh: Mesh
    #: For each radius.
    rows: list[np.ndarray]
    errors: list[dict[str, float]]


class MeshPath:
    """`admit` says whether a lattice is worth using, and makes room for it if so."""

    def __init__(
        self,
        tessellation: BlockTessellation,
        centres: GridCentres,
        radii: Sequence[float],
        layout: RowLayout,
    ) -> None:
        self._tessellation, self._centres, self._radii, self._layout = (
            tessellation,
            centres,
            radii,
            layout,
        )
        self._request, self._comm = layout.request, tessellation.comm
        window = fourier.gaussian if self._request.window == "gaussian" else fourier.tophat
        self._filters = [fourier.Filter(centres, window, radius) for radius in radii]

    def cost(self, mesh: Mesh) -> float:
        share = min(mesh.size * mesh.steps.prod() / mesh.space.volume, 1)
        particles = int(share * self._tessellation.particles.total)
        return costs.mesh(mesh.size, particles, self._centres.count, len(self._radii))

    def nbytes(self, mesh: Mesh) -> float:
        """For each rank. Summing by matrices takes two more copies of the modes."""
        copies = 0 if self._filters[0].folds(mesh).all() else 16 * mesh.size
        return (mesh_bytes(mesh.size, len(self._layout.columns)) + copies) / self._comm.size

    def first_mesh(self, tolerance: float) -> Mesh:
        return self._mesh(first_step(self._request, min(self._radii), tolerance))

    def run(
        self, tolerance: float, hull: Hull | None, admit: Callable[[Mesh], bool]
    ) -> MeshResult | None:
        """None if no lattice that is admitted meets the tolerance. Collective."""
        request, mesh = self._request, self.first_mesh(tolerance)
        checks: list[accuracy.Check] = []

        def add_to_checks(patch: Patch) -> None:
            for check in checks:
                check.add(patch)

        for _ in range(_ATTEMPTS):
            if not admit(mesh):
                break
            if not checks or request.window == "gaussian":  # whose reference sharpens too
                steps = [mesh.steps.max() * radius / min(self._radii) for radius in self._radii]
                checks = [
                    accuracy.Check(self._centres, hull, request, radius, step)
                    for radius, step in zip(self._radii, steps, strict=True)
                ]
            rows = self._filtered(mesh, add_to_checks)
            errors = [
                check.errors(self._tessellation, one)
                for check, one in zip(checks, rows, strict=True)
            ]
            worst = max(error.bound for error in errors)
            if worst < tolerance:
                return MeshResult(mesh, rows, [error.measured for error in errors])
            del rows
            self._tessellation.reporter.info(
                f"A mesh of {max(mesh.shape)} cells leaves an error in theta of up to "
                f"{worst:.2g}, over the tolerance of {tolerance:g}."
            )
            finer = np.clip((1.2 * worst / tolerance) ** _RESOLUTION[request.method][1], 0.25, 0.8)
            mesh = self._mesh(mesh.steps.max() * finer)
        return None

    def densities(
        self, mesh: Mesh, particles: Particles, weigh: Weigher, width: int, spline: int
    ) -> list[np.ndarray]:
        """For each radius, the filtered density of some weights of the particles. Collective."""
        comm, results = self._comm, [np.empty((width, *self._centres.shape)) for _ in self._radii]
        for column in range(width):
            slab = mesh.deposit(particles, weigh, column, spline, comm)
            series = fourier.transform(mesh, slab, comm, spline)
            del slab
            for rows, smooth in zip(results, self._filters, strict=True):
                rows[column] = smooth(series, comm)
                comm.allreduce(rows[column])
        return results

    def _mesh(self, step: float) -> Mesh:
        region = self._centres.region(accuracy.reach(self._request, max(self._radii)))
        return mesh_for(self._tessellation.space, region, step)

    def _filtered(self, mesh: Mesh, also: Callable[[Patch], None]) -> list[np.ndarray]:
        layout, comm = self._layout, self._comm
        slabs, offsets = sample(
            self._tessellation, mesh, self._request.method, layout.columns, also
        )
        results = [np.empty((layout.width, *self._centres.shape)) for _ in self._radii]
        for column, offset in enumerate(offsets):
            self._tessellation.reporter.progress("Filtering", column, len(offsets))
            series = fourier.transform(mesh, slabs.pop(0), comm)
            for rows, smooth in zip(results, self._filters, strict=True):
                for axis in range(3):
                    rows[3 * column + axis] = smooth(series, comm, axis)
                if layout.means:
                    rows[3 * len(offsets) + column] = smooth(series, comm) + offset / comm.size
            del series
        self._tessellation.reporter.progress("Filtering", len(offsets), len(offsets))
        for rows in results:
            comm.allreduce(rows)
        return [rows.reshape(layout.width, -1) for rows in results]
