"""The scatter that a statistic would have between realisations, estimated from one of them.

Neighbouring cells share most of their ball, so counting cells would understate every error. There
are two estimates. `standard_error` takes the scatter between a few subvolumes from `split`.

`scatter` is steadier. To first order a statistic is a sum over space of each place's influence on
it. The variance of such a sum is the power of the influence at wave number 0, for which the longest
waves stand in. That counts the correlations between neighbouring places, and rests on up to
hundreds of independent numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

_BLOCKS = 16  # along each axis
#: The influence has nearly constant power up to this wave number times the window's radius.
_FLAT_KR = 0.8
_FEWEST_WAVES, _MOST_WAVES = 18, 256


def checked(values: ArrayLike) -> Array:
    """Return ``values`` as a float array with something to measure. NaN marks a gap."""
    array = np.asarray(values, dtype=np.float64)
    if infinite := np.count_nonzero(np.isinf(array)):
        raise ValueError(f"{infinite} cells are infinite; set them to NaN to leave them out")
    if np.all(np.isnan(array)):
        raise ValueError("no cell has a value: all are NaN, as they are outside the particles")
    return array


def defined(values: Array) -> Array:
    """Return the cells that are not NaN, as a 1-D array."""
    return values[~np.isnan(values)]


def split(values: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut a grid into ``count`` blocks, as near to equal cubes as its shape allows."""
    if not isinstance(count, Integral) or not 2 <= count <= values.size:
        raise ValueError(
            f"subvolumes must be a whole number from 2 to the number of cells, {values.size}; "
            f"got {count!r}"
        )
    cuts = np.ones(values.ndim, int)
    for factor in reversed(_prime_factors(count)):
        cuts[np.argmax(values.shape / cuts)] *= factor
    if np.any(cuts > values.shape):
        raise ValueError(
            f"a grid of shape {values.shape} cannot be cut into {count} equal subvolumes; "
            "use fewer, such as 4 or 8"
        )
    blocks = [values]
    for axis, pieces in enumerate(cuts):
        blocks = [part for block in blocks for part in np.array_split(block, pieces, axis)]
    return blocks


def compact_order(positions: Array, halvings: int = 9) -> NDArray[np.intp]:
    """Return an order of (n, 3) points in which `split` cuts them into compact subvolumes."""
    if len(positions) < 2 or not halvings:
        return np.arange(len(positions))
    order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")
    halves = np.array_split(order, 2)
    return np.concatenate([half[compact_order(positions[half], halvings - 1)] for half in halves])


def standard_error(estimates: ArrayLike, cells: ArrayLike) -> Array:
    """Return the error of the whole grid's estimate, from a row of estimates for each block.

    For K equal blocks it is their standard deviation over √K. A block counts in proportion to
    the ``cells`` behind its estimate, and not at all where that is NaN. One block gives NaN.
    """
    values = np.asarray(estimates, dtype=np.float64)
    weights = np.where(np.isnan(values), 0, np.reshape(cells, (len(values), -1)))
    values = np.nan_to_num(values)
    blocks = np.count_nonzero(weights, axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        weights = weights / weights.sum(axis=0)
        spread = np.sum(weights * (values - np.sum(weights * values, axis=0)) ** 2, axis=0)
        return np.where(blocks > 1, np.sqrt(spread / (blocks - 1)), np.nan)


def _prime_factors(number: int) -> list[int]:
    factors, trial = [], 2
    while number > 1:
        if number % trial:
            trial += 1
        else:
            factors.append(trial)
            number //= trial
    return factors


class Blocks(NamedTuple):
    """A division of the measured places into the small blocks of a box."""

    #: For each place, in C order, the flat index of its block.
    labels: NDArray[np.intp]
    shape: tuple[int, ...]
    #: The sides of the box and the radius of the window, in any one unit.
    sides: Array
    radius: float

    @classmethod
    def of_grid(cls, dims: Sequence[int], sides: Array, radius: float) -> Blocks:
        """Return the blocks of a grid's cells."""
        shape = tuple(min(size, _BLOCKS) for size in dims)
        axes = [np.arange(size) * count // size for size, count in zip(dims, shape, strict=True)]
        return cls(np.ravel_multi_index(np.ix_(*axes), shape).ravel(), shape, sides, radius)

    @classmethod
    def of_points(cls, positions: Array, radius: float) -> Blocks:
        """Return the blocks of the box around some (n, 3) points."""
        sides = np.ptp(positions, axis=0)
        counts = np.where(sides > 0, _BLOCKS, 1)
        sides = np.where(sides > 0, sides, 1)
        places = ((positions - positions.min(axis=0)) / sides * counts).astype(np.intp)
        shape = tuple(counts.tolist())
        return cls(np.ravel_multi_index(tuple(places.T), shape, mode="clip"), shape, sides, radius)

    def sums(self, values: Array) -> Array:
        """Return the sum of some values, one for each place, in each block."""
        return np.bincount(self.labels, np.ravel(values), int(np.prod(self.shape))).astype(float)

    def long_waves(self, rows: Array) -> NDArray[np.complex128]:
        """Return the amplitudes of the longest waves in some rows of one value for each block."""
        axes = (np.fft.fftfreq(n, side / n) for n, side in zip(self.shape, self.sides, strict=True))
        k = 2 * np.pi * np.sqrt(sum(each**2 for each in np.ix_(*axes))).ravel()
        fewest, most = np.sort(k).take([_FEWEST_WAVES, _MOST_WAVES], mode="clip")
        limit = np.clip(_FLAT_KR / self.radius, fewest, most) if self.radius else most
        waves = np.fft.fftn(rows.reshape(-1, *self.shape), axes=range(1, 1 + len(self.shape)))
        return waves.reshape(len(rows), -1)[:, (k > 0) & (k <= limit * (1 + 1e-9))]


def scatter(
    statistics: Callable[[Array], Array], sums: Array, blocks: Blocks, fixed: Sequence[Array] = ()
) -> Array:
    """Return the standard deviation of some statistics between realisations.

    `sums` has a row for each summed quantity and a column for each block, and its first row
    counts the places. `statistics` turns columns of such sums into columns of results.

    `fixed` holds the blocks' sums of fields that average to 0 in every realisation, as θ does in a
    periodic box. The part of the influence that follows them then causes no scatter.
    """
    total, shares = sums.sum(axis=1, keepdims=True), sums[0] / sums[0].sum()
    with np.errstate(invalid="ignore", divide="ignore"):
        whole = statistics(total)
        influence = (whole - statistics(total - sums)) * (1 - shares)
    # A wave that the places themselves follow has lost some power with the mean.
    freedom = np.sum(1 - abs(blocks.long_waves(shares[None])) ** 2)
    if freedom < len(fixed) + 0.5:
        return np.full(len(whole), np.nan)
    waves = blocks.long_waves(influence - influence.sum(axis=1, keepdims=True) * shares)
    power = np.sum(abs(waves) ** 2, axis=1)
    if not len(fixed):
        return np.sqrt(power / freedom)
    means = np.sum(fixed, axis=1)
    guides = blocks.long_waves(np.array(fixed) - means[:, None] * shares)
    slopes = (waves @ guides.conj().T).real @ np.linalg.pinv((guides @ guides.conj().T).real)
    rest = np.sum(abs(waves - slopes @ guides) ** 2, axis=1)
    # On a coarse grid the means are not quite 0, and what is left of them still counts.
    left = np.minimum((slopes @ means) ** 2, np.maximum(power - rest, 0) / freedom)
    return np.sqrt(rest / (freedom - len(fixed)) + left)
