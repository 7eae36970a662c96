"""The FoF and Subfind catalogues of GADGET-3, GADGET-4 and AREPO."""

import math
import shutil

import h5py
import numpy as np
import particle_code_files as files
import pytest
import yt
from reading_tools import KPC, MPC, assert_units, cloud, hubble, read

import yt_tessvel as tv
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()
H_Z1 = hubble(0.7, 0.3, 0.7, 1)


def test_fof_groups_and_subhaloes_each_have_their_velocity_unit(tmp_path, log):
    ds = yt.load(files.gadget_catalogue(tmp_path, X, V))
    assert ds.velocity_unit.to_value("km/s") == pytest.approx(math.sqrt(0.5))
    groups = open_snapshot(ds)
    assert_units(groups.frame, 0.5 * MPC / 0.7, 2e5, H_Z1)
    np.testing.assert_array_equal(read(groups)["velocity"], V)
    assert open_snapshot(ds, "Subhalo").frame.velocity_cm_s == 1e5
    assert log.warnings("states no length unit")
    with pytest.raises(ValueError, match="mixes FoF groups"):
        open_snapshot(ds, "all")


@pytest.mark.slow
@pytest.mark.parametrize(("code", "unit"), [("GADGET-4", MPC), ("AREPO", KPC)])
@pytest.mark.parametrize(("count", "subfind"), [(1, True), (3, True), (1, False)])
def test_a_catalogue_has_its_own_units_in_yt_too(tmp_path, log, code, unit, count, subfind):
    ds = load_snapshot(files.gadget_catalogue(tmp_path, X, V, code, count, subfind))
    for kind, speed in [("Group", 2), ("Subhalo", 1)][: 1 + subfind]:
        snapshot = open_snapshot(ds, kind)
        assert_units(snapshot.frame, 0.5 * unit / 0.7, speed * 1e5, H_Z1)
        np.testing.assert_array_equal(read(snapshot)["velocity"], V)
        np.testing.assert_allclose(ds.r[kind, "particle_position"].to_value("Mpccm/h"), X)
        np.testing.assert_allclose(ds.r[kind, "particle_velocity"].to_value("km/s"), speed * V)
    assert all(snapshot.frame.periodic) and not log.warnings()


def test_a_missing_file_of_a_catalogue_is_named(tmp_path):
    path = files.gadget_catalogue(tmp_path, X, V, "GADGET-4", files=3)
    (tmp_path / "fof_subhalo_tab_000.1.hdf5").unlink()
    with pytest.raises(ValueError, match=r"missing \(fof_subhalo_tab_000.1.hdf5\)"):
        load_snapshot(path)


def test_an_empty_catalogue_says_so(tmp_path):
    with pytest.raises(ValueError, match="no haloes"):
        load_snapshot(files.gadget_catalogue(tmp_path, X[:0], V[:0], "GADGET-4"))


@pytest.mark.slow
def test_fields_are_added_to_a_gadget4_catalogue(tmp_path):
    ds = load_snapshot(files.gadget_catalogue(tmp_path, X, V, "GADGET-4"))
    flow, radius = tv.VelocityField(ds, workers=1), (0.2, "Mpccm/h")
    flow.add_fields(radius)
    np.testing.assert_allclose(ds.r["Group", "tessvel_theta"], flow.at(X, radius)["theta"])


@pytest.mark.slow
@pytest.mark.parametrize("load", [yt.load, load_snapshot])
def test_haloes_in_kpc_are_placed_rightly_in_a_snapshot_in_mpc(tmp_path, load):
    flow = tv.VelocityField(files.arepo(tmp_path / "snap.hdf5", {1: cloud(200)}), workers=1)
    haloes = load(files.gadget_catalogue(tmp_path, X, V, "AREPO", files=2))
    points, radius = haloes.r["Group", "particle_position"], (0.2, "Mpccm/h")
    np.testing.assert_allclose(flow.at(points, radius)["theta"], flow.at(X, radius)["theta"], 1e-8)


@pytest.mark.parametrize("folder", ["groups_000", "anything"])
def test_a_folder_of_a_catalogue_is_a_path(tmp_path, folder):
    (folder := tmp_path / folder).mkdir()
    files.gadget_catalogue(folder, X, V, "GADGET-4", files=3)
    (folder / "subhalo_desc_000.0.hdf5").touch()
    np.testing.assert_array_equal(read(open_snapshot(folder))["velocity"], V)
    (folder / "fof_subhalo_tab_001.0.hdf5").touch()
    with pytest.raises(ValueError, match='several outputs, such as "fof_subhalo_tab_000"'):
        load_snapshot(folder)


@pytest.mark.slow
def test_swifts_groups_get_their_velocities_from_their_members(snapshots, tmp_path):
    path, snapshot = (snapshots / f"codes/swift/{n}_0001.hdf5" for n in ("fof_output", "snap"))
    with h5py.File(path) as file, h5py.File(snapshot) as particles:
        ids, centres = file["Groups/GroupIDs"][:], file["Groups/Centres"][:]
        owners, speeds = (particles[f"PartType1/{n}"][:] for n in ("FOFGroupIDs", "Velocities"))
    ds = load_snapshot(path)
    groups = open_snapshot(ds)
    got = read(groups, "id")
    assert_units(groups.frame, 0.5 * MPC, 1e5, hubble(0.68, 0.31, 0.69, 1))
    assert got["id"].dtype == np.int64 and got["id"].tolist() == ids.tolist()
    means = [speeds[owners == each].mean(axis=0, dtype=float) for each in ids]
    np.testing.assert_allclose(got["velocity"], means, atol=1e-9)
    np.testing.assert_allclose(ds.r["Group", "particle_position"].to_value("Mpccm"), centres, 1e-6)
    ball = ds.sphere([70] * 3, 40)["Group", "Sizes"]
    assert len(ball) == np.count_nonzero(np.linalg.norm(centres - 70, axis=1) <= 40)

    alone = shutil.copy(path, tmp_path)
    with pytest.raises(ValueError, match="no velocities.*snapshot="):
        open_snapshot(alone)
    with pytest.raises(ValueError, match="do not add up"):
        read(open_snapshot(load_snapshot(alone, snapshot=files.swift(tmp_path / "s", X, V, None))))
    assert len(read(open_snapshot(load_snapshot(alone, snapshot=snapshot)))["mass"]) == len(ids)
