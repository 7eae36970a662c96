"""How well do σ_θ, T3 and Ω_m come back from a sparse catalogue with noisy velocities?

    python examples/noisy_catalogues.py

Mock catalogues are random particles of a ΛCDM simulation, with Gaussian errors added to each
component of their velocities. The last one arrives as a survey would: a table of sky positions and
distances, with a gap along the Galactic plane.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import yt

import yt_tessvel as tv

COSMOLOGY = {"omega_matter": 0.3, "hubble_constant": 0.7}
BOX, RADIUS = 300.0, 20.0  # Mpc/h
GAP = np.radians(10)  # the Galactic latitude below which the survey sees nothing


def simulate(particles):
    """Return the positions, in Mpc/h, and the velocities, in km/s, of a simulation at z = 0."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "run.hdf5")
        tv.make_snapshot(path, particles=particles, box=BOX, sigma8=0.8, **COSMOLOGY)
        everything = tv.load_snapshot(path).all_data()
        positions = everything["all", "particle_position"].to_value("Mpccm/h")
        return positions, everything["all", "particle_velocity"].to_value("km/s")


def flow_of(positions, velocities, error=0, box=None):
    """Return the flow of a catalogue, which is open unless it has a box."""
    errors = {"velocity_errors": (error, "km/s")} if error else {}
    return tv.VelocityField.from_arrays(
        (positions, "Mpccm/h"), (velocities, "km/s"), box, **errors, **COSMOLOGY
    )


def measure(flow, method, dims):
    """Return σ_θ, −T3 and Ω_m. The noise is taken out if the flow knows its errors."""
    grid = flow.covering_grid((RADIUS, "Mpccm/h"), dims, method=method)
    k = np.geomspace(1e-4, 100, 2000)
    n = tv.theory.spectral_slopes(RADIUS, k, tv.linear_spectrum(k, **COSMOLOGY)).n
    moments = tv.moments(grid)
    omega_matter = tv.growth_rate(grid, n).omega_matter if moments.t3 < 0 else np.nan
    return moments.rms, -moments.t3, omega_matter


def print_table(positions, velocities, sizes, draws, dims):
    """Print each statistic's median over several catalogues, and half its central 68% range."""
    random = np.random.default_rng(0)
    print("tracers  error  method    sigma_theta    -T3          Omega_m")
    truth = measure(flow_of(positions, velocities, box=BOX), "sharp", dims)
    print(f"{'all':>7}  {0:5}  sharp    ", *(f"{value:<13.3f}" for value in truth))
    for size in sizes:
        for error in (0, 150, 500):
            found = {"delaunay": [], "voronoi": [], "sharp": []}
            for _ in range(draws):
                chosen = random.choice(len(positions), size, replace=False)
                noisy = velocities[chosen] + random.normal(0, error, (size, 3))
                for method, results in found.items():
                    known = 0 if method == "sharp" else error  # which cannot carry errors
                    results.append(
                        measure(flow_of(positions[chosen], noisy, known, BOX), method, dims)
                    )
            for method, results in found.items():
                low, middle, high = np.percentile(results, [16, 50, 84], axis=0)
                cells = (
                    f"{m:.3f} ± {s:.3f}" for m, s in zip(middle, (high - low) / 2, strict=True)
                )
                print(f"{size:7}  {error:5}  {method:9}", *cells, flush=True)


def write_survey(path, positions, velocities, size, error):
    """Write what an observer in the middle of the box would see, as a table."""
    random = np.random.default_rng(1)
    x = positions - BOX / 2
    distance = np.linalg.norm(x, axis=1)
    latitude, longitude = np.arcsin(x[:, 2] / distance), np.arctan2(x[:, 1], x[:, 0])
    seen = np.flatnonzero((distance < BOX / 2) & (abs(latitude) > GAP))
    seen = random.choice(seen, min(size, len(seen)), replace=False)
    noisy = velocities[seen] + random.normal(0, error, (len(seen), 3))
    table = np.c_[np.degrees(longitude[seen]), np.degrees(latitude[seen]), distance[seen], noisy]
    np.savetxt(path, table, delimiter=",", header="l,b,distance,vx,vy,vz", comments="")


def analyse_survey(path, error, truth, dims):
    """Print σ_θ from a survey's table, beside that of the whole simulation in the same balls."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    longitude, latitude = np.radians(table["l"]), np.radians(table["b"])
    directions = np.c_[
        np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    ]
    velocities = np.c_[table["vx"], table["vy"], table["vz"]]
    flow = flow_of(table["distance"][:, None] * directions, velocities, error)

    # The tessellation bridges the gap without a word, so leave out the balls that reach into it.
    centres = (np.indices([dims] * 3).reshape(3, -1).T + 0.5) * BOX / dims - BOX / 2
    from_gap = abs(centres[:, 2]) * np.cos(GAP) - np.hypot(*centres[:, :2].T) * np.sin(GAP)
    for name, kept in (("clear of the gap", from_gap > RADIUS), ("in the gap", from_gap < 0)):
        found = flow.at((centres[kept], "Mpccm/h"), (RADIUS, "Mpccm/h"))
        inside = np.isfinite(found["theta"])
        true = truth.at((centres[kept][inside] + BOX / 2, "Mpccm/h"), (RADIUS, "Mpccm/h"))
        correlation = np.corrcoef(found["theta"].d[inside], true["theta"].d)[0, 1]
        print(
            f"{name}: sigma_theta {tv.moments(found).rms:.3f}, truly {tv.moments(true).rms:.3f}; "
            f"correlation {correlation:.2f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--particles", type=int, default=96, help="a side of the simulation")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--draws", type=int, default=5, help="catalogues of each kind")
    parser.add_argument("--dims", type=int, default=16, help="balls along each side")
    options = parser.parse_args()
    yt.set_log_level("error")
    positions, velocities = simulate(options.particles)
    print_table(positions, velocities, options.sizes, options.draws, options.dims)
    with tempfile.TemporaryDirectory() as scratch:
        path, truth = Path(scratch, "survey.csv"), flow_of(positions, velocities, box=BOX)
        write_survey(path, positions, velocities, 10_000, 150)
        analyse_survey(path, 150, truth, options.dims)


if __name__ == "__main__":
    main()
