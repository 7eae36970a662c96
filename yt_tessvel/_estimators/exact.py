"""The exact path: averages as sums over the elements or the particles that each window holds."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._geometry.overlap.integrals import tet_gradients
from .job import Job
from .particles.population import Population
from .particles.source import VELOCITY_ERRORS
from .particles.store import VELOCITY, Particles, Weigher, column_name
from .rows import RowLayout
from .tessellation import Patch, Sweep
from .windows.elements import Elements, PointMasses, Polygons, Tetrahedra, pad_rows
from .windows.protocol import WindowFunction
from .windows.tophat import SLACK

_PIECE = 8192

_GROUP = 16


class Averages:
    """Collects the rows of a `RowLayout` from the patches of a sweep.

    `elements(patch, means)` is the method's way to turn a patch into weighted elements.
    """

    def __init__(
        self,
        window: WindowFunction,
        radii: Sequence[float],
        layout: RowLayout,
        elements: Callable[[Patch, bool], Iterator[Elements]],
    ) -> None:
        self._window, self._radii, self._layout, self._elements = window, radii, layout, elements
        # At radius 0 the sum is over whole tetrahedra. A column of ones gives their volume.
        self._unsmoothed = 0 in radii
        width = 4 * (len(layout.columns) + 1) if self._unsmoothed else layout.width
        self._sums = window.accumulator(radii, width)

    def add(self, patch: Patch) -> None:
        """Add one patch, on any thread."""
        if self._unsmoothed:
            patch = patch._replace(values=np.pad(patch.values, ((0, 0), (0, 1)), constant_values=1))
        for elements in self._elements(patch, self._layout.means or self._unsmoothed):
            self._sums.add(elements)

    def finish(self) -> list[np.ndarray]:
        """Return the (rows, centres) averages for each radius."""
        results, count = self._sums.finish(), len(self._layout.columns)
        for radius, rows in zip(self._radii, results, strict=True):
            with np.errstate(invalid="ignore"):
                rows /= self._window.volume(radius) if radius else rows[-1].copy()
            if self._unsmoothed:
                rows[3 * count : 4 * count] = rows[3 * count + 3 : -1].copy()
        return results


def counts(piece: slice) -> np.ndarray:
    """Return a weight of 1 for each of some particles."""
    return np.ones((piece.stop - piece.start, 1))


def mean_density(particles: Population) -> float:
    """Return the particles' mass over the volume of the box, or of their hull at open edges."""
    if not particles.mass > 0:
        raise ValueError("the particles have no mass, so nothing can be weighted by it")
    return particles.mass / particles.volume


class Moments:
    """Weighs particles by mass, momentum and twice the kinetic energy, as far as is needed."""

    def __init__(self, particles: Particles, quantities: frozenset[str], whole: Population) -> None:
        self._particles, self._quantities = particles, quantities
        needs = {"delta": 1, "mass_weighted_velocity": 4, "velocity_dispersion": 5}
        self.width = max((needs.get(name, 0) for name in quantities), default=0)
        # Measured from the bulk flow, a dispersion is not lost in rounding.
        self._bulk = whole.means(VELOCITY) if self.width > 1 else np.zeros(3)
        self._mean = mean_density(whole) if self.width else 0

    def __call__(self, piece: slice) -> np.ndarray:
        mass = self._particles.rows(["mass"], piece)
        if self.width == 1:
            return mass
        velocity = self._particles.rows(VELOCITY, piece) - self._bulk
        energy = mass * (velocity**2).sum(axis=1, keepdims=True)
        places, merged = self._particles.merged_among(piece)
        energy[places, 0] += self._particles.scatter[merged]
        return np.hstack([mass, mass * velocity, energy])[:, : self.width]

    def named(self, densities: np.ndarray, least: float = 0) -> dict[str, np.ndarray]:
        """Return the quantities, from the rows per volume.

        A window with under `least` of the mean density counts as empty.
        """
        mean = self._mean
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
    """Return, for each radius, the sums of weights in each window.

    Each maker returns a compact group of points and their (n, width) weights.
    """
    sums, done = job.window.accumulator(job.radii, width), []

    def add(make: Callable[[], tuple[np.ndarray, np.ndarray]]) -> None:
        points, weights = make()
        sums.add(PointMasses(points, pad_rows(weights)))
        done.append(make)

    tasks, title = [partial(add, make) for make in makers], "Counting particles"
    job.threads.run(tasks, lambda: job.reporter.progress(title, len(done), len(tasks) + 1))
    job.reporter.progress(title, len(tasks) + 1, len(tasks) + 1)
    return sums.finish()


