"""The particles of one type, as a stream of plain columns, and the checks on what was read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._estimators.particles.source import Chunk, Tally
from ..units.cosmology import Cosmology
from ..units.frame import Frame

STANDARD_COLUMNS = ("position", "velocity", "mass", "id")
CHUNK_ROWS = 2**20  # the most that a chunk holds
PIECE_ROWS = 64**3  # of each type, read from a file at a time, as yt does


class Snapshot(ABC):
    """Particles in a frame. Nothing is held: each call of `chunks` reads them again."""

    frame: Frame
    ds: Any  # the yt dataset, or None for arrays
    name: str
    particle_type: str  # a type that yt knows
    selection: str  # in words, since the default may be only a part of that type
    has_ids: bool
    has_masses: bool
    has_velocity_errors: bool = False
    #: None, the name of the axis along which the particles were moved, or the observer's position.
    redshift_space: str | list[float] | None = None
    #: The same particles in the initial conditions, laid onto this box, if the user gave them.
    initial: "Snapshot | None" = None

    @property
    def is_gas(self) -> bool:
        """Whether any of the particles are gas, or stars or black holes that formed from it."""
        return False

    @abstractmethod
    def count_hint(self) -> int | None:
        """The number of particles, if it is known without reading them."""

    @abstractmethod
    def field_unit(self, name: str) -> tuple[str, float]:
        """A plain unit for a scalar particle field, and the factor from its column to that.

        This may build yt's index, which is collective under MPI.
        """

    @abstractmethod
    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        """Yield these columns for chunks number rank, rank + size, ..., with share=(rank, size).

        "position" is (n, 3) in code_length and may lie past a periodic edge. "velocity" is
        (n, 3), "mass" is 1 where the data have none, and "id" is int64 or, in every chunk
        alike, uint64; where the data have no IDs, it rises in file order. Any other name is a
        scalar particle field, for which `field_unit` must have been called. The arrays belong to
        the caller, no chunk is empty, and no call is collective under MPI.
        """

    def check(self, tally: Tally) -> None:
        """Refuse particles that can give no answer, given the tally of all of them."""
        where = f"{self.name} ({self.selection})"
        if tally.count == 0:
            raise ValueError(
                f"there are no particles in {where}; choose another particle_type= or a "
                "larger region"
            )
        for bad, what in (
            (tally.bad_positions, "non-finite positions"),
            (tally.bad_velocities, "non-finite velocities"),
            (tally.bad_masses, "negative or non-finite masses"),
        ):
            if bad:
                raise ValueError(
                    f"{bad} of the {tally.count} particles in {where} have {what}; leave them "
                    "out, with a yt particle filter as particle_type= if they come from a file"
                )

    def _mass_over_cosmic(self, tally: Tally, sides_code: np.ndarray) -> float | None:
        """The particles' mass over Ω_m ρ_crit V for a box of these sides, if that has a meaning."""
        frame = self.frame
        if not frame.units_known:
            return None
        return mass_over_cosmic(
            tally.mass * frame.mass_g, sides_code * frame.length_cm, frame.cosmology
        )


def mass_over_cosmic(
    mass_g: float, sides_cm: np.ndarray, cosmology: Cosmology | None
) -> float | None:
    """A mass over Ω_m ρ_crit V for a box of these proper sides; None if either is 0 or unknown."""
    if not (cosmology and cosmology.omega_matter > 0 and mass_g):
        return None
    return mass_g / (cosmology.matter_density * float(np.prod(sides_cm / cosmology.scale_factor)))
