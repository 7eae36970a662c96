"""yt's own tools on ``grid.ds``."""

import gc
import pickle
import subprocess
import sys
import weakref

import linear_flow as linear
import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose, assert_array_equal

import yt_tessvel as tv
from yt_tessvel._yt.results.fields import TABLE

THETA, DELTA, ONES = ("tessvel", "theta"), ("tessvel", "delta"), ("index", "ones")


def test_it_has_the_snapshots_box_and_cosmology(box_grid):
    ds = box_grid.ds
    assert (ds.current_redshift, ds.hubble_constant, ds.omega_matter) == (1, 0.7, 0.3)
    assert ds.cosmological_simulation and all(ds.periodicity)
    assert_allclose(ds.domain_width.to_value("Mpccm/h"), 40, rtol=1e-6)
    assert_allclose(ds.domain_width.to_value("Mpc"), 40 / 0.7 / 2, rtol=1e-6)
    age = 2 / (3 * 70 * 0.7**0.5) * np.arcsinh((0.7 / 0.3 / 8) ** 0.5)
    assert ds.current_time.to_value("Mpc*s/km") == pytest.approx(age)


def test_slices_and_projections_show_the_cells_and_compute_nothing(box_grid, engine_calls, scratch):
    ds, theta = box_grid.ds, box_grid[THETA].d
    cut = yt.SlicePlot(ds, "z", THETA, center=([20, 20, 12], "Mpccm/h"), buff_size=(8, 8))
    assert_allclose(cut.frb[THETA].d.T, theta[:, :, 2], atol=1e-12)
    mean = yt.ProjectionPlot(ds, "x", THETA, weight_field=ONES, buff_size=(8, 8))
    assert_allclose(mean.frb[THETA].d.T, theta.mean(0), atol=1e-12)
    assert (scratch / cut.save()[0]).stat().st_size > 0 and not engine_calls
    assert type(cut.plots[THETA].image.norm).__name__ == "Normalize"


def test_nothing_is_drawn_past_an_open_edge(open_grid):
    image = yt.SlicePlot(open_grid.ds, "z", THETA, width=12, buff_size=(24, 24)).frb[THETA].d
    assert np.count_nonzero(np.isclose(image, linear.THETA)) == 12 * 10


def test_off_axis_plots(open_grid):
    ds, view = open_grid.ds, {"width": 1.0, "buff_size": (8, 8)}
    cut = yt.SlicePlot(ds, [1, 2, 3], THETA, **view)
    assert_allclose(cut.frb[THETA].d, linear.THETA, rtol=1e-8)
    mean = yt.ProjectionPlot(ds, [1, 2, 3], THETA, weight_field=ONES, **view)
    assert_allclose(mean.frb[THETA].d, linear.THETA, rtol=1e-8)


def test_profiles_and_phase_plots_match_numpy(box_grid, scratch):
    theta, delta = box_grid[THETA].d.ravel(), box_grid[DELTA].d.ravel()
    everything = box_grid.ds.all_data()
    profile = yt.create_profile(everything, DELTA, THETA, 5, {DELTA: (-1.01, 9)}, weight_field=None)
    assert_allclose(profile[THETA], np.histogram(delta, 5, (-1.01, 9), weights=theta)[0])
    phase = yt.PhasePlot(everything, DELTA, THETA, ONES, weight_field=None, x_bins=4, y_bins=4)
    edges = [phase.profile.x_bins.d, phase.profile.y_bins.d]
    assert_array_equal(phase.profile[ONES], np.histogram2d(delta, theta, edges)[0])
    assert (scratch / phase.save()[0]).stat().st_size > 0


@pytest.mark.parametrize("part", [lambda grid: grid, lambda grid: grid.ds], ids=["grid", "ds"])
def test_profiles_by_default_weigh_by_volume_and_keep_negative_values(box_grid, part):
    theta, delta = box_grid[THETA].d.ravel(), box_grid[DELTA].d.ravel()
    plot = yt.ProfilePlot(part(box_grid), DELTA, THETA, n_bins=3)
    kept = 1.0 * (delta > delta.min())  # yt's first edge lies just above a negative minimum
    sums, counts = (np.histogram(delta, 3, weights=w)[0] for w in (kept * theta, kept))
    axes = plot.plots[THETA].axes
    assert_allclose(axes.lines[0].get_ydata(), sums / counts)
    assert axes.get_xscale() == axes.get_yscale() == "linear"
    phase = yt.PhasePlot(part(box_grid), DELTA, ("index", "x"), THETA, x_bins=3, y_bins=1)
    assert_allclose(phase.profile[THETA].d[:, 0], sums / counts)
    assert box_grid.quantities.extrema(THETA)[0] == theta.min()


def test_profiles_of_other_fields_and_explicit_scales_are_left_alone(box_grid):
    assert yt.ProfilePlot(box_grid, DELTA, THETA, x_log=True).profiles[0].x_log
    assert yt.ProfilePlot(box_grid.ds, ("index", "radius"), THETA).profiles[0].x_log
    other = yt.load_uniform_grid({"density": np.arange(1.0, 9).reshape(2, 2, 2)}, (2, 2, 2))
    plot = yt.ProfilePlot(other, ("gas", "density"), ("index", "x"))
    assert plot.plots["index", "x"].axes.get_yscale() == "log" and plot.profiles[0].x_log


