"""The phase-space sheet against analytic flows and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sheet_flows import (
    BASES,
    STREAM_FIELDS,
    K,
    brute_force,
    flow_of,
    lattice,
    pancake_in_balls,
    rms,
    sheet_at,
    sheet_grid,
    waves,
    zeldovich,
)

import yt_tessvel as tv

POINTS = np.random.default_rng(1).random((2000, 3))


def pancake(planes):
    q = lattice((planes, 4, 4))
    return flow_of(q, waves(q))


@pytest.fixture(scope="module")
def crossed():
    """A crossed Zel'dovich flow of 20³ particles: its displacements, and its field."""
    moves = zeldovich(lattice(20), 1.6)
    return moves, flow_of(lattice(20), moves)


@pytest.mark.slow
def test_values_at_points_are_the_sums_over_all_tetrahedra(crossed):
    velocities = crossed[0] + np.random.default_rng(0).normal(3, 0.1, crossed[0].shape)
    found = sheet_at(flow_of(lattice(20), crossed[0], velocities), POINTS[:200])
    streams, density, velocity, dispersion = brute_force(20, crossed[0], velocities, POINTS[:200])
    assert streams.max() >= 3
    assert_array_equal(found["streams"], streams)
    assert_allclose(found["density"], density, rtol=1e-9)
    assert_allclose(found["v"], velocity, rtol=1e-10)
    assert_allclose(found["stream_dispersion"], dispersion, atol=1e-9)


def test_the_pancake_converges_to_its_analytic_values():
    line = np.column_stack([(np.arange(20000) + 0.5) / 20000, POINTS[:, 1:].repeat(10, axis=0)])
    for planes in (32, 128, 512, 2048):
        flow = pancake(planes)
        centre = sheet_at(flow, [0, 0.3, 0.5])
        found = centre["density"], (K * centre["stream_dispersion"]) ** 2, centre["G"][0, 0]
        assert_allclose(found, [2.73269, 1.69190, 2.09940], rtol=8 / planes)
        streams = sheet_at(flow, line, fields=["streams"])["streams"]
        assert set(streams) == {1, 3}
        assert np.mean(streams == 3) == pytest.approx(0.16390, abs=1e-4 + 5 / planes**2)


def test_the_gradient_at_a_point_is_the_slope_of_the_mean_velocity():
    """Here the streams' own gradients are far from it, and none of its components vanishes."""
    q, turn = lattice(64), np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    moves = waves(q) + 0.02 * np.sin(K * q @ turn)
    flow, points = flow_of(q, moves), POINTS[:30] * (0.02, 1, 1) - (0.01, 0, 0)
    at_points, nearby = sheet_at(flow, points), sheet_at(flow, points, 0.03, fields=())
    assert set(at_points["streams"]) == {3}
    assert rms(at_points["G"] - nearby["G"]) < 0.15 * rms(nearby["G"])


def test_crossed_waves_have_powers_of_three_streams_and_no_vorticity():
    q = lattice(24)
    flow = flow_of(q, waves(q, (1.8, 1.8, 1.8)))
    found = sheet_at(flow, 0.4 * POINTS - 0.2)
    assert set(found["streams"]) == {1, 3, 9, 27}
    assert found["vorticity_magnitude"].max() < 1e-9 * rms(found["G"])
    balls = sheet_at(flow, 0.4 * POINTS[:20] - 0.2, 0.1, fields=())
    assert rms(balls["vorticity_magnitude"]) < 0.015 * rms(balls["divergence"])


@pytest.mark.parametrize("kind", BASES)
def test_an_unperturbed_lattice_has_one_stream_also_on_faces_edges_and_corners(kind):
    q = lattice(4, kind)
    found = sheet_at(flow_of(q, 0 * q), lattice(16))
    assert_array_equal(found["streams"], 1)
    assert_allclose(found["density"], 1, rtol=1e-12)


def test_the_streams_are_odd_where_points_lie_on_folded_and_flat_tetrahedra():
    q = lattice(16)
    moves = np.rint(zeldovich(q, 2.0, highest=2) * 16) / 16  # many particles share a site
    streams = sheet_at(flow_of(q, moves, initial=q), lattice(32), fields=["streams"])["streams"]
    assert streams.max() > 3 and (streams % 2 == 1).all()


