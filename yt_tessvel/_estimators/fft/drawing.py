"""Draw the cells of a grid at which a mesh's result is checked, mostly where its error lives.

The draw mixes four rules. A cell's weight is one over the number of times that it is expected to
be drawn by all of them together, so weighted sums are unbiased whichever rule suits the flow:

- evenly;
- in proportion to the roughness of the velocity nearby;
- by the rank of that roughness, so that the roughest place hides no other;
- cells whose window's edge passes close by one of the oddest particles. Only they see a feature
  that is smaller than a mesh step.

The first three choose among groups of cells, and then take any cell of the group.
"""

import math
from typing import NamedTuple

import numpy as np

from ..centres import GridCentres
from .mesh import Mesh
from .roughness import Roughness, Spot

#: The draws by each rule. The last two go to dense places, where exact values cost most, so they
#: are taken in full only when a few places hold much of the roughness.
_EVEN, _ROUGH, _RANKED, _AT_SPOTS = 100, 130, 110, 200
#: A grid with no more cells than this is checked at all of them.
FEW = 500
#: The width of the Gaussian that stands for a window's reach, over the window's radius.
_BLUR = 0.55
#: The number of roughest nodes that the rule of ranks treats about alike.
_TOP_RANKS = 30
#: The most cells that are ranked about one spot.
_NEAR_SPOT = 1 << 17


