"""The same answers on any number of MPI ranks. The scripts beside this file do the work."""

from pathlib import Path

import numpy as np
import pytest
from all_results import more_results, results
from launching import mpirun, needs_mpi
from numpy.testing import assert_allclose

pytestmark = [needs_mpi, pytest.mark.slow]
HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def split(snapshots):
    return snapshots / "gadget4/split_z1.0.hdf5"


@pytest.fixture(scope="module")
def alone(split):
    return results(split)


def compare(function, ranks, path, alone):
    """Check a function of all_results.py on every rank, and return what the ranks printed."""
    status, output = mpirun(ranks, HERE / "all_results.py", function.__name__, path, "rank")
    assert status == 0, output
    for rank in range(ranks):
        found = np.load(f"rank_{rank}.npz")
        for name, expected in alone.items():
            scale = np.sqrt(np.nanmean(expected**2))
            assert_allclose(found[name], expected, rtol=0, atol=1e-10 * scale, err_msg=name)
    return output


def test_every_rank_gets_the_single_processs_results(alone, split, scratch):
    assert compare(results, 3, split, alone).count("Thinning with cells") == 1


def test_so_it_does_with_the_other_methods_and_options(split, scratch):
    assert "Measuring in 2 tiles" in compare(more_results, 2, split, more_results(split))


def test_shares_groups_plots_and_errors(split, scratch):
    status, output = mpirun(3, "-m", "mpi4py", HERE / "sharing.py", split)
    assert status == 0, output
    expected = ["all.png", "passed_0", "passed_1", "passed_2", "root.png", "whole.h5"]
    assert sorted(file.name for file in scratch.iterdir()) == expected


def test_messages_over_2_gib():
    status, output = mpirun(2, "-m", "mpi4py", HERE / "huge_message.py")
    assert status == 0, output


def test_tiles_from_scratch_files():
    status, output = mpirun(3, "-m", "mpi4py", HERE / "tiles.py")
    assert status == 0, output
