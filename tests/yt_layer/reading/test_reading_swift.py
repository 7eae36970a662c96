"""SWIFT's snapshots and initial conditions, and our entry point in yt."""

import math
import subprocess
import sys
from importlib.metadata import entry_points

import h5py
import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import SWIFT_LCDM
from reading_tools import KM_S_MPC, KPC, MPC, assert_units, cloud, hubble, read
from yt.frontends.swift.data_structures import SwiftDataset

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.formats.gadget.swift_frontend import TessvelSwiftDataset
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()
H_Z1 = hubble(0.7, 0.3, 0.7, 1)
PARAMETERS = {"hubble_constant": 0.7, "omega_matter": 0.3}


def assert_particles(snapshot):
    got = read(snapshot)
    np.testing.assert_array_equal(got["position"], X)
    np.testing.assert_array_equal(got["velocity"], V)


@pytest.mark.slow
@pytest.mark.parametrize("load", [yt.load, load_snapshot])
@pytest.mark.parametrize("gas", [0, 20])
def test_a_snapshot_opens_with_its_own_units(tmp_path, log, load, gas):
    ds = load(files.swift(tmp_path / "s.hdf5", X, V, SWIFT_LCDM, gas=gas))
    snapshot = open_snapshot(ds)
    assert_units(snapshot.frame, 0.5 * MPC, 1e5, H_Z1)
    assert_particles(snapshot)
    assert not log.warnings()
    if isinstance(ds, TessvelSwiftDataset):  # an old numpy lets yt's class open one with gas
        ball, inside = ds.sphere([0.5] * 3, (0.4, "Mpccm")), np.linalg.norm(X - 0.5, axis=1) <= 0.4
        np.testing.assert_allclose(ball["PartType1", "Velocities"].to_value("km/s"), V[inside])
        if gas:  # comoving internal energies carry a²
            energies = ds.r["PartType0", "InternalEnergies"].to_value("km**2/s**2")
            np.testing.assert_allclose(energies, 4 / 64, rtol=1e-6)


@pytest.mark.slow
def test_plain_yt_opens_a_snapshot_and_for_other_files_loads_next_to_nothing_of_ours(tmp_path):
    (entry,) = [e for e in entry_points(group="yt.frontends") if "yt_tessvel" in e.value]
    assert entry.load() is TessvelSwiftDataset
    job = (
        "import sys, yt; yt.load(sys.argv[1]); "
        "print(*(m for m in sys.modules if m.startswith('yt_tessvel'))); "
        "print(float(yt.load(sys.argv[2]).velocity_unit.to('km/s')), 'numba' in sys.modules)"
    )
    other = files.gadget_hdf5(tmp_path / "gadget.hdf5", {1: (X, V)}, files.LCDM)
    path = files.swift(tmp_path / "s.hdf5", X, V, SWIFT_LCDM)
    *modules, unit, has_numba = subprocess.check_output(
        [sys.executable, "-c", job, other, path], text=True
    ).split()
    assert float(unit) == pytest.approx(1) and has_numba == "False"
    parts = entry.module.split(".")
    on_the_way = {".".join(parts[: i + 1]) for i in range(len(parts))}
    assert set(modules) == {"yt_tessvel._version", *on_the_way}


def test_a_file_that_yt_opens_is_left_to_yt_and_corrected_by_us(tmp_path):
    model = {**SWIFT_LCDM, "w_0": -0.8}
    ds = yt.load(files.swift(tmp_path / "s.hdf5", X, V, model, scalars=True))
    assert type(ds) is SwiftDataset
    assert ds.all_data()["PartType1", "Velocities"].to_value("km/s") == pytest.approx(0.5 * V)
    snapshot = open_snapshot(ds)
    assert_units(snapshot.frame, 0.5 * MPC, 1e5, 70 * KM_S_MPC * math.sqrt(2.4 + 0.7 * 2**0.6))
    assert_particles(snapshot)


