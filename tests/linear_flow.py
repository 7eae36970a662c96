"""A flow that the Delaunay method gets exactly, and every field of it worked out by hand."""

import itertools
import math

import numpy as np

SIDE, LITTLE_H, REDSHIFT, OMEGA_MATTER = 10.0, 0.7, 1.0, 0.3
COSMOLOGY = {"hubble_constant": LITTLE_H, "omega_matter": OMEGA_MATTER, "redshift": REDSHIFT}
HUBBLE = 100 * LITTLE_H * math.sqrt(OMEGA_MATTER * 8 + 1 - OMEGA_MATTER)  # km/s/Mpc

MATRIX = np.array([[30.0, 7.0, -11.0], [-19.0, -47.0, 3.0], [23.0, 13.0, -13.0]])  # per Mpccm/h
BULK = np.array([-120.0, 40.0, 5.0])
GRADIENT = MATRIX * LITTLE_H * (1 + REDSHIFT)  # km/s per proper Mpc
WARMING = np.array([2.0, -3.0, 5.0])  # K per Mpccm/h
RADIUS = (1, "Mpccm/h")


def positions():
    """Random points, and eight just inside the corners so that the hull nearly fills the box."""
    corners = np.array(list(itertools.product((1e-3, SIDE - 1e-3), repeat=3)))
    return np.vstack([corners, np.random.default_rng(3).uniform(0.01, SIDE - 0.01, (1200, 3))])


def velocity(points):
    return points @ MATRIX.T + BULK


def temperature(points):
    return 100 + points @ WARMING


def centres(left, right, dims):
    axes = [
        a + (np.arange(n) + 0.5) * (b - a) / n for a, b, n in zip(left, right, dims, strict=True)
    ]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def rates():
    """In km/s/Mpc."""
    g = GRADIENT
    shear = (g + g.T) / 2 - np.eye(3) * np.trace(g) / 3
    curl = np.array([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
    found = {
        "velocity_divergence": np.trace(g),
        "shear_magnitude": np.linalg.norm(shear),
        "vorticity_magnitude": np.linalg.norm(curl),
    }
    for i, a in enumerate("xyz"):
        found[f"vorticity_{a}"] = curl[i]
        for j, b in enumerate("xyz"):
            found[f"velocity_{a}_gradient_{b}"] = g[i, j]
            if i <= j:
                found[f"shear_{a}{b}"] = shear[i, j]
    return found


def numbers():
    """The fields in units of H(z)."""
    rate = rates()
    roots = np.linalg.eigvalsh(-(GRADIENT + GRADIENT.T) / (2 * HUBBLE))[::-1]
    return {
        "theta": rate["velocity_divergence"] / HUBBLE,
        "sigma": rate["shear_magnitude"] / HUBBLE,
        "omega": rate["vorticity_magnitude"] / HUBBLE,
        **{f"web_eigenvalue_{rank + 1}": root for rank, root in enumerate(roots)},
        "web_class": (roots > 0.44).sum(),
    }


THETA = numbers()["theta"]
