"""The kernels that fill a mesh, against scipy's interpolation and splines, and exact moments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, LinearNDInterpolator
from scipy.spatial import Delaunay

from yt_tessvel._geometry.mesh.deposit import (
    Axes,
    gauss_rules,
    point_masses,
    spreader,
    widen_ranges,
)
from yt_tessvel._geometry.mesh.raster import Samples, View, sample_tetrahedra

#: A mesh of 5 by 4 by 6 nodes that wraps along x, is part of a period along y, and is open along z.
AXES = Axes((0.1, 0.8, 0.2), (0.2, 0.1, 0.1), (1.0, 1.0, 0.0), (5.0, 0.0, 0.0))
SHAPE = (5, 4, 6)


def test_tetrahedra_give_each_node_within_them_once():
    random, shape = np.random.default_rng(0), (7, 23, 11)
    points, values = random.random((60, 3)), random.normal(size=(60, 2))
    tets = Delaunay(points).simplices.astype(np.uint32)
    flipped = np.linalg.det(points[tets[:, 1:]] - points[tets[:, :1]]) < 0
    tets[flipped] = tets[flipped][:, [1, 0, 2, 3]]
    view = View((0.51, 0.52, 0.53), (7.0, 23.0, 11.0), (-99.0,) * 3, (99.0,) * 3, shape)
    given = points, tets, values, np.array([1.0, 0.0]), view
    count = sample_tetrahedra(*given, Samples.allocate(3, 2))
    out = Samples.allocate(count, 2)
    assert sample_tetrahedra(*given, out) == count
    nodes = (np.indices(shape).reshape(3, -1).T / shape + view.origin) % 1
    expected = LinearNDInterpolator(points, values)(nodes) - [1, 0]
    found = out.nodes[:count].astype(int)
    assert_array_equal(np.sort(found), np.flatnonzero(np.isfinite(expected[:, 0])))
    assert_allclose(out.values[:, :count].T, expected[found], atol=1e-6)


@pytest.mark.parametrize("order", [2, 4])
def test_points_are_spread_by_a_b_spline(order):
    random = np.random.default_rng(1)
    points, amounts = random.random((200, 3)), random.random(200)
    spline = BSpline.basis_element(np.arange(order + 1) - order / 2, extrapolate=False)
    x, y, z = (points - AXES.origin).T[..., None]
    away = (x / 0.2 - np.arange(5) + 2.5) % 5 - 2.5, y % 1 / 0.1 - np.arange(4), z / 0.1 - range(6)
    expected = np.einsum("p,pi,pj,pk->ijk", amounts, *(np.nan_to_num(spline(d)) for d in away))
    slab = np.zeros((2, 4, 6))
    spreader(order)(points, amounts, AXES, slab, 3)
    assert_allclose(slab, expected[3:], atol=1e-12)


def test_each_cell_gets_the_range_of_its_points():
    points, vectors = np.random.default_rng(2).random((2, 900, 3))
    cells = np.floor((points - AXES.origin) % (1, 1, 99) / AXES.steps).astype(int)
    found, expected = np.full((2, *SHAPE, 6), -np.inf)
    inside = (cells < SHAPE).all(axis=1)
    np.maximum.at(expected, tuple(cells[inside].T), np.hstack([vectors, -vectors])[inside])
    widen_ranges(points, vectors, AXES, found, 0)
    assert_array_equal(found, expected)


@pytest.mark.parametrize("limits", [(99, 99, 99), (0, 99, 99), (0, 0, 99), (0.01, 0.05, 0.2)])
def test_point_masses_keep_a_tetrahedrons_mass_and_its_centre(limits):
    corners = np.random.default_rng(3).random((1, 4, 4))
    everywhere = Axes((0.0,) * 3, (0.1,) * 3, (1.0,) * 3, (10.0,) * 3), np.full(3, 10)
    given = corners, np.array(limits, float), gauss_rules(), *everywhere
    out = np.empty((point_masses(*given, np.empty((0, 4))), 4))
    point_masses(*given, out)
    places, masses = corners[0, :, :3], corners[0, :, 3]
    assert out[:, 3].sum() == pytest.approx(masses.mean())
    # The mean of λ_i λ_j over a tetrahedron is (1 + δ_ij) / 20.
    assert_allclose(out[:, 3] @ out[:, :3], (masses + masses.sum()) @ places / 20)
