"""Run under MPI: the FFT path on all ranks must give what it gives on one."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

sys.path.append(str(Path(__file__).parents[1]))

import rough_flows  # noqa: E402
from references import engine, rms  # noqa: E402

from yt_tessvel._estimators import run  # noqa: E402
from yt_tessvel._estimators.request import Grid, Request  # noqa: E402

run.exact_seconds = lambda *job: 100.0
particles = rough_flows.faint_clump(np.random.default_rng(0))
alone, together = (engine(*particles, workers=1, mpi_comm=c) for c in (None, MPI.COMM_WORLD))
theta, density = frozenset(["divergence"]), frozenset(["density"])
for dims, right, request in (
    ((12, 12, 12), 1, Request((0.1,), tolerance=0.1, basics=theta)),
    ((4, 70, 64), 0.1, Request((0.1,), tolerance=0.1)),
    ((6, 5, 4), 1, Request((0.1,), window="gaussian", tolerance=0.1, quantities=density)),
):
    grid = Grid((0, 0, 0), (right, 1, 1), dims)
    (expected,), (found,) = alone.measure(grid, request), together.measure(grid, request)
    assert abs(found.errors["theta"] / expected.errors["theta"] - 1) < 1e-8
    for name, values in expected.values.items():
        assert abs(found.values[name] - values).max() < 1e-10 * rms(values), name
