"""The error of θ against the number of particles, for each method, on a flow whose truth is known.

    python examples/accuracy.py                       # writes accuracy.png
    python examples/accuracy.py --rms 0.4             # one stream everywhere
    python examples/accuracy.py --random --estimates  # random particles, and flow.convergence

The flow is Zel'dovich's: a particle from q is at q + ψ(q) and moves at Hψ(q), where ψ is a
Gaussian field of long waves. With a linear rms δ above about 0.5, streams cross. The truth is the
phase-space sheet of a finer lattice.
"""

from __future__ import annotations

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import yt
from scipy import fft

import yt_tessvel as tv

BOX, HUBBLE = 200.0, 100.0  # Mpc, and km/s/Mpc
METHODS = {
    "two-step": "Mass-weighted grid",
    "voronoi": "Voronoi",
    "delaunay": "Delaunay",
    "sharp": "Sharp",
}


def displacement(side: int, options: argparse.Namespace) -> np.ndarray:
    """Return ψ on a lattice, as (n, 3). It is the same field for any side that holds its waves."""
    most = options.waves
    axis = np.r_[0 : most + 1, -most:0]
    waves = np.array(np.meshgrid(axis, axis, axis, indexing="ij"))
    length = np.linalg.norm(waves, axis=0).clip(1)
    noise = fft.fftn(np.random.default_rng(options.seed).normal(size=length.shape))
    delta = noise * length**-0.5 * (length <= most) * waves.any(axis=0)  # P(k) ∝ 1/k
    delta *= options.rms / np.linalg.norm(delta)
    modes = np.zeros((3, side, side, side), complex)
    modes[(slice(None), *waves)] = 1j * waves / length**2 * delta * BOX / (2 * np.pi)
    return fft.ifftn(modes, axes=(1, 2, 3), norm="forward").real.reshape(3, -1).T


def make_flow(side: int, options: argparse.Namespace, count: int | None = None) -> Any:
    """Return the flow of a lattice's particles, or of so many of them, drawn at random."""
    shift = displacement(side, options)
    positions = (np.indices((side,) * 3).reshape(3, -1).T * BOX / side + shift) % BOX
    ids = np.arange(side**3)
    if count is not None:
        ids = np.random.default_rng(count).choice(ids, count, replace=False)
    return tv.VelocityField.from_arrays(
        (positions[ids], "Mpc"),
        (HUBBLE * shift[ids], "km/s"),
        BOX,
        ids=ids,
        hubble=(HUBBLE, "km/s/Mpc"),
    )


def measure(options: argparse.Namespace) -> dict[str, list[float]]:
    """Print and return each method's rms error of θ, over the true rms, for each side."""
    where = (options.radius, "Mpc"), options.dims
    fine = make_flow(options.truth, options)
    truth = fine.covering_grid(*where, method="sheet", tolerance=0.004)["tessvel", "theta"].d
    errors: dict[str, list[float]] = {method: [] for method in METHODS}
    print(f"{'particles':>10}{'method':>10}{'error':>8}{'rms':>8}", "estimate" * options.estimates)
    for side in options.sides:
        if options.random:
            flow = make_flow(options.truth, options, side**3)
        else:
            flow = make_flow(side, options)
        for method, found in errors.items():
            # The mass-weighted grid gets the best of several meshes.
            meshes = [side * k // 4 for k in (2, 3, 4, 5)] if method == "two-step" else [None]
            grids = [flow.covering_grid(*where, method=method, mesh=mesh) for mesh in meshes]
            thetas = [grid["tessvel", "theta"].d for grid in grids]
            misses = [np.linalg.norm(each - truth) / np.linalg.norm(truth) for each in thetas]
            theta = thetas[np.nanargmin(misses)]
            found.append(np.nanmin(misses))
            line = f"{side**3:>10}{method:>10}{found[-1]:>8.3f}{theta.std() / truth.std():>8.3f}"
            if options.estimates and method != "two-step":
                line += f"{flow.convergence(*where, method=method).theta_error:>9.3f}"
            print(line, flush=True)
    return errors


def draw(errors: dict[str, list[float]], options: argparse.Namespace) -> None:
    """Save the errors as a picture."""
    figure, ax = plt.subplots(figsize=(5.6, 3.8), layout="constrained")
    counts = np.array(options.sides) ** 3
    for (method, label), colour in zip(METHODS.items(), ("0.5", "C2", "C0", "C3"), strict=True):
        ax.loglog(counts, 100 * np.array(errors[method]), "o-", color=colour, label=label)
    ax.set_xticks(counts, [f"${side}^3$" for side in options.sides])
    ax.set_xticks([], minor=True)
    ax.yaxis.set_major_locator(plt.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}%")
    ax.yaxis.set_minor_formatter("")
    ax.set(xlabel="Particles", ylabel=r"rms error of $\theta$")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    figure.savefig(options.output, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--sides", type=int, nargs="+", default=[24, 32, 48, 64], help="particles per side")
    add("--truth", type=int, default=128, help="particles per side of the truth")
    add("--rms", type=float, default=1.6, help="the linear rms of the density contrast")
    add("--waves", type=int, default=7, help="the most wavelengths across the box")
    add("--radius", type=float, default=10.0, help="in Mpc; the box has 200")
    add("--dims", type=int, default=12, help="centres per side")
    add("--seed", type=int, default=100)
    add("--random", action="store_true", help="draw the particles at random from the truth's")
    add("--estimates", action="store_true", help="also print the errors that convergence estimates")
    add("--output", default="accuracy.png")
    options = parser.parse_args()
    if min(*options.sides, options.truth) <= 2 * options.waves:
        parser.error("each lattice needs more than two particles for each wavelength")
    yt.set_log_level("error")
    draw(measure(options), options)


if __name__ == "__main__":
    main()
