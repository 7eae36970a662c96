"""Grids and points: every field's value, unit and shape."""

import gc
import pickle

import linear_flow as linear
import numpy as np
import pytest
import unyt
import yt
from numpy.testing import assert_allclose, assert_array_equal
from yt.data_objects.construction_data_containers import YTCoveringGrid
from yt.utilities.exceptions import YTFieldNotFound

import yt_tessvel as tv

CENTRES = linear.centres([2, 2, 2], [8, 7, 6], (6, 5, 4))


def test_every_default_field_of_a_linear_flow(open_flow, open_grid):
    at = open_flow.at(CENTRES, linear.RADIUS)
    assert set(at) == {*linear.rates(), *linear.numbers(), "sampling"}
    for unit, expected in (("km/s/Mpc", linear.rates()), ("dimensionless", linear.numbers())):
        for name, value in expected.items():
            for found in (open_grid["tessvel", name], at[name]):
                assert found.shape == (6, 5, 4)
                assert_allclose(found.to_value(unit), value, rtol=1e-8, err_msg=name)


def test_velocity_and_a_particle_field_are_taken_at_the_cell_centres(open_grid):
    velocity = linear.velocity(CENTRES)
    for k, axis in enumerate("xyz"):
        assert_allclose(open_grid["index", axis].to_value("Mpccm/h"), CENTRES[..., k])
        found = open_grid["tessvel", f"velocity_{axis}"].to_value("km/s")
        assert_allclose(found, velocity[..., k], atol=1e-7)
        found = open_grid["tessvel", f"temperature_gradient_{axis}"].to_value("K/Mpc")
        assert_allclose(found, linear.WARMING[k] * 0.7 * 2, rtol=1e-8)
    speed = open_grid["tessvel", "velocity_magnitude"].to_value("km/s")
    assert_allclose(speed, np.linalg.norm(velocity, axis=-1), rtol=1e-8)
    assert_allclose(open_grid["tessvel", "temperature"].to_value("K"), linear.temperature(CENTRES))


def test_sums_over_the_particles_in_a_ball():
    rng = np.random.default_rng(1)
    x, v, m = rng.uniform(0, 10, (600, 3)), rng.normal(0, 90, (600, 3)), rng.uniform(1, 3, 600)
    flow = tv.VelocityField.from_arrays((x, "kpc"), (v, "km/s"), 10, masses=(m, "Msun"))
    names = ["delta", "mass_weighted_velocity", "velocity_dispersion"]
    at = flow.at([0.5, 5, 9], (3, "kpc"), fields=names)
    inside = np.linalg.norm((x - [0.5, 5, 9] + 5) % 10 - 5, axis=1) < 3
    mean = np.average(v[inside], 0, m[inside])
    variance = np.average(((v[inside] - mean) ** 2).sum(1), weights=m[inside])
    assert float(at["delta"]) == pytest.approx(m[inside].sum() / m.sum() * 1000 / (36 * np.pi) - 1)
    assert at["mass_weighted_velocity_y"].to_value("km/s") == pytest.approx(mean[1])
    assert at["velocity_dispersion"].to_value("km/s") == pytest.approx(variance**0.5)


def test_the_density_of_a_lattice_is_per_proper_volume():
    x = linear.centres([0] * 3, [6] * 3, [6] * 3).reshape(-1, 3)
    flow = tv.VelocityField.from_arrays(
        (x, "Mpccm/h"), (0 * x, "km/s"), 6, masses=(np.full(216, 1e10), "Msun"), **linear.COSMOLOGY
    )
    at = flow.at([1.1, 2.3, 3.7], (1.5, "Mpccm/h"), method="voronoi", fields="density")
    assert at["density"].to_value("Msun/Mpc**3") == pytest.approx(1e10 * (0.7 * 2) ** 3)


def test_a_radius_means_the_same_in_every_unit(box_flow):
    points = ([[3, 20, 39], [11, 2, 17]], "Mpccm/h")
    expected = box_flow.at(points, (7, "Mpccm/h"))["theta"]
    for radius in ((7000, "code_length"), (0.175, "unitary"), (10, "Mpccm"), 5 * unyt.Mpc):
        assert_allclose(box_flow.at(points, radius)["theta"], expected, rtol=1e-8)
    assert not np.allclose(box_flow.at(points, (7, "Mpc/h"))["theta"], expected, rtol=1e-3)


