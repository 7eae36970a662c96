"""What follows from the particles in a window alone: their number, mass, momentum and energy."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..._runtime.communicator import Communicator
from ..job import Job
from ..particles.store import VELOCITY, Particles, Weigher, column_means
from .ball_sums import SLACK
from .elements import PointMasses, pad_rows

_PIECE = 8192


def counts(piece: slice) -> np.ndarray:
    """Return a weight of 1 for each of some particles."""
    return np.ones((piece.stop - piece.start, 1))


class Moments:
    """Weighs particles by mass, momentum and twice the kinetic energy, as far as is needed."""

    def __init__(
        self, particles: Particles, quantities: frozenset[str], comm: Communicator
    ) -> None:
        self._particles, self._quantities = particles, quantities
        needs = {"delta": 1, "mass_weighted_velocity": 4, "velocity_dispersion": 5}
        self.width = max((needs.get(name, 0) for name in quantities), default=0)
        # Measured from the bulk flow, a dispersion is not lost in rounding.
        self._bulk = column_means(particles, VELOCITY, comm) if self.width > 1 else np.zeros(3)
        pieces = particles.pieces(1 << 18) if self.width else []
        self.mass = sum(comm.allgather(sum(particles.column("mass", at).sum() for at in pieces)))
        if self.width and not self.mass > 0:
            raise ValueError("the particles have no mass, so nothing can be weighted by it")

    def __call__(self, piece: slice) -> np.ndarray:
        mass = self._particles.rows(["mass"], piece)
        if self.width == 1:
            return mass
        velocity = self._particles.rows(VELOCITY, piece) - self._bulk
        energy = mass * (velocity**2).sum(axis=1, keepdims=True)
        places, merged = self._particles.merged_among(piece)
        energy[places, 0] += self._particles.scatter[merged]
        return np.hstack([mass, mass * velocity, energy])[:, : self.width]

    def named(
        self, densities: np.ndarray, volume: float, least: float = 0
    ) -> dict[str, np.ndarray]:
        """Return the quantities, from the rows per volume.

        A window with under `least` of the mean density counts as empty.
        """
        mean = self.mass / volume
        values = {"delta": densities[0] / mean - 1}
        if self.width > 1:
            mass = np.where(densities[0] > least * mean, densities[0], np.nan)
            velocity = densities[1:4] / mass
            values["mass_weighted_velocity"] = np.moveaxis(velocity, 0, -1) + self._bulk
        if self.width > 4:
            variance = densities[4] / mass - (velocity**2).sum(axis=0)
            values["velocity_dispersion"] = np.sqrt(np.maximum(variance, 0))
        return {name: array for name, array in values.items() if name in self._quantities}


def sum_points(
    job: Job, makers: Iterable[Callable[[], tuple[np.ndarray, np.ndarray]]], width: int
) -> list[np.ndarray]:
    """Return, for each radius, the sums of weights in each window. Collective.

    Each maker returns a compact group of points and their (n, width) weights.
    """
    sums, done = job.exact_window.accumulator(job.radii, width), []

    def add(make: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        points, weights = make()
        sums.add(PointMasses(points, pad_rows(weights)))
        done.append(make)

    tasks, title = [partial(add, make) for make in makers], "Counting particles"
    job.comm.run(tasks, lambda: job.reporter.progress(title, len(done), len(tasks) + 1))
    job.reporter.progress(title, len(tasks) + 1, len(tasks) + 1)
    return sums.finish(job.comm)


def densities(job: Job, particles: Particles, weigh: Weigher, width: int) -> list[np.ndarray]:
    """Return, for each radius, the weights in each window over its volume. Collective."""
    tree, reach = particles.tree, job.window.reach(max(job.radii)) + 2 * SLACK

    def weighed(piece: slice) -> tuple[np.ndarray, np.ndarray]:
        return tree.points[piece], weigh(piece)

    nodes = np.array(tree.cut(_PIECE), dtype=int)
    nodes = nodes[job.space.meeting(tree.boxes[nodes], job.centres.region(reach))]
    makers = [partial(weighed, slice(*ends)) for ends in tree.nodes[nodes, :2].tolist()]
    results = sum_points(job, makers, width)
    for radius, rows in zip(job.radii, results, strict=True):
        rows /= job.exact_window.volume(radius) if radius else 1
    return [rows.reshape(width, *job.centres.shape) for rows in results]
