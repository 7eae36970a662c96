"""Slow, obvious answers for the engine to agree with, and a way to call it on plain arrays."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy.spatial import Delaunay, KDTree

from yt_tessvel._estimators.box import Box
from yt_tessvel._estimators.engine import Engine
from yt_tessvel._estimators.particles.source import Tally
from yt_tessvel._estimators.reporter import Reporter
from yt_tessvel._estimators.request import Request


class Notes(Reporter):
    def __init__(self):
        self.said = []

    def info(self, text):
        self.said.append(text)

    warn = info

    def has(self, text):
        return any(text in line for line in self.said)


def engine(points, velocities=None, box=1.0, periodic=True, columns=None, **options):
    """An engine on arrays, which it reads in three chunks."""
    points = np.asarray(points, dtype=float)
    data = {
        "position": points,
        "velocity": np.zeros_like(points) if velocities is None else velocities,
        "mass": np.ones(len(points)),
        "id": np.arange(len(points)),
        **(columns or {}),
    }

    def chunks(names, share):
        ends = np.arange(4) * len(points) // 3
        for start, stop in list(itertools.pairwise(ends))[share[0] :: share[1]]:
            if stop > start:
                yield {name: data[name][start:stop] for name in names}

    source = SimpleNamespace(
        chunks=chunks,
        count_hint=lambda: len(points),
        check=lambda tally: None,
        initial=None,
        is_seen_whole=True,
        tally=Tally.of,
    )
    sides, wraps = np.broadcast_to(box, 3), np.broadcast_to(periodic, 3)
    return Engine(Box.of(0, sides, wraps), source, **options)


def measure(machine, where, radius, *quantities, **options):
    request = Request((radius,), quantities=frozenset(quantities), **options)
    return machine.measure(where, request)[0].values


def lattice(n):
    return np.stack(np.meshgrid(*[np.arange(n) / n] * 3, indexing="ij"), -1).reshape(-1, 3)


def tiled(points, box=1.0):
    """The 27 periodic images, with the points themselves first."""
    images = np.array(list(itertools.product((0, -1, 1), repeat=3)))
    return (points + images[:, None] * box).reshape(-1, 3)


def interpolant(points, values, box=1.0, method="delaunay"):
    """The periodic field, from scipy's tessellation."""
    if method == "voronoi":
        tree = KDTree(points, boxsize=box)
        return lambda x: values[tree.query(x % box)[1]]
    mesh = Delaunay(tiled(points, box))

    def field(x):
        t = mesh.find_simplex(x % box)
        weights = np.einsum("nij,nj->ni", mesh.transform[t, :3], x % box - mesh.transform[t, 3])
        weights = np.c_[weights, 1 - weights.sum(axis=1)]
        return np.einsum("nk,nk...->n...", weights, values[mesh.simplices[t] % len(points)])

    return field


def sphere(count):
    """Evenly spread unit vectors."""
    i = np.arange(count) + 0.5
    z, angle = 1 - 2 * i / count, np.pi * (1 + 5**0.5) * i
    return np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]


def surface_gradient(field, centre, radius, count=200_000):
    """(1/V) ∮ v_i n_j dS."""
    normals = sphere(count)
    values = field(centre + radius * normals)
    return 3 / radius * (values - values.mean(axis=0)).T @ normals / count


def volume_mean(field, centre, radius, count=20_000, shells=24):
    nodes, weights = np.polynomial.legendre.leggauss(shells)
    r = (nodes + 1) / 2
    means = [field(centre + radius * shell * sphere(count)).mean(axis=0) for shell in r]
    return 1.5 * (weights * r * r) @ np.array(means)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))
