"""Time every path of a job with a tolerance, and see how near the best the planner's choice is."""

import itertools
import math
from time import process_time
from unittest.mock import patch

import h5py
from references import engine

from yt_tessvel._estimators import costs
from yt_tessvel._estimators.fft.averages import FFTPath
from yt_tessvel._estimators.request import Grid, Request

#: What to make the functions of `costs` return, to force each path.
FORCED = {
    "exact": {"of_mesh": math.inf},
    "mesh": {"of_mesh": 0, "is_searched": False},
    "search": {"of_mesh": 0, "is_searched": True},
}


def expected(job):
    mesh = FFTPath(job).first_mesh(job.request.tolerance)
    filtering = costs.filter_seconds(mesh.size, job.centres.count, 1)
    return {
        "exact": costs.of_own_path(job),
        "mesh": costs._of_sweep(job, mesh) + filtering,
        "search": costs._of_search(job, mesh) + filtering,
    }


def paths(path, radii, sizes):
    """Return, for each radius and grid, the expected and the real CPU seconds of each path.

    A path that is expected to take three times as long as the best is not run, nor one that then
    has no rival.
    """
    with h5py.File(path) as file:
        box, group = file["Header"].attrs["BoxSize"], file["PartType1"]
        flow = engine(group["Coordinates"][:], group["Velocities"][:], box=box, workers=1)

    def timed(grid, request, forced):
        flow._particles(()).tessellation.kept.clear()
        with patch.multiple(costs, **{k: lambda *_, v=v: v for k, v in forced.items()}):
            start = process_time()
            flow.measure(grid, request)
            return process_time() - start

    for forced in FORCED.values():  # load the kernels
        timed(Grid((0, 0, 0), (box / 50,) * 3, (8,) * 3), Request((box / 50,), tolerance=1), forced)
    rows = []
    for radius, size in itertools.product(radii, sizes):
        grid, request = Grid((0, 0, 0), (box,) * 3, (size,) * 3), Request((radius,), tolerance=1e-2)
        guess = expected(flow._job(grid, request))
        names = [name for name in guess if guess[name] < 3 * min(guess.values())]
        real = {name: timed(grid, request, FORCED[name]) for name in names if len(names) > 1}
        rows.append((radius, size, guess, real))
    return {"rows": rows}
