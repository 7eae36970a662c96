"""The tolerance holds, and the recorded error is true, where the error lives in few cells."""

import numpy as np
import pytest
import rough_flows
from numpy.testing import assert_allclose
from references import engine, rms

from yt_tessvel._estimators import costs, tessellation
from yt_tessvel._estimators.fft.error_check import Check
from yt_tessvel._estimators.request import Grid, Request

GRID, RADIUS = Grid((0, 0, 0), (1, 1, 1), (24, 24, 24)), 0.06


@pytest.fixture(autouse=True)
def cheap_meshes(monkeypatch):
    """Any mesh of up to 120³ nodes beats the exact path."""
    monkeypatch.setattr(costs, "of_own_path", lambda job: 120.0**3)
    monkeypatch.setattr(costs, "of_mesh", lambda job, mesh: mesh.size)


@pytest.fixture
def attempts(monkeypatch):
    """θ and its estimated errors on every mesh that is tried."""
    found, errors = [], Check.errors

    def recorded(check, rows):
        found.append((rows[0].copy(), errors(check, rows)))
        return found[-1][1]

    monkeypatch.setattr(Check, "errors", recorded)
    return found


def divergence(flow, tolerance=None, method="delaunay", grid=GRID):
    request = Request((RADIUS,), method, tolerance=tolerance, basics=frozenset(["divergence"]))
    (result,) = flow.measure(grid, request)
    return result.values["divergence"].ravel(), result


@pytest.mark.slow
@pytest.mark.parametrize("make", rough_flows.FLOWS, ids=lambda make: make.__name__)
def test_the_estimated_error_is_near_the_real_one(make, attempts):
    for seed, method in enumerate(["delaunay", "delaunay", "voronoi"]):
        attempts.clear()
        flow = engine(*make(np.random.default_rng(seed)))
        exact, (found, _) = divergence(flow, None, method)[0], divergence(flow, 0.1, method)
        assert attempts and rms(found - exact) < 0.1 * rms(exact)
        for theta, errors in attempts:
            assert 0.5 < errors.measured["theta"] / (rms(theta - exact) / rms(theta)) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("periodic", "grid"),
    [(False, GRID), (True, Grid((0.9, 0.9, 0.9), (1.12, 1.1, 1.1), (40, 36, 30)))],
    ids=["open", "across the corner"],
)
def test_a_clump_is_found_in_an_open_box_and_in_a_part_of_one(periodic, grid):
    random = np.random.default_rng(0)
    clump = ((0.01 if periodic else 0.5) + 0.005 * random.normal(size=(500, 3))) % 1
    calm = random.random((5000, 3))
    velocities = np.vstack([np.sin(2 * np.pi * calm), 8 * random.normal(size=clump.shape)])
    flow = engine(np.vstack([calm, clump]), velocities, periodic=periodic)
    (exact, _), (found, result) = (divergence(flow, each, grid=grid) for each in (None, 0.1))
    valid = np.isfinite(exact)
    real = rms((found - exact)[valid]) / rms(exact[valid])
    assert real < 0.1 and result.errors["theta"] == pytest.approx(real, rel=0.2)


def test_a_flow_that_the_mesh_misses_altogether_is_not_passed_as_zero():
    random = np.random.default_rng(0)
    centre = (np.array([5, 9, 13]) + 0.5) / 24 + [RADIUS, 0, 0]
    points = np.vstack([random.random((3000, 3)), centre + 1e-3 * random.normal(size=(500, 3))])
    flow = engine(points, np.outer(np.linalg.norm(points - centre, axis=1) < 7e-4, [1, 0, 0]))
    (exact, _), (found, result) = divergence(flow), divergence(flow, 0.1)
    assert rms(exact) > 0 and result.errors is None
    assert_allclose(found, exact, atol=1e-12)


def test_the_check_does_not_depend_on_workers_and_needs_one_tessellation(monkeypatch):
    particles = rough_flows.faint_clump(np.random.default_rng(0))
    expected, first = divergence(engine(*particles, workers=1), 0.1)
    built, tessellate = [], tessellation.tessellate_block

    def counted(points, *others):
        built.append(len(points))
        return tessellate(points, *others)

    monkeypatch.setattr(tessellation, "tessellate_block", counted)
    monkeypatch.setattr(tessellation, "KEPT_BYTES", 10**12)
    found, second = divergence(engine(*particles, workers=3), 0.1)
    assert sum(built) == len(particles[0])
    assert second.errors == pytest.approx(first.errors, rel=1e-9)
    assert_allclose(found, expected, atol=1e-11)
