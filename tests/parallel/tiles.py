"""Run under MPI: tiles from scratch files on all ranks give what they give in one process."""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

sys.path.append(str(Path(__file__).parents[1]))

from references import engine, rms  # noqa: E402

from yt_tessvel._estimators import costs, job, tiling  # noqa: E402
from yt_tessvel._estimators.particles.population import Machine  # noqa: E402
from yt_tessvel._estimators.request import Grid, Request, Subsample, tiles_of  # noqa: E402

WORLD, GRID = MPI.COMM_WORLD, Grid((0, 0, 0), (1, 1, 1), (12, 12, 4))
costs.of_own_path, Machine.rows, job._GHOST_MARGIN = lambda *job: 100.0, 4000, 1
points = np.random.default_rng(0).random((5000, 3))
points = points[np.linalg.norm(points - 0.5, axis=1) > 0.35]
given = points, np.sin(2 * np.pi * points) + points**20
alone, together = (engine(*given, workers=1, mpi_comm=comm) for comm in (None, WORLD))
room, together._budget.room = together._budget.room, 1000
with together.loaded() as loaded:
    assert loaded.everything.buckets.size and not loaded.everything.nbytes
together._budget.room = room
assert together.fingerprint() == alone.fingerprint()

tiles, density = tiles_of(GRID.dims, (6, 6, 4)), frozenset(["density"])
for request in (
    Request((0.05,), "voronoi", quantities=density),
    Request((0.1,), tolerance=0.1),
    Request((0.1,), subsample=Subsample(8, 1)),
):
    found, expected = {}, {}
    together.measure_tiles(GRID, request, tiles, found.__setitem__)
    assert found and sorted(sum(WORLD.allgather(list(found)), [])) == tiles
    alone.measure_tiles(GRID, request, list(found), expected.__setitem__)
    for tile, (one,) in found.items():
        for name, values in expected[tile][0].values.items():
            assert abs(one.values[name] - values).max() < 1e-10 * rms(values), name

# One process takes a job that fits as one tile, and several ranks cut it so that none is idle.
costs.of_own_path = lambda job: job.centres.count / 10
request = Request((0.05,))
assert len(alone.tiles(GRID, request)) == 1 and len(together.tiles(GRID, request)) >= WORLD.size
with together.loaded():
    assert len(tiling._groups(together._job(points, request))) >= WORLD.size
