"""yt's own slices and projections, straight on a particle snapshot."""

import linear_flow as linear
import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose, assert_array_equal
from yt.utilities.exceptions import YTFieldNotFound

import yt_tessvel as tv
from yt_tessvel._yt.on_demand import rays, sampler

pytestmark = pytest.mark.slow

THETA, OMEGA, DELTA, VX, VY = (
    ("tessvel", name) for name in ("theta", "omega", "delta", "velocity_x", "velocity_y")
)
ONES, GAS = ("index", "ones"), ("gas", "density")
SIDE, RADIUS = 40_000, 8_000  # in code_length
R, NORMAL = (RADIUS, "code_length"), np.array([1, 2, 2]) / 3
SMALL = {"buff_size": (96, 96)}


def load(path):
    """yt gives the same dataset again for the same arguments, so each call has its own."""
    load.calls = getattr(load, "calls", 0) + 1
    return yt.load(
        path, unit_base={"length": (1, "kpccm/h"), "mass": (1e10 + load.calls, "Msun/h")}
    )


@pytest.fixture(scope="module")
def box(box_file):
    ds = load(box_file)
    flow = tv.VelocityField(ds, workers=1)
    flow.add_fields(R, fields=["velocity", "delta"])
    return ds, flow


def gas_box(x, periodic):
    """Dark matter in a linear flow, and gas on a lattice whose temperature is its flow's v_x."""
    lattice = linear.centres([2] * 3, [8] * 3, (12, 12, 12)).reshape(-1, 3)
    data = {}
    for kind, places in (("dark", x), ("io", lattice)):
        data[kind, "particle_mass"] = (np.ones(len(places)), "g")
        for axis, position, velocity in zip(
            "xyz", places.T, linear.velocity(places).T, strict=True
        ):
            data[kind, f"particle_position_{axis}"] = (position.copy(), "code_length")
            data[kind, f"particle_velocity_{axis}"] = (velocity.copy(), "km/s")
    data["io", "density"] = (8 * np.ones(len(lattice)), "g/code_length**3")
    data["io", "smoothing_length"] = (np.ones(len(lattice)), "code_length")
    data["io", "temperature"] = (1e4 + linear.velocity(lattice)[:, 0], "K")
    bbox = np.array([[0, linear.SIDE]] * 3)
    return yt.load_particles(data, length_unit="Mpc", bbox=bbox, periodicity=[periodic] * 3)


@pytest.fixture(scope="module")
def open_ds():
    ds = gas_box(linear.positions(), False)
    tv.VelocityField(ds, "dark", workers=1).add_fields((1, "Mpc"), fields="velocity")
    return ds


def pixels(plot, axes, origin=(0, 0, 0), every=1):
    """The positions of a plot's pixels, by row and column."""
    (columns, rows), places = plot.frb.buff_size, []
    for (low, high), count in ((plot.xlim, columns), (plot.ylim, rows)):
        low, high = float(low.to("code_length")), float(high.to("code_length"))
        places.append((low + (np.arange(count) + 0.5) * (high - low) / count)[::every])
    return origin + places[0][:, None] * axes[0] + places[1][:, None, None] * axes[1]


