"""The exact standard deviation of the divergence that independent velocity errors cause.

The average divergence is Σ c_i·v_i over the particles, with vectors c_i that the positions fix, so
its variance is Σ (c_i σ_i)², summed over the components too. Each c_i is the average gradient of
the field that is 1 at particle i and 0 at all others, which only the elements around i carry. The
particles are taken in small groups, and each has three columns of weights in its group.
"""

import threading

import numpy as np

from .._geometry.overlap.integrals import tet_gradients
from .exact.elements import Elements, Polygons, Tetrahedra, pad_rows
from .job import Job
from .particles.source import VELOCITY_ERRORS
from .particles.store import column_name
from .tessellation.blocks import Patch, Sweep

_GROUP = 16


def theta_noise(job: Job, is_voronoi: bool) -> list[dict[str, np.ndarray]]:
    """Return, for each radius, the noise of the divergence at every centre. Collective."""
    window, variances = job.exact_window, np.zeros((len(job.radii), job.centres.count))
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
    # No region is given: a particle far outside one may have elements that reach into it.
    sweep = Sweep("Propagating the errors", work, columns, stars=True, voronoi=is_voronoi)
    job.loaded.tessellation.sweep(sweep)
    job.comm.allreduce(variances)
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
