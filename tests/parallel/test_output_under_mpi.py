"""Saving, plotting and the command line under ``mpirun``, on this machine."""

import os
from pathlib import Path

import pytest
from launching import mpirun, needs_mpi
from numpy.testing import assert_allclose

import yt_tessvel as tv

pytestmark = [needs_mpi, pytest.mark.slow]
THETA = ("tessvel", "theta")

SCRIPT = """
import pathlib, yt, yt_tessvel as tv
from mpi4py import MPI
yt.enable_parallelism()
grid = tv.load("in.h5")
if yt.is_root():
    tv.save(grid, "alone.h5")
    tv.plot_slice(tv.load("alone.h5")).save("slice.png")
tv.load(tv.save(grid, "all.h5"))
key = ("tessvel", "theta")
mean = tv.plot_projection(grid).frb[key].d[::100, ::100].T
assert abs(mean - grid[key].d.mean(2)).max() < 1e-12
try:
    tv.save(grid, "all.h5")
except FileExistsError:
    pathlib.Path(f"refused_{MPI.COMM_WORLD.rank}").touch()
"""

ONE_RANK_FAILS = """
import sys
from mpi4py import MPI
from yt_tessvel._cli import grid, main
def run(arguments):
    if MPI.COMM_WORLD.rank == 1:
        raise OSError("the disk of rank 1 is gone")
    MPI.COMM_WORLD.Barrier()
grid.run, main._GRACE = run, 0.1
sys.exit(main.main(["grid", "box", "-r", "8kpc"]))
"""


def test_the_root_may_work_alone_and_all_ranks_share_its_error(box_grid, scratch):
    tv.save(box_grid, "in.h5")
    status, output = mpirun(2, "-c", SCRIPT)
    assert status == 0, output
    names = "all.h5 alone.h5 in.h5 refused_0 refused_1 slice.png"
    assert sorted(os.listdir()) == names.split()


def test_the_command_runs_unchanged_and_speaks_once(box_file, box_grid, scratch):
    line = ["-m", "yt_tessvel._cli.main", "grid", box_file, "-r", "5cMpc/h", "--dims", 8]
    status, output = mpirun(2, *line, "-o", "out.h5", "--plots", "theta")
    assert status == 0 and output.count("Wrote out.h5") == output.count("Using the") == 1, output
    assert_allclose(tv.load("out.h5")[THETA], box_grid[THETA], atol=1e-10)
    status, output = mpirun(2, *line, "-o", "out.h5")
    assert status != 0 and output.count("already exists") == 1 and "Traceback" not in output


def test_an_error_on_one_rank_ends_the_command(scratch):
    status, output = mpirun(2, "-c", ONE_RANK_FAILS)
    assert status != 0 and output.count("error: the disk of rank 1 is gone") == 1


def test_no_fault_on_one_rank_hangs_the_others(scratch):
    status, output = mpirun(3, "-m", "mpi4py", Path(__file__).parent / "faults.py", timeout=200)
    assert status == 0, output
    names = "passed_0 passed_1 passed_2"
    assert sorted(os.listdir()) == names.split()
