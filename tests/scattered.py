"""Particles of unequal mass, some of them coincident, and their fields according to scipy."""

from functools import cache

import numpy as np
from references import tiled
from scipy.spatial import ConvexHull, Delaunay, KDTree, Voronoi

import yt_tessvel as tv

SIDE, SITES, RADIUS = 10.0, 160, 2.0
CENTRES = np.array([[5.0, 5, 5], [3.7, 6.1, 4.4]])
AT_THE_EDGE = np.array([[0.3, 9.5, 5.2]])

_random = np.random.default_rng(6)
POINTS = _random.uniform(0, SIDE, (SITES, 3))
#: The site of each particle. Those nearest the middle hold two particles, or three.
_middle = np.argsort(np.linalg.norm(POINTS - 5, axis=1))
SITE = np.r_[np.arange(SITES), _middle[:12], _middle[:3]]
X = POINTS[SITE]
V = _random.normal(0, 100, X.shape) + [300, 0, -50]
M = _random.uniform(1, 9, len(X))
T = _random.uniform(1e3, 1e4, len(X))
MASSES = np.bincount(SITE, M)


def make_flow(periodic, velocities=V, **options):
    return tv.VelocityField.from_arrays(
        (X, "kpc"),
        (velocities, "km/s"),
        SIDE,
        masses=(M, "Msun"),
        fields={"temperature": (T, "K")},
        periodic=periodic,
        **options,
    )


def centres(periodic):
    return np.vstack([CENTRES, AT_THE_EDGE]) if periodic else CENTRES


def merged(values):
    """The mass-weighted mean at each site."""
    return np.bincount(SITE, M * values) / MASSES


def images(periodic):
    return tiled(POINTS, SIDE) if periodic else POINTS


@cache
def delaunay(periodic):
    return Delaunay(images(periodic))


@cache
def voronoi(periodic):
    return Voronoi(images(periodic))


def volumes(corners):
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6


@cache
def site_volumes(method, periodic):
    if method == "delaunay":
        mesh = delaunay(periodic)
        quarters = abs(volumes(mesh.points[mesh.simplices])).repeat(4) / 4
        return np.bincount(mesh.simplices.ravel(), quarters)[:SITES]
    cells = voronoi(periodic)
    regions = (cells.regions[index] for index in cells.point_region[:SITES])
    return np.array([np.inf if -1 in r else ConvexHull(cells.vertices[r]).volume for r in regions])


def interpolant(values, method, periodic):
    """The field with these (sites, k) values."""
    mesh = delaunay(periodic)
    tree = KDTree(mesh.points)

    def linear(x):
        t = mesh.find_simplex(x)
        assert (t >= 0).all()
        weights = np.einsum("nij,nj->ni", mesh.transform[t, :3], x - mesh.transform[t, 3])
        weights = np.c_[weights, 1 - weights.sum(axis=1)]
        return np.einsum("nk,nkc->nc", weights, values[mesh.simplices[t] % SITES])

    return linear if method == "delaunay" else lambda x: values[tree.query(x)[1] % SITES]


def vector(values, name, unit):
    """The three components of a result of `at`, side by side."""
    return np.stack([values[f"{name}_{axis}"].to_value(unit) for axis in "xyz"], -1)
