"""Slices, projections and the web."""

import gc

import linear_flow as linear
import numpy as np
import pytest
import yt
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose, assert_array_equal

import yt_tessvel as tv

THETA, DELTA, VX = ("tessvel", "theta"), ("tessvel", "delta"), ("tessvel", "velocity_x")


def cells(plot, key, shape):
    """The image at the centres of so many cells, indexed as [horizontal, vertical]."""
    image = plot.frb[key].d.T
    rows = [
        ((np.arange(n) + 0.5) * m / n).astype(int) for n, m in zip(shape, image.shape, strict=True)
    ]
    return image[np.ix_(*rows)]


def drawn(plot, key):
    plot.render()
    return plot.plots[key]


def caption(plot, key=THETA):
    return drawn(plot, key).axes.texts[0].get_text()


def test_a_slice_is_yts_with_comoving_axes_and_colours_centred_on_zero(box_grid):
    plot = tv.plot_slice(box_grid)
    assert type(plot) is yt.AxisAlignedSlicePlot
    assert_allclose(cells(plot, THETA, (8, 8)), box_grid[THETA].d[:, :, 4], atol=1e-12)
    panel = drawn(plot, THETA)
    assert panel.image.norm(0) == 0.5 and panel.image.get_cmap().name == "RdBu"
    assert_allclose(panel.axes.get_xlim(), (0, 40), atol=1e-4)
    assert "comoving" in panel.axes.get_xlabel()
    assert "5 cMpc/h" in panel.axes.texts[0].get_text()
    plot.set_axes_unit("Mpc")
    assert "comoving" not in drawn(plot, THETA).axes.get_xlabel()


@pytest.mark.slow
@pytest.mark.parametrize("axis", range(3))
def test_a_slice_of_a_flow_evaluates_only_its_plane(open_flow, engine_calls, axis):
    center = np.array([4.0, 5.0, 6.0])
    plot = tv.plot_slice(
        open_flow,
        "velocity_x",
        axis="xyz"[axis],
        center=center,
        width=4,
        radius=linear.RADIUS,
        resolution=8,
    )
    gc.collect()
    half, dims = np.full(3, 2.0), [8] * 3
    half[axis], dims[axis] = 0, 1
    expected = linear.velocity(linear.centres(center - half, center + half, dims))[..., 0]
    expected = expected.transpose((axis + 1) % 3, (axis + 2) % 3, axis)[..., 0]
    assert_allclose(cells(plot, VX, (8, 8)), expected, atol=1e-6)  # in km/s
    assert drawn(plot.zoom(2), VX).image.norm(0) == 0.5 and engine_calls == [64]


def test_a_fine_slice_loses_no_cells(open_flow):
    grid = open_flow.covering_grid(0, (1024, 2, 1), fields="velocity", left_edge=2, right_edge=8)
    assert_allclose(
        cells(tv.plot_slice(grid, VX), VX, (1024, 2)), grid[VX].to_value("km/s")[..., 0]
    )


def test_a_map_wraps_at_a_periodic_edge_and_stops_at_an_open_one(box_grid, open_grid):
    plot = tv.plot_slice(box_grid, center=([0, 20, 1], "Mpccm/h"))
    expected = np.roll(box_grid[THETA].d[:, :, 0], 4, axis=0)
    assert_allclose(cells(plot, THETA, (8, 8)), expected, atol=1e-6)
    assert_allclose(
        drawn(tv.plot_slice(open_grid, center=[3, 4, 4]), THETA).axes.get_xlim(), (2, 6)
    )


@pytest.mark.slow
def test_a_projection_is_the_mean_along_the_line_of_sight(box_grid):
    theta = box_grid[THETA].d
    assert_allclose(cells(tv.plot_projection(box_grid), THETA, (8, 8)), theta.mean(2), atol=1e-12)
    slab = tv.plot_projection(box_grid, center=([20, 20, 1], "Mpccm/h"), depth=(15, "Mpccm/h"))
    assert_allclose(cells(slab, THETA, (8, 8)), theta[:, :, [-1, 0, 1]].mean(2), atol=1e-6)
    assert "mean over 15 cMpc/h along $z$" in caption(slab)
    assert "mean over 10 cMpc/h" in caption(tv.plot_projection(box_grid, depth=(12, "Mpccm/h")))


