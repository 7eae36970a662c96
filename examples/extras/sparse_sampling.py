"""Measure how far in k each method's P_θθ stays within a tenth of the truth.

The flows are a smooth one whose spectrum is known, and samples of a snapshot, for which the
phase-space sheet of all its particles stands for the truth. Its IDs must count through a lattice.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from snapshot import example

import yt_tessvel as tv

SIDE, MODES = 24, 8  # the smooth flow's points and waves a side; its mean spacing is 1
METHODS = "delaunay", "voronoi", "sharp", "sheet"


def spectra_of(x: np.ndarray, v: np.ndarray, box: float, dims: int, on_lattice: bool) -> Iterator:
    """Yield each method's spectra. The sheet needs points that started on a lattice, in order."""
    flow = tv.VelocityField.from_arrays(
        (x, "Mpc"), (v, "km/s"), box, ids=np.arange(len(x)), hubble=(1, "km/s/Mpc")
    )
    for method in METHODS[::-1] if on_lattice else METHODS[-2::-1]:
        yield flow.power_spectra(dims, method=method)


def report(sample: str, spectra: Any, truth: np.ndarray) -> None:
    """Print where P_θθ is first a tenth off, as k times the effective spacing s."""
    k, kept = spectra.k.d, spectra.theta_theta.d / truth[: len(spectra.k)]
    off, k_max = np.maximum.accumulate(abs(kept - 1)), float(spectra.k_max.d)
    limit = np.interp(0.1, off, k, right=np.nan) * spectra.provenance["spacing"]
    print(
        f"{sample:16}{spectra.method:10}a tenth off at ks = {limit:.2f};  k_max = {k_max:.3f}, "
        f"where {np.interp(k_max, k, kept):.2f} is kept"
    )


def smooth_flow(rng: np.random.Generator) -> None:
    """Measure a potential flow of waves with random phases, whose P_θθ falls as 1/k."""
    every = itertools.product(range(-MODES, MODES + 1), repeat=3)
    modes = np.array([m for m in every if m > (0, 0, 0) and np.linalg.norm(m) < MODES + 0.5])
    waves, phases = 2 * np.pi * modes / SIDE, rng.uniform(0, 2 * np.pi, len(modes))
    k, shells = np.linalg.norm(waves, axis=1), np.rint(np.linalg.norm(modes, axis=1)).astype(int)
    truth = SIDE**3 * np.bincount(shells, 0.25 / k)[1:] / np.bincount(shells)[1:]
    lattice = np.indices([SIDE] * 3, float).reshape(3, -1).T
    for name, x in (("lattice", lattice), ("random", rng.uniform(0, SIDE, lattice.shape))):
        v = np.sin(x @ waves.T + phases) @ (waves / k[:, None] ** 2.5)
        for spectra in spectra_of(x, v, SIDE, 2 * MODES + 2, x is lattice):
            report(f"smooth {name}", spectra, truth)


def snapshot_samples(rng: np.random.Generator) -> None:
    """Measure coarser lattices and random samples of a snapshot."""
    with example(__doc__) as (ds, _):
        data, box = ds.all_data(), float(ds.domain_width[0].to("Mpccm/h"))
        order = np.argsort(data["all", "particle_index"].d)
        x = data["all", "particle_position"].to_value("Mpccm/h")[order] % box
        v = data["all", "particle_velocity"].to_value("km/s")[order]
    side = round(len(x) ** (1 / 3))
    whole = next(spectra_of(x, v, box, side // 2, True))
    for step in (2, 4):
        coarse = np.arange(len(x)).reshape([side] * 3)[::step, ::step, ::step].ravel()
        for name, at in (("lattice", coarse), ("random", rng.permutation(len(x))[: len(coarse)])):
            for spectra in spectra_of(x[at], v[at], box, side // 2, at is coarse):
                report(f"{name} 1/{step**3}", spectra, whole.theta_theta.d)


smooth_flow(np.random.default_rng(0))
snapshot_samples(np.random.default_rng(0))