@pytest.mark.slow
def test_balls_in_the_pancake_meet_the_tolerance_and_report_their_error():
    centres = POINTS[:120] * (0.5, 1, 1) - (0.25, 0, 0)
    streams, density, velocity, dispersion, slope = pancake_in_balls(32, centres[:, 0], 0.1)
    flow = pancake(32)
    found = sheet_at(flow, centres, 0.1)
    assert_allclose(found["streams"], streams, rtol=3e-4)
    assert_allclose(found["density"], density, rtol=3e-3)
    assert rms(found["v"][:, 0] - velocity) < 0.01 * rms(velocity)
    assert rms(found["stream_dispersion"] - dispersion) < 0.01 * rms(dispersion)
    for tolerance in (0.03, 0.004):
        result = flow.at(centres, (0.1, "code_length"), method="sheet", tolerance=tolerance)
        error = rms(result["velocity_divergence"].d - slope) / rms(slope)
        assert error < tolerance
        assert 2 / 3 < result.provenance["errors"]["theta"] / error < 3 / 2


def test_each_point_may_have_its_own_radius():
    radii, centres = np.array([0.05, 0.1, 0.2, 0.0]), POINTS[:4] * (0.1, 1, 1)
    found = sheet_at(pancake(32), centres, radii)
    for i, radius in enumerate(radii[:3]):
        streams, *_, slope = pancake_in_balls(32, centres[i : i + 1, 0], radius)
        assert found["streams"][i] == pytest.approx(streams[0], rel=3e-4)
        assert found["divergence"][i] == pytest.approx(slope[0], abs=0.02)
    assert found["streams"][3] == 3


@pytest.mark.slow
def test_a_grid_through_the_pancake_needs_no_fine_mesh():
    q = lattice(16)
    found, made = sheet_grid(flow_of(q, waves(q)), 0.15, 24, ["stream_dispersion"])
    *_, dispersion, slope = pancake_in_balls(16, (np.arange(24) + 0.5) / 24, 0.15)
    assert made["path"] == "fft" and made["mesh"] < 150
    assert rms(found["divergence"] - slope[:, None, None]) < 0.01 * rms(slope)
    assert rms(found["stream_dispersion"] - dispersion[:, None, None]) < 0.01 * rms(dispersion)
    assert rms(found["G"] - found["G"].swapaxes(-1, -2)) < 1e-5


@pytest.mark.slow
def test_a_mesh_agrees_with_the_spheres(crossed):
    found, made = sheet_grid(crossed[1], 0.15, 16, ["velocity", "stream_dispersion"])
    assert made["path"] == "fft" and made["tolerance"] == 0.01
    cells = np.random.default_rng(0).integers(16, size=(100, 3))
    balls = sheet_at(crossed[1], (cells + 0.5) / 16, 0.15, tolerance=0.003)
    # A mesh is held to θ's error, which is in three of the gradient's nine components.
    limits = {"divergence": 0.01, "G": 0.01 * 3**0.5, "v": 0.01, "stream_dispersion": 0.01}
    for name, limit in limits.items():
        assert rms(found[name][tuple(cells.T)] - balls[name]) < limit * rms(balls[name]), name


def test_a_flow_that_is_linear_in_a_ball_is_exact_there():
    q, gradient = lattice(16), np.random.default_rng(0).normal(size=(3, 3))
    moves = zeldovich(q, 0.5)
    flow = flow_of(q, moves, (q + moves) @ gradient.T + 100)
    for radius in (0, 0.1):
        found = sheet_at(flow, 0.4 + 0.2 * POINTS[:5], radius)
        assert_allclose(found["G"] - gradient, 0, atol=1e-10)
        assert_allclose(found["v"], (0.4 + 0.2 * POINTS[:5]) @ gradient.T + 100, rtol=1e-12)
        assert_array_equal(found["stream_dispersion"], 0)


def test_a_flow_with_no_divergence_or_no_motion_does_not_refine_for_ever():
    q = lattice(8)
    shear = np.sin(K * q[:, [1, 2, 0]])
    assert rms(sheet_at(flow_of(q, 0 * q, shear), POINTS[:20], 0.2)["divergence"]) < 0.003
    assert_array_equal(sheet_at(flow_of(q, 0 * q, 0 * q + 0.7), POINTS[:20], 0.2)["G"], 0)


