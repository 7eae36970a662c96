"""What the engine is asked, what a method offers, and what the engine answers.

Lengths, velocities and masses here are in the units of the caller's columns.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # the command line's help reads the tables, and must not wait for numpy
    import numpy as np

#: Quantities that are sums over the particles in a window, whatever the method.
PARTICLE_SUMS = frozenset({"delta", "mass_weighted_velocity", "velocity_dispersion"})


class Path(Enum):
    """The ways to compute an average."""

    #: A sum over the tetrahedra or walls that the window overlaps.
    EXACT = "exact"
    #: The field is sampled on a mesh and filtered there, to a measured tolerance.
    FFT = "fft"
    #: Mass-weighted values on a mesh, and then their mean over the nodes in the window.
    TWO_STEP = "two-step"
    #: The field is sampled on and in each window, to a measured tolerance.
    QUADRATURE = "quadrature"


@dataclass(frozen=True)
class Grid:
    """The centres of the cells of a regular grid, which may reach past a periodic edge."""

    left: tuple[float, float, float]
    right: tuple[float, float, float]
    dims: tuple[int, int, int]


class Tile(NamedTuple):
    """A box of a grid's cells, from the indices `first` up to but without `stop`."""

    first: tuple[int, ...]
    stop: tuple[int, ...]

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(stop - first for first, stop in zip(*self, strict=True))

    @property
    def slices(self) -> tuple[slice, ...]:
        """The index of the tile in an array of the whole grid."""
        return tuple(map(slice, *self))


def tiles_of(dims: Sequence[int], shape: Sequence[int]) -> list[Tile]:
    """Return the tiles of one shape that fill a grid, in C order. The last may be smaller."""
    spans = (
        [(first, min(first + int(side), int(size))) for first in range(0, size, side)]
        for size, side in zip(dims, shape, strict=True)
    )
    return [Tile(*zip(*ends, strict=True)) for ends in itertools.product(*spans)]


class Points(NamedTuple):
    """(n, 3) centres with a radius each: the request's radius times their scale, in (0, 1]."""

    positions: np.ndarray
    scales: np.ndarray


class Subsample(NamedTuple):
    """One of several disjoint parts of the particles, which are of about equal size."""

    parts: int
    part: int


@dataclass(frozen=True)
class Request:
    """The averages to take about each centre."""

    #: For a window that has no radius, that of the ball of the same volume.
    radii: tuple[float, ...]
    method: str = "delaunay"
    window: str = "tophat"
    tolerance: float | None = None
    #: Cells along the longest side of the two-step method's mesh.
    mesh: int | None = None
    #: Any of `PARTICLE_SUMS`, and of the quantities that the method declares.
    quantities: frozenset[str] = frozenset()
    #: Further scalar columns, whose means and gradients are wanted.
    columns: tuple[str, ...] = ()
    #: Any of "gradient", its trace "divergence", and "sampling". Fewer may cost less.
    basics: frozenset[str] = frozenset({"gradient", "sampling"})
    #: The names of the caller's fields that are kept, or None for all. The engine does not read it.
    only: tuple[str, ...] | None = None
    #: The part of the particles to use in place of all of them.
    subsample: Subsample | None = None


class Measurement(NamedTuple):
    """The answer for one radius.

    Each array of `values` has the shape of the centres, and then its components. "gradient" has
    (3, 3), with [i, j] = ∂v_i/∂x_j. "velocity", "mass_weighted_velocity" and a column's
    "gradient:NAME" have (3,). A column's "mean:NAME" and all other quantities are scalars.
    """

    values: dict[str, np.ndarray]
    #: If the path is not exact: the rms errors of "theta", "sigma" and "omega", each over its rms.
    errors: dict[str, float] | None = None
    #: Cells along the longest side of the box in the mesh that was used, if any.
    mesh: int | None = None
    path: Path | None = None
    #: What else the method wants recorded with the result, in words.
    details: dict[str, str] | None = None
    #: With a tolerance: the sums of the squares of what `errors` are relative to.
    squares: dict[str, float] | None = None


def combined(parts: Sequence[Measurement]) -> Measurement:
    """Return the record of a whole result, without values, from those of its tiles.

    If some tiles were exact and others not, the whole is described by the others.
    """
    first = min(parts, key=lambda part: (part.path is not Path.FFT, not part.errors))
    errors, squares = {}, {}
    for name in dict.fromkeys(name for part in parts for name in part.squares or ()):
        squares[name] = math.fsum((part.squares or {}).get(name, 0) for part in parts)
    for name in dict.fromkeys(name for part in parts for name in part.errors or ()):
        pairs = [((p.errors or {}).get(name, 0), (p.squares or {}).get(name, 0)) for p in parts]
        errors[name] = max(error for error, _ in pairs)
        if len(parts) > 1 and squares.get(name):
            errors[name] = math.sqrt(math.fsum(e * e * w for e, w in pairs) / squares[name])
    mesh = max(part.mesh or 0 for part in parts)
    return first._replace(
        values={}, errors=errors or first.errors, mesh=mesh or None, squares=squares or None
    )


class Calibration(NamedTuple):
    """The factors c in: error = c × (change to 1/8) × (change to 1/8) / (change to 1/64).

    A change is the rms difference from the result of all the particles. The last ratio is small
    where the result converges fast, and near 1 where even all the particles miss the flow. The
    factors are fitted to flows whose truth is known; docs/accuracy.md shows how well they do.
    """

    theta: float
    vorticity: float
    #: For the moments of θ and the mean shear.
    statistics: float
    #: Whether θ's first change is that between two eighths. That suits a method which removes its
    #: bias on all the particles, but cannot on an eighth of them.
    between_eighths: bool = False
    #: The least relative error of θ to claim, for a bias that subsamples share and cannot show.
    least: float = 0.0


@dataclass(frozen=True)
class Method:
    """What a method can do, and where its code is."""

    name: str
    #: Its name in a plot's label, and one sentence for help texts and the docs.
    label: str
    summary: str
    #: "module.Class" in the folder methods/.
    estimator: str
    #: How it averages when it does not go by FFT.
    path: Path = Path.EXACT
    #: The tolerance when none is given, for a method whose gradient cannot be exact.
    default_tolerance: float | None = None
    #: Whether its field can be sampled on a mesh, as tolerances, the Gaussian and spectra need.
    can_sample: bool = True
    #: Whether its gradient has a value at a point, so that the radius may be 0.
    has_point_values: bool = False
    #: Whether `thin=` applies to it. One that uses every particle ignores or refuses it.
    is_thinned: bool = True
    #: Whether it follows dark matter from its initial positions, which it finds by the IDs.
    is_lagrangian: bool = False
    #: Whether it takes particle fields in ``fields=``.
    takes_columns: bool = True
    #: Scalar quantities that it averages in the same pass as the velocity.
    interpolated: tuple[str, ...] = ()
    #: Scalar quantities that it computes apart from the velocity, in `Estimator.separate`.
    separate: tuple[str, ...] = ()
    #: How its errors follow from subsamples, for `convergence`; None if it does not converge.
    calibration: Calibration | None = None

    def load(self) -> Any:
        """Import and return the class of the method's estimator."""
        module, _, name = self.estimator.rpartition(".")
        return getattr(import_module(f".methods.{module}", __package__), name)
