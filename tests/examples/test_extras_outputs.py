"""The examples run, and the command line saves the fields that cost extra."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose

import yt_tessvel as tv
from yt_tessvel._cli.main import main
from yt_tessvel._yt.results.fields import TABLE

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples" / "extras"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr(sys, "argv", ["example", "--particles", "12", "--resolution", "16"])
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 64**3)  # for speed
    yield lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["velocity", "particle_field", "density", "spectra", "web", "tessellation"]
)
def test_an_example_draws_its_picture(name, run):
    run(name)
    (picture,) = Path().glob("*.png")
    drawn = plt.imread(picture)[..., :3]
    shown = plt.imread(ROOT / "docs" / "images" / picture)[..., :3]
    # The docs' picture is of a larger run, but has the same layout and about as much colour.
    assert len(drawn) / len(drawn[0]) == pytest.approx(len(shown) / len(shown[0]), rel=0.1)
    assert 0.25 < np.ptp(drawn, axis=2).mean() / np.ptp(shown, axis=2).mean() < 4


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
def test_the_grid_command_saves_every_field(method, tmp_path):
    snapshot = tv.make_snapshot(tmp_path / "box.hdf5", particles=8, box=40.0, redshift=1.0)
    lacking = {"streams", "stream_dispersion", "theta_noise"}
    fields = [name for name, field in TABLE.items() if not (field.is_default or name in lacking)]
    fields.append("particle_velocity_magnitude")
    output = tmp_path / "all.h5"
    options = f"-r 9 cMpc/h --dims 3 --method {method} --fields".split()
    assert main(["grid", str(snapshot), "-o", str(output), *options, *fields]) == 0
    saved = tv.load(output)
    centres = np.stack([saved["index", axis].to_value("Mpccm/h") for axis in "xyz"], -1)
    flow = tv.VelocityField(yt.load(snapshot))
    at = flow.at((centres, "Mpccm/h"), (9, "Mpccm/h"), method=method, fields=fields)
    assert {*TABLE, "particle_velocity_magnitude_gradient_z"} - lacking <= set(at)
    for name, expected in at.items():
        found = saved["tessvel", name].to_value(str(expected.units))
        assert_allclose(found, expected.d, atol=1e-9 * abs(expected.d).max(), err_msg=name)
