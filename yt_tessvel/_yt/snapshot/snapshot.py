"""The particles of one type as a stream of plain columns, with what all their sources share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
from unyt import Msun, Unit

from ..._errors import option
from ..._estimators.box import Box
from ..._estimators.particles.source import Chunk, Tally
from ..aliases import YTDataset
from ..log import warn
from ..units.cosmology import HUBBLE_100, Cosmology
from ..units.frame import Frame
from ..units.names import has_code_units, hint_about_hours, in_cgs, needs_cosmology, symbols
from ..units.quantities import as_floats, as_quantity

#: One flag for all axes, or one for each.
Periodic: TypeAlias = bool | Iterable[bool]

STANDARD_COLUMNS = ("position", "velocity", "mass", "id")
#: Where a unit or a convention can come from, and the words for it.
SOURCES = {
    "file": "stated by the file",
    "code": "known from the code that wrote it",
    "user": "given by the user",
    "assumed": "assumed",
}
CONVENTIONS = ("length", "velocity", "mass", "cosmology", "hubble", "box")
CHUNK_ROWS = 2**20  # the most that a chunk holds
PIECE_ROWS = 64**3  # of each type, read from a file at a time, as yt does


class Snapshot(ABC):
    """Particles in a frame. Nothing is held: each call of `chunks` reads them again."""

    frame: Frame
    ds: YTDataset  # the yt dataset, or None for arrays
    name: str
    particle_type: str  # a type that yt knows
    selection: str  # in words, since the default may be only a part of that type
    has_ids: bool
    has_masses: bool
    has_velocity_errors: bool = False
    #: Whether any rank may read any chunk, and not only those of its own share.
    is_seen_whole: bool = True
    #: None, the name of the axis along which the particles were moved, or the observer's position.
    redshift_space: str | list[float] | None = None
    #: The same particles in the initial conditions, laid onto this box, if the user gave them.
    initial: "Snapshot | None" = None
    #: For each of `CONVENTIONS`, the key in `SOURCES` that says where it came from.
    sources: Mapping[str, str] = dict.fromkeys(CONVENTIONS, "user")

    @property
    def is_gas(self) -> bool:
        """Whether any of the particles are gas, or stars or black holes that formed from it."""
        return False

    @abstractmethod
    def count_hint(self) -> int | None:
        """Return the number of particles, if it is known without reading them."""

    @abstractmethod
    def field_unit(self, name: str) -> tuple[str, float]:
        """Return a plain unit for a scalar field, and the factor from its column to that unit.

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

    def reading_ahead(self) -> AbstractContextManager[None]:
        """Return a block during which another thread may begin to read the particles."""
        return nullcontext()

    def tally(self, chunk: Chunk) -> Tally:
        """Return what `check` needs to know of a chunk with position, velocity and mass."""
        return Tally.of(chunk)

    def conventions(self) -> dict[str, dict[str, str]]:
        """Return the "value" of each convention that applies in words, and its "source"."""
        frame, values = self.frame, {}
        if frame.units_known:
            values["length"] = frame.describe(1.0)
            values["velocity"] = f"{frame.velocity_cm_s / 1e5:.4g} km/s, peculiar"
            if self.has_masses:
                values["mass"] = f"{frame.mass_g / float(Msun.in_cgs()):.4g} Msun"
        if model := frame.cosmology:
            values["cosmology"] = (
                f"z = {round(model.redshift, 9) + 0.0:.4g}, h = {model.hubble_constant:.4g}, "
                f"Omega_m = {model.omega_matter:.4g}, Omega_Lambda = {model.omega_lambda:.4g}"
            )
        if frame.hubble:
            values["hubble"] = f"H(z) = {100 * frame.hubble / HUBBLE_100:.5g} km/s/Mpc"
        corners = (", ".join(f"{x:.6g}" for x in corner) for corner in (frame.left, frame.right))
        wraps = ", ".join(axis for axis, flag in zip("xyz", frame.periodic, strict=True) if flag)
        edges = f"periodic along {wraps}" if wraps else "open"
        values["box"] = "from [{}] to [{}] code_length, {}".format(*corners, edges)
        return {key: {"value": text, "source": self.sources[key]} for key, text in values.items()}

    def check(self, tally: Tally) -> None:
        """Refuse particles that can give no answer, given the tally of all of them."""
        where = f"{self.name} ({self.selection})"
        if tally.count == 0:
            raise ValueError(
                f"there are no particles in {where}; choose another {option('particle_type')} "
                "or a larger region"
            )
        for bad, what in (
            (tally.bad_positions, "non-finite positions"),
            (tally.bad_velocities, "non-finite velocities"),
            (tally.bad_masses, "negative or non-finite masses"),
        ):
            if bad:
                raise ValueError(
                    f"{bad} of the {tally.count} particles in {where} have {what}; leave them "
                    f"out, with a yt particle filter as {option('particle_type')} if they come "
                    "from a file"
                )

    def _mass_over_cosmic(self, tally: Tally, sides_code: np.ndarray) -> float | None:
        """Return the particles' mass over Ω_m ρ_crit V, or None if either is unknown."""
        frame = self.frame
        if not frame.units_known:
            return None
        return mass_over_cosmic(
            tally.mass * frame.mass_g, sides_code * frame.length_cm, frame.cosmology
        )


