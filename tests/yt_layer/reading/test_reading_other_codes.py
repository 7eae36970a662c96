"""The remaining frontends. Assertions on `ds` pin what yt does, right or wrong."""

import math

import h5py
import mesh_code_files
import numpy as np
import particle_code_files
import pytest
import yt
from reading_tools import (
    KM_S_MPC,
    KPC,
    MPC,
    MSUN,
    assert_units,
    cloud,
    hubble,
    in_memory,
    read,
)
from yt.utilities.object_registries import output_type_registry

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.formats.table import FORMATS
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()
H_Z1 = hubble(0.7, 0.3, 0.7, 1)


def yt_velocity_unit(ds, kind):
    return float(ds.quan(1, ds.field_info[kind, "particle_velocity_x"].units).to_value("cm/s"))


def assert_particles(snapshot, rows=slice(None)):
    got = read(snapshot)
    np.testing.assert_array_equal(got["position"], X[rows])
    np.testing.assert_array_equal(got["velocity"], V[rows])
    return got


def test_every_format_in_the_table_is_a_class_of_yt():
    assert set(FORMATS) - {"Dataset", "CatalogueDataset"} <= set(output_type_registry)


def test_ramses_dark_matter_past_the_edge_and_its_rounded_megaparsec(tmp_path, log):
    positions, families = X.copy(), np.arange(len(X)) % 2 + 1
    positions[0, 0] = 1 + 1e-9
    ds = yt.load(mesh_code_files.ramses(tmp_path, positions, V, families))
    assert ds.all_data()["io", "particle_mass"].size == len(X) - 1
    assert ds.length_unit.to_value("Mpccm/h") == pytest.approx(99.816, abs=1e-3)
    snapshot = open_snapshot(ds)
    got = read(snapshot, "id")
    np.testing.assert_array_equal(got["position"], positions[::2])
    np.testing.assert_array_equal(got["id"], np.arange(0, len(X), 2))
    assert_units(snapshot.frame, 0.5 * 100 * MPC / 0.7, 100 * 100e5 / 0.5, H_Z1)
    assert not log.warnings("units") and not log.warnings("rho_crit")
    assert [len(c["id"]) for c in snapshot.chunks(["id"], (1, 2))] == [16]


def test_ramses_with_the_true_megaparsec_needs_no_correction(tmp_path, log):
    path = mesh_code_files.ramses(tmp_path, X, V, np.ones(len(X)), megaparsec=3.0856776e24)
    snapshot = open_snapshot(yt.load(path), "io")
    assert_units(snapshot.frame, 0.5 * 100 * MPC / 0.7, 100 * 100e5 / 0.5, H_Z1)
    assert not snapshot.is_gas and not log.containing("code_length is")


def test_two_dimensional_ramses_is_refused(tmp_path):
    ds = yt.load(mesh_code_files.ramses(tmp_path, X, V, np.ones(len(X)), ndim=2))
    assert ds.dimensionality == 3
    with pytest.raises(ValueError, match="is 2-D"):
        open_snapshot(ds)


@pytest.mark.parametrize("named", [False, True], ids=["BoxLib", "AMReX"])
def test_nyx_velocities_get_their_unit_and_its_box_its_period(tmp_path, named):
    folder = mesh_code_files.nyx(tmp_path, X, V, named)
    ds = yt.load(folder)
    snapshot = open_snapshot(ds)
    assert not ds.field_info["DM", "particle_xvel" if named else "particle_velocity_x"].units
    assert not any(ds.periodicity) and all(snapshot.frame.periodic)
    assert_units(snapshot.frame, 0.5 * MPC, 1e5, H_Z1)
    assert snapshot.frame.mass_g == pytest.approx(MSUN, rel=1e-5)
    assert_particles(snapshot)

    data = folder / "DM/Level_0/DATA_00000"
    data.write_bytes(data.read_bytes()[: -7 * 8])
    with pytest.raises(ValueError, match="promises 64 DM particles, and 63 were read"):
        read(open_snapshot(folder))


@pytest.mark.parametrize("fault", ["no job_info", "another folder", "other file names"])
def test_amrex_particles_that_yt_cannot_read_are_not_called_absent(tmp_path, fault):
    folder = mesh_code_files.nyx(tmp_path, X, V, True)
    old, new = {
        "no job_info": ("job_info", "notes"),
        "another folder": ("DM", "CDM"),
        "other file names": ("DM/Level_0/DATA_00000", "DM/Level_0/DATA_100000"),
    }[fault]
    (folder / old).rename(folder / new)
    with pytest.raises(ValueError, match='has particles in "C?DM", but yt cannot.*from_arrays'):
        open_snapshot(folder)


