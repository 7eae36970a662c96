"""Find the lattice that the particles started on, from their IDs or their initial positions.

Only the order of the IDs is used, so an offset, a factor or gaps for other kinds of particle do no
harm. Each guess is tested on closed lines of sites through the box.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from .lattice import CUBIC, KINDS, XYZ, Kind, Lattice, Triple
from .table import Table

_ORDERS = cast(list[Triple], list(itertools.permutations(XYZ)))
#: Lines along each axis: in the first test, which most wrong guesses fail, and in the full one.
_FEW_LINES, _LINES = 4, 96
#: The distance between neighbours, over that between next neighbours, is 0.5 at the start and grows
#: as haloes form. It is near 1 for particles that never were neighbours.
_FARTHEST = 0.82


def wrapped(offsets: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return the shortest periodic images of some offsets."""
    return offsets - size * np.rint(offsets / size)


def periodic_mean(values: np.ndarray, period: np.ndarray | float) -> np.ndarray:
    """Return the mean of exp(2πi·values/period) over the first axis."""
    return np.exp(2j * np.pi * values / period).mean(axis=0)


class Lines:
    """The particles that a guess puts on some closed lines along one axis. Collective."""

    def __init__(
        self, table: Table, column: str, lattice: Lattice, size: np.ndarray, axis: int, count: int
    ) -> None:
        self._lattice, self._size, self._axis = lattice, size, axis
        self.cell = size / lattice.cells
        cells = np.random.default_rng(axis).integers(lattice.cells, size=(count, 1, 1, 3))
        cells = cells.repeat(lattice.cells[axis], axis=2)
        cells[..., axis] = np.arange(lattice.cells[axis])
        sites = 2 * cells + np.array(lattice.kind.sites)[:, None]
        #: For each line, site of the cell, and cell along the line: the displacement, up to whole
        #: periods, and its change to the next cell.
        self.moves = table.take(column, lattice.numbers(sites)) - sites * self.cell / 2
        self.changes = wrapped(np.roll(self.moves, -1, axis=2) - self.moves, size)

    @property
    def closes(self) -> bool:
        """Whether most lines go round the box once along their axis, and along no other."""
        return bool((abs(self.changes.sum(axis=2)) < self._size / 2).all(axis=-1).mean() > 0.7)

    def log_distance(self, apart: int) -> float:
        """Return the mean logarithm of the distance between particles 1 or 2 cells apart."""
        steps = self.changes + self.cell * (np.arange(3) == self._axis)
        if apart == 2:
            steps = steps + np.roll(steps, -1, axis=2)
        return float(np.log(np.linalg.norm(steps, axis=-1) / self.cell[self._axis] + 0.05).mean())

    @property
    def keeps_neighbours(self) -> bool:
        """Whether neighbours are closer than next neighbours, as they stay in any real flow."""
        return self.log_distance(1) - self.log_distance(2) < math.log(_FARTHEST)

    @property
    def is_centred(self) -> bool:
        """Whether the places in a tile, or in a cell, have the same displacement on average."""
        samples = list(wrapped(self.moves - self.moves[:, :1], self._size).swapaxes(0, 1))
        if tile := self._lattice.tile:
            samples.append(self.changes[:, :, np.arange(self.moves.shape[2]) % tile < tile - 1])
        for sample in samples:
            means = sample.reshape(len(sample), -1, 3).mean(axis=1) / self.cell
            if (abs(means.mean(axis=0)) > 0.2 + 4 * means.std(axis=0) / len(means) ** 0.5).any():
                return False
        return True

    @property
    def has_gap(self) -> bool:
        """Whether two neighbouring planes are far further apart than those beside them.

        That is how a lattice looks whose other planes are missing. No flow is so abrupt.
        """
        gaps = self.changes[..., self._axis].mean(axis=(0, 1)) / self.cell[self._axis]
        excess = gaps - (np.roll(gaps, 1) + np.roll(gaps, -1)) / 2
        others = np.roll(excess, 1 - int(excess.argmax()))[3:]
        return len(others) > 2 and bool(excess.max() > max(0.5, 8 * np.sqrt(np.mean(others**2))))

    @property
    def shift(self) -> float:
        """The mean displacement along the axis, which includes the lattice's unknown origin."""
        changes, period = self.changes[:, 0, :, self._axis], self._size[self._axis]
        means = self.moves[:, 0, 0, self._axis] + (changes.cumsum(axis=1) - changes).mean(axis=1)
        return float(np.angle(periodic_mean(means, period)) * period / (2 * np.pi))


