"""The objects of a survey: where to place them, and how to merge them when they are too many."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

HUBBLE = 100.0
"""H0, in km/s per Mpc/h."""
FLOW = 320.0
"""The rms of one component of the large-scale flow in a universe like ours, in km/s."""
UNMAPPED = 150.0
"""The rms of the part of that flow which a first, coarse map misses."""


class Tracers(NamedTuple):
    """Measured radial velocities, each of one object or the weighted mean of a clump of them."""

    positions: Array
    directions: Array
    """The lines of sight. A clump's is the mean of unit vectors, so a little shorter than one."""
    velocities: Array
    variances: Array
    """The squared errors of measurement."""
    zero_point: Array
    """How far each velocity falls when all the distances grow by a factor of e."""
    shares: Array
    """The sum of the members' squared weights: 1 for one object, and 1/n for n equal ones."""
    spreads: Array
    """The variance of the members' positions along one axis."""


#: Returns a survey's objects at their best distances, given the radial velocity that is expected
#: of each and the rms of the true ones about that.
Placing = Callable[[Array | float, float], Tracers]


def trust(errors: Array, motion: float) -> Array:
    """Return the weight of each measured velocity, against an expected one good to `motion`.

    At its redshift distance an object is displaced along its own motion, so that crowded places
    seem to expand. At its measured distance it is displaced against its error, so that they seem
    to collapse. Moved by the best estimate of its velocity, its displacement is independent of the
    data, and neither false flow is left.
    """
    return 1 / (1 + (errors / motion) ** 2)


def false_flow(objects: Tracers, scatter: float) -> float:
    """Return the power of the false flow that placing some objects leaves, from 0 to 1.

    That flow grows with the weight of the redshifts in the places. In mocks it is as strong as the
    true flow on small scales when the weight is 0.85.
    """
    weights = 1 - trust(np.sqrt(objects.variances), np.hypot(UNMAPPED, scatter))
    mean = np.average(weights, weights=1 / (objects.variances + scatter**2 + 1))
    return min(float(mean) / 0.85, 1) ** 2


def place(
    positions: Array, velocities: Array, errors: Array, expected: Array | float, motion: float
) -> Tracers:
    """Return objects moved from their redshift distances by their most likely velocities."""
    distances = np.linalg.norm(positions, axis=1)
    likely = expected + trust(errors, motion) * (velocities - expected)
    moved = np.maximum(distances - likely / HUBBLE, 0)
    return singles(positions / distances[:, None], moved, velocities, errors, HUBBLE)


def singles(
    directions: Array, distances: Array, velocities: Array, errors: Array, rates: Array | float
) -> Tracers:
    """Return single objects. `rates` are the velocities that shift their redshifts by 1 Mpc/h."""
    places, ones = directions * distances[:, None], np.ones(len(distances))
    # The zero point acts at the best distance. The redshift holds the velocity, and would bias it.
    return Tracers(places, directions, velocities, errors**2, rates * distances, ones, 0 * ones)


def merge(objects: Tracers, most: int, scatter: float, least_spread: float = 0.0) -> Tracers:
    """Return at most so many clumps, into which neighbours are averaged by inverse variance.

    From one clump of everything, the clump whose mean hides most of the flow is halved again
    and again. So clumps end up small where the data are dense and precise. None is halved whose
    spread is below `least_spread`.
    """
    count = len(objects.velocities)
    if count <= most and not least_spread:
        return objects
    weights = 1 / (objects.variances + scatter**2)

    def entry(members: NDArray[np.intp]) -> tuple[float, int, NDArray[np.intp], NDArray[np.bool_]]:
        """Return minus the loss of merging some objects, a tie-break, them, and one half."""
        own, offsets = weights[members], objects.positions[members]
        total = own.sum()
        offsets -= own @ offsets / total
        spreads = own @ offsets**2 / total
        half = offsets[:, spreads.argmax()] > 0
        can_split = spreads.sum() > 3 * least_spread and 0 < half.sum() < len(half)
        return -total * spreads.sum() * can_split, int(members[0]), members, half

    heap = [entry(np.arange(count))]
    while len(heap) < most and heap[0][0] < 0:
        _, _, members, half = heapq.heappop(heap)
        heapq.heappush(heap, entry(members[half]))
        heapq.heappush(heap, entry(members[~half]))
    clump = np.empty(count, np.intp)
    for number, (_, _, members, _) in enumerate(heap):
        clump[members] = number
    weights /= np.bincount(clump, weights)[clump]

    def mean(values: Array) -> Array:
        if values.ndim > 1:
            return np.column_stack([mean(column) for column in values.T])
        return np.asarray(np.bincount(clump, weights * values), np.float64)

    centres = mean(objects.positions)
    return Tracers(
        centres,
        mean(objects.directions),
        mean(objects.velocities),
        mean(weights * objects.variances),
        mean(objects.zero_point),
        mean(weights),
        mean(((objects.positions - centres[clump]) ** 2).mean(axis=1)),
    )
