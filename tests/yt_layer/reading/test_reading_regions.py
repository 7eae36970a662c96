"""Boundaries, bounding boxes and data containers, against selections made by hand."""

import numpy as np
import particle_code_files as files
import pytest
import yt
from particle_code_files import GADGET_UNITS, ISOLATED, LCDM
from reading_tools import cloud, in_memory, read

from yt_tessvel._yt.snapshot.dataset import open_snapshot

X, V = cloud(2000)
X[:3] = [[1, 0.5, 0.5], [-1 / 64, 0.5, 0.5], [1 + 1 / 64, 0.5, 0.5]]
WRAPPED = X % 1


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("regions") / "box.hdf5"
    return files.gadget_hdf5(path, {1: (X, V)}, {**LCDM, **GADGET_UNITS})


@pytest.fixture(scope="module")
def ds(path):
    return yt.load(path)


def isolated(tmp_path, positions, side):
    header = {**ISOLATED, "BoxSize": side}
    return files.gadget_hdf5(tmp_path / "galaxy.hdf5", {1: (positions, V)}, header)


def assert_holds(snapshot, chosen, positions):
    got = read(snapshot, "id")
    assert chosen.sum() > 0
    np.testing.assert_array_equal(got["id"], np.flatnonzero(chosen))
    np.testing.assert_array_equal(got["position"], positions[chosen])
    np.testing.assert_array_equal(got["velocity"], V[chosen])


def test_the_whole_box_keeps_particles_on_and_past_its_edge(ds):
    for source in (ds, ds.all_data(), ds.r[:, :, :]):
        snapshot = open_snapshot(source)
        assert_holds(snapshot, np.full(len(X), True), X)
        assert all(snapshot.frame.periodic) and snapshot.count_hint() == len(X)


def test_an_axis_that_the_user_opens_has_its_particles_inside(ds, log):
    snapshot = open_snapshot(ds, periodic=(False, True, True))
    assert_holds(snapshot, np.full(len(X), True), WRAPPED)
    assert snapshot.frame.periodic == (False, True, True) and log.warnings("as given")


def test_a_region_across_the_edge_is_unwrapped_and_open(ds):
    left, right = np.array([-0.25, 0.25, 0.75]), np.array([0.25, 0.75, 1.25])
    snapshot = open_snapshot(ds.box(left, right))
    images = (X - left) % 1 + left
    assert_holds(snapshot, (images < right).all(axis=1), images)
    frame = snapshot.frame
    assert (frame.left, frame.right, frame.periodic) == ((*left,), (*right,), (False,) * 3)
    assert frame.radius((0.1, "unitary")) == 0.1 and snapshot.count_hint() is None


def test_a_slab_stays_periodic_along_its_faces(ds):
    snapshot = open_snapshot(ds.r[:, :, 0.25:0.5])
    assert_holds(snapshot, (X[:, 2] >= 0.25) & (X[:, 2] < 0.5), WRAPPED)
    assert snapshot.frame.periodic == (True, True, False)


def test_a_sphere_across_the_edge(ds):
    centre = np.array([0.125, 0.5, 0.5])
    offsets = (X - centre + 0.5) % 1 - 0.5
    snapshot = open_snapshot(ds.sphere(centre, 0.3))
    assert_holds(snapshot, np.linalg.norm(offsets, axis=1) <= 0.3, centre + offsets)
    assert not any(snapshot.frame.periodic)


def test_a_disk_and_a_sphere_cut_from_a_region(ds):
    offsets = X - 0.5
    disk = (np.hypot(*offsets.T[:2]) <= 0.3) & (abs(offsets[:, 2]) <= 0.1)
    assert_holds(open_snapshot(ds.disk([0.5] * 3, [0, 0, 1], 0.3, 0.1)), disk, X)
    half = ds.sphere([0.5] * 3, 0.3, data_source=ds.r[0.5:, :, :])
    inside = (np.linalg.norm(offsets, axis=1) <= 0.3) & (X[:, 0] >= 0.5)
    assert_holds(open_snapshot(half), inside, X)


