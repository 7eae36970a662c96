"""A request bound to particles, and what it asks of a method.

All lengths here are in the geometry layer's unit.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import NamedTuple, Protocol, cast

import numpy as np

from .._geometry.hull import Hull, extremes
from .._runtime.resources import Budget
from .centres import Centres
from .mesh import Mesh
from .particles.selection import subsample_of
from .particles.source import Source
from .particles.store import Particles
from .request import Measurement, Method, Subsample
from .rows import RowLayout
from .tessellation import BlockTessellation
from .windows.protocol import ExactWindow, FourierWindow


class Probe(NamedTuple):
    """Top-hat balls, of each radius about each centre, in which a mesh's result is checked."""

    centres: Centres
    radii: Sequence[float]
    #: The weights with which the results for the radii will be mixed.
    weights: Sequence[float]


class Sampled(NamedTuple):
    """A field at the nodes of a mesh."""

    #: For each column, this rank's slab of its values less its offset; 0 outside the hull.
    slabs: list[np.ndarray]
    offsets: np.ndarray
    #: For each probe, the velocity gradient by the method's own path, as (radii, 9, centres).
    references: list[np.ndarray]
    #: If it was asked for, the step of the cubic lattice that would resolve the flow as well.
    spacing: float | None = None


class Estimator(Protocol):
    """A method at work on some particles. It is kept with them, and every call is collective."""

    #: The particles that define the field. They set `sampling`, and the hull at open edges.
    sites: Particles
    #: The bytes of its own that it keeps on this rank once it has worked, and those that it needs
    #: beside them while it prepares. Both are known when it is made.
    nbytes: float = 0
    working_bytes: float = 0
    #: What to record with each result, in words, once it has worked.
    details: dict[str, str] | None = None

    def __init__(self, loaded: LoadedParticles) -> None:
        """Take the particles. Long work should wait until a result needs it."""

    def averages(self, job: Job) -> list[Measurement]:
        """Return, for each radius, what `job.layout` lists, by the method's own path."""

    def separate(self, job: Job) -> list[dict[str, np.ndarray]]:
        """Return, for each radius, the wanted quantities of `Method.separate`.

        They have the shape of the centres, and are in the caller's units.
        """
        return [{} for _ in job.radii]


class SamplingEstimator(Estimator, Protocol):
    """An estimator whose field can be sampled on a mesh."""

    #: Mesh steps per top-hat radius that give an error of 1% in θ, and the power of the error
    #: that their number goes with.
    resolution: tuple[float, float]
    #: The end of the spectra's trusted range, as k times the spacing in `Sampled`. It is measured:
    #: up to there, P_θθ is within about a tenth of the truth.
    trusted_k: float = np.pi / 4
    #: Whether `sample` follows `Mesh.passes`.
    can_interlace: bool = False

    def sample(
        self,
        mesh: Mesh,
        columns: Sequence[str],
        probes: Sequence[Probe] = (),
        with_spacing: bool = False,
    ) -> Sampled:
        """Return some columns of a `RowLayout` at the nodes of a mesh."""


class LoadedParticles:
    """The particles in memory. Making one is collective.

    `everything` is all of them, whereas the tessellation's may be thinned. `source` reads them
    again, for a method that needs them in another arrangement.
    """

    def __init__(
        self, tessellation: BlockTessellation, everything: Particles, source: Source
    ) -> None:
        self.tessellation, self.everything, self.source = tessellation, everything, source
        self.space, self.comm = tessellation.space, tessellation.comm
        self.reporter = tessellation.reporter
        #: If these are a subsample: which one, and of what.
        self.subsample: Subsample | None = None
        self.parent: LoadedParticles | None = None
        self._estimators: dict[str, Estimator] = {}
        self._hulls: dict[Particles, Hull] = {}
        open_axes = ~self.space.periodic
        for particles in dict.fromkeys((tessellation.particles, everything)):
            if open_axes.any():
                corners = self.comm.allgather(extremes(particles.tree.points, open_axes))
                self._hulls[particles] = Hull(np.concatenate(corners), open_axes)

    @property
    def nbytes(self) -> int:
        """The memory that this rank's particles and estimators take, with the parent's."""
        own = sum(each.nbytes for each in {self.everything, self.tessellation.particles})
        own += int(sum(estimator.nbytes for estimator in self._estimators.values()))
        return own + (self.parent.nbytes if self.parent else 0)

    def estimator(self, method: Method) -> Estimator:
        """Return a method's estimator for these particles, which is made once. Collective."""
        if method.name not in self._estimators:
            module, _, name = method.estimator.rpartition(".")
            kind = getattr(import_module(f".methods.{module}", __package__), name)
            self._estimators[method.name] = kind(self)
        return self._estimators[method.name]

    def subsampled(self, subsample: Subsample, method: Method) -> LoadedParticles:
        """Return a random part of the particles that a method uses. Collective."""
        whole = self.tessellation.particles if method.is_thinned else self.everything
        sites = subsample_of(whole, subsample, self.comm)
        tessellation = BlockTessellation(self.space, sites, self.comm, self.reporter)
        part = LoadedParticles(tessellation, sites, self.source)
        part.subsample, part.parent = subsample, self
        return part

    def hull(self, particles: Particles) -> Hull | None:
        """Return the particles' convex hull along the open axes, or None in a periodic box."""
        return self._hulls.get(particles)

    def volume(self, particles: Particles) -> float:
        """Return the volume of the box, or of the hull along its open axes."""
        periods, hull = float(self.space.size[self.space.periodic].prod()), self.hull(particles)
        return periods * hull.measure if hull else periods


class Job:
    """A request bound to particles and centres. Its lengths are in the geometry layer's unit."""

    def __init__(
        self, loaded: LoadedParticles, centres: Centres, layout: RowLayout, budget: Budget
    ) -> None:
        self.loaded, self.centres, self.layout, self.budget = loaded, centres, layout, budget
        self.space, self.comm, self.reporter = loaded.space, loaded.comm, loaded.reporter
        self.request, self.method, self.window_kind = layout
        self.estimator = loaded.estimator(self.method)
        self.window = self.window_kind.load()(centres, self.request.tolerance)
        self.radii = [radius / self.space.unit for radius in self.request.radii]
        #: The region in which the field is known, or None in a periodic box.
        self.hull = loaded.hull(self.estimator.sites)
        #: The mean distance between the particles that define the field.
        self.spacing = (loaded.volume(self.estimator.sites) / self.estimator.sites.total) ** (1 / 3)

    @property
    def held_bytes(self) -> int:
        """The memory that the particles and the results take."""
        return self.loaded.nbytes + self.layout.nbytes(
            self.centres.count, self.request.tolerance is not None
        )

    @property
    def exact_window(self) -> ExactWindow:
        """The window, where its row in the table says that it is exact."""
        assert self.window_kind.is_exact
        return cast(ExactWindow, self.window)

    @property
    def fourier_window(self) -> FourierWindow:
        """The window, where its row in the table says that it has a transform."""
        assert self.window_kind.has_transform
        return cast(FourierWindow, self.window)

    def named(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the (rows, centres) averages of the layout as the values of a `Measurement`."""
        return self.layout.named(rows, self.centres.shape, self.space.unit)

    def length(self, value: float) -> str:
        """Return a length in words, for a message."""
        return self.reporter.length(value * self.space.unit)
