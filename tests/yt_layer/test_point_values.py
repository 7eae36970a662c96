"""What `at` and `tessellation` return: a radius for each point, tables, pickles and threads."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import astropy.table
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import lattice

import yt_tessvel as tv

POINTS = (np.random.default_rng(0).random((6, 3)) * 40, "Mpccm/h")
R = (5, "Mpccm/h")


@pytest.mark.parametrize(
    ("method", "least", "fields"),
    [("delaunay", 0, ["density"]), ("voronoi", 1, ["delta", "velocity"]), ("two-step", 7, [])],
)
def test_each_point_takes_its_own_radius(box_flow, method, least, fields):
    radii, options = np.array([9, least, 8, 25, 9, 7.5]), {"method": method, "fields": fields}
    found = box_flow.at(POINTS, (radii, "Mpccm/h"), **options)
    assert_allclose(found.radius.to("Mpccm/h").d, radii)
    for i, radius in enumerate(radii):
        alone = box_flow.at((POINTS[0][i], "Mpccm/h"), (radius, "Mpccm/h"), **options)
        for name in ("theta", "sampling", "vorticity_x", *fields[:1]):
            assert found[name].d[i] == pytest.approx(alone[name].d, rel=1e-10, abs=0)


def test_only_the_balls_that_leave_the_hull_are_nan(open_flow):
    found = open_flow.at(([[5, 5, 5]] * 2, "Mpccm/h"), ([1, 6], "Mpccm/h"))
    assert np.isnan(found["theta"]).tolist() == [False, True]


def test_the_values_go_straight_into_tables(box_flow):
    found = box_flow.at(POINTS, R)
    for table in (pd.DataFrame(found), astropy.table.Table(found), dict(found), found.copy()):
        assert list(table.keys()) == list(found)
        assert_array_equal(np.asarray(table["theta"]), found["theta"].d)
    with pytest.raises(TypeError, match="read-only"):
        found["theta"] = 0


def test_values_and_tessellations_travel_whole(box_flow):
    found, cells = box_flow.at(POINTS, R), box_flow.tessellation()
    found_again, cells_again = pickle.loads(pickle.dumps((found, cells)))
    assert found_again.provenance == found.provenance
    assert_array_equal(found_again.positions.to("Mpccm/h").d, found.positions.to("Mpccm/h").d)
    for name in found:
        assert_array_equal(found_again[name].d, found[name].d)
    for name in (name for name in dir(cells) if not name.startswith("_")):
        assert_array_equal(getattr(cells_again, name), getattr(cells, name))
    assert not cells_again.simplices.flags.writeable


def test_threads_may_share_a_flow(box_file, box_flow):
    flow, methods = tv.VelocityField(box_file), ["delaunay", "voronoi"] * 3
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda method: flow.at(POINTS, R, method=method)["theta"], methods))
    for method, theta in zip(methods, found, strict=True):
        assert_allclose(theta.d, box_flow.at(POINTS, R, method=method)["theta"].d, atol=1e-12)


def test_the_highest_ids_thin_in_their_order():
    random = np.random.default_rng(1)
    x, order = random.random((500, 3)), random.permutation(500).astype(np.uint64)
    small, large = (
        tv.VelocityField.from_arrays(x, x, 1, ids=ids, thin=(0.25, "code_length")).tessellation()
        for ids in (order, order + np.uint64(2**63 - 20))
    )
    assert_array_equal(large.ids, small.ids.astype(np.uint64) + np.uint64(2**63 - 20))


@pytest.mark.parametrize(("jitter", "warnings"), [(0.002, 1), (1.0, 0)])
def test_delta_warns_on_a_near_lattice_alone(log, jitter, warnings):
    x = (lattice(16) + jitter * np.random.default_rng(2).normal(size=(16**3, 3))) % 1
    flow = tv.VelocityField.from_arrays(x, 0 * x, 1)
    flow.covering_grid((0.16, "code_length"), 8, fields=["delta"])
    assert len(log.warnings('Use the field "density"')) == warnings


def test_an_empty_region_is_not_blamed_on_the_radius(box_file):
    ds = tv.load_snapshot(box_file)
    with pytest.raises(ValueError, match="no particles"):
        tv.VelocityField(ds.sphere("c", (1, "kpccm/h"))).covering_grid(R, 2)