def test_a_projection_of_an_open_flow_skips_nan(open_flow):
    plot = tv.plot_projection(open_flow, "velocity_x", radius=linear.RADIUS, resolution=8)
    expected = linear.velocity(linear.centres([0] * 3, [10] * 3, (8, 8, 1)))[:, :, 0, 0]
    found = cells(plot, VX, (8, 8))
    assert_allclose(found[1:-1, 1:-1], expected[1:-1, 1:-1], atol=1e-6)
    shown = drawn(plot, VX).image
    assert shown.get_alpha()[0, 0] == 0 or np.ma.is_masked(shown.get_array()[0, 0])


def test_arrows_and_streamlines_follow_the_flow(open_flow):
    plot = tv.plot_slice(open_flow, radius=linear.RADIUS, width=6, resolution=40, fields="velocity")
    plot.annotate_velocity(factor=100)
    plot.annotate_streamlines(VX, ("tessvel", "velocity_y"), density=0.3)
    arrows, lines = drawn(plot, THETA).axes.collections
    squares = linear.centres([2, 2, 5], [8, 8, 5], (8, 8, 1)).swapaxes(0, 1).reshape(64, 3)
    # yt takes each arrow from some cell, 0.15 wide, that touches a square 0.75 wide.
    spread = (0.75 + 0.15) / 2 * np.abs(linear.MATRIX[:2, :2]).sum(1)
    error = np.c_[arrows.U, arrows.V] / 1e5 - linear.velocity(squares)[:, :2]
    assert (np.abs(error) < spread + 1e-6).all()
    assert lines.get_segments()


@pytest.mark.slow
def test_units_and_scales_suit_the_field(open_grid, bare_flow, box_flow):
    key = ("tessvel", "shear_magnitude")
    image = tv.plot_slice(open_grid, key).frb[key]
    assert_allclose(image.d, linear.rates()["shear_magnitude"])
    plot = tv.plot_slice(bare_flow, "velocity_divergence", radius=(1, "kpc"), resolution=8)
    assert np.nanmean(plot.frb["tessvel", "velocity_divergence"].d) == pytest.approx(-30)
    plot = tv.plot_slice(box_flow, "density", radius=(5, "Mpccm/h"), resolution=4)
    assert type(drawn(plot, ("tessvel", "density")).image.norm).__name__ == "LogNorm"


@pytest.mark.slow
def test_a_slice_takes_what_yt_takes(box_grid):
    theta, delta = box_grid[THETA].d, box_grid[DELTA].d
    for axis in (0, "X", [-2, 0, 0]):
        plot = tv.plot_slice(box_grid.ds, ["theta", DELTA], axis=axis, center="c", fontsize=9)
        assert_allclose(cells(plot, THETA, (8, 8)), theta[4], atol=1e-12)
        assert_allclose(cells(plot, DELTA, (8, 8)), delta[4], atol=1e-12)
    for center, expected in ((("min", THETA), theta.min()), ("max_theta", theta.max())):
        plot = tv.plot_slice(box_grid, center=center, width=(1, "Mpccm/h"))
        assert_allclose(plot.frb[THETA].d, expected)
    assert_allclose(tv.plot_slice(box_grid, DELTA, center="m", width=9).frb[DELTA].d, delta.max())
    plot = tv.plot_slice(box_grid, center="l", width=((20, "Mpccm/h"), (10, "Mpccm/h")))
    assert_allclose(cells(plot, THETA, (4, 2)), theta[2:6, 3:5, 0], atol=1e-6)


def test_a_map_of_a_flow_centres_on_its_lowest_point(box_flow):
    radius = (8, "Mpccm/h")
    plot = tv.plot_slice(box_flow, radius=radius, center=("min", "theta"), width=1, resolution=1)
    assert plot.frb[THETA].max() <= box_flow.covering_grid(radius, 16)[THETA].min()


