"""`flow.convergence` against flows whose true error is known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from references import lattice
from scipy.special import spherical_jn

import yt_tessvel as tv
from yt_tessvel._estimators.request import Grid
from yt_tessvel._yt.analysis.convergence import _fewer

K, DIMS = 2 * np.pi, 8
CENTRES = (lattice(DIMS) + 0.5 / DIMS).reshape(DIMS, DIMS, DIMS, 3)
RANDOM = np.random.default_rng(0).random((24**3, 3))


def make_flow(points, velocities, **options):
    options = {"hubble": (1, "km/s/Mpc"), **options}
    return tv.VelocityField.from_arrays((points, "Mpc"), (velocities, "km/s"), 1.0, **options)


def rms(values):
    return np.sqrt(np.mean(values**2))


def pancakes(amplitude, start, radius):
    """Zel'dovich pancakes along all three axes, and their true θ, from streams binned finely."""

    def shift(q):
        return -amplitude * np.sin(K * (q - 0.1)) / K

    fine = (np.arange(400_000) + 0.5) / 400_000
    bins = ((fine + shift(fine)) % 1 * 2000).astype(int)
    mean = np.bincount(bins, shift(fine)) / np.bincount(bins)
    offsets = ((np.arange(2000) + 0.5) / 2000 - CENTRES[..., None] + 0.5) % 1 - 0.5
    truth = (1.5 / radius**3 * offsets * (abs(offsets) < radius) * mean).mean(axis=-1).sum(axis=-1)
    return make_flow((start + shift(start)) % 1, shift(start)), truth


def estimate_over_truth(flow, truth, radius, method):
    theta = flow.covering_grid((radius, "Mpc"), DIMS, method=method)["tessvel", "theta"].d
    found = flow.convergence((radius, "Mpc"), DIMS, method=method)
    assert found.theta_rms == pytest.approx(theta.std())
    return found.theta_error / (rms(theta - truth) / rms(theta))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delaunay", "voronoi", "sharp"])
@pytest.mark.parametrize(("amplitude", "radius"), [(1.3, 0.1), (1.8, 0.15), (2.5, 0.2)])
def test_the_error_of_crossed_streams_is_found_within_a_factor_2(method, amplitude, radius):
    assert 1 / 1.5 < estimate_over_truth(*pancakes(amplitude, RANDOM, radius), radius, method) < 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delaunay", "voronoi", "sharp"])
@pytest.mark.parametrize("points", [RANDOM, lattice(24)], ids=["random", "lattice"])
@pytest.mark.parametrize("radius", [0.1, 0.3])
def test_the_error_of_a_smooth_flow_is_not_understated(method, points, radius):
    truth = np.cos(K * CENTRES).sum(axis=-1) * 3 * spherical_jn(1, K * radius) / radius
    flow = make_flow(points, np.sin(K * points))
    assert estimate_over_truth(flow, truth, radius, method) > 1 / 1.5


def test_the_verdict_tells_real_vorticity_from_noise_and_a_small_radius_from_a_large():
    points = RANDOM[:8000]
    eddies = make_flow(points, np.sin(K * points) + np.sin(K * np.roll(points, 1, axis=1)))
    found = eddies.convergence((0.25, "Mpc"), 6)
    assert found.omega_error < 0.1 and found.verdict.endswith("The vorticity is resolved.")
    assert "too small" not in found.verdict
    found = make_flow(points, np.sin(4 * K * points)).convergence((0.03, "Mpc"), 6)
    assert "mostly noise" in found.verdict and "radius is too small" in found.verdict
    assert found.omega_mean_error > 0.5 * found.omega_mean


def test_a_linear_flow_in_an_open_box_has_no_error_and_needs_no_hubble_rate():
    points = RANDOM[:2000]
    flow = make_flow(points, points * [1, 2, -0.5], periodic=False, hubble=None)
    found = flow.convergence((0.1, "Mpc"), 6, method="sharp")
    assert (found.theta_error, found.omega_error) == (0, 0)
    assert "in 1/s" in str(found)


def test_the_result_repeats_prints_and_plots():
    flow = make_flow(RANDOM[:3000], np.sin(K * RANDOM[:3000]))
    found = flow.convergence((0.2, "Mpc"), 6)
    assert str(found) == repr(flow.convergence((0.2, "Mpc"), 6))
    assert "1/64" in str(found) and found.verdict.split()[-1] in str(found)
    assert found.trend["theta_rms"][0] > found.trend["theta_rms"][1] > found.trend["theta_rms"][2]
    figure = found.plot()
    assert figure.axes[1].lines[0].get_ydata() == pytest.approx(found.trend["t3"])
    with pytest.raises(ValueError, match="axes must be 5"):
        found.plot(figure.axes[:2])
    plt.close(figure)


@pytest.mark.parametrize("dims", [(32, 32, 32), (50, 47, 9), (200, 200, 1), (8, 8, 8)])
@pytest.mark.parametrize("periodic", [True, False])
def test_subsamples_are_measured_at_some_of_the_same_centres(dims, periodic):
    def centres(grid):
        sides = np.subtract(grid.right, grid.left) / grid.dims
        return grid.left + (np.moveaxis(np.indices(grid.dims), 0, -1) + 0.5) * sides

    cells = Grid((0.0, 1.0, 2.0), (4.0, 3.0, 3.0), dims)
    some, index = _fewer(cells, [periodic] * 3)
    assert centres(some) == pytest.approx(centres(cells)[index])
    assert min(np.prod(dims), 1000) <= np.prod(some.dims) < 14_000
    assert periodic or np.all(np.array(some.right) <= np.add(cells.right, 1e-12))


def test_few_particles_give_a_result_or_the_reason_why_not():
    few = make_flow(RANDOM[:150], np.sin(K * RANDOM[:150]), periodic=False)
    assert 0.1 < few.convergence((0.02, "Mpc"), 6).theta_error <= 1
    with pytest.raises(ValueError, match="hull of an eighth"):
        few.convergence((0.4, "Mpc"), 5)
    with pytest.raises(ValueError, match="does not converge"):
        few.convergence((0.1, "Mpc"), 4, method="two-step")