def test_a_missing_file_of_amrex_particles_is_named(tmp_path):
    folder = mesh_code_files.nyx(tmp_path, X, V, True)
    (folder / "DM/Level_0/DATA_00000").rename(folder / "DM/Level_0/DATA_00001")
    with pytest.raises(ValueError, match="DATA_00000.*from_arrays"):
        read(open_snapshot(folder))


def test_art_in_the_byte_order_that_yt_misreads_is_refused(tmp_path):
    with pytest.raises(ValueError, match="little-endian.*from_arrays"):
        load_snapshot(mesh_code_files.art(tmp_path, X, V, "<"))


def test_nyx_radiation_takes_its_share_from_lambda(tmp_path):
    frame = open_snapshot(yt.load(mesh_code_files.nyx(tmp_path, X, V, True, 0.01))).frame
    assert_units(frame, 0.5 * MPC, 1e5, 70 * KM_S_MPC * math.sqrt(0.01 * 16 + 0.3 * 8 + 0.69))


def test_art_species_add_up_to_the_cosmic_mass(tmp_path, log):
    ds = yt.load(mesh_code_files.art(tmp_path, X, V))
    with pytest.raises(TypeError):
        ds.r["specie0", "particle_velocity_x"]
    snapshot = open_snapshot(ds)
    got, frame = assert_particles(snapshot), snapshot.frame
    np.testing.assert_allclose(
        [frame.length_cm, frame.velocity_cm_s, frame.hubble],
        [0.5 * 100 * MPC / 0.7, 100e5 * (100 / 16) / 0.5, H_Z1],
        rtol=1e-6,  # the header is in single precision
    )
    cosmic = 0.3 * 2.775e11 * 100**3 / 0.7 * MSUN
    assert got["mass"].sum() * frame.mass_g == pytest.approx(cosmic, rel=1e-3)
    assert not log.warnings("rho_crit")


def test_gamer_comoving_variables_are_converted(tmp_path):
    kinds = np.where(np.arange(len(X)) < 50, 2, 3)
    ds = yt.load(mesh_code_files.gamer(tmp_path / "Data_000000", X, V, kinds))
    assert ds.length_unit.to_value("cm") == pytest.approx(MPC / 0.7)
    snapshot = open_snapshot(ds)
    assert_units(snapshot.frame, 0.5 * MPC / 0.7, 100e5 / 0.5, H_Z1)
    assert_particles(snapshot, slice(50))
    assert read(snapshot, "id")["id"].tolist() == list(range(63, 13, -1))
    assert not snapshot.is_gas and open_snapshot(ds, "all").is_gas


def test_flash_velocities_are_comoving_and_its_radiation_is_unused(tmp_path):
    ds = yt.load(mesh_code_files.flash(tmp_path / "run_hdf5_part_0000", X, V, True))
    snapshot = open_snapshot(ds)
    assert_units(snapshot.frame, 0.5, 0.5, H_Z1)
    assert (assert_particles(snapshot)["mass"] == 1).all() and not snapshot.has_masses


def test_flash_with_cosmology_switched_off(tmp_path):
    ds = yt.load(mesh_code_files.flash(tmp_path / "run_hdf5_part_0000", X, V, False))
    assert ds.cosmological_simulation
    assert_units(open_snapshot(ds).frame, 1, 1, None)


@pytest.mark.slow
def test_enzo_gives_the_particles_of_every_grid(snapshots, log):
    path = snapshots / "enzo/DD0010/moving7_0010"
    with h5py.File(f"{path}.cpu0000") as file:
        grids = [grid for grid in file.values() if "particle_index" in grid]
        raw = {
            name: np.concatenate([grid[f"particle_{name}"][:] for grid in grids])
            for name in ("index", "position_x", "velocity_z")
        }
    ds = yt.load(path)
    snapshot = open_snapshot(ds)
    got = read(snapshot, "id")
    np.testing.assert_array_equal(got["id"], raw["index"])
    np.testing.assert_array_equal(got["position"][:, 0], raw["position_x"])
    np.testing.assert_array_equal(got["velocity"][:, 2], raw["velocity_z"])
    # Enzo's unit of peculiar velocity is (3 Ω (1 + z_i) / 2)^½ H0 L; yt rounds the factor.
    side, start = (ds.parameters[f"Cosmology{k}"] for k in ("ComovingBoxSize", "InitialRedshift"))
    velocity = 100e5 * side * math.sqrt(1.5 * (1 + start))
    frame, redshift = snapshot.frame, ds.parameters["CosmologyCurrentRedshift"]
    assert frame.velocity_cm_s == pytest.approx(velocity, rel=1e-3)
    h, matter, dark = (
        ds.parameters[f"Cosmology{key}Now"]
        for key in ("HubbleConstant", "OmegaMatter", "OmegaLambda")
    )
    in_yt = yt_velocity_unit(ds, "io")
    assert_units(frame, side * MPC / h / (1 + redshift), in_yt, hubble(h, matter, dark, redshift))
    assert not log.warnings()


