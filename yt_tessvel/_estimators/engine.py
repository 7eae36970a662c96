"""The engine: it holds the particles and their tessellation, and answers requests about them."""

import math
import zlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .._errors import option
from .._runtime.communicator import Communicator
from .._runtime.kernel_cache import cache_folder, is_cold
from .._runtime.resources import Budget
from . import gaussian_points, spectra
from .box import Box
from .centres import Centres, GridCentres, ScatteredCentres
from .job import Job, LoadedParticles
from .methods import METHODS
from .particles.loading import load
from .particles.selection import cells_across
from .particles.source import VELOCITY_ERRORS, Source
from .reporter import Reporter
from .request import Grid, Measurement, Points, Request
from .rows import RowLayout
from .run import run
from .tessellation import BlockTessellation
from .tessellation_arrays import Tessellation
from .windows import WINDOWS
from .windows.protocol import inside_hull

#: Bytes per particle while they are read and sorted, and in the arrays of `tessellation()`.
_PARTICLE_BYTES, _TESSELLATION_BYTES = 52, 750
_MORE_MEMORY = "use more memory, or more MPI ranks on more nodes"

_MOST_BOXES = 20
_SMALLEST = 1e-11  # of the box; coordinates are rounded to 1e-15 of it


class Engine:
    """Reads the particles at first use, and keeps them for later requests.

    With an MPI communicator, making an engine and calling any of its methods is collective.
    """

    def __init__(
        self,
        box: Box,
        source: Source,
        *,
        thin: float | None = None,
        workers: int | None = None,
        memory_limit: int | None = None,
        mpi_comm: Any = None,
        reporter: Reporter | None = None,
    ) -> None:
        self._box = box
        self._source, self._thin, self._reporter = source, thin, reporter or Reporter()
        if mpi_comm is None:
            self._comm = Communicator(workers)
        else:
            from .._runtime.mpi import MPICommunicator  # mpi4py is optional

            self._comm = MPICommunicator(mpi_comm, workers)
        self._budget = Budget(memory_limit, self._comm.memory)
        self._loaded: LoadedParticles | None = None
        self._extras: tuple[str, ...] = ()
        self._described = False

    def measure(
        self, where: Grid | Points | np.ndarray, request: Request, *, quietly: bool = False
    ) -> list[Measurement]:
        """Return one measurement for each radius, on a grid or at (n, 3) points."""
        with self._comm.together():
            positions, scales = where if isinstance(where, Points) else (where, None)
            count = math.prod(positions.dims) if isinstance(positions, Grid) else len(positions)
            extras = request.columns + VELOCITY_ERRORS * ("theta_noise" in request.quantities)
            radii = list(request.radii)
            if scales is not None and count:
                radii.append(max(radii) * scales.min())
            if self._source.count_hint() is None and not self._box.periodic.all():
                self._particles(extras, 0)  # a tiny region is more likely empty
            for radius in () if quietly else radii:
                _check_radius(radius, self._box, self._reporter)
            size, what = output_bytes(count, request), f"the results at {count:,} centres"
            self._budget.require(
                size, what, "give smaller dims, fewer points or radii, or use save_grid"
            )
            if not count:
                nothing = {
                    name: np.empty((0, *shape)) for name, shape in _layout(request).shapes.items()
                }
                return [Measurement(dict(nothing)) for _ in request.radii]
            loaded = self._particles(extras, size)
            loaded.tessellation.may_keep = request.keep_blocks
            if request.subsample:
                loaded = loaded.subsampled(request.subsample, METHODS[request.method])
            self._require_room(loaded, request.method, size)
            centres: Centres
            if isinstance(positions, Grid):
                centres = GridCentres(loaded.space, positions)
            else:
                centres = ScatteredCentres(loaded.space, loaded.space.snap(positions), scales)
            job = Job(loaded, centres, _layout(request), self._budget)
            if quietly:
                job.reporter = Reporter()
            if isinstance(positions, Grid) or job.window_kind.is_exact:
                return run(job)
            measure, spacing = partial(self.measure, quietly=True), job.spacing * job.space.unit
            room = min(self._comm.allgather(self._budget.left(job.held_bytes)))
            return gaussian_points.measure(
                measure, positions, scales, request, self._box, spacing, room, self._reporter
            )

    def is_defined(self, points: np.ndarray, request: Request) -> np.ndarray:
        """Return whether the window about each of (n, 3) points lies where the field is known."""
        loaded = self._particles(request.columns, 0)
        centres = ScatteredCentres(loaded.space, loaded.space.snap(points))
        job = Job(loaded, centres, _layout(request), self._budget)
        if job.hull is None:
            return np.ones(len(points), bool)
        return inside_hull(job.window, job.hull, max(job.radii))

    def spectra(self, dims: int, method: str) -> spectra.Spectra:
        """Return the power spectra of a periodic box, up to the Nyquist k of `dims` cells."""
        with self._comm.together():
            loaded = self._particles((), 0)
            self._require_room(loaded, method, 0)
            return spectra.measure(loaded, METHODS[method], dims, self._budget)

    def tessellation(self) -> Tessellation:
        """Return the whole tessellation as arrays. The engine must have no MPI communicator."""
        loaded = self._particles(("id",), 0)
        size = loaded.tessellation.particles.total * _TESSELLATION_BYTES
        self._budget.require(
            size, "the whole tessellation", f"take a region, or give {option('thin')}"
        )
        return Tessellation(loaded)

    def _require_room(self, loaded: LoadedParticles, method: str, reserved: float) -> None:
        """Refuse a method whose own arrays do not fit beside the particles and `reserved` bytes."""
        estimator = loaded.estimator(METHODS[method])
        if estimator.nbytes:
            size = loaded.nbytes + estimator.working_bytes + reserved
            what = f"the {METHODS[method].label} of {estimator.sites.total:,} particles"
            self._budget.require(size, what, _MORE_MEMORY)

    def _particles(self, extras: Sequence[str], reserved: float) -> LoadedParticles:
        """Return the particles with these extra columns, and keep `reserved` bytes free."""
        if cache_folder() is None:
            self._reporter.compiling()
            self._reporter.warn(
                "Compiling the kernels, in every run, since no folder can keep them. Set "
                "NUMBA_CACHE_DIR to one that you can write to."
            )
        elif is_cold():
            self._reporter.compiling()
            self._reporter.info("Compiling the kernels. That takes under a minute, and only once.")
        if self._loaded is None or not set(extras) <= set(self._extras):
            self._load(tuple(dict.fromkeys((*self._extras, *extras))), reserved)
        assert self._loaded is not None
        self._loaded.tessellation.may_keep = True
        self._loaded.tessellation.allow(self._budget.left(self._loaded.nbytes + reserved))
        return self._loaded

    def _load(self, extras: tuple[str, ...], reserved: float) -> None:
        """Read the particles. If they come in the same order as before, the blocks still hold."""
        comm, old = self._comm, self._loaded
        if self._thin is not None:
            _check_thin(self._thin, self._box, self._reporter)
        if count := self._source.count_hint():
            size = count * _PARTICLE_BYTES / comm.size + reserved
            what = f"{count:,} particles and the results"
            self._budget.require(size, what, _MORE_MEMORY)
        kept, digest = ({}, None) if old is None else (old.tessellation.kept, _digest(old))
        self._loaded = old = None
        space, everything, sites, counts = load(self._source, self._box, extras, self._thin, comm)
        tessellation = BlockTessellation(space, sites, comm, self._reporter)
        loaded = LoadedParticles(tessellation, everything, self._source)
        if all(comm.allgather(digest is not None and digest == _digest(loaded))):
            tessellation.kept = kept
        if not self._described:
            self._describe(loaded, *counts)
        self._loaded, self._extras, self._described = loaded, extras, True

    def _describe(self, loaded: LoadedParticles, read: int, kept: int) -> None:
        """Say how many particles were lost to thinning and to merging."""
        space, say = loaded.space, self._reporter
        if self._thin is not None:
            cell = space.size * space.unit / cells_across(space, self._thin / space.unit)
            sides = " by ".join(dict.fromkeys(map(say.length, cell)))
            say.info(f"Thinning with cells of {sides} keeps {kept:,} of {read:,} particles.")
        if merged := kept - loaded.tessellation.particles.total:
            say.info(f"{merged:,} particles coincide with others, and are merged with them.")


