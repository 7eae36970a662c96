"""Surveys take what astronomers have, return the usual results, and say what is wrong."""

import os
import pickle
from pathlib import Path

import astropy.units as units
import numpy as np
import pytest
import survey_reference as dense
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn

import yt_tessvel as tv
from yt_tessvel._survey import distances, prior, wiener

_BESIDE = Path(__file__).parents[3] / "shared/surveys/CF3_group_catalog.dat"
CATALOGUE = Path(os.environ.get("TESSVEL_CF3", _BESIDE))
FLOW, R = np.array([200, -300, 100]), (20, "Mpc/h")
SKY, Z, MU, ERRORS = dense.catalogue(300, 0.1, 0, FLOW)
X = np.random.default_rng(0).normal(0, 30, (60, 3))
U = np.random.default_rng(1).normal(0, 400, 60)


def from_distances(sky=SKY, z=Z, moduli=MU, errors=ERRORS, **options):
    return tv.Survey.from_distances(sky, z, moduli, errors, **dense.MODEL | options)


def plain(x=X, u=U, errors=200, **options):
    return tv.Survey(x, u, errors, **{"omega_matter": 0.3, "hubble_constant": 0.7} | options)


def bulk(survey, radius=50):
    return survey.at([0, 0, 0], (radius, "Mpc/h"), fields="velocity")["velocity"].to_value("km/s")


@pytest.fixture(scope="module")
def survey():
    return from_distances()


def test_the_zero_point_and_a_uniform_flow_are_recovered(survey):
    assert abs(survey.hubble_constant - dense.H) < 2 * survey.hubble_constant_error < 0.02
    error = survey.at([0, 0, 0], (50, "Mpc/h"), fields="velocity")["velocity_x_error"]
    assert np.abs(bulk(survey) - FLOW).max() < 3 * error.to_value("km/s") < 200
    assert not survey.unused
    assert "300 objects" in repr(survey)


def test_the_calibration_of_the_distances_changes_only_h(survey):
    other = from_distances(moduli=MU - 0.5)
    assert other.hubble_constant / survey.hubble_constant == pytest.approx(10**0.1, rel=1e-4)
    np.testing.assert_allclose(other.at(X, R)["theta"], survey.at(X, R)["theta"], atol=1e-4)


def test_a_given_h_narrows_the_errors_and_a_wrong_one_is_noticed(survey, log):
    fixed = from_distances(hubble_constant=(68, "km/s/Mpc"))
    assert fixed.hubble_constant == pytest.approx(0.68) and not log.warnings()
    errors = [s.at([0, 0, 0], (100, "Mpc/h"))["theta_error"] for s in (fixed, survey)]
    assert errors[1] > 1.5 * errors[0]
    from_distances(hubble_constant=0.6)
    assert log.warnings("prefer h = 0.6")


@pytest.mark.parametrize("depth", [2, 40, 500])
def test_exact_distances_give_exact_velocities_near_and_far(depth, monkeypatch):
    monkeypatch.setattr(dense, "SCATTER", 0)
    sky, z, moduli, errors = dense.catalogue(50, 1e-6, 0, FLOW, (depth, depth))
    sight = sky.cartesian.xyz.value.T
    place, _, unused = distances.from_moduli(sight, z, moduli, errors, dense.OMEGA, dense.H, 250)
    found = place(100, 300)
    np.testing.assert_allclose(found.velocities, sight @ FLOW, atol=0.5)
    np.testing.assert_allclose(found.positions, depth * sight, atol=0.01)
    assert not unused


def test_a_crowded_shell_shows_no_false_flow(monkeypatch):
    """At their redshifts its objects would seem to expand, and at their distances to collapse.

    Most of their motion is shared, which must not be left in their places either.
    """
    monkeypatch.setattr(wiener, "_FIRST_TRACERS", 100)
    sky, z, moduli, errors = dense.catalogue(10_000, 0.2, 0, (0, 0, 500), depths=(50, 50))
    sight = sky.cartesian.xyz.value.T
    z += np.random.default_rng(1).normal(0, 150, len(z)) / dense.LIGHT
    place, _, _ = distances.from_moduli(sight, z, moduli, errors, dense.OMEGA, dense.H, 250)
    model = prior.Prior(prior.from_table(dense.K, dense.LINEAR), dense.F, 1)
    found = wiener.settle(model, place, 250, False)
    depths = np.linalg.norm(found.positions, axis=1)
    slope = np.polyfit(depths, found.velocities - 500 * sight[:, 2], 1)[0]
    assert abs(slope) < 5  # it is about 45 at the redshift distances
    assert np.abs(np.polyfit(sight[:, 2], depths, 1) - [0, 50]).max() < 0.3  # and this is 5


