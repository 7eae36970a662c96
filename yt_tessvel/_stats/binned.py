"""Statistics in bins: the PDF of a field, and one field at given values of another."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .sample_variance import Array, checked, defined, split, standard_error


@dataclass(frozen=True, eq=False)
class Pdf:
    """A probability ``density`` in bins, with its ``error`` from subvolumes.

    It is per unit of the field, in logarithmic bins too, and is normalised to all cells that
    are not NaN, so it integrates to less than 1 if some fall outside the ``edges``.
    """

    edges: Array
    centres: Array
    density: Array
    error: Array
    counts: NDArray[np.intp]
    field: str = "the field"
    units: str = ""


@dataclass(frozen=True, eq=False)
class Conditional:
    """The ``mean`` and rms ``scatter`` of a field in bins of another. Empty bins hold NaN.

    ``given`` is that other field's own mean in each bin, and ``error`` is the error of ``mean``
    from subvolumes.
    """

    edges: Array
    given: Array
    mean: Array
    scatter: Array
    error: Array
    counts: NDArray[np.intp]
    field: str = "the field"
    units: str = ""


def _edges(values: Array, bins: int | ArrayLike, log: bool) -> Array:
    """Return the user's own edges, checked, or that many bins over the range of ``values``."""
    if not isinstance(bins, Integral):
        edges = np.array(bins, dtype=np.float64)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.isfinite(edges)):
            raise ValueError(f"bins must be a whole number or two or more finite edges, got {bins}")
        if np.any(np.diff(edges) <= 0) or (log and edges[0] <= 0):
            raise ValueError(f"bin edges must ascend, and be positive with log=True; got {edges}")
        return edges
    if bins < 1:
        raise ValueError(f"bins must be at least 1, got {bins}")
    if log:
        if negative := np.count_nonzero(values < 0):
            raise ValueError(
                f"logarithmic bins would miss the {negative} negative cells; use log=False, or "
                "give the edges as bins"
            )
        values = values[values > 0]
    if not values.size or values.min() == values.max():
        raise ValueError("the field has no range of values to bin; give the edges as bins")
    space = np.geomspace if log else np.linspace
    return space(values.min(), values.max(), int(bins) + 1)


def measure_pdf(values: ArrayLike, bins: int | ArrayLike, log: bool, subvolumes: int) -> Pdf:
    """Return the PDF of a grid of values."""
    grid = checked(values)
    blocks = [defined(block) for block in split(grid, subvolumes)]
    edges = _edges(defined(grid), bins, log)
    widths = np.diff(edges)
    cells = np.array([block.size for block in blocks])
    counts = np.array([np.histogram(block, edges)[0] for block in blocks])
    error = standard_error(counts / np.maximum(cells, 1)[:, None], cells) / widths
    centres = np.sqrt(edges[:-1] * edges[1:]) if log else edges[:-1] + widths / 2
    total = counts.sum(axis=0)
    return Pdf(edges, centres, total / cells.sum() / widths, error, total)


def measure_conditional(
    values: ArrayLike, given: ArrayLike, bins: int | ArrayLike, subvolumes: int
) -> Conditional:
    """Return the mean and scatter of ``values`` in bins of ``given``, where both exist."""
    y, x = checked(values), checked(given)
    x = checked(np.where(np.isnan(y), np.nan, x))
    edges = _edges(defined(x), bins, log=False)
    size = len(edges) - 1
    # As in a histogram, the last bin holds its upper edge. Bin number `size` is for the rest.
    index = np.minimum(np.searchsorted(edges, x, side="right") - 1, size - 1)
    index[~((x >= edges[0]) & (x <= edges[-1]))] = size

    def count(where: NDArray[np.intp]) -> NDArray[np.intp]:
        return np.bincount(where.ravel(), minlength=size + 1)[:size]

    def average(where: NDArray[np.intp], what: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.bincount(where.ravel(), what.ravel(), size + 1)[:size] / count(where)

    mean = average(index, y)
    scatter = np.sqrt(average(index, (y - np.append(mean, np.nan)[index]) ** 2))
    scatter[count(index) < 2] = np.nan
    blocks = list(zip(split(index, subvolumes), split(y, subvolumes), strict=True))
    error = standard_error([average(*b) for b in blocks], [count(b[0]) for b in blocks])
    return Conditional(edges, average(index, x), mean, scatter, error, count(index))
