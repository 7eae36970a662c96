"""The scatter that a statistic would have between realisations, estimated from one of them.

To first order a statistic is a sum over space of each place's influence on it. The variance of
such a sum is the power of the influence at wave number 0, for which the longest waves stand in.
Unlike the scatter of a few subvolumes, that counts the correlations between neighbouring places,
and rests on up to hundreds of independent numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .subvolumes import Array

_BLOCKS = 16  # along each axis
#: The influence has nearly constant power up to this wave number times the window's radius.
_FLAT_KR = 0.8
_FEWEST_WAVES, _MOST_WAVES = 18, 256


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