def test_a_tolerance_out_of_reach_is_refused():
    with pytest.raises(ValueError, match="give a larger tolerance"):
        sheet_at(pancake(32), [0.05, 0, 0], 0.1, tolerance=1e-9)


def cell_means(flow, dims):
    grid = flow.covering_grid(dims=dims, method="sheet", window="cell", fields=STREAM_FIELDS[:2])
    return grid["tessvel", "density"].d, grid["tessvel", "streams"].d


@pytest.mark.parametrize("kind", BASES)
def test_cells_add_up_to_the_mass(kind):
    q = lattice(10, kind)
    masses = np.random.default_rng(0).uniform(1, 2, len(q))
    density, streams = cell_means(flow_of(q, zeldovich(q, 1.6, highest=2), masses=masses), 7)
    assert density.mean() == pytest.approx(masses.sum(), rel=1e-12)
    assert streams.min() > 1 - 1e-12 and streams.max() > 1.5


def test_flat_tetrahedra_keep_their_mass():
    """The middle quarter of each axis collapses: to planes, to lines and to a point."""
    q = lattice(16)
    flow = flow_of(q, np.where(abs(q - 0.5) <= 0.125, 0.5 - q, 0))
    assert cell_means(flow, 5)[0].mean() == pytest.approx(1, rel=1e-12)
    # Around the point, the rest has a third of the mean density along each axis.
    for offset in (0, 0.03):
        radius, found = 0.1, sheet_at(flow, [0.5 + offset, 0.5, 0.5], 0.1)
        discs = np.pi * (3 * radius**2 - offset**2)
        chords = 2 * radius + 4 * np.sqrt(radius**2 - offset**2)
        rest = (1 / 4**3 + chords / 4**2 / 3 + discs / 4 / 9) / (4 / 3 * np.pi * radius**3)
        assert found["density"] == pytest.approx(rest + 1 / 27, rel=1e-5)
        assert found["streams"] == pytest.approx(1, rel=1e-7)


def test_the_results_do_not_depend_on_the_workers(crossed):
    one, three = (flow_of(lattice(20), crossed[0], workers=n) for n in (1, 3))
    for radius in (0, 0.1):
        found, expected = (sheet_at(flow, POINTS[:150], radius) for flow in (one, three))
        assert_array_equal(found["G"], expected["G"])
        assert_allclose(found["density"], expected["density"], rtol=1e-12)


@pytest.mark.slow
def test_a_crossed_flow_from_64_cubed_is_within_4_percent_of_128_cubed():
    fine, found = lattice(128), []
    # The displacement is a sum of few waves, so a small lattice gives it everywhere.
    modes = np.fft.rfftn(
        zeldovich(lattice(16), 1.6, highest=6).reshape(16, 16, 16, 3), axes=(0, 1, 2)
    )
    padded, low = np.zeros((128, 128, 65, 3), complex), np.r_[0:7, -6:0]
    padded[np.ix_(low, low, range(7))] = modes[np.ix_(low, low, range(7))] * 8**3
    moves = np.fft.irfftn(padded, axes=(0, 1, 2))
    for stride in (1, 2):
        q, d = (x.reshape(128, 128, 128, 3)[::stride, ::stride, ::stride] for x in (fine, moves))
        flow = flow_of(q.reshape(-1, 3), d.reshape(-1, 3))
        found.append(sheet_at(flow, POINTS[:200], 0.05, fields=())["divergence"])
    assert sheet_at(flow, POINTS, fields=["streams"])["streams"].mean() > 1.2
    assert rms(found[1] - found[0]) < 0.04 * rms(found[0])


@pytest.mark.slow
def test_the_streams_and_theta_of_the_papers_simulation(snapshots):
    flow = tv.VelocityField(tv.load_snapshot(snapshots / "gadget4/paper128.hdf5"))
    streams = flow.covering_grid(0, 100, method="sheet", fields=["streams"])["tessvel", "streams"].d
    assert (streams % 2 == 1).all()
    assert streams.mean() == pytest.approx(1.551, rel=0.01)
    assert np.mean(streams == 1) == pytest.approx(0.872, rel=0.01)
    grid = flow.covering_grid((10, "Mpccm/h"), 50, method="sheet")
    assert grid["tessvel", "theta"].d.std() == pytest.approx(0.618, rel=0.01)
