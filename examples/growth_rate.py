"""Recover the growth rate f and Ω_m from the skewness of θ, in runs with Ω_m = 1 and 0.3.

    python examples/growth_rate.py
    python examples/growth_rate.py --seeds 16                    # to tell bias from chance
    python examples/growth_rate.py --particles 32 --box 200      # a quick trial

Each universe is a particle-mesh run. With several seeds the table gives their mean and its
error, and sets their scatter in f beside the error that each run estimated for itself.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yt

import yt_tessvel as tv

RADII = (10, 15, 20)
UNIVERSES = (
    {"omega_matter": 1.0, "hubble_constant": 0.5, "sigma8": 1.0},
    {"omega_matter": 0.3, "hubble_constant": 0.7, "sigma8": 0.8},
)


def recover(universe: dict[str, Any], seed: int, size: argparse.Namespace) -> list[Any]:
    """Simulate one universe and estimate its growth rate at each radius."""
    k = np.geomspace(1e-4, 100, 400)
    indices = tv.theory.spectral_slopes(RADII, k, tv.linear_spectrum(k, **universe)).n
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "run.hdf5")
        tv.make_snapshot(path, particles=size.particles, box=size.box, seed=seed, **universe)
        flow = tv.VelocityField(yt.load(path))
        grids = flow.covering_grids(
            (RADII, "Mpccm/h"), size.dims, method=size.method, tolerance=0.01
        )
        return [tv.growth_rate(grid, n) for grid, n in zip(grids, indices, strict=True)]


def combined(results: tuple[Any, ...], name: str) -> str:
    """Return the mean over the seeds of ``f`` or ``omega_matter``, with its error."""
    values = [getattr(result, name) for result in results]
    if len(values) == 1:
        error = getattr(results[0], f"{name}_error")
    else:
        error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.3f} ± {error:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--particles", type=int, default=128, help="per side")
    parser.add_argument("--box", type=float, default=400.0, help="side in Mpc/h")
    parser.add_argument("--dims", type=int, default=50, help="centres per side")
    parser.add_argument("--method", default="sharp")
    parser.add_argument("--seeds", type=int, default=1, help="runs of each universe")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    yt.set_log_level("error")

    for universe in UNIVERSES:
        omega_matter = universe["omega_matter"]
        runs = [recover(universe, seed, arguments) for seed in range(arguments.seeds)]
        print(f"\nTrue Omega_m = {omega_matter:g}, f = {omega_matter**0.55:.3f}")
        heading = f"{'R, Mpc/h':>10}{'n':>8}{'f':>18}{'Omega_m':>18}"
        print(heading + f"{'scatter':>10}{'estimate':>10}" * (len(runs) > 1))
        for radius, results in zip(RADII, zip(*runs, strict=True), strict=True):
            f, omega = combined(results, "f"), combined(results, "omega_matter")
            line = f"{radius:>10}{results[0].n:>8.2f}{f:>18}{omega:>18}"
            if len(runs) > 1:
                values, errors = np.transpose([(each.f, each.f_error) for each in results])
                line += f"{values.std(ddof=1):>10.3f}{errors.mean():>10.3f}"
            print(line, flush=True)


if __name__ == "__main__":
    main()
