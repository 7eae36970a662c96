"""`flow.tessellation()` against scipy.spatial."""

import numpy as np
import pytest
import scattered as s
import yt
from numpy.testing import assert_allclose, assert_array_equal
from references import lattice
from scipy.spatial import ConvexHull

import yt_tessvel as tv

ARRAYS = [
    *("points", "ids", "masses", "box", "delaunay_density", "voronoi_density"),
    *("simplices", "offsets", "neighbors", "volumes"),
    *("cell_volumes", "ridge_points", "ridge_offsets", "ridge_areas"),
]
boundaries = pytest.mark.parametrize("periodic", [True, False], ids=["periodic", "open"])


def tessellate(points, box=1.0, **options):
    return tv.VelocityField.from_arrays(points, 0 * points, box, **options).tessellation()


def corners_of(cells):
    return cells.points[cells.simplices] + cells.offsets * cells.box


def is_far(diagram, vertices):
    """Whether a cell or wall reaches a box's side past the box, and so may count as unbounded."""
    return -1 in vertices or abs(diagram.vertices[vertices] / s.SIDE - 0.5).max() > 1.5


def check_neighbours(cells):
    """Each neighbour has the same face, up to a period, on its other side, and points back."""
    corners = corners_of(cells)
    faces = np.stack([np.delete(corners, k, 1) for k in range(4)], 1)
    middles = faces.mean(axis=2)
    t, k = np.nonzero(cells.neighbors >= 0)
    other = cells.neighbors[t, k]
    shifts = (middles[other] - middles[t, k, None]) / cells.box
    matches = (abs(shifts - shifts.round()).max(axis=2) < 1e-9) & (
        cells.neighbors[other] == t[:, None]
    )
    matches &= (other != t)[:, None] | (np.arange(4) != k[:, None])
    assert matches.any(axis=1).all()
    back = matches.argmax(axis=1)
    normals = np.cross(*(faces[t, k, 1:] - faces[t, k, :1]).swapaxes(0, 1))
    here = ((corners[t, k] - middles[t, k]) * normals).sum(axis=1)
    there = ((corners[other, back] - middles[other, back]) * normals).sum(axis=1)
    assert (here * there < 0).all()


@boundaries
def test_points_and_densities(periodic):
    cells = s.make_flow(periodic).tessellation()
    assert_allclose(cells.points, s.POINTS, atol=1e-12)
    assert_array_equal(cells.ids, np.arange(s.SITES))
    assert_allclose(cells.masses, s.MASSES)
    assert_allclose(cells.box, s.SIDE)
    assert_allclose(cells.delaunay_density, s.MASSES / s.site_volumes("delaunay", periodic))
    diagram, expected = s.voronoi(periodic), s.site_volumes("voronoi", periodic)
    far = [is_far(diagram, diagram.regions[k]) for k in diagram.point_region[: s.SITES]]
    expected = np.where(far & np.isinf(cells.cell_volumes), np.inf, expected)
    assert_allclose(cells.cell_volumes, expected)
    assert_allclose(cells.voronoi_density, s.MASSES / expected)


@boundaries
def test_tetrahedra(periodic):
    cells, mesh = s.make_flow(periodic).tessellation(), s.delaunay(periodic)
    middles = mesh.points[mesh.simplices].mean(axis=1)
    expected = mesh.simplices[((middles >= 0) & (middles < s.SIDE)).all(axis=1)] % s.SITES
    assert sorted(map(sorted, cells.simplices.tolist())) == sorted(map(sorted, expected.tolist()))
    assert_allclose(cells.volumes, s.volumes(corners_of(cells)), atol=1e-11)
    hull = ConvexHull(s.POINTS)
    assert cells.volumes.sum() == pytest.approx(s.SIDE**3 if periodic else hull.volume, rel=1e-12)
    assert (cells.neighbors < 0).sum() == (0 if periodic else len(hull.simplices))
    check_neighbours(cells)


