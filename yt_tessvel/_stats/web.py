"""The velocity web (Hoffman et al. 2012): eigenvalues, classes and volume fractions."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .sample_variance import checked, defined
from .tables import table

WEB_THRESHOLD = 0.44
WEB_CLASSES = ("void", "sheet", "filament", "knot")


@dataclass(frozen=True, repr=False)
class Web:
    """The velocity web of a grid, or at some points. It prints as a table.

    Attributes
    ----------
    fractions : dict
        The share of each class among the ``cells``, or the points, that are not NaN.
    field : tuple
        The key of the field that holds the classes, in the grid or in the values at the points.
    classes : array
        For each cell or point: 0 void, 1 sheet, 2 filament, 3 knot, or NaN.
    axes : array
        With two more dimensions: ``[..., k, :]`` is the unit eigenvector of eigenvalue k, largest
        first. So axis 0 is a sheet's normal, and axis 2 runs along a filament. Like `classes` it is
        worked out when first read, so this object keeps the measured values in memory.
    """

    threshold: float
    fractions: dict[str, float]
    cells: int
    field: tuple[str, str]
    _classes: Callable[[], np.ndarray] = dataclasses.field(compare=False)
    _axes: Callable[[], np.ndarray] = dataclasses.field(compare=False)
    _is_grid: bool = True

    @cached_property
    def classes(self) -> np.ndarray:
        return self._classes()

    @cached_property
    def axes(self) -> np.ndarray:
        return self._axes()

    def __repr__(self) -> str:
        rows = [[name, f"{fraction:.2%}"] for name, fraction in self.fractions.items()]
        what, places = ("Volume fractions", "cells") if self._is_grid else ("Fractions", "points")
        title = f"{what} of the velocity web, threshold {self.threshold:g}"
        return table(title, [*rows, [places, f"{self.cells:,}"]])


def eigenvalues(tensor: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of symmetric matrices, largest first, along the first axis.

    That axis of `tensor` holds xx, yy, zz, xy, xz and yz.

    The trigonometric solution of the cubic is many times faster than LAPACK, but loses half
    its digits near a double root, so LAPACK takes those few.
    """
    mean = tensor[:3].mean(axis=0)
    xx, yy, zz = tensor[:3] - mean
    xy, xz, yz = tensor[3:]
    size = np.sqrt((xx**2 + yy**2 + zz**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6)
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    with np.errstate(divide="ignore", invalid="ignore"):
        cosine = determinant / (2 * size**3)
        angle = np.arccos(cosine) / 3
    roots = np.array([mean + 2 * size * np.cos(angle - 2 * np.pi * k / 3) for k in range(3)])
    hard = np.isfinite(size) & ~(np.abs(cosine) < 1 - 1e-4)
    matrices = tensor[:, hard][[0, 3, 4, 3, 1, 5, 4, 5, 2]].T.reshape(-1, 3, 3)
    roots[:, hard] = np.linalg.eigvalsh(matrices).T[::-1]
    return roots


def count_above(roots: np.ndarray, threshold: float) -> np.ndarray:
    """Return how many of the eigenvalues exceed the threshold, or NaN where they are undefined."""
    return np.where(np.isnan(roots[0]), np.nan, (roots > threshold).sum(axis=0))


def class_fractions(classes: np.ndarray) -> tuple[dict[str, float], int]:
    """Return the share of each class among the values that are not NaN, and their number."""
    known = defined(checked(classes)).astype(np.intp)
    fractions = np.bincount(known, minlength=len(WEB_CLASSES)) / known.size
    return dict(zip(WEB_CLASSES, fractions.tolist(), strict=True)), known.size
