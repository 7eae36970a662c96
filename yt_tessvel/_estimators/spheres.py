"""The mean gradient in a ball, from the velocity at points on its sphere.

By the divergence theorem it is (1/V) ∮ v ⊗ n dA, whatever jumps v has inside. The sphere is sampled
on a Fibonacci spiral that is turned at random for each ball, so the result is unbiased.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .job import Neighbourhood, Probe

#: Gives the (n, 3) velocity at (n, 3) points that are close together.
VelocityAt = Callable[[np.ndarray], np.ndarray]

#: The fewest and the most points on one sphere.
FEWEST, MOST = 256, 1 << 20
#: Points on a probe's sphere for each square of a mesh step. Their error is then about a third of
#: the mesh's, and adds 5% to it.
_OVERSAMPLING = 4


@lru_cache(maxsize=4)
def spiral(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points on the unit sphere, and weights that give a linear field's gradient exactly."""
    i = np.arange(count) + 0.5
    z, angle = 1 - 2 * i / count, np.pi * (math.sqrt(5) - 1) * i
    ring = np.sqrt(1 - z * z)
    terms = np.column_stack([np.ones(count), ring * np.cos(angle), ring * np.sin(angle), z])
    return terms[:, 1:].copy(), np.linalg.solve(terms.T @ terms, terms.T)[1:]


def random_turns(count: int, random: np.random.Generator) -> np.ndarray:
    """Return orthogonal matrices that point in all directions alike."""
    turns, triangles = np.linalg.qr(random.normal(size=(count, 3, 3)))
    return turns * np.sign(np.einsum("nii->ni", triangles))[:, None]


def gradients(
    velocity_at: VelocityAt, balls: np.ndarray, turns: np.ndarray, count: int
) -> np.ndarray:
    """Return the (n, 9) gradients in balls (x, y, z, radius), each with its own turn."""
    (surface, weights), radii = spiral(count), balls[:, 3:, None]
    points = balls[:, None, :3] + surface @ (turns * radii)
    velocity = velocity_at(points.reshape(-1, 3)).reshape(points.shape)
    return ((weights @ velocity).swapaxes(1, 2) @ turns / radii).reshape(-1, 9)


def points_on_each(radii: np.ndarray, weights: np.ndarray, step: float) -> int:
    """Return the points that each sphere of a mixture of top-hats needs, to check a mesh."""
    share = min(3 * np.square(weights).sum(), 1)  # since the top-hats' errors average out
    count = _OVERSAMPLING * 4 * np.pi * share * np.dot(weights, (radii / step) ** 2)
    return int(np.clip(count, FEWEST, MOST))


def reference(
    velocity_at: VelocityAt, near: Neighbourhood, probe: Probe, step: float
) -> np.ndarray:
    """Return the (radii, 9, centres) gradients of a probe, well within the error of a mesh."""
    radii = np.array(probe.radii)
    count = points_on_each(radii, np.array(probe.weights), step)

    def about(number: int) -> np.ndarray:
        balls = np.c_[probe.centres.positions(np.full(len(radii), number)), radii]
        turns = random_turns(len(radii), np.random.default_rng([count, number]))
        return gradients(velocity_at, balls, turns, count)

    return np.stack(near.map("Averaging over spheres", about, range(probe.centres.count)), axis=2)