class Fit(NamedTuple):
    """A lattice that has passed the tests, and the lines along each axis that it passed on."""

    lattice: Lattice
    lines: list[Lines]

    @property
    def shift(self) -> np.ndarray:
        """The place of the lattice's first site, plus the particles' mean displacement."""
        return np.array([lines.shift for lines in self.lines])

    @property
    def cell(self) -> np.ndarray:
        """The sides of a cell."""
        return self.lines[0].cell

    @property
    def is_barely_moved(self) -> bool:
        """Whether this is a lattice with the smooth displacements of initial conditions.

        A glass may be near a lattice too, but its neighbours' offsets are unrelated.
        """
        shift, size = self.shift, self.cell * self.lattice.cells
        moves = [np.mean((wrapped(one.moves - shift, size) / one.cell) ** 2) for one in self.lines]
        changes = np.mean([np.mean((one.changes / one.cell) ** 2) for one in self.lines])
        return bool(changes < 0.02**2 or changes < min(0.25**2, 1.3 * np.mean(moves)))


def fit(table: Table, column: str, lattice: Lattice, size: np.ndarray) -> Fit | None:
    """Return the fit of a lattice to a column of positions, or None if it fails a test."""
    if not all(Lines(table, column, lattice, size, axis, _FEW_LINES).closes for axis in XYZ):
        return None
    lines = [Lines(table, column, lattice, size, axis, _LINES) for axis in XYZ]
    passes = all(one.closes and one.keeps_neighbours and one.is_centred for one in lines)
    return Fit(lattice, lines) if passes else None


def find_layout(table: Table, column: str, size: np.ndarray) -> Fit | None:
    """Return the lattice whose numbering fits a column of positions, if any does. Collective."""
    for guesses in _guesses(table, column, size):
        if fits := [found for guess in guesses if (found := fit(table, column, guess, size))]:
            return min(fits, key=lambda one: sum(lines.log_distance(1) for lines in one.lines))
    return None


def _guesses(table: Table, column: str, size: np.ndarray) -> Iterator[list[Lattice]]:
    """Yield groups of lattices that differ in the order of their axes, the likeliest first."""
    for kind in KINDS:
        if cells := cubic_cells(table.total, kind, size):
            yield [Lattice(kind, cells, order) for order in _ORDERS]
    if cells := cubic_cells(table.total, CUBIC, size):
        tiles = [side for side in _divisors(math.gcd(*cells))[::-1] if 1 < side < max(cells)]
        for tile_order, side in itertools.product((XYZ, XYZ[::-1]), tiles):
            yield [Lattice(CUBIC, cells, order, side, tile_order) for order in _ORDERS]
    yield [found for order in _ORDERS if (found := _oblong(table, column, size, order))]


def cubic_cells(count: int, kind: Kind, size: np.ndarray) -> Triple | None:
    """Return how many cubic cells fill each side of the box, if some number gives `count` sites."""
    along = size * (count / len(kind.sites) / size.prod()) ** (1 / 3)
    x, y, z = np.rint(along).astype(int).tolist()
    return (x, y, z) if x * y * z * len(kind.sites) == count and min(x, y, z) > 1 else None


def _divisors(number: int) -> list[int]:
    small = np.arange(1, math.isqrt(number) + 1)
    small = small[number % small == 0]
    return np.union1d(small, number // small).tolist()


def _oblong(table: Table, column: str, size: np.ndarray, order: Triple) -> Lattice | None:
    """Return a lattice whose cells need not be cubes, from how fast the IDs go round the box."""
    cells, stride = [0, 0, 0], 1
    for axis in order[:0:-1]:
        numbers = np.arange(0, min(table.total, stride << 16), stride)
        steps = wrapped(np.diff(table.take(column, numbers)[:, axis]), size[axis]) / size[axis]
        if not len(steps) or steps.mean() <= 0:
            return None
        rest = _divisors(table.total // stride)
        cells[axis] = rest[int(np.argmin(abs(np.log(np.multiply(rest, steps.mean())))))]
        stride *= cells[axis]
    cells[order[0]] = table.total // stride
    return Lattice(CUBIC, (cells[0], cells[1], cells[2]), order) if min(cells) > 1 else None


def nearest_sites(initial: Table, size: np.ndarray) -> tuple[Lattice, np.ndarray] | None:
    """Return a cubic lattice and the site of each of this rank's particles, if they are near one.

    Initial conditions displace each particle in proportion to its velocity, often by more than half
    a cell. So the particles are first moved back, by the factor that gives the sharpest lattice.
    """
    cells = cubic_cells(initial.total, CUBIC, size)
    if cells is None:
        return None
    cell, drawn = size / cells, np.random.default_rng(0).integers(initial.total, size=1000)
    places, speeds = initial.take("position", drawn), initial.take("velocity", drawn).astype(float)
    spread = float(np.sqrt(np.mean((speeds.std(axis=0) / cell) ** 2)))
    times = np.arange(0, 12, 0.02) / spread if spread else np.zeros(1)
    peaks = np.array([periodic_mean(places - time * speeds, cell) for time in times])
    best = int(np.argmax(abs(peaks).min(axis=1)))
    if abs(peaks[best]).min() < 0.3:
        return None
    sites = (initial.columns["position"] - times[best] * initial.columns["velocity"]) / cell
    sites = 2 * np.rint(sites - np.angle(peaks[best]) / (2 * np.pi)).astype(np.int64)
    return Lattice(CUBIC, cells), Lattice(CUBIC, cells).numbers(sites)
