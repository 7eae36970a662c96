"""Tipsy. Assertions on `ds` pin the mistakes of yt that we correct."""

import math

import numpy as np
import particle_code_files as files
import pytest
import yt
from reading_tools import KPC, MPC, add_filter, assert_units, cloud, hubble, read

from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud()
#: Of a box of 100 Mpc/h at z = 1: its length in cm, its velocity in cm/s and H(z).
PKDGRAV_UNITS = (50 * MPC / 0.7, 50 * 100e5 / math.sqrt(8 * math.pi / 3), hubble(0.7, 0.3, 0.7, 1))
PKDGRAV_PARAMETERS = """from accuracy import classic_theta_switch
achOutName = "run"
dBoxSize = 2 * 50  # Mpc/h
h = 0.7
dOmega0 = 0.3
dLambda = 1 - dOmega0
bComove = True
bPeriodic = True
dTheta = classic_theta_switch()
"""


def theta_per_code_gradient(frame):
    return frame.velocity_cm_s / frame.length_cm / frame.hubble


def code_hubble(hubble_0, matter, a):
    return hubble_0 * math.sqrt(matter / a**3 + 1 - matter)


def test_positions_outside_the_box_are_not_clipped(snapshots, log):
    path = snapshots / "tipsy_cube/cube300.tbin"
    raw = files.read_tipsy_dark(path)
    ds = yt.load(path, parameter_file=str(path.with_name("with_units.txt")))
    assert ds.all_data()["DarkMatter", "Coordinates"].d.min() >= -0.5 > raw["x"].min()
    snapshot = open_snapshot(ds)
    got = read(snapshot)
    np.testing.assert_array_equal(got["position"], raw["x"])
    np.testing.assert_array_equal(got["velocity"], raw["v"])
    frame = snapshot.frame
    assert frame.length_cm == pytest.approx(300 * MPC / 20)
    assert theta_per_code_gradient(frame) == pytest.approx(1 / code_hubble(2.894405, 0.3, 0.05))
    assert not log.warnings()


def test_theta_is_known_without_physical_units(snapshots, log):
    path = snapshots / "tipsy_cube/cube300.tbin"
    ds = yt.load(path, parameter_file=str(path.with_name("cube300.param")))
    assert ds.hubble_constant < 1e-5
    frame = open_snapshot(ds).frame
    assert theta_per_code_gradient(frame) == pytest.approx(1 / code_hubble(2.894405, 0.3, 0.05))
    assert log.warnings("lack dKpcUnit")
    assert frame.radius((0.1, "unitary")) == 0.1
    with pytest.raises(ValueError, match="do not say how long"):
        frame.radius((8, "Mpccm/h"))


def test_a_zoom_uses_the_hubble_constant_of_its_parameters(snapshots, log):
    path = snapshots / "tipsy_zoom/tiny.000640"
    snapshot = open_snapshot(yt.load(path, parameter_file=str(path.with_name("tiny.param"))))
    np.testing.assert_array_equal(read(snapshot)["position"], files.read_tipsy_dark(path)["x"])
    rate = code_hubble(2.89265, 0.3156, snapshot.frame.cosmology.scale_factor)
    assert theta_per_code_gradient(snapshot.frame) == pytest.approx(1 / rate)
    assert not log.warnings("own units")


def test_unequal_periods_come_from_the_parameters(snapshots):
    path = snapshots / "tipsy_tube/shocktube.std"
    ds = yt.load(path, parameter_file=str(path.with_name("shocktube.param")))
    assert all(ds.periodicity) and ds.domain_width.d[2] > 2.03
    snapshot = open_snapshot(ds)
    assert snapshot.frame.right == (0.102565, 0.102565, 1) and all(snapshot.frame.periodic)
    assert len(read(snapshot)["mass"]) == 20000


