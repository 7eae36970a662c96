"""Three ranks save in every way that is allowed, and then in those that are not."""

from pathlib import Path

import pytest
import yt
from mpi4py import MPI

import yt_tessvel as tv
from yt_tessvel._yt import mpi

yt.enable_parallelism()
WORLD, RANK = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
grid = tv.load("in.h5")


def store(path, **options):
    """Every save comes from this one line, so nothing can go by its place in the program."""
    return tv.save(grid, path, **options)


def go_on_together():
    mpi.require_same(0, "zeros")


# The root saves alone, also in vain, while the others already wait in the next call.
if yt.is_root():
    store("alone.h5")
    with pytest.raises(FileExistsError):
        store("alone.h5")
assert store("all.h5").exists()

# An error reaches every rank, even one that comes when the root has moved on to MPI of its own.
if RANK == 2:
    WORLD.Barrier()
with pytest.raises(FileExistsError):
    store("all.h5")
if RANK != 2:
    WORLD.Barrier()
with pytest.raises(ValueError, match="only= names 'nothing'"):
    store("bad.h5", only="nothing" if RANK == 0 else "theta")
with pytest.raises(ValueError, match="must end in"):
    store("bad.txt")

# What the root did alone before a collective call does not answer a later call for the same path.
go_on_together()
if yt.is_root():
    store("twice.h5")
go_on_together()
with pytest.raises(FileExistsError):
    store("twice.h5")

for groups in (0, 2):  # each rank by itself, and then a group of two ranks and one of one
    for name in yt.parallel_objects(["a", "b", "c"], njobs=groups):
        assert store(f"{name}{groups}.h5").exists()

# Ranks that name another path than the root are released, wherever the root goes next.
if RANK == 0:
    store("rank_0.h5")
else:
    with pytest.raises(ValueError, match=f"rank_{RANK}.h5, but rank 0 went on to a collective"):
        store(f"rank_{RANK}.h5")
go_on_together()
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(mpi, "_GIVE_UP", 0.1)
    if RANK == 0:
        store("root.h5")
    else:
        with pytest.raises(ValueError, match="but rank 0 chose to save .*root.h5"):
            store("others.h5")
WORLD.Barrier()
assert store("again.h5").exists()
WORLD.Barrier()
if RANK:
    with pytest.raises(ValueError, match="rank 0 has ended"):
        store("others.h5")
Path(f"passed_{RANK}").touch()
