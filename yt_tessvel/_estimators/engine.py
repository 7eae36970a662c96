"""The engine: holds the particles and their tessellation, and answers requests about them."""

import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._runtime.communicator import Communicator
from .._runtime.kernel_cache import cache_folder, is_cold
from . import limits, spectra
from .centres import Centres, GridCentres, ScatteredCentres
from .fft.averages import mesh_bytes
from .job import Job, output_bytes
from .loaded import LoadedParticles
from .particles.loading import Box, load
from .particles.thinning import cells_across
from .request import Grid, Measurement, Reporter, Request, Source
from .tessellation.arrays import Tessellation
from .tessellation.blocks import BlockTessellation


class Engine:
    """With an MPI communicator, making one and every method is collective."""

    def __init__(
        self,
        left: Any,
        right: Any,
        periodic: Any,
        source: Source,
        *,
        thin: float | None = None,
        workers: int | None = None,
        memory_limit: int | None = None,
        mpi_comm: Any = None,
        reporter: Reporter | None = None,
    ) -> None:
        self._box = Box(np.array(left, float), np.array(right, float), np.array(periodic, bool))
        self._source, self._thin, self._reporter = source, thin, reporter or Reporter()
        if mpi_comm is None:
            self._comm = Communicator(workers)
        else:
            from .._runtime.mpi import MPICommunicator  # mpi4py is optional

            self._comm = MPICommunicator(mpi_comm, workers)
        self._budget = limits.Budget(memory_limit, self._comm)
        self._loaded: LoadedParticles | None = None
        self._extras: tuple[str, ...] = ()
        self._described = False

    def measure(self, where: Grid | np.ndarray, request: Request) -> list[Measurement]:
        """One measurement for each radius, on a grid or at (n, 3) points."""
        with self._comm.together():
            count = math.prod(where.dims) if isinstance(where, Grid) else len(where)
            for radius in request.radii:
                limits.check_radius(radius, self._box, self._reporter)
            size = output_bytes(count, request)
            self._budget.require(
                size,
                f"the results at {count:,} centres",
                "give smaller dims, or fewer points or radii",
            )
            if not count:
                return Job.nothing(request)
            with self._working(request.columns, size) as loaded:
                centres: Centres
                if isinstance(where, Grid):
                    centres = GridCentres(loaded.space, where)
                else:
                    centres = ScatteredCentres(loaded.space, loaded.space.snap(where))
                return Job(loaded, centres, request, self._budget).run()

    def spectra(self, dims: int, method: str) -> spectra.Spectra:
        with self._comm.together():
            sides = self._box.right - self._box.left
            nodes = math.prod(max(dims * side / sides.max(), 2) for side in sides)
            size = (mesh_bytes(1, 3) + 32) * nodes / self._comm.size
            self._budget.require(size, f"spectra with dims={dims}", "give a smaller dims")
            with self._working((), size) as loaded:
                room = min(self._comm.allgather(self._budget.left(loaded.nbytes + size)))
                most = room * self._comm.size // mesh_bytes(1, 3)
                sites = loaded.tessellation.particles.total
                mesh = spectra.fine_mesh(loaded.space, sites, most, dims)
                if most < 8 * sites:
                    self._reporter.warn(
                        f"Memory allows the velocity {max(mesh.shape)} samples a side, fewer "
                        "than two a particle spacing, so aliasing may raise the spectra."
                    )
                size += mesh_bytes(mesh.size, 3) / self._comm.size
                loaded.tessellation.allow(self._budget.left(loaded.nbytes + size))
                return spectra.measure(loaded.tessellation, loaded.everything, mesh, dims, method)

    def tessellation(self) -> Tessellation:
        """For an engine without a communicator."""
        with self._working(("id",), 0) as loaded:
            size = loaded.tessellation.particles.total * limits.TESSELLATION_BYTES
            self._budget.require(size, "the whole tessellation", "take a region, or give thin=")
            return Tessellation(loaded.tessellation)

    @contextmanager
    def _working(self, extras: Sequence[str], reserved: float) -> Iterator[LoadedParticles]:
        """The scene, with these extra columns and with `reserved` bytes kept free."""
        if cache_folder() is None:
            self._reporter.warn(
                "Compiling the kernels, in every run, since no folder can keep them. Set "
                "NUMBA_CACHE_DIR to one that you can write to."
            )
        elif is_cold():
            self._reporter.info("Compiling the kernels. That takes under a minute, and only once.")
        if self._loaded is None or not set(extras) <= set(self._extras):
            self._load(tuple(dict.fromkeys((*self._extras, *extras))), reserved)
        assert self._loaded is not None
        self._loaded.tessellation.allow(self._budget.left(self._loaded.nbytes + reserved))
        yield self._loaded

    def _load(self, extras: tuple[str, ...], reserved: float) -> None:
        """Read the particles. If they come in the same order as before, the blocks still hold."""
        comm, old = self._comm, self._loaded
        if self._thin is not None:
            limits.check_thin(self._thin, self._box, self._reporter)
        if count := self._source.count_hint():
            size = count * limits.PARTICLE_BYTES / comm.size + reserved
            what = f"{count:,} particles and the results"
            self._budget.require(size, what, "use more memory, or more MPI ranks on more nodes")
        kept, digest = ({}, None) if old is None else (old.tessellation.kept, _digest(old))
        self._loaded = old = None
        space, everything, sites, counts = load(self._source, self._box, extras, self._thin, comm)
        tessellation = BlockTessellation(space, sites, comm, self._reporter)
        loaded = LoadedParticles(tessellation, everything)
        if all(comm.allgather(digest is not None and digest == _digest(loaded))):
            tessellation.kept = kept
        if not self._described:
            self._describe(loaded, *counts)
        self._loaded, self._extras, self._described = loaded, extras, True

    def _describe(self, loaded: LoadedParticles, read: int, kept: int) -> None:
        space, say = loaded.space, self._reporter
        if self._thin is not None:
            cell = space.size * space.unit / cells_across(space, self._thin / space.unit)
            sides = " by ".join(dict.fromkeys(map(say.length, cell)))
            say.info(f"Thinning with cells of {sides} keeps {kept:,} of {read:,} particles.")
        if merged := kept - loaded.tessellation.particles.total:
            say.info(f"{merged:,} particles coincide with others, and are merged with them.")


def _digest(loaded: LoadedParticles) -> int:
    return zlib.crc32(loaded.tessellation.particles.tree.points.reshape(-1).data)
