"""The periodic tessellation against scipy, exact arithmetic and known constants."""

import numpy as np
import pytest
from references import Notes, engine, lattice, tiled
from scipy.spatial import ConvexHull, Delaunay
from validity import assert_valid, corners

from yt_tessvel._estimators import tessellation


def as_set(tets):
    """Each tetrahedron as its corners, moved so that the lowest is in the first period."""
    return {tuple(sorted(map(tuple, tet))) for tet in np.round(tets, 9).tolist()}


@pytest.fixture
def tiny_blocks(monkeypatch):
    for name in ("LARGEST_BLOCK", "SMALL_BLOCK", "PATCH"):
        monkeypatch.setattr(tessellation, name, 40)


@pytest.mark.slow
@pytest.mark.parametrize("box", [(1, 1, 1), (3, 0.7, 1.3)])
def test_the_tetrahedra_are_scipys(box, tiny_blocks):
    tess = engine(np.random.default_rng(1).random((400, 3)) * box, box=box).tessellation()
    images = tiled(tess.points, tess.box)
    theirs = Delaunay(images).simplices
    lowest = np.take_along_axis(theirs, images[theirs, 0].argmin(axis=1)[:, None], 1)[:, 0]
    assert as_set(corners(tess)) == as_set(images[theirs[lowest < 400]])


def test_open_boundaries_give_scipys_tetrahedra_and_hull(tiny_blocks):
    points = np.random.default_rng(2).random((500, 3))
    tess = engine(points, periodic=False).tessellation()
    assert as_set(corners(tess)) == as_set(tess.points[Delaunay(points).simplices])
    assert tess.volumes.sum() == pytest.approx(ConvexHull(points).volume, rel=1e-13)


def test_a_slab_is_filled_between_its_outermost_particles(tiny_blocks):
    points = np.random.default_rng(3).random((200, 3))
    tess = engine(points, periodic=(True, True, False)).tessellation()
    assert_valid(tess, (True, True, False))
    assert tess.volumes.sum() == pytest.approx(np.ptp(points[:, 2]), rel=1e-13)


def test_the_poisson_constants():
    count = 40_000
    tess = engine(np.random.default_rng(4).random((count, 3))).tessellation()
    assert len(tess.simplices) / count == pytest.approx(24 * np.pi**2 / 35, rel=2e-3)
    assert 2 * len(tess.ridge_points) / count == pytest.approx(48 * np.pi**2 / 35 + 2, rel=2e-3)
    assert tess.volumes.sum() == pytest.approx(1, rel=1e-13)
    assert tess.cell_volumes.sum() == pytest.approx(1, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_a_perfect_lattice_has_no_flat_tetrahedra_and_cubic_cells(n, tiny_blocks):
    tess = engine(lattice(n)).tessellation()
    assert_valid(tess)
    assert tess.cell_volumes == pytest.approx(n**-3.0, rel=1e-12)
    assert tess.ridge_areas == pytest.approx(np.full(3 * n**3, n**-2.0), rel=1e-12)


def test_ties_are_broken_alike_in_any_blocks_and_order(monkeypatch):
    whole = as_set(corners(engine(lattice(8)).tessellation()))
    for name in ("LARGEST_BLOCK", "PATCH"):
        monkeypatch.setattr(tessellation, name, 30)
    shuffled = np.random.default_rng(5).permutation(lattice(8))
    assert as_set(corners(engine(shuffled, workers=3).tessellation())) == whole


@pytest.mark.parametrize("box", [(1, 1, 1), (1, 1 / 64, 1 / 8)])
def test_two_particles_are_enough(box):
    assert_valid(engine(np.array([[0.1, 0.2, 0.3], [0.6, 0.9, 0.5]]) * box, box=box).tessellation())


@pytest.mark.slow
def test_a_zoom_has_ghosts_across_its_voids(tiny_blocks):
    random = np.random.default_rng(6)
    points = np.concatenate([random.random((6, 3)), 0.999 + 1e-3 * random.normal(size=(300, 3))])
    assert_valid(engine(points).tessellation())


def test_coincident_particles_become_one():
    points = np.random.default_rng(7).random((20, 3))
    points[0], notes = 0, Notes()
    more = np.concatenate([points, points[:5], [[1, 1, -1]]])
    tess = engine(more, reporter=notes).tessellation()
    assert tess.masses.tolist() == [3, 2, 2, 2, 2] + [1] * 15
    assert notes.has("6 particles coincide")
