"""A request bound to particles, and what it asks of a method.

`Loaded` is all the particles, on all ranks. A `Neighbourhood` is those that one region needs, in
one process, and a `Job` measures some centres from it. Lengths are in the geometry layer's unit.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._runtime.communicator import Services
from .._runtime.garbage import release_freed_memory
from .centres import Centres
from .mesh import Mesh
from .particles.population import Population
from .particles.source import Source
from .particles.store import Particles
from .reporter import Reporter
from .request import Measurement, Method, Subsample
from .rows import RowLayout
from .tessellation import KEPT_BYTES, BlockTessellation

#: The spacings beyond a region's core in which particles are fetched, to be its ghosts.
_GHOST_MARGIN = 6

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Probe(NamedTuple):
    """Top-hat balls, of each radius about each centre, in which a mesh's result is checked."""

    centres: Centres
    radii: Sequence[float]
    #: The weights with which the results for the radii will be mixed.
    weights: Sequence[float]


class Sampled(NamedTuple):
    """A field at the nodes of a mesh."""

    #: For each column, an array of the mesh's shape with its values less its offset.
    #: They are 0 outside the hull.
    slabs: list[np.ndarray]
    offsets: np.ndarray
    #: For each probe, the velocity gradient by the method's own path, as (radii, 9, centres).
    references: list[np.ndarray]
    #: If it was asked for, the step of the cubic lattice that would resolve the flow as well. For a
    #: part of the box, its square is that part's share of the whole's.
    spacing: float | None = None
    #: Whether the references are exact, or only good enough for this mesh.
    are_exact: bool = True