def _layout(request: Request) -> RowLayout:
    return RowLayout(request, METHODS[request.method], WINDOWS[request.window])


def output_bytes(centres: int, request: Request) -> int:
    """Return the memory that the answer to a request takes while it is made."""
    return _layout(request).nbytes(centres, on_mesh=request.tolerance is not None)


def _digest(loaded: LoadedParticles) -> int:
    """Return a checksum of the tessellated particles' positions, in their order."""
    return zlib.crc32(loaded.tessellation.particles.tree.points.reshape(-1).data)


def _check_radius(radius: float, box: Box, reporter: Reporter) -> None:
    """Refuse a radius that is many boxes long, or lost in the rounding of coordinates."""
    sides = box.right - box.left
    wrapped = np.maximum(radius / sides[box.periodic], 1)
    # The work grows with the number of periodic images in a ball.
    if radius > _MOST_BOXES * sides.max() or math.prod(wrapped) > _MOST_BOXES**3:
        raise ValueError(
            f"a radius of {reporter.length(radius)} is {radius / sides.min():.4g} times the "
            f"box's shortest side of {reporter.length(sides.min())}, and the limit is "
            f"{_MOST_BOXES} boxes; check the radius and its unit"
        )
    if 0 < radius < _SMALLEST * sides.max():
        raise ValueError(
            f"a radius of {reporter.length(radius)} is {radius / sides.max():.2g} of the box, and "
            f"the limit is {_SMALLEST:g}; check its unit, or give 0 for the unsmoothed field"
        )


def _check_thin(cell: float, box: Box, reporter: Reporter) -> None:
    """Refuse a thinning cell that is larger than the box, or tiny beside it."""
    cells = (box.right - box.left).max() / cell
    if not 0.5 < cells < 1e6:
        raise ValueError(
            f"a cell of {reporter.length(cell)} for {option('thin')} gives {cells:.3g} cells "
            "across the box, which must be from 1 to a million; check its unit"
        )
