"""Flows that start on a lattice in the unit box, and slow but obvious sums over their streams."""

import itertools

import numpy as np

import yt_tessvel as tv

K = 2 * np.pi
STREAM_FIELDS = ["density", "streams", "stream_dispersion", "velocity"]
BASES = {
    "cubic": [(0, 0, 0)],
    "body-centred": [(0, 0, 0), (0.5, 0.5, 0.5)],
    "face-centred": [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)],
}


def lattice(cells, kind="cubic"):
    """The sites in the order of monofonIC's IDs, which for a cubic lattice is GADGET-4's too."""
    cells = np.broadcast_to(cells, 3)
    return ((np.indices(cells).reshape(3, -1).T[:, None] + BASES[kind]) / cells).reshape(-1, 3)


def waves(q, amplitudes=(1.8, 0, 0)):
    """The displacement of a pancake along each axis."""
    return -np.array(amplitudes) / K * np.sin(K * q)


def zeldovich(q, rms_delta, seed=0, highest=3):
    """The displacement of a Gaussian field of the waves up to `highest` across the box."""
    random, total, variance = np.random.default_rng(seed), np.zeros_like(q), 0
    for mode in itertools.product(range(-highest, highest + 1), repeat=3):
        if mode > (0, 0, 0) and (size := np.linalg.norm(mode)) <= highest:
            amplitude, phase = random.rayleigh() / size**0.75, random.uniform(0, K)
            total += np.outer(np.sin(K * q @ mode + phase), mode) * amplitude / (K * size**2)
            variance += amplitude**2 / 2
    return total * rms_delta / np.sqrt(variance)


def flow_of(q, moves, velocities=None, **options):
    """The flow of unit mean density whose velocity is its displacement, unless another is given."""
    options = {"ids": np.arange(len(q)) + 1, "masses": np.full(len(q), 1 / len(q))} | options
    velocities = moves if velocities is None else velocities
    return tv.VelocityField.from_arrays((q + moves) % 1, velocities, 1.0, **options)


def length(value):
    return (value, "code_length") if np.any(value) else 0


def sheet_at(flow, points, radius=0, fields=STREAM_FIELDS, **options):
    """Plain arrays of the fields, with "G" and "v" as tensors and vectors."""
    found = flow.at(points, length(radius), method="sheet", fields=fields, **options)
    return as_arrays(found.__getitem__, list(found))


def sheet_grid(flow, radius, dims, fields=(), **options):
    grid = flow.covering_grid(length(radius), dims, method="sheet", fields=fields, **options)
    names = [name for name in fields if name != "velocity"]
    names += [f"velocity_{i}" for i in "xyz" if "velocity" in fields]
    names += [f"velocity_{i}_gradient_{j}" for i in "xyz" for j in "xyz"]
    return as_arrays(lambda name: grid["tessvel", name], names), grid.ds.parameters["tessvel"]


def as_arrays(get, names):
    values = {name: np.asarray(get(name)) for name in names}
    rows = [np.stack([values[f"velocity_{i}_gradient_{j}"] for j in "xyz"], -1) for i in "xyz"]
    values["G"] = np.stack(rows, -2)
    values["divergence"] = np.einsum("...ii", values["G"])
    if "velocity_x" in values:
        values["v"] = np.stack([values[f"velocity_{i}"] for i in "xyz"], -1)
    return values


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def brute_force(cells, moves, velocities, points):
    """The number of streams, density, mean velocity and dispersion, from every tetrahedron."""
    sites = np.indices((cells,) * 3).reshape(3, -1).T
    steps = np.eye(3, dtype=int)[list(itertools.permutations(range(3)))]
    corners = sites[:, None, None] + np.cumsum(np.pad(steps, ((0, 0), (1, 0), (0, 0))), axis=1)
    corners = corners.reshape(-1, 4, 3)
    numbers = corners % cells @ (cells**2, cells, 1)
    x, v = corners / cells + moves[numbers], velocities[numbers]
    edges = x[:, 1:] - x[:, :1]
    inverses, densities = np.linalg.inv(edges), 1 / (cells**3 * abs(np.linalg.det(edges)))
    found = []
    for point in points:
        shares = np.einsum("ti,tij->tj", (point - x[:, 0] + 0.5) % 1 - 0.5, inverses)
        shares = np.column_stack([1 - shares.sum(axis=1), shares])
        holds = (shares > 0).all(axis=1)
        rho, speeds = densities[holds], np.einsum("tc,tck->tk", shares[holds], v[holds])
        mean = rho @ speeds / rho.sum()
        spread = np.sqrt(rho @ ((speeds - mean) ** 2).sum(axis=1) / rho.sum())
        found.append([holds.sum(), rho.sum(), *mean, spread])
    found = np.array(found)
    return found[:, 0], found[:, 1], found[:, 2:5], found[:, 5]


def pancake_profile(cells, x):
    """The number of streams, density, mean velocity and dispersion of a pancake of few planes."""
    q = np.arange(-cells, 2 * cells + 1) / cells
    v = -1.8 / K * np.sin(K * q)
    sums = np.zeros((4, *np.shape(x)))
    for a, b, va, vb in zip((q + v)[:-1], (q + v)[1:], v[:-1], v[1:], strict=True):
        share = (x - a) / (b - a)
        holds, speed = (share >= 0) & (share < 1), va + share * (vb - va)
        rho = holds / (cells * abs(b - a))
        sums += holds, rho, rho * speed, rho * speed**2
    mean = sums[2] / sums[1]
    return sums[0], sums[1], mean, np.sqrt(np.maximum(sums[3] / sums[1] - mean**2, 0))


def pancake_in_balls(cells, centres, radius):
    """The ball averages of `pancake_profile`, and of dv/dx, from fine slices of each ball."""
    s = (np.arange(8000) + 0.5) / 4000 - 1
    profiles = pancake_profile(cells, np.asarray(centres)[:, None] + radius * s)
    means = [1.5 * (values * (1 - s * s)).mean(axis=1) for values in profiles]
    return *means, 3 / radius * (profiles[2] * s).mean(axis=1)
