"""Gadget's binary snapshots and initial conditions, in every precision, byte order and layout."""

import math
import struct

import numpy as np
import particle_code_files as files
import pytest
import yt
from reading_tools import KPC, MPC, assert_units, cloud, hubble, read

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud(90)
X = 1000 * X
TYPES = {0: (X[:20], V[:20]), 1: (X[20:80], V[20:80]), 4: (X[80:], V[80:])}
AT_Z1 = (0.5 * KPC / 0.7, 1e5 * math.sqrt(0.5), hubble(0.7, 0.3, 0.7, 1))
SNAPSHOT_GAS = ("U", "RHO", "HSML")


def assert_dark_matter(snapshot, first_id=0):
    got = read(snapshot, "id")
    np.testing.assert_array_equal(got["position"], X[20:80])
    np.testing.assert_array_equal(got["velocity"], V[20:80])
    assert got["id"].tolist() == list(range(first_id + 20, first_id + 80))
    assert (got["mass"] == 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("real", "integer", "endian", "version"),
    [  # every pair of choices comes up
        ("f4", "u4", "<", 1),
        ("f4", "u8", ">", 2),
        ("f8", "u4", ">", 2),
        ("f8", "u8", "<", 2),
        ("f8", "u8", ">", 1),
    ],
)
def test_initial_conditions_with_gas_need_no_arguments(tmp_path, real, integer, endian, version):
    first = 2**63 - 50 if integer == "u8" else 2**32 - 100
    path = files.gadget_binary(
        tmp_path / "ics", TYPES, real, integer, endian, version, files=0, first_id=first
    )
    for ds in (load_snapshot(path), yt.load(path)):
        snapshot = open_snapshot(ds)
        assert_units(snapshot.frame, *AT_Z1)
        assert_dark_matter(snapshot, first)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layout", "why"),
    [
        ({"real": "f8", "endian": ">", "gas": SNAPSHOT_GAS}, "double precision"),
        ({"integer": "u8", "gas": SNAPSHOT_GAS}, "64-bit IDs"),
        ({"version": 2, "gas": ("U", "NE", "RHO")}, "no smoothing lengths"),
        ({"files": 0, "gas": SNAPSHOT_GAS}, "counts no files"),
    ],
)
def test_yts_own_fields_are_right_from_load_snapshot_and_refused_otherwise(tmp_path, layout, why):
    path = files.gadget_binary(tmp_path / "snap", TYPES, **layout)
    ds = load_snapshot(path)
    ball, inside = ds.sphere([500] * 3, 400), np.linalg.norm(X - 500, axis=1) <= 400
    np.testing.assert_array_equal(ball["Halo", "Velocities"].d, V[20:80][inside[20:80]])
    assert ds.r["Stars", "Mass"].d.tolist() == [5] * 10
    assert ds.r["Gas", "Density"].d.tolist() == [1 + layout["gas"].index("RHO")] * 20
    assert ball["Gas", "InternalEnergy"].size >= inside[:20].sum() > 0
    gas = open_snapshot(ds, "Gas")
    assert gas.field_unit("InternalEnergy")[1] == pytest.approx(1e10) and gas.is_gas
    with pytest.raises(ValueError, match=f"{why}.*load_snapshot"):
        open_snapshot(yt.load(path), "Gas").field_unit("InternalEnergy")


@pytest.mark.parametrize("endian", "<>")
def test_an_isolated_galaxy_without_a_box_gets_one_that_holds_it(tmp_path, endian):
    path = files.gadget_binary(tmp_path / "ics", TYPES, endian=endian, files=0, side=0)
    ds = load_snapshot(path)
    assert not any(ds.periodicity) and ds.box(*ds.all_data().get_bbox())["all", "Mass"].size == 90
    for source in (ds, yt.load(path)):
        snapshot = open_snapshot(source)
        assert_dark_matter(snapshot)
        assert not any(snapshot.frame.periodic)


def test_the_user_states_what_the_header_lacks(tmp_path, log):
    path = files.gadget_binary(tmp_path / "ics", TYPES, cosmology=(0, 0, 0))
    assert open_snapshot(path).frame.cosmology is None and log.warnings("cosmology_parameters=")
    model = {"hubble_constant": 0.5, "omega_matter": 1}
    ds = load_snapshot(path, cosmology_parameters=model, unit_base={"length": (1, "Mpccm/h")})
    assert_units(open_snapshot(ds).frame, MPC, AT_Z1[1], hubble(0.5, 1, 0, 1))


def test_several_files_whose_name_has_a_dot(tmp_path):
    header = {"files": 2, "total": [20, 60, 0, 0, 10, 0]}
    first = {0: TYPES[0], 1: (X[20:50], V[20:50])}
    second = {1: (X[50:80], V[50:80]), 4: TYPES[4]}
    files.gadget_binary(tmp_path / "ics_z1.0.0", first, **header)
    path = files.gadget_binary(tmp_path / "ics_z1.0.1", second, first_id=50, **header)
    assert_dark_matter(open_snapshot(path))
    ds = load_snapshot(path)
    assert ds.r["all", "Mass"].size == 90
    (tmp_path / "ics_z1.0.0").unlink()
    with pytest.raises(ValueError, match=r"missing \(ics_z1.0.0\)"):
        load_snapshot(path)


@pytest.mark.parametrize(("length", "block"), [(1500, "Velocities"), (2500, "ParticleIDs")])
def test_a_truncated_file_is_refused(tmp_path, length, block):
    path = files.gadget_binary(tmp_path / "snap", TYPES)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(ValueError, match=f'truncated or damaged in its block "{block}"'):
        load_snapshot(path)


def test_a_block_that_does_not_fit_the_header_is_refused(tmp_path):
    path = files.gadget_binary(tmp_path / "snap", TYPES, integer="u2")
    with pytest.raises(ValueError, match='"ParticleIDs" of snap has 180 bytes.*from_arrays'):
        load_snapshot(path)


def test_the_new_header_of_gadget4_is_named_as_the_cause(tmp_path):
    header = struct.pack("<12q9di4x2q", *[0, 90, 0, 0, 0, 0] * 2, *[0] * 6, 0.5, 1, 1000, 1, 0, 0)
    (tmp_path / "snap").write_bytes(files.record(header) + files.record(X.astype("f4").tobytes()))
    with pytest.raises(ValueError, match="192 bytes.*GADGET2_HEADER.*from_arrays"):
        load_snapshot(tmp_path / "snap")


@pytest.mark.parametrize(
    ("h", "rate", "unit"),
    [(0.7, 100, MPC / 0.7), (0.7, 0.1, KPC / 0.7), (1, 70, MPC), (1, 0.07, KPC)],
)
def test_gadget4_states_its_hubble_constant_in_its_own_units(tmp_path, h, rate, unit):
    layout = {"endian": ">", "version": 2} if h == 1 else {}
    path = files.gadget_binary(
        tmp_path / "s", TYPES, cosmology=(0.3, 0.7, h), hubble=rate, **layout
    )
    snapshot = open_snapshot(path)
    assert_units(snapshot.frame, 0.5 * unit, *AT_Z1[1:])
    assert snapshot.sources["length"] == "code"


def test_ngenic_keeps_the_high_word_of_its_count_in_type_2(tmp_path):
    path = files.gadget_binary(tmp_path / "ics", {1: TYPES[1]}, total=[0, 60, 2, 0, 0, 0])
    with pytest.raises(ValueError, match=f"promises {2**33 + 60} Halo"):
        load_snapshot(path)
