"""Tiles give what the whole box gives, from particles in memory or in a scratch file."""

import os
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose
from references import Notes, engine, lattice, measure, rms

from yt_tessvel._estimators import costs, job
from yt_tessvel._estimators.methods.sharp import Sharp
from yt_tessvel._estimators.particles.population import Machine
from yt_tessvel._estimators.particles.source import VELOCITY_ERRORS
from yt_tessvel._estimators.request import Grid, Points, Request, Subsample, combined, tiles_of

GRID = Grid((0, 0, 0), (1, 1, 1), (6, 6, 4))
THETA = frozenset(["divergence"])


def scattered(count, seed=0):
    return np.random.default_rng(seed).random((count, 3))


def flow(points):
    return np.sin(2 * np.pi * points)[:, [0, 2, 1]] + scattered(len(points), 1) / 3


def void():
    """A hole of nearly the box's size, which holds whole tiles."""
    points = scattered(4000)
    return points[np.linalg.norm(points - 0.5, axis=1) > 0.52]


def zoom():
    return np.vstack([scattered(60), 0.3 + 0.05 * scattered(1500, 2)])


def ball():
    points = scattered(3000)
    return points[np.linalg.norm(points - 0.5, axis=1) < 0.5]


def repeated():
    return np.vstack([scattered(1200), scattered(1200)[::3]])


@pytest.fixture
def apart(monkeypatch):
    """Make engines whose particles lie in a scratch file, and whose tiles fetch hardly enough."""
    monkeypatch.setattr(job, "_GHOST_MARGIN", 0.5)
    monkeypatch.setattr(job.Estimator, "margin", 0.5)
    monkeypatch.setattr(Sharp, "margin", 0.5)
    monkeypatch.setattr(Machine, "rows", 4000)

    def make(*arguments, **options):
        machine = engine(*arguments, **options)
        room, machine._budget.room = machine._budget.room, 1000
        machine._particles(tuple(options.get("columns", ())))
        machine._budget.room = room
        assert machine._loaded.everything.buckets and not machine._loaded.everything.nbytes
        return machine

    return make


def in_tiles(machine, grid, request, shape):
    """The values of the first radius, put together from tiles, and the record of the whole."""
    values, records = {}, []

    def deliver(tile, found):
        records.append(found[0])
        for name, part in found[0].values.items():
            values.setdefault(name, np.zeros(grid.dims + part.shape[3:]))[tile.slices] = part

    machine.measure_tiles(grid, request, tiles_of(grid.dims, shape), deliver)
    return values, combined(records)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        scale = rms(np.nan_to_num(values))
        assert_allclose(found[name], values, rtol=0, atol=1e-10 * scale, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "periodic", "method"),
    [
        (void, True, "delaunay"),
        (void, True, "sharp"),
        (void, False, "voronoi"),
        (zoom, True, "voronoi"),
        (ball, False, "delaunay"),
        (ball, False, "sharp"),
        (repeated, (True, False, True), "voronoi"),
        (partial(lattice, 11), True, "sharp"),
    ],
)
def test_exact_tiles_equal_the_whole(apart, make, periodic, method):
    points = make()
    given = points, flow(points), 1.0, periodic
    columns = {"heat": points[:, 0] ** 2} | dict(zip(VELOCITY_ERRORS, points.T, strict=True))
    wanted = {"velocity", "density", "overdensity", "delta", "velocity_dispersion"}
    wanted |= {"theta_noise"} if method != "sharp" else set()
    request = Request((0.07,), method, quantities=frozenset(wanted), columns=("heat",))
    grid = Grid((0.3, 0.3, 0.35), (0.9, 1.05, 0.65), (4, 3, 2))
    (whole,) = engine(*given, columns=columns).measure(grid, request)
    assert_same(in_tiles(apart(*given, columns=columns), grid, request, (3, 2, 2))[0], whole.values)


@pytest.mark.parametrize(
    "request_",
    [
        Request((0.0,), quantities=frozenset(["velocity"]), basics=frozenset(["gradient"])),
        Request((0.1,), window="cell", quantities=frozenset(["density", "delta"])),
        Request((0.15,), "two-step"),
        Request((0.1,), subsample=Subsample(8, 3)),
    ],
    ids=["points", "cells", "two-step", "subsample"],
)
def test_so_do_the_other_kinds_of_request(apart, request_):
    points = repeated()
    (whole,) = engine(points, flow(points)).measure(GRID, request_)
    assert_same(in_tiles(apart(points, flow(points)), GRID, request_, (3, 4, 4))[0], whole.values)


def test_so_do_thinned_particles(apart):
    points, request = scattered(2000), Request((0.15,), quantities=frozenset(["delta"]))
    (whole,) = engine(points, flow(points), thin=0.25).measure(GRID, request)
    found, _ = in_tiles(apart(points, flow(points), thin=0.25), GRID, request, (3, 6, 2))
    assert_same(found, whole.values)


