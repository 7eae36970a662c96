"""The science examples give the right answers on small simulations."""

import re
import runpy
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import yt
from references import lattice, tiled
from scipy.interpolate import LinearNDInterpolator

import yt_tessvel as tv

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        return capsys.readouterr().out

    level = yt.mylog.level
    yield run
    yt.mylog.setLevel(level)


def test_reproduce_paper_writes_the_tables_and_six_figures(run, tmp_path):
    snapshot = tv.make_snapshot(tmp_path / "run.hdf5", particles=16, box=60.0)
    printed = run("reproduce_paper.py", snapshot, "--dims", 8, "--output", tmp_path / "out")
    tables = (tmp_path / "out/tables.txt").read_text(encoding="utf-8")
    assert tables in printed and "nan" not in tables

    # θ by Gauss's theorem, from scipy's interpolation of the same thinned particles.
    ds, radius = tv.load_snapshot(snapshot), 7.5
    kept = tv.VelocityField(ds, thin=(10, "Mpccm/h")).tessellation().ids - 1
    with h5py.File(snapshot) as file:
        points, velocities = (
            file[f"PartType1/{n}"][:][kept] for n in ("Coordinates", "Velocities")
        )
    field = LinearNDInterpolator(tiled(points / 1000.0, 60.0), np.tile(velocities, (27, 1)))
    height, turn = (np.arange(300) + 0.5) / 150 - 1, np.arange(300) * np.pi * (3 - 5**0.5)
    normals = np.c_[
        np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height
    ]
    flux = np.einsum(
        "cni,ni->c", field(60 * lattice(8)[:, None] + 3.75 + radius * normals), normals
    )
    rms = re.search(r"rms theta\n.*\n  Delaunay, ours +(\S+)", tables)[1]
    assert float(rms) == pytest.approx(np.std(3 * flux / 300 / radius / 100), rel=0.01)
    figures = sorted(file.name[:8] for file in tmp_path.glob("out/*.png"))
    assert figures == [f"figure{number:02}" for number in range(6, 12)]


def test_growth_rate_tells_the_two_universes_apart(run):
    printed = run("growth_rate.py", "--particles", 32, "--box", 200, "--dims", 16)
    dense, light = map(float, re.findall(r"^ +15 +\S+ +(\S+) ±", printed, re.MULTILINE))
    assert dense > 0.7 > light > 0.25


def test_accuracy_ranks_the_methods_and_their_estimates_hold(run, tmp_path):
    options = "--sides 24 --truth 64 --waves 3 --radius 24 --dims 8 --seed 7 --estimates"
    printed = run("accuracy.py", *options.split(), "--output", tmp_path / "errors.png")
    rows = {row[1]: list(map(float, row[2:])) for row in map(str.split, printed.splitlines()[1:])}
    assert rows["two-step"][0] > rows["delaunay"][0] > 2 * rows["sharp"][0]
    assert rows["sharp"][1] == pytest.approx(1, abs=0.02)
    for method in ("voronoi", "delaunay", "sharp"):
        error, rms, estimate = rows[method]
        assert 1 / 1.5 < estimate * rms / error < 2
    assert (tmp_path / "errors.png").stat().st_size > 10_000
