"""GADGET and its relatives. Assertions on `ds` pin the mistakes of yt that we correct."""

import math
import re
import shutil

import h5py
import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, ISOLATED, LCDM
from reading_tools import KM_S_MPC, KPC, MPC, assert_units, cloud, hubble, read

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()
AT_Z1 = (0.5 * MPC / 0.7, 1e5 * math.sqrt(0.5), hubble(0.7, 0.3, 0.7, 1))


@pytest.fixture
def write(tmp_path):
    def write(header, types=None, **groups):
        return files.gadget_hdf5(tmp_path / "snap.hdf5", types or {1: (X, V)}, header, **groups)

    return write


def advised(message):
    """The arguments of yt.load that a message gives as its cure."""
    return {"unit_base": eval(re.search(r"unit_base=(\{.*\})", message)[1])}


def test_gadget4_units_come_from_the_file_with_one_warning_and_a_cure(snapshots, log):
    path = snapshots / "gadget4/lcdm32_z1.hdf5"
    with h5py.File(path) as file:
        a = file["Header"].attrs["Time"]
        raw = {name: values[:] for name, values in file["PartType1"].items()}
    truth = a * MPC / 0.678, 1e5 * math.sqrt(a), hubble(0.678, 0.308, 0.692, 1 / a - 1)
    ds = yt.load(path)
    snapshot = open_snapshot(ds)
    assert_units(snapshot.frame, *truth)
    got = read(snapshot, "id")
    np.testing.assert_array_equal(got["position"], raw["Coordinates"])
    np.testing.assert_array_equal(got["velocity"], raw["Velocities"])
    np.testing.assert_array_equal(got["id"], raw["ParticleIDs"])
    assert snapshot.frame.code_length((100, "Mpccm/h"), "side") == 100
    assert ds.length_unit.to_value("kpccm/h") == pytest.approx(1)

    open_snapshot(ds)
    (warning,) = log.warnings()
    assert "0.001 times" in warning and "regions and plots" in warning
    assert "tv.load_snapshot" in warning
    cured = load_snapshot(path)
    assert cured.length_unit.to_value("cm") == pytest.approx(truth[0], rel=1e-6)
    assert_units(open_snapshot(cured).frame, *truth)
    assert len(log.warnings()) == 1


def test_a_universe_without_lambda_keeps_its_cosmology(write, log):
    path = write({"Omega0": 1.0, "OmegaLambda": 0.0, "HubbleParam": 0.5, **GADGET_UNITS})
    truth = MPC, 1e5 * math.sqrt(0.5), hubble(0.5, 1, 0, 1)
    ds = yt.load(path)
    frame = open_snapshot(ds).frame
    assert_units(frame, *truth)
    assert frame.time_s == pytest.approx(2 / (3 * truth[2]))
    assert (ds.cosmological_simulation, ds.current_redshift, ds.hubble_constant) == (0, 0, 1)

    assert_units(open_snapshot(path).frame, *truth)
    assert len(log.warnings()) == len(log.warnings("lost the cosmology")) == 1


def test_gadget4_without_h_in_its_units(write):
    ds = yt.load(write({}, Parameters={**LCDM, **GADGET_UNITS, "HubbleParam": 1.0, "Hubble": 67.8}))
    assert ds.hubble_constant == 1
    frame = open_snapshot(ds).frame
    assert_units(frame, 0.5 * MPC, AT_Z1[1], hubble(0.678, 0.3, 0.7, 1))
    assert frame.code_length((0.678, "Mpccm/h"), "side") == pytest.approx(1)


def test_the_hubble_rate_includes_curvature(write):
    ds = yt.load(write({**LCDM, "OmegaLambda": 0.5}))
    assert ds.cosmology.hubble_parameter(1).to_value("km/s/Mpc") == pytest.approx(119.2, abs=0.05)
    assert open_snapshot(ds).frame.hubble / KM_S_MPC == pytest.approx(70 * math.sqrt(3.7))


def test_monofonic_is_known_to_write_megaparsecs(snapshots, log):
    snapshot = open_snapshot(snapshots / "monofonic/test_2lpt_baryons_vrel_gadget.hdf5")
    assert read(snapshot)["position"].min() < 0 and not log.warnings()
    assert snapshot.frame.length_cm == pytest.approx(MPC / 0.67742 / 51, rel=1e-6)
    assert snapshot.sources["length"] == snapshot.sources["velocity"] == "code"


