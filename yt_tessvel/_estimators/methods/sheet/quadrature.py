"""Averages over balls, from the sheet's values at points on and in them.

By the divergence theorem the mean gradient in a ball is (1/V) ∮ v ⊗ n dA, which holds whatever
jumps v has inside. The sphere is sampled on a Fibonacci spiral, turned at random for each ball. The
scatter between several such turns measures the error.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ...._geometry.kdtree import build_tree
from ...centres import Centres, ScatteredCentres
from ...fft.error_check import LEAST_SHARE, NAMES, invariants
from ...job import Neighbourhood
from .patches import Patches
from .sampling import GRADIENT, MEANS, VALUES, batches, run_each, sums_at

#: The fewest and the most points on one sphere.
FEWEST, MOST = 256, 1 << 20
_TASK = 1 << 16  # points
_PILOT = 256  # centres on which the number of points is chosen
#: The error falls as this power of the number of points across a caustic, and in a smooth flow.
_AT_JUMPS, _AT_BEST = -0.75, -1.5
#: Turns the `_squares` into those that the tolerance holds for. |G|² is θ²/3 + σ² + ω²/2.
_HELD = np.array([[1, 0, 0, 0, 0], [1 / 3, 1, 1 / 2, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])


class Effort(NamedTuple):
    """The points on a sphere, and the number of random rotations of them that are averaged."""

    points: int
    turns: int = 1


class _Rule(NamedTuple):
    """Points on and in the unit ball, with weights that are exact for a linear field."""

    surface: np.ndarray
    to_gradient: np.ndarray
    inside: np.ndarray
    to_mean: np.ndarray


@lru_cache(maxsize=4)
def _rule(count: int) -> _Rule:
    """Return a spiral of so many points, and as many in the same directions that fill the ball."""
    i = np.arange(count) + 0.5
    z, angle = 1 - 2 * i / count, np.pi * (math.sqrt(5) - 1) * i
    ring = np.sqrt(1 - z * z)
    surface = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), z])
    inside = surface * np.cbrt(i * math.sqrt(2) % 1)[:, None]
    terms = (np.column_stack([np.ones(count), points]) for points in (surface, inside))
    on, within = (np.linalg.solve(one.T @ one, one.T) for one in terms)
    return _Rule(surface, on[1:], inside, within[0])


def _in_balls(
    patches: Patches, balls: np.ndarray, turns: np.ndarray, rule: _Rule, means: bool
) -> np.ndarray:
    """Return the (n, VALUES) results for balls (x, y, z, radius), each with its own rotation."""
    results, centres, radii = np.zeros((len(balls), VALUES)), balls[:, None, :3], balls[:, 3:, None]
    points = centres + rule.surface @ (turns * radii)
    velocity = sums_at(patches, points.reshape(-1, 3)).velocity().reshape(points.shape)
    turned = (rule.to_gradient @ velocity).swapaxes(1, 2)
    results[:, GRADIENT] = (turned @ turns / radii).reshape(-1, 9)
    if means:
        points = centres + rule.inside @ (turns * radii)
        values = sums_at(patches, points.reshape(-1, 3)).means()
        results[:, MEANS] = rule.to_mean @ values.reshape(len(balls), -1, 4)
    return results


def _squares(rows: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return Σθ², Σσ² and Σω², and the like for the velocity and dispersion over the radius."""
    means = ((rows[MEANS] / radii) ** 2).sum(axis=1)
    return np.append((invariants(rows[GRADIENT]) ** 2).sum(axis=1), [means[:3].sum(), means[3]])


