"""Compare the corrected spectra of 1/64 of a run's particles with the sheet of all of them.

    python tests/benchmarks/spectra_accuracy.py SNAPSHOT [--samples 8] [--methods sharp]

The snapshot is one GADGET HDF5 file whose IDs count along the initial lattice. For lattices and for
disjoint random samples this prints, in per cent, each shell's bias (the mean over the samples),
the scatter of one sample and the stated error, and then the share of shells within two errors.
"""

import argparse

import h5py
import numpy as np

import yt_tessvel as tv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("snapshot")
parser.add_argument("--samples", type=int, default=8, help="of each kind; at most 64")
parser.add_argument("--methods", nargs="+", default=["sharp"])
parser.add_argument("--seed", type=int, default=0)
options = parser.parse_args()

with h5py.File(options.snapshot) as file:
    order = np.argsort(file["PartType1/ParticleIDs"][()])
    x, v = (file["PartType1"][name][()][order] for name in ("Coordinates", "Velocities"))
    box = float(file["Header"].attrs["BoxSize"])
side, rng = round(len(x) ** (1 / 3)), np.random.default_rng(options.seed)
ids = np.arange(len(x)).reshape([side] * 3)


def measure(at, method, corrected):
    """Return the spectra of some particles. Only ratios are taken, so any units serve."""
    given = (x[at], "Mpc"), (v[at], "km/s"), box
    flow = tv.VelocityField.from_arrays(*given, ids=at, hubble=(1, "km/s/Mpc"), workers=1)
    return flow.power_spectra(side // 4, method=method, corrected=corrected)


truth = measure(ids.ravel(), "sheet", False)
corners = rng.permutation(np.indices([4] * 3).reshape(3, -1).T)
kinds = {
    "lattice": [ids[i::4, j::4, k::4].ravel() for i, j, k in corners],
    "random": rng.permutation(len(x)).reshape(64, -1),
}
np.set_printoptions(precision=1, suppress=True, linewidth=200)
for method in options.methods:
    for kind, samples in kinds.items():
        found = [measure(at, method, True) for at in samples[: options.samples]]
        reach = np.mean([(each.k / each.k_max).d for each in found], axis=0)
        near, far = reach <= 1, reach <= 1.5
        print(f"{method}, {kind}: k / k_max in per cent", 100 * reach[far])
        for name in ("theta_theta", "delta_theta", "delta_delta", "omega_omega"):
            true = truth.powers[name].d
            miss = 100 * np.array([each.powers[name].d / true - 1 for each in found])
            error = 100 * abs(np.array([each.errors[name].d / true for each in found]))
            covered = abs(miss) < 2 * error
            print(f"  {name}: covered {covered[:, far].mean():.2f}, in all {covered.mean():.2f}")
            if name.endswith("theta"):
                print("    bias", miss.mean(axis=0)[far], "scatter", miss.std(axis=0, ddof=1)[far])
                print("    error", error.mean(axis=0)[far], f"at most {error[:, near].max():.1f}")
                worst = [np.sort(abs(miss[:, shells]).max(axis=1)) for shells in (near, far)]
                print("    worst shell to k_max", worst[0], "and to 1.5 k_max", worst[1])