def test_a_wrong_guess_of_the_length_unit_shows_in_the_mass(write, log):
    path = write(LCDM)
    with pytest.raises(ValueError, match="Omega_m rho_crit V") as refusal:
        read(open_snapshot(yt.load(path)))
    snapshot = open_snapshot(yt.load(path, **advised(str(refusal.value))))
    read(snapshot)
    assert_units(snapshot.frame, *AT_Z1)
    assert not log.warnings("rho_crit") and snapshot.sources["length"] == "user"
    read(open_snapshot(write(LCDM | GADGET_UNITS | {"UnitLength_in_cm": KPC})))
    assert log.warnings("Omega_m rho_crit V")  # a unit that the file states is only doubted


@pytest.mark.parametrize(
    ("length", "mass", "cause"),
    [(1 / 0.7, 1 / 0.7, "no factors of h"), (0.5, 1, "be proper"), (0.7, 0.7, "Gadget's factors")],
)
def test_a_wrong_power_of_h_or_a_shows_in_the_mass(write, length, mass, cause):
    side, each = 1000 * length, mass * 0.3 * 27.75366 / 128
    path = write(LCDM | {"BoxSize": side}, {0: (side * X, V), 1: (side * X, V)}, mass=each)
    with pytest.raises(ValueError, match=cause) as refusal:
        read(open_snapshot(path))
    unit = eval(re.search(r'"length": (\(.*?\))', str(refusal.value))[1])
    snapshot = open_snapshot(load_snapshot(path, unit_base={"length": unit}))
    read(snapshot)
    assert snapshot.frame.code_length((1, "Mpccm/h"), "side") == pytest.approx(side)


@pytest.mark.parametrize(
    "keys",
    [
        ("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent"),
        ("to_cgs", "a_scaling", "h_scaling"),
    ],
    ids=["EAGLE", "TNG"],
)
def test_a_cut_out_may_state_its_units_column_by_column(write, keys):
    path = write({**LCDM, "ExpansionFactor": 0.5})
    units = {"Coordinates": (MPC, 1, 0), "Velocities": (1e2, 0, 0), "Masses": (1e43, 0, -1)}
    with h5py.File(path, "a") as file:
        del file["Header"].attrs["Redshift"]
        for name, unit in units.items():
            file["PartType1"][name].attrs.update(zip(keys, unit, strict=True))
    snapshot = open_snapshot(path)
    assert_units(snapshot.frame, 0.5 * MPC, 1e2, AT_Z1[2])
    assert snapshot.frame.mass_g == pytest.approx(1e43 / 0.7)
    assert set(snapshot.sources.values()) == {"file"}


def test_each_convention_says_where_it_came_from(tmp_path, write, log):
    told = open_snapshot(write(LCDM), hubble=(100, "km/s/Mpc"), periodic=False).conventions()
    assert told["length"] == {"value": "1 kpccm/h", "source": "assumed"}
    assert told["velocity"] == {"value": "0.7071 km/s, peculiar", "source": "assumed"}
    assert [told[key]["source"] for key in ("cosmology", "hubble", "box")] == [
        "file",
        "user",
        "user",
    ]
    sources = open_snapshot(files.gizmo(tmp_path / "g", {1: (X, V)})).sources
    assert (sources["length"], sources["velocity"]) == ("file", "code")
    open_snapshot(write(LCDM | {"Time": 0.006}))
    assert len(log.warnings("is not its scale factor")) == 1


def test_a_type_that_was_dropped_from_a_copy_is_not_missing(write, log):
    header = LCDM | GADGET_UNITS | {"NumPart_Total": [64, 64, 0, 0, 0, 0]}
    assert len(read(open_snapshot(write(header)))["mass"]) == 64 and not log.warnings()
    assert open_snapshot(write(header, {0: (X, V)})).is_gas and log.warnings('"PartType1", but')


def test_a_folder_or_a_name_without_its_ending_is_a_path(tmp_path):
    (folder := tmp_path / "snapdir_007").mkdir()
    header = LCDM | GADGET_UNITS | {"NumFilesPerSnapshot": 2, "NumPart_Total": [0, 64, 0, 0, 0, 0]}
    for number, rows in enumerate(np.split(np.arange(64), 2)):
        files.gadget_hdf5(folder / f"snap_007.{number}.hdf5", {1: (X[rows], V[rows])}, header)
    (folder / "snap_007.0.hdf5.ewah").touch()
    for path in (f"{folder}/", folder / "snap_007"):
        np.testing.assert_array_equal(read(open_snapshot(path))["velocity"], V)
    (folder / "snap_007.0.hdf5").unlink()
    with pytest.raises(ValueError, match=r"missing \(snap_007.0.hdf5\)"):
        load_snapshot(folder)