def test_an_isolated_galaxy_is_open(snapshots, log):
    path = snapshots / "tipsy_disc/run581.20000"
    snapshot = open_snapshot(yt.load(path, parameter_file=str(path.with_name("run581.param"))))
    frame, positions = snapshot.frame, read(snapshot)["position"]
    assert not any(frame.periodic) and frame.cosmology is None
    assert (positions > frame.left).all() and (positions < frame.right).all()
    assert log.warnings("states no units")


def test_without_a_parameter_file_the_guessed_box_is_not_trusted(tmp_path, log):
    ds = yt.load(files.tipsy(tmp_path / "run", X - 0.5, V))
    assert all(ds.periodicity)
    frame = open_snapshot(ds).frame
    assert not any(frame.periodic) and frame.length_cm == pytest.approx(KPC)
    assert log.warnings("no parameter file") and log.warnings("boundaries are open")
    with pytest.raises(ValueError, match="only guessed.*bounding_box="):
        open_snapshot(ds, periodic=True)


def test_the_user_can_state_the_cosmology_and_length(tmp_path):
    ds = yt.load(
        files.tipsy(tmp_path / "run", X - 0.5, V),
        cosmology_parameters={"omega_matter": 0.3, "omega_lambda": 0.7, "hubble_constant": 0.7},
        unit_base={"length": (50, "Mpccm/h")},
    )
    frame = open_snapshot(ds).frame
    velocity = 0.5 * 50 * 100e5 / math.sqrt(8 * math.pi / 3)
    assert_units(frame, 0.5 * 50 * MPC / 0.7, velocity, hubble(0.7, 0.3, 0.7, 1))
    assert all(frame.periodic)


def test_double_precision_is_found_from_the_size_of_the_file(tmp_path):
    path = files.tipsy(tmp_path / "run", X - 0.5, V, real=">f8")
    (tmp_path / "run.param").write_text("bPeriodic = 1\ndPeriod = 1\n")
    with pytest.raises(ValueError, match="out of step.*load_snapshot"):
        open_snapshot(yt.load(path))
    got = read(open_snapshot(path))
    np.testing.assert_array_equal(got["velocity"], V)


def test_auxiliary_arrays_that_yt_misplaces_are_refused(tmp_path):
    count = 64**3 + 10
    positions, velocities = cloud(count)
    path = files.tipsy(tmp_path / "run", positions - 0.5, velocities, stars=5)
    (tmp_path / "run.param").write_text("bPeriodic = 1\ndPeriod = 1\n")
    np.append(count + 5, np.arange(count + 5)).astype(">i4").tofile(tmp_path / "run.iord")
    ds = yt.load(path, index_order=(1, 1))
    assert ds.r["Stars", "iord"][0] != count

    dark = open_snapshot(ds)
    assert dark.field_unit("iord") == ("dimensionless", 1)
    np.testing.assert_array_equal(read(dark, "iord")["iord"], np.arange(count))
    with pytest.raises(ValueError, match='for the wrong "Stars" particles'):
        open_snapshot(ds, "Stars").field_unit("iord")
    add_filter(ds, "early", "all", "iord", lambda order: order < 9)
    with pytest.raises(ValueError, match='for the wrong "all" particles'):
        open_snapshot(ds, "early")


@pytest.mark.parametrize("layout", ["text", ">i4", "<i4", ">i8"])
def test_ids_come_from_the_iord_file(tmp_path, layout):
    path = files.tipsy(tmp_path / "run", X - 0.5, V, stars=5)
    (tmp_path / "run.param").write_text("bPeriodic = 1\ndPeriod = 1\n")
    ids = np.arange(69)[::-1] + (2**60 + 1 if layout in ("text", ">i8") else 0)
    if layout == "text":
        np.savetxt(tmp_path / "run.iord", np.append(69, ids), "%d")
    else:
        count = np.array(69, f"{layout[0]}i4")
        (tmp_path / "run.iord").write_bytes(count.tobytes() + ids.astype(layout).tobytes())
    assert read(open_snapshot(path, "Stars"), "id")["id"].tolist() == ids[64:].tolist()
    if layout == "text":  # with a further field, yt does the reading
        dark = open_snapshot(path)
        dark.field_unit("Phi")
        assert read(dark, "id", "Phi")["id"].tolist() == ids[:64].tolist()
    (tmp_path / "run.iord").write_text("69\n1\n2\n")
    with pytest.raises(ValueError, match="run.iord does not hold the IDs of 69"):
        read(open_snapshot(path), "id")


