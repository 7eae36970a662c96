"""Run a job: choose the cheaper path, average along it, and add the sums over particles."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from .._errors import option
from .._runtime import resources
from . import costs, exact
from .centres import GridCentres
from .fft.averages import FFTPath
from .fft.error_check import NAMES, invariants
from .job import Job
from .mesh import Mesh
from .particles.store import Particles, Weigher
from .request import PARTICLE_SUMS, Measurement, Path
from .windows.protocol import inside_hull

#: densities(particles, weigh, width) gives, for each radius, some weights per volume of the window.
Densities = Callable[[Particles, Weigher, int], list[np.ndarray]]

#: The seconds of waiting that deserve a message.
_LONG = 120
#: The bytes of a scattered centre, with its place in a tree.
_POINT_BYTES = 64
_PIECE = 1 << 15


class TooLarge(Exception):
    """A job does not fit in memory, but its halves may."""


def run(job: Job) -> list[Measurement]:
    """Return one measurement for each radius, or raise `TooLarge`."""
    exactly: Densities = partial(exact.densities, job)
    results, densities = _averages(job, exactly)
    for result, more in zip(results, job.estimator.separate(job), strict=True):
        result.values.update(more)
    if "sampling" in job.request.basics:
        _add_sampling(job, results, densities)
    _add_moments(job, results, exactly if job.window_kind.is_exact else densities)
    for number, (radius, result) in enumerate(zip(job.radii, results, strict=True)):
        _blank_outside_hull(job, radius, result.values)
        squares = None if job.is_alone or job.request.tolerance is None else _squares(result.values)
        results[number] = result._replace(details=job.estimator.details, squares=squares)
        _keep_wanted(job, result.values)
    return results


def _averages(job: Job, exactly: Densities) -> tuple[list[Measurement], Densities]:
    """Return the averages of the interpolated field, and the same path's way to count particles."""
    if may_use_fft(job):
        path = FFTPath(job)
        if results := path.run(partial(_admits, job, path)):
            return [result._replace(path=Path.FFT) for result in results], path.densities
        if not job.window_kind.is_exact:
            raise ValueError(
                f"no mesh brought the error of theta below {job.request.tolerance:g} of its rms, "
                f"which may be 0; give a larger tolerance, or {option('window', 'tophat')}"
            )
    elif job.request.tolerance is not None and _suits_fft(job) and _has_peaks(job):
        job.reporter.info('A mesh would miss the peaks of "density", so the exact path is used.')
    what = f"the results and the particles that {job.centres.count:,} centres need"
    _require(
        job, _bytes(job, None), what, f"raise {option('memory_limit')}, or give a smaller radius"
    )
    job.near.make_room(job.reserved + job.layout.nbytes(job.centres.count, on_mesh=False))
    if not job.layout.is_wanted:
        return [Measurement({}, path=Path.EXACT) for _ in job.radii], exactly
    announce_long_wait(job, job.threads.workers)
    results = job.estimator.averages(job)
    return [result._replace(path=job.method.path) for result in results], exactly


def _add_sampling(job: Job, results: list[Measurement], densities: Densities) -> None:
    """Add the radius over the local spacing of the particles that define the field."""
    found = densities(job.near.sites, exact.counts, 1)
    for radius, result, (number,) in zip(job.radii, results, found, strict=True):
        result.values["sampling"] = np.cbrt(np.maximum(number, 0, out=number), out=number)
        result.values["sampling"] *= job.centres.scaled(radius)


def _add_moments(job: Job, results: list[Measurement], densities: Densities) -> None:
    """Add the wanted quantities that follow from the mass, momentum and energy in each window."""
    whole, quantities = job.loaded.everything, job.request.quantities
    if "overdensity" in quantities:
        mean = exact.mean_density(whole) / job.space.unit**3
        for result in results:
            result.values["overdensity"] = result.values["density"] / mean
    if quantities & PARTICLE_SUMS:
        everything = job.near.everything
        moments = exact.Moments(everything, quantities, whole)
        least = 0 if job.window_kind.is_exact else 1e-6  # a mesh leaves noise in voids
        found = densities(everything, moments, moments.width)
        for result, rows in zip(results, found, strict=True):
            result.values.update(moments.named(rows, least))
        if "delta" in job.request.quantities and job.window_kind.is_exact:
            _warn_of_aliasing(job, [result.values["delta"] for result in results])


