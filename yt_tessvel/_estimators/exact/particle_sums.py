"""What follows from the particles in a ball alone: their number, mass, momentum and energy."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from ..._runtime.communicator import Communicator
from ..centres import Centres
from ..particles.store import VELOCITY, Particles
from ..request import Reporter
from .accumulator import SLACK, Elements, Sums, point_elements
from .averages import ball_volume

_PIECE = 8192

#: Gives (n, k) weights for a slice of the particles.
Weigher = Callable[[slice], np.ndarray]


def column_means(particles: Particles, names: Sequence[str], comm: Communicator) -> np.ndarray:
    """The means of some columns, rounded enough to be the same for any order of summation."""
    total, low, high = (
        np.zeros(len(names)),
        np.full(len(names), np.inf),
        np.full(len(names), -np.inf),
    )
    for piece in particles.pieces(1 << 18):
        for k, name in enumerate(names):
            x = particles.column(name, piece)
            total[k], low[k], high[k] = (
                total[k] + x.sum(),
                min(low[k], x.min()),
                max(high[k], x.max()),
            )
    shares = np.array(comm.allgather((total, low, high)))
    low, step = shares[:, 1].min(0), (shares[:, 2].max(0) - shares[:, 1].min(0)) / 1021
    steps = (shares[:, 0].sum(0) / particles.total - low) / np.where(step > 0, step, 1)
    return low + step * np.floor(steps + 0.382)


def counts(piece: slice) -> np.ndarray:
    return np.ones((piece.stop - piece.start, 1))


class Moments:
    """The rows that some quantities need: mass; three momenta; twice the kinetic energy."""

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
        """The quantities, from the rows per volume. Below `least` of the mean, a ball is empty."""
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
    sums: Sums, makers: Iterable[Callable[[], Elements]], comm: Communicator, reporter: Reporter
) -> list[np.ndarray]:
    """Add up groups of points on all threads. Collective."""
    done = []

    def add(make: Callable[[], Elements]) -> None:
        sums.add(make())
        done.append(make)

    jobs = [partial(add, make) for make in makers]
    comm.run(jobs, lambda: reporter.progress("Counting in balls", len(done), len(jobs) + 1))
    reporter.progress("Counting in balls", len(jobs) + 1, len(jobs) + 1)
    return sums.finish(comm)


def densities(
    particles: Particles,
    weigh: Weigher,
    width: int,
    balls: tuple[Centres, Sequence[float]],
    comm: Communicator,
    reporter: Reporter,
) -> list[np.ndarray]:
    """For each radius, the weights in each closed ball over its volume. Collective."""
    centres, radii = balls
    tree, reach = particles.tree, max(radii) + 2 * SLACK

    def elements(piece: slice) -> Elements:
        return point_elements(tree.points[piece], weigh(piece))

    nodes = np.array(tree.cut(_PIECE), dtype=int)
    nodes = nodes[centres.space.meeting(tree.boxes[nodes], centres.region(reach))]
    makers = [partial(elements, slice(*ends)) for ends in tree.nodes[nodes, :2].tolist()]
    sums = Sums(centres, [radius + SLACK for radius in radii], width)
    results = sum_points(sums, makers, comm, reporter)
    for radius, rows in zip(radii, results, strict=True):
        rows /= ball_volume(radius) or 1
    return [rows.reshape(width, *centres.shape) for rows in results]