def mass_over_cosmic(
    mass_g: float, sides_cm: np.ndarray, cosmology: Cosmology | None
) -> float | None:
    """Return a mass over Ω_m ρ_crit V, or None if either is unknown. The sides are proper."""
    if not (cosmology and cosmology.omega_matter > 0 and mass_g):
        return None
    return mass_g / (cosmology.matter_density * float(np.prod(sides_cm / cosmology.scale_factor)))


def cgs_value(value: object, like: str, cosmology: Cosmology | None, name: str) -> float:
    """Return the value in cgs of a positive quantity with the dimensions of the unit `like`."""
    found = as_quantity(value, name)
    if found is None:
        number = value if isinstance(value, int | float) else 1
        raise ValueError(f'{name} needs a unit, got {value!r}; write ({number}, "{like}")')
    numbers, unit = as_floats(found.numbers, name), found.unit(cosmology, name)
    if unit.dimensions != Unit(like).dimensions or (has_code_units(unit) and not found.registry):
        raise ValueError(
            f'{name} must have a physical unit like "{like}", got "{found.text}"'
            + hint_about_hours(found.text)
        )
    if numbers.size != 1 or not 0 < numbers.item() < math.inf:
        raise ValueError(f"{name} must be one positive number, got {numbers} {found.text}")
    return numbers.item() * in_cgs(unit)


def hubble_rate(given: object, cosmology: Cosmology | None, stated: float | None) -> float | None:
    """Return H(z) in 1/s: the user's, else the file's own, else that of its cosmology."""
    own = stated or (cosmology.hubble_rate if cosmology else None)
    if given is None:
        if own is not None and not 0 < own < math.inf:
            raise ValueError(
                f"{cosmology} has no expansion rate; give H(z) as "
                f"{option('hubble', (..., 'km/s/Mpc'))}"
            )
        return own
    rate = cgs_value(given, "km/s/Mpc", cosmology, "hubble")
    if cosmology and own and abs(rate / own - 1) > 1e-3:
        warn(
            f"Using hubble = {100 * rate / HUBBLE_100:.5g} km/s/Mpc as given, though the data's "
            f"cosmology has H = {100 * own / HUBBLE_100:.5g} km/s/Mpc at z = "
            f"{cosmology.redshift:.4g}. {option('hubble')} is H(z), not H0."
        )
    return rate


def periodic_flags(periodic: object) -> np.ndarray:
    """Return the user's `periodic`, which is one flag or three, as three flags."""
    flags = list(periodic) if np.iterable(periodic) else [periodic] * 3
    if len(flags) != 3 or not all(np.isscalar(flag) and flag in (0, 1) for flag in flags):
        raise ValueError(f"periodic must be True, False or three such flags, got {periodic!r}")
    return np.array(flags, dtype=bool)


def frame_fields(box: Box) -> dict[str, Any]:
    """Return the box as keyword arguments of `Frame`."""
    return {name: tuple(values.tolist()) for name, values in box._asdict().items()}


def extent(positions: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest finite coordinates along each axis."""
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for block in positions:
        for axis, x in enumerate(block.T):
            x = x[np.isfinite(x)]
            low[axis], high[axis] = x.min(initial=low[axis]), x.max(initial=high[axis])
    return low, high


def plain_unit(unit: Unit) -> tuple[str, float]:
    """Return a unit that means the same in every dataset, and how many of it make `unit`."""
    if needs_cosmology(unit) or any(s.startswith(("code_", "unitary")) for s in symbols(unit)):
        return str(unit.get_cgs_equivalent()), in_cgs(unit)
    return str(unit), 1.0
