"""What an engine holds between requests: the particles, their tessellation and their hull."""

import numpy as np

from .._geometry.hull import Hull, extremes
from .particles.store import Particles
from .tessellation.blocks import BlockTessellation


class LoadedParticles:
    """`everything` is all the particles, whereas the mosaic's may be thinned. Collective."""

    def __init__(self, tessellation: BlockTessellation, everything: Particles) -> None:
        self.tessellation, self.everything, self.space = (
            tessellation,
            everything,
            tessellation.space,
        )
        self._hulls: dict[Particles, Hull] = {}
        open_axes = ~self.space.periodic
        for particles in dict.fromkeys(
            (tessellation.particles, everything) if open_axes.any() else ()
        ):
            corners = tessellation.comm.allgather(extremes(particles.tree.points, open_axes))
            self._hulls[particles] = Hull(np.concatenate(corners), open_axes)

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in {self.everything, self.tessellation.particles})

    def hull(self, particles: Particles) -> Hull | None:
        """None in a periodic box."""
        return self._hulls.get(particles)

    def volume(self, particles: Particles) -> float:
        """That of the box, or of the hull along its open axes."""
        periods, hull = float(self.space.size[self.space.periodic].prod()), self.hull(particles)
        return periods * hull.measure if hull else periods