def test_a_light_sample_is_not_taken_for_a_wrong_unit(snapshots, log):
    snapshot = open_snapshot(yt.load(snapshots / "gadget_binary/simu_32_id.gad"))
    assert len(read(snapshot)["mass"]) == 32**3
    assert_units(snapshot.frame, KPC / 0.7, 1e5, 70 * KM_S_MPC)
    assert not log.warnings()


@pytest.mark.parametrize("stated", [GADGET_UNITS, {}], ids=["units in the file", "none"])
def test_unit_base_without_the_scale_factor_wins_with_a_warning(write, log, stated):
    # At z = 99 both omissions are powers of ten, and so look like a choice of unit.
    path = write({**LCDM, **stated, "Time": 0.01, "Redshift": 99.0})
    ds = yt.load(path, unit_base={"length": (1, "Mpc/h"), "velocity": (1, "km/s")})
    assert ds.velocity_unit.to_value("km/s") == 1
    assert_units(open_snapshot(ds).frame, MPC / 0.7, 1e5, hubble(0.7, 0.3, 0.7, 99))
    assert "Mpccm/h" in log.warnings('unit_base["length"]')[0]
    assert "√a" in log.warnings('unit_base["velocity"]')[0]


def test_a_missing_file_is_refused(snapshots, tmp_path):
    for number in (0, 1, 3):
        shutil.copy(snapshots / f"gadget4/split_z1.{number}.hdf5", tmp_path)
    ds = yt.load(tmp_path / "split_z1.0.hdf5")
    assert ds.particle_type_counts["PartType1"] < 32**3
    with pytest.raises(ValueError, match=r"missing \(split_z1.2.hdf5\)"):
        open_snapshot(ds)


def test_fewer_particles_than_the_header_promises_are_refused(write):
    with pytest.raises(ValueError, match="promises 65 PartType1 particles, and its files hold 64"):
        open_snapshot(yt.load(write({**LCDM, "NumPart_Total": [0, 65, 0, 0, 0, 0]})))


def test_arepo_needs_no_correction(tmp_path, log):
    path = files.arepo(tmp_path / "snap.hdf5", {1: (X * [1, 1, 2], V)}, {"LONG_Z": 2.0})
    ds = yt.load(path)
    assert type(ds).__name__ == "ArepoHDF5Dataset"
    frame = open_snapshot(ds).frame
    assert_units(frame, *AT_Z1)
    assert frame.right == (1, 1, 2) and not log.warnings()

    ds = yt.load(path, unit_base={"UnitLength_in_cm": 3.085678e21})
    assert ds.length_unit.to_value("Mpccm/h") == pytest.approx(1)
    assert log.warnings("Overwriting")  # yt has discarded the user's value, and says so
    assert_units(open_snapshot(ds).frame, *AT_Z1)


@pytest.mark.parametrize(
    "unit_base", [{"length": (1.0, "kpccm/h")}, {"UnitLength_in_cm": 3.085678e21}]
)
def test_the_users_length_wins_even_where_it_equals_yts_guess(write, log, unit_base):
    path = write({**LCDM, **GADGET_UNITS})
    assert yt.load(path)._unit_base == {"length": (1.0, "kpccm/h")}
    frame = open_snapshot(yt.load(path, unit_base=unit_base)).frame
    assert_units(frame, AT_Z1[0] / 1000, *AT_Z1[1:])
    assert len(log.warnings()) == len(log.warnings("0.001 times what the file says")) == 1


def test_the_user_states_the_length_that_the_file_lacks(write, log):
    frame = open_snapshot(yt.load(write(LCDM), unit_base={"length": (1.0, "Mpccm/h")})).frame
    assert_units(frame, *AT_Z1)
    assert not log.warnings()


def test_a_file_without_velocities_says_so(snapshots):
    with pytest.raises(ValueError, match="have no velocities"):
        open_snapshot(yt.load(snapshots / "arepo/small_non_comoving_007.hdf5"))


