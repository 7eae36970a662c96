"""Checks that each rank makes for itself: shares, sub-communicators, plots and errors."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yt
from mpi4py import MPI
from numpy.testing import assert_allclose

import yt_tessvel as tv
from yt_tessvel._estimators import tessellation, tiling
from yt_tessvel._estimators.particles.buckets import Buckets
from yt_tessvel._estimators.request import tiles_of
from yt_tessvel._runtime import resources
from yt_tessvel._yt import reporter
from yt_tessvel._yt.io import layout
from yt_tessvel._yt.results import values
from yt_tessvel._yt.snapshot import dataset

yt.enable_parallelism()
WORLD, R, THETA = MPI.COMM_WORLD, (15, "Mpccm/h"), ("tessvel", "theta")
PATH = sys.argv[1]

# No rank holds all the particles, and none takes all the cores.
flow = tv.VelocityField(ds := yt.load(PATH))
grid = flow.covering_grid(R, 4)
(engine,) = flow._engines.values()
buckets = engine._loaded.everything.buckets
assert buckets.counts[buckets.own].sum() < 0.55 * 32**3
cores = set().union(*WORLD.allgather(resources.allowed_cores()))
assert engine._comm.threads.workers <= max(len(cores) // WORLD.size, 1)

# Plots by the root alone and by all ranks; derived fields on one rank alone.
if yt.is_root():
    yt.SlicePlot(grid.ds, "z", THETA).save("root.png")
yt.ProjectionPlot(grid.ds, "z", THETA).save("all.png")
flow.add_fields(R)
if WORLD.rank == 1:
    assert_allclose(ds.r[::4j, ::4j, ::4j][THETA], grid[THETA], atol=1e-12)

# Groups of ranks work on different things at once.
for dims in yt.parallel_objects([4, 12], njobs=2):
    own = tv.VelocityField(yt.load(PATH)).covering_grid(R, dims)[THETA]
    step = dims // 4
    assert_allclose(
        own[step // 2 :: step, step // 2 :: step, step // 2 :: step], grid[THETA], atol=1e-12
    )
storage = {}
for store, each in yt.DatasetSeries([PATH] * 2).piter(storage=storage):
    store.result = tv.VelocityField(each).covering_grid(R, 4)[THETA].d
assert_allclose(list(storage.values()), [grid[THETA].d] * 2, atol=1e-12)


# An error on one rank reaches all of them, wherever it happens, and they can go on.
def broken(*arguments, **options):
    raise OSError("one rank is broken")


for owner, name in (
    (dataset.DatasetSnapshot, "chunks"),
    (Buckets, "_place"),
    (Buckets, "serve"),
    (tessellation, "tessellate_block"),
    (reporter.YTReporter, "progress"),
    (reporter.YTReporter, "end_progress"),
    (resources, "memory_in_use"),
    (values.Values, "measured"),
):
    with pytest.MonkeyPatch.context() as patch:
        if WORLD.rank == (0 if owner is tessellation else 2):  # a single tile is the first rank's
            patch.setattr(owner, name, broken)
        flow = tv.VelocityField(ds)
        with pytest.raises(OSError, match="one rank is broken"):
            flow.covering_grid((1, "Mpccm/h"), 2)

# Each rank writes its own tiles of a file, which appears only if all of them succeed.
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(tiling, "lattice", lambda job: tiles_of((4, 4, 4), (1, 4, 4)))
    saved = flow.save_grid("whole.h5", R, 4, only="theta")
    assert_allclose(tv.load(saved)[THETA], grid[THETA], atol=1e-12)
    if WORLD.rank == 1:
        patch.setattr(layout, "write_fields", broken)
    with pytest.raises(OSError, match="one rank is broken"):
        flow.save_grid("never.h5", R, 4, only="theta")
points = np.random.default_rng(0).random((100, 3))
with pytest.raises(ValueError, match="ranks hold different particles"):
    tv.VelocityField.from_arrays((points, "Mpc"), (points * WORLD.rank, "km/s"), 1).at(points, 0)
assert_allclose(flow.covering_grid(R, 4)[THETA], grid[THETA], atol=1e-12)
with pytest.raises(ValueError, match="ranks gave different"):
    flow.at(np.full((1, 3), WORLD.rank), R)

# Each piece is read by one rank.
called = set()


def piece(number):
    called.add(number)
    return {"positions": (points[number::5], "Mpc"), "velocities": (points[number::5] ** 2, "km/s")}


pieces = tv.VelocityField.from_pieces([partial(piece, number) for number in range(5)], (1, "Mpc"))
whole = tv.VelocityField.from_arrays((points, "Mpc"), (points**2, "km/s"), (1, "Mpc"))
assert_allclose(
    *(each.at(points, (0.2, "Mpc"))["velocity_divergence"].d for each in (pieces, whole)), 1e-9
)
assert called and sorted(sum(WORLD.allgather(list(called)), [])) == list(range(5))
Path(f"passed_{WORLD.rank}").touch()
