"""Gaussian averages at points, against plane waves, linear flows and sums over the particles."""

import linear_flow as linear
import numpy as np
import pytest

import yt_tessvel as tv
from yt_tessvel._estimators import gaussian_points

SIDE, COUNT = 100.0, 16
WAVE = 2 * np.pi / SIDE * np.array([1, -2, 1])
POINTS = np.random.default_rng(0).uniform(-SIDE, 2 * SIDE, (300, 3))


def periodic(x, v, **options):
    return tv.VelocityField.from_arrays(
        (x, "Mpc"), (v, "km/s"), SIDE, hubble=(100, "km/s/Mpc"), workers=1, **options
    )


@pytest.fixture(scope="module")
def wave():
    """A plane wave of θ on a slightly disturbed lattice."""
    x = np.indices((COUNT,) * 3).reshape(3, -1).T * SIDE / COUNT
    x += np.random.default_rng(1).normal(0, 1e-3, x.shape)
    return periodic(x % SIDE, 100 * np.sin(x @ WAVE)[:, None] * WAVE / (WAVE @ WAVE))


@pytest.fixture(params=["exact", "fft"])
def route(request, monkeypatch):
    """Force one of the routes, and check few points, which is quicker."""
    monkeypatch.setattr(gaussian_points, "_CHECKED", 12)
    is_fft = request.param == "fft"
    monkeypatch.setattr(gaussian_points._Averager, "_grids_pay", lambda *_: is_fft)
    return request.param


def amplitude(theta, points):
    """Fit the wave's amplitude."""
    shape = np.cos(points @ WAVE)
    return theta @ shape / (shape @ shape)


@pytest.mark.slow
def test_a_plane_wave_is_damped_by_the_gaussians_transform(wave, route):
    """A top-hat's known transform measures what the tessellation itself loses."""
    points, k = POINTS[:60], np.linalg.norm(WAVE)
    ball = 3 * (np.sin(14 * k) - 14 * k * np.cos(14 * k)) / (14 * k) ** 3
    kept = amplitude(wave.at(points, (14, "Mpc"))["theta"].d, points) / ball
    found = wave.at(points, (8, "Mpc"), window="gaussian")
    wanted = kept * np.exp(-((8 * k) ** 2) / 2)
    assert 0.75 < kept < 1
    assert amplitude(found["theta"].d, points) == pytest.approx(wanted, rel=0.005)
    made = found.provenance
    assert (made["window"], made["tolerance"], made["path"]) == ("gaussian", 5e-3, route)
    assert 0 < made["errors"]["theta"] < 5e-3


@pytest.mark.slow
def test_each_point_has_its_own_radius_and_sums_are_gaussian_too(route):
    random = np.random.default_rng(2)
    x, masses = random.uniform(0, SIDE, (600, 3)), random.uniform(1, 3, 600)
    x[:200] = random.normal(5, 6, (200, 3)) % SIDE
    v = random.normal(50, 100, x.shape)
    points, radii = random.normal(0, 8, (20, 3)), random.uniform(7, 9.5, 20)
    flow = periodic(x, v, masses=(masses, "Msun"))
    fields = ["velocity_dispersion", "mass_weighted_velocity", "delta"]
    found = flow.at(points, (radii, "Mpc"), window="gaussian", fields=fields)

    offsets = (x - points[:, None] + SIDE / 2) % SIDE - SIDE / 2
    weights = np.exp(-(offsets**2).sum(-1) / 2 / radii[:, None] ** 2)
    weights /= (2 * np.pi * radii[:, None] ** 2) ** 1.5
    density = weights @ masses
    mean = (weights * masses) @ v / density[:, None]
    square = (weights * masses) @ (v**2).sum(1) / density - (mean**2).sum(1)
    assert found.provenance["path"] == route
    np.testing.assert_allclose(1 + found["delta"].d, density * SIDE**3 / masses.sum(), rtol=0.015)
    np.testing.assert_allclose(found["mass_weighted_velocity"].to_value("km/s"), mean, atol=1)
    np.testing.assert_allclose(
        found["velocity_dispersion"].to_value("km/s"), square**0.5, rtol=0.01
    )
    np.testing.assert_allclose(found["sampling"].d, radii * np.cbrt(weights.sum(1)), rtol=0.01)


@pytest.mark.slow
def test_grids_in_pieces_agree_with_balls(wave, monkeypatch):
    points, options = POINTS[:6] * [1, 0.01, 0.01], {"window": "gaussian", "fields": ["velocity"]}
    wanted = wave.at(points, (3, "Mpc"), **options)
    monkeypatch.setattr(gaussian_points._Averager, "_grids_pay", lambda *_: True)
    monkeypatch.setattr(gaussian_points, "_MOST_VALUES", 13 * 45 * 20 * 20)
    found = wave.at(points, (3, "Mpc"), tolerance=0.05, **options)
    assert (wanted.provenance["path"], found.provenance["path"]) == ("exact", "fft")
    for name in ("velocity_gradient", "velocity"):
        assert abs(found[name] - wanted[name]).max() < 0.01 * abs(wanted[name]).max()


@pytest.mark.slow
def test_a_linear_flow_is_kept_and_windows_past_an_open_edge_are_nan(open_flow, route, log):
    points = np.array([[5, 5, 5], [5.2, 4.9, 5], [2.6, 5, 5], [1, 5, 5], [30, 5, 5]])
    found = open_flow.at(points, (0.35, "Mpccm/h"), window="gaussian", fields=["temperature"])
    wanted = open_flow.at(points[:3], (0.35, "Mpccm/h"), fields=["temperature"])
    assert found.provenance["path"] == route
    for name in ("velocity_gradient", "temperature", "temperature_gradient_x"):
        assert abs(found[name][:3] - wanted[name]).max() < 1e-3 * abs(wanted[name]).max()
        assert np.isnan(found[name][3:]).all()
    assert len(log.containing("values are NaN")) == 1 == len(log.containing("2 of 5"))


@pytest.mark.slow
def test_added_fields_take_the_window(box_file):
    ds = tv.load_snapshot(box_file)
    flow = tv.VelocityField(ds, workers=1)
    flow.add_fields((3, "Mpccm/h"), window="gaussian")
    some = ds.sphere("c", (6, "Mpccm/h"))
    wanted = flow.at(some["all", "particle_position"], (3, "Mpccm/h"), window="gaussian")
    found = some[next(key for key in ds.derived_field_list if key[1] == "tessvel_theta")]
    assert len(found) > 3
    np.testing.assert_allclose(found.d, wanted["theta"].d)


@pytest.mark.parametrize(
    ("radius", "window", "message"),
    [
        (1, "cell", '"tophat", "gaussian"'),
        (0, "gaussian", "above 0"),
        ([1, 0], "gaussian", "above"),
    ],
)
def test_windows_that_points_cannot_have_are_refused(open_flow, radius, window, message):
    with pytest.raises(ValueError, match=message):
        open_flow.at([[5, 5, 5]] * 2, (radius, "Mpccm/h"), window=window)


def test_no_points_give_empty_fields(open_flow):
    assert open_flow.at([], linear.RADIUS, window="gaussian")["theta"].shape == (0,)