def test_our_class_declines_every_other_file(tmp_path):
    (tmp_path / "text").write_text("SWIFT")
    gadget = files.gadget_hdf5(tmp_path / "g.hdf5", {1: (X, V)}, files.LCDM)
    initial = files.swift_initial_conditions(tmp_path / "ics.hdf5", X, V, "monofonIC")
    for path in (tmp_path, tmp_path / "text", gadget, initial):
        assert not TessvelSwiftDataset._is_valid(str(path))


def test_the_hubble_rate_is_the_files_own_in_whatever_units(tmp_path):
    rates = {"H [internal units]": 0.126, "H0 [internal units]": 0.07}
    path = files.swift(tmp_path / "s.hdf5", X, V, SWIFT_LCDM | rates)
    assert_units(open_snapshot(path).frame, 0.5 * MPC, 1e5, 126 * KM_S_MPC)


@pytest.mark.parametrize("load", [yt.load, load_snapshot])
def test_an_open_box_without_cosmology_and_with_the_users_unit(tmp_path, log, load):
    path = files.swift(tmp_path / "s.hdf5", X, V, None, periodic=0)
    ds = load(path, units_override={"length_unit": (1, "kpc")})
    frame = open_snapshot(ds).frame
    assert_units(frame, KPC, 1e5, None)
    assert ds.velocity_unit.to_value("km/s") == pytest.approx(1)
    assert not any(frame.periodic) and log.warnings("0.001 times what the file says")


def test_a_type_that_was_left_out_of_the_output_is_not_missing(tmp_path):
    header = {"NumPart_Total": [500, 64, 0, 0, 0, 0, 0]}
    assert_particles(open_snapshot(files.swift(tmp_path / "s.hdf5", X, V, SWIFT_LCDM, header)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["snap.hdf5", "snap.0.hdf5", "snap.2.hdf5"])
def test_a_distributed_snapshot_is_read_whole_from_any_of_its_files(tmp_path, name):
    files.swift_distributed(tmp_path, X, V)
    ds = yt.load(tmp_path / name)
    assert_particles(open_snapshot(ds))
    np.testing.assert_array_equal(ds.r["PartType1", "Coordinates"].d, X)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["snap.hdf5", "snap.0.hdf5"])
@pytest.mark.parametrize("fault", ["missing", "truncated", "no dataset"])
def test_a_part_that_is_missing_or_damaged_is_named(tmp_path, name, fault):
    files.swift_distributed(tmp_path, X, V)
    part = tmp_path / "snap.1.hdf5"
    if fault == "missing":
        part.unlink()
        with h5py.File(tmp_path / "snap.hdf5") as file:
            assert not file["PartType1/Velocities"][32:].any()  # HDF5 gives zeros, and no error
    elif fault == "truncated":
        part.write_bytes(part.read_bytes()[:2000])
    else:
        with h5py.File(part, "a") as file:
            del file["PartType1/Coordinates"]
    for attempt in (load_snapshot, lambda p: open_snapshot(yt.load(p)), lambda p: yt.load(p).index):
        with pytest.raises(ValueError, match=r"snap\.1\.hdf5"):
            attempt(tmp_path / name)


def test_a_part_that_has_lost_its_name_is_refused(tmp_path):
    files.swift_distributed(tmp_path, X, V)
    with pytest.raises(ValueError, match="virtual file"):
        load_snapshot((tmp_path / "snap.0.hdf5").rename(tmp_path / "mine.hdf5"))


@pytest.mark.parametrize("load", [yt.load, load_snapshot])
def test_initial_conditions_have_no_h_and_no_root_of_a(tmp_path, load):
    snapshot = open_snapshot(load(files.swift_initial_conditions(tmp_path / "i", X, V, "MUSIC")))
    assert_units(snapshot.frame, 0.5 * MPC, 1e5, H_Z1)
    assert_particles(snapshot)
    assert all(snapshot.frame.periodic)


