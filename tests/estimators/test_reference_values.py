"""Real snapshots against values from a separate program."""

import json
from pathlib import Path

import numpy as np
import pytest
import yt
from references import rms

import yt_tessvel as tv

ROWS = 11


@pytest.mark.slow
@pytest.mark.parametrize("number", range(ROWS))
def test_both_methods_agree_with_the_reference(snapshots, number):
    rows = json.loads((snapshots / "expected.json").read_text())
    assert len(rows) == ROWS
    row = rows[number]
    options = {key: str(Path(snapshots, value)) for key, value in row["load"].items()}
    ds = yt.load(snapshots / row["file"], **options)
    flow = tv.VelocityField(ds, row["particle_type"])
    left, width = ds.domain_left_edge.d, ds.domain_width.d
    for method in ("delaunay", "voronoi"):
        radius = (row["radius"] * width[0], "code_length")
        found = flow.at(left + width * row["centres"], radius, method=method)
        hubble = (found["velocity_divergence"] / found["theta"]).d[0]
        g = [[found[f"velocity_{i}_gradient_{j}"].d for j in "xyz"] for i in "xyz"]
        error = np.moveaxis(g, -1, 0) / hubble - row[method]
        assert abs(error).max() < 1e-6 * rms(row[method])