def _warn_of_aliasing(job: Job, deltas: list[np.ndarray]) -> None:
    """Warn where δ is not well above the error of counting the points of a lattice.

    That error is about (spacing / R)² / 3, and does not average away on a grid that is in step
    with the lattice. Random points are 0.55 spacings from their nearest neighbours, clustered ones
    less, and those of a lattice or a glass more than 0.7.
    """
    particles, spacing = job.near.everything, job.loaded.everything.spacing
    pieces, gaps = particles.pieces(512), [np.empty(0)]
    for piece in pieces[:: max(len(pieces) // 16, 1)]:
        points = particles.tree.points[piece]
        gaps.append(scipy.spatial.KDTree(points).query(points, [2])[0][:, 0])
    if not pieces or np.median(np.concatenate(gaps)) < 0.7 * spacing:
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
    wanted = job.layout.shapes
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


def _squares(values: dict[str, np.ndarray]) -> dict[str, float] | None:
    """Return the sums of the squares of θ, σ and ω, or of θ alone, where they are known."""
    if "gradient" in values:
        rows = np.moveaxis(values["gradient"], (-2, -1), (0, 1)).reshape(9, -1)
    elif "divergence" in values:
        rows = values["divergence"].reshape(1, -1)
    else:
        return None
    pieces = (rows[:, start : start + _PIECE] for start in range(0, rows.shape[1], _PIECE))
    sums = np.sum([np.nansum(invariants(piece) ** 2, axis=1) for piece in pieces], axis=0)
    return dict(zip(NAMES, sums.tolist(), strict=False))


def needs(job: Job) -> tuple[float, float]:
    """Return the bytes, and the rough seconds on one core, that a job is expected to take."""
    mesh, seconds = None, costs.of_own_path(job)
    if may_use_fft(job):
        first = FFTPath(job).first_mesh(job.request.tolerance or 0)
        if costs.of_mesh(job, first) <= seconds or not job.window_kind.is_exact:
            mesh, seconds = first, costs.of_mesh(job, first)
    return _bytes(job, mesh), seconds + costs.of_clustering(job, mesh)


def is_worth_halving(job: Job, narrowest: float = 1) -> bool:
    """Return whether halves of a job would take much less memory than it does.

    They would if its results are large, or if it is wider than `narrowest` times its margin.
    """
    bounds, margin = job.centres.bounds, job.window.reach(max(job.radii))
    if not job.loaded.everything.is_small:
        margin = (bounds - job.neighbourhood(None).fetched).max()
    is_wide = (bounds[3:] - bounds[:3]).max() > narrowest * margin
    has_many = job.layout.nbytes(job.centres.count, on_mesh=False) > job.room / 8
    return job.room > 0 and job.centres.count > 1 and (is_wide or has_many)


def _bytes(job: Job, mesh: Mesh | None) -> float:
    """Return the most memory that a job takes by the FFT path with a mesh, or by its own."""
    size, count = job.neighbourhood(mesh).particle_bytes, job.centres.count
    if mesh is not None:
        return size + FFTPath(job).nbytes(mesh)
    is_grid = isinstance(job.centres, GridCentres)
    return size + job.layout.nbytes(count, on_mesh=False) + (0 if is_grid else _POINT_BYTES * count)


def _require(job: Job, size: float, what: str, cure: str) -> None:
    """Raise `TooLarge` or a MemoryError if so many bytes do not fit in the job's room."""
    if size > job.room and is_worth_halving(job, 1 / 4):
        raise TooLarge
    budget = job.loaded.budget
    budget.require(size + budget.room - job.room, what, cure)


def _admits(job: Job, path: FFTPath, mesh: Mesh) -> bool:
    """Return whether a mesh fits in memory and beats the method's own path.

    A window that only the FFT path can apply has no choice, so too large a mesh is an error.
    """
    what = f"a mesh of {' by '.join(map(str, mesh.shape))} cells, with the rest,"
    own, size = job.method.path.value, _bytes(job, mesh)
    if job.window_kind.is_exact and costs.of_mesh(job, mesh) > costs.of_own_path(job):
        job.reporter.info(f"The {own} path is cheaper here than a fine enough mesh.")
        return False
    if job.window_kind.is_exact and size > job.room and not is_worth_halving(job):
        job.reporter.warn(
            f"Using the {own} path, since a fine enough mesh would take more than the "
            f"{resources.in_words(job.loaded.budget.limit)} allowed."
        )
        return False
    _require(job, size, what, "give a larger radius or tolerance")
    return True


def announce_long_wait(job: Job, cores: int) -> None:
    """Say how long a method's own path will take, if that is long, and what would be quicker."""
    own = costs.of_own_path(job)
    if job.method.path is Path.TWO_STEP or own / cores < _LONG:
        return
    if job.method.path is Path.QUADRATURE:
        job.reporter.info(
            f"The averages over spheres will take about {_duration(own / cores)}; a larger "
            "tolerance is quicker, and so is a grid whose mesh fits in memory, as with save_grid."
        )
        return
    text = f"The exact averages will take about {_duration(own / cores)}"
    if job.request.tolerance is None and _suits_fft(job) and not _has_peaks(job):
        cost = costs.of_mesh(job, FFTPath(job).first_mesh(1e-2))
        if cost < own / 2:
            text += f"; {option('tolerance', 0.01)} would take about {_duration(cost / cores)}"
    job.reporter.info(text + ".")


def may_use_fft(job: Job) -> bool:
    """Return whether a job tries the FFT path first."""
    is_needed = job.layout.is_wanted or not job.window_kind.is_exact
    return (
        job.request.tolerance is not None and is_needed and _suits_fft(job) and not _has_peaks(job)
    )


def _suits_fft(job: Job) -> bool:
    """Return whether the FFT path can take a job's centres, method and window."""
    is_smooth_grid = isinstance(job.centres, GridCentres) and 0 not in job.radii
    return is_smooth_grid and job.method.can_sample and job.window_kind.has_transform


def _has_peaks(job: Job) -> bool:
    """Return whether a column that would be sampled has peaks narrower than any mesh step."""
    return "density" in job.layout.columns


def _duration(seconds: float) -> str:
    """Return a duration as a message would give it."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