def assert_within_a_percent(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmean((found - expected) ** 2) < 1e-4 * np.nanmean(expected**2)


def along_rays(flow, starts, step, count):
    """θ at the middles of so many steps from each start."""
    return flow.at(starts[..., None, :] + (np.arange(count) + 0.5)[:, None] * step, R)["theta"].d


@pytest.mark.parametrize(("axis", "key"), [(0, THETA), (1, OMEGA), (2, DELTA)])
def test_a_slice_agrees_with_the_flow_at_its_pixels(box, axis, key):
    (ds, flow), center = box, np.array([3e3, 21e3, 39e3])
    plot = yt.SlicePlot(ds, axis, key, center=center, buff_size=(150, 120))
    axes = np.eye(3)[[(axis + 1) % 3, (axis + 2) % 3, axis]]
    expected = flow.at(pixels(plot, axes, center * axes[2], 3), R, fields="delta")
    assert_within_a_percent(plot.frb[key][::3, ::3], expected[key])
    assert type(plot[key].image.norm).__name__ == "Normalize"


def test_an_oblique_slice_after_zooming_panning_and_resizing(box):
    (ds, flow), center = box, np.array([9e3, 21e3, 30e3])
    plot = yt.SlicePlot(ds, NORMAL, THETA, center=center, north_vector=[0, 1, -1], **SMALL)
    north = np.array([0, 1, -1]) / 2**0.5
    for change in (plot.zoom, lambda n: plot.pan((n * 1e3, 0)), lambda n: plot.set_width(n * 9e3)):
        change(3)
        points = pixels(plot, [np.cross(north, NORMAL), north], center, 4)
        assert_within_a_percent(plot.frb[THETA][::4, ::4], flow.at(points, R)["theta"])


def test_few_pixels_are_evaluated_and_none_again(box, engine_calls, scratch):
    plot = yt.SlicePlot(box[0], "z", THETA, center=[1e3, 2e3, 3e3])
    assert 0 < sum(engine_calls) < 800**2 / 50
    engine_calls.clear()
    plot.set_cmap(THETA, "RdBu").annotate_contour(THETA).annotate_particles((2, "Mpc"))
    plot.set_unit(THETA, "percent").save()
    again = yt.SlicePlot(box[0], "z", THETA, center=[1e3, 2e3, 3e3])
    assert_allclose(plot.frb[THETA].d, 100 * again.frb[THETA].d)
    assert not engine_calls


def test_radius_zero_evaluates_every_pixel(box_file, monkeypatch):
    monkeypatch.setattr(rays, "_PROBES", 8)  # for speed
    flow = tv.VelocityField(ds := load(box_file), workers=1)
    flow.add_fields(0)
    plot = yt.SlicePlot(ds, "z", THETA, **SMALL)
    expected = flow.at(pixels(plot, np.eye(3), [0, 0, SIDE / 2]), 0)["theta"]
    assert_allclose(plot.frb[THETA].d, expected.d, atol=1e-9)
    with pytest.raises(ValueError, match="radius is 0"):
        yt.ProjectionPlot(ds, "z", THETA)
    flow.add_fields(R)
    assert plot.zoom(1).frb[THETA].std() < 0.8 * expected.std()


def test_buffers_lines_cells_and_derived_fields(box):
    ds, flow = box
    ds.add_field(
        ("gas", "twice"), lambda field, data: 2 * data[VX], sampling_type="cell", units="m/s"
    )
    cut = ds.slice("z", 7e3)
    points = linear.centres([0, 0, 7e3], [SIDE, SIDE, 7e3], (20, 20, 1))[:, :, 0]
    expected = flow.at(points, R, fields="velocity")["velocity_x"].to_value("m/s")
    assert_allclose(cut.to_frb(SIDE, 20)["gas", "twice"].d.T, 2 * expected, rtol=1e-6)
    assert_allclose(ds.r[::20j, ::20j, 7e3][VX].to_value("m/s").T, expected, rtol=1e-6)
    cut = ds.slice("x", 7e3)
    cells = np.stack([cut["index", axis].d[::97] for axis in "xyz"], -1)
    assert_within_a_percent(cut[THETA][::97], flow.at(cells, R)["theta"])
    line = yt.LineBuffer(ds, [0, 0, 0], [9e3, 9e3, 0], 4)
    assert_allclose(line[THETA], flow.at(np.outer(range(4), [3e3, 3e3, 0]), R)["theta"], atol=1e-9)


def test_a_plot_centres_on_the_lowest_point(box):
    ds, flow = box
    center = yt.SlicePlot(ds, "z", THETA, center=("min", THETA), **SMALL).data_source.center
    assert flow.at(center.d, R)["theta"] <= flow.covering_grid(R, 20)[THETA].min()


@pytest.mark.parametrize(
    ("options", "reduce"),
    [
        ({"weight_field": ONES}, np.mean),
        ({}, lambda theta, axis: SIDE * theta.mean(axis)),
        ({"weight_field": ONES, "moment": 2}, np.std),
        ({"method": "min"}, np.min),
    ],
)
def test_a_projection_agrees_with_a_direct_integral(box, options, reduce):
    ds, flow = box
    view = {"center": [0, 0, 5e3], "width": 12e3, "buff_size": (32, 32)}
    plot = yt.ProjectionPlot(ds, "y", THETA, **options, **view)
    theta = along_rays(flow, pixels(plot, np.eye(3)[[2, 0]], every=5), [0, SIDE / 100, 0], 100)
    found = plot.frb[THETA][::5, ::5].to("code_length" if not options else "")
    assert_within_a_percent(found, reduce(theta, axis=-1))


@pytest.mark.parametrize("bias", [0, 0.05])
def test_a_large_projection_goes_by_fft_only_if_exact_rays_confirm_it(
    box, monkeypatch, engine_calls, bias
):
    (ds, flow), corners, spline = box, [], sampler._spline

    def biased(values, left, cell, period):
        corners.append((left, left + cell * values.shape))
        return spline((1 + bias) * values, left, cell, period)

    monkeypatch.setattr(sampler, "_spline", biased)
    monkeypatch.setattr(rays, "_FEW", 0)
    slab = ds.box([0, 0, -9e3], [SIDE, SIDE, 9e3])
    view = {"center": [1e4 * bias, 0, 0], **SMALL}  # each case has rays that were not yet measured
    plot = yt.ProjectionPlot(ds, "z", THETA, weight_field=ONES, data_source=slab, **view)
    assert (engine_calls[-1] < 2000) == (bias == 0)  # the few exact rays, or all of them
    theta = along_rays(flow, pixels(plot, np.eye(3), [0, 0, -9e3], 11), [0, 0, 450], 40)
    assert_within_a_percent(plot.frb[THETA][::11, ::11], theta.mean(-1))
    left, right = corners[0]
    assert left[2] > -SIDE / 2 and right[0] == pytest.approx(SIDE, rel=1e-14)


def test_a_projection_weighted_by_one_of_our_fields(box):
    ds, flow = box
    plot = yt.ProjectionPlot(ds, "z", THETA, weight_field=OMEGA, buff_size=(6, 6))
    grid = flow.covering_grid(R, (6, 6, 200))
    assert_within_a_percent(plot.frb[THETA].T, np.average(grid[THETA].d, 2, grid[OMEGA].d))


def test_plots_through_a_data_source(box):
    ds, flow = box
    slab = ds.box([0, 0, -3e3], [SIDE, SIDE, 6e3])  # across the periodic edge
    plot = yt.ProjectionPlot(ds, "z", THETA, weight_field=ONES, data_source=slab, **SMALL)
    theta = along_rays(flow, pixels(plot, np.eye(3), [0, 0, -3e3], 9), [0, 0, 300], 30)
    assert_within_a_percent(plot.frb[THETA][::9, ::9], theta.mean(-1))

    view = {"center": [2e3, 9e3, 9e3], "width": 25e3, "buff_size": (64, 64)}
    view["data_source"] = ds.sphere(view["center"], 1e4)
    plot = yt.ProjectionPlot(ds, "z", THETA, **view)
    middles = pixels(plot, np.eye(3), [0, 0, 9e3], 5)
    with np.errstate(invalid="ignore"):
        half = np.sqrt(1e8 - ((middles - view["center"]) ** 2).sum(-1))
    chords = middles[:, :, None] + np.nan_to_num(half)[..., None, None] * np.outer(
        np.arange(-39, 40, 2) / 40, [0, 0, 1]
    )
    expected = 2 * half * flow.at(chords, R)["theta"].d.mean(-1)
    assert_within_a_percent(plot.frb[THETA][::5, ::5].to("code_length"), expected)
    assert_array_equal(
        np.isnan(yt.SlicePlot(ds, "z", THETA, **view).frb[THETA][::5, ::5]), ~(half > 0)
    )


def test_an_oblique_projection(box):
    (ds, flow), center, north = box, np.array([1e3, 20e3, 30e3]), np.array([0, 1, -1]) / 2**0.5
    view = {"center": center, "width": 16e3, "depth": 18e3, "north_vector": north, **SMALL}
    plot = yt.ProjectionPlot(ds, NORMAL, THETA, weight_field=ONES, **view).pan((2e3, 0))
    starts = pixels(plot, [np.cross(north, NORMAL), north], center - 9e3 * NORMAL, 11)
    theta = along_rays(flow, starts, 300 * NORMAL, 60)
    assert_within_a_percent(plot.frb[THETA][::11, ::11], theta.mean(-1))
    plot.annotate_contour(THETA).render()
    assert plot[THETA].axes.collections


def test_open_data_are_blank_where_the_flow_is_nan(open_ds):
    plot = yt.SlicePlot(open_ds, "z", VX, width=12, buff_size=(192, 192))
    points = pixels(plot, np.eye(3), [0, 0, 5])
    expected = np.where((abs(points - 5) < 4).all(-1), linear.velocity(points)[..., 0], np.nan)
    assert_allclose(plot.frb[VX].to_value("km/s"), expected, atol=1e-6)
    plot = yt.ProjectionPlot(open_ds, "z", VX, buff_size=(10, 10))
    points = pixels(plot, np.eye(3), [0, 0, 5])
    expected = np.where((abs(points - 5) < 4).all(-1), linear.velocity(points)[..., 0], np.nan)
    assert_within_a_percent(plot.frb[VX].to("Mpc*km/s"), 8 * expected)


@pytest.mark.parametrize("normal", ["z", NORMAL], ids=["z", "oblique"])
def test_contours_and_arrows_follow_the_flow(open_ds, normal):
    plot = yt.SlicePlot(open_ds, normal, VX, width=4, buff_size=(128, 128))
    axes = np.eye(3) if isinstance(normal, str) else plot.data_source.orienter.unit_vectors.d
    level = float(linear.velocity(np.full(3, 5.1))[0])
    plot.annotate_contour(VX, [level * 1e5]).annotate_streamlines(VX, VY, density=0.3)
    if isinstance(normal, str):
        plot.annotate_quiver(VX, VY)
    else:
        plot.annotate_cquiver(*(("tessvel", f"cutting_plane_velocity_{axis}") for axis in "xy"))
    plot.render()
    contour, lines, arrows = plot[VX].axes.collections
    on_contour = 5 + contour.get_paths()[0].vertices @ axes[:2]
    assert len(on_contour) > 5 and lines.get_segments()
    assert_allclose(linear.velocity(on_contour)[:, 0], level, atol=1e-3)
    squares = linear.centres([-2, -2, 0], [2, 2, 0], (8, 8, 1)).swapaxes(0, 1).reshape(64, 3)
    expected = linear.velocity(5 + squares @ axes) @ axes[:2].T
    assert_allclose(np.c_[arrows.U, arrows.V] / 1e5, expected, atol=0.02 * np.ptp(expected))


@pytest.mark.parametrize("normal", ["z", NORMAL], ids=["z", "oblique"])
def test_annotate_velocity_draws_ours_where_there_is_no_gas(box, normal):
    plot = yt.SlicePlot(box[0], normal, THETA, **SMALL).annotate_velocity()
    plot.render()
    assert 1e6 < plot[THETA].axes.collections[0].U.std() < 1e8


@pytest.mark.parametrize("normal", ["x", [1, 2, 2], [3, -1, 0.5]], ids=str)
def test_gas_and_our_fields_line_up_in_one_call(open_ds, normal):
    """The gas's temperature is its velocity, so both must give the same picture."""
    heat, view = ("gas", "temperature"), {"width": 2, "buff_size": (16, 16)}
    cube = open_ds.box([0] * 3, [10] * 3)
    plots = [yt.SlicePlot(open_ds, normal, [VX, heat], **view)]
    view |= {"data_source": cube} if normal == "x" else {"depth": 2}
    for weight in (ONES, GAS):
        plots.append(yt.ProjectionPlot(open_ds, normal, [VX, heat], weight_field=weight, **view))
    for plot in plots:
        ours = plot.frb[VX].to_value("km/s")
        assert_allclose(plot.frb[heat].d - 1e4, ours, atol=0.08 * np.ptp(ours))
    assert not [key for key in open_ds.derived_field_list if "at_particles" in key[1]]


def test_contours_of_gas_over_our_field(open_ds):
    plot = yt.SlicePlot(open_ds, "z", VX, width=4, buff_size=(64, 64))
    level = float(linear.velocity(np.full(3, 5.0))[0])
    plot.annotate_contour(("gas", "temperature"), [1e4 + level], take_log=False).render()
    places = 5 + plot[VX].axes.collections[0].get_paths()[0].vertices @ np.eye(3)[:2]
    assert_allclose(linear.velocity(places)[:, 0], level, atol=0.02 * np.ptp(plot.frb[VX].d) / 1e5)


def test_other_fields_and_other_datasets_are_untouched(open_ds):
    plain = gas_box(linear.positions(), False)
    for make in (yt.SlicePlot, yt.ProjectionPlot):
        for normal in ("y", [1, 2, 2]):
            ours, yts = (make(ds, normal, GAS, buff_size=(6, 6)).frb for ds in (open_ds, plain))
            assert_allclose(ours[GAS], yts[GAS], rtol=1e-13)  # yt's threads sum in any order
            assert ours[GAS].units == yts[GAS].units and ours[GAS].max() > 0
    assert_array_equal(open_ds.slice("z", 5)[GAS], plain.slice("z", 5)[GAS])
    assert "pixelize" not in vars(plain.coordinates) and type(plain.plots) is list
    assert type(plain.slice("z", 5)).__module__.startswith("yt.")


def test_a_series_gets_fields_from_its_setup_function(box_file, tmp_path):
    later = tv.make_snapshot(tmp_path / "later.hdf5", particles=8, box=40.0, omega_matter=0.3)
    radius, flows = (8, "Mpccm/h"), []

    def set_up(ds):
        flows.append(tv.VelocityField(ds, workers=1))
        flows[-1].add_fields(radius)

    series = yt.DatasetSeries(
        [str(box_file), str(later)], setup_function=set_up, index_order=(2, 2)
    )
    for ds in series:
        image = yt.SlicePlot(ds, "z", THETA, buff_size=(5, 5)).frb[THETA]
        assert_allclose(
            image.T, flows[-1].covering_grid(radius, (5, 5, 1))[THETA][..., 0], atol=1e-6
        )
    assert len(flows) == 2


def test_what_cannot_be_plotted_says_why(box):
    ds, mass = box[0], ("PartType1", "particle_mass")
    heavy = ds.cut_region(ds.all_data(), [f"obj[{mass}] > 0"])
    for options, message in (
        ({"weight_field": mass}, "ParticleProjectionPlot"),
        ({"method": "sum"}, "no cells to sum"),
        ({"data_source": heavy}, "picks particles"),
    ):
        with pytest.raises(ValueError, match=message):
            yt.ProjectionPlot(ds, "z", THETA, **options)
    for make in (yt.SlicePlot, yt.ProjectionPlot):
        for normal in ("z", NORMAL):
            with pytest.raises(YTFieldNotFound, match="not asked for"):
                make(ds, normal, ("tessvel", "density"))
    with pytest.raises(ValueError, match="no cells"):
        ds.all_data()[THETA]
