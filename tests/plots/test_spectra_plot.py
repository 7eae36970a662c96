"""The plot of power spectra shows as trusted only what is."""

import dataclasses
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import yt_tessvel as tv


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    monkeypatch.setattr("yt_tessvel._estimators.spectra._FEWEST", 48**3)
    yield
    plt.close("all")


def drawn(spectra, name):
    """Return the filled symbols, the open ones, the upper limits and the error bars."""
    ax = tv.plot_spectra(spectra, names=name, growth_rate=None)
    hollow, limits, bars = ax.collections
    return ax.lines[0].get_xydata(), hollow.get_offsets(), limits.get_offsets(), bars.get_segments()


def test_each_shell_is_drawn_as_its_error_and_the_trusted_range_allow(box_flow):
    spectra = box_flow.power_spectra(12)
    k, unit = spectra.k.d, spectra.theta_theta.units
    power, error = np.array([10, 8, 1, -1, 5.0]), np.array([1, 2, 1, 2, 0.1])
    spectra = dataclasses.replace(
        spectra,
        powers=spectra.powers | {"delta_theta": -power * unit},
        errors={"delta_theta": error * unit},
        k_max=spectra.k[3],
    )
    filled, hollow, limits, bars = drawn(spectra, "delta_theta")
    assert_allclose(filled, [[k[0], 10]])
    assert_allclose(hollow, [[k[1], 8], [k[4], 5]])
    assert_allclose(limits, [[k[2], 3], [k[3], 4]])
    assert_allclose(np.array(bars)[..., 1], [[9, 11], [6, 10], [4.9, 5.1]])
    # An older file has no errors, so nothing vouches for its vorticity.
    assert not len(drawn(spectra, "omega_omega")[0]) and len(drawn(spectra, "theta_theta")[0]) == 4


@pytest.mark.parametrize("corrected", [False, True])
def test_a_simulations_vorticity_is_an_upper_limit(box_flow, corrected):
    filled, hollow, limits, _ = drawn(box_flow.power_spectra(6, corrected=corrected), "omega_omega")
    assert (len(filled), len(hollow), len(limits)) == (0, 0, 2)


def test_the_velocity_and_two_flows_are_drawn_without_the_theory(box_flow):
    momentum = box_flow.power_spectra(6, weight="mass")
    assert tv.plot_spectra(momentum).get_ylabel() == r"$P_{(1+\delta)v}(k)$ (km/s)$^2$ (Mpc/h)$^3$"
    for spectra in (momentum, box_flow.power_spectra(6, cross=box_flow)):
        assert all(line.get_linestyle() == "None" for line in tv.plot_spectra(spectra).lines)
        with pytest.raises(ValueError, match="leave out linear="):
            tv.plot_spectra(spectra, np.sqrt)
    with pytest.raises(ValueError, match="another unit"):
        tv.plot_spectra(momentum, names=["velocity", "theta_theta"])


@pytest.mark.slow
def test_the_example_finds_bels_formulas_on_large_scales(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example", "--particles", "24"])
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples/extras/spectra_fits.py"))
    ratios = np.concatenate(
        [bars.lines[0].get_ydata() for ax in found["axes"] for bars in ax.containers]
    )
    assert len(ratios) >= 8 and abs(ratios - 1).max() < 0.15
    assert (tmp_path / "spectra_fits.png").stat().st_size


@pytest.mark.slow
def test_the_example_finds_that_few_haloes_imitate_a_velocity_bias(snapshots, scratch, monkeypatch):
    examples = Path(__file__).parents[2] / "examples/extras"
    monkeypatch.syspath_prepend(examples)
    monkeypatch.setattr(sys, "argv", ["example", str(snapshots / "gadget4/lcdm32_z0.hdf5")])
    bars = runpy.run_path(str(examples / "velocity_bias.py"))["ax"].containers
    haloes, control, uncorrected = (each.lines[0].get_ydata()[0] for each in bars)
    low, high = bars[1].lines[2][0].get_segments()[0][:, 1]
    assert abs(control - 1) < high - low and abs(haloes - 1) < abs(uncorrected - 1)