class Estimator(ABC):
    """A method at work on some particles, with which it is kept."""

    #: The particles that define the field. They set `sampling`, and the hull at open edges.
    sites: Population
    #: The bytes of its own that it keeps on this rank once it is prepared, and those that it needs
    #: beside them while it prepares. Both are known when it is made.
    nbytes: float = 0
    working_bytes: float = 0
    #: The bytes that it needs for each site of a neighbourhood, and whether it sweeps them often.
    site_bytes, sweeps_often = 0, False
    #: The spacings beyond a region in which it needs nearly every site.
    margin = 3.6
    #: What to record with each result, in words, once it is prepared.
    details: dict[str, str] | None = None
    #: For a method that can `sample`: the mesh steps per top-hat radius that give an error of 1% in
    #: θ, and the power of the error that their number goes with.
    resolution: tuple[float, float]
    #: The end of the spectra's trusted range, as k times the spacing in `Sampled`. It is measured:
    #: up to there, P_θθ is within about a tenth of the truth.
    trusted_k: float = np.pi / 4
    #: Whether `sample` follows `Mesh.passes`.
    can_interlace: bool = False
    #: Whether its field is the plain Delaunay one, which `fft.search` can sample too.
    can_search: bool = False

    def __init__(self, loaded: Loaded) -> None:
        """Take the particles. Long work should wait until a result needs it."""
        self.sites = loaded.sites

    def prepare(self, layout: RowLayout | None) -> Services:
        """Do what needs all the particles, before any tile is measured or sampled. Collective.

        Returns the calls by which other ranks may fetch the results. A local method does nothing.
        """
        return {}

    @abstractmethod
    def averages(self, job: Job) -> list[Measurement]:
        """Return, for each radius, what `job.layout` lists, by the method's own path."""

    def separate(self, job: Job) -> list[dict[str, np.ndarray]]:
        """Return, for each radius, the wanted quantities of `Method.separate`.

        They have the shape of the centres, and are in the caller's units.
        """
        return [{} for _ in job.radii]

    def sample(
        self,
        near: Neighbourhood,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        """Return some columns of a `RowLayout` at the nodes of a mesh, if the method can sample."""
        raise NotImplementedError


class Loaded:
    """What an engine keeps between requests: the particles of all ranks, and their estimators.

    `everything` is all of them, and `sites` those that are tessellated, which may be thinned.
    `source` reads them again, for a method that needs them in another arrangement.
    """

    def __init__(self, everything: Population, sites: Population, source: Source) -> None:
        self.everything, self.sites, self.source = everything, sites, source
        self.space, self.machine = sites.space, sites.machine
        self.comm, self.budget, _, self.reporter = self.machine
        #: The tessellation of resident sites, whose blocks serve one request after another.
        self.tessellation = None if sites.buckets else BlockTessellation(sites, self.reporter)
        #: If these are a subsample: which one, and of what.
        self.subsample: Subsample | None = None
        self.parent: Loaded | None = None
        self._estimators: dict[str, Estimator] = {}

    @property
    def nbytes(self) -> float:
        """The memory that the particles and estimators take on this rank, with the parent's."""
        size = sum(each.nbytes for each in {self.everything, self.sites})
        size += self.tessellation.nbytes if self.tessellation else 0
        own = sum(estimator.nbytes for estimator in self._estimators.values())
        return size + own + (self.parent.nbytes if self.parent else 0)

    @property
    def room(self) -> float:
        """The memory that is left for a tile. For a local method it is the same for any ranks."""
        small = [each for each in {self.everything, self.sites} if each.is_small]
        taken = sum(each.read * (each.particle_bytes - 8) for each in small)
        own = sum(estimator.nbytes for estimator in self._estimators.values())
        return (self.parent or self.budget).room - taken - own

    def estimator(self, method: Method) -> Estimator:
        """Return a method's estimator for these particles, which is made once."""
        if method.name not in self._estimators:
            estimator = method.load()(self)
            if size := estimator.nbytes + estimator.working_bytes:
                what = f"the {method.label} of {estimator.sites.total:,} particles"
                cure = "use more memory, or more MPI ranks on more nodes"
                self.budget.require(self.nbytes + size, what, cure)
            self._estimators[method.name] = estimator
        return self._estimators[method.name]

    def subsampled(self, subsample: Subsample, method: Method) -> Loaded:
        """Return a random part of the particles that a method uses. Collective."""
        sites = (self.sites if method.is_thinned else self.everything).subsample(subsample)
        part = Loaded(sites, sites, self.source)
        part.subsample, part.parent = subsample, self
        return part

    def share(
        self,
        method: Method,
        layout: RowLayout | None,
        count: int,
        work: Callable[[int, Reporter], None],
        title: str,
        reporter: Reporter,
    ) -> None:
        """Call `work(number, reporter)` for each of some tiles, on any idle rank. Collective.

        It may fetch particles, but may make no collective call. If there are several tiles, the
        reporter shows the progress over all of them, and passes on only their distinct warnings.
        """
        services = {**self.everything.services, **self.sites.services}
        services |= self.estimator(method).prepare(layout)
        if count == 1:
            return self.comm.share(1, lambda _: work(0, reporter), services, lambda _: None)
        notes = _Notes(reporter)

        def progress(done: int) -> None:
            reporter.progress(title, min(done, count - 1), count)

        def one(number: int) -> None:
            work(number, notes)
            release_freed_memory()

        self.comm.share(count, one, services, progress)
        reporter.progress(title, count, count)
        for text in dict.fromkeys(
            text for said in self.comm.allgather(notes.said) for text in said
        ):
            reporter.warn(text)

    def visit(
        self,
        method: Method,
        regions: Sequence[np.ndarray],
        work: Callable[[int, Neighbourhood], None],
        title: str,
        reserved: float = 0,
    ) -> None:
        """Call `work(number, near)` for each of some boxes, as `share` does. Collective.

        `reserved` is the most memory that the caller takes meanwhile.
        """

        def one(number: int, reporter: Reporter) -> None:
            near = Neighbourhood(self, method, regions[number], reporter, len(regions) == 1)
            near.make_room(reserved)
            work(number, near)

        self.share(method, None, len(regions), one, title, self.reporter)


class _Notes(Reporter):
    """Collects the warnings of tiles, and drops their other messages."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self.said: dict[str, None] = {}

    def warn(self, text: str) -> None:
        self.said[text] = None

    def length(self, value: float) -> str:
        return self._reporter.length(value)


class Neighbourhood:
    """The particles that a method needs in a region, which are fetched at first use.

    `is_alone` says that the region is the only one of its call. Particles are fetched at least
    `pad` beyond it.
    """

    def __init__(
        self,
        loaded: Loaded,
        method: Method,
        region: np.ndarray,
        reporter: Reporter,
        is_alone: bool,
        pad: float = 0,
    ) -> None:
        self.loaded, self.estimator, self.reporter = loaded, loaded.estimator(method), reporter
        self.region, self.threads, self._is_alone = region, loaded.comm.threads, is_alone
        sites, outwards = self.estimator.sites, np.repeat([-1, 1], 3)
        spacing, last = sites.spacing, math.inf
        while spacing < last / 2:  # in a zoom, each closer look finds denser particles
            around, last = region + outwards * 2 * spacing, spacing
            density = sites.count_in(around) / (sites.volume * share_of_box(sites, around) or 1)
            spacing = float(np.clip(max(density, 1e-300) ** (-1 / 3), 1e-9, 2 * sites.spacing))
        #: The boxes whose sites are tessellated in large blocks, and whose particles are fetched.
        self.core = region + outwards * self.estimator.margin * spacing
        self.fetched = self.core + outwards * max(_GHOST_MARGIN * spacing, pad)
        self._room: tuple[float, float] = 0, 0

    @property
    def tessellation(self) -> BlockTessellation:
        """The tessellation of the sites, as far as the region needs it."""
        tessellation, loaded, (during, later) = self._tessellation, self.loaded, self._room
        held = loaded.nbytes + (0 if tessellation is loaded.tessellation else tessellation.nbytes)
        if loaded.everything is not loaded.sites and loaded.everything.buckets:
            held += loaded.everything.count_in(self.fetched) * loaded.everything.particle_bytes
        tessellation.allow(loaded.budget.left(held + during), later)
        tessellation.reporter = self.reporter
        return tessellation

    @cached_property
    def everything(self) -> Particles:
        """All the particles in the region, each once and wrapped into the box, and perhaps more."""
        if self.loaded.everything is self.loaded.sites:
            return self._tessellation.particles
        return self.loaded.everything.near(self.fetched)

    @property
    def sites(self) -> Particles:
        """Those of them that define the method's field."""
        is_all = self.estimator.sites is self.loaded.everything
        return self.everything if is_all else self._tessellation.particles

    @property
    def particle_bytes(self) -> float:
        """The memory that its particles will take, beyond what is held anyway."""
        estimator, loaded = self.estimator, self.loaded
        sites, size = estimator.sites, 0.0
        if sites.is_small:  # by volume, since the finer counts depend on how they are held
            size += estimator.site_bytes * sites.read * share_of_box(sites, self.region)
        else:
            each = estimator.site_bytes + 1.5 * KEPT_BYTES * estimator.sweeps_often
            size += each * sites.count_in(self.core)
        large = [each for each in {loaded.everything, sites} if not each.is_small]
        return size + sum(each.count_in(self.fetched) * (each.particle_bytes - 6) for each in large)

    def map(
        self, title: str, work: Callable[[_Item], _Result], items: Sequence[_Item]
    ) -> list[_Result]:
        """Return the results of some work on each item, from all threads, and show progress."""
        results: dict[int, _Result] = {}

        def task(i: int) -> None:
            results[i] = work(items[i])

        def tick() -> None:
            self.reporter.progress(title, min(len(results), len(items) - 1), len(items))

        self.threads.run([partial(task, i) for i in range(len(items))], tick)
        self.reporter.progress(title, len(items), len(items))
        return [results[i] for i in range(len(items))]

    def make_room(self, during: float, later: float = 0) -> None:
        """Keep so many bytes free of blocks in the next sweeps, and so many more after them."""
        self._room = during, later

    def sample(
        self,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        """Return some columns of the method's field at the nodes of a mesh in the region."""
        return self.estimator.sample(self, mesh, columns, probes, with_spacing)

    @cached_property
    def _tessellation(self) -> BlockTessellation:
        """The shared one if its blocks can serve again, and otherwise one cut to the region."""
        loaded, sites = self.loaded, self.loaded.sites
        if loaded.tessellation is None:
            return BlockTessellation(sites, self.reporter, self.core, self.fetched)
        if self._is_alone or 2 * sites.total * KEPT_BYTES + sum(self._room) < loaded.room:
            return loaded.tessellation
        loaded.tessellation.kept.clear()
        return BlockTessellation(sites, self.reporter, self.core)


def share_of_box(population: Population, region: np.ndarray) -> float:
    """Return the share of the box's volume that a region and its periodic images cover."""
    space, ends = population.space, region.reshape(2, 3)
    low, high = np.where(space.periodic, ends, ends.clip(0, space.size))
    return float(np.minimum((high - low) / space.size, 1).prod())


class Job:
    """A request bound to particles and to some centres, for one process to measure.

    `reserved` is the memory that the caller holds meanwhile, and `is_alone` says whether these are
    all the centres of the call. Making one costs little, and fetches no particles.
    """

    def __init__(
        self,
        loaded: Loaded,
        centres: Centres,
        layout: RowLayout,
        reporter: Reporter,
        reserved: float = 0,
        is_alone: bool = True,
    ) -> None:
        self.loaded, self.centres, self.layout, self.reporter = loaded, centres, layout, reporter
        self.reserved, self.is_alone = reserved, is_alone
        self.space, self.threads = loaded.space, loaded.comm.threads
        self.request, self.method, self.window_kind = layout
        self.estimator = loaded.estimator(self.method)
        self.window = self.window_kind.load()(centres, self.threads, self.request.tolerance)
        self.radii = [radius / self.space.unit for radius in self.request.radii]
        self.hull, self.spacing = self.estimator.sites.hull, self.estimator.sites.spacing
        #: A box around all the windows.
        self.region = centres.region(self.window.reach(max(self.radii)))
        #: The memory that the job may take.
        self.room = loaded.room - reserved

    @cached_property
    def near(self) -> Neighbourhood:
        """The particles that the windows need. The FFT path sets those that its mesh needs."""
        return self.neighbourhood(None)

    def neighbourhood(self, mesh: Mesh | None) -> Neighbourhood:
        """Return the particles that a mesh needs, or without one the windows."""
        region, pad = (self.region, 0) if mesh is None else (mesh.bounds, 3 * mesh.steps.max())
        near = Neighbourhood(self.loaded, self.method, region, self.reporter, self.is_alone, pad)
        near.make_room(self.reserved + self.layout.nbytes(self.centres.count, mesh is not None))
        return near

    def part(self, centres: Centres, reporter: Reporter, reserved: float = 0) -> Job:
        """Return the job for some of the centres, beside so many more bytes."""
        return Job(self.loaded, centres, self.layout, reporter, self.reserved + reserved, False)

    def named(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the (rows, centres) averages of the layout as the values of a `Measurement`."""
        return self.layout.named(rows, self.centres.shape, self.space.unit)

    def length(self, value: float) -> str:
        """Return a length in words, for a message."""
        return self.reporter.length(value * self.space.unit)
