"""Compare the corrected P_θθ and P_δθ of a ΛCDM run with the fitting formulas of Bel et al. 2019.

The formulas scale the linear spectrum. The run's own stands in for it here, from its initial
conditions, which takes most of the cosmic variance out of the comparison.
"""

import argparse
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import yt_tessvel as tv

COSMOLOGY = {"omega_matter": 0.31, "hubble_constant": 0.68, "sigma8": 0.81}
BOX, START = 250.0, 99.0  # Mpc/h, and the redshift of the initial conditions


def measure(particles: int, redshift: float, steps: int, method: str):
    """Simulate the box down to a redshift, and return its corrected spectra."""
    with tempfile.TemporaryDirectory() as scratch:
        run = {"particles": particles, "box": BOX, "redshift": redshift, "steps": steps}
        path = tv.make_snapshot(Path(scratch, "run.hdf5"), **run, **COSMOLOGY)
        return tv.VelocityField(path).power_spectra(48, method=method, corrected=True)


def bel_fits(k, linear, nonlinear, sigma8, f):
    """Return P_θθ and P_δθ from the linear and the non-linear P_δδ, and σ8 at their redshift."""
    a1, a2, a3 = -0.817 + 3.198 * sigma8, 0.877 - 4.191 * sigma8, -1.199 + 4.629 * sigma8
    length, b = -0.017 + 1.496 * sigma8**2, 0.091 + 0.702 * sigma8**2
    return {
        "theta_theta": f**2 * linear * np.exp(-k * (a1 + a2 * k + a3 * k**2)),
        "delta_theta": -f * np.sqrt(linear * nonlinear) * np.exp(-k * length - b * k**6),
    }


def growth(redshift: float) -> float:
    """Return the linear growth factor, which is 1 today."""
    then, now = (tv.linear_spectrum(0.1, redshift=z, **COSMOLOGY) for z in (redshift, 0))
    return float(np.sqrt(then / now))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--particles", type=int, default=128, help="a side of the simulation")
particles = parser.parse_known_args()[0].particles

initial = measure(particles, START, 1, "delaunay").delta_delta.d / growth(START) ** 2
figure, axes = plt.subplots(2, figsize=(5, 4.5), sharex=True, sharey=True, layout="constrained")
for redshift, marker in ((0, "o"), (1, "s")):
    spectra = measure(particles, redshift, 16, "sharp")
    k, shown, scale = spectra.k.d, spectra.trusted, growth(redshift)
    sigma8, f = COSMOLOGY["sigma8"] * scale, spectra.frame.cosmology.growth_rate
    fits = bel_fits(k, initial * scale**2, spectra.delta_delta.d, sigma8, f)
    for ax, (name, fit) in zip(axes, fits.items(), strict=True):
        ratio, error = spectra.powers[name].d / fit, abs(spectra.errors[name].d / fit)
        style = {"fmt": marker, "markersize": 3.5, "fillstyle": "none" if redshift else "full"}
        ax.errorbar(k[shown], ratio[shown], error[shown], label=f"$z$ = {redshift}", **style)
        print(f"z = {redshift}, {name} over the fit:", ratio[shown].round(3))
for ax, symbol in zip(axes, (r"$P_{\theta\theta}$", r"$P_{\delta\theta}$"), strict=True):
    ax.axhspan(0.97, 1.03, color="0.9", label="±3%")
    ax.axhline(1, color="0.5", linewidth=0.7)
    ax.set_ylabel(f"{symbol} over the fit")
axes[1].set_xlabel("$k$ (h/Mpc)")
figure.legend(
    *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
)
figure.savefig("spectra_fits.png")
