"""Power spectra against analytic flows, direct sums and linear theory."""

import itertools
import pickle
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import yt
from numpy.testing import assert_allclose, assert_array_equal
from references import lattice

import yt_tessvel as tv
from yt_tessvel._estimators.methods import METHODS
from yt_tessvel._estimators.spectra import Modes

SIDE, HUBBLE, SPEED = 64.0, 70.0, 100.0
FUNDAMENTAL = 2 * np.pi / SIDE
methods = pytest.mark.parametrize("method", ["delaunay", "voronoi"])


def spectra_of(x, v, dims, method="delaunay", box=SIDE, **options):
    flow = tv.VelocityField.from_arrays(
        (x, "Mpc"), (v, "km/s"), box, hubble=(HUBBLE, "km/s/Mpc"), **options
    )
    return flow.power_spectra(dims, method=method)


def variances(spectra, name):
    """What each shell adds to the mean square."""
    return getattr(spectra, name).to_value("Mpc**3") * spectra.modes / SIDE**3


def poisson(count):
    return np.random.default_rng(0).uniform(0, SIDE, (count, 3))


@methods
def test_a_solenoidal_flow_gives_its_vorticity_spectrum(method):
    """The ABC flow has curl v = kv, so ⟨ω²⟩ = 3(kA/H)² and θ = 0."""
    x, k = poisson(30_000), 2 * FUNDAMENTAL
    x[-100:] = x[:100]
    v = SPEED * (np.sin(k * x[:, [2, 0, 1]]) + np.cos(k * x[:, [1, 2, 0]])) + 500
    masses = (np.random.default_rng(1).uniform(1, 9, len(x)), "Msun")
    spectra = spectra_of(x, v, 12, method, masses=masses)
    omega, analytic = variances(spectra, "omega_omega"), 3 * (k * SPEED / HUBBLE) ** 2
    loss = 1 - omega[1] / analytic
    assert 0 < loss < 0.1 * (k / spectra.k_max.to_value("1/Mpc")) ** 2 * 1.1 < 0.05
    assert np.delete(omega, 1).sum() < 1e-3 * analytic
    assert variances(spectra, "theta_theta").sum() < 1e-3 * analytic


def test_linear_interpolation_of_a_lattice_has_its_analytic_window():
    x = lattice(16) * SIDE
    waves = FUNDAMENTAL * np.array([1, 2, 3])
    spectra = spectra_of(x, SPEED * np.sin(waves * x), 8)
    expected = (waves * SPEED / HUBBLE) ** 2 / 2 * np.sinc(np.array([1, 2, 3]) / 16) ** 4
    assert_allclose(variances(spectra, "theta_theta"), expected, rtol=3e-3)
    assert spectra.k_max.to_value("1/Mpc") == pytest.approx(np.pi / 4 / (SIDE / 16))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
@pytest.mark.parametrize("crowd", [0, 30_000], ids=["uniform", "zoom"])
def test_the_trusted_range_ends_where_a_tenth_is_lost(method, crowd):
    """However many particles crowd into a corner, the rest of the box sets the range."""
    x = np.vstack([poisson(16_000), poisson(crowd) / 8])
    waves = FUNDAMENTAL * np.array([2, 3, 4])
    spectra = spectra_of(x, SPEED * np.sin(waves * x), 16, method)
    kept = variances(spectra, "theta_theta")[1:4] / ((waves * SPEED / HUBBLE) ** 2 / 2)
    k_max = spectra.k_max.to_value("1/Mpc")
    assert waves[0] < k_max < waves[2] and spectra.trusted.any()
    assert_array_equal(spectra.trusted, spectra.k.to_value("1/Mpc") <= k_max)
    assert 0.89 < np.interp(k_max, waves, kept) < 0.96


def test_modes_and_the_density_spectrum_match_direct_sums():
    rng, box = np.random.default_rng(4), np.array([SIDE, 45.0, 26.0])
    x, masses = rng.random((500, 3)) * box, rng.uniform(1, 9, 500)
    x[-20:] = x[:20]
    spectra = spectra_of(x, 0 * x, 12, box=box, masses=(masses, "Msun"), thin=(16, "Mpc"))
    waves = 2 * np.pi * np.array(list(itertools.product(range(-6, 7), repeat=3))) / box
    k = np.linalg.norm(waves, axis=1)
    shell = np.rint(k / FUNDAMENTAL).astype(int)
    power = box.prod() * abs(np.exp(-1j * waves @ x.T) @ masses / masses.sum()) ** 2
    modes, k_sums, powers = (np.bincount(shell, values)[1:6] for values in (None, k, power))
    assert_array_equal(spectra.modes, modes)
    assert_allclose(spectra.k.to_value("1/Mpc"), k_sums / modes)
    assert_allclose(spectra.delta_delta.to_value("Mpc**3"), powers / modes, rtol=1e-4)
    assert spectra.k_min.to_value("1/Mpc") == pytest.approx(FUNDAMENTAL)


@pytest.mark.slow
@methods
def test_the_spectra_do_not_depend_on_dims(snapshots, method):
    flow = tv.VelocityField(yt.load(snapshots / "gadget4" / "lcdm32_z0.hdf5"))
    coarse, fine = (flow.power_spectra(dims, method=method) for dims in (9, 160))
    assert (len(coarse.k), len(fine.k)) == (4, 64) and 2 <= fine.trusted.sum() <= 3
    for name in ("k", "theta_theta", "delta_theta", "delta_delta", "omega_omega"):
        assert_allclose(getattr(coarse, name).d, getattr(fine, name).d[:4], 1e-9, err_msg=name)