@pytest.mark.slow
def test_rockstar_warns_of_the_part_of_the_box_that_is_missing(snapshots, log):
    ds = yt.load(snapshots / "rockstar/rev1_14.0.bin")
    open_snapshot(ds, periodic=False)
    assert len(log.warnings()) == len(log.warnings("as given")) == 1
    log.records.clear()
    snapshot = open_snapshot(ds)
    frame = snapshot.frame
    assert len(read(snapshot)["mass"]) == 508
    assert frame.velocity_cm_s == 1e5
    assert frame.code_length((50, "Mpccm/h"), "side") == pytest.approx(50, rel=1e-6)
    assert len(log.warnings()) == len(log.warnings("cover 15% of the box")) == 1


def test_ahf_lacks_only_h(tmp_path, log):
    snapshot = open_snapshot(yt.load(particle_code_files.ahf(tmp_path, 1000 * X, V)))
    assert_units(snapshot.frame, 0.5 * KPC, 1e5, hubble(1, 0.3, 0.7, 1))
    np.testing.assert_allclose(read(snapshot)["position"], 1000 * X, atol=1e-8)
    np.testing.assert_allclose(read(snapshot)["velocity"], V, atol=0.0051)
    assert log.warnings("hubble_constant=")


def test_bare_velocities_in_memory_get_the_velocity_unit():
    ds = in_memory(X, V, length_unit="Mpc", velocity_unit="km/s")
    snapshot = open_snapshot(ds, hubble=(70, "km/s/Mpc"))
    assert yt_velocity_unit(ds, "io") != pytest.approx(1e5)
    assert_units(snapshot.frame, MPC, 1e5, 70 * KM_S_MPC)
    assert_particles(snapshot)


def test_velocities_in_memory_keep_a_unit_of_their_own(log):
    snapshot = open_snapshot(in_memory(X, (V, "m/s"), length_unit="kpc", velocity_unit="km/s"))
    np.testing.assert_allclose(read(snapshot)["velocity"] * snapshot.frame.velocity_cm_s, 100 * V)
    assert snapshot.frame.cosmology is None and not log.warnings()


def test_velocities_in_memory_without_any_unit_get_a_warning(log):
    open_snapshot(in_memory(X, V, length_unit="Mpc"))
    assert log.warnings("velocities have no unit")


def test_each_type_in_memory_has_its_own_velocity_unit():
    data = {}
    for axis, x, v in zip("xyz", X.T, V.T, strict=True):
        for kind, velocity in {"bare": v, "slow": (v, "m/s")}.items():
            data[kind, f"particle_position_{axis}"] = x
            data[kind, f"particle_velocity_{axis}"] = velocity
    ds = yt.load_particles(data, length_unit="Mpc", velocity_unit="km/s")
    for kind, unit in {"bare": 1e5, "slow": 100}.items():
        snapshot = open_snapshot(ds, kind)
        speeds = read(snapshot)["velocity"] * snapshot.frame.velocity_cm_s
        np.testing.assert_allclose(speeds, V * unit)
    with pytest.raises(ValueError, match="only some types"):
        open_snapshot(ds)


def test_particles_on_grids_in_memory():
    data = {"density": np.ones((4, 4, 4))}
    for axis, x, v in zip("xyz", X.T, V.T, strict=True):
        data[f"particle_position_{axis}"] = (x, "code_length")
        data[f"particle_velocity_{axis}"] = (v, "km/s")
    ds = yt.load_uniform_grid(data, (4, 4, 4), length_unit="kpc", nprocs=8)
    snapshot = open_snapshot(ds)
    got = read(snapshot)
    speeds = got["velocity"] * snapshot.frame.velocity_cm_s / 1e5
    order, expected = np.lexsort(got["position"].T), np.lexsort(X.T)
    np.testing.assert_array_equal(got["position"][order], X[expected])
    np.testing.assert_allclose(speeds[order], V[expected])
