"""Particles moved along the line of sight, against linear flows and Kaiser's formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import lattice

import yt_tessvel as tv

COSMOLOGY = {"hubble_constant": 0.7, "omega_matter": 0.3, "redshift": 1.0}
A_H = 100 * np.sqrt(0.3 * 8 + 0.7) / 2  # km/s for each comoving Mpc/h
G = np.array([[0.1, -0.2, 0.05], [0.15, 0.2, -0.1], [0.3, 0.1, -0.25]])  # over H
X = np.random.default_rng(0).uniform(-50, 50, (600, 3))


def flow_of(x, v, box=None, **options):
    return tv.VelocityField.from_arrays((x, "Mpccm/h"), (v, "km/s"), box, **COSMOLOGY, **options)


def gradient(found):
    rows = [[found[f"velocity_{i}_gradient_{j}"].d for j in "xyz"] for i in "xyz"]
    return np.array(rows) * found["theta"].d / found["velocity_divergence"].d


@pytest.mark.parametrize(("axis", "sight"), [("z", [0, 0, 1]), (0, [1, 0, 0])])
def test_a_linear_flow_at_redshift_one(axis, sight):
    found = flow_of(X, A_H * X @ G.T, redshift_space=axis).at([0, 0, 0], (10, "Mpccm/h"))
    assert_allclose(gradient(found), G @ np.linalg.inv(np.eye(3) + np.outer(sight, sight) @ G))
    assert found.provenance["redshift_space"] == "xyz"[np.argmax(sight)]


def test_an_expansion_about_the_observer():
    observer = np.array([5.0, -3.0, 2.0])
    x = np.vstack([X, observer])
    flow = flow_of(x, 0.2 * A_H * (x - observer), redshift_space=(observer * 1e3, "kpccm/h"))
    assert_allclose(gradient(flow.at([9, 9, 9], (10, "Mpccm/h"))), np.eye(3) * 0.2 / 1.2, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "boost"), [("z", 1.8), ("x", 1.0)])
def test_kaisers_boost_of_a_density_wave(axis, boost):
    q, k, f = (lattice(16) + 1 / 32) * 100, 2 * np.pi / 100, 0.8
    shift = -1e-3 / k * np.sin(k * q[:, 2:]) * [0, 0, 1]

    def amplitude(**options):
        flow = flow_of(q + shift, f * A_H * shift, 100, masses=(np.ones(len(q)), "g"), **options)
        grid = flow.covering_grid(
            dims=(1, 1, 16), window="cell", method="voronoi", fields="density"
        )
        return abs(np.fft.rfft(grid["tessvel", "density"].d.ravel())[1])

    assert amplitude(redshift_space=axis) / amplitude() == pytest.approx(boost, rel=5e-3)


@pytest.mark.parametrize(
    ("value", "box", "message"),
    [
        ("w", None, "an axis"),
        (True, None, "an axis"),
        ([1, 2], None, "shape"),
        ([0] * 3, 100, "wrap"),
    ],
)
def test_bad_lines_of_sight(value, box, message):
    with pytest.raises(ValueError, match=message):
        flow_of(X + 50, X, box, redshift_space=value)


def test_redshift_space_needs_a_hubble_rate_and_stays_off_the_dataset(box_file):
    with pytest.raises(ValueError, match="hubble="):
        tv.VelocityField.from_arrays((X, "Mpc"), (X, "km/s"), redshift_space="z")
    with pytest.raises(ValueError, match="real space"):
        tv.VelocityField(box_file, redshift_space="z").add_fields((5, "Mpccm/h"))
