"""The overlap kernels against the plain formula in 60-digit arithmetic, and closed forms."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from yt_tessvel._geometry.delaunay.walls import Walls
from yt_tessvel._geometry.overlap import culling
from yt_tessvel._geometry.overlap.tet_overlap import add_tetrahedra
from yt_tessvel._geometry.overlap.wall_overlap import add_walls

mp = mpmath.mp.clone()
mp.dps = 60
precise = np.vectorize(mp.mpf, otypes=[object])


def polygon_in_unit_ball(corners, normal):
    """H, the area inside, and the solid angle of the rest, edge by edge."""
    height = corners[0] @ normal
    h, area, solid = abs(height), 0, 0
    rho2 = max(1 - h * h, 0)
    for a, b in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        along = (b - a) / mp.sqrt((b - a) @ (b - a))
        d, s1, s2 = a @ np.cross(along, normal), a @ along, b @ along
        c = mp.sqrt(max(rho2 - d * d, 0))
        t1, t2 = min(max(-c, s1), s2), min(max(c, s1), s2)
        area += d * (t2 - t1) / 2
        for u, w in ((s1, t1), (t2, s2)):
            ru, rw = (mp.sqrt(h * h + d * d + s * s) for s in (u, w))
            phi = mp.atan2(d * (w - u), d * d + u * w)
            area += rho2 * phi / 2
            solid += 2 * mp.atan2(d * (w - u), (ru + h) * (rw + h) + d * d + u * w)
            solid -= phi * max(1 - h, 0)
    return height, area, solid


def true_fraction(tet, centre, radius):
    tet, total = (precise(tet) - precise(centre)) / radius, 0
    volume = (tet[1] - tet[0]) @ np.cross(tet[2] - tet[0], tet[3] - tet[0]) / 6
    for face in ([1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]):
        normal = np.cross(tet[face[1]] - tet[face[0]], tet[face[2]] - tet[face[0]])
        height, area, solid = polygon_in_unit_ball(tet[face], normal / mp.sqrt(normal @ normal))
        total += (height * area + mp.sign(height) * solid) / 3
    return float(total / volume)


def run(kernel, shapes, box, centres, radius):
    """The sums of one element's weights in each ball, with nothing culled."""
    count = len(centres)
    spheres = np.c_[np.array(centres, float), np.broadcast_to(radius, count)]
    balls = culling.Balls(spheres, culling.zero_rows(count, 4))
    listed = np.pad(np.arange(count, dtype=np.uint32), (0, 8))
    box = np.r_[box.min(axis=0), box.max(axis=0)][None]
    kernel(*shapes, balls, culling.Cuts(box, np.array([0, count]), listed))
    return balls.sums[:, :4]


def shares(tet, centres, radius=1.0, with_moments=True):
    """The fraction in each ball, then the first moment about the centroid over the volume."""
    tet, rows = np.array(tet, float), culling.zero_rows(4, 4)
    rows[:, :4] = np.eye(4)
    order = [0, 1, 2, 3] if np.linalg.det(tet[1:] - tet[0]) > 0 else [1, 0, 2, 3]
    shapes = tet, np.array([order], np.uint32), rows[:1], rows[1:] if with_moments else None
    return run(add_tetrahedra, shapes, tet, centres, radius)


def fractions(tet, centres, radius=1.0):
    return shares(tet, centres, radius, with_moments=False)[:, 0]


def near_the_sphere(random, count, size):
    directions = random.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions + 0.3 * size * random.normal(size=(count, 3))


@pytest.mark.parametrize("size", [1e-3, 0.1, 0.5, 2, 30])
def test_ordinary_tetrahedra(size):
    random, cut = np.random.default_rng(1), 0
    for _ in range(4):
        tet, centres = size * random.normal(size=(4, 3)), near_the_sphere(random, 16, size)
        expected = np.array([true_fraction(tet, centre, 1) for centre in centres])
        assert_allclose(fractions(tet, centres), expected, atol=1e-14 / min(size, 1) ** 3 + 1e-13)
        cut += np.count_nonzero((expected > 1e-9) & (expected < 1 - 1e-9))
    assert cut >= 5


@pytest.mark.parametrize("size", [1e-3, 0.03, 0.3])
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 1e-3), (1, 0.02, 0.02)])
def test_simple_cuts_round_in_proportion_to_the_size_with_a_radius_for_each_ball(size, shape):
    random = np.random.default_rng(3)
    for _ in range(2):
        turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
        tet, radii = size * (random.normal(size=(4, 3)) * shape) @ turn, random.uniform(1, 2, 12)
        centres = near_the_sphere(random, 12, size) * radii[:, None]
        expected = [true_fraction(tet, *ball) for ball in zip(centres, radii, strict=True)]
        volume = abs(np.linalg.det(tet[1:] - tet[0])) / 6
        longest = np.linalg.norm(tet - tet[:, None], axis=2).max()
        errors = abs(fractions(tet, centres, radii) - expected) * volume
        assert (errors < 20 * np.finfo(float).eps * radii**2 * longest).all()


