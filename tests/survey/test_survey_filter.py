"""The filter, its realisations and the likelihood agree with dense references."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import survey_reference as dense
from scipy import optimize, stats
from scipy.interpolate import CubicSpline

import yt_tessvel as tv
from yt_tessvel._survey import growth, prior, tracers, wiener

POINTS = np.r_[[[0, 0, 0], [150, -90, 40]], np.random.default_rng(1).normal(0, 30, (12, 3))]
R = (10, "Mpc/h")


def survey_of(data):
    return tv.Survey(*data, hubble_constant=dense.H, redshift_space=False, **dense.MODEL)


def errors_of(values):
    return np.stack([values[f"velocity_{a}_error"].to_value("km/s") for a in "xyz"], axis=-1)


@pytest.fixture(scope="module")
def data():
    return dense.gaussian_survey(400, 0.05, 0)


@pytest.fixture(scope="module")
def survey(data):
    return survey_of(data)


@pytest.mark.parametrize(("window", "radius"), [("tophat", 10), ("tophat", 50), ("gaussian", 5)])
def test_the_dense_reference_agrees_to_a_hundredth_of_the_errors(data, survey, window, radius):
    true = dense.posterior(*data, POINTS, window, radius)
    found = survey.at(POINTS, (radius, "Mpc/h"), window=window, fields=["velocity"])
    theta_error, velocity_error = true["theta_error"], true["velocity_error"]
    gradient = found["velocity_gradient"].to_value("km/s/Mpc") / dense.H
    for misses in (
        (found["theta"].d - true["theta"]) / theta_error,
        found["theta_error"].d / theta_error - 1,
        (found["velocity"].to_value("km/s") - true["velocity"]) / velocity_error,
        errors_of(found) / velocity_error - 1,
        (gradient - true["gradient"]) / (100 * theta_error[:, None, None] / 3),
    ):
        assert np.abs(misses).max() < 0.01
    assert not found["vorticity_magnitude"].any()


def test_a_free_zero_point_is_marginalised_as_in_the_reference(data):
    x, u, errors = data
    u = u + 100 * 0.08 * np.linalg.norm(x, axis=1)
    model = prior.Prior(prior.from_table(dense.K, dense.LINEAR), dense.F)
    r = np.linalg.norm(x, axis=1)
    objects = tracers.singles(x / r[:, None], r, u, errors, 100)
    free = wiener.WienerFilter(model, objects, dense.SCATTER, True)
    assert abs(free.zero_point - 0.08) < 3 * free.zero_point_error
    found = free.at(POINTS, "tophat", np.full(len(POINTS), 40), False, None)
    true = dense.posterior(x, u, errors, POINTS, "tophat", 40, free_zero_point=True)
    theta = np.trace(found["gradient"], axis1=1, axis2=2) / 100
    assert np.abs((theta - true["theta"]) / true["theta_error"]).max() < 0.01
    np.testing.assert_allclose(found["theta_error"], true["theta_error"], rtol=0.01)
    fixed = dense.posterior(x, u, errors, POINTS[:1], "tophat", 40)
    assert found["theta_error"][0] > 1.5 * fixed["theta_error"][0]


def test_what_merging_loses_is_added_to_the_errors(data, survey, monkeypatch):
    """The variance of the change in the mean is the rise in the posterior variance."""
    monkeypatch.setattr(wiener, "MOST_TRACERS", 200)
    whole, merged = (s.at(data[0], (15, "Mpc/h")) for s in (survey, survey_of(data)))
    ratios = merged["theta_error"].d / whole["theta_error"].d
    changes = (merged["theta"].d - whole["theta"].d) / whole["theta_error"].d
    assert ratios.min() > 0.98 and np.mean(ratios) < 1.1
    assert 0.5 < np.mean(changes**2) / np.mean(ratios**2 - 1) < 2


def test_objects_at_one_place_without_errors_count_as_their_mean():
    x, u, _ = dense.gaussian_survey(30, 0, 2)
    model = {"hubble_constant": dense.H, "redshift_space": False, **dense.MODEL}
    many = tv.Survey(np.repeat(x, 4, axis=0), np.repeat(u, 4), 0, scatter=500, **model)
    one, four = (s.at(POINTS, R) for s in (tv.Survey(x, u, 0, **model), many))
    np.testing.assert_allclose(four["theta"], one["theta"], atol=1e-3)


@pytest.mark.slow
def test_realisations_scatter_about_the_mean_by_its_errors(monkeypatch):
    monkeypatch.setattr(wiener, "MOST_TRACERS", 80)
    monkeypatch.setattr(prior, "_WAVES", 512)
    monkeypatch.setattr(tracers, "false_flow", lambda *_: 0.6)
    data = dense.gaussian_survey(120, 0.03, 3, depth=15)
    survey = tv.Survey(*data, hubble_constant=dense.H, **dense.MODEL)
    mean = survey.at(POINTS, R, fields="velocity")
    draws = [survey.at(POINTS, R, fields="velocity", seed=seed) for seed in range(40)]
    for name in ("theta", "velocity_x"):
        pulls = np.array([(draw[name] - mean[name]) / mean[f"{name}_error"] for draw in draws])
        assert abs(pulls.std() - 1) < 0.12 and np.abs(pulls.mean(axis=0)).max() < 4 / 40**0.5


def test_one_seed_is_one_flow_whose_gradient_is_that_of_its_velocity(survey):
    options = {"window": "gaussian", "fields": "velocity", "seed": 4}
    centre = survey.at([5, 6, 7], R, **options)["velocity_gradient"].to_value("km/s/Mpc") / dense.H
    ends = survey.at([5, 6, 7] + np.array([[[1.5]], [[-1.5]]]) * np.eye(3), R, **options)
    ahead, behind = ends["velocity"].to_value("km/s")
    np.testing.assert_allclose((ahead - behind).T / 3, centre, atol=0.02 * np.abs(centre).max())


@pytest.mark.parametrize(
    ("dims", "rough", "zoom"),
    [((33, 30, 9), 260, 1), ((70, 50, 1), 3000, 1), ((24, 24, 24), 3000, 5)],
)
def test_an_interpolated_grid_has_the_values_at_its_cells(survey, dims, rough, zoom, monkeypatch):
    monkeypatch.setattr(wiener, "_FEW_PAIRS", 0)
    monkeypatch.setattr(wiener, "_ROUGH_TRACERS", rough)
    counted, error = [], wiener.WienerFilter._error
    monkeypatch.setattr(
        wiener.WienerFilter,
        "_error",
        lambda *args: counted.append(len(args[-1]) * (args[0] is survey._filter)) or error(*args),
    )
    edges = {
        "left_edge": np.array([-30, -40, -10]) / zoom,
        "right_edge": np.array([130, 110, 25]) / zoom,
    }
    grid = survey.covering_grid((12, "Mpc/h"), dims, fields=["velocity"], **edges)
    assert sum(counted) < 0.5 * 4 * np.prod(dims)
    some = np.random.default_rng(0).integers(0, np.prod(dims), 800)
    centres = np.stack([grid["index", a].to_value("Mpc/h").ravel()[some] for a in "xyz"], axis=-1)
    exact = survey.at(centres, (12, "Mpc/h"), fields=["velocity"])
    for name in ("theta", "theta_error", "velocity_y", "velocity_y_error"):
        scale = exact[f"{name.removesuffix('_error')}_error"].d
        assert np.abs((grid["tessvel", name].d.ravel()[some] - exact[name].d) / scale).max() < 0.01


def test_a_radius_for_each_point_gives_what_one_radius_does(survey):
    radii = np.linspace(8, 16, 40)
    points = np.resize(POINTS, (40, 3))
    each = survey.at(points, (radii, "Mpc/h"))
    for n in (0, 17, 39):
        one = survey.at(points[n], (radii[n], "Mpc/h"))
        for name in ("theta", "theta_error"):
            assert abs(each[name][n] - one[name]) < 0.01 * one["theta_error"]


def test_the_growth_rate_maximises_the_dense_likelihood(monkeypatch):
    monkeypatch.setattr(growth, "_LEAST_SPREAD", 0)
    x, u, errors = data = dense.gaussian_survey(150, 0.05, 5)
    dampings = np.linspace(1, 31, 7)
    signal = CubicSpline(dampings, [dense.signal(x, each) for each in dampings])

    def cost(squares):
        power, scatter, scale, damping = squares
        covariance = power * signal(16 * damping) + np.diag(scatter * 250**2 + scale * errors**2)
        priors = ((scatter - 1) * 250**2 / 200**2) ** 2 + ((scale - 1) / 0.3) ** 2
        priors += (2 * (damping - 1)) ** 2
        gaussian = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return priors / 2 - stats.multivariate_normal.logpdf(u, cov=gaussian)

    best = optimize.minimize(cost, [1, 1, 1, 1], bounds=[(0.1, 5)] * 4)
    found = survey_of(data).growth_rate(0.9)
    assert abs(found.f_sigma8 - dense.F * 0.81 * best.x[0] ** 0.5) < 0.05 * found.f_sigma8_error
    assert found.omega_matter == pytest.approx((found.f_sigma8 / 0.9) ** (1 / 0.55))
    assert "f sigma8" in repr(found) and "0.9" in repr(found)


def test_noise_alone_gives_an_upper_limit_and_a_warning(log):
    random = np.random.default_rng(0)
    found = survey_of(
        (random.normal(0, 40, (500, 3)), random.normal(0, 270, 500), 100)
    ).growth_rate()
    assert found.f_sigma8 < 3 * found.f_sigma8_error < 0.3 and log.warnings("the maps assume")


@pytest.mark.slow
def test_mocks_from_a_simulation_have_honest_errors(tmp_path):
    """A small version of the example, whose figures for full mocks are in the docs."""
    mocks = runpy.run_path(str(Path(__file__).parents[2] / "examples/survey_mocks.py"))
    x, v, truth = mocks["simulation"](tmp_path, 1, 40)
    spectrum = dense.K, dense.LINEAR * (dense.K > 0.01)
    random, found = np.random.default_rng(0), []
    for home in random.integers(0, 40, (16, 3)):
        around = (x - 10 * (home + 0.5) + 200) % 400 - 200
        seen = mocks["observe"](around, v, 400, 0.05, random)
        survey = tv.Survey.from_distances(*seen, 0.1086, omega_matter=0.31, spectrum=spectrum)
        found.append(mocks["compare"](survey, truth, home, mocks["sample_of_cells"](random)))
    means = {name: np.mean([mock[name] for mock in found]) for name in found[0]}
    pulls = [mean**0.5 for name, mean in means.items() if "theta" in name and "R = 20" in name]
    assert len(pulls) == 4 and 0.8 < min(pulls) < max(pulls) < 1.2
    assert 0.8 < means["rms pull of the bulk flow, R = 50"] ** 0.5 < 1.2
    assert means["correlation within 60 Mpc/h, R = 20"] > 0.5
    assert abs(means["f sigma8 over the truth"] - 1) < 3 * means["its stated error"] / 4
