"""Corrected spectra and their errors, against flows whose spectra are known."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import lattice

import yt_tessvel as tv

#: The box's side and H are such that k counts waves, and θ is the divergence.
SIDE, UNITS = 2 * np.pi, {"length_unit": "Mpc", "velocity_unit": "km/s", "hubble": (1, "km/s/Mpc")}


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 64**3)


def gaussian_flow(x, top, solenoidal):
    """Return a random flow of waves up to `top`, and each shell's ⟨θ²⟩ and ⟨ω²⟩."""
    rng = np.random.default_rng(0)
    k = np.indices([2 * top + 1] * 3).reshape(3, -1).T - top
    k = k[len(k) // 2 + 1 :]
    k = k[np.linalg.norm(k, axis=1) < top + 0.5]
    size = np.linalg.norm(k, axis=1, keepdims=True)
    amplitudes = (rng.normal(size=k.shape) if solenoidal else k / size) / size**2.5
    v = np.sin((x @ k.T + rng.uniform(0, 7, len(k))).astype(np.float32)) @ amplitudes
    squares = (k * amplitudes).sum(axis=1) ** 2, (np.cross(k, amplitudes) ** 2).sum(axis=1)
    return v, *(np.bincount(np.rint(size[:, 0]).astype(int), each / 2)[1:] for each in squares)


def points(kind, side=28):
    return SIDE * (
        lattice(side) if kind == "lattice" else np.random.default_rng(1).random((side**3, 3))
    )


def assert_covered(spectra, name, truth, share=1.0):
    miss = abs(getattr(spectra, name).d - truth)
    assert np.mean(miss <= 2 * spectra.errors[name].d) >= share, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("sharp", "lattice"),
        ("sharp", "random"),
        ("delaunay", "random"),
        ("voronoi", "random"),
        ("sheet", "lattice"),
    ],
)
def test_a_flow_with_resolved_vorticity_gives_its_analytic_spectra(method, kind):
    x = points(kind)
    v, theta, omega = gaussian_flow(x, 5, solenoidal=True)
    flow = tv.VelocityField.from_arrays(x, v, SIDE, ids=np.arange(len(x)), **UNITS)
    plain, corrected = (flow.power_spectra(12, method=method, corrected=c) for c in (False, True))
    trusted = corrected.trusted
    assert trusted.sum() >= 2 and corrected.provenance["corrected"]
    for name, variance in (("theta_theta", theta), ("omega_omega", omega)):
        truth = variance * SIDE**3 / corrected.modes
        assert_allclose(getattr(corrected, name).d[trusted], truth[trusted], rtol=0.02)
        assert (corrected.errors[name].d < 0.03 * truth)[trusted].all()
        assert_covered(corrected, name, truth)
        assert_covered(plain, name, truth)


def test_the_vorticity_of_a_potential_flow_is_called_noise():
    x = points("random", 20)
    flow = tv.VelocityField.from_arrays(x, gaussian_flow(x, 5, False)[0], SIDE, **UNITS)
    plain, corrected = (flow.power_spectra(12, corrected=c) for c in (False, True))
    assert (plain.errors["omega_omega"] > plain.omega_omega).all()
    assert (corrected.omega_omega < 0.2 * plain.omega_omega).all()
    assert_covered(corrected, "omega_omega", 0)


def test_shot_noise_is_taken_from_a_random_sample():
    """The density is 1 + 0.8 cos x, which has a variance of 0.32 in the first shell."""
    rng = np.random.default_rng(2)
    x = rng.random((20_000, 3)) * SIDE
    x = x[1.8 * rng.random(len(x)) < 1 + 0.8 * np.cos(x[:, 0])]
    flow = tv.VelocityField.from_arrays(x, np.sin(x), SIDE, **UNITS)
    plain, corrected = (flow.power_spectra(32, corrected=c) for c in (False, True))
    shot = SIDE**3 / len(x)
    assert (plain.provenance["shot_noise"], corrected.provenance["shot_noise"]) == pytest.approx(
        (0, shot)
    )
    assert_allclose(plain.delta_delta.d - corrected.delta_delta.d, shot)
    truth = np.r_[0.32 * SIDE**3 / 18, np.zeros(14)]
    for spectra in (plain, corrected):
        assert_covered(spectra, "delta_delta", truth, 0.85)
    assert corrected.errors["delta_delta"].d[-1] < 0.05 * shot