def test_gizmo_states_units_that_are_already_divided_by_h(tmp_path):
    ds = yt.load(files.gizmo(tmp_path / "s", {1: (X, V)}, Omega_Lambda=0.69, Omega_Radiation=0.01))
    assert type(ds).__name__ == "GizmoDataset"
    rate = 70 * KM_S_MPC * math.sqrt(0.01 * 16 + 0.3 * 8 + 0.69)
    assert_units(open_snapshot(ds).frame, *AT_Z1[:2], rate)


@pytest.mark.parametrize("load", [yt.load, load_snapshot])
def test_gizmo_dark_energy(tmp_path, load):
    ds = load(files.gizmo(tmp_path / "s", {1: (X, V)}, DarkEnergyConstantW=-0.7))
    rate = 70 * KM_S_MPC * math.sqrt(0.3 * 8 + 0.7 * 2**0.9)
    assert_units(open_snapshot(ds).frame, *AT_Z1[:2], rate)
    in_yt = float(ds.cosmology.hubble_parameter(1).to("1/s"))
    assert math.isclose(in_yt, rate, rel_tol=1e-6) == (load is load_snapshot)


def test_a_run_without_expansion_has_no_cosmology_whatever_its_omegas(write):
    parameters = {**LCDM, **GADGET_UNITS, "HubbleParam": 1.0, "ComovingIntegrationOn": 0}
    ds = yt.load(write({"Time": 2.5, "Redshift": 0.0}, Parameters=parameters))
    assert ds.cosmological_simulation
    frame = open_snapshot(ds).frame
    assert_units(frame, MPC, 1e5, None)
    assert frame.time_s == pytest.approx(2.5 * MPC / 1e5)


def test_gadget4_build_options_shape_the_box(write):
    config = {"NTYPES": 6, "PERIODIC": "", "LONG_X_BITS": 1, "GRAVITY_TALLBOX": 2}
    parameters = {**ISOLATED, **GADGET_UNITS, "Hubble": 100.0}
    path = write(ISOLATED, {1: (X * [0.5, 1, 1], V)}, Config=config, Parameters=parameters)
    frame = open_snapshot(yt.load(path)).frame
    assert (frame.right, frame.periodic) == ((0.5, 1, 1), (True, True, False))


def test_a_two_dimensional_run_is_refused(write):
    with pytest.raises(ValueError, match="needs 3-D data"):
        open_snapshot(yt.load(write(ISOLATED, Config={"TWODIMS": ""})))


def test_further_fields_come_in_the_corrected_units(write):
    extra = {"PartType1/SmoothingLength": np.ones(len(X))}
    snapshot = open_snapshot(yt.load(write({**LCDM, **GADGET_UNITS}, extra=extra)))
    expected = {
        "particle_mass": ("g", np.full(len(X), 0.125 * 1.989e43 / 0.7)),
        "particle_velocity_x": ("cm/s", V[:, 0] * AT_Z1[1]),
        "particle_position_y": ("cm", X[:, 1] * AT_Z1[0]),
        "SmoothingLength": ("cm", np.full(len(X), AT_Z1[0])),
    }
    got = read(snapshot, *expected)
    for name, (unit, values) in expected.items():
        text, factor = snapshot.field_unit(name)
        assert text == unit
        np.testing.assert_allclose(got[name] * factor, values, rtol=1e-6)
    with pytest.raises(ValueError, match='closest are "particle_mass"'):
        snapshot.field_unit("particle_mas")
    with pytest.raises(ValueError, match="3 components"):
        snapshot.field_unit("Velocities")


def test_units_override_states_units_as_it_does_for_other_formats(write, log):
    given = {"length_unit": (1, "Mpccm/h"), "velocity_unit": (3, "km/s")}
    ds = load_snapshot(write(LCDM), units_override=given)
    snapshot = open_snapshot(ds)
    assert_units(snapshot.frame, AT_Z1[0], 3e5, AT_Z1[2])
    assert ds.velocity_unit.to_value("km/s") == pytest.approx(3) and read(snapshot)
    assert snapshot.sources["velocity"] == "user" and not log.warnings()


def test_the_public_arepo_opens_as_arepo_and_takes_the_users_units(snapshots):
    path = snapshots / "codes/arepo/snap_000.hdf5"
    ds = load_snapshot(path, unit_base={"UnitLength_in_cm": MPC})
    assert ds.dataset_type == "arepo_hdf5" and yt.load(path).dataset_type == "gadget_hdf5"
    assert ds.length_unit.to_value("Mpccm/h") == pytest.approx(1)