@pytest.mark.parametrize("load", [yt.load, load_snapshot])
def test_initial_conditions_with_a_redshift_but_no_cosmology(tmp_path, log, load):
    path = files.swift_initial_conditions(tmp_path / "i", X, V, "monofonIC")
    frame = open_snapshot(load(path), hubble=(123, "km/s/Mpc")).frame
    assert_units(frame, 0.5 * MPC, 1e5, 123 * KM_S_MPC)
    assert all(frame.periodic) and "cosmology_parameters=" in log.warnings("no cosmology")[0]
    ds = load_snapshot(path, cosmology_parameters=PARAMETERS)
    assert_units(open_snapshot(ds).frame, 0.5 * MPC, 1e5, H_Z1)
    assert len(log.warnings("no cosmology")) == 1


def test_initial_conditions_without_ids_masses_or_even_counts(tmp_path, log):
    path = files.swift_initial_conditions(tmp_path / "i", X, V, "least")
    snapshot = open_snapshot(path)
    assert_units(snapshot.frame, MPC, 1e5, None)
    assert_particles(snapshot)
    assert not snapshot.has_ids and not snapshot.has_masses and log.warnings("not cosmological")

    with pytest.raises(ValueError, match="lacks .'current_redshift'."):
        load_snapshot(path, cosmology_parameters=PARAMETERS)
    ds = load_snapshot(path, cosmology_parameters=PARAMETERS | {"current_redshift": 1})
    assert_units(open_snapshot(ds).frame, 0.5 * MPC, 1e5, H_Z1)
    np.testing.assert_allclose(ds.r["all", "particle_position"].to_value("Mpccm"), X, rtol=1e-6)


def test_initial_conditions_that_name_swift_as_their_code(tmp_path):
    path = files.swift_initial_conditions(tmp_path / "i", X, V, "MUSIC")
    for code in ("SWIFT", np.bytes_("SWIFT")):
        with h5py.File(path, "a") as file:
            file["Header"].attrs["Code"] = code
        assert_units(open_snapshot(path).frame, 0.5 * MPC, 1e5, H_Z1)


def test_initial_conditions_with_gadgets_factors_of_h_are_refused(tmp_path):
    path = files.swift_initial_conditions(tmp_path / "i", X, V, "MUSIC")
    with h5py.File(path, "a") as file:
        file["PartType1/Masses"][:] = 0.3 * 27.75366 / len(X)
    with pytest.raises(ValueError, match=r'cleanup_h_factors.*"length": \(1, "Mpccm/h"\)'):
        read(open_snapshot(path))


@pytest.mark.slow
def test_a_virtual_file_with_more_parts_than_may_be_open(tmp_path):
    pytest.importorskip("resource")
    path = files.swift_distributed(tmp_path, X, V, count=64)
    job = """
import resource, sys
from yt_tessvel._yt.snapshot.dataset import open_snapshot
for hard in (resource.getrlimit(resource.RLIMIT_NOFILE)[1], 48):
    resource.setrlimit(resource.RLIMIT_NOFILE, (48, hard))
    try:
        print(next(open_snapshot(sys.argv[1]).chunks(["velocity"]))["velocity"].sum())
    except ValueError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", job, path], text=True)
    total, error = output.splitlines()
    assert float(total) == V.sum() and "ulimit -n" in error


def test_a_dataset_that_was_rewritten_in_another_unit_says_so(tmp_path):
    path = files.swift(tmp_path / "s.hdf5", X, V, SWIFT_LCDM)
    size = "Conversion factor to CGS (not including cosmological corrections)"
    with h5py.File(path, "a") as file:
        stated = {size: [100.0], "a-scale exponent": [1.0], "h-scale exponent": [0.0]}
        file["PartType1/Velocities"].attrs.update(stated)
    assert_units(open_snapshot(path).frame, 0.5 * MPC, 50, H_Z1)