@pytest.mark.parametrize("size", [0.05, 0.3, 2])
def test_first_moments_are_the_derivative_of_the_volume(size):
    """Both ∂V/∂c and ∂/∂R of the first moment about the centre c are ∮n dS, for R = 1."""
    random, step = np.random.default_rng(4), 1e-6
    tet, centres = size * random.normal(size=(4, 3)), near_the_sphere(random, 300, size)

    def about_centres(radius):
        found = shares(tet, centres, radius)
        return found[:, 1:] + found[:, :1] * (tet.mean(axis=0) - centres)

    moved = [fractions(tet, centres + d) - fractions(tet, centres - d) for d in step * np.eye(3)]
    grown = about_centres(1 + step) - about_centres(1 - step)
    assert np.count_nonzero(grown[:, 0]) > 50
    assert_allclose(grown, np.transpose(moved), atol=1e-4 * step)


@pytest.mark.parametrize("thickness", [1e-4, 1e-8, 1e-12, 1e-16])
@pytest.mark.parametrize("size", [0.02, 0.7])
def test_a_sliver_counts_as_if_the_sphere_were_right_to_seven_digits(thickness, size):
    random = np.random.default_rng(2)
    for _ in range(3):
        turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
        square = np.c_[[0, 1, 1, 0], [0, 0, 1, 1], thickness * random.normal(size=4)]
        tet, centres = size * square @ turn, near_the_sphere(random, 12, size)
        expected = [true_fraction(tet, centre, 1) for centre in centres]
        assert_allclose(
            [fractions(tet, [centre])[0] for centre in centres], expected, atol=3e-7 / size
        )


@pytest.mark.parametrize("radius", [0.5, 1.0, 2**0.5])
def test_centres_on_corners_edges_faces_and_tangents(radius):
    tet = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]
    centres = (np.array(list(np.ndindex(5, 4, 4))) - 1) / 2
    expected = [true_fraction(np.array(tet, float), centre, radius) for centre in centres]
    assert_allclose([fractions(tet, [c], radius)[0] for c in centres], expected, atol=1e-13)


@pytest.mark.parametrize("stride", [1, 1024])  # with 1024, all the vertices have the same hash
def test_unequal_tetrahedra_of_one_leaf_and_spheres_that_graze_their_edges(stride):
    random = np.random.default_rng(stride)
    corners = random.normal(size=(9, 3)) * np.geomspace(1e-3, 0.3, 9)[:, None]
    tets = np.array([np.arange(k, k + 4) for k in range(6)])
    volumes = np.linalg.det(corners[tets[:, 1:]] - corners[tets[:, :1]]) / 6
    tets[volumes < 0] = tets[volumes < 0][:, [1, 0, 2, 3]]
    a, b = corners[:-1].repeat(5, axis=0), corners[1:].repeat(5, axis=0)
    away = np.cross(b - a, random.normal(size=a.shape))
    depths = ((b - a) ** 2).sum(axis=1) / 8 * random.random(len(a))  # both ends stay outside
    centres = (a + b) / 2 + away * ((1 - depths) / np.linalg.norm(away, axis=1))[:, None]
    points, weights = np.zeros((9 * stride, 3)), culling.zero_rows(len(tets), 4)
    points[::stride], weights[:, :4] = corners, random.random((6, 4)) * abs(volumes)[:, None]
    shapes = points, (tets * stride).astype(np.uint32), weights, None
    expected = [[true_fraction(corners[tet], centre, 1) for tet in tets] for centre in centres]
    found = run(add_tetrahedra, shapes, corners, centres, 1.0)
    assert_allclose(
        found, expected @ weights[:, :4], rtol=0, atol=20 * np.finfo(float).eps
    )  # as volumes


def test_a_ball_inside_and_an_octant():
    tet = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
    for radius in (0.1, 1e-10):
        found = fractions(tet, [[0.2, 0.2, 0.2], [0, 0, 0], [0.3, 0.3, 0], [0.5, 0, 0]], radius)
        balls = found / 6 / (4 / 3 * np.pi * radius**3)
        assert_allclose(balls, [1, 1 / 8, 1 / 2, 1 / 4], rtol=1e-15 / radius + 1e-14)


@pytest.mark.parametrize(
    ("sides", "size"), [(3, 0.2), (6, 0.02), (4, 1), (5, 40), (23, 0.7), (200, 1.1)]
)
def test_walls(sides, size):
    random = np.random.default_rng(sides)
    angles = np.sort(random.random(sides)) * 2 * np.pi
    corners = np.c_[size * np.cos(angles), size * np.sin(angles), np.full(sides, 0.25)]
    centres = np.concatenate([random.normal(size=(12, 3)) * 0.6, corners[:2], [[0, 0, 1.25]]])
    centres = np.concatenate([near_the_sphere(random, 16, size) + np.array([0, 0, 0.25]), centres])
    area = np.cross(corners, np.roll(corners, -1, axis=0))[:, 2].sum() / 2
    pair, starts = np.array([[0, 1]], np.uint32), np.array([0, sides])
    walls = Walls(pair, starts, corners, np.array([area]), np.zeros((1, 6)))
    sites = np.array([[0, 0, 0], [0, 0, 0.5]])
    weights = culling.zero_rows(1, 4)
    weights[0, 0] = area
    found = run(add_walls, (sites, walls, weights), corners, centres, 1.0)[:, 0]
    up = np.array([0, 0, 1])
    expected = [float(polygon_in_unit_ball(precise(corners) - precise(c), up)[1]) for c in centres]
    assert_allclose(found, expected, atol=1e-14 * (1 + size))
