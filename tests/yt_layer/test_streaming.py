"""`save_grid`, which measures and writes a grid in tiles, and can go on after an interruption."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import yt
from launching import mpirun, needs_mpi
from numpy.testing import assert_allclose, assert_array_equal

import yt_tessvel as tv
from yt_tessvel._estimators.engine import Engine
from yt_tessvel._estimators.request import tiles_of
from yt_tessvel._yt.flow import save_grids
from yt_tessvel._yt.io import streaming

R, THETA = (5, "Mpccm/h"), ("tessvel", "theta")
JOB = {"radius": R, "dims": (5, 4, 3), "only": ["theta", "vorticity_x"]}
REMAINS = Path("out.h5.unfinished")


@pytest.fixture
def cut(monkeypatch, scratch):
    """Sets the tiles' shape, and the error after some of them. Returns a list of those measured."""
    measure_tiles = Engine.measure_tiles

    def cut(shape, fail_after=None, error=KeyboardInterrupt):
        measured = []

        def counted(self, grid, request, tiles, deliver):
            measured.extend(tiles[:fail_after])
            measure_tiles(self, grid, request, tiles[:fail_after], deliver)
            if fail_after is not None:
                raise error

        monkeypatch.setattr(Engine, "tiles", lambda _, grid, request: tiles_of(grid.dims, shape))
        monkeypatch.setattr(Engine, "measure_tiles", counted)
        return measured

    return cut


@pytest.fixture
def interrupted(box_flow, cut):
    """Leaves the remains of `JOB`, with four of its six tiles finished."""
    cut((2, 2, 3), fail_after=4)
    with pytest.raises(KeyboardInterrupt):
        box_flow.save_grid("out.h5", **JOB)


@pytest.fixture(scope="module")
def whole(box_flow):
    return box_flow.covering_grid(R, JOB["dims"])


def assert_same(saved, whole):
    for name in saved.ds.values.fields:
        expected = whole["tessvel", name].d
        assert_allclose(saved["tessvel", name].d, expected, atol=1e-10 * abs(expected).max())


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"fields": ["delta"]},
        {"method": "voronoi", "left_edge": ([30, -5, 0], "Mpccm/h"), "right_edge": (45, "Mpccm/h")},
        {"method": "two-step"},
    ],
)
def test_the_tiles_make_up_the_grid(box_flow, cut, options):
    whole = box_flow.covering_grid(R, (9, 6, 5), **options)
    cut((6, 4, 5))
    saved = tv.load(box_flow.save_grid("out.h5", R, (9, 6, 5), **options))
    assert saved.ds.frame == whole.ds.frame and os.listdir() == ["out.h5"]
    assert list(saved.ds.values.fields) == list(whole.ds.values.fields)
    assert_same(saved, whole)
    provenance = saved.ds.parameters["tessvel"]
    assert provenance.pop("pieces") == 4 and provenance == whole.ds.parameters["tessvel"]
    assert_allclose(yt.load("out.h5").data["grid", "theta"].d, whole[THETA].d, atol=1e-10)


@pytest.mark.slow
def test_a_resumed_grid_meets_the_tolerance_and_records_its_error(box_flow, cut):
    job = {"radius": R, "dims": 40, "only": "theta", "tolerance": 0.05, "resume": True}
    cut((24, 40, 40))
    at_once = tv.load(box_flow.save_grid("at_once.h5", **job))
    cut((24, 40, 40), fail_after=1)
    with pytest.raises(KeyboardInterrupt):
        box_flow.save_grid("out.h5", **job)
    cut((40, 40, 40))
    saved = tv.load(box_flow.save_grid("out.h5", **job))
    assert_array_equal(saved[THETA].d, at_once[THETA].d)
    provenance, exact = saved.ds.parameters["tessvel"], box_flow.covering_grid(R, 40)[THETA].d
    assert provenance == at_once.ds.parameters["tessvel"] and provenance["pieces"] == 2
    error = np.sqrt(np.mean((saved[THETA].d - exact) ** 2) / np.mean(exact**2))
    assert error < 0.05 and provenance["errors"]["theta"] == pytest.approx(error, rel=0.3)


def test_an_output_that_cannot_be_written_is_refused_first(box_flow, scratch, monkeypatch):
    (scratch / "old.h5").write_text("kept")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=9e9, free=1e9))
    monkeypatch.delattr(Engine, "fingerprint")
    for path, options, error, message in (
        ("old.h5", {}, FileExistsError, "overwrite=True"),
        ("old.h5", {"resume": True}, FileExistsError, "overwrite=True"),
        ("nowhere/new.h5", {}, FileNotFoundError, "no folder"),
        ("new.hdf5", {}, ValueError, "must end in"),
        ("new.h5", {}, OSError, "would take 8 GiB"),
        ("new.h5", {"dtype": np.float32}, OSError, "would take 4 GiB"),
        ("new.h5", {"dtype": int}, ValueError, "dtype must be"),
    ):
        with pytest.raises(error, match=message):
            box_flow.save_grid(path, R, 1024, only="theta", **options)
    assert os.listdir() == ["old.h5"]


@pytest.mark.parametrize(
    ("error", "tiles", "resume", "is_kept"),
    [
        (MemoryError, 1, False, False),
        (MemoryError, 1, True, True),
        (KeyboardInterrupt, 0, True, False),
        (KeyboardInterrupt, 1, False, True),
    ],
)
def test_a_failure_leaves_the_old_file(box_flow, cut, scratch, error, tiles, resume, is_kept):
    (scratch / "out.h5").write_text("kept")
    cut((2, 2, 3), tiles, error)
    with pytest.raises(error):
        box_flow.save_grid("out.h5", **JOB, overwrite=True, resume=resume)
    assert sorted(os.listdir()) == ["out.h5", REMAINS.name][: 1 + is_kept]
    assert (scratch / "out.h5").read_text() == "kept"


