"""The FFT path keeps its promise, measured here against the exact path at every cell."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import Notes, engine, lattice, measure, rms, tiled
from scipy.fft import next_fast_len

from yt_tessvel._estimators import costs, run
from yt_tessvel._estimators.fourier import Filter
from yt_tessvel._estimators.mesh import fast_length
from yt_tessvel._estimators.methods import METHODS
from yt_tessvel._estimators.methods.delaunay import Delaunay
from yt_tessvel._estimators.request import Grid, Request, Tile

BOX = np.array([1.0, 0.8, 1.2])
WHOLE = Grid((0, 0, 0), tuple(BOX), (12, 9, 7))


@pytest.fixture
def always_mesh(monkeypatch):
    monkeypatch.setattr(costs, "of_own_path", lambda *job: 100.0)


def machine(**options):
    random = np.random.default_rng(0)
    points = random.random((2000, 3)) * BOX
    velocities = np.sin(2 * np.pi * points / BOX)[:, [0, 2, 1]] + random.normal(size=(2000, 3)) / 3
    return engine(points, velocities + 50, BOX, **options)


def theta(values):
    return np.trace(values["gradient"], axis1=-2, axis2=-1)


def error(found, exact):
    valid = np.isfinite(exact)
    assert valid.any() and (np.isfinite(found) == valid).all()
    return rms((found - exact)[valid]) / rms(exact[valid])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delaunay", "voronoi"])
@pytest.mark.parametrize(
    ("grid", "periodic"),
    [
        (WHOLE, True),
        (Grid((0.3, 0, -1.2), (1.3, 0.8, 0), (70, 3, 2)), True),
        (Grid((0.9, 0.1, -0.05), (1.05, 0.2, 0.05), (9, 8, 7)), True),
        (Grid((0, 0, 0.5), (1, 0.8, 0.501), (30, 20, 1)), True),
        (Grid((0, 0, 0), (0.1, 0.8, 1.2), (2, 15, 16)), True),
        (Grid((0.2, 0, 0), (0.25, 0.8, 1.2), (2, 80, 111)), True),
        (Grid((0, 0, 0), (1, 0.8, 1.2), (97, 3, 2)), True),
        (Grid((0.5, 0, 0), (1.1, 0.6, 0.9), (6, 9, 15)), True),
        (WHOLE, False),
        (WHOLE, (True, False, True)),
    ],
)
def test_the_error_is_below_the_tolerance_and_as_recorded(always_mesh, method, grid, periodic):
    flow = machine(periodic=periodic)
    exact = measure(flow, grid, 0.15, "velocity", "delta", method=method)
    wanted = frozenset(["velocity", "delta"])
    (found,) = flow.measure(grid, Request((0.15,), method, tolerance=0.02, quantities=wanted))
    actual = error(theta(found.values), theta(exact))
    assert 1e-5 < actual < 0.02
    assert found.errors["theta"] == pytest.approx(actual, rel=0.25)
    assert error(found.values["gradient"], exact["gradient"]) < 0.03
    assert error(found.values["velocity"] - 50, exact["velocity"] - 50) < 0.01
    assert error(found.values["sampling"], exact["sampling"]) < 0.03
    assert_allclose(found.values["delta"], exact["delta"], atol=1e-12)


@pytest.mark.parametrize("grid", [WHOLE, Grid((0.2, 0, 0), (0.3, 0.8, 1.2), (3, 70, 96))])
def test_theta_alone_is_the_trace_of_the_gradient(always_mesh, grid):
    flow, request = machine(), Request((0.2, 0.15), tolerance=0.02)
    lean = flow.measure(grid, replace(request, basics=frozenset(["divergence"])))
    for alone, whole in zip(lean, flow.measure(grid, request), strict=True):
        assert alone.values.keys() == {"divergence"} and alone.mesh == whole.mesh
        assert alone.errors == {"theta": pytest.approx(whole.errors["theta"])}
        assert_allclose(alone.values["divergence"], theta(whole.values), atol=1e-11)


@pytest.mark.parametrize("periodic", [True, False])
def test_a_tile_of_many_cells_is_summed_by_fft(always_mesh, periodic, monkeypatch):
    monkeypatch.delattr(Filter, "_matrices")
    grid, tile = Grid((0, 0, 0), tuple(BOX), (110, 90, 120)), Tile((0, 20, 70), (50, 61, 115))
    flow, found = machine(periodic=periodic), []
    for tolerance in (0.05, None):
        request = Request((0.05,), tolerance=tolerance)
        flow.measure_tiles(grid, request, [tile], lambda _, each: found.extend(each))
    actual = error(*(theta(each.values) for each in found))
    assert actual < 0.05 and found[0].errors["theta"] == pytest.approx(actual, rel=0.25)


def test_a_mesh_that_is_too_coarse_is_refined(always_mesh, monkeypatch):
    monkeypatch.setattr(Delaunay, "resolution", (1.0, -0.55))
    notes = Notes()
    flow = machine(reporter=notes)
    found = measure(flow, WHOLE, 0.15, tolerance=3e-3)
    assert notes.has("over the tolerance")
    assert 1e-5 < error(theta(found), theta(measure(flow, WHOLE, 0.15))) < 3e-3


def test_several_radii_share_one_mesh(always_mesh):
    flow = machine()
    for radius, found in zip(
        (0.3, 0.15), flow.measure(WHOLE, Request((0.3, 0.15), tolerance=0.01)), strict=True
    ):
        assert 1e-6 < error(theta(found.values), theta(measure(flow, WHOLE, radius))) < 0.01


@pytest.mark.parametrize(("limit", "reason"), [(None, "is cheaper"), (500_000, "would take")])
def test_the_exact_path_is_used_where_a_mesh_is_no_good(limit, reason, monkeypatch):
    if limit:
        monkeypatch.setattr(costs, "of_own_path", lambda *job: 100.0)
    notes = Notes()
    flow = machine(reporter=notes, memory_limit=limit)
    grid = Grid((0, 0, 0), (0.1, 0.1, 0.1), (3, 3, 3))  # too small to be cut into tiles
    (found,) = flow.measure(grid, Request((0.1,), tolerance=1e-2))
    assert notes.has(reason) and found.errors is None
    assert_allclose(theta(found.values), theta(measure(flow, grid, 0.1)), atol=1e-12)


def test_a_long_exact_job_says_what_a_tolerance_would_save(monkeypatch):
    monkeypatch.setattr(costs, "of_own_path", lambda *job: 7200.0)
    notes = Notes()
    measure(machine(reporter=notes, workers=2), WHOLE, 0.1)
    assert notes.has("about 60 minutes; tolerance=0.01 would take about 2 seconds")


def test_a_long_quadrature_is_announced(monkeypatch):
    monkeypatch.setattr(costs, "_sites", lambda *job: 0)
    notes, sheet = Notes(), METHODS["sheet"]
    centres = SimpleNamespace(count=2_400_000)
    request = Request((0.1, 0.2), "sheet", tolerance=0.01)
    job = SimpleNamespace(centres=centres, request=request, radii=request.radii)
    run.announce_long_wait(SimpleNamespace(**vars(job), method=sheet, reporter=notes), 2)
    assert notes.has("spheres will take about 60 minutes")


def test_a_gaussian_damps_a_wave_as_it_should():
    n, radius, k = 24, 0.08, 2 * np.pi
    points = lattice(n)
    flow = engine(points, np.sin(k * points) * [1, 0, 0])
    grid = Grid((0, 0, 0), (1, 1, 1), (10, 2, 2))
    found = measure(flow, grid, radius, window="gaussian", tolerance=3e-3)
    x = (np.arange(10) + 0.5) / 10
    damping = (
        np.exp(-((k * radius) ** 2) / 2) * np.sinc(1 / n) ** 2
    )  # the second is interpolation's
    assert error(theta(found)[:, 0, 0], k * np.cos(k * x) * damping) < 3e-3
    assert_allclose(found["sampling"], radius * n, rtol=1e-3)


def test_gaussian_sums_over_particles():
    random = np.random.default_rng(1)
    points, velocities = random.random((500, 3)), random.normal(size=(500, 3))
    grid, wanted = Grid((0, 0, 0), (1, 1, 1), (3, 3, 3)), ("delta", "mass_weighted_velocity")
    found = measure(
        engine(points, velocities), grid, 0.1, *wanted, window="gaussian", tolerance=0.01
    )
    squares = ((tiled(points) - (lattice(3) + 1 / 6)[:, None]) ** 2).sum(axis=2)
    weights = np.exp(-squares / 0.02) / (0.02 * np.pi) ** 1.5
    assert_allclose(found["delta"].ravel(), weights.sum(axis=1) / 500 - 1, atol=1e-4)
    mean = weights @ np.tile(velocities, (27, 1)) / weights.sum(axis=1, keepdims=True)
    assert_allclose(found["mass_weighted_velocity"].reshape(-1, 3), mean, atol=1e-4)


def test_mesh_lengths_are_those_that_scipy_finds_fast():
    assert all(fast_length(n) == next_fast_len(n) for n in range(1, 3000))
