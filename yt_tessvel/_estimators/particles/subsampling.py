"""Random parts of the particles, which are the same in every run and for any number of ranks."""

import numpy as np

from ..._runtime.communicator import Communicator
from ..request import Subsample
from .store import Particles


def _scrambled(points: np.ndarray) -> np.ndarray:
    """Return a pseudo-random 64-bit number for each point, by the mixing steps of SplitMix64."""
    state = np.zeros(len(points), np.uint64)
    for coordinate in (points + 0.0).view(np.uint64).T:
        state += coordinate + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state


def subsample_of(particles: Particles, subsample: Subsample, comm: Communicator) -> Particles:
    """Return the particles whose scrambled positions fall in one part. Collective."""
    points, kept = particles.tree.points, [np.empty(0, int)]
    for piece in particles.pieces(1 << 18):
        parts = _scrambled(points[piece]) % np.uint64(subsample.parts)
        kept.append(piece.start + np.flatnonzero(parts == subsample.part))
    which = np.concatenate(kept)
    if not sum(comm.allgather(len(which))):
        raise ValueError(
            f"one part in {subsample.parts} of the {particles.total} particles is empty; "
            "there are too few to subsample"
        )
    columns = {name: particles.column(name, which) for name in particles.given}
    return Particles(points[which], columns, comm)