def test_a_job_goes_on_from_its_finished_tiles(box_flow, interrupted, cut, whole):
    assert os.listdir() == [REMAINS.name]
    assert not any(h5py.is_hdf5(file) for file in REMAINS.iterdir())
    (journal,) = REMAINS.glob("*.tiles")
    os.truncate(journal, journal.stat().st_size - 9)  # as if it was killed while it listed a tile
    measured = cut((5, 4, 3))
    assert_same(tv.load(box_flow.save_grid("out.h5", **JOB, resume=True)), whole)
    assert len(measured) == 3 and os.listdir() == ["out.h5"]

    before = Path("out.h5").read_bytes()
    box_flow.save_grid("out.h5", **JOB, resume=True)
    with pytest.raises(FileExistsError, match='different job, with other "dtype"'):
        box_flow.save_grid("out.h5", **JOB, resume=True, dtype="float32")
    assert len(measured) == 3 and Path("out.h5").read_bytes() == before
    box_flow.save_grid("out.h5", **JOB, resume=True, dtype="float32", overwrite=True)
    assert_allclose(tv.load("out.h5")[THETA].d, whole[THETA].d, rtol=1e-7)


def test_without_resume_a_job_starts_again_and_says_so(box_flow, interrupted, cut, whole, log):
    measured = cut((3, 4, 3))
    assert_same(tv.load(box_flow.save_grid("out.h5", **JOB)), whole)
    assert len(measured) == 2 and log.warnings("resume=True") and os.listdir() == ["out.h5"]


def test_the_remains_of_another_job_are_refused_and_kept(box_flow, box_file, interrupted):
    before = contents(REMAINS)
    Path("other").mkdir()
    with h5py.File(shutil.copy(box_file, "other"), "r+") as file:
        file["PartType1/Velocities"][7, 1] += 1
    for flow, change, cause in (
        (box_flow, {"radius": (6, "Mpccm/h")}, "radius"),
        (box_flow, {"left_edge": 1}, "grid"),
        (box_flow, {"only": ["theta", "vorticity_y"]}, "fields"),
        (box_flow, {"method": "voronoi"}, "method"),
        (box_flow, {"tolerance": 0.1}, "tolerance"),
        (tv.VelocityField(box_file, hubble=(50, "km/s/Mpc")), {}, "frame"),
        (tv.VelocityField(Path("other", box_file.name)), {}, "particles"),
    ):
        with pytest.raises(ValueError, match=f'different job, with other .*"{cause}"'):
            flow.save_grid("out.h5", **JOB | change, resume=True)
    assert contents(REMAINS) == before and not Path("out.h5").exists()


@pytest.mark.parametrize("pattern", ["*.cells", "job.json"])
def test_damaged_remains_are_refused(box_flow, interrupted, pattern):
    (file,) = REMAINS.glob(pattern)
    os.truncate(file, 100)
    with pytest.raises(ValueError, match="cannot resume .* delete that folder"):
        box_flow.save_grid("out.h5", **JOB, resume=True)


def test_a_second_job_leaves_a_running_one_alone(box_flow, interrupted):
    fcntl = pytest.importorskip("fcntl")
    before = contents(REMAINS)
    with (REMAINS / "lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="another job is writing"):
            box_flow.save_grid("out.h5", **JOB)
    assert contents(REMAINS) == before


def test_a_job_that_fails_between_two_files_finishes_the_second(box_flow, cut, whole, monkeypatch):
    def first_alone(scratch, path, overwrite, publish=streaming.publish):
        if path.name == "out.h5":
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        publish(scratch, path, overwrite)

    job = box_flow, ["first.h5", "out.h5"], [(4, "Mpccm/h"), R], JOB["dims"]
    measured = cut((3, 4, 3))
    with monkeypatch.context() as patch:
        patch.setattr(streaming, "publish", first_alone)
        with pytest.raises(OSError, match="cannot write out.h5 .Disk quota"):
            save_grids(*job, only="theta", resume=True)
    save_grids(*job, only="theta", resume=True)
    assert len(measured) == 2 and sorted(os.listdir()) == ["first.h5", "out.h5"]
    assert_same(tv.load("out.h5"), whole)


KILLED = f"""
import os, signal, sys, yt, yt_tessvel as tv
from yt_tessvel._estimators import engine, request
from yt_tessvel._yt.io import streaming
if sys.argv[2] == "mpi":
    yt.enable_parallelism()
def add(self, first, note, added=[], add=streaming._Remains.add):
    add(self, first, note)
    added.append(first)
    if len(added) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
streaming._Remains.add = add
engine.Engine.tiles = lambda self, grid, _: request.tiles_of(grid.dims, (1, 2, 3))
tv.VelocityField(sys.argv[1], workers=1).save_grid("out.h5", **{JOB}, resume=True)
"""


@pytest.mark.slow
@needs_mpi
def test_a_job_that_is_killed_goes_on_with_other_ranks(box_flow, box_file, cut, whole):
    def finished():
        return sum(file.read_text().count("\n") for file in REMAINS.glob("*.tiles"))

    alone = subprocess.run([sys.executable, "-c", KILLED, box_file, "alone"], capture_output=True)
    assert alone.returncode == -signal.SIGKILL and finished() == 2, alone.stderr
    status, output = mpirun(2, "-c", KILLED, box_file, "mpi")
    assert status and 4 <= (count := finished()) <= 6, output
    assert os.listdir() == [REMAINS.name]
    measured = cut((5, 4, 3))
    assert_same(tv.load(box_flow.save_grid("out.h5", **JOB, resume=True)), whole)
    assert len(measured) == 10 - count and os.listdir() == ["out.h5"]
