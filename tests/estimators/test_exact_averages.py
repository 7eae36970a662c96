"""Averages over balls against analytic flows and quadrature, and what they must not depend on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import (
    Notes,
    engine,
    interpolant,
    lattice,
    measure,
    rms,
    sphere,
    surface_gradient,
    tiled,
    volume_mean,
)
from scipy.spatial import ConvexHull

from yt_tessvel._estimators import tessellation
from yt_tessvel._estimators.request import Grid, Points

METHODS = pytest.mark.parametrize("method", ["delaunay", "voronoi"])
FLOW = np.array([[1.0, -2, 0.5], [3, 0.25, -1], [0.1, 0.7, -4]])
#: Of the quadrature itself, which converges slowly where the field jumps.
QUADRATURE = {"delaunay": 1e-4, "voronoi": 6e-3}


def particles(count, seed=0, box=1.0):
    random = np.random.default_rng(seed)
    return random.random((count, 3)) * box, random.normal(size=(count, 3))


def cube(n):
    return Grid((0, 0, 0), (1, 1, 1), (n, n, n))


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 0.03])
def test_a_linear_flow_is_exact_on_lattices_and_near_them(jitter):
    random = np.random.default_rng(1)
    points = lattice(12) + jitter * random.normal(size=(12**3, 3))
    centres = np.concatenate([0.45 + 0.1 * random.random((20, 3)), [[0.5] * 3, [11 / 24] * 3]])
    machine = engine(points, points @ FLOW.T)
    for radius in (0, 1e-7, 0.03, 1 / 12, 0.25):
        found = measure(machine, centres if radius else centres[:20], radius, "velocity")
        limit = 1e-11 if jitter in (0, 1e-3, 0.03) and radius != 1e-7 else 2e-7
        assert_allclose(found["gradient"] - FLOW, 0, atol=limit)
        assert_allclose(found["velocity"], (centres @ FLOW.T)[: len(found["velocity"])], atol=limit)


@pytest.mark.slow
@METHODS
@pytest.mark.parametrize(("count", "radius"), [(200, 0.04), (200, 0.3), (30, 1.4), (2, 0.5)])
def test_the_gradient_is_the_surface_integral(method, count, radius):
    box = np.array([1.0, 1.3, 0.8])
    points, velocities = particles(count, 2, box)
    centres = np.array([[0.01, 0.02, 0.79], [0.5, 3.1, -0.4]])
    found = measure(engine(points, velocities, box), centres, radius, "velocity", method=method)
    field = interpolant(points, velocities, box, method)
    expected = [surface_gradient(field, centre, radius) for centre in centres]
    assert_allclose(found["gradient"], expected, atol=QUADRATURE[method] / radius)
    assert_allclose(found["velocity"][0], volume_mean(field, centres[0], radius), atol=3e-3)


@pytest.mark.slow
@METHODS
def test_nothing_depends_on_translation_order_blocks_or_workers(method, monkeypatch):
    points, velocities = particles(3000, 3)
    points[:1500] = 0.3 + 0.02 * velocities[:1500]
    centres, shift = particles(50, 4)[0], np.array([0.371, -5.2, 0.9])
    first = measure(engine(points, velocities, workers=1), centres, 0.15, method=method)["gradient"]
    for name in ("LARGEST_BLOCK", "SMALL_BLOCK", "PATCH"):
        monkeypatch.setattr(tessellation, name, 100)
    order = np.random.default_rng(5).permutation(3000)
    for workers in (1, 2, 3):
        machine = engine(points[order] + shift, velocities[order] + 7, workers=workers)
        again = measure(machine, centres + shift, 0.15, method=method)["gradient"]
        assert_allclose(again, first, atol=1e-11 * rms(first))


@METHODS
def test_a_grid_equals_its_points_and_has_no_mean_gradient(method):
    machine = engine(*particles(100, 6))
    grid = measure(machine, cube(24), 0.3, method=method)["gradient"]
    points = measure(machine, lattice(24) + 1 / 48, 0.3, method=method)["gradient"]
    assert_allclose(grid.reshape(-1, 3, 3), points, atol=1e-12)
    assert abs(points.mean(axis=0)).max() < 2e-3 * rms(points)


@pytest.mark.slow
@METHODS
def test_a_part_of_the_box_equals_those_cells_and_builds_few_blocks(method, monkeypatch):
    for name in ("LARGEST_BLOCK", "SMALL_BLOCK", "PATCH"):
        monkeypatch.setattr(tessellation, name, 100)
    points, velocities = particles(20_000, 7)
    whole = measure(engine(points, velocities), cube(20), 0.04, method=method)["gradient"]
    machine, corner = engine(points, velocities), Grid((0.9, -0.1, 0), (1.1, 0.05, 0.1), (4, 3, 2))
    part = measure(machine, corner, 0.04, method=method)["gradient"]
    assert_allclose(part, whole[np.ix_([18, 19, 0, 1], [18, 19, 0], [0, 1])], atol=1e-11)
    kept = machine._loaded.tessellation.kept.values()
    assert sum(len(block.starts) - 1 for (block,) in kept) < 5000


@pytest.mark.slow
@METHODS
def test_a_ball_in_a_void_finds_the_tetrahedra_of_far_blocks(method, monkeypatch):
    for name in ("LARGEST_BLOCK", "SMALL_BLOCK", "PATCH"):
        monkeypatch.setattr(tessellation, name, 40)
    points, velocities = particles(3000, 8)
    far = np.linalg.norm(points - 0.5, axis=1) > 0.4
    points, velocities, centre = points[far], velocities[far], np.array([[0.55, 0.5, 0.6]])
    found = measure(engine(points, velocities), centre, 0.05, method=method)["gradient"][0]
    expected = surface_gradient(interpolant(points, velocities, method=method), centre, 0.05)
    assert_allclose(found, expected, atol=QUADRATURE[method] / 0.05)


def test_radius_zero_at_a_particle_is_the_mean_over_its_tetrahedra():
    points, velocities = particles(60, 9)
    machine = engine(points, velocities)
    tess, found = machine.tessellation(), measure(machine, points, 0, "velocity")
    places = tess.points[tess.simplices] + tess.offsets
    values = velocities[tess.simplices]
    slopes = np.linalg.solve(places[:, 1:] - places[:, :1], values[:, 1:] - values[:, :1])
    weights = (tess.simplices[None] == np.arange(60)[:, None, None]).any(axis=2) * tess.volumes
    expected = np.einsum("pt,tji->pij", weights / weights.sum(axis=1, keepdims=True), slopes)
    assert_allclose(found["gradient"], expected, atol=1e-9)
    assert_allclose(found["velocity"], velocities, atol=1e-11)


def test_coincident_particles_move_with_their_mass_weighted_velocity():
    points, velocities = particles(50, 10)
    split = np.concatenate([velocities + 3, velocities - 1])
    masses = {"mass": np.repeat([1.0, 3.0], 50)}
    twice = measure(
        engine(np.tile(points, (2, 1)), split, columns=masses), cube(3), 0.3, "velocity"
    )
    once = measure(engine(points, velocities), cube(3), 0.3, "velocity")
    for name in once:
        assert_allclose(twice[name], once[name], atol=1e-13)


def test_delta_and_sampling_count_the_particles_in_closed_balls():
    points, masses = lattice(10), np.random.default_rng(11).random(1000)
    centres = np.concatenate([points[:7], particles(7, 12)[0]])
    found = measure(engine(points, columns={"mass": masses}), centres, 0.3, "delta")
    inside = np.linalg.norm(tiled(points) - centres[:, None], axis=2) < 0.3 + 1e-9
    volume = 4 / 3 * np.pi * 0.3**3
    assert_allclose(found["delta"] + 1, inside @ np.tile(masses, 27) / masses.sum() / volume)
    assert_allclose(found["sampling"], 0.3 * np.cbrt(inside.sum(axis=1) / volume))


@METHODS
def test_open_boundaries_give_nan_exactly_where_the_ball_leaves_the_hull(method):
    points, velocities = particles(400, 13)
    notes, centres = Notes(), lattice(9) + 1 / 18
    machine = engine(points, velocities, periodic=False, reporter=notes)
    found = measure(machine, cube(9), 0.15, method=method)["gradient"].reshape(-1, 3, 3)
    planes = ConvexHull(points).equations
    inside = (centres @ planes[:, :3].T + planes[:, 3]).max(axis=1) <= -0.15
    assert (np.isfinite(found).all(axis=(1, 2)) == inside).all()
    assert np.isnan(found[~inside]).all()
    assert notes.has(f"{(~inside).sum()} of 729 values are NaN")
    first = np.flatnonzero(inside)[0]
    # In a box this wide, the periodic images are too far away to change the Voronoi cells.
    field = interpolant(points, velocities, 10.0 if method == "voronoi" else 1e3, method)
    expected = surface_gradient(field, centres[first], 0.15)
    assert_allclose(found[first], expected, atol=QUADRATURE[method] / 0.15)


@METHODS
@pytest.mark.parametrize("periodic", [(True, True, False), (False, True, False)])
def test_some_open_axes_agree_with_a_periodic_box_far_from_the_edges(method, periodic):
    points, velocities = particles(4000, 14)
    centres = np.array([[0.5, 0.01, 0.5], [0.5, 0.5, 0.05]])
    found = measure(engine(points, velocities, periodic=periodic), centres, 0.1, method=method)
    expected = measure(engine(points, velocities), centres, 0.1, method=method)
    assert_allclose(found["gradient"][0], expected["gradient"][0], atol=1e-11)
    assert np.isnan(found["gradient"][1]).all()


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_flat_particles_with_open_boundaries_are_refused(rank):
    random = np.random.default_rng(15)
    points = 0.1 + random.random((50, rank)) @ random.random((rank, 3)) / 3
    with pytest.raises(ValueError, match="one plane or on one line"):
        measure(engine(points, periodic=False), cube(2), 0.1)


def test_a_deep_zoom_keeps_its_digits():
    points = np.concatenate([particles(20, 16)[0], 0.5 + 1e-8 * particles(500, 17)[0], sphere(9)])
    points = np.rint(points * 2**50) / 2**50
    found = measure(engine(points, (points - 0.5) @ FLOW.T), np.full((1, 3), 0.5 + 5e-9), 3e-9)
    assert_allclose(found["gradient"][0], FLOW, atol=1e-11)


def test_absurd_requests_are_refused_before_anything_is_read():
    machine = engine(np.full((5, 3), np.nan))
    with pytest.raises(ValueError, match="1000 times .* the limit is 20 boxes"):
        measure(machine, cube(2), 1000.0)
    with pytest.raises(ValueError, match="1e-13 of the box"):
        measure(machine, cube(2), 1e-13)
    with pytest.raises(MemoryError, match="PiB, and the memory that this process may use is"):
        measure(machine, cube(100_000), 0.1)


@METHODS
@pytest.mark.parametrize("periodic", [True, False])
def test_a_radius_for_each_centre_gives_what_each_radius_gives_alone(method, periodic):
    random = np.random.default_rng(5)
    machine = engine(*particles(600), periodic=periodic)
    centres, radii = random.uniform(0.2, 0.8, (60, 3)), np.array([0.7, 0.15, 0.1, 0.02, 1e-7])
    which, options = random.integers(len(radii), size=60), {"method": method}
    together = measure(machine, Points(centres, radii[which] / 0.7), 0.7, "velocity", **options)
    for k, radius in enumerate(radii):
        alone = measure(machine, centres[which == k], radius, "velocity", **options)
        for name in ("gradient", "velocity", "sampling"):
            assert_allclose(together[name][which == k], alone[name], rtol=1e-7, atol=1e-9)
