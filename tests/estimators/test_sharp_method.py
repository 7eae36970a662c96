"""The sharp method: exact for linear flows, closer to known flows, and the same in any blocks."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from references import engine, lattice, measure
from scipy.spatial import Delaunay
from scipy.special import spherical_jn
from validity import awkward_points

from yt_tessvel._estimators import tessellation
from yt_tessvel._estimators.methods import METHODS, sharp
from yt_tessvel._estimators.particles.store import VELOCITY
from yt_tessvel._estimators.request import Grid
from yt_tessvel._geometry.delaunay.triangulation import FlatError

SLOPES = np.array([[0.3, -1.1, 0.7], [2.0, 0.4, -0.6], [0.1, 0.9, -1.5]])
CENTRES = np.random.default_rng(1).random((40, 3))


def blocks_of(size):
    return patch.multiple(tessellation, LARGEST_BLOCK=size, SMALL_BLOCK=size, PATCH=size)


def scattered(count, seed=0):
    return np.random.default_rng(seed).random((count, 3))


def corrected(machine):
    """The sites, and their corrected velocities."""
    loaded = machine._particles(())
    whole, sites = loaded.tessellation, np.arange(loaded.sites.total)
    names = loaded.estimator(METHODS["sharp"]).stored_columns(whole, VELOCITY, None)
    values = np.column_stack([whole.column(name, sites) for name in names])
    return whole.particles.tree.points * loaded.space.unit, values


def zoom():
    inner = [0.5 + (scattered(300, level) - 0.5) * 0.03**level for level in (1, 2, 3)]
    return np.vstack([scattered(300), *inner])


@pytest.mark.parametrize(
    "points",
    [scattered(900), lattice(9), lattice(9) + 1e-9 * scattered(729), zoom(), scattered(900) ** 6],
    ids=["random", "lattice", "nearly a lattice", "zoom", "crowded at the edges"],
)
def test_a_linear_flow_is_exact_out_to_the_open_edges(points):
    machine = engine(points, points @ SLOPES.T + [5, -3, 0], periodic=False)
    sites, values = corrected(machine)
    assert_allclose(values, sites @ SLOPES.T + [5, -3, 0], atol=1e-12, rtol=0)
    found = measure(machine, np.array([[0.2, 0.2, 0.2]]), 0.02, method="sharp")
    assert_allclose(found["gradient"][0], SLOPES, atol=1e-10)


def by_the_formulas(points, velocities):
    """The corrected velocities as docs/accuracy.md defines them, on scipy's tessellation."""
    tets, around = Delaunay(points).simplices, np.zeros((len(points),) * 2)
    volumes = abs(np.linalg.det(points[tets[:, 1:]] - points[tets[:, :1]])) / 6
    np.add.at(around, (tets[:, :, None], tets[:, None, :]), volumes[:, None, None])
    size = np.cbrt(around.diagonal() / 4)
    np.fill_diagonal(around, 0)

    def edges(i):
        j = np.flatnonzero(around[i])
        steps, changes = points[j] - points[i], velocities[j] - velocities[i]
        return j, steps, changes, np.linalg.norm(steps, axis=1), np.linalg.norm(changes, axis=1)

    def misfits(steps, changes, weights):
        root = np.sqrt(weights)[:, None]
        return steps @ np.linalg.lstsq(root * steps, root * changes, rcond=None)[0] - changes

    slope, rough, result = np.empty(len(points)), np.empty(len(points)), velocities.copy()
    for i in range(len(points)):
        j, steps, changes, length, kick = edges(i)
        w = around[i, j] / length**2
        slope[i] = np.sqrt(w @ kick**2 / (w @ length**2))
        rough[i] = np.sqrt(np.sum(w @ misfits(steps, changes, w) ** 2) / (w @ kick**2) + 0.003)
    for i in range(len(points)):
        j, steps, changes, length, kick = edges(i)
        x = 240 * (size[j] * slope[i] / (length * slope[j])) ** 4 * rough[j] ** 2
        odds = 0.7 * rough[i] * (length * kick * rough[j] / (size[j] ** 2 * slope[j])) ** 3
        jump = odds / (1 + odds)
        shared = misfits(steps, changes, (x + 0.018) / (1 + 0.018 * x)) * around[i, j, None] / 40
        result[i] += (0.77 + 1.64 * jump) @ shared / size[i] ** 3
        result[j] += (5 * jump / size[j] ** 3)[:, None] * shared
    return result


def test_the_kernels_follow_the_documented_formulas():
    def flow(x):
        return np.sin(5 * x[:, ::-1]) + (x[:, :1] > 0.5)

    with blocks_of(64):
        sites, values = corrected(engine(scattered(300), flow(scattered(300)), periodic=False))
    assert_allclose(values, by_the_formulas(sites, flow(sites)), atol=2e-6)
    assert abs(values - flow(sites)).max() > 0.1


