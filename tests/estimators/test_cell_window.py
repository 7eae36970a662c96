"""Averages over a grid's cells, against Qhull's intersections of half-spaces."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import engine, lattice, measure, tiled
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, Delaunay, HalfspaceIntersection, KDTree

from yt_tessvel._estimators.request import Grid

BOX = np.array([1.0, 0.8, 1.2])
GRADIENT = np.array([[0.3, -1.0, 0.2], [0.5, 0.7, -0.4], [0.9, 0.1, -0.6]])
METHODS = ["delaunay", "voronoi"]


def cells(machine, left, right, dims, *quantities, **options):
    grid = Grid(tuple(left), tuple(right), tuple(dims))
    return measure(machine, grid, 0.05, *quantities, window="cell", **options)


def clipped(planes, low, high):
    """The hull of what half-spaces leave of a box, or None if they leave nothing."""
    planes = np.vstack([planes, np.c_[np.eye(3), -high], np.c_[-np.eye(3), low]])
    rows = np.c_[planes[:, :3], np.linalg.norm(planes[:, :3], axis=1)]
    deepest = linprog([0, 0, 0, -1], rows, -planes[:, 3], bounds=(None, None)).x
    if deepest[3] < 1e-7:
        return None
    return ConvexHull(HalfspaceIntersection(planes, deepest[:3]).intersections)


def centre_of_mass(hull):
    inner = hull.points.mean(axis=0)
    faces = hull.points[hull.simplices] - inner
    return inner + np.average(faces.sum(axis=1) / 4, axis=0, weights=abs(np.linalg.det(faces)))


def delaunay_in_box(points, values, low, high):
    images, gradient, mean = tiled(points, BOX), 0, 0
    for simplex in Delaunay(images).simplices:
        corners, v = images[simplex], values[simplex % len(points)]
        near = (corners.min(axis=0) < high).all() and (corners.max(axis=0) > low).all()
        if near and (part := clipped(ConvexHull(corners).equations, low, high)):
            slope = np.linalg.solve(corners[1:] - corners[0], v[1:] - v[0]).T
            gradient += slope * part.volume
            mean += (v[0] + slope @ (centre_of_mass(part) - corners[0])) * part.volume
    return gradient / (high - low).prod(), mean / (high - low).prod()


def voronoi_in_box(points, values, low, high):
    """The gradient is the flux of the velocity through the box's faces."""
    images, gradient, mean = tiled(points, BOX), np.zeros((3, 3)), 0
    for i in KDTree(images).query((low + high) / 2, 40)[1]:
        steps = images[KDTree(images).query(images[i], 80)[1][1:]] - images[i]
        planes = np.c_[steps, -(steps * (images[i] + steps / 2)).sum(axis=1)]
        if part := clipped(planes, low, high):
            mean += values[i % len(points)] * part.volume
            for face, plane in zip(part.points[part.simplices], part.equations, strict=True):
                if abs(plane[:3]).max() > 1 - 1e-10:
                    area = np.linalg.norm(np.cross(face[1] - face[0], face[2] - face[0])) / 2
                    gradient += np.outer(values[i % len(points)], plane[:3]) * area
    return gradient / (high - low).prod(), mean / (high - low).prod()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "reference"), [("delaunay", delaunay_in_box), ("voronoi", voronoi_in_box)]
)
def test_oblong_cells_across_a_periodic_edge_match_a_polyhedron_clipper(method, reference):
    random = np.random.default_rng(0)
    points, velocities = random.random((60, 3)) * BOX, random.normal(size=(60, 3))
    left, steps, dims = np.array([0.7, -0.13, 0.4]), np.array([0.21, 0.1, 0.17]), (2, 3, 2)
    machine = engine(points, velocities, BOX)
    found = cells(machine, left, left + steps * dims, dims, "velocity", method=method)
    for cell in [(0, 0, 0), (1, 1, 1), (1, 2, 0)]:
        gradient, mean = reference(
            points, velocities, left + steps * cell, left + steps * cell + steps
        )
        assert_allclose(found["gradient"][cell], gradient, atol=1e-10)
        assert_allclose(found["velocity"][cell], mean, atol=1e-10)


