"""Choose between a method's own path and the FFT path, by their cost and their memory."""

from .._runtime import resources
from . import costs
from .centres import GridCentres
from .fft.averages import FFTPath
from .fft.mesh import Mesh
from .job import Job
from .request import Path

#: The seconds of waiting that deserve a message.
_LONG = 120


def choose_path(job: Job) -> Path:
    """Return the path to try first. The FFT path gives way if `admits` takes no mesh of it."""
    if job.request.tolerance is None or not _suits_fft(job):
        return job.method.path
    if _has_peaks(job):
        job.reporter.info('A mesh would miss the peaks of "density", so the exact path is used.')
        return job.method.path
    return Path.FFT


def admits(job: Job, path: FFTPath, mesh: Mesh) -> bool:
    """Return whether a mesh fits in memory and beats the method's own path. Collective.

    A window that only the FFT path can apply has no choice, so too large a mesh is an error.
    """
    held = job.held_bytes + path.nbytes(mesh)
    what = f"a mesh of {' by '.join(map(str, mesh.shape))} cells, with the rest,"
    own = job.method.path.value
    if not job.window_kind.is_exact:
        job.budget.require(held, what, "give a larger radius or tolerance")
    elif path.cost(mesh) > _own_cost(job):
        job.reporter.info(f"The {own} path is cheaper here than a fine enough mesh.")
        return False
    elif any(job.comm.allgather(held > job.budget.limit)):
        job.reporter.warn(
            f"Using the {own} path, since {what} would take {resources.in_words(held)} "
            f"of the {resources.in_words(job.budget.limit)} allowed."
        )
        return False
    return True


def announce_long_wait(job: Job) -> None:
    """Say how long a method's own path will take, if that is long, and what would be quicker."""
    cores, own = job.comm.workers * job.comm.size, _own_cost(job)
    if job.method.path is Path.TWO_STEP or own / cores < _LONG:
        return
    if job.method.path is Path.QUADRATURE:
        job.reporter.info(
            f"The averages over spheres will take about {costs.in_words(own / cores)}; a larger "
            "tolerance is quicker, and so is a grid whose mesh fits in memory, as with save_grid."
        )
        return
    shared = costs.tessellation(job.estimator.sites.total)
    text = f"The exact averages will take about {costs.in_words((shared + own) / cores)}"
    if job.request.tolerance is None and _suits_fft(job) and not _has_peaks(job):
        path = FFTPath(job)
        if (cost := path.cost(path.first_mesh(1e-2))) < own / 2:
            text += f"; tolerance=1e-2 would take about {costs.in_words((shared + cost) / cores)}"
    job.reporter.info(text + ".")


def _suits_fft(job: Job) -> bool:
    """Return whether the FFT path can take a job's centres, method and window."""
    is_smooth_grid = isinstance(job.centres, GridCentres) and 0 not in job.radii
    return is_smooth_grid and job.method.can_sample and job.window_kind.has_transform


def _has_peaks(job: Job) -> bool:
    """Return whether a column that would be sampled has peaks narrower than any mesh step."""
    return "density" in job.layout.columns


def _own_cost(job: Job) -> float:
    """Return the rough seconds on one core that the method's own path takes."""
    if job.method.path is Path.QUADRATURE:
        assert job.request.tolerance is not None
        return costs.quadrature(
            job.centres.count * sum(map(bool, job.radii)), job.request.tolerance
        )
    return costs.exact(job.centres.count, job.radii, job.spacing)