@methods
def test_initial_conditions_follow_linear_theory(snapshots, method):
    """θ = −fδ, with f = 1 to five digits at z = 49."""
    flow = tv.VelocityField(yt.load(snapshots / "gadget4" / "lcdm32_z49.hdf5"))
    spectra = flow.power_spectra(16, method=method)
    k, delta = spectra.k.to_value("h/Mpccm"), spectra.delta_delta.to_value("(Mpccm/h)**3")
    ratio = spectra.theta_theta.to_value("(Mpccm/h)**3") / delta
    assert np.polyfit(k[:3] ** 2, ratio[:3], 1)[1] == pytest.approx(1, abs=5e-3)
    assert ratio[0] == pytest.approx(1, abs=0.015) and ratio[spectra.trusted].min() > 0.9
    assert spectra.delta_theta.to_value("(Mpccm/h)**3")[0] / delta[0] == pytest.approx(-1, abs=0.01)
    assert (spectra.omega_omega.d < 1e-4 * spectra.theta_theta.d)[spectra.trusted].all()


def test_spectra_record_their_making_and_survive_pickling_and_arithmetic(snapshots):
    flow = tv.VelocityField(yt.load(snapshots / "gadget4" / "lcdm32_z0.hdf5"))
    made = flow.power_spectra(16, method="voronoi")
    spectra = pickle.loads(pickle.dumps(made))
    assert (spectra.method, spectra.mesh, spectra.frame) == ("voronoi", 128, made.frame)
    k, power = made.k.to_value("h/Mpccm"), made.theta_theta.to_value("(Mpccm/h)**3")
    assert_allclose((spectra.k * spectra.theta_theta).to_value("(Mpccm/h)**2"), k * power)
    assert_allclose(spectra.theta_theta.mean().to_value("(Mpccm/h)**3"), power.mean())
    assert_array_equal(spectra.trusted, made.trusted)


def test_dims_past_the_mesh_cost_no_memory():
    x = poisson(2000)
    spectra = spectra_of(x, np.sin(FUNDAMENTAL * x), 10**6)
    assert (spectra.mesh, len(spectra.k)) == (128, 64)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sharp", "voronoi", "sheet"])
def test_tiles_give_the_spectra_of_the_whole_mesh(method, monkeypatch):
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 48**3)
    rng, box = np.random.default_rng(0), np.array([SIDE, SIDE, 48.0])
    x = (lattice(16) + rng.normal(0, 0.02, (16**3, 3))) % 1 * box
    v = SPEED * np.sin(2 * np.pi * x[:, [1, 1, 0]] / SIDE) + rng.normal(0, 10, x.shape)

    def measure():
        units = {"length_unit": "Mpc", "velocity_unit": "km/s", "hubble": (HUBBLE, "km/s/Mpc")}
        flow = tv.VelocityField.from_arrays(x, v, box, ids=np.arange(len(x)), **units)
        return flow.power_spectra(24, method=method, corrected=True, weight="mass")

    whole, sizes, add = measure(), [], Modes.add
    monkeypatch.setattr("yt_tessvel._estimators.spectra.LARGEST_TILE", 0)
    monkeypatch.setattr(Modes, "add", lambda *args: sizes.append(args[3].size) or add(*args))
    tiled = measure()
    assert max(sizes) < 48**3 / 3 and tiled.k_max.d == pytest.approx(whole.k_max.d, rel=1e-12)
    for name in whole.powers:
        assert_allclose(tiled.powers[name].d, whole.powers[name].d, 1e-6, err_msg=name)
        assert_allclose(tiled.errors[name].d, whole.errors[name].d, 1e-6, err_msg=name)


@pytest.mark.slow
def test_a_want_of_memory_ends_the_shells_sooner_and_changes_no_value(log):
    x = lattice(16) * SIDE
    v = np.sin(FUNDAMENTAL * x) + np.sin(5 * FUNDAMENTAL * x[:, ::-1])
    usual = spectra_of(x, v, 128)
    assert not log.warnings("Memory allows")
    short = spectra_of(x, v, 128, memory_limit=3 * 10**7)
    assert log.warnings(f"{len(short.k)} shells in place of 63") and short.mesh == usual.mesh
    assert_allclose(short.theta_theta.d[0], usual.theta_theta.d[0], 1e-6)


@pytest.mark.slow
def test_each_methods_range_is_within_what_the_example_measures(monkeypatch, capsys):
    examples = Path(__file__).parents[2] / "examples" / "extras"
    monkeypatch.syspath_prepend(examples)
    monkeypatch.setattr(sys, "argv", ["example", "--particles", "24"])
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 64**3)
    runpy.run_path(str(examples / "sparse_sampling.py"))
    output = capsys.readouterr().out
    found = re.findall(r"smooth \w+ +(\w+) +a tenth off at ks = ([\d.]+)", output)
    assert {name for name, _ in found} == {name for name, m in METHODS.items() if m.can_sample}
    for name, limit in found:
        estimator = pkgutil.resolve_name(
            f"yt_tessvel._estimators.methods.{METHODS[name].estimator}"
        )
        assert 0.75 < estimator.trusted_k / float(limit) < 1.01, name
    assert "random 1/64" in output
