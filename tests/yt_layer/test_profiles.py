"""Profiles about many centres, their stacks and their plot; and the web at points."""

import pickle

import linear_flow as linear
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import yt_tessvel as tv

CENTRES = np.array([[5, 5, 5], [4.5, 5.5, 5], [2, 5, 5]])
SCALE, STEPS = np.array([1.0, 1.5, 2.0]), np.array([1.25, 0.5, 0.8])
AXES, EIGENVALUES = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix(), np.array([0.9, 0.3, -0.6])


@pytest.fixture(scope="module")
def around(open_flow):
    return open_flow.profiles(CENTRES, STEPS, (SCALE, "Mpccm/h"))


@pytest.fixture(scope="module")
def filament():
    """A flow that collapses along two known axes, and also rotates."""
    x = np.random.default_rng(0).uniform(0, 10, (300, 3))
    v = -100 * x @ AXES.T @ np.diag(EIGENVALUES) @ AXES + np.cross([10, 40, -20], x)
    flow = tv.VelocityField.from_arrays((x, "Mpc"), (v, "km/s"), hubble=(100, "km/s/Mpc"))
    return flow, flow.at([[[5, 5, 5], [4, 5, 6]], [[6, 4, 5], [50, 5, 5]]], (1, "Mpc"))


@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
def test_profiles_are_the_values_at_each_radius_from_one_pass(box_flow, method, engine_calls):
    centres, unit = (4 * CENTRES, "Mpccm/h"), "Mpccm/h"
    found = box_flow.profiles(centres, STEPS, (4 * SCALE, unit), method=method)
    assert len(engine_calls) == 1 and found["shear"].shape == (3, 3, 3, 3)
    for k, step in enumerate(STEPS):
        wanted = box_flow.at(centres, (4 * step * SCALE, unit), method=method, fields=["delta"])
        for name in ("theta", "delta", "sampling", "vorticity_x"):
            np.testing.assert_allclose(found[name][:, k].d, wanted[name].d, rtol=1e-9)


def test_the_outflow_is_the_mean_radial_velocity_on_each_sphere(around):
    """On a linear flow, the six points of an octahedron give the mean over a sphere."""
    normals = np.r_[np.eye(3), -np.eye(3)]
    for i, k in np.ndindex(2, 3):
        velocities = linear.velocity(CENTRES[i] + SCALE[i] * STEPS[k] * normals)
        wanted = np.mean(np.sum(velocities * normals, axis=1))
        assert around["radial_velocity"].to_value("km/s")[i, k] == pytest.approx(wanted)


def test_a_stack_leaves_out_and_counts_what_is_nan(around):
    stack, values = around.stack("radial_velocity"), around["radial_velocity"].d
    assert stack.nan_count.tolist() == [1, 0, 0] and stack.count.tolist() == [2, 3, 3]
    np.testing.assert_allclose(stack.mean.to_value("cm/s"), np.nanmean(values, 0))
    np.testing.assert_allclose(stack.error.d, np.nanstd(values, 0, ddof=1) / stack.count**0.5)
    assert stack.radii.d.tolist() == STEPS.tolist() and "km/s" in repr(stack)
    assert "±" in repr(around.stack("vorticity")) and around.stack("shear").mean.shape == (3, 3, 3)


def test_profiles_survive_a_file_and_a_pickle(around, tmp_path):
    for copy in (tv.load(tv.save(around, tmp_path / "a.h5")), pickle.loads(pickle.dumps(around))):
        np.testing.assert_array_equal(copy["radial_velocity"], around["radial_velocity"])
        assert repr(copy.stack("delta")) == repr(around.stack("delta"))
    assert len(around.to_dataframe()) == 9


def test_the_plot_shows_the_stack_beside_linear_theory(box_flow):
    found = box_flow.profiles((4 * CENTRES, "Mpccm/h"), ([9, 6], "Mpccm/h"))
    ax = tv.plot_profiles(found, growth_rate=0.5)
    plt.close(ax.figure)
    drawn = np.transpose(ax.containers[0].lines[0].get_data()).astype(float)
    outflow = found["radial_velocity"].to_value("km/s").mean(0)
    np.testing.assert_allclose(drawn, np.c_[[6, 9], outflow[::-1]])
    # At z = 1, a H in km/s per comoving Mpc/h.
    rate = 50 * np.sqrt(1 + 7 * linear.COSMOLOGY["omega_matter"])
    wanted = -0.5 * rate * np.array([6, 9]) * found["delta"].d.mean(0)[::-1] / 3
    theory = next(line for line in ax.lines if line.get_linestyle() == "--")
    np.testing.assert_allclose(theory.get_ydata(), wanted, rtol=1e-4)
    assert ax.get_xlabel() == "$R$ (cMpc/h)" and "km/s" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CENTRES, [1, 2]), "length unit"),
        ((CENTRES, ([1, 2], "Mpc"), (SCALE, "Mpc")), "multiples"),
        ((CENTRES, [0, 1], (SCALE, "Mpc")), "radii must be finite and above 0"),
        ((CENTRES, [1, 2], ([1, 0, 1], "Mpc")), "scale must be finite and above 0"),
        ((CENTRES, [1, 2], ([1, 2], "Mpc")), "one for each centre"),
        ((CENTRES, [1, 2], SCALE), "scale needs a length unit"),
        (([], (1, "Mpc")), "empty"),
    ],
)
def test_bad_arguments_are_refused(open_flow, arguments, message):
    with pytest.raises(ValueError, match=message):
        open_flow.profiles(*arguments)


def test_statistics_refuse_to_mix_radii_or_components(around, filament):
    with pytest.raises(TypeError, match="stack"):
        tv.moments(around)
    with pytest.raises(ValueError, match="components"):
        tv.moments(filament[1], "vorticity")


def test_the_web_at_points_has_the_flows_classes_and_axes(filament):
    values = filament[1]
    web = pickle.loads(pickle.dumps(tv.classify_web(values, threshold=0.1)))
    np.testing.assert_array_equal(web.classes, [[2, 2], [2, np.nan]])
    np.testing.assert_array_equal(values[web.field].d, web.classes)
    assert web.fractions["filament"] == 1 and web.cells == 3 and "points" in repr(web)
    np.testing.assert_allclose(abs(web.axes[0] @ AXES.T), [np.eye(3)] * 2, atol=1e-9)
    assert np.isnan(web.axes[1, 1]).all() and tv.classify_web(values).fractions["sheet"] == 1


def test_the_classes_join_a_table_and_a_grid_has_axes_too(filament):
    flow = filament[0]
    values = flow.at([[5, 5, 5]], (1, "Mpc"))
    assert pd.DataFrame(values, columns=[tv.classify_web(values, threshold=1).field[1]]).size == 1
    web = tv.classify_web(flow.covering_grid((1, "Mpc"), (1, 2, 1), left_edge=4, right_edge=6))
    np.testing.assert_allclose(abs(web.axes[0, :, 0] @ AXES.T), [np.eye(3)] * 2, atol=1e-9)
