"""docs/haloes.md runs on a real snapshot and catalogue, and its physics comes out right."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import yt
from astropy.table import Table

import yt_tessvel as tv

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]


def test_the_page_runs_on_gadget_and_rockstar(snapshots, scratch):
    for name in ("gadget4/snapshot_000.hdf5", "rockstar/halos_0.0.ascii"):
        (scratch / Path(name).name).symlink_to(snapshots / "codes" / name)
    text, page = (ROOT / "docs/haloes.md").read_text(encoding="utf-8"), {}
    exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)), page)
    plt.close("all")
    assert len(Table.read("environments.ecsv")) == len(page["haloes"]) == page["web"].cells

    void, _, _, knot = page["shares"]
    assert void.max() < 0.05 and knot[-1] > knot[0]
    assert np.all(page["error"] < 0.03) and np.all(abs(page["mean"] - 0.5) < 0.1)

    # Around voids the outflow is close to linear theory's, once the balls hold enough particles.
    outflow = tv.load("voids.h5").stack("radial_velocity").mean.to_value("km/s")
    theory = next(line for line in page["panels"][2].lines if line.get_linestyle() == "--")
    np.testing.assert_allclose(outflow[2:], theory.get_ydata()[2:], rtol=0.25)
    assert outflow.min() > 0


def test_the_study_of_resolution_runs(tmp_path, monkeypatch, capsys):
    path = tv.make_snapshot(tmp_path / "run.hdf5", particles=16, box=60.0, sigma8=1.5)
    options = "--fewest 3 --haloes 2 --radii 6 --gaussian 5 --void 8"
    monkeypatch.setattr(sys, "argv", ["example", str(path), *options.split()])
    level = yt.mylog.level
    runpy.run_path(str(ROOT / "examples/halo_resolution.py"), run_name="__main__")
    yt.mylog.setLevel(level)
    rows = {tuple(row[:2]): row for row in map(str.split, capsys.readouterr().out.splitlines()[2:])}
    assert len(rows) == 9 and float(rows["15.00", "delaunay"][5]) < 0.8 < float(
        rows["3.75", "sheet"][5]
    )
