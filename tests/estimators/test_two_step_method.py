"""The two-step method against a slow and obvious twin in numpy."""

import numpy as np
import pytest

import yt_tessvel as tv

BOX = np.array([2.0, 1.5, 1.0])
RADIUS = 0.23


def twin(positions, velocities, masses, shape, centres):
    """The trace and curl of the ball-averaged gradient, and how many nodes are empty."""

    def from_nodes(points):
        offsets = points[:, None] - nodes
        return offsets - BOX * np.rint(offsets / BOX)

    steps = BOX / shape
    nodes = (np.indices(shape).reshape(3, -1).T + 0.5) * steps
    weights = masses[:, None] * np.maximum(1 - abs(from_nodes(positions)) / steps, 0).prod(axis=2)
    mass = weights.sum(axis=0)
    v = np.tile(np.average(velocities, 0, masses), (len(nodes), 1))
    v[mass > 0] = (weights.T @ velocities)[mass > 0] / mass[mass > 0, None]
    v = v.reshape(*shape, 3)
    slopes = [(np.roll(v, -1, j) - np.roll(v, 1, j)) / (2 * steps[j]) for j in range(3)]
    inside = np.linalg.norm(from_nodes(centres), axis=2) < RADIUS
    g = inside @ np.stack(slopes, axis=-1).reshape(-1, 9) / inside.sum(axis=1, keepdims=True)
    g = g.reshape(-1, 3, 3)
    curl = g[:, [2, 0, 1], [1, 2, 0]] - g[:, [1, 2, 0], [2, 0, 1]]
    return np.trace(g, axis1=1, axis2=2), curl, np.count_nonzero(mass == 0)


@pytest.mark.parametrize("shape", [(8, 6, 4), (20, 15, 10)], ids=["full", "with empty nodes"])
def test_it_equals_its_twin(shape, log):
    rng = np.random.default_rng(4)
    positions, centres = rng.random((600, 3)) * BOX, rng.random((60, 3)) * BOX
    velocities, masses = rng.normal(3, 1, (600, 3)), rng.uniform(0.5, 2, 600)
    divergence, curl, empty = twin(positions, velocities, masses, shape, centres)

    flow = tv.VelocityField.from_arrays(positions, velocities, BOX, masses=masses)
    found = flow.at(centres, (RADIUS, "code_length"), method="two-step", mesh=shape[0])
    np.testing.assert_allclose(found["velocity_divergence"].to_value("1/s"), divergence, atol=1e-7)
    for axis, expected in zip("xyz", curl.T, strict=True):
        np.testing.assert_allclose(found[f"vorticity_{axis}"].to_value("1/s"), expected, atol=1e-7)
    assert (empty > 0) == (shape[0] == 20) == bool(log.warnings(f"{empty} of the "))


def test_a_ball_without_a_node_is_nan_with_a_warning(log):
    rng = np.random.default_rng(5)
    flow = tv.VelocityField.from_arrays(rng.random((500, 3)), rng.normal(size=(500, 3)), 1.0)
    found = flow.at([[0.5] * 3, [0.375] * 3], (0.1, "code_length"), method="two-step", mesh=4)
    assert np.isnan(found["velocity_divergence"]).tolist() == [True, False]
    assert log.warnings("hold no node")