@pytest.mark.slow
@pytest.mark.parametrize("make", [tv.plot_slice, tv.plot_projection])
def test_oblique_maps_of_a_flow_and_of_a_grid(open_flow, make):
    view = {"axis": [1, 2, 2], "north_vector": [0, 1, -1], "width": 3, "buff_size": (6, 6)}
    view |= {} if make is tv.plot_slice else {"depth": 2}
    axes = np.array([[4, -1, -1], [0, 3, -3]]) / 18**0.5
    points = 5 + linear.centres([-1.5] * 2, [1.5] * 2, (6, 6)) @ axes
    expected = linear.velocity(points)[..., 0]
    plot = make(open_flow, VX, radius=linear.RADIUS, **view)
    gc.collect()
    assert_allclose(plot.frb[VX].d.T, expected, atol=1e-6)
    assert "1 cMpc/h" in caption(plot, VX)
    grid = open_flow.covering_grid(linear.RADIUS, 40, fields="velocity")  # NaN near its edges
    assert_allclose(make(grid, VX, **view).frb[VX].d.T, expected, atol=0.15 * np.ptp(expected))


@pytest.mark.slow
def test_clusters_are_red_in_every_map_and_delta_stops_at_minus_one(box_flow):
    grid = box_flow.covering_grid((4, "Mpccm/h"), 8, fields="delta")
    plot = tv.plot_slice(grid, ["theta", "delta", "web_eigenvalue_3"], center="max")
    for key, in_clusters in zip(plot.fields, (-9, 9, 9), strict=True):
        red, _, blue, _ = drawn(plot, key).image.to_rgba(np.array([in_clusters]))[0]
        assert red > 2 * blue and plot[key].image.norm(0) == 0.5
    assert plot[DELTA].image.norm.vmin == -1 < 1 < plot[DELTA].image.norm.vmax
    assert -1 in plot[DELTA].cb.get_ticks()


@pytest.mark.slow
def test_a_map_says_what_window_and_space_it_shows(box_file, box_flow):
    assert "cell averages" in caption(tv.plot_slice(box_flow, window="cell", resolution=4))
    grid = box_flow.covering_grid((5, "Mpccm/h"), 4, window="gaussian", tolerance=0.1)
    assert caption(tv.plot_slice(grid)) == "$R$ = 5 cMpc/h (Gaussian),  redshift 1"
    grid = tv.VelocityField(yt.load(box_file), redshift_space="y").covering_grid((5, "Mpccm/h"), 4)
    assert "redshift space along $y$" in caption(tv.plot_slice(grid))
    label = drawn(yt.SlicePlot(grid.ds, "z", THETA), THETA).cb.ax.get_ylabel()
    assert r"redshift\ space" in label


def test_a_grid_with_only_some_fields(box_grid, scratch):
    grid = tv.load(tv.save(box_grid, "part.h5", only=["theta", "web_class"]))
    theta = box_grid[THETA].d
    assert_allclose(cells(tv.plot_projection(grid), THETA, (8, 8)), theta.mean(2), atol=1e-12)
    assert tv.plot_slice(grid, center="min", width=9).frb[THETA].max() == pytest.approx(theta.min())
    assert tv.classify_web(grid).fractions == tv.classify_web(box_grid).fractions
    with pytest.raises(KeyError, match="only="):
        tv.plot_web(grid, threshold=0.1)


def test_mistakes_in_a_map(box_flow, open_grid, box_file, engine_calls):
    for call, error, message in (
        (lambda: tv.plot_slice(box_flow), TypeError, "needs a radius"),
        (lambda: tv.plot_slice(open_grid, radius=(1, "Mpc")), TypeError, "radius: a grid's values"),
        (lambda: tv.plot_slice(yt.load(box_file)), TypeError, "VelocityField or a grid"),
        (lambda: tv.plot_slice(open_grid, axis="w"), ValueError, '"x", "y", "z"'),
        (lambda: tv.plot_slice(open_grid, axis=3), ValueError, "0, 1, 2"),
        (lambda: tv.plot_slice(open_grid, axis=[0, 0, 0]), ValueError, "vector of three"),
        (lambda: tv.plot_slice(open_grid, center="top"), ValueError, '"center", "min"'),
        (lambda: tv.plot_slice(open_grid, []), ValueError, "field is empty"),
        (lambda: tv.plot_slice(open_grid, width=(1, 2, 3)), ValueError, "or two"),
        (lambda: tv.plot_slice(open_grid, center=[9, 5, 5]), ValueError, "center must lie"),
        (lambda: tv.plot_slice(open_grid, width=0), ValueError, "width must be above 0"),
        (lambda: tv.plot_slice(open_grid, "delta"), KeyError, "not asked for"),
        (lambda: tv.plot_projection(open_grid, depth=0.5), ValueError, "at least one cell"),
        (lambda: tv.plot_web(open_grid, threshold=np.nan), ValueError, "finite number"),
    ):
        with pytest.raises(error, match=message):
            call()
    assert not engine_calls