def test_arrows_on_an_oblique_slice(open_flow, box_flow):
    grid = open_flow.covering_grid(0, 40, fields="velocity", left_edge=3, right_edge=7)
    plot = yt.SlicePlot(grid.ds, [1, 2, 2], THETA, width=2).annotate_velocity(factor=200)
    plot.render()
    arrows, axes = plot[THETA].axes.collections[0], plot.data_source.orienter.unit_vectors.d[:2]
    squares = linear.centres([-1, -1], [1, 1], (4, 4)).swapaxes(0, 1).reshape(16, 2)
    expected = linear.velocity(5 + squares @ axes) @ axes.T
    assert_allclose(np.c_[arrows.U, arrows.V] / 1e5, expected, atol=0.1 * np.ptp(expected[:, 1]))
    grid = box_flow.covering_grid((5, "Mpccm/h"), 2)
    with pytest.raises(Exception, match="annotate_velocity") as caught:
        yt.SlicePlot(grid.ds, [1, 2, 2], THETA).annotate_velocity().render()
    assert "not asked for" in str(caught.value.__cause__)


@pytest.mark.slow
def test_a_grid_travels_whole_to_another_process(box_flow):
    grid = box_flow.covering_grid((5, "Mpccm/h"), (4, 3, 2), fields="delta", right_edge=2e4)
    web = tv.classify_web(grid, threshold=0.01)
    script = (
        "import pickle, sys; grid, ds = pickle.load(sys.stdin.buffer); assert grid.ds is ds; "
        "pickle.dump((grid, ds.all_data()['tessvel', 'theta'].d.sum()), sys.stdout.buffer)"
    )
    sent = pickle.dumps((grid, grid.ds))
    done = subprocess.run([sys.executable, "-c", script], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr
    back, total = pickle.loads(done.stdout)
    assert total == pytest.approx(grid[THETA].d.sum())
    for key in (THETA, DELTA, web.field, ("index", "x")):
        assert_array_equal(back[key].d, grid[key].d)
    assert back.ds.parameters["tessvel"] == grid.ds.parameters["tessvel"]
    assert back.ds.frame == grid.ds.frame and back.ds.current_redshift == 1


def test_results_keep_their_unit_in_arithmetic(box_grid):
    rate = box_grid["tessvel", "shear_xy"].to("km/s/Mpc")
    assert float(rate.mean()) == pytest.approx(rate.d.mean())


def test_regions_and_other_grids_find_the_right_cells(open_flow):
    """More cells than one of the dataset's blocks holds."""
    grid = open_flow.covering_grid(0, (130, 3, 2), fields="velocity", left_edge=2, right_edge=8)
    ds = grid.ds
    for part in (ds.all_data(), ds.sphere([5, 5, 5], 2.5), ds.slice("y", 5.1), ds.index.grids[1]):
        where = np.stack([part["index", axis].to_value("Mpccm/h") for axis in "xyz"], -1)
        found = part["tessvel", "velocity_z"].to_value("km/s")
        assert found.size and np.allclose(found, linear.velocity(where)[..., 2], atol=1e-7)


def test_a_covering_grid_wraps_with_the_box(box_grid):
    shifted = box_grid.ds.covering_grid(0, [-5000, 0, 0], 8)
    assert_array_equal(shifted[THETA], np.roll(box_grid[THETA].d, 1, axis=0))


def test_users_can_derive_fields_from_ours(box_flow):
    grid = box_flow.covering_grid((5, "Mpccm/h"), 2)
    grid.ds.add_field(
        ("gas", "twice"), lambda field, data: 2 * data[THETA], sampling_type="cell", units=""
    )
    assert_array_equal(grid["gas", "twice"], 2 * grid[THETA])


def test_every_display_name_can_be_typeset():
    from matplotlib.mathtext import MathTextParser

    for field in TABLE.values():
        label = field.display_name.replace(" ", r"\ ")
        assert MathTextParser("path").parse(rf"$\rm{{{label}}}$").width > 0


def test_a_grid_that_is_dropped_frees_its_memory_unless_its_dataset_is_kept(open_flow, monkeypatch):
    monkeypatch.setattr("yt_tessvel._yt.compat.uniform_grid._BYTES_WORTH_COLLECTING", 1)
    grid, other = open_flow.covering_grids(([1, 2], "Mpccm/h"), 4, left_edge=4, right_edge=6)
    kept, gradient = other.ds, weakref.ref(grid.ds.values.stored["velocity_x_gradient_x"])
    assert grid[THETA].max() == grid.quantities.extrema(THETA)[1] and tv.moments(grid).mean
    gc.disable()
    try:
        del grid, other
        assert gradient() is None
    finally:
        gc.enable()
    assert_allclose(kept.all_data()[THETA].d, np.full(64, linear.THETA))


def test_grids_that_are_caught_in_cycles_do_not_pile_up(open_flow, monkeypatch):
    monkeypatch.setattr("yt_tessvel._yt.compat.uniform_grid._BYTES_WORTH_COLLECTING", 1)
    datasets = []
    gc.disable()
    try:
        for _ in range(3):
            plot = [open_flow.covering_grid(linear.RADIUS, 2, left_edge=4, right_edge=6)]
            plot.append(plot)
            datasets.append(weakref.ref(plot[0].ds))
        assert datasets[0]() is None
    finally:
        gc.enable()
