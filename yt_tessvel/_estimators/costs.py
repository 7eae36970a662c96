"""The rough seconds on one core that each path takes, by which the cheapest is chosen.

They depend on the job alone, so that the choice is the same on every machine, and for any number of
threads and ranks. The benchmark's study "planner" shows how good it is.
"""

from collections.abc import Sequence

import numpy as np

from .job import Job, share_of_box
from .mesh import Mesh
from .request import Path
from .spheres import points_on_each

#: The usual number of cells at which a mesh is checked.
_CHECKED = 400


def of_own_path(job: Job) -> float:
    """Return the time of a job by its method's own path."""
    seconds = tessellation_seconds(sites := _sites(job, None)) + sweep_seconds(0, sites)
    if job.method.path is Path.QUADRATURE and job.request.tolerance is not None:
        balls = job.centres.count * sum(map(bool, job.radii))
        return seconds + quadrature_seconds(balls, job.request.tolerance)
    return seconds + exact_seconds(job.centres.count, job.radii, job.spacing)


def of_mesh(job: Job, mesh: Mesh) -> float:
    """Return the time of a job by the FFT path with a mesh."""
    sampling = min(_of_sweep(job, mesh), _of_search(job, mesh))
    return sampling + filter_seconds(mesh.size, job.centres.count, len(job.radii))


def of_clustering(job: Job, mesh: Mesh | None) -> float:
    """Return what to add for the sites that are really there, to share tiles among ranks by."""
    if mesh is not None and is_searched(job, mesh):
        return 0
    counted = job.estimator.sites.count_in(job.neighbourhood(mesh).core)
    return tessellation_seconds(counted - _sites(job, mesh))


def is_searched(job: Job, mesh: Mesh) -> bool:
    """Return whether searching for each node's tetrahedron is cheaper than tessellating."""
    return _of_search(job, mesh) < _of_sweep(job, mesh)


def _sites(job: Job, mesh: Mesh | None) -> float:
    """Return the number of sites that a mesh needs, or without one the windows."""
    near, sites = job.neighbourhood(mesh), job.estimator.sites
    if not sites.is_small:
        return sites.count_in(near.core)
    # By volume, since the finer counts depend on how the ranks hold the particles.
    margin = np.repeat([-1, 1], 3) * job.estimator.margin * (sites.volume / sites.read) ** (1 / 3)
    return sites.read * share_of_box(sites, near.region + margin)


def _of_sweep(job: Job, mesh: Mesh) -> float:
    """Return the time to tessellate, to sample the mesh from that, and to find the references."""
    sites, checked = _sites(job, mesh), min(job.centres.count, _CHECKED)
    seconds = tessellation_seconds(sites) + mesh.passes * sweep_seconds(mesh.size, sites)
    return seconds + 1.5 * exact_seconds(checked, job.radii, job.spacing)


def _of_search(job: Job, mesh: Mesh) -> float:
    """Return the time to sample the mesh and the references' spheres point by point."""
    if not job.estimator.can_search or job.hull is not None:
        return float("inf")
    points, coarseness = mesh.size, mesh.steps.max() / min(job.radii)
    for radius in job.radii:
        radii, weights = job.window.tophats(radius, coarseness * radius)
        each = points_on_each(radii, weights, mesh.steps.max())
        points += min(job.centres.count, _CHECKED) * len(radii) * each
    return 2 * 3.8e-6 * points  # twice, since a second mesh would cost as much again


def tessellation_seconds(particles: float) -> float:
    """Return the time to tessellate."""
    return 2e-6 * particles


def exact_seconds(centres: int, radii: Sequence[float], spacing: float) -> float:
    """Return the time of exact averages. A sphere cuts about 60 (R/spacing)² elements."""
    return centres * sum(2e-6 + 60 * 22e-9 * (radius / spacing) ** 2 for radius in radii)


def quadrature_seconds(balls: int, tolerance: float) -> float:
    """Return the time to sample so many balls, each to a tolerance."""
    return balls * 1.5e-3 * (tolerance / 1e-2) ** -1.4


def sweep_seconds(nodes: int, particles: float) -> float:
    """Return the time to go through a tessellation, and to sample it at some nodes."""
    return 0.6e-6 * particles + 3.5e-8 * nodes


def filter_seconds(nodes: int, centres: int, radii: int) -> float:
    """Return the time to filter a mesh and to sum it at the centres."""
    return 5e-8 * nodes + radii * (2e-8 * nodes + 2e-7 * centres)