def test_sources_without_an_answer_are_refused(ds, path):
    for source, error, message in [
        (yt.DatasetSeries([str(path)]), TypeError, "loop with"),
        (X, TypeError, "from_arrays"),
        (ds.slice("z", 0.5), TypeError, "convex"),
        (ds.sphere([0.5] * 3, 0.4) - ds.sphere([0.5] * 3, 0.2), TypeError, "convex"),
        (ds.sphere([0.5] * 3, 0.6), ValueError, "as wide as the periodic box"),
        (ds.box([0.1] * 3, [0.1001] * 3), ValueError, "no particles"),
    ]:
        with pytest.raises(error, match=message):
            read(open_snapshot(source))


def test_a_source_keeps_its_dataset_alive(path):
    ds = yt.load(path)
    assert open_snapshot(ds.all_data()).ds is ds


@pytest.mark.parametrize("edges", [[0, 1], [-1, 2]])
def test_a_bounding_box_over_the_period_stays_periodic(path, edges):
    ds = yt.load(path, bounding_box=[edges] * 3)
    assert not any(ds.periodicity)
    snapshot = open_snapshot(ds)
    assert_holds(snapshot, np.full(len(X), True), X)
    assert snapshot.frame.right == (1, 1, 1) and all(snapshot.frame.periodic)


def test_a_smaller_bounding_box_is_open_and_counts_what_it_drops(path, log):
    snapshot = open_snapshot(yt.load(path, bounding_box=[[0, 0.5]] * 3))
    inside = (WRAPPED < 0.5).all(axis=1)
    assert_holds(snapshot, inside, WRAPPED)
    assert not any(snapshot.frame.periodic) and log.containing(f"the other {(~inside).sum()} ")


def test_a_box_that_yt_guessed_is_open(tmp_path, log):
    path = isolated(tmp_path, X + 5, 0.0)
    ds = yt.load(path)
    snapshot = open_snapshot(ds)
    assert (
        ds.index and all(ds.periodicity) and ds.domain_left_edge.d.min() > 5.2
    )  # which loses particles
    assert_holds(snapshot, np.full(len(X), True), X + 5)
    frame = snapshot.frame
    assert not any(frame.periodic) and ((frame.left < X + 5) & (frame.right > X + 5)).all()
    assert log.warnings("boundaries are open") and log.warnings("states no units")
    with pytest.raises(ValueError, match="only guessed"):
        open_snapshot(ds, periodic=True)
    snapshot = open_snapshot(yt.load(path, bounding_box=[[5, 6]] * 3), periodic=True)
    assert_holds(snapshot, np.full(len(X), True), X + 5)
    assert snapshot.frame.right == (6, 6, 6) and all(snapshot.frame.periodic)


@pytest.mark.parametrize("side", [0.1, 1000.0])
def test_a_galaxy_about_the_origin_is_open_whatever_its_header_says(tmp_path, log, side):
    snapshot = open_snapshot(yt.load(isolated(tmp_path, X - 0.5, side)))
    assert_holds(snapshot, np.full(len(X), True), X - 0.5)
    assert not any(snapshot.frame.periodic) and log.warnings("far outside the box")


def test_particles_that_keep_to_the_headers_box_are_periodic(tmp_path, log):
    assert all(open_snapshot(yt.load(isolated(tmp_path, X, 1.0))).frame.periodic)
    assert log.containing("if not, give periodic=False")


def test_the_box_given_to_load_particles_is_trusted():
    ds = in_memory(WRAPPED, V, bbox=[[0, 2], [0, 1], [-1, 1]], periodicity=(True, False, True))
    frame = open_snapshot(ds).frame
    assert (frame.left, frame.right) == ((0, 0, -1), (2, 1, 1))
    assert frame.periodic == (True, False, True)


def test_flat_and_curvilinear_data_are_refused(tmp_path):
    flat = WRAPPED * [1, 1, 0]
    with pytest.raises(ValueError, match="all have the same z"):
        open_snapshot(yt.load(isolated(tmp_path, flat, 0.0)))
    with pytest.raises(ValueError, match="all have the same z"):
        open_snapshot(in_memory(flat, V, periodicity=(True, True, False)))
    with pytest.raises(ValueError, match="is 2-D"):
        open_snapshot(yt.load_uniform_grid({"density": np.ones((4, 4, 1))}, (4, 4, 1)))
    with pytest.raises(ValueError, match="spherical coordinates"):
        open_snapshot(in_memory(WRAPPED, V, geometry="spherical"))
