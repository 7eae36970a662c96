"""The engine: it holds the particles and their tessellation, and answers requests about them."""

import hashlib
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import option
from .._runtime.communicator import Communicator
from .._runtime.kernel_cache import cache_folder, is_cold
from .._runtime.resources import Budget
from . import gaussian_points, rehearsal, tiling
from .box import Box
from .centres import Centres, GridCentres, ScatteredCentres
from .job import Job, Loaded
from .methods import METHODS
from .particles.population import Machine, populations
from .particles.selection import cells_across
from .particles.source import VELOCITY_ERRORS, Source, added, checksums
from .particles.spool import read, require_same_particles
from .reporter import Reporter, quietly
from .request import Grid, Measurement, Points, Request, Tile
from .rows import RowLayout
from .tessellation_arrays import Tessellation
from .windows import WINDOWS
from .windows.protocol import inside_hull

#: Bytes per particle in the arrays of `tessellation()`.
_TESSELLATION_BYTES = 750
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
        scratch: Path | None = None,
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
        with self._comm.together():
            budgets = self._comm.allgather(Budget(memory_limit, self._comm.memory))
        self._budget = min(budgets, key=lambda budget: budget.room)
        self._machine = Machine(self._comm, self._budget, scratch, self._reporter)
        self._loaded: Loaded | None = None
        self._extras: tuple[str, ...] = ()
        self._checksums: dict[str, int] = {}

    def measure(self, where: Grid | Points | np.ndarray, request: Request) -> list[Measurement]:
        """Return one measurement for each radius, on a grid or at (n, 3) points."""
        with self._comm.together():
            self._check_radii(where, request)
        return self._measure(where, request)

    def _measure(self, where: Grid | Points | np.ndarray, request: Request) -> list[Measurement]:
        with self._comm.together():
            positions, scales = where if isinstance(where, Points) else (where, None)
            count = math.prod(positions.dims) if isinstance(positions, Grid) else len(positions)
            self._budget.require(
                output_bytes(count, request)
                + (0 if isinstance(positions, Grid) else tiling.POINT_BYTES * count),
                f"the results at {count:,} centres",
                "give smaller dims, fewer points or radii, or use save_grid",
            )
            if not count:
                shapes = _layout(request).shapes
                nothing = {name: np.empty((0, *shape)) for name, shape in shapes.items()}
                return [Measurement(dict(nothing)) for _ in request.radii]
            job = self._job(where, request)
            if isinstance(positions, Grid) or job.window_kind.is_exact:
                return tiling.measure(job)
            measure, spacing = quietly()(self._measure), job.spacing * job.space.unit
            room = min(self._comm.allgather(job.room - output_bytes(count, request)))
            return gaussian_points.measure(
                measure, positions, scales, request, self._box, spacing, room, self._reporter
            )

    def tiles(self, grid: Grid, request: Request) -> list[Tile]:
        """Return tiles of one shape that fill a grid, and that each fit in memory."""
        with self._comm.together():
            self._check_radii(grid, request)
            return tiling.lattice(self._job(grid, request))

    def measure_tiles(
        self,
        grid: Grid,
        request: Request,
        some: Sequence[Tile],
        deliver: Callable[[Tile, list[Measurement]], None],
    ) -> None:
        """Measure some tiles of a grid, and `deliver` each on the rank that made it.

        Under MPI that happens on a worker thread, so it may make no MPI call.
        """
        with self._comm.together():
            self._check_radii(grid, request)
            job, parts = self._job(grid, request), [tile.slices for tile in some]
            tiling.measure_parts(job, parts, lambda number, found: deliver(some[number], found))

    def fingerprint(self, request: Request | None = None) -> str:
        """Return a digest of all that a request reads of the particles, in whatever order."""
        with self._comm.together():
            extras = _extras(request) if request else ()
            self._particles(extras, request)
            names = ["position", "velocity", "mass", *extras, *["id"] * (self._thin is not None)]
            found = [[self._checksums[name] for name in names]]
            if request and METHODS[request.method].is_lagrangian:
                share = self._comm.rank, self._comm.size
                for source in filter(None, (self._source, self._source.initial)):
                    own = added(map(checksums, source.chunks(["position", "id"], share)))
                    found.append(sorted(added(self._comm.allgather(own)).values()))
            return hashlib.sha256(repr(found).encode()).hexdigest()[:32]

    def is_defined(self, points: np.ndarray, request: Request) -> np.ndarray:
        """Return whether the window about each of (n, 3) points lies where the field is known."""
        if not len(points) or (job := self._job(points, request)).hull is None:
            return np.ones(len(points), bool)
        return inside_hull(job.window, job.hull, max(job.radii))

    @contextmanager
    def loaded(self) -> Iterator[Loaded]:
        """Lend the particles to a block, in which an error on any rank is raised on all."""
        with self._comm.together():
            yield self._particles(())

    def tessellation(self) -> Tessellation:
        """Return the whole tessellation as arrays. The engine must have no MPI communicator."""
        loaded = self._particles(("id",))
        size, cure = (
            loaded.sites.total * _TESSELLATION_BYTES,
            f"take a region, or give {option('thin')}",
        )
        self._budget.require(size, "the whole tessellation", cure)
        assert loaded.tessellation is not None
        loaded.tessellation.allow(self._budget.left(loaded.nbytes))
        loaded.tessellation.reporter = self._reporter
        return Tessellation(loaded, loaded.tessellation)

    def _check_radii(self, where: Grid | Points | np.ndarray, request: Request) -> None:
        radii = list(request.radii)
        if isinstance(where, Points) and len(where.scales):
            radii.append(max(radii) * where.scales.min())
        if self._source.count_hint() is None and not self._box.periodic.all():
            self._particles(_extras(request), request)  # a tiny region is more likely empty
        for radius in radii:
            _check_radius(radius, self._box, self._reporter)

    def _job(self, where: Grid | Points | np.ndarray, request: Request) -> Job:
        """Return the job of all the centres."""
        loaded = self._particles(_extras(request), request)
        if request.subsample:
            loaded = loaded.subsampled(request.subsample, METHODS[request.method])
        positions, scales = where if isinstance(where, Points) else (where, None)
        centres: Centres
        if isinstance(positions, Grid):
            centres = GridCentres(loaded.space, positions)
        else:
            centres = ScatteredCentres(loaded.space, loaded.space.snap(positions), scales)
        return Job(loaded, centres, _layout(request), self._reporter)

    def _particles(self, extras: Sequence[str], request: Request | None = None) -> Loaded:
        """Return the particles with these extra columns. `request` is what they are for."""
        if cache_folder() is None:
            self._reporter.compiling()
            self._reporter.warn(
                "Compiling the kernels, in every run, since no folder can keep them. Set "
                "NUMBA_CACHE_DIR to one that you can write to."
            )
        elif self._loaded is None and is_cold():
            self._reporter.compiling()
            self._reporter.info("Compiling the kernels. That takes under a minute, and only once.")
            if request:
                rehearsal.start(_layout(request), self._machine)
        if self._loaded is None or not set(extras) <= set(self._extras):
            self._load(tuple(dict.fromkeys((*self._extras, *extras))))
        assert self._loaded is not None
        return self._loaded

    def _load(self, extras: tuple[str, ...]) -> None:
        """Read the particles. If they come in the same order as before, the blocks still hold."""
        comm, old, is_first = self._comm, self._loaded, not self._checksums
        if self._thin is not None:
            _check_thin(self._thin, self._box, self._reporter)
        if is_first:
            require_same_particles(self._source, np.concatenate(self._box), comm)
        kept = old.tessellation.kept if old and old.tessellation else {}
        digest = old and _digest(old)
        self._loaded = old = None
        columns = tuple(dict.fromkeys([*extras, *["id"] * (self._thin is not None)]))
        with closing(self._machine.spool((self._source.count_hint() or 0) / comm.size)) as spool:
            sums = read(self._source, columns, spool, comm, self._reporter)
            loaded = Loaded(*populations(spool, self._box, self._thin, self._machine), self._source)
        if loaded.tessellation and kept and digest == _digest(loaded):
            loaded.tessellation.kept = kept
        if is_first:
            self._describe(loaded)
        self._loaded, self._extras, self._checksums = loaded, extras, sums

    def _describe(self, loaded: Loaded) -> None:
        """Say how many particles were lost to thinning and to merging."""
        space, say, sites = loaded.space, self._reporter, loaded.sites
        if self._thin is not None:
            cell = space.size * space.unit / cells_across(space, self._thin / space.unit)
            sides = " by ".join(dict.fromkeys(map(say.length, cell)))
            counts = f"{sites.read:,} of {loaded.everything.read:,}"
            say.info(f"Thinning with cells of {sides} keeps {counts} particles.")
        if merged := sites.read - sites.total:
            say.info(f"{merged:,} particles coincide with others, and are merged with them.")


def _extras(request: Request) -> tuple[str, ...]:
    """Return the columns that a request needs beside the positions, velocities and masses."""
    return request.columns + VELOCITY_ERRORS * ("theta_noise" in request.quantities)


def _layout(request: Request) -> RowLayout:
    return RowLayout(request, METHODS[request.method], WINDOWS[request.window])


def output_bytes(centres: int, request: Request) -> int:
    """Return the memory that the answer to a request takes while it is made."""
    return _layout(request).nbytes(centres, on_mesh=request.tolerance is not None)


def _digest(loaded: Loaded) -> int | None:
    """Return a checksum of the resident sites' positions, in their order."""
    sites = loaded.sites.resident
    return None if sites is None else zlib.crc32(sites.tree.points.reshape(-1).data)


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
