"""Errors from the scatter between equal parts of a grid.

Neighbouring cells share most of their ball, so counting cells would understate every error.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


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


def split(values: NDArray[Any], count: int) -> list[NDArray[Any]]:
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