class Estimate(NamedTuple):
    """Averages over balls, a row for each value, with the `_squares` of them and their errors."""

    rows: np.ndarray
    squares: np.ndarray
    error_squares: np.ndarray

    @property
    def errors(self) -> dict[str, float]:
        """The rms errors of θ, σ and ω, each over its rms."""
        ratios = np.sqrt(self.error_squares / np.maximum(self.squares, 1e-300)).tolist()
        return dict(zip(NAMES, ratios, strict=False))

    @property
    def worst(self) -> float:
        """The largest relative error of θ, the whole gradient, the velocity and the dispersion."""
        held = _HELD @ self.squares
        scales = np.maximum(held, max(LEAST_SHARE**2 * held[1], 1e-300))
        return float(np.sqrt((_HELD @ self.error_squares / scales).max()))


def _groups(centres: Centres, most: int) -> list[np.ndarray]:
    """Return the numbers of all the centres, in groups of neighbours."""
    groups: list[np.ndarray] = []
    for places, numbers in batches(centres):
        in_order = numbers[build_tree(places.T.copy())[1]]
        groups += np.array_split(in_order, math.ceil(len(numbers) / most))
    return groups


def estimate(
    patches: Patches,
    near: Neighbourhood,
    centres: Centres,
    radius: float,
    kept: Sequence[int],
    effort: Effort,
) -> Estimate:
    """Return the rows `kept` of the averages about each centre."""
    rule, rows = _rule(effort.points), np.zeros((len(kept), centres.count))
    turns, together = effort.turns, max(_TASK // effort.points, 1)

    def work(numbers: np.ndarray) -> np.ndarray:
        radii = np.broadcast_to(centres.scaled(radius, numbers), len(numbers))
        balls = np.column_stack([centres.positions(numbers), radii]).repeat(turns, axis=0)
        random = np.random.default_rng([effort.points, int(numbers[0])])
        matrices = Rotation.from_quat(random.normal(size=(len(balls), 4))).as_matrix()
        parts, means = range(0, len(balls), together), max(kept) >= MEANS.start
        each = np.concatenate(
            [
                _in_balls(patches, balls[i : i + together], matrices[i : i + together], rule, means)
                for i in parts
            ]
        )
        mean = each.reshape(-1, turns, VALUES).mean(axis=1).T
        rows[:, numbers] = mean[kept]
        scatter = _squares(each.T - mean.repeat(turns, axis=1), balls[:, 3])
        return np.array([_squares(mean, radii), scatter / max(turns * (turns - 1), 1)])

    groups = _groups(centres, max(together // turns, 1))
    sums = run_each("Averaging over spheres", work, groups, near)
    squares, error_squares = np.sum(sums, axis=0)
    return Estimate(rows, squares, error_squares)


def within_tolerance(
    patches: Patches,
    near: Neighbourhood,
    centres: Centres,
    radius: float,
    kept: Sequence[int],
    tolerance: float,
) -> Estimate:
    """Return the averages with as many points as the tolerance needs."""
    stages = [centres]
    if centres.count > 2 * _PILOT:
        drawn = np.random.default_rng(0).choice(centres.count, _PILOT, replace=False)
        scales = None if centres.scales is None else centres.scales[drawn]
        stages.insert(0, ScatteredCentres(centres.space, centres.positions(drawn), scales))
    # A few centres get more turns and points, since their own scatter says little about the error.
    turns = 2 if centres.count >= 100 else 4 if centres.count >= 16 else 8
    count = max(FEWEST, (1 << 14) // centres.count)
    for stage in stages:
        margin = 1 + 2 / math.sqrt(stage.count * (turns - 1)) + 0.05 * (stage is not centres)
        while True:
            found = estimate(patches, near, stage, radius, kept, Effort(count, turns))
            excess = margin * found.worst / tolerance
            if excess < 1:
                break
            if count * excess ** (-1 / _AT_BEST) > MOST:
                raise ValueError(
                    f"the sheet's velocity jumps at caustics, so {count * turns:,} points on each "
                    f"sphere leave an error of {found.worst:.2g}, and no affordable number "
                    f"reaches {tolerance:g}; give a larger tolerance"
                )
            count = min(int(count * min(1.15 * excess ** (-1 / _AT_JUMPS), 16)), MOST)
    return found
