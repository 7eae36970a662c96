"""Run a job: average along its path, add the sums over particles, and blank what is unknown."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from . import planner
from .exact import particle_sums
from .fft.averages import FFTPath
from .job import Job
from .particles.store import Particles, Weigher
from .request import Measurement, Path
from .rows import output_bytes, shapes
from .windows.protocol import inside_hull

#: densities(particles, weigh, width) gives, for each radius, some weights per volume of the window.
Densities = Callable[[Particles, Weigher, int], list[np.ndarray]]


def run(job: Job) -> list[Measurement]:
    """Return one measurement for each radius. Collective."""
    if job.request.subsample is None:
        _warn_of_sparseness(job)
    exactly: Densities = partial(particle_sums.densities, job)
    results, densities = _averages(job, exactly)
    for result, more in zip(results, job.estimator.separate(job), strict=True):
        result.values.update(more)
    if "sampling" in job.request.basics:
        _add_sampling(job, results, densities)
    _add_moments(job, results, exactly if job.window_kind.is_exact else densities)
    for radius, result in zip(job.radii, results, strict=True):
        _keep_wanted(job, result.values)
        _blank_outside_hull(job, radius, result.values)
    return [result._replace(details=job.estimator.details) for result in results]


def _averages(job: Job, exactly: Densities) -> tuple[list[Measurement], Densities]:
    """Return the averages of the interpolated field, and the same path's way to count particles."""
    if not job.layout.is_wanted and job.window_kind.is_exact:
        return [Measurement({}, path=Path.EXACT) for _ in job.radii], exactly
    if planner.choose_path(job) is Path.FFT:
        path = FFTPath(job)
        if results := path.run(partial(planner.admits, job, path)):
            return [result._replace(path=Path.FFT) for result in results], path.densities
        if not job.window_kind.is_exact:
            raise ValueError(
                f"no mesh brought the error of theta below {job.request.tolerance:g} of its rms, "
                'which may be 0; give a larger tolerance, or window="tophat"'
            )
    size = output_bytes(job.centres.count, replace(job.request, tolerance=None))
    what = f"the results of the {job.method.path.value} path at {job.centres.count:,} centres"
    job.budget.require(size, what, "give smaller dims, or use save_grid")
    planner.announce_long_wait(job)
    job.loaded.tessellation.allow(job.budget.left(job.loaded.nbytes + size))
    results = job.estimator.averages(job)
    return [result._replace(path=job.method.path) for result in results], exactly


def _warn_of_sparseness(job: Job) -> None:
    for radius in job.radii if job.window_kind.has_radius else ():
        if 0 < radius < job.spacing:
            job.reporter.warn(
                f"The radius {job.length(radius)} is below the mean particle spacing of "
                f"{job.length(job.spacing)}. Trust the result only where the field "
                '"sampling" is above 1.'
            )


def _add_sampling(job: Job, results: list[Measurement], densities: Densities) -> None:
    """Add the radius over the local spacing of the particles that define the field."""
    found = densities(job.estimator.sites, particle_sums.counts, 1)
    for radius, result, (number,) in zip(job.radii, results, found, strict=True):
        result.values["sampling"] = np.cbrt(np.maximum(number, 0, out=number), out=number)
        result.values["sampling"] *= job.centres.scaled(radius)


def _add_moments(job: Job, results: list[Measurement], densities: Densities) -> None:
    """Add the wanted quantities that follow from the mass, momentum and energy in each window."""
    everything = job.loaded.everything
    moments = particle_sums.Moments(everything, job.request.quantities, job.comm)
    if moments.width:
        least = 0 if job.window_kind.is_exact else 1e-6  # a mesh leaves noise in voids
        found = densities(everything, moments, moments.width)
        for result, rows in zip(results, found, strict=True):
            result.values.update(moments.named(rows, job.loaded.volume(everything), least))
        if "delta" in job.request.quantities and job.window_kind.is_exact:
            _warn_of_aliasing(job, [result.values["delta"] for result in results])


def _warn_of_aliasing(job: Job, deltas: list[np.ndarray]) -> None:
    """Warn where δ is not well above the error of counting the points of a lattice. Collective.

    That error is about (spacing / R)² / 3, and does not average away on a grid that is in step
    with the lattice. Random points are 0.55 spacings from their nearest neighbours, clustered ones
    less, and those of a lattice or a glass more than 0.7.
    """
    particles = job.loaded.everything
    spacing = (job.loaded.volume(particles) / particles.total) ** (1 / 3)
    pieces, gaps = particles.pieces(512), [np.empty(0)]
    for piece in pieces[:: max(len(pieces) // 16, 1)]:
        points = particles.tree.points[piece]
        gaps.append(scipy.spatial.KDTree(points).query(points, [2])[0][:, 0])
    if np.median(np.concatenate(job.comm.allgather(np.concatenate(gaps)))) < 0.7 * spacing:
        return
    for radius, delta in zip(job.radii, deltas, strict=True):
        if (error := (spacing / radius) ** 2 / 3) > 0.1 * np.sqrt(np.mean(delta**2)):
            job.reporter.warn(
                f'The particles are close to a lattice, so at {job.length(radius)} "delta", which '
                f"counts them, aliases with it by about {error:.1g}, and even its mean may be off. "
                'Use the field "density", which has no such error.'
            )


def _keep_wanted(job: Job, values: dict[str, np.ndarray]) -> None:
    """Leave exactly the quantities that were asked for, of which a path may give more."""
    wanted = shapes(job.request)
    if "divergence" in wanted and "divergence" not in values:
        values["divergence"] = np.einsum("...ii->...", values["gradient"])
    for name in values.keys() - wanted.keys():
        del values[name]


def _blank_outside_hull(job: Job, radius: float, values: dict[str, np.ndarray]) -> None:
    if job.hull is None:
        return
    outside = ~inside_hull(job.window, job.hull, radius)
    for array in values.values():
        array[outside.reshape(job.centres.shape)] = np.nan
    if outside.any() and job.request.subsample is None:
        (job.reporter.warn if outside.all() else job.reporter.info)(
            f"{outside.sum():,} of {outside.size:,} values are NaN: at open boundaries, their "
            f"windows, which reach {job.length(job.window.reach(radius))} from their centres, are "
            "not wholly inside the particles' hull."
        )
