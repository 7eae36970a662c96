"""Averages over balls, from the sheet's values at points on and in them.

Each ball's points are turned at random. The scatter between several such turns measures the error.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...._geometry.kdtree import build_tree
from ...centres import Centres, ScatteredCentres
from ...fft.error_check import LEAST_SHARE, NAMES, invariants
from ...job import Neighbourhood
from ...spheres import FEWEST, MOST, gradients, random_turns, spiral
from .patches import Patches
from .sampling import GRADIENT, MEANS, VALUES, batches, sums_at, velocity_at

_TASK = 1 << 16  # points
_PILOT = 256  # centres on which the number of points is chosen
#: The error falls as this power of the number of points across a caustic, and in a smooth flow.
_AT_JUMPS, _AT_BEST = -0.75, -1.5
#: Turns the `_squares` into those that the tolerance holds for. |G|² is θ²/3 + σ² + ω²/2.
_HELD = np.array([[1, 0, 0, 0, 0], [1 / 3, 1, 1 / 2, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])


@lru_cache(maxsize=4)
def _filling(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return points that fill the unit ball, and weights that give a linear field's mean."""
    inside = spiral(count)[0] * np.cbrt((np.arange(count) + 0.5) * math.sqrt(2) % 1)[:, None]
    terms = np.column_stack([np.ones(count), inside])
    return inside, np.linalg.solve(terms.T @ terms, terms.T)[0]


def _in_balls(
    patches: Patches, balls: np.ndarray, turns: np.ndarray, count: int, means: bool
) -> np.ndarray:
    """Return the (n, VALUES) results for balls (x, y, z, radius), each with its own turn."""
    results = np.zeros((len(balls), VALUES))
    results[:, GRADIENT] = gradients(partial(velocity_at, patches), balls, turns, count)
    if means:
        inside, weights = _filling(count)
        points = balls[:, None, :3] + inside @ (turns * balls[:, 3:, None])
        values = sums_at(patches, points.reshape(-1, 3)).means()
        results[:, MEANS] = weights @ values.reshape(len(balls), -1, 4)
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


def within_tolerance(
    patches: Patches,
    near: Neighbourhood,
    centres: Centres,
    radius: float,
    kept: Sequence[int],
    tolerance: float,
) -> Estimate:
    """Return the rows `kept` of the averages, from as many points as the tolerance needs."""
    means = max(kept) >= MEANS.start

    def estimate(centres: Centres, count: int, turns: int) -> Estimate:
        """Average so many turns of so many points about each centre."""
        rows, together = np.zeros((len(kept), centres.count)), max(_TASK // count, 1)

        def work(numbers: np.ndarray) -> np.ndarray:
            radii = np.broadcast_to(centres.scaled(radius, numbers), len(numbers))
            balls = np.column_stack([centres.positions(numbers), radii]).repeat(turns, axis=0)
            matrices = random_turns(len(balls), np.random.default_rng([count, int(numbers[0])]))
            parts = (slice(i, i + together) for i in range(0, len(balls), together))
            each = np.vstack(
                [_in_balls(patches, balls[p], matrices[p], count, means) for p in parts]
            )
            mean = each.reshape(-1, turns, VALUES).mean(axis=1).T
            rows[:, numbers] = mean[kept]
            scatter = _squares(each.T - mean.repeat(turns, axis=1), balls[:, 3])
            return np.array([_squares(mean, radii), scatter / (turns * (turns - 1))])

        sums = near.map("Averaging over spheres", work, _groups(centres, max(together // turns, 1)))
        return Estimate(rows, *np.sum(sums, axis=0))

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
            found = estimate(stage, count, turns)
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
