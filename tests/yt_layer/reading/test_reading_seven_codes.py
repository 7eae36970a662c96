"""One universe as seven codes wrote it, against θ from a separate program."""

import json

import numpy as np
import pytest

import yt_tessvel as tv

OUTPUTS = [
    ("ramses/output_00002", None),
    ("swift/snap_0001.hdf5", None),
    ("swift_dist/snap_0001.hdf5", None),
    ("arepo/snap_000.hdf5", None),
    ("arepo/fof_subhalo_tab_000.hdf5", "Group"),
    ("arepo_gas/snap_000.hdf5", "PartType0"),
    ("gadget4/snapshot_000.hdf5", None),
    ("gadget4/fof_subhalo_tab_000.hdf5", "Subhalo"),
    ("gizmo/snapshot_000.hdf5", None),
    ("pkdgrav3/run.00010", None),
    ("pkdgrav3_hdf5/run.00001.0", None),
]


@pytest.mark.slow
@pytest.mark.parametrize(("path", "kind"), OUTPUTS)
def test_a_real_output_needs_only_its_path(snapshots, log, path, kind):
    rows = json.loads((snapshots / "codes/expected.json").read_text())
    (row,) = (row for row in rows if (row["path"], row["type"]) == (path, kind))
    ds = tv.load_snapshot(snapshots / "codes" / path)
    points = ds.domain_left_edge + ds.domain_width * np.array(row["centres"])
    found = tv.VelocityField(ds, kind, workers=1).at(points, (row["radius"], "unitary"))
    np.testing.assert_allclose(found["theta"], row["theta"], rtol=0, atol=1e-5)
    assert "ramses" in path or not log.warnings()  # yt itself warns of RAMSES's optional files