@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
def test_a_part_across_the_periodic_edge_equals_the_whole(box_flow, method):
    radius = (5, "Mpccm/h")
    whole = box_flow.covering_grid(radius, 8, method=method)
    part = box_flow.covering_grid(
        radius,
        (4, 8, 2),
        method=method,
        left_edge=([-10, 0, 5], "Mpccm/h"),
        right_edge=([10, 40, 15], "Mpccm/h"),
    )
    expected = np.roll(whole["tessvel", "theta"].d, 2, axis=0)[:4, :, 1:3]
    assert_allclose(part["tessvel", "theta"], expected, atol=1e-10)
    assert tuple(part.ds.periodicity) == (False, True, False)


def test_several_radii_take_one_pass_and_keep_their_order(box_flow, box_grid, engine_calls):
    wide, narrow = box_flow.covering_grids(([9, 5], "Mpccm/h"), 8)
    assert engine_calls == [512]
    assert wide.ds.parameters["tessvel"]["radius_label"] == "9 Mpccm/h"
    assert_allclose(narrow["tessvel", "theta"], box_grid["tessvel", "theta"], atol=1e-10)


def test_points_keep_their_shape(open_flow):
    assert open_flow.at([5, 5, 5], linear.RADIUS)["theta"].shape == ()
    assert open_flow.at([], linear.RADIUS)["theta"].shape == (0,)
    assert open_flow.at(np.full((2, 1, 3), 5), 0)["tessvel", "theta"].shape == (2, 1)


def test_a_ball_that_leaves_the_particles_is_nan(open_flow):
    at = open_flow.at([[0.5, 5, 5], [5, 5, 5], [5, 5, 30]], linear.RADIUS)
    for name in ("theta", "shear_xy", "web_eigenvalue_1", "web_class"):
        assert np.isnan(at[name]).tolist() == [True, False, True]


def test_a_grid_outlives_its_flow_and_says_how_it_was_made(box_file):
    flow = tv.VelocityField(yt.load(box_file))
    grid = flow.covering_grid((6, "Mpccm/h"), (2, 3, 4), method="voronoi")
    del flow
    gc.collect()
    assert isinstance(grid, YTCoveringGrid) and grid["tessvel", "theta"].shape == (2, 3, 4)
    made = dict(grid.ds.parameters["tessvel"])
    assert made.pop("conventions")["length"] == {"value": "1 kpccm/h", "source": "file"}
    assert made == {
        "version": tv.__version__,
        "source": "box.hdf5",
        "particle_type": "PartType1",
        "hubble": pytest.approx(linear.HUBBLE),
        "thin": None,
        "radius": pytest.approx(6000),
        "radius_label": "6 Mpccm/h",
        "method": "voronoi",
        "window": "tophat",
        "tolerance": None,
        "path": "exact",
        "mesh": None,
        "errors": None,
        "redshift_space": None,
        "velocity_errors": False,
        "initial": None,
    }


def test_changing_a_returned_array_changes_no_other(open_flow):
    at = open_flow.at([[5, 5, 5]], linear.RADIUS)
    before = at["theta"].copy()
    at["velocity_x_gradient_x"].convert_to_units("km/s/Mpc")
    assert_array_equal(at["theta"], before)


def test_without_a_cosmology_only_the_fields_in_hubble_units_are_missing(bare_flow):
    grid = bare_flow.covering_grid((1, "kpc"), 2)
    assert_allclose(grid["tessvel", "velocity_divergence"].to_value("km/s/kpc"), -30)
    for name in ("theta", "sigma", "omega", "web_class"):
        with pytest.raises(YTFieldNotFound, match="no cosmology.*hubble="):
            grid["tessvel", name]


def test_hubble_stands_in_for_a_cosmology():
    x = linear.positions()
    flow = tv.VelocityField.from_arrays(
        (x, "Mpc"), (linear.velocity(x), "km/s"), 10, periodic=False, hubble=(60, "km/s/Mpc")
    )
    assert float(flow.at([5, 5, 5], (1, "Mpc"))["theta"]) == pytest.approx(-0.5)


def test_a_field_that_was_not_asked_for_says_so(open_flow, open_grid):
    with pytest.raises(YTFieldNotFound, match=r'fields=\["delta"\]'):
        open_grid["tessvel", "delta"]
    with pytest.raises(KeyError, match='closest are "theta"'):
        open_flow.at([5, 5, 5], linear.RADIUS)["thetta"]


