"""The density in a Gaussian window, against a mixture of exact top-hats."""

import numpy as np
import pytest
from references import engine, lattice, measure, rms

from yt_tessvel._estimators.methods.delaunay import Delaunay
from yt_tessvel._estimators.request import Grid, Request

RADIUS = 0.06
WHOLE = Grid((0, 0, 0), (1, 1, 1), (4, 3, 2))


def clustered(calm=600, **options):
    """Much of the mass is in three clumps, each far smaller than a mesh step."""
    random = np.random.default_rng(0)
    centres = np.array([[0.4, 0.35, 0.6], [0.6, 0.66, 0.41], [0.01, 0.98, 0.1]])
    clumps = np.repeat(centres, 200, axis=0) + 1e-3 * random.normal(size=(600, 3))
    points = np.vstack([random.random((calm, 3)), clumps % 1])
    return engine(points, np.sin(2 * np.pi * points), **options)


def by_tophats(flow, grid, method, reach=6):
    """A Gaussian is the mean of the top-hats of radius r, with the weights r⁴·exp(−r²/2R²)."""
    x = np.arange(0.5, 300) * reach / 300
    weights = x**4 * np.exp(-(x**2) / 2)
    request = Request(tuple(x * RADIUS), method, quantities=frozenset(["density"]))
    found = [one.values["density"] for one in flow.measure(grid, request)]
    return np.tensordot(weights / weights.sum(), found, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "calm", "grid"),
    [
        ("delaunay", 500, WHOLE),
        ("voronoi", 300, Grid((0.9, 0.9, 0), (1.1, 1.05, 0.2), (3, 2, 2))),
        ("delaunay", 10, Grid((0.3, 0.3, 0.5), (0.5, 0.4, 0.7), (2, 2, 2))),
    ],
)
def test_the_density_is_good_to_the_tolerance(method, calm, grid):
    flow = clustered(calm)
    expected = by_tophats(flow, grid, method)
    found = measure(flow, grid, RADIUS, "density", method=method, window="gaussian", tolerance=0.01)
    assert rms(found["density"] - expected) < 0.01 * rms(expected)


def test_the_density_adds_up_to_the_mass():
    grid = Grid((0, 0, 0), (1, 1, 1), (24, 24, 24))
    found = measure(clustered(), grid, RADIUS, "density", window="gaussian", tolerance=0.05)
    assert found["density"].mean() == pytest.approx(1200, rel=1e-9)
    assert found["density"].min() > 0


def test_the_density_alone_needs_no_velocity_mesh_and_holds_at_open_edges(monkeypatch):
    monkeypatch.setattr(Delaunay, "sample", None)
    points = lattice(13) * 13 / 12
    grid, options = (
        Grid((0, 0, 0), (1, 1, 1), (5, 5, 5)),
        {"tolerance": 0.01, "basics": frozenset()},
    )
    flow = engine(points, periodic=False)
    found = measure(flow, grid, RADIUS, "density", window="gaussian", **options)["density"]
    assert np.isnan(found[0]).all()
    assert found[2, 2, 2] == pytest.approx(12**3, rel=0.01)
