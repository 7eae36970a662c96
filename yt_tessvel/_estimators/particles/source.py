"""What the engine needs from its caller: a box, and a way to read the particles in it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

#: The columns that hold the standard errors of the velocity's components, if there are any.
VELOCITY_ERRORS = ("velocity_error_x", "velocity_error_y", "velocity_error_z")


class Domain(NamedTuple):
    """The corners of the simulation's box in the caller's unit, and which axes are periodic."""

    left: np.ndarray
    right: np.ndarray
    periodic: np.ndarray


class Source(NamedTuple):
    """Functions that read the particles, as often as they are called."""

    #: chunks(columns, (rank, size)) yields that rank's share, as mappings from column to array.
    chunks: Callable[[Sequence[str], tuple[int, int]], Iterator[dict[str, np.ndarray]]]
    #: The number of particles, if it is known without reading them.
    count_hint: Callable[[], int | None]
    #: `check` gets the `tally` of every chunk of every rank, and raises if they are unfit.
    tally: Callable[[dict[str, np.ndarray]], Any]
    check: Callable[[list[Any]], None]
    #: The same particles in the initial conditions, with positions in the same unit and box.
    initial: "Source | None" = None