def test_a_comoving_radius_stays_comoving_along_a_series(tmp_path):
    paths = [
        str(
            tv.make_snapshot(
                tmp_path / f"{z}.hdf5", particles=8, box=40, omega_matter=0.3, redshift=z
            )
        )
        for z in (3, 0)
    ]
    series = yt.DatasetSeries(paths)
    radius = series[0].quan(8, "Mpccm/h")
    grids = [tv.VelocityField(ds).covering_grid(radius, 2) for ds in series.piter()]
    assert [grid.ds.current_redshift for grid in grids] == pytest.approx([3, 0])
    assert [grid.ds.parameters["tessvel"]["radius"] for grid in grids] == pytest.approx([8000] * 2)


def test_spectra_of_a_plane_wave_have_their_units():
    """v_x = A sin(kx) has ⟨θ²⟩ = (Ak/aH)²/2, which is Σ P / V over the modes."""
    x = linear.centres([0] * 3, [40e3] * 3, [24] * 3).reshape(-1, 3)
    v = np.zeros_like(x)
    v[:, 0] = 100 * np.sin(2 * np.pi * x[:, 0] / 40e3)
    flow = tv.VelocityField.from_arrays((x, "kpccm/h"), (v, "km/s"), 40e3, **linear.COSMOLOGY)
    spectra = flow.power_spectra(24)
    variance = (spectra.theta_theta.to_value("(Mpccm/h)**3") * spectra.modes).sum() / 40**3
    expected = (100 * 2 * np.pi / 40 * 0.7 * 2 / linear.HUBBLE) ** 2 / 2
    # Linear interpolation between 24 points a wave loses (2π/24)²/6 = 1.1% of the power.
    assert variance == pytest.approx(expected, rel=0.02)
    assert 1 <= spectra.k[0].to_value("h/Mpccm") / (2 * np.pi / 40) < 1.5


def test_only_takes_the_name_of_a_vector_or_a_tensor(box_flow, box_grid, tmp_path):
    path = box_flow.save_grid(tmp_path / "out.h5", (5, "Mpccm/h"), 8, only=["vorticity"])
    grid = tv.load(path)
    assert set(grid.ds.values.fields) == {"vorticity_x", "vorticity_y", "vorticity_z"}
    key = "tessvel", "vorticity_y"
    np.testing.assert_allclose(grid[key].d, box_grid[key].d, rtol=1e-9)


def test_a_flow_and_its_results_say_where_each_convention_came_from(box_file):
    flow = tv.VelocityField(box_file, hubble=(120, "km/s/Mpc"), workers=1)
    lines = {line.split()[0]: line for line in str(flow).splitlines()[1:]}
    assert "1 kpccm/h (stated by the file)" in lines["length"]
    assert "0.7071 km/s, peculiar" in lines["velocity"]
    assert "120 km/s/Mpc (given by the user)" in lines["hubble"]
    recorded = flow.at([0, 0, 0], (5, "Mpccm/h")).provenance["conventions"]
    assert recorded["hubble"] == {"value": "H(z) = 120 km/s/Mpc", "source": "user"}


def test_a_flow_that_has_worked_is_pickled_with_its_options(box_file, open_flow):
    options = {"thin": (8, "Mpccm/h"), "redshift_space": "z", "workers": 1}
    for flow, radius in ((tv.VelocityField(box_file, **options), 9), (open_flow, 1)):
        where = ([5, 5, 5], "Mpccm/h"), (radius, "Mpccm/h")
        expected, found = flow.at(*where), pickle.loads(pickle.dumps(flow)).at(*where)
        assert np.isfinite(found["theta"]) and found["theta"] == expected["theta"]
        assert found.provenance == expected.provenance


def test_our_overdensity_warns_if_it_hides_a_particle_field(box_file, log):
    x, radius = np.random.default_rng(0).random((200, 3)), (0.2, "unitary")
    ds = tv.load_snapshot(box_file)
    flow = tv.VelocityField(ds, workers=1)
    flow.at([0, 0, 0], radius, fields="overdensity")
    assert not log.warnings("particle_overdensity")

    def own(field, data):
        return data["PartType1", "particle_ones"]

    ds.add_field(("PartType1", "overdensity"), function=own, sampling_type="particle", units="")
    flow.at([0, 0, 0], radius, fields="overdensity")
    assert log.warnings("PartType1', 'overdensity")

    flow = tv.VelocityField.from_arrays(x, x, 1, fields={"overdensity": np.full(200, 7)}, workers=1)
    found = flow.at([0, 0, 0], radius, fields=["overdensity", ("all", "overdensity")])
    assert log.warnings("all', 'overdensity")
    assert found["particle_overdensity"] == pytest.approx(7) and found["overdensity"] < 3