def test_the_overdensity_has_a_mean_of_one():
    points = zoom()
    found = measure(
        engine(points, box=2.0),
        Grid((0,) * 3, (2,) * 3, (3,) * 3),
        0.1,
        "overdensity",
        window="cell",
    )
    assert found["overdensity"].mean() == pytest.approx(1, abs=1e-10) and "density" not in found


@pytest.mark.slow
def test_a_low_limit_sorts_the_particles_to_disk_and_cuts_grids_and_points(tmp_path):
    points, notes = scattered(30_000), Notes()
    whole = engine(points, flow(points))
    tight = engine(points, flow(points), memory_limit=2_000_000, scratch=tmp_path, reporter=notes)
    grid = Grid((0, 0, 0), (1, 0.6, 0.6), (4, 2, 2))
    assert_same(measure(tight, grid, 0.05), measure(whole, grid, 0.05))
    assert notes.has(f"sorted into tiles in {tmp_path}") and notes.has("tiles.")
    where = Points(scattered(30, 3) * [1, 0.3, 0.3], scattered(30, 4)[:, 0])
    assert_same(measure(tight, where, 0.05), measure(whole, where, 0.05))
    assert (
        tight.fingerprint()
        == whole.fingerprint()
        == engine(points[::-1], flow(points)[::-1]).fingerprint()
    )
    assert whole.fingerprint() != engine(points, flow(points)[::-1]).fingerprint()


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [True, False])
def test_the_tolerance_holds_for_the_whole_grid(apart, periodic, monkeypatch):
    monkeypatch.setattr(costs, "of_own_path", lambda *job: 100.0)
    points, grid = scattered(3000), Grid((0, 0, 0), (1, 1, 1), (20, 20, 12))
    given = points, flow(points) * (0.1 + points[:, :1] ** 4), 1.0, periodic
    request = Request((0.1,), tolerance=0.04, basics=THETA)
    exact = measure(engine(*given), grid, 0.1, basics=THETA)["divergence"]
    found, record = in_tiles(apart(*given), grid, request, (7, 10, 12))
    valid = np.isfinite(exact)
    error = rms((found["divergence"] - exact)[valid]) / rms(exact[valid])
    assert 1e-4 < error < 0.04 and record.errors["theta"] == pytest.approx(error, rel=0.2)
    assert_same(in_tiles(engine(*given, workers=3), grid, request, (7, 10, 12))[0], found)


def open_files(folder):
    links = (os.readlink(path) for path in Path("/proc/self/fd").iterdir() if path.exists())
    return [link for link in links if link.startswith(str(folder))]


@pytest.mark.skipif(not psutil.LINUX, reason="looks in /proc")
@pytest.mark.parametrize("title", ["Reading", "Sorting"])
def test_an_interruption_gives_the_scratch_space_back(tmp_path, title):
    class Impatient(Notes):
        def progress(self, name, done, total):
            if name.startswith(title) and open_files(tmp_path):
                raise KeyboardInterrupt

    machine = engine(scattered(9000), memory_limit=500_000, scratch=tmp_path, reporter=Impatient())
    with pytest.raises(KeyboardInterrupt) as caught:
        measure(machine, GRID, 0.05)
    assert caught.traceback and not open_files(tmp_path) and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_killed_process_leaves_nothing_in_the_scratch_folder(tmp_path):
    script = f"""
import os, signal, numpy as np, references
points, folder = np.random.rand(9000, 3), {str(tmp_path)!r}
machine = references.engine(points, memory_limit=500_000, scratch=folder)
assert machine._particles(()).everything.buckets.size
os.kill(os.getpid(), signal.SIGKILL)"""
    ended = subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[1])
    assert ended.returncode == -signal.SIGKILL and not list(tmp_path.iterdir())


def test_the_scratch_folder_is_checked_first(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match="nowhere cannot keep the particles .* scratch="):
        measure(
            engine(scattered(9000), memory_limit=500_000, scratch=tmp_path / "nowhere"), GRID, 0.1
        )
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=100_000))
    with pytest.raises(OSError, match="would take 232 KiB more in the scratch .* 97.7 KiB free"):
        measure(engine(scattered(9000), memory_limit=500_000, scratch=tmp_path), GRID, 0.1)


def test_a_long_job_has_tiles_to_resume_from_whatever_the_threads():
    grid, points = Grid((0, 0, 0), (1, 1, 1), (400, 400, 100)), scattered(5000)
    one, many = (
        engine(points, workers=n).tiles(grid, Request((0.3,), basics=THETA)) for n in (1, 9)
    )
    assert len(one) > 1 and one == many == tiles_of(grid.dims, one[0].dims)


def test_a_gaussian_measures_a_flow_without_divergence():
    points, grid = lattice(12), Grid((0.45,) * 3, (0.55,) * 3, (2, 2, 2))
    shearing = engine(points, np.sin(2 * np.pi * points[:, [1]]) * [1, 0, 0])
    found = measure(shearing, grid, 0.1, window="gaussian", tolerance=0.01)["gradient"]
    assert abs(np.trace(found, axis1=3, axis2=4)).max() < 1e-3 * abs(found[..., 0, 1]).min()
