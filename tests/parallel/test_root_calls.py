"""Who may call `save` under ``mpirun``."""

import os
from pathlib import Path

import pytest
from launching import mpirun, needs_mpi

import yt_tessvel as tv


@needs_mpi
@pytest.mark.slow
def test_the_root_saves_and_ranks_with_the_same_path_share_its_outcome(box_grid, scratch):
    tv.save(box_grid, "in.h5", only="theta")
    status, output = mpirun(3, "-m", "mpi4py", Path(__file__).parent / "root_calls.py", timeout=100)
    assert status == 0, output
    saved = "in alone all twice a0 b0 c0 a2 b2 c2 rank_0 root again"
    expected = {f"{name}.h5" for name in saved.split()} | {f"passed_{rank}" for rank in range(3)}
    assert set(os.listdir()) == expected
