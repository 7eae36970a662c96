"""Draw the cells of a grid at which a mesh's result is checked, mostly where its error lives.

A mesh errs most where the velocity changes fastest. That *roughness* is found from the particles
alone, as the range of the velocity in the cells of a coarse mesh, which sees one fast particle.

The draw mixes four rules. A cell's weight is one over the number of times that it is expected to
be drawn by all of them together, so weighted sums are unbiased whichever rule suits the flow:

- evenly;
- in proportion to the roughness nearby;
- by the rank of that roughness, so that the roughest place hides no other;
- cells whose window's edge passes close by a particle that moves unlike its neighbours. Only they
  see a feature that is smaller than a mesh step.

The first three choose among groups of cells, and then take any cell of the group.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..._geometry.kdtree import select
from ..._geometry.mesh.deposit import widen_ranges
from ..._geometry.space import NOWHERE, Space
from ..._runtime.thread_pool import Threads
from ..centres import GridCentres
from ..mesh import Mesh
from ..particles.buckets import images, in_boxes
from ..particles.store import VELOCITY, Particles

_MOST_CELLS = 100**3
_SPOTS = 12
#: So small a share of empty cells parts no neighbouring particles, and is not filled.
_FEW_EMPTY = 0.1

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


class Spot(NamedTuple):
    """A particle that moves unlike its neighbours, and its cell's share of all the roughness."""

    position: np.ndarray
    share: float


class Roughness:
    """The range of the velocity in each cell of a mesh over a region."""

    def __init__(
        self,
        particles: Particles,
        space: Space,
        region: np.ndarray,
        step: float,
        threads: Threads,
    ) -> None:
        # Only the region's own particles count, since a tile may hold any number of others.
        self._particles, self._boxes = particles, images(space, region)
        self.mesh = Mesh.covering(space, region, step, taper=2)
        while self.mesh.size > _MOST_CELLS:
            step *= 1.1 * (self.mesh.size / _MOST_CELLS) ** (1 / 3)
            self.mesh = Mesh.covering(space, region, step, taper=2)
        #: The greatest v and −v in each cell, or −∞.
        self._extremes = _extremes(self.mesh, particles, self._boxes, threads)

    def at_nodes(self) -> np.ndarray:
        """Return the squared range of v over the eight cells about each node."""
        extremes = self._extremes
        for axis, wraps in enumerate(self.mesh.wraps):
            before = np.arange(self.mesh.shape[axis]) - 1
            before = extremes.take(before, axis, mode="wrap" if wraps else "clip")
            extremes = np.maximum(extremes, before, out=before)
        return _squared_range(extremes)

    def spots(self) -> list[Spot]:
        """Return the oddest particle in each of the roughest cells."""
        squares = _squared_range(self._extremes).ravel()
        least = np.partition(squares, -_SPOTS)[-_SPOTS]
        cells = np.flatnonzero(squares > least)
        if not len(cells):  # many are equally rough
            cells = np.flatnonzero((squares == least) & (squares > 0))[:_SPOTS]
        best = [self._oddest(cell) for cell in cells.tolist()]
        shares = squares[cells] / (squares.sum() or 1)
        return [Spot(np.array(b[1:]), s) for b, s in zip(best, shares, strict=True) if b[0] >= 0]

    def _oddest(self, cell: int) -> tuple[float, ...]:
        """Return the greatest |v − the surrounding flow|² in a cell, and where it is."""
        mesh, tree = self.mesh, self._particles.tree
        index = np.array(np.unravel_index(cell, mesh.shape))
        around = self._extremes[np.ix_(*(index[:, None] + [-1, 0, 1]) % np.c_[list(mesh.shape)])]
        around = around[np.isfinite(around[..., 0])]
        flow = np.median(around[:, :3] - around[:, 3:], axis=0) / 2
        low = mesh.origin + index * mesh.steps
        box, best = np.concatenate([low, low + mesh.steps]), (-1.0,)
        for shift in mesh.space.shifts_within(box[:3], box[3:]):
            found = select(tree, tuple(shift), box, NOWHERE, len(tree.points))
            if len(found := found[in_boxes(tree.points[found], self._boxes)]):
                oddness = ((self._particles.rows(VELOCITY, found) - flow) ** 2).sum(axis=1)
                ties = tree.points[found[oddness == oddness.max()]]
                best = max(best, (oddness.max(), *ties[np.lexsort(ties.T[::-1])[-1]]))
        return best


def _extremes(mesh: Mesh, particles: Particles, boxes: np.ndarray, threads: Threads) -> np.ndarray:
    """Return the greatest v and −v in each cell of a mesh, of the particles in some boxes.

    If many cells are empty, each takes the values of the nearest that is not.
    """
    extremes, axes = np.full((*mesh.shape, 6), -np.inf), mesh.axes

    def widen(piece: slice, planes: slice) -> None:
        points, velocities = particles.tree.points[piece], particles.rows(VELOCITY, piece)
        if np.isfinite(boxes).any():
            inside = in_boxes(points, boxes)
            points, velocities = (
                points.compress(inside, axis=0),
                velocities.compress(inside, axis=0),
            )
        widen_ranges(points, velocities, axes, extremes[planes], planes.start)

    mesh.visit(particles, threads, widen)
    empty = np.isinf(extremes[..., 0])
    if empty.all():
        return np.zeros_like(extremes)
    if empty.mean() > _FEW_EMPTY:
        nearest = scipy.ndimage.distance_transform_edt(
            empty, return_distances=False, return_indices=True
        )
        extremes[empty] = extremes[tuple(index[empty] for index in nearest)]
    return extremes


def _squared_range(extremes: np.ndarray) -> np.ndarray:
    """Return the sum over the components of (greatest − least)², or 0 in an empty cell."""
    ranges = (extremes[..., :3] + extremes[..., 3:]).clip(0)
    return np.einsum("...k,...k->...", ranges, ranges)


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
