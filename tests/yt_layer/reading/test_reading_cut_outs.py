"""Files that are not the whole box that their header states, and whole ones that look so."""

import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, LCDM, SWIFT_LCDM
from reading_tools import cloud, read

import yt_tessvel as tv
from yt_tessvel._yt.snapshot.dataset import open_snapshot
from yt_tessvel._yt.snapshot.loading import load_snapshot

X, V = cloud(3000)
BOX_MASS = 0.3 * 27.7537  # of a box of 1 Mpc/h, in 1e10 Msun/h
MASS = BOX_MASS / len(X)
OPEN, PERIODIC = (False,) * 3, (True,) * 3


@pytest.fixture
def write(tmp_path):
    def write(positions, mass=MASS, others=()):
        types = {1: (positions, V[: len(positions)]), **dict(others)}
        return files.arepo(tmp_path / "snap.hdf5", types, mass=mass)

    return write


def halo(centre):
    return centre + 0.02 * (X - 0.5)


@pytest.mark.parametrize("mass", [1e-9, MASS], ids=["its own mass", "the mass of the box"])
@pytest.mark.parametrize("load", [yt.load, load_snapshot])
def test_a_halo_cut_out_is_open(write, log, load, mass):
    ds = load(write(halo(0.3), mass))
    snapshot = open_snapshot(ds)
    np.testing.assert_array_equal(read(snapshot)["position"], halo(0.3))
    assert snapshot.frame.periodic == OPEN and snapshot.frame.right == (1, 1, 1)
    assert any(ds.periodicity) == (load is yt.load)
    (warning,) = log.warnings()
    assert "cut-out" in warning and "periodic=True" in warning and "about [0.3" in warning
    assert open_snapshot(ds, periodic=True).frame.periodic == PERIODIC


@pytest.mark.parametrize("periodic", [None, False])
@pytest.mark.parametrize("wrapped", [True, False], ids=["across the faces", "about the origin"])
def test_a_cut_out_is_kept_in_one_piece(write, wrapped, periodic):
    positions = halo(np.array([0.002, 0.5, 0.998 if wrapped else -0.002]))
    snapshot = open_snapshot(write(positions % 1 if wrapped else positions), periodic=periodic)
    got, frame = read(snapshot)["position"], snapshot.frame
    np.testing.assert_allclose(got, positions, atol=1e-15)
    assert frame.periodic == OPEN and ((got > frame.left) & (got < frame.right)).all()


@pytest.mark.slow
def test_a_cut_out_has_values_only_where_it_has_particles(tmp_path):
    positions = halo(0.3)
    flow = tv.VelocityField(
        files.swift(tmp_path / "s.hdf5", positions, 500 * positions, SWIFT_LCDM)
    )
    theta = flow.at([[0.3] * 3, [0.7] * 3], (0.003, "code_length"))["theta"]
    assert theta[0] == pytest.approx(3 * 1000 / (70 * 3.1**0.5)) and np.isnan(theta[1])


def test_cut_outs_in_the_binary_formats(tmp_path):
    (tmp_path / "run.param").write_text("bPeriodic = 1\nbComove = 1\ndOmega0 = 0.3\n")
    tipsy = files.tipsy(tmp_path / "run", halo(0.2), V)
    gadget = files.gadget_binary(tmp_path / "snap", {1: (1000 * halo(0.2), V)})
    assert open_snapshot(tipsy).frame.periodic == open_snapshot(gadget).frame.periodic == OPEN


@pytest.mark.parametrize("start", [0, 0.3, 0.8])
def test_a_slab_cut_out_is_open_across_its_faces_only(write, start):
    inside = (X[:, 1] - start) % 1 < 0.4
    snapshot = open_snapshot(write(X[inside]))
    assert snapshot.frame.periodic == (True, False, True)
    assert np.ptp(read(snapshot)["position"][:, 1]) < 0.4


@pytest.mark.parametrize("comoving", [True, False])
@pytest.mark.parametrize("ratio", [0.1, 0.85])
def test_a_short_side_that_the_header_does_not_state_is_open(tmp_path, log, comoving, ratio):
    path = files.gizmo(tmp_path / "s.hdf5", {1: (X * [1, 1, ratio], V)}, comoving)
    assert open_snapshot(path).frame.periodic == (True, True, False)
    assert "along z" in log.warnings("short side")[0]


@pytest.mark.parametrize("comoving", [True, False])
def test_a_long_side_that_the_header_does_not_state_is_not_folded(tmp_path, log, comoving):
    positions = X * [3, 1, 1]
    snapshot = open_snapshot(files.gizmo(tmp_path / "s.hdf5", {1: (positions, V)}, comoving))
    np.testing.assert_array_equal(read(snapshot)["position"], positions)
    assert snapshot.frame.periodic == OPEN and log.warnings("taken as open")


LATTICE = (np.indices((4, 16, 16)).reshape(3, -1).T + 0.5) / [4, 16, 16]
WHOLE_BOXES = {
    "a round void": X[np.linalg.norm(X - 0.5, axis=1) > 0.45],
    "a void at the corners": X[np.linalg.norm((X + 0.5) % 1 - 0.5, axis=1) > 0.45],
    "an empty slab": X[np.abs(X[:, 0] - 0.5) > 0.2],
    "a coarse lattice": LATTICE,
    "very few particles": X[:12],
    "centred on the origin": X - 0.5,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WHOLE_BOXES)
def test_a_whole_box_stays_periodic_without_a_warning(write, log, kind):
    positions = WHOLE_BOXES[kind]
    assert open_snapshot(write(positions, BOX_MASS / len(positions))).frame.periodic == PERIODIC
    assert not log.warnings()


def test_a_few_clumps_that_hold_all_the_mass_stay_periodic(write):
    centres = np.random.default_rng(3).random((12, 3))
    positions = (centres[np.arange(len(X)) % 12] + halo(0)) % 1
    assert open_snapshot(write(positions)).frame.periodic == PERIODIC


def test_unwrapped_positions_are_no_long_side(tmp_path):
    positions = X + np.random.default_rng(0).normal(0, 0.3, X.shape)
    path = files.gadget_hdf5(
        tmp_path / "s.hdf5", {1: (positions, V)}, LCDM | GADGET_UNITS, mass=MASS
    )
    assert open_snapshot(path).frame.periodic == PERIODIC


def test_a_zoom_stays_periodic(write):
    ds = load_snapshot(write(halo(0.5), others={2: cloud(500, seed=1)}))
    assert open_snapshot(ds).frame.periodic == ds.periodicity == PERIODIC


def test_an_empty_slab_without_a_cosmology_is_a_void_with_a_warning(tmp_path, log):
    path = files.gizmo(tmp_path / "s.hdf5", {1: (WHOLE_BOXES["an empty slab"], V)}, comoving=False)
    assert open_snapshot(path).frame.periodic == PERIODIC and log.warnings("periodic=False")


def test_a_cut_out_cannot_confirm_an_assumed_unit(tmp_path, log):
    open_snapshot(files.gadget_hdf5(tmp_path / "whole.hdf5", {1: (X, V)}, LCDM, mass=1e-9 * MASS))
    assert not log.warnings()
    open_snapshot(files.gadget_hdf5(tmp_path / "halo.hdf5", {1: (halo(0.3), V)}, LCDM, mass=1e-20))
    assert log.warnings("cannot confirm the assumed 1 kpccm/h")