@boundaries
def test_walls(periodic):
    cells, diagram = s.make_flow(periodic).tessellation(), s.voronoi(periodic)
    expected, far = {}, set()
    for pair, polygon in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True):
        if pair.min() < s.SITES:
            normal = np.subtract(*diagram.points[pair])
            flat = diagram.vertices[polygon] @ np.linalg.svd(normal[None])[2][1:].T
            key = (*sorted(pair % s.SITES), round(np.linalg.norm(normal), 6))
            expected[key] = np.inf if -1 in polygon else ConvexHull(flat).volume
            far |= {key} if is_far(diagram, polygon) else set()
    a, b = cells.points[cells.ridge_points.T]
    lengths = np.linalg.norm(b + cells.ridge_offsets * cells.box - a, axis=1)
    keys = [(*sorted(p), round(d, 6)) for p, d in zip(cells.ridge_points, lengths, strict=True)]
    assert len(set(keys)) == len(keys) and expected.keys() - far <= set(keys) <= expected.keys()
    cut = np.isinf(cells.ridge_areas) & [key in far for key in keys]
    areas = np.where(cut, np.inf, [expected[key] for key in keys])
    assert_allclose(cells.ridge_areas, areas, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("count", [1, 2, 3, 9])
@pytest.mark.parametrize("box", [1.0, (1.0, 1.3, 2.1)], ids=["cube", "brick"])
def test_a_few_particles_meet_their_own_images(count, box):
    cells = tessellate(np.random.default_rng(count).random((count, 3)) * box, box)
    volume = cells.box.prod()
    assert (cells.neighbors >= 0).all()
    check_neighbours(cells)
    assert_allclose([s.volumes(corners_of(cells)).sum(), cells.cell_volumes.sum()], volume)
    a, b = cells.points[cells.ridge_points.T]
    lengths = np.linalg.norm(b + cells.ridge_offsets * cells.box - a, axis=1)
    assert lengths @ cells.ridge_areas / 3 == pytest.approx(volume)


def test_a_lattice_has_cubic_cells():
    cells = tessellate(lattice(4) * 4, 4)
    assert_allclose(cells.cell_volumes, 1)
    assert_allclose(cells.ridge_areas, np.ones(3 * 64))
    assert cells.volumes.min() > 0.16
    check_neighbours(cells)


@pytest.mark.slow
def test_many_blocks_in_a_slab_that_is_not_at_the_origin():
    rng = np.random.default_rng(0)
    points, ids = rng.random((20_000, 3)) - [3, 0.5, 0], rng.permutation(20_000) + 7
    box = [[-3, -2], [-0.5, 0.5], [0, 1]]
    cells = tessellate(points, box, ids=ids, periodic=(True, True, False), workers=2)
    assert_allclose(cells.points, points[np.argsort(ids)], atol=1e-12)
    assert_allclose(cells.volumes, s.volumes(corners_of(cells)), atol=1e-15)
    assert 0.99 < cells.volumes.sum() < 1 and not cells.offsets[..., 2].any()
    check_neighbours(cells)


def test_the_arrays_are_read_only_and_outlive_later_calls():
    flow = s.make_flow(False)
    cells, expected = flow.tessellation(), s.make_flow(False).tessellation()
    for method in ("voronoi", "delaunay"):
        flow.at(s.CENTRES, (2, "kpc"), method=method, fields=["temperature", "density"])
    del flow
    for name in ARRAYS:
        assert_array_equal(getattr(cells, name), getattr(expected, name))
        with pytest.raises(ValueError, match="read-only"):
            getattr(cells, name)[0] = 0


def test_a_snapshots_arrays_are_in_the_files_units(snapshots):
    ds = yt.load(snapshots / "gadget4" / "lcdm32_z1.hdf5")
    cells, data = tv.VelocityField(ds).tessellation(), ds.all_data()
    order = np.argsort(data["PartType1", "particle_index"].d)
    assert_array_equal(cells.ids, data["PartType1", "particle_index"].d[order])
    positions = data["PartType1", "particle_position"].to_value("code_length")
    assert_allclose(cells.points, positions[order], atol=1e-9)
    assert_allclose(cells.masses, data["PartType1", "particle_mass"].to_value("code_mass"))
    assert cells.cell_volumes.sum() == pytest.approx(100**3, rel=1e-12)