@pytest.mark.parametrize(
    ("points", "side", "dims"),
    [
        (np.random.default_rng(1).random((400, 3)), 0.4, (5, 6, 7)),
        (np.random.default_rng(1).random((30, 3)), 0.1, (3, 60, 50)),
        (np.random.default_rng(1).random((400, 3)), 1e-4, (4, 4, 4)),
        (lattice(10), 0.4, (4, 8, 2)),
    ],
    ids=["random", "fine", "tiny", "lattice"],
)
def test_a_linear_flow_gives_its_value_at_each_centre(points, side, dims):
    machine = engine(points, points @ GRADIENT.T, periodic=False)
    found = cells(machine, [0.4] * 3, [0.4 + side] * 3, dims, "velocity")
    centres = 0.4 + side * (np.moveaxis(np.indices(dims), 0, -1) + 0.5) / dims
    assert_allclose(found["velocity"], centres @ GRADIENT.T, atol=1e-10)
    assert_allclose(found["gradient"] - GRADIENT, 0, atol=1e-10)


@pytest.mark.parametrize("offset", [0, 0.5])
def test_voronoi_walls_in_the_cells_faces_count_half_on_each_side(offset):
    points = lattice(12) + offset / 12
    found = cells(
        engine(points, np.sin(2 * np.pi * points)), [0] * 3, [1] * 3, (12,) * 3, method="voronoi"
    )
    faces = np.arange(13) / 12
    at_faces = np.sin(2 * np.pi * faces) * np.cos(2 * np.pi * offset / 12)
    assert_allclose(found["gradient"][:, 3, 7, 0, 0], 12 * np.diff(at_faces), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["clustered", "on faces", "between faces", "nearly on faces"])
def test_eight_cells_average_to_their_parent_and_hold_all_the_mass(method, kind):
    random = np.random.default_rng(2)
    points = {
        "clustered": random.random((216, 3)) ** 3,
        "on faces": lattice(6),
        "between faces": lattice(6) + 1 / 12,
        "nearly on faces": lattice(6) + 1e-4 * random.normal(size=(216, 3)),
    }[kind]
    masses = random.uniform(1, 2, 216)
    machine = engine(points * BOX, random.normal(size=(216, 3)), BOX, columns={"mass": masses})
    fine, coarse = (
        cells(machine, [0] * 3, BOX, [n] * 3, "velocity", "density", "delta", method=method)
        for n in (12, 6)
    )
    for name in ("gradient", "velocity", "density", "delta"):
        parents = fine[name].reshape(6, 2, 6, 2, 6, 2, -1).mean(axis=(1, 3, 5))
        assert_allclose(parents.ravel(), coarse[name].ravel(), atol=1e-10 * abs(parents).max())
    assert fine["density"].mean() * BOX.prod() == pytest.approx(masses.sum(), rel=1e-10)
    assert abs(fine["gradient"].mean(axis=(0, 1, 2))).max() < 1e-10
    assert abs(fine["delta"].mean()) < 1e-12


def test_particles_are_counted_as_a_histogram_counts_them():
    points = np.random.default_rng(3).random((500, 3))
    found = cells(engine(points), [0] * 3, [1] * 3, (3, 4, 5), "delta")
    counts = np.histogramdd(points, (3, 4, 5), [(0, 1)] * 3)[0]
    assert_allclose(found["delta"], counts / counts.mean() - 1, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_cell_that_leaves_the_hull_is_nan(method):
    points = np.random.default_rng(4).random((300, 3))
    machine, hull = engine(points, points, periodic=False), Delaunay(points)
    found = cells(machine, [-0.2] * 3, [1.2] * 3, (9, 9, 9), method=method)["gradient"]
    lows = np.moveaxis(np.indices((9, 9, 9)), 0, -1)
    corners = [-0.2 + (lows + shift) * 1.4 / 9 for shift in itertools.product((0, 1), repeat=3)]
    inside = np.all([hull.find_simplex(corner) >= 0 for corner in corners], axis=0)
    assert inside.any() and (np.isfinite(found[..., 0, 0]) == inside).all()
    assert np.nanmean(found[..., 0, 0]) == pytest.approx(1, abs=0.1)
