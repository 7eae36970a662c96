"""Tipsy. Assertions on `ds` pin the mistakes of yt that we correct."""

import math

import numpy as np
import particle_code_files as files
import pytest
import yt
from reading_tools import KPC, MPC, add_filter, assert_units, cloud, hubble, read

from yt_tessvel._yt.snapshot.dataset import open_snapshot

X, V = cloud()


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
