"""Searching for each node's tetrahedron gives the tessellation's own field, or gives way to it."""

from dataclasses import replace

import numpy as np
import pytest
import rough_flows
from numpy.testing import assert_allclose
from references import engine, interpolant, lattice, rms

from yt_tessvel._estimators import costs, job, tessellation
from yt_tessvel._estimators.fft import averages
from yt_tessvel._estimators.particles.population import Machine
from yt_tessvel._estimators.particles.store import Particles
from yt_tessvel._estimators.request import Grid, Request
from yt_tessvel._geometry.delaunay.search import find_tetrahedra
from yt_tessvel._geometry.space import EVERYWHERE, Space

GRID = Grid((0, 0, 0), (1, 1, 1), (12, 12, 12))
THETA = frozenset(["divergence"])


@pytest.fixture
def blocks(monkeypatch):
    """The sizes of the blocks that are tessellated, where any mesh beats the exact path."""
    built, tessellate = [], tessellation.tessellate_block
    monkeypatch.setattr(costs, "of_own_path", lambda _: 100.0)
    monkeypatch.setattr(
        tessellation, "tessellate_block", lambda *a: built.append(len(a[0])) or tessellate(*a)
    )
    return built


def clumpy(count, box=1.0):
    """A void, a clump across the corner of the box, and a smooth flow with some noise."""
    random = np.random.default_rng(count)
    points = np.vstack([random.random((count, 3)), 0.02 * random.normal(size=(count, 3)) % 1])
    points = points[np.linalg.norm(points - 0.5, axis=1) > 0.25]
    return points * box, np.sin(2 * np.pi * points) + random.normal(size=points.shape) / 5


def searched(monkeypatch, is_searched):
    monkeypatch.setattr(costs, "is_searched", lambda *_: is_searched)
    monkeypatch.setattr(averages, "_FINER", 1)


def test_the_tetrahedra_are_those_of_scipy():
    box = np.array([1.0, 0.75, 0.875])
    space = Space(0 * box, box, np.ones(3, bool))
    points = space.snap(clumpy(300, box)[0])
    particles = Particles(points, {})
    random = np.random.default_rng(1)
    values, sides = random.normal(size=len(points)), space.size
    where = np.vstack([random.uniform(-1, 2, (2000, 3)), 0.02 * random.normal(size=(500, 3))])
    corners, weights, is_sure = find_tetrahedra(particles.tree, space, where, EVERYWHERE)
    expected = interpolant(particles.tree.points, values, sides)(where)
    assert is_sure.all()
    assert_allclose((weights * values[corners]).sum(axis=1), expected, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"window": "gaussian"}, {"quantities": {"velocity"}}])
def test_the_result_is_that_of_the_tessellation(options, blocks, monkeypatch):
    request, found = Request((0.15,), tolerance=0.05, **options), []
    for is_searched in (True, False):
        searched(monkeypatch, is_searched)
        found += engine(*clumpy(1500)).measure(replace(GRID, dims=(4, 3, 3)), request)
        assert bool(blocks) != is_searched
    for name, values in found[1].values.items():
        assert_allclose(found[0].values[name], values, atol=1e-7 * rms(values))
    assert found[0].errors["theta"] == pytest.approx(found[1].errors["theta"], rel=0.25)


@pytest.mark.parametrize("side", [1.0, 0.3])
def test_a_near_miss_is_mended_by_a_shifted_mesh(side, blocks, monkeypatch):
    searched(monkeypatch, True)
    first_mesh, flow = averages.FFTPath.first_mesh, engine(*clumpy(3000))
    monkeypatch.setattr(averages.FFTPath, "first_mesh", lambda path, _: first_mesh(path, 0.1))
    grid, request = Grid((0, 0, 0), (side,) * 3, (7,) * 3), Request((0.1,), basics=THETA)
    (loose,) = flow.measure(grid, replace(request, tolerance=0.5))
    tolerance = 0.95 * loose.errors["theta"]
    (found,) = flow.measure(grid, replace(request, tolerance=tolerance))
    assert found.mesh == loose.mesh and not blocks
    exact = flow.measure(grid, request)[0].values["divergence"]
    before, after = (rms(each.values["divergence"] - exact) for each in (loose, found))
    assert after < 0.8 * before and after < tolerance * rms(exact)


def test_a_lattice_is_tessellated_after_all(blocks, monkeypatch):
    """Its tetrahedra are ambiguous, and only the tessellation breaks the ties in one way."""
    points, found = lattice(8), []
    velocities = np.sin(2 * np.pi * points) + np.random.default_rng(0).normal(size=points.shape)
    for is_searched in (True, False):
        searched(monkeypatch, is_searched)
        found += engine(points, velocities).measure(GRID, Request((0.2,), tolerance=0.05))
        assert blocks
    assert_allclose(found[0].values["gradient"], found[1].values["gradient"], atol=1e-12)


@pytest.mark.parametrize(("margin", "is_enough"), [(0, False), (3, True)])
def test_a_tile_does_not_take_its_edge_for_a_void(margin, is_enough, blocks, monkeypatch):
    searched(monkeypatch, True)
    monkeypatch.setattr(Machine, "rows", 4000)
    monkeypatch.setattr(job, "_GHOST_MARGIN", margin)
    monkeypatch.setattr(job.Estimator, "margin", margin)
    points = np.random.default_rng(0).random((30_000, 3))
    whole, apart = (engine(points, np.sin(2 * np.pi * points)) for _ in range(2))
    room, apart._budget.room = apart._budget.room, 1000
    assert apart._particles(()).everything.buckets
    apart._budget.room = room
    grid, request = Grid((0, 0, 0), (0.1,) * 3, (2,) * 3), Request((0.04,), tolerance=0.1)
    expected, found = (flow.measure(grid, request)[0].values["gradient"] for flow in (whole, apart))
    assert bool(blocks) != is_enough
    assert_allclose(found, expected, atol=1e-6 * rms(expected))


@pytest.mark.slow
@pytest.mark.parametrize("make", ["faint_clump", "zoom", "shock", "thin_jet", "speck"])
def test_the_tolerance_holds_on_rough_flows(make, monkeypatch):
    searched(monkeypatch, True)
    monkeypatch.setattr(costs, "of_own_path", lambda _: 60.0**3)
    monkeypatch.setattr(costs, "of_mesh", lambda _, mesh: mesh.size)
    flow = engine(*getattr(rough_flows, make)(np.random.default_rng(0)))
    exact, found = (
        flow.measure(GRID, Request((0.12,), tolerance=each, basics=THETA))[0].values["divergence"]
        for each in (None, 0.1)
    )
    assert rms(found - exact) < 0.1 * rms(exact)