def web_classes(grid, threshold):
    g = [
        [grid["tessvel", f"velocity_{i}_gradient_{j}"].to_value("km/s/Mpc") for j in "xyz"]
        for i in "xyz"
    ]
    g = np.moveaxis(np.array(g), (0, 1), (-2, -1))
    return (np.linalg.eigvalsh(-(g + g.swapaxes(-1, -2)) / (2 * linear.HUBBLE)) > threshold).sum(-1)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [0, 0.05, 0.44])
def test_web_classes_and_fractions_match_lapack(box_flow, threshold, scratch):
    grid = box_flow.covering_grid((4, "Mpccm/h"), 8)
    web, expected = tv.classify_web(grid, threshold=threshold), web_classes(grid, threshold)
    assert_array_equal(grid[web.field], expected)
    assert_array_equal(grid["tessvel", "web_class"], web_classes(grid, 0.44))
    assert list(web.fractions) == ["void", "sheet", "filament", "knot"]
    assert list(web.fractions.values()) == [np.mean(expected == k) for k in range(4)]
    assert f"{web.fractions['void']:.2%}" in repr(web)
    assert_array_equal(tv.load(tv.save(grid, "web.h5"))[web.field], expected)


def test_web_fractions_leave_out_nan_and_need_a_hubble_rate(open_flow, bare_flow):
    web = tv.classify_web(open_flow.covering_grid(linear.RADIUS, 8))
    assert (web.cells, web.fractions["sheet"]) == (216, 1)
    with pytest.raises(KeyError, match="hubble="):
        tv.classify_web(bare_flow.covering_grid((1, "kpc"), 2))


def test_the_webs_legend_has_the_colours_of_its_map_and_survives_changes(box_flow):
    grid = box_flow.covering_grid((4, "Mpccm/h"), 8)
    plot, web = tv.plot_web(grid, threshold=0), tv.classify_web(grid, threshold=0)
    assert_array_equal(cells(plot, web.field, (8, 8)), web_classes(grid, 0)[:, :, 4])
    panel = drawn(plot.zoom(1.37), web.field)
    assert set(np.unique(panel.image.get_array())) <= {0, 1, 2, 3}
    legend = panel.axes.get_legend()
    assert legend.texts[2].get_text() == f"Filament {web.fractions['filament']:.1%}"
    for k, patch in enumerate(legend.get_patches()):
        assert patch.get_facecolor() == to_rgba(panel.image.to_rgba(float(k)))


def test_an_oblique_web_of_a_flow_has_only_whole_classes(box_flow):
    radius, key = (6, "Mpccm/h"), ("tessvel", "web_class_0.0")
    plot = tv.plot_web(box_flow, threshold=0, axis=[1e-9, 0, 1], radius=radius, resolution=128)
    grid = box_flow.covering_grid(radius, (128, 128, 1))
    found, expected = (np.sort(x, None) for x in (plot.frb[key].d, web_classes(grid, 0)))
    assert set(found) == set(expected) and np.mean(found != expected) < 1e-3


@pytest.mark.parametrize("looks", [{}, {"window_size": 2.6, "fontsize": 9}])
def test_the_caption_and_the_legend_lie_above_the_map_and_inside_the_figure(box_grid, looks):
    plot = tv.plot_web(box_grid, **looks)
    axes = drawn(plot, ("tessvel", "web_class")).axes
    axes.figure.draw_without_rendering()
    text, legend = axes.texts[0].get_window_extent(), axes.get_legend().get_window_extent()
    assert axes.bbox.y1 < legend.y0 < legend.y1 < text.y0 < text.y1 < axes.figure.bbox.y1
    assert max(text.x1, legend.x1) < axes.figure.bbox.x1
