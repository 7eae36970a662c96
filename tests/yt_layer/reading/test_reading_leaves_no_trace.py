"""Nothing is written beside a snapshot, a file that changes is noticed, and snapshots pickle."""

import os
import pickle
import shutil

import h5py
import mesh_code_files
import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, LCDM
from reading_tools import add_filter, cloud, in_memory, read

from yt_tessvel._errors import UnreadableFile
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()


def gadget(folder, velocities=V, **header):
    return files.gadget_hdf5(folder / "s.hdf5", {1: (X, velocities)}, LCDM | GADGET_UNITS | header)


def gas_in_two_files(folder):
    """Without smoothing lengths. yt saves its index only for several chunks."""
    header = LCDM | GADGET_UNITS | {"NumFilesPerSnapshot": 2, "NumPart_Total": [128, 0, 0, 0, 0, 0]}
    for number in range(2):
        path = files.gadget_hdf5(folder / f"s.{number}.hdf5", {0: cloud(seed=number)}, header)
    return path


@pytest.mark.parametrize("load", [yt.load, load_snapshot])
@pytest.mark.slow
def test_yts_index_and_smoothing_lengths_stay_in_memory(tmp_path, load):
    path = gas_in_two_files(tmp_path)
    before = sorted(tmp_path.iterdir())
    ds = load(path)
    open_snapshot(ds).field_unit("particle_velocity_x")
    ours = ds.r["PartType0", "smoothing_length"].d
    assert ds.dataset_type == "gadget_hdf5" and sorted(tmp_path.iterdir()) == before
    plain = yt.load(path.with_name("s.0.hdf5"))
    np.testing.assert_allclose(ours, plain.r["PartType0", "smoothing_length"].d)


@pytest.mark.slow
def test_the_index_is_saved_only_where_the_user_asks(tmp_path):
    path = files.swift_distributed(tmp_path, X, V).with_name("snap.0.hdf5")
    before = sorted(tmp_path.iterdir())
    open_snapshot(yt.load(path)).field_unit("particle_velocity_x")
    assert sorted(tmp_path.iterdir()) == before
    index = tmp_path / "kept"
    assert load_snapshot(gas_in_two_files(tmp_path), index_filename=str(index)).index
    assert index.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("codes/arepo_gas/snap_000.hdf5", "PartType0"),
        ("gadget_format2/test_g2_snap.0", "Gas"),
        ("tipsy_tube/shocktube.std", "Gas"),
    ],
)
def test_real_gas_leaves_its_folder_as_it_was(snapshots, tmp_path, name, kind):
    folder, path = tmp_path / "run", snapshots / name
    shutil.copytree(path.parent, folder, ignore=shutil.ignore_patterns("*.ewah", "*hsml*", "*tree"))
    before = sorted(folder.iterdir())
    ds = load_snapshot(folder / path.name)
    open_snapshot(ds, kind).field_unit("particle_velocity_x")
    assert (ds.r[kind, "smoothing_length"] > 0).all() and sorted(folder.iterdir()) == before


def touch(path):
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 10**9))


def test_a_file_that_is_written_anew_or_deleted_is_noticed(tmp_path):
    path = gadget(tmp_path)
    ds = load_snapshot(path)
    snapshot = open_snapshot(ds)
    touch(gadget(tmp_path, 2 * V))
    for use in (lambda: read(snapshot), lambda: open_snapshot(ds)):
        with pytest.raises(UnreadableFile, match="s.hdf5 has changed"):
            use()
    snapshot = open_snapshot(path)
    np.testing.assert_array_equal(read(snapshot)["velocity"], 2 * V)
    path.unlink()
    with pytest.raises(UnreadableFile, match="moved or deleted"):
        read(snapshot)


def test_a_dataset_of_plain_yt_with_an_outdated_header_is_refused(tmp_path):
    ds = yt.load(gadget(tmp_path))
    gadget(tmp_path, Time=1.0, Redshift=0.0)
    with pytest.raises(UnreadableFile, match="has changed"):
        open_snapshot(ds)


@pytest.mark.slow
def test_a_change_during_a_pass_or_in_any_part_is_noticed(tmp_path):
    chunks = open_snapshot(files.swift_distributed(tmp_path, X, V)).chunks(["position"])
    next(chunks)
    touch(tmp_path / "snap.1.hdf5")
    with pytest.raises(UnreadableFile, match="snap.1.hdf5 has changed"):
        list(chunks)
    info = mesh_code_files.ramses(tmp_path, X, V, np.ones(len(X)))
    snapshot = open_snapshot(info)
    touch(info.with_name("part_00001.out00002"))
    with pytest.raises(UnreadableFile, match="out00002 has changed"):
        read(snapshot)


def test_a_snapshot_is_pickled_by_its_path(tmp_path):
    path = gadget(tmp_path)
    snapshot = open_snapshot(path, hubble=(50, "km/s/Mpc"), periodic=False)
    data = pickle.dumps(snapshot)
    again = pickle.loads(data)
    assert len(data) < X.nbytes and again.frame == snapshot.frame and again.ds is not None
    np.testing.assert_array_equal(read(again)["velocity"], V)
    with h5py.File(path, "a") as file:
        file["PartType1/Velocities"][:] = 0
    touch(path)
    with pytest.raises(UnreadableFile, match="has changed"):
        pickle.loads(data)


@pytest.mark.parametrize("kind", ["plain yt", "in memory", "a region", "a filter"])
def test_any_other_snapshot_is_pickled_with_its_particles(tmp_path, kind):
    ds = yt.load(gadget(tmp_path)) if kind == "plain yt" else load_snapshot(gadget(tmp_path))
    if kind == "a filter":
        add_filter(ds, "early", "PartType1", "particle_index", lambda ids: ids < 40)
    source = {"in memory": lambda: in_memory(X, V), "a region": lambda: ds.r[:0.5, :, :]}
    snapshot = open_snapshot(source.get(kind, lambda: ds)(), "early" if "filter" in kind else None)
    unit = snapshot.field_unit("particle_velocity_y")
    again = pickle.loads(pickle.dumps(snapshot))
    assert again.conventions() == snapshot.conventions() and again.selection == snapshot.selection
    assert again.field_unit("particle_velocity_y") == unit
    np.testing.assert_equal(*(read(s, "id", "particle_velocity_y") for s in (again, snapshot)))