class Draw(NamedTuple):
    """Cells of a grid, each with how often it was drawn and the weight of one draw."""

    cells: np.ndarray
    repeats: np.ndarray
    weights: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the estimated sum over the grid of values that are known at the cells."""
        return values @ (self.repeats * self.weights)

    def standard_error(self, values: np.ndarray) -> float:
        """Return the standard error of `total`, as if the draws were independent."""
        terms = np.repeat(values * self.weights, self.repeats)
        return float(terms.std() * math.sqrt(len(terms)))


def every_cell(valid: np.ndarray) -> Draw:
    """Return a draw that holds each valid cell once."""
    cells = np.flatnonzero(valid)
    return Draw(cells, np.ones(len(cells), int), np.ones(len(cells)))


def draw(
    centres: GridCentres, valid: np.ndarray, roughness: Roughness, radius: float, spots: list[Spot]
) -> Draw:
    """Draw from the valid cells of a grid, for windows of about this radius."""
    random = np.random.default_rng(0)
    groups = _Groups(centres, valid, roughness.mesh.steps)
    rates = _group_rates(groups, roughness, radius)
    drawn = [groups.any_cell(group, random) for group in _stratified(rates * groups.counts, random)]
    near, near_rates = _spot_rates(centres, valid, spots, radius, random)
    cells, repeats = np.unique([*drawn, *near[_stratified(near_rates, random)]], return_counts=True)
    expected = rates[groups.holding(cells)]
    _, ours, theirs = np.intersect1d(cells, near, assume_unique=True, return_indices=True)
    expected[ours] += near_rates[theirs]
    return Draw(cells, repeats, 1 / expected)


class _Groups:
    """A grid cut into groups of about some size. `counts` are their numbers of valid cells."""

    def __init__(self, centres: GridCentres, valid: np.ndarray, size: np.ndarray) -> None:
        self._centres, self._valid = centres, valid
        self._sides = np.clip(np.rint(size / centres.steps), 1, centres.shape).astype(int)
        self._starts = [np.arange(0, n, k) for n, k in zip(centres.shape, self._sides, strict=True)]
        slabs = np.split(valid, self._starts[0][1:])
        counts = np.stack([slab.sum(axis=0, dtype=np.int32) for slab in slabs])
        for axis in (1, 2):
            counts = np.add.reduceat(counts, self._starts[axis], axis)
        self._shape, self.counts = counts.shape, counts.ravel()

    def smoothed(self, mesh: Mesh, values: np.ndarray, width: float) -> np.ndarray:
        """Return the sum of values on a mesh, with Gaussian weights about each group's middle."""
        for axis, x in enumerate(self._centres.axes):
            middles = x[np.minimum(self._starts[axis] + self._sides[axis] // 2, len(x) - 1)]
            size, step = mesh.shape[axis], mesh.steps[axis]
            away = mesh.in_steps(middles, axis)[:, None] - np.arange(size)
            if mesh.wraps[axis]:
                away -= size * np.rint(away / size)
            weights = np.exp(-0.5 * np.minimum(away * step / max(width, step), 20) ** 2)
            values = np.tensordot(values, weights, (0, 1))
        return values.ravel()

    def holding(self, cells: np.ndarray) -> np.ndarray:
        """Return the groups that hold some cells."""
        indices = np.array(np.unravel_index(cells, self._centres.shape))
        return np.ravel_multi_index(tuple(indices // self._sides[:, None]), self._shape)

    def any_cell(self, group: int, random: np.random.Generator) -> int:
        """Return a random one of a group's valid cells."""
        first = np.array(np.unravel_index(group, self._shape)) * self._sides
        inside = self._valid[tuple(map(slice, first, first + self._sides))]
        index = np.unravel_index(random.choice(np.flatnonzero(inside)), inside.shape)
        return int(np.ravel_multi_index(tuple(first + index), self._centres.shape))


def _group_rates(groups: _Groups, roughness: Roughness, radius: float) -> np.ndarray:
    """Return how often the first three rules are expected to draw one cell of each group."""
    squares = roughness.at_nodes()
    rates = np.full(len(groups.counts), _EVEN / groups.counts.sum())
    ranks = _ranks(squares)
    top_share = squares[ranks <= max(3 * _TOP_RANKS, ranks.min())].sum() / (squares.sum() or 1)
    by_rank = _RANKED * min(2 * top_share, 1), (ranks + _TOP_RANKS) ** -1.5
    for draws, values in ((_ROUGH, squares), by_rank):
        rule = groups.smoothed(roughness.mesh, values, _BLUR * radius)
        rates += draws * rule / ((rule * groups.counts).sum() or 1)
    return rates


def _ranks(values: np.ndarray) -> np.ndarray:
    """Return about how many values are above each. Those within a fifth of each other tie."""
    ratios = np.maximum(values / (values.max() or 1), 1e-30)
    levels = (-4 * np.log2(ratios)).astype(int)
    counts = np.bincount(levels.ravel())
    return (np.cumsum(counts) - counts / 2)[levels]


def _spot_rates(
    centres: GridCentres,
    valid: np.ndarray,
    spots: list[Spot],
    radius: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells near the spots, and how often the last rule is expected to draw each.

    About a spot, the rate goes as one over the rank of the distance from the window's edge. That
    suits a feature of any size.
    """
    cells, rates = [np.empty(0, int)], [np.empty(0)]
    total = sum(spot.share for spot in spots)
    for spot in spots:
        if (draws := _AT_SPOTS * spot.share * min(3, 1 / total)) < 1:
            continue
        near, distances = _cells_near(centres, spot.position, 1.5 * radius, random)
        gaps = abs(distances - radius)
        kept = np.flatnonzero(valid[np.unravel_index(near, valid.shape)] & (gaps < radius / 2))
        rule = 1 / (np.arange(len(kept)) + draws / 8)
        cells.append(near[kept[np.argsort(gaps[kept], kind="stable")]])
        rates.append(draws * rule / (rule.sum() or 1))
    near, which = np.unique(np.concatenate(cells), return_inverse=True)
    return near, np.bincount(which, np.concatenate(rates), len(near))


def _cells_near(
    centres: GridCentres, position: np.ndarray, reach: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells in a cube about a point, or some if they are many, and their distances."""
    space, lines = centres.space, []
    for axis, x in enumerate(centres.axes):
        away = x - position[axis]
        if space.periodic[axis]:
            away -= space.size[axis] * np.rint(away / space.size[axis])
        indices = np.flatnonzero(abs(away) < reach)
        lines.append((indices, away[indices]))
    while math.prod(sizes := [len(indices) for indices, _ in lines]) > _NEAR_SPOT:
        axis, first = int(np.argmax(sizes)), random.integers(2)
        lines[axis] = lines[axis][0][first::2], lines[axis][1][first::2]
    product, offsets = (np.ix_(*each) for each in zip(*lines, strict=True))
    distances = np.sqrt(sum(offset**2 for offset in offsets))
    return np.ravel_multi_index(product, centres.shape).ravel(), distances.ravel()


def _stratified(expected: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return indices that come as often as expected, with one from each unit of the running sum."""
    running, total = np.cumsum(expected), math.ceil(expected.sum() - 1e-9)
    found = np.searchsorted(running, np.arange(total) + random.random(total), side="right")
    return found[found < len(expected)]
