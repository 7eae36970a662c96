"""Both science examples run to their end on small simulations."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import yt

import yt_tessvel as tv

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

    grid = tv.VelocityField(yt.load(snapshot), thin=(10, "Mpccm/h")).covering_grid(
        (7.5, "Mpccm/h"), 8
    )
    rms = re.search(r"rms theta\n.*\n  Delaunay, ours +(\S+)", tables)[1]
    assert float(rms) == pytest.approx(grid["tessvel", "theta"].d.std(), abs=5e-4)
    figures = sorted(file.name[:8] for file in tmp_path.glob("out/*.png"))
    assert figures == [f"figure{number:02}" for number in range(6, 12)]


def test_growth_rate_tells_the_two_universes_apart(run):
    printed = run("growth_rate.py", "--particles", 32, "--box", 200, "--dims", 16)
    dense, light = map(float, re.findall(r"^ +15 +\S+ +(\S+) ±", printed, re.MULTILINE))
    assert dense > 0.7 > light > 0.25