@pytest.mark.parametrize("follows", [True, False])
def test_shot_noise_that_follows_theta_by_chance_is_taken_out(follows, monkeypatch):
    """δ = b θ in each shell. If b jumps between the shells, they must keep their own values."""
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 0)
    rng, waves = np.random.default_rng(0), np.arange(1, 7)
    b = -1.0 + 0 * waves if follows else (-1.0) ** waves
    misses = []
    for _ in range(4):
        x = rng.random((16_000, 3)) * SIDE
        phases = x[:, waves % 3] * waves + waves
        kept = 1.9 * rng.random(len(x)) < 1 + 0.15 * np.cos(phases) @ b
        v = 0.15 * np.sin(phases) / waves @ np.eye(3)[waves % 3]
        flow = tv.VelocityField.from_arrays(x[kept], v[kept], SIDE, **UNITS)
        both = [flow.power_spectra(14, corrected=c) for c in (False, True)]
        misses.append([(s.delta_theta / s.theta_theta).d[:2] - b[:2] for s in both])
        assert_covered(both[1], "delta_theta", b * 0.15**2 / 2 * SIDE**3 / both[1].modes, 0.8)
    plain, corrected = np.sqrt(np.mean(np.square(misses), axis=(0, 2)))
    assert corrected < (0.7 if follows else 1.1) * plain


def test_thinned_particles_are_not_corrected():
    x = points("random", 8)
    flow = tv.VelocityField.from_arrays(x, np.sin(x), SIDE, thin=(1, "Mpc"), **UNITS)
    with pytest.raises(ValueError, match="leave out thin="):
        flow.power_spectra(corrected=True)
    with pytest.raises(TypeError, match="True or False"):
        flow.power_spectra(corrected="no")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sharp", "delaunay"])
def test_corrected_initial_conditions_follow_linear_theory(snapshots, method):
    """θ = −δ at z = 49, and a lattice has no shot noise."""
    flow = tv.VelocityField(snapshots / "gadget4" / "lcdm32_z49.hdf5")
    spectra = flow.power_spectra(22, method=method, corrected=True)
    delta, reach = spectra.delta_delta.d, (spectra.k / spectra.k_max).d
    assert spectra.provenance["shot_noise"] == 0
    for power in (spectra.theta_theta.d, -spectra.delta_theta.d):
        assert abs(power / delta - 1)[reach <= 1].max() < 0.02
        assert abs(power / delta - 1)[reach <= 1.5].max() < 0.05


@pytest.mark.slow
def test_samples_of_a_gadget_run_give_the_spectra_of_all_its_particles(snapshots, monkeypatch):
    """The samples have 64 times fewer. One random sample alone scatters by about 2%."""
    monkeypatch.setattr("yt_tessvel._estimators.spectra._NODES_PER_SITE", 3)
    path = snapshots / "gadget4" / "paper128.hdf5"
    truth = tv.VelocityField(path).power_spectra(24, method="sheet")
    with h5py.File(path) as file:
        order = np.argsort(file["PartType1/ParticleIDs"][()])
        x, v = (file["PartType1"][name][()][order] for name in ("Coordinates", "Velocities"))
    units = {"length_unit": "Mpccm/h", "velocity_unit": "km/s"}

    def measure(at):
        flow = tv.VelocityField.from_arrays(
            x[at], v[at], 200, hubble_constant=0.5, omega_matter=1, **units
        )
        return flow.power_spectra(24, method="sharp", corrected=True)

    coarse = measure(np.arange(128**3).reshape([128] * 3)[::4, ::4, ::4].ravel())
    samples = [
        measure(at) for at in np.random.default_rng(0).permutation(128**3).reshape(64, -1)[:4]
    ]
    assert coarse.provenance["shot_noise"] == 0
    assert_allclose([each.provenance["shot_noise"] for each in samples], 200**3 / 32**3)
    for name, group in (
        ("theta_theta", [coarse]),
        ("delta_theta", [coarse]),
        ("theta_theta", samples),
        ("delta_theta", samples),
    ):
        miss = abs(
            np.mean([each.powers[name].d for each in group], axis=0) / truth.powers[name].d - 1
        )
        reach = (group[0].k / group[0].k_max).d
        assert miss[reach <= 1].max() < 0.02 and miss[reach <= 1.5].max() < 0.05
    every = [coarse, *samples]
    for name in ("theta_theta", "delta_theta", "delta_delta", "omega_omega"):
        covered = [
            abs(one.powers[name] - truth.powers[name]) < 2 * one.errors[name] for one in every
        ]
        assert np.mean(covered) >= 0.9, name
    for one in every:
        assert (one.errors["theta_theta"] < 0.03 * one.theta_theta)[one.trusted].all()
