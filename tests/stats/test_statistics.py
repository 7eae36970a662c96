"""Statistics and their plots, on stand-in grids whose answers are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import unyt
import yt
from scipy import special, stats

from yt_tessvel import VelocityField, theory
from yt_tessvel._plots.statistics import plot_comparison, plot_conditional, plot_pdf
from yt_tessvel._stats.moments import measure_moments, measure_slopes, moments_table
from yt_tessvel._stats.sample_variance import Blocks, split
from yt_tessvel._stats.tables import with_error
from yt_tessvel._yt.analysis.statistics import conditional, growth_rate, moments, pdf, slopes


def stand_in(radius=10.0, method="delaunay", window="tophat", redshift=0.0, **fields):
    shape = next(iter(fields.values())).shape
    ds = yt.load_uniform_grid({f"stored_{name}": v for name, v in fields.items()}, shape)
    ds.fluid_types += ("tessvel",)

    def stored(field, data):
        return data.ds.arr(data["stream", f"stored_{field.name[1]}"].d.copy(), field.units)

    for name in fields:
        units = "1/s" if name == "velocity_divergence" else ""
        ds.add_field(("tessvel", name), stored, sampling_type="cell", units=units)
    ds.current_redshift = redshift
    ds.parameters["tessvel"] = {
        "radius": radius,
        "radius_label": f"{radius:g} Mpccm/h",
        "method": method,
        "window": window,
    }
    grid = ds.covering_grid(0, ds.domain_left_edge, shape)
    grid.keep_alive = ds
    return grid


def draw_theta(size, rms=0.3, f=1.0, seed=0):
    """Independent draws from the closed form, an inverse Gaussian with T3 = −2/f."""
    stretch = np.random.default_rng(seed).wald(1, (1.5 * f / rms) ** 2, (size, size, size))
    return 1.5 * f * (1 - stretch)


@pytest.fixture(scope="module")
def grid():
    theta = draw_theta(40)
    noise = np.random.default_rng(1).normal(0, 0.05, theta.shape)
    return stand_in(
        theta=theta,
        delta=(1 - theta / 1.5) ** 1.5 - 1,
        sigma=1 - theta / 2 + noise,
        omega=np.exp(noise * 20),
        velocity_divergence=theta * 2e-18,
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_moments_and_errors_match_scipy(grid):
    def expected(x):
        x = x.ravel()
        return [x.mean(), x.std(), stats.skew(x) / x.std(), stats.kurtosis(x) / x.var()]

    theta = grid["tessvel", "theta"].d
    quarters = [expected(theta[i : i + 20, j : j + 20]) for i in (0, 20) for j in (0, 20)]
    m = moments(grid, subvolumes=4)
    assert [m.mean, m.rms, m.t3, m.t4] == pytest.approx(expected(theta))
    assert [m.mean_error, m.rms_error, m.t3_error, m.t4_error] == pytest.approx(stats.sem(quarters))
    assert m.t3 == pytest.approx(-2, abs=0.15)
    assert moments(grid, ("tessvel", "theta"), subvolumes=4) == m


def test_errors_match_the_scatter_between_realisations():
    results = [measure_moments(draw_theta(16, seed=seed)) for seed in range(400)]
    for name in ("rms", "t3"):
        claimed = np.sqrt(np.mean([getattr(m, f"{name}_error") ** 2 for m in results]))
        assert claimed == pytest.approx(np.std([getattr(m, name) for m in results]), rel=0.12)


def skewed_field(seed, side=32, radius=1.5):
    """A smoothed field with a long tail, whose mean is 0 as that of θ in a periodic box."""
    waves = np.fft.fftfreq(side, 1 / (2 * np.pi))
    k = np.sqrt(sum(each**2 for each in np.ix_(waves, waves, waves[: side // 2 + 1]))).clip(1e-3)
    modes = np.fft.rfftn(np.random.default_rng(seed).normal(size=(side,) * 3))
    modes *= 3 * special.spherical_jn(1, k * radius) / (k * radius) * (k > 1e-3) / np.sqrt(k)
    linear = np.fft.irfftn(modes)
    theta = 1 - np.exp(0.7 * linear)
    return theta - theta.mean()


@pytest.mark.slow
@pytest.mark.parametrize("places", ["periodic box", "part", "points"])
def test_default_errors_match_the_scatter_of_correlated_fields(places):
    fields = [skewed_field(seed) for seed in range(100)]
    if places == "periodic box":
        blocks = Blocks.of_grid((32,) * 3, np.full(3, 32), 1.5)
        results = [measure_moments(field, blocks, fixed=[field]) for field in fields]
    elif places == "part":
        blocks = Blocks.of_grid((24, 16, 20), np.array([24, 16, 20]), 1.5)
        results = [measure_moments(field[:24, :16, :20], blocks) for field in fields]
    else:
        points = np.random.default_rng(0).integers(0, 22, (3000, 3))
        points = points[points.sum(axis=1) > 20]
        blocks = Blocks.of_points(points.astype(float), 1.5)
        results = [measure_moments(field[tuple(points.T)], blocks) for field in fields]
    for name in ("rms", "t3", "t4"):
        claimed = np.mean([getattr(m, f"{name}_error") for m in results])
        assert claimed == pytest.approx(np.std([getattr(m, name) for m in results]), rel=0.3)


def test_the_mean_of_theta_cannot_scatter_in_a_periodic_box():
    theta = skewed_field(0)
    assert moments(stand_in(0.05, theta=theta)).mean_error < 1e-12
    assert moments(stand_in(0.05, sigma=theta), "sigma").mean_error > 1e-3


@pytest.mark.parametrize("subvolumes", [None, 64])
def test_noise_that_varies_with_the_signal_is_taken_out(subvolumes):
    theta = draw_theta(64)
    noise = 0.1 + 0.15 * (theta > 0)
    noisy = theta + noise * np.random.default_rng(5).normal(size=theta.shape)
    grid, truth = stand_in(0.01, theta=noisy, theta_noise=noise), measure_moments(theta)
    found = moments(grid, subvolumes=subvolumes)
    assert found.noise == pytest.approx(np.sqrt(np.mean(noise**2))) and "noise" in str(found)
    for name in ("rms", "t3", "t4"):
        error = getattr(found, f"{name}_error")
        assert abs(getattr(found, name) - getattr(truth, name)) < 3 * error
        assert abs(getattr(measure_moments(noisy), name) - getattr(truth, name)) > 5 * error
    assert growth_rate(grid, -9 / 7).f == pytest.approx(1, abs=0.05)
    drowned = stand_in(theta=SMALL, theta_noise=np.ones_like(SMALL))
    assert "all of the variance" in str(moments(drowned))
    with pytest.raises(ValueError, match="all of its variance"):
        growth_rate(drowned, -1)


@pytest.mark.slow
def test_values_at_points_are_taken_like_a_grid():
    start = np.random.default_rng(0).random((2000, 3))
    shift = -0.12 * np.sin(2 * np.pi * start)
    arrays = ((start + shift) % 1, "Mpc"), (100 * shift, "km/s"), 1.0
    cosmology = {"hubble_constant": 0.7, "omega_matter": 0.3, "redshift": 1}
    flow = VelocityField.from_arrays(*arrays, **cosmology)
    grid = flow.covering_grid((0.1, "Mpc"), 8)
    centres = np.random.default_rng(1).permutation(np.indices((8, 8, 8)).reshape(3, -1).T)
    points = flow.at(((centres + 0.5) / 8, "Mpc"), (0.1, "Mpc"))
    assert moments(points).t4 == pytest.approx(moments(grid).t4) and moments(points).t4_error > 0
    assert pdf(points, subvolumes=8).error == pytest.approx(pdf(grid, subvolumes=8).error)
    rates = [growth_rate(each, -1, subvolumes=8) for each in (points, grid)]
    assert vars(rates[0]) == pytest.approx(vars(rates[1]), nan_ok=True)
    seen = VelocityField.from_arrays(*arrays, **cosmology, redshift_space="z")
    for other, message in [
        (seen.covering_grid((0.1, "Mpc"), 4), "real space"),
        (flow.covering_grid(dims=4, window="cell"), "top-hat"),
        (flow.at((start[:2], "Mpc"), ([0.1, 0.2], "Mpc")), "one radius"),
    ]:
        assert moments(other).rms > 0
        with pytest.raises(ValueError, match=message):
            growth_rate(other, -1)


def test_a_redshift_of_rounding_prints_as_0():
    assert "z = 0 " in str(growth_rate(stand_in(theta=SMALL, redshift=2.2e-16), -1))


def test_nan_cells_and_empty_subvolumes_are_skipped():
    theta = draw_theta(8)
    theta[:4, :4] = np.nan
    found = moments(stand_in(theta=theta), subvolumes=4)
    assert (found.cells, found.rms) == (384, pytest.approx(np.nanstd(theta)))
    rest = [theta[4:, :4].std(), theta[:4, 4:].std(), theta[4:, 4:].std()]
    assert found.rms_error == pytest.approx(stats.sem(rest))
    theta[4:] = np.nan
    assert np.isnan(measure_moments(theta).rms_error)


def test_a_constant_field_has_no_skewness():
    found = measure_moments(np.full((4, 4, 4), 0.1))
    assert (found.mean, found.rms) == (0.1, 0) and np.isnan(found.t3)
    assert "nan" in str(found)


@pytest.mark.parametrize(
    ("shape", "count", "block"),
    [((6, 6, 6), 8, (3, 3, 3)), ((6, 6, 6), 27, (2, 2, 2)), ((1, 4, 16), 4, (1, 4, 4))],
)
def test_subvolumes_are_compact_and_cover_the_grid(shape, count, block):
    cells = np.arange(np.prod(shape)).reshape(shape)
    blocks = split(cells, count)
    assert {each.shape for each in blocks} == {block}
    assert np.array_equal(np.sort(np.ravel(blocks)), cells.ravel())


def test_moments_print_as_a_table(grid):
    found = moments(grid)
    assert str(found) == repr(found)
    assert "10 Mpccm/h" in str(found) and with_error(found.t3, found.t3_error) in str(found)
    assert len({len(line) for line in moments_table([found, found]).splitlines()[1:]}) == 1
    dimensional = moments(grid, "velocity_divergence")
    assert "in 1/s" in str(dimensional)
    assert dimensional.t4 * 4e-36 == pytest.approx(found.t4)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-1.50342, 0.1234, "-1.50 ± 0.12"),
        (-1e-9, 0.0123, "0.000 ± 0.012"),
        (1234.5, 250, "1234 ± 250"),
        (6.127e-19, 1.5e-20, "(6.13 ± 0.15)e-19"),
        (0.5, np.nan, "0.5 ± nan"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("log", [False, True])
def test_pdf_matches_the_distribution_drawn_from(grid, log):
    found = pdf(grid, "omega", bins=60, log=log, subvolumes=64)
    widths = np.diff(found.edges)
    expected = np.diff(stats.lognorm(1).cdf(found.edges)) / widths
    full = found.counts > 200
    assert np.sum(found.density * widths) == pytest.approx(1)
    assert np.abs(found.density - expected)[full] / found.error[full] == pytest.approx(0, abs=4)
    binomial = np.sqrt(found.counts * (1 - found.counts / 40**3)) / 40**3 / widths
    assert np.mean(found.error[full] / binomial[full]) == pytest.approx(1, abs=0.1)


def test_pdf_is_normalised_to_all_cells_and_converts_its_edges(grid):
    edges = unyt.unyt_array([0, 1e-14], "1/hr")
    found = pdf(grid, "velocity_divergence", bins=edges)
    share = np.mean(grid["tessvel", "theta"].d > 0)
    assert found.density[0] * 1e-14 / 3600 == pytest.approx(share, abs=1e-3)


def test_conditional_matches_scipy(grid):
    delta, sigma = (grid["tessvel", name].d.copy() for name in ("delta", "sigma"))
    delta[0], sigma[:, 0] = np.nan, np.nan
    x, y = delta[1:, 1:].ravel(), sigma[1:, 1:].ravel()
    holed = stand_in(delta=delta, sigma=sigma)
    for bins in (4, [-9, -2, -0.2, 0, 0.5]):
        found = conditional(holed, "sigma", bins=bins)
        for name, values, statistic in [
            ("mean", y, "mean"),
            ("scatter", y, "std"),
            ("given", x, "mean"),
            ("counts", y, "count"),
        ]:
            expected = stats.binned_statistic(x, values, statistic, bins).statistic
            assert getattr(found, name) == pytest.approx(expected, nan_ok=True)


def test_slopes_of_a_known_variance():
    radii, theta = np.array([12.0, 5, 8, 20]), draw_theta(8)
    x = np.log(radii / 10)
    scales = np.exp((-2 * x - 0.3 * x**2) / 2)
    grids = [stand_in(r, theta=theta * scale) for r, scale in zip(radii, scales, strict=True)]
    found = slopes(grids)
    assert found.gamma1 == pytest.approx(-2 - 0.6 * x)
    assert found.gamma2 == pytest.approx(-0.6)
    assert found.n == pytest.approx(-1 + 0.6 * x)
    assert found.gamma1_error == pytest.approx(0, abs=1e-12)
    assert "12 Mpccm/h" in repr(found)


def test_two_radii_give_one_slope_with_its_error():
    theta = draw_theta(8)
    tilts = np.array([[-1.0, -2], [-3, -2]])
    other = theta * np.kron(np.exp(tilts / 2), np.ones((4, 4)))[..., None]
    found = measure_slopes([1, np.e], [theta, other])
    assert found.gamma1 == pytest.approx(np.log(other.var() / theta.var()))
    assert found.gamma1_error == pytest.approx(stats.sem(tilts.ravel()))
    assert np.isnan(found.gamma2).all()


@pytest.mark.parametrize("redshift", [0, 1])
def test_growth_rate_recovers_omega_matter_today(redshift):
    f = (0.3 / (0.3 + 0.7 / (1 + redshift) ** 3)) ** 0.55
    grid = stand_in(theta=draw_theta(64, 0.4 * f, f), redshift=redshift)
    found = growth_rate(grid, -9 / 7, subvolumes=64)  # the n at which T3 is −2/f
    assert abs(found.f - f) < 3 * found.f_error < 0.05
    assert abs(found.omega_matter - 0.3) < 3 * found.omega_matter_error
    nudged = growth_rate(grid, -9 / 7 - 2e-6, subvolumes=64)
    response = (nudged.omega_matter - found.omega_matter) / (nudged.f - found.f)
    assert found.omega_matter_error == pytest.approx(response * found.f_error, rel=1e-4)
    assert "Omega_m today" in repr(found)


def test_pdf_plot_shows_the_measurement_and_the_theory(grid):
    ax = plt.subplots()[1]
    assert plot_pdf(grid, n=-1.2, growth_rate=0.8, ax=ax) is ax
    found = pdf(grid)
    assert ax.lines[0].get_ydata() == pytest.approx(found.density[found.counts > 0])
    x, y = ax.lines[-1].get_data()
    assert y == pytest.approx(theory.theta_pdf(x, moments(grid).rms, -1.2, 0.8))
    ax.figure.canvas.draw()
    assert plot_pdf(grid, "omega", log=True).get_xscale() == "log"


def test_comparison_plot_gives_the_slope(grid):
    values = 0.8 * grid["tessvel", "velocity_divergence"].d
    values[0] = np.nan
    other = stand_in(method="two-step", velocity_divergence=values)
    ax = plot_comparison(grid, other, "velocity_divergence")
    assert "Slope 0.800" in ax.get_legend().get_texts()[1].get_text()
    assert "Delaunay" in ax.get_xlabel() and "Two-step" in ax.get_ylabel()
    ax.figure.canvas.draw()


def test_conditional_plot_has_a_theory_only_for_theta(grid):
    ax = plot_conditional(grid)
    (x, y), curve = ax.lines[0].get_data(), ax.lines[-1].get_data()
    assert y.astype(float) == pytest.approx(np.interp(x.astype(float), *curve), abs=2e-3)
    ax.figure.canvas.draw()
    assert len(plot_conditional(grid, "omega").lines) == len(ax.lines) - 1


SMALL = draw_theta(8)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda g: moments(SMALL), TypeError, "covering_grid, got ndarray"),
        (lambda g: moments(g.ds.all_data()), TypeError, "expected a covering grid"),
        (lambda g: moments(g, 8), TypeError, "field must be"),
        (lambda g: moments(g, subvolumes=1), ValueError, "subvolumes must be"),
        (lambda g: moments(g, subvolumes=41), ValueError, "cannot be cut"),
        (lambda g: measure_moments(SMALL * np.nan), ValueError, "all are NaN"),
        (lambda g: measure_moments(SMALL * np.inf), ValueError, "512 cells are infinite"),
        (lambda g: pdf(g, log=True), ValueError, "negative cells"),
        (lambda g: pdf(g, bins=0), ValueError, "at least 1"),
        (lambda g: pdf(g, bins=[1, 0]), ValueError, "ascend"),
        (lambda g: slopes(g), TypeError, "several radii"),
        (lambda g: slopes([g]), ValueError, "at least two radii"),
        (lambda g: slopes([g, g]), ValueError, "all different"),
        (lambda g: slopes([g, stand_in(5, theta=SMALL)]), ValueError, "same dims"),
        (lambda g: slopes([g, stand_in(5, "voronoi", theta=SMALL)]), ValueError, "has method"),
        (lambda g: growth_rate(g, 1), ValueError, "n must be"),
        (lambda g: growth_rate(stand_in(theta=-SMALL), -1), ValueError, "makes it negative"),
        (lambda g: growth_rate(stand_in(0, theta=SMALL), -1), ValueError, "radius above 0"),
        (lambda g: plot_pdf(stand_in(window="gaussian", theta=SMALL), n=-1), ValueError, "top-hat"),
        (lambda g: plot_pdf(g, "omega", n=-1), ValueError, "'theta' only"),
        (lambda g: plot_comparison(g, stand_in(theta=SMALL)), ValueError, "same cells"),
    ],
)
def test_bad_input_is_refused(grid, call, error, message):
    with pytest.raises(error, match=message):
        call(grid)


@pytest.mark.parametrize(
    ("made", "text"),
    [
        ({"velocity_errors": True}, "noise stays"),
        ({"method": "wiener", "seed": None}, "less variance"),
        ({"method": "wiener", "seed": 1}, None),
    ],
)
def test_moments_warn_where_they_are_not_those_of_the_flow(box_flow, log, made, text):
    values = box_flow.at(np.random.default_rng(0).uniform(0, 4e4, (30, 3)), (5, "Mpccm/h"))
    values.provenance.update(made)
    moments(values)
    assert len(log.warnings(text or "Wiener")) == bool(text)
    if "seed" in made:
        with pytest.raises(ValueError, match=r"survey.growth_rate\(\)"):
            growth_rate(values, -1)
