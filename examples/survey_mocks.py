"""Test `Survey` on mock surveys, against the simulations that they were drawn from.

    python examples/survey_mocks.py mocks

Eight observers in each of eight simulations measure the distances of 5,000 particles, with errors
of 5% and of 20%. The selection falls with distance, and leaves out 10° on either side of a plane.
It takes about twelve minutes. The simulations and their true fields are kept in the folder.
"""

import argparse
from itertools import pairwise, product
from pathlib import Path

import h5py
import numpy as np
import yt
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM

import yt_tessvel as tv

MODEL = {"omega_matter": 0.31, "hubble_constant": 0.68, "sigma8": 0.81}
F_SIGMA8 = 0.31**0.55 * 0.81
BOX, CELL, LIGHT = 400, 10, 299_792.458
RADII, BULK_RADII = (10, 20), (20, 50)
SHELLS = (0, 30, 60, 100, 150)


def simulation(folder, seed, particles):
    """Return a run's positions and velocities, and its true θ and velocity on a grid."""
    path, kept = folder / f"box{seed}.hdf5", folder / f"truth{seed}.npz"
    if not path.exists():
        tv.make_snapshot(path, particles=particles, box=BOX, seed=seed, **MODEL)
    if not kept.exists():
        radii, truth = sorted({*RADII, *BULK_RADII}), {}
        grids = tv.VelocityField(path).covering_grids(
            (radii, "Mpccm/h"), BOX // CELL, method="sharp", fields=["velocity"], tolerance=3e-2
        )
        for radius, grid in zip(radii, grids, strict=True):
            parts = [grid["tessvel", f"velocity_{axis}"].to_value("km/s") for axis in "xyz"]
            truth |= {
                f"theta{radius}": grid["tessvel", "theta"].d,
                f"v{radius}": np.stack(parts, -1),
            }
        np.savez(kept, **truth)
    with h5py.File(path) as file:
        x, v = (file["PartType1"][name][:] for name in ("Coordinates", "Velocities"))
    return x / 1000.0, v, dict(np.load(kept))


def observe(x, v, count, error, random):
    """Return the directions, redshifts and moduli of some particles, as seen from the origin."""
    r = np.linalg.norm(x, axis=1)
    is_seen = (r < 0.49 * BOX) & (np.abs(x[:, 2]) > r * np.sin(np.radians(10)))
    x, v, r = x[is_seen], v[is_seen], r[is_seen]
    chosen = np.argpartition(random.exponential(size=len(r)) * np.exp(r / 36), count)[:count]
    x, v, r = x[chosen].astype(float), v[chosen], r[chosen].astype(float)
    radial = random.normal((v * x).sum(axis=1) / r, 150)
    table = np.linspace(0, 0.1, 200)
    hubble_flow = np.interp(r, FlatLambdaCDM(100, 0.31).comoving_distance(table).value, table)
    z = (1 + hubble_flow) * (1 + radial / LIGHT) - 1
    measured = r * np.exp(random.normal(0, error, count)) * (1 + z) / MODEL["hubble_constant"]
    sky = SkyCoord(
        np.arctan2(x[:, 1], x[:, 0]), np.arcsin(x[:, 2] / r), unit="rad", frame="galactic"
    )
    return sky, z, 5 * np.log10(measured) + 25


def compare(survey, truth, home, offsets):
    """Return how one survey's results differ from the truth, by the name of each measure."""
    cells, found = tuple(((home + offsets) % (BOX // CELL)).T), {}
    r = CELL * np.linalg.norm(offsets, axis=1)
    for radius in RADII:
        values, true = survey.at(CELL * offsets, (radius, "Mpc/h")), truth[f"theta{radius}"][cells]
        theta, error = values["theta"].d, values["theta_error"].d
        found[f"correlation within 60 Mpc/h, R = {radius}"] = np.corrcoef(
            theta[r < 60], true[r < 60]
        )[0, 1]
        for near, far in pairwise(SHELLS):
            pulls = ((theta - true) / error)[(r >= near) & (r < far)]
            found[f"rms pull of theta at {near} to {far} Mpc/h, R = {radius}"] = np.mean(pulls**2)
    for radius in BULK_RADII:
        values = survey.at([0, 0, 0], (radius, "Mpc/h"), fields=["velocity"])
        errors = [values[f"velocity_{axis}_error"].to_value("km/s") for axis in "xyz"]
        pulls = (values["velocity"].to_value("km/s") - truth[f"v{radius}"][tuple(home)]) / errors
        found[f"rms pull of the bulk flow, R = {radius}"] = np.mean(pulls**2)
    growth = survey.growth_rate()
    found["f sigma8 over the truth"] = growth.f_sigma8 / F_SIGMA8
    found["its stated error"] = growth.f_sigma8_error / F_SIGMA8
    if survey.hubble_constant_error:
        miss = survey.hubble_constant - MODEL["hubble_constant"]
        found["rms pull of h"] = (miss / survey.hubble_constant_error) ** 2
    return found


def sample_of_cells(random):
    """Return the offsets of some cells from the observer's, in each shell of distance."""
    offsets = np.indices((31, 31, 31)).reshape(3, -1).T - 15
    r = CELL * np.linalg.norm(offsets, axis=1)
    shells = (offsets[(r >= near) & (r < far)] for near, far in pairwise(SHELLS))
    sizes = (35, 250, 80, 80)  # the first two have the same density
    return np.concatenate([random.permutation(s)[:n] for s, n in zip(shells, sizes, strict=True)])


def report(results):
    """Print the mean of each measure over the mocks, with a column for each size of error."""
    print(f"{'':46}" + "".join(f"{percent:17}%" for percent in results))
    columns = list(results.values())
    for name in columns[0][0]:
        means = [np.mean([mock[name] for mock in mocks]) for mocks in columns if name in mocks[0]]
        print(
            f"{name:46}"
            + "".join(f"{mean ** (0.5 if 'rms' in name else 1):18.3f}" for mean in means)
        )
    growths = [[mock["f sigma8 over the truth"] for mock in mocks] for mocks in columns]
    print(
        f"{'scatter of f sigma8':46}" + "".join(f"{np.std(each, ddof=1):18.3f}" for each in growths)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5, 13))
    parser.add_argument("--observers", type=int, default=8, choices=range(2, 9))
    parser.add_argument("--particles", type=int, default=128)
    parser.add_argument("--objects", type=int, default=5000)
    parser.add_argument("--errors", type=int, nargs="+", default=[5, 20], help="in per cent")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    yt.set_log_level("error")

    k = np.geomspace(1e-4, 10, 1000)
    spectrum = k, tv.linear_spectrum(k, **MODEL) * (k > 0.62 * 2 * np.pi / BOX)  # as the box has it
    results = {percent: [] for percent in arguments.errors}
    for seed in arguments.seeds:
        x, v, truth = simulation(arguments.folder, seed, arguments.particles)
        random = np.random.default_rng(seed)
        homes = np.array(list(product((0, BOX // CELL // 2), repeat=3)))[: arguments.observers]
        for home in homes:
            around = (x - np.float32(CELL * (home + 0.5) - BOX / 2)) % BOX - BOX / 2
            offsets = sample_of_cells(random)
            for percent in arguments.errors:
                error = percent / 100
                sky, z, moduli = observe(around, v, arguments.objects, error, random)
                survey = tv.Survey.from_distances(
                    sky, z, moduli, 5 / np.log(10) * error, omega_matter=0.31, spectrum=spectrum
                )
                results[percent].append(compare(survey, truth, home, offsets))
    report(results)


if __name__ == "__main__":
    main()