def test_pkdgrav3s_parameters_are_parsed_and_never_run(tmp_path, log):
    path, parameters = files.tipsy(tmp_path / "run.00010", X - 0.5, V), tmp_path / "run.par"
    parameters.write_text(f"{PKDGRAV_PARAMETERS}open({str(tmp_path / 'ran')!r}, 'w')\n")
    (tmp_path / "other.par").write_text('achOutName = "other"\n')
    snapshot = open_snapshot(path)
    assert_units(snapshot.frame, *PKDGRAV_UNITS)
    assert read(snapshot) and snapshot.frame.left == (-0.5,) * 3 and all(snapshot.frame.periodic)
    assert not log.warnings() and not (tmp_path / "ran").exists()

    parameters.write_text(PKDGRAV_PARAMETERS.replace("dLambda", "w0 = -0.9\ndOmegaDE"))
    rate = hubble(0.7, 1, 0, 0) * math.sqrt(2.4 + 0.7 * 2**0.3)
    assert_units(open_snapshot(path).frame, *PKDGRAV_UNITS[:2], rate)
    for line in ("dBoxSize = size()", "if big:\n    dBoxSize = 200", "dBoxSize *= 2"):
        parameters.write_text(PKDGRAV_PARAMETERS + line)
        with pytest.raises(ValueError, match="sets dBoxSize to .* plain numbers"):
            load_snapshot(path)
    parameters.write_text("bComove = True")
    with pytest.raises(ValueError, match="several parameter files"):
        load_snapshot(path)


@pytest.mark.parametrize(("parts", "ordered"), [(1, True), (3, True), (2, False)])
def test_pkdgrav3s_hdf5_has_tipsys_numbers(tmp_path, log, parts, ordered):
    path = files.pkdgrav_hdf5(tmp_path, X - 0.5, V, parts, ordered)
    (tmp_path / "run.par").write_text(PKDGRAV_PARAMETERS)
    ds = load_snapshot(path)
    snapshot = open_snapshot(ds)
    snapshot.field_unit("particle_velocity_x")
    assert_units(snapshot.frame, *PKDGRAV_UNITS)
    for got in (read(snapshot, "id"), read(snapshot, "id", "particle_velocity_x")):
        np.testing.assert_array_equal(got["position"], X - 0.5)
        np.testing.assert_allclose(64 * got["mass"], np.repeat([0.2, 0.4], 32))
        assert got["id"].tolist() == list(range(64))
    assert ds.domain_left_edge.to_value("Mpccm/h") == pytest.approx([-50] * 3)
    assert not log.warnings()
    if parts > 1:
        (tmp_path / "run.00010.0").unlink()
        with pytest.raises(ValueError, match=r"missing \(run.00010.0"):
            load_snapshot(path)


def test_pkdgrav3s_hdf5_without_its_parameters(tmp_path, log):
    ds = yt.load(files.pkdgrav_hdf5(tmp_path, X - 0.5, V))
    frame = open_snapshot(ds).frame
    rate = code_hubble(math.sqrt(8 * math.pi / 3), 0.3, 0.5)
    assert theta_per_code_gradient(frame) == pytest.approx(1 / rate)
    assert not frame.units_known and log.warnings("parameter_file=")
    stated = {"KpcUnit": 1e5 / 0.7, "MsolUnit": 2.775366e17 / 0.7, "SecUnit": 1.3e18}
    frame = open_snapshot(files.pkdgrav_hdf5(tmp_path, X - 0.5, V, units=stated)).frame
    np.testing.assert_allclose([frame.length_cm, frame.velocity_cm_s], PKDGRAV_UNITS[:2], 1e-4)
