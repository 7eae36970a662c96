"""What an engine keeps between requests: the particles, their tessellation, hull and estimators."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._geometry.hull import Hull, extremes
from .methods import Method
from .particles.source import Source
from .particles.store import Particles
from .particles.subsampling import subsample_of
from .request import Subsample
from .tessellation.blocks import BlockTessellation

if TYPE_CHECKING:
    from .methods.protocol import Estimator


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
            self._estimators[method.name] = method.load()(self)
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
