"""Measure the corrected spectra of 64 periodic copies of a snapshot, on one thread within 4 GiB.

    python tests/benchmarks/large_spectra.py SNAPSHOT [--copies 4] [--memory-limit 4GiB]

The snapshot is a GADGET-4 HDF5 file with 128³ particles in 200 Mpc/h. The copies have only the
snapshot's own modes, so before the correction each shell must hold the same variance. Linux only.
"""

import argparse
import itertools
import resource
from functools import partial
from time import process_time

import h5py
import numpy as np

import yt_tessvel as tv
from yt_tessvel._estimators.spectra import shell_spectra
from yt_tessvel._stats import spectra as corrections

UNIT, SIDE, PARTICLES = "Mpccm/h", 200.0, 128


def piece(path, image):
    with h5py.File(path) as file:
        x, v = (file["PartType1"][name][()] for name in ("Coordinates", "Velocities"))
    return {
        "positions": (x + np.float32(SIDE) * np.float32(image), UNIT),
        "velocities": (v, "km/s"),
    }


def measure(path, copies, limit):
    """Print the cost of the spectra of so many copies a side, and return their raw modes."""
    pieces = [partial(piece, path, image) for image in itertools.product(range(copies), repeat=3)]
    flow = tv.VelocityField.from_pieces(
        pieces,
        ([[0, SIDE * copies]] * 3, UNIT),
        hubble_constant=0.5,
        omega_matter=1,
        workers=1,
        memory_limit=limit,
    )
    start, seen, estimate = process_time(), [], corrections.estimate
    corrections.estimate = lambda one, *rest: seen.append(one) or estimate(one, *rest)
    spectra = flow.power_spectra(round(0.63 * PARTICLES * copies), method="sharp", corrected=True)
    corrections.estimate = estimate
    print(
        f"{PARTICLES * copies}³ particles: {process_time() - start:.0f} CPU seconds, a peak of "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB, "
        f"{len(spectra.k)} shells to {float(spectra.k[-1] / spectra.k_max):.2f} k_max, "
        f"k_max = {spectra.k_max:.6f}",
        flush=True,
    )
    return seen[0].modes


def variances(modes):
    """Return each spectrum's variance in each shell."""
    spectra = shell_spectra(modes, modes)
    shell = np.rint(spectra.pop("k") / (2 * np.pi)).astype(int)
    count = spectra.pop("modes")
    return {name: np.bincount(shell, power * count) for name, power in spectra.items()}


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("snapshot")
parser.add_argument("--copies", type=int, default=4, help="along each side")
parser.add_argument("--memory-limit", default="4GiB")
options = parser.parse_args()

large = variances(measure(options.snapshot, options.copies, options.memory_limit))
own = measure(options.snapshot, 1, None)
own.sides, own.highest = own.sides / options.copies, own.highest * options.copies
for name, expected in variances(own).items():
    found, expected = (
        each[: min(len(large[name]), len(expected)) - 1] for each in (large[name], expected)
    )
    filled = expected != 0
    print(
        f"{name}: at most {abs(found[filled] / expected[filled] - 1).max():.1e} from the "
        f"snapshot's own in {filled.sum()} shells, and "
        f"{abs(found[~filled].sum() / found.sum()):.1e} of the variance in the empty ones"
    )