def test_frames_of_the_sky_and_of_the_redshifts_give_one_flow(survey):
    cz = dense.heliocentric(SKY, Z) * dense.LIGHT * units.km / units.s
    other = from_distances(SKY.icrs, cz, MU * units.mag, heliocentric=True)
    points = SkyCoord([10, 200] * units.deg, [-40, 30] * units.deg, [30, 60] * units.Mpc)
    np.testing.assert_allclose(
        other.at(points, R)["theta"], survey.at(points, R)["theta"], atol=1e-3
    )
    turned = SkyCoord(*bulk(other), representation_type="cartesian").galactic.cartesian.xyz
    np.testing.assert_allclose(turned, bulk(survey), atol=0.5)
    same = survey.at((points.galactic.cartesian.xyz.value.T, "Mpc"), R)
    np.testing.assert_allclose(same["theta"], survey.at(points, R)["theta"], atol=1e-6)


def test_units_are_converted():
    expected = plain().at(X[:3], R)["theta"]
    other = plain((X / 0.7 * 1000, "kpc"), U * 1000 * units.m / units.s, (2e7, "cm/s"))
    np.testing.assert_allclose(other.at(X[:3], (20 / 0.7, "Mpc"))["theta"], expected, atol=1e-4)


def test_rows_that_cannot_be_used_are_counted_and_change_nothing(log):
    z, errors, moduli = Z.copy(), ERRORS.copy(), MaskedColumn(MU.copy(), unit="mag")
    moduli.mask[0], z[1], errors[2], z[3], z[4], moduli[5] = True, np.nan, 0, 1e-4, 0.9, 50
    errors[3], moduli[6] = 2, 99.99
    found = from_distances(z=z, moduli=moduli, errors=errors)
    assert [rows.tolist() for rows in found.unused.values()] == [[0, 1], [6], [2], [3], [4], [5]]
    assert log.warnings("Using 293 of 300 rows. Left out: 2 with a missing value; 1 with a modulus")
    np.testing.assert_allclose(
        bulk(found), bulk(from_distances(SKY[7:], Z[7:], MU[7:], 0.1)), atol=0.1
    )


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"errors": ERRORS / 3, "scatter": 100}, "too small"),
        ({"errors": ERRORS * 5}, "too large"),
        ({"sky": SkyCoord(SKY.l, SKY.b)}, "If the coordinates were galactic"),
        (
            {"heliocentric": True, "z": Z + SKY.cartesian.xyz.value.T @ [0, -2e-4, 9e-4]},
            "Sun's motion",
        ),
    ],
)
def test_doubtful_data_get_a_warning(change, text, log):
    from_distances(**change)
    assert log.warnings(text)


def test_our_neighbours_show_redshifts_that_were_left_in_the_suns_frame(log, monkeypatch):
    monkeypatch.setattr(dense, "SCATTER", 80)
    local_group = 620 * SkyCoord(272, 30, unit="deg", frame="galactic").cartesian.xyz.value
    sky, z, moduli, errors = dense.catalogue(40, 0.1, 0, local_group, (2, 8))
    from_distances(sky.icrs, z, moduli, errors, scatter=80)
    assert not log.warnings("Sun's")
    from_distances(sky.icrs, dense.heliocentric(sky, z), moduli, errors, scatter=80)
    assert log.warnings("as our neighbours do")


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: from_distances(z=Z * dense.LIGHT), "look like cz"),
        (lambda: from_distances(z=(Z, "km/s")), "too few rows|Hubble constant"),
        (lambda: from_distances(moduli=MU - 25), "Hubble constant of"),
        (lambda: from_distances(moduli=MU[::-1]), "χ² is"),
        (lambda: from_distances(moduli=(MU, "Mpc")), "in magnitudes"),
        (lambda: from_distances(moduli=MU[1:]), "each of the 300 objects"),
        (lambda: from_distances(sky=X), "SkyCoord"),
        (lambda: plain(hubble_constant=70), "hubble_constant is h"),
        (lambda: plain(u=U * np.nan), "must be finite"),
        (lambda: plain(errors=-1), "at least 0"),
        (lambda: plain(x=X * 1000), "within 3000"),
        (lambda: plain(x=X * 0), "at the origin"),
        (lambda: plain(spectrum=(dense.LINEAR, dense.K)), "rising"),
        (lambda: plain(spectrum=(dense.K * 1e4, dense.LINEAR)), "must reach"),
        (lambda: plain(spectrum=(dense.K, dense.LINEAR / 1e4)), "sigma8 = 0.008"),
        (lambda: plain().at(X, R, fields=["delta"]), 'no field "delta"'),
        (lambda: plain().at(X, R, window="cell"), "window must be"),
        (lambda: plain().at(X, R, seed=-1), "seed must be"),
        (lambda: plain().at(SKY, R), "no place on the sky"),
        (lambda: from_distances().at(SKY, R), "needs distances"),
        (lambda: plain().covering_grid(R, 10_000), "lower dims"),
    ],
)
def test_wrong_input_is_refused(call, text):
    with pytest.raises((ValueError, TypeError, MemoryError), match=text):
        call()


