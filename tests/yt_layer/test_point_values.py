"""What `at` and `tessellation` return: a radius for each point, tables, pickles and threads."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import astropy.table
import astropy.units
import linear_flow as linear
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import lattice

import yt_tessvel as tv
from yt_tessvel._yt.results.values import parts_of, with_missing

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
    for kind in (astropy.table.Table, astropy.table.QTable):
        shear = astropy.units.Quantity(kind(found)["shear_xy"])
        assert_allclose(shear.to_value("km/(s Mpc)"), found["shear_xy"].to_value("km/s/Mpc"))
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


@pytest.fixture(scope="module")
def linear_values(open_flow):
    """The linear flow at two points, and at a third whose ball leaves the hull."""
    points = ([[4, 5, 6], [5, 5, 5], [0.5, 5, 5]], "Mpccm/h")
    return open_flow.at(points, ([1, 2, 1], "Mpccm/h"), fields=["velocity", "temperature"])


def test_vectors_and_tensors_are_arrays(linear_values):
    g, inside = linear.GRADIENT, linear_values.positions.to_value("Mpccm/h")[:2]
    for name, unit, expected in (
        ("velocity_gradient", "km/s/Mpc", [g, g]),
        ("shear", "km/s/Mpc", [(g + g.T) / 2 - np.eye(3) * np.trace(g) / 3] * 2),
        ("vorticity", "km/s/Mpc", [[linear.rates()[f"vorticity_{axis}"] for axis in "xyz"]] * 2),
        ("velocity", "km/s", linear.velocity(inside)),
        ("web_eigenvalues", "", [np.linalg.eigvalsh(-(g + g.T) / 2 / linear.HUBBLE)[::-1]] * 2),
    ):
        assert_allclose(linear_values[name].to_value(unit)[:2], expected, rtol=1e-8)
        assert np.isnan(linear_values[name][2]).all()
        assert name in linear_values and name not in list(linear_values)
    assert "mass_weighted_velocity" not in linear_values
    with pytest.raises(KeyError, match="not asked for"):
        linear_values["mass_weighted_velocity"]


def test_the_webs_axes_are_those_of_a_rotated_flow():
    axes = np.array([[6, 2, -3], [-3, 6, -2], [2, 3, 6]]) / 7
    spin = np.cross(np.eye(3), [5, -9, 2])
    x = linear.positions()
    v = x @ (axes.T @ np.diag([-30, -4, 11]) @ axes + spin).T
    flow = tv.VelocityField.from_arrays((x, "Mpc"), (v, "km/s"), hubble=(10, "km/s/Mpc"))
    found = flow.at([[[5, 5, 5], [0, 0, 0]]], (1, "Mpc"))
    assert found["web_axes"].shape == (1, 2, 3, 3) and np.isnan(found["web_axes"][0, 1]).all()
    assert_allclose(found["web_axes"].d[0, 0], axes, atol=1e-9)
    assert_allclose(found["web_eigenvalues"].d[0, 0], [3, 0.4, -1.1])
    assert flow.at([5, 5, 5], (1, "Mpc"))["web_axes"].shape == (3, 3)
    assert flow.at([], (1, "Mpc"))["web_axes"].shape == (0, 3, 3)


def test_an_astropy_table_has_units_and_can_be_written(linear_values, open_flow, scratch):
    table = linear_values.to_astropy_table()
    assert table.colnames == ["x", "y", "z", "radius", *linear_values]
    assert_allclose(table["x"].to_value("Mpc"), np.array([4, 5, 0.5]) / 0.7 / 2)
    assert_allclose(table["radius"].to_value("Mpc"), np.array([1, 2, 1]) / 0.7 / 2)
    assert_allclose(table["shear_xy"][:2].to_value("km/(s Mpc)"), linear.rates()["shear_xy"])
    assert_allclose(table["temperature_gradient_z"][0].to_value("K/Mpc"), 5 * 0.7 * 2)
    again = open_flow.at(table["x", "y", "z"], table["radius"], fields="temperature")
    assert_allclose(again["temperature"].d, linear_values["temperature"].d)
    linear_values.to_astropy_table(["theta", "web_axes"]).write("axes.ecsv")
    back = astropy.table.QTable.read("axes.ecsv")
    assert_array_equal(back["web_axes"], linear_values["web_axes"].d)
    assert back.meta["method"] == "delaunay"


def test_a_dataframe_has_a_column_for_each_component(linear_values, open_flow):
    table = linear_values.to_dataframe(["velocity", "web_axes"])
    assert table.shape == (3, 4 + 3 + 9)
    assert_allclose(table[["y", "radius"]], [[5, 1], [5, 2], [5, 1]])
    assert_array_equal(table["web_axis_1_z"], linear_values["web_axes"].d[:, 0, 2])
    assert [table.attrs["units"][name] for name in ("y", "velocity_x")] == ["Mpccm/h", "cm/s"]
    for points, rows in (([5, 5, 5], 1), (np.full((2, 3, 3), 5), 6), ([], 0)):
        found = open_flow.at(points, linear.RADIUS)
        assert len(found.to_dataframe("theta")) == len(found.to_astropy_table("shear")) == rows


def test_missing_points_become_rows_of_nan(linear_values, scratch):
    spread = with_missing(linear_values, np.array([False, True, True, False, True]))
    back = tv.load(tv.save(spread, "rows.h5"))
    assert_allclose(back["theta"].d, np.array([np.nan, 1, 1, np.nan, np.nan]) * linear.THETA)
    assert_allclose(back.radius.to_value("Mpccm/h"), [np.nan, 1, 2, np.nan, 1])
    assert np.isnan(back.positions[[0, 3]]).all()


def test_values_that_are_dropped_are_freed_without_the_collector(open_flow):
    gc.disable()
    try:
        found = open_flow.at([5, 5, 5], linear.RADIUS)
        assert found["omega"] > 0
        values = weakref.ref(parts_of(found)[0])
        del found
        assert values() is None
    finally:
        gc.enable()


def test_points_in_a_proper_unit_get_a_note(open_flow, bare_flow, linear_values, log):
    for points in (([5, 5, 5], "Mpccm/h"), [5, 5, 5], linear_values.positions.to("Mpc")):
        open_flow.at(points, 0)
    bare_flow.at(([5, 5, 5], "kpc"), 0)
    assert not log.containing("proper")
    open_flow.at(([2, 2, 2], "Mpc/h"), 0)
    open_flow.covering_grid(0, 1, right_edge=3 * astropy.units.Mpc)
    assert len(log.containing("a proper length: at z = 1 the comoving ones are 2 times")) == 2


@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
def test_the_overdensity_is_the_density_over_the_mean(method, scratch):
    x = (np.random.default_rng(4).uniform(0, 10, (300, 3)) ** 2 / 10, "Mpc")
    v, radius = (x[0], "km/s"), (2, "Mpc")
    heavy = tv.VelocityField.from_arrays(x, v, 10, masses=(np.full(300, 1e12), "Msun"))
    density = heavy.covering_grid(radius, 3, method=method, fields="density")["tessvel", "density"]
    massless = tv.VelocityField.from_arrays(x, v, 10)
    saved = tv.load(massless.save_grid("out.h5", radius, 3, method=method, only="overdensity"))
    assert_allclose(saved["tessvel", "overdensity"].d, density.to_value("Msun/Mpc**3") / 3e11)
    thinned = tv.VelocityField.from_arrays(x, v, 10, thin=radius)
    with pytest.raises(ValueError, match='"overdensity" needs .* all the particles'):
        thinned.at([5, 5, 5], radius, fields="overdensity")