def theta_errors(points, velocities, radius, truth):
    machine = engine(points, velocities)
    for method in ("delaunay", "sharp"):
        found = measure(machine, CENTRES, radius, method=method)["gradient"]
        yield np.linalg.norm(np.einsum("nii->n", found) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("points", [scattered(12**3), lattice(12)], ids=["random", "lattice"])
def test_most_of_the_error_from_curvature_goes(points):
    k, radius = 2 * np.pi, 0.2
    truth = k * np.cos(k * CENTRES).sum(axis=1) * 3 * spherical_jn(1, k * radius) / (k * radius)
    plain, sharpened = theta_errors(points, np.sin(k * points), radius, truth)
    assert sharpened < 0.4 * plain


@pytest.mark.parametrize(("amplitude", "gain"), [(0.5, 0.5), (0.9, 0.9), (1.8, 0.5)])
def test_pancakes_come_closer_to_the_mean_of_their_streams(amplitude, gain):
    def shift(q):
        return -amplitude * np.sin(2 * np.pi * q) / (2 * np.pi)

    fine, radius = (np.arange(400_000) + 0.5) / 400_000, 0.15
    bins = ((fine + shift(fine)) % 1 * 2000).astype(int)
    mean = np.bincount(bins, shift(fine)) / np.bincount(bins)
    offsets = ((np.arange(2000) + 0.5) / 2000 - CENTRES[..., None] + 0.5) % 1 - 0.5
    # By parts: the ball's cross-section falls off as R² − x².
    truth = (1.5 / radius**3 * offsets * (abs(offsets) < radius) * mean).mean(axis=2).sum(axis=1)
    start = scattered(20**3)
    plain, sharpened = theta_errors((start + shift(start)) % 1, shift(start), radius, truth)
    assert sharpened < gain * plain


def clumpy():
    start = scattered(3000)
    shift = -0.25 * np.sin(2 * np.pi * start)
    return (start + shift) % 1, shift


@pytest.mark.parametrize("periodic", [True, (True, False, False)])
def test_blocks_workers_and_units_do_not_matter(periodic):
    points, velocities = clumpy()
    whole = measure(engine(points, velocities, periodic=periodic), CENTRES, 0.1, method="sharp")
    with blocks_of(200):
        machine = engine(3 * points, 3e5 * velocities + 1e5, 3, periodic, workers=3)
        parts = measure(machine, 3 * CENTRES, 0.3, method="sharp")
    assert_allclose(parts["gradient"] / 1e5, whole["gradient"], atol=1e-11)


def test_particle_fields_are_corrected_as_the_velocity_is():
    points, velocities = clumpy()
    columns = {f"c{k}": velocities[:, k % 3] * (k + 1) for k in range(4)}
    machine = engine(points, velocities, columns=columns)
    found = measure(machine, CENTRES, 0.1, "density", method="sharp", columns=tuple(columns))
    for k, name in enumerate(columns):
        expected = (k + 1) * found["gradient"][:, k % 3]
        assert_allclose(found[f"gradient:{name}"], expected, atol=1e-11)
    assert_allclose(found["density"], measure(machine, CENTRES, 0.1, "density")["density"])


@pytest.mark.slow
def test_a_small_region_is_corrected_by_itself():
    points = scattered(30_000)
    velocities = np.sin(40 * points[:, ::-1])
    corners = [(0.98, 0.3, 0.3), (0.5, 0.6, 0.7)]
    grids = [Grid(corner, tuple(np.add(corner, 0.03)), (3, 3, 3)) for corner in corners]
    whole = engine(points, velocities)
    expected = [measure(whole, grid, 0.02, method="sharp")["gradient"] for grid in grids]
    with blocks_of(128), patch.object(sharp, "FEW_SITES", 0):
        machine = engine(points, velocities)
        for grid, gradient in zip(grids, expected, strict=True):
            found = measure(machine, grid, 0.02, method="sharp")
            assert_allclose(found["gradient"], gradient, atol=1e-10)
            if grid is grids[0]:
                assert len(machine._loaded.tessellation.kept) < 200  # of 256


@pytest.mark.slow
@settings(max_examples=60)
@given(awkward_points(), st.sampled_from([True, False, (True, False, True)]), st.booleans())
def test_awkward_points_get_moderate_corrections(points, periodic, at_rest):
    velocities = scattered(len(points)) * (not at_rest)
    try:
        with blocks_of(32):
            _, values = corrected(engine(points.clip(0, 1), velocities, periodic=periodic))
    except FlatError:
        assert periodic is not True
    else:
        assert abs(values).max() <= (0 if at_rest else 20)
