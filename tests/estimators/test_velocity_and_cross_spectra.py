"""The spectra of the velocity and the momentum, and those of two flows, against direct sums."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import lattice

import yt_tessvel as tv

SIDE = 2 * np.pi
UNITS = {"length_unit": "Mpc", "velocity_unit": "km/s"}
COSMOLOGY = {"hubble_constant": 0.7, "omega_matter": 1}


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 64**3)


def test_a_box_without_a_hubble_rate_gives_the_velocitys_two_parts(scratch):
    x = lattice(16) * SIDE
    v = np.c_[3 * np.sin(x[:, 0]), 4 * np.sin(2 * x[:, 2]), 0 * x[:, 0]] + 100
    spectra = tv.VelocityField.from_arrays(x, v, SIDE, **UNITS).power_spectra(6, corrected=True)
    for name, expected in (
        ("compressive", [4.5, 0]),
        ("solenoidal", [0, 8]),
        ("velocity", [4.5, 8]),
    ):
        variances = getattr(spectra, name).to_value("km**2/s**2*Mpc**3") * spectra.modes / SIDE**3
        assert_allclose(variances, expected, rtol=0.01, atol=1e-3)
        assert spectra.errors[name].units == spectra.velocity.units
    assert_allclose(spectra.compressive + spectra.solenoidal, spectra.velocity, rtol=1e-12)
    back = tv.load(tv.save(spectra, "gas.h5"))
    assert (
        list(back.powers)
        == list(back.errors)
        == ["delta_delta", "velocity", "compressive", "solenoidal"]
    )
    assert all((back.errors[name] == spectra.errors[name]).all() for name in back.errors)
    for name in ("theta_theta", "delta_theta", "omega_omega"):
        with pytest.raises(ValueError, match="hubble="):
            getattr(back, name)


def test_the_momentums_spectra_match_direct_sums():
    rng = np.random.default_rng(0)
    x, v, masses = rng.random((600, 3)) * SIDE, rng.normal(1, 1, (600, 3)), rng.uniform(1, 9, 600)
    flow = tv.VelocityField.from_arrays(x, v, SIDE, masses=masses)
    spectra, corrected = (flow.power_spectra(8, weight="mass", corrected=c) for c in (False, True))
    k = np.array([each for each in itertools.product(range(-4, 5), repeat=3) if any(each)])
    momenta, size = v * masses[:, None] / masses.sum(), np.linalg.norm(k, axis=1)
    modes, shell = np.exp(-1j * k @ x.T) @ momenta, np.rint(size).astype(int)
    along = abs((modes * k).sum(axis=1) / size) ** 2
    for name, power in (("velocity", (abs(modes) ** 2).sum(axis=1)), ("compressive", along)):
        expected = SIDE**3 * np.bincount(shell, power)[1:4] / spectra.modes
        assert_allclose(
            getattr(spectra, name).to_value("code_velocity**2*code_length**3"), expected, 1e-4
        )
    assert_allclose((spectra.velocity - corrected.velocity).d, SIDE**3 * (momenta**2).sum())
    with pytest.raises(ValueError, match="weight"):
        flow.power_spectra(weight="density")


@pytest.mark.parametrize("corrected", [False, True])
def test_a_flow_crossed_with_itself_gives_its_own_spectra(corrected):
    x = np.random.default_rng(0).random((2000, 3)) * SIDE
    one, twin = (
        tv.VelocityField.from_arrays(x, np.sin(x + x[:, [1, 2, 0]]), SIDE, **UNITS, **COSMOLOGY)
        for _ in range(2)
    )
    own = one.power_spectra(8, corrected=corrected)
    for other in (one, twin):
        crossed = one.power_spectra(8, corrected=corrected, cross=other)
        assert crossed.provenance["cross"]["method"] == "delaunay" and not own.provenance["cross"]
        for name in own.powers:
            assert_allclose(crossed.powers[name].d, own.powers[name].d, 1e-9, err_msg=name)
            assert_allclose(crossed.errors[name].d, own.errors[name].d, 1e-9, err_msg=name)


def test_two_flows_may_differ_in_their_particles_units_and_redshifts(monkeypatch):
    """Each has δ = d cos x, θ = t cos x and ω_z = w cos x, in its own H."""
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 0)  # their meshes differ too

    def flow(side, d, t, w, redshift, unit, per_mpc):
        x = lattice(side) * SIDE
        v = np.outer(np.sin(x[:, 0]), [t, w, 0]) * 100 * np.sqrt(1 + redshift)
        masses = (1 + d * np.cos(x[:, 0]), "Msun")
        return tv.VelocityField.from_arrays(
            (x * per_mpc, unit),
            (v, "km/s"),
            SIDE * per_mpc,
            masses=masses,
            redshift=redshift,
            **COSMOLOGY,
        )

    today, early = (
        flow(20, 0.5, 2, 3, 0, "Mpccm/h", 1),
        flow(15, 0.1, -0.7, 0.2, 8, "kpccm/h", 1000),
    )
    spectra = today.power_spectra(4, cross=early, corrected=True)
    expected = {"delta_delta": 0.05, "theta_theta": -1.4, "omega_omega": 0.6, "delta_theta": -0.35}
    expected["velocity"] = -0.8 * 100 * 300
    for name, product in expected.items():
        assert spectra.powers[name].d[0] * 18 / SIDE**3 == pytest.approx(product / 2, rel=5e-3), (
            name
        )
    assert spectra.k_max == early.power_spectra(4).k_max.to_value("h/Mpccm") * spectra.k_max.units


def test_other_boxes_are_refused():
    x = lattice(4) * SIDE
    flow = tv.VelocityField.from_arrays(x, x, SIDE, **UNITS)
    for box, options in ((1.01 * SIDE, UNITS), ([[-1, SIDE - 1]] * 3, UNITS), (SIDE, {})):
        with pytest.raises(ValueError, match="same box"):
            flow.power_spectra(cross=tv.VelocityField.from_arrays(x, x, box, **options))
    with pytest.raises(ValueError, match="periodic box"):
        flow.power_spectra(cross=tv.VelocityField.from_arrays(x, x, SIDE, periodic=False, **UNITS))
    with pytest.raises(TypeError, match="another VelocityField"):
        flow.power_spectra(cross="snapshot.hdf5")