def densities(job: Job, particles: Particles, weigh: Weigher, width: int) -> list[np.ndarray]:
    """Return, for each radius, the weights in each window over its volume."""
    tree, reach = particles.tree, job.window.reach(max(job.radii)) + 2 * SLACK

    def weighed(piece: slice) -> tuple[np.ndarray, np.ndarray]:
        return tree.points[piece], weigh(piece)

    nodes = np.array(tree.cut(_PIECE), dtype=int)
    nodes = nodes[job.space.meeting(tree.boxes[nodes], job.centres.region(reach))]
    makers = [partial(weighed, slice(*ends)) for ends in tree.nodes[nodes, :2].tolist()]
    results = sum_points(job, makers, width)
    for radius, rows in zip(job.radii, results, strict=True):
        rows /= job.window.volume(radius) if radius else 1
    return [rows.reshape(width, *job.centres.shape) for rows in results]


def theta_noise(job: Job, is_voronoi: bool) -> list[dict[str, np.ndarray]]:
    """Return, for each radius, the divergence's standard deviation from the velocities' errors.

    The average divergence is Σ c_i·v_i over the particles, with vectors c_i that the positions fix,
    so its variance is Σ (c_i σ_i)², summed over the components too. Each c_i is the average
    gradient of the field that is 1 at particle i and 0 at all others, which only the elements
    around i carry. The particles are taken in small groups, and each has three columns of weights.
    """
    window, variances = job.window, np.zeros((len(job.radii), job.centres.count))
    sums, lock = window.accumulator(job.radii, 0), threading.Lock()

    def work(patch: Patch) -> None:
        for start in range(patch.start, patch.stop, _GROUP):
            group = patch._replace(start=start, stop=min(start + _GROUP, patch.stop))
            errors = group.values[group.start : group.stop].ravel()
            elements = _wall_responses(group) if is_voronoi else _tet_responses(group)
            for radius, variance in zip(job.radii, variances, strict=True):
                if found := list(sums.overlaps(elements, radius, len(errors))):
                    numbers, responses = _join_images(found, len(errors))
                    with lock:
                        variance[numbers] += responses**2 @ errors**2

    columns = [column_name(name) for name in VELOCITY_ERRORS]
    sweep = Sweep("Propagating the errors", work, columns, True, is_voronoi, job.region)
    job.near.tessellation.sweep(sweep)
    noises = (np.sqrt(v) / window.volume(r) for r, v in zip(job.radii, variances, strict=True))
    return [{"theta_noise": each.reshape(job.centres.shape) / job.space.unit} for each in noises]


def _tet_responses(group: Patch) -> Elements:
    """Return the tetrahedra around some sites, weighted by each site's unit field's gradient."""
    items = group.stars.items[group.stars.starts[group.start] : group.stars.starts[group.stop]]
    tets = group.block.tets[np.unique(items >> 2)]
    vertices, renumbered = np.unique(tets, return_inverse=True)
    points, tets = group.points[vertices], renumbered.reshape(tets.shape).astype(np.uint32)
    unit_fields = (vertices[:, None] == np.arange(group.start, group.stop)).astype(float)
    return Tetrahedra(points, tets, tet_gradients(points, tets, unit_fields))


def _wall_responses(group: Patch) -> Elements:
    """Return the walls of some sites' cells, each weighted by its own site's jump to 0."""
    walls = group.walls(whole_cells=True)
    sites, others = walls.pairs.T
    inward = group.points[sites] - group.points[others]
    inward *= (walls.areas / np.linalg.norm(inward, axis=1))[:, None]
    weights = np.zeros((len(sites), group.stop - group.start, 3))
    weights[np.arange(len(sites)), sites - group.start] = inward
    return Polygons(group.points, walls, pad_rows(weights.reshape(len(sites), -1)))


def _join_images(
    found: list[tuple[np.ndarray, np.ndarray]], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each centre once, with the sums of its periodic images added up."""
    numbers = np.concatenate([part for part, _ in found])
    sums = np.concatenate([part[:, :width] for _, part in found])
    distinct, places = np.unique(numbers, return_inverse=True)
    if len(distinct) == len(numbers):
        return numbers, sums
    joined = np.zeros((len(distinct), width))
    np.add.at(joined, places, sums)
    return distinct, joined
