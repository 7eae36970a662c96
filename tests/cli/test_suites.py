"""Many snapshots in one command."""

import os
import shutil
from pathlib import Path

import h5py
import pytest
from astropy.table import Table
from launching import mpirun
from numpy.testing import assert_allclose

import yt_tessvel as tv
from yt_tessvel._cli.suite import names_of
from yt_tessvel._estimators.particles.population import Machine
from yt_tessvel._estimators.particles.spool import ScratchFile

THETA = ("tessvel", "theta")
GRID = "-r 5 cMpc/h --dims 8 --only theta --workers 1"


@pytest.fixture
def boxes(box_file, scratch):
    """Three like-named snapshots. The second is damaged, and the third moves twice as fast."""
    for name in "abc":
        Path(name).mkdir()
        shutil.copy(box_file, f"{name}/snap.hdf5")
    os.truncate("b/snap.hdf5", 5000)
    with h5py.File("c/snap.hdf5", "a") as file:
        file["PartType1/Velocities"][...] *= 2
    return "a/snap.hdf5 b/snap.hdf5 c/snap.hdf5"


def check_grids(box_grid, **factors):
    assert sorted(os.listdir("out")) == [f"{name}_snap.h5" for name in factors]
    for name, factor in factors.items():
        assert_allclose(
            tv.load(f"out/{name}_snap.h5")[THETA], factor * box_grid[THETA], rtol=2e-7, atol=1e-10
        )


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("a/snap_1.hdf5 b/snap_2.hdf5", "snap_1 snap_2"),
        ("run.00100 run.00200 snap_3", "run.00100 run.00200 snap_3"),
        ("/q/1/dir/s.0.hdf5 /q/2/dir/s.0.hdf5 /q/2/dir/t.hdf5", "1_s.0 2_s.0 2_t"),
        ("s.hdf5 low/s.hdf5", "s low_s"),
        ("a/S.hdf5 b/s.hdf5", "a_S b_s"),
        ("s.hdf5 s.gadget", "s.hdf5 s.gadget"),
    ],
)
def test_each_snapshot_has_its_own_name(paths, names):
    assert names_of(list(map(Path, paths.split()))) == names.split()


def test_particles_that_do_not_fit_go_to_the_scratch_folder(run, box_grid, monkeypatch):
    folders, start = [], ScratchFile.__init__
    monkeypatch.setattr(ScratchFile, "__init__", lambda *a: folders.append(a[1]) or start(*a))
    monkeypatch.setattr(Machine, "holds_tree", lambda *a: False)
    for name in ("disk", "out"):
        Path(name).mkdir()
    status, _, said = run(f"grid BOX {GRID} --scratch disk --memory-limit 20MiB -o out/a_snap.h5")
    assert status == 0, said
    assert {folder.name for folder in folders} == {"disk"} and not os.listdir("disk")
    check_grids(box_grid, a=1)


def test_names_that_cannot_be_told_apart_are_refused():
    with pytest.raises(ValueError, match="a_b/c/s and a/b_c/s get one name"):
        names_of([Path("a_b/c/s"), Path("a/b_c/s")])


@pytest.mark.parametrize(
    "line", [f"grid {{}} {GRID} -o out.h5", "spectra {} -o {{name}}.csv --plot one.png"]
)
def test_one_output_for_many_snapshots_is_refused(run, boxes, line):
    status, _, err = run(line.format(boxes))
    assert status == 2 and "needs {name}" in err and sorted(os.listdir()) == list("abc")


@pytest.mark.slow
def test_a_suite_goes_on_past_a_bad_snapshot_and_resumes(run, boxes, box_grid, box_file):
    line = f"grid {boxes} {{}} {GRID} --dtype float32 -o out/{{{{name}}}}.h5"
    status, _, err = run(line.format("absent ./a/snap.hdf5"))
    *_, damaged, absent, last = err.splitlines()
    assert status == 1 and "2 of 4 snapshots failed" in last
    assert damaged.startswith("failed: b/snap.hdf5: ") and "no file absent" in absent
    check_grids(box_grid, a=1, c=2)
    shutil.copy(box_file, "b/snap.hdf5")
    status, out, _ = run(line.format("--resume --quiet"))
    assert (status, out.split()[::2]) == (0, ["Kept", "Wrote", "Kept"])
    check_grids(box_grid, a=1, b=1, c=2)
    with h5py.File("out/a_snap.h5") as file:
        assert file["grid/theta"].dtype == "float32"
    status, _, err = run(line.format("--resume --hubble 50"))  # which makes it another job
    assert status == 1 and "3 of 3" in err and "--overwrite" in err
    check_grids(box_grid, a=1, b=1, c=2)


@pytest.mark.slow
def test_spectra_of_a_suite_resume(run, boxes, box_file, box_flow):
    line = "spectra */snap.hdf5 --dims 8 --workers 1 -o {name}/p.csv --resume"
    assert run(line)[0] == 1
    shutil.copy(box_file, "b/snap.hdf5")
    os.truncate("a/snap.hdf5", 0)  # what is done is not even opened
    status, out, _ = run(line)
    assert status == 0 and out.count("Kept") == 2 and out.count("Wrote") == 1
    expected = box_flow.power_spectra(8).theta_theta.d
    for name, factor in {"a": 1, "b": 1, "c": 4}.items():
        assert_allclose(Table.read(f"{name}_snap/p.csv").columns[2], factor * expected, rtol=1e-9)


@pytest.mark.slow
def test_saved_spectra_count_as_done_only_for_the_same_job(run):
    line = "spectra BOX -o p.h5 --resume --workers 1 --dims"
    assert "Wrote" in run(f"{line} 8")[1] and "Kept" in run(f"{line} 8 --workers 2")[1]
    assert "already exists" in run(f"{line} 4")[2]
    assert "Wrote" in run(f"{line} 4 --overwrite")[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs mpirun")
def test_ranks_share_a_suite(boxes, box_grid):
    pytest.importorskip("mpi4py")
    line = f"grid {boxes} {GRID} -o out/{{name}}.h5"
    status, output = mpirun(2, "-m", "yt_tessvel", *line.split())
    assert status == 1 and output.count("failed: b/snap.hdf5") == 1, output
    assert output.count("warning: b/snap.hdf5: ") == 1  # from the second rank
    assert output.count("Wrote") == 2 and output.count("1 of 3 snapshots failed") == 1
    check_grids(box_grid, a=1, c=2)
