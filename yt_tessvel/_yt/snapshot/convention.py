"""What a dataset's numbers mean: first as yt has it, then as its frontend's entry corrects it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from unyt import Unit

from ..._estimators.box import Box
from ..compat.reading import own_periodicity
from ..units.cosmology import KPC_CM, Cosmology
from ..units.names import in_cgs
from .box import box_of_domain
from .options import cgs_value


class Units(NamedTuple):
    """In cgs, one code_length (proper) and one unit of the velocity (peculiar) and mass columns."""

    length: float
    velocity: float
    mass: float


@dataclass
class Convention:
    """The units, cosmology and box of a dataset, and what its file leaves in doubt.

    A code's function gets this filled in from yt, and overwrites what the file says better. It
    sets values from the file, never by scaling yt's, so a mistake that yt or `load_snapshot` has
    mended is not corrected twice.
    """

    stored_type: str  # the type or union on disk that is being read
    units: Units
    cosmology: Cosmology | None
    box: Box | None  # None if yt only guessed it from the particles
    hubble: float | None = None  # H(z) in 1/s, if the file knows more than `cosmology` holds
    time_s: float | None = None  # of the snapshot, where there is no cosmology to give it
    time_unit_s: float | None = None  # code_time, if it does not scale as length over velocity
    specific_energy: float | None = None  # erg/g per code_specific_energy
    field_units: dict[tuple[str, str], str] = field(default_factory=dict)  # that yt lacks
    units_known: bool = True
    states_sides: bool = True  # if not, the header has one length for a box of any shape
    periodic_in_doubt: bool = False  # the header gives a box size, but may not mean it
    doubt_if_periodic: str = ""  # a doubt that open boundaries settle
    bounds: Box | None = None  # the part that the user loaded
    cure: str = "open the file with tv.load_snapshot"  # for units that yt has wrong
    length_cure: str = 'units_override={{"length_unit": (1, "{unit}")}}'
    doubts: list[str] = field(default_factory=list)  # what the file leaves open, and the cures

    @classmethod
    def from_yt(cls, ds: Any, stored_type: str, units: Units) -> "Convention":
        """The convention that yt assumes for columns in these units."""
        box = None if ds.domain_left_edge is None else box_of_domain(ds, own_periodicity(ds))
        return cls(stored_type, units, cosmology_from_yt(ds), box)


def code_units(ds: Any) -> Units:
    """The dataset's code_length, code_velocity and code_mass."""
    return Units(
        *(in_cgs(Unit(f"code_{name}", registry=ds.unit_registry)) for name in Units._fields)
    )


def cosmology_from_yt(ds: Any) -> Cosmology | None:
    """The cosmology that the dataset's own attributes describe, if any."""
    if not getattr(ds, "cosmological_simulation", False):
        return None
    return Cosmology(
        float(getattr(ds, "current_redshift", None) or 0),
        float(ds.hubble_constant),
        float(ds.omega_matter),
        float(ds.omega_lambda),
        float(getattr(ds, "omega_radiation", 0)),
        float(getattr(ds, "w_0", -1)),
        float(getattr(ds, "w_a", 0)),
    )


def set_stated_units(ds: Any, found: Convention, stated: Units) -> None:
    """Take the file's units, except for those in the user's `units_override`."""
    if "time_unit" in ds.units_override and "velocity_unit" not in ds.units_override:
        found.doubts.append(
            f'units_override["time_unit"] does not set the velocities of {ds.basename}, whose '
            'unit comes from the file. Give "velocity_unit" to change them.'
        )
    units = []
    for name, value, like in zip(Units._fields, stated, ("cm", "cm/s", "g"), strict=True):
        if (given := ds.units_override.get(f"{name}_unit")) is not None:
            argument = f'units_override["{name}_unit"]'
            given = cgs_value(given, like, found.cosmology, argument)
            if differs(given, value):
                found.doubts.append(contradiction(argument, given, value))
        units.append(given or value)
    found.units = Units(*units)


def differs(value: float, other: float, tolerance: float = 1e-3) -> bool:
    """Whether two numbers differ by more than this fraction."""
    return not math.isclose(value, other, rel_tol=tolerance)


def exact_parsecs(length_cm: float) -> float:
    """The kpc or Mpc that a parameter file's rounded 3.085678e21 or 3.085678e24 stands for."""
    nearest = KPC_CM * 10.0 ** round(math.log10(length_cm / KPC_CM))
    return length_cm if differs(length_cm, nearest, 1e-5) else nearest


def contradiction(argument: str, given: float, stated: float) -> str:
    """The warning for an argument of the user's that disagrees with the file."""
    return (
        f"Using {argument} as given, though it is {given / stated:.4g} times what the file says. "
        "Leave it out to use the file's value."
    )