def test_far_from_the_data_the_error_is_the_priors_and_scales_with_sigma8():
    far = plain(**dense.MODEL).at([2000, 0, 0], R)
    expected = dense.F * dense.integral((dense.transform("tophat", 20) * dense.K) ** 2) ** 0.5
    assert far["theta_error"] == pytest.approx(expected, rel=1e-3) and abs(far["theta"]) < 1e-3
    assert far.provenance["theta_prior"] == pytest.approx(expected, rel=1e-3)
    lower = plain(**dense.MODEL, sigma8=0.7).at([2000, 0, 0], R)["theta_error"]
    assert lower / expected == pytest.approx(0.7 / 0.81, rel=0.03)


def test_the_default_spectrum_turns_over_at_equality():
    """Its peak is near 0.016 h/Mpc, and at 0.1 h/Mpc our universe has about 5,500 (Mpc/h)³."""
    shape = prior.standard_shape(0.31)
    assert 0.014 < prior.K[shape.argmax()] < 0.019
    power = np.interp(0.1, prior.K, shape) * (0.81 / prior.sigma8_of(shape)) ** 2
    assert power == pytest.approx(5500, rel=0.06)


@pytest.mark.slow
def test_results_work_with_the_rest_of_the_package(survey, scratch, log):
    grid = pickle.loads(pickle.dumps(survey)).covering_grid(R, 8, fields=["velocity"])
    again = tv.load(tv.save(grid, "grid.h5"))
    for name in ("theta", "theta_error", "shear_xy", "velocity_z_error", "web_class"):
        np.testing.assert_array_equal(again["tessvel", name], grid["tessvel", name])
    assert again.ds.parameters["tessvel"] == grid.ds.parameters["tessvel"]
    points = survey.at(X, R)
    np.testing.assert_array_equal(
        tv.load(tv.save(points, "at.h5"))["theta_error"], points["theta_error"]
    )
    assert "void" in str(tv.classify_web(grid))
    assert tv.plot_slice(again, ["theta", "theta_error"]).save("map")
    tv.moments(survey.covering_grid(R, 8, seed=1))
    assert not log.warnings("Gaussian")
    tv.moments(grid)
    assert log.warnings("Gaussian")
    with pytest.raises(ValueError, match=r"growth_rate\(\)"):
        tv.growth_rate(grid, -1)


@pytest.mark.slow
def test_cosmicflows_3_shows_the_known_flow_and_attractors(monkeypatch):
    if not CATALOGUE.exists():
        reason = f"no catalogue at {CATALOGUE}; set TESSVEL_CF3 to its path"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    monkeypatch.setattr(wiener, "MOST_TRACERS", 2000)
    b, lon, cz, moduli, errors = np.loadtxt(CATALOGUE, usecols=range(2, 7), unpack=True)
    sky = SkyCoord(lon, b, unit="deg", frame="galactic")
    survey = tv.Survey.from_distances(
        sky, (cz, "km/s"), moduli, errors, heliocentric=True, omega_matter=0.31
    )
    assert 0.74 < survey.hubble_constant < 0.76
    flow = bulk(survey, 100)
    apex = SkyCoord(286, 19, unit="deg", frame="galactic").cartesian.xyz.value
    assert np.linalg.norm(flow - 279 * apex) < 40
    # Centaurus, Norma, Perseus–Pisces, Coma and Shapley, and then the Local Void.
    lon, b = [302.4, 325.3, 140.2, 58.1, 312.0, 60], [21.6, -7.3, -22.3, 88.0, 30.7, 15]
    depths = np.array([33, 49, 50, 71, 143, 20]) / survey.hubble_constant * units.Mpc
    found = survey.at(SkyCoord(lon * units.deg, b * units.deg, depths, frame="galactic"), R)
    # The values and errors of a separate, dense program, with the objects at their redshifts.
    theta, error = [-0.48, -0.35, -0.24, -0.18, -0.27, 0.21], [0.08, 0.13, 0.12, 0.14, 0.18, 0.07]
    pulls = (found["theta"].d - theta) / np.hypot(found["theta_error"].d, error)
    assert np.abs(pulls[:5]).max() < 1 and abs(pulls[5]) < 1.5
    assert (np.sign(found["theta"].d) == np.sign(theta)).all()
