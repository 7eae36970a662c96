"""What a dataset's numbers mean: first as yt has it, then as the rules of its format correct it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import ArrayLike
from unyt import Unit

from ..._errors import UnreadableFile, listing
from ..._estimators.box import Box
from ..aliases import YTDataset
from ..compat.reading import own_periodicity
from ..log import info, warn_once
from ..units.cosmology import HUBBLE_100, KPC_CM, MPC_CM, Cosmology
from ..units.frame import Frame
from ..units.names import in_cgs
from .files import ParticleFiles
from .snapshot import CONVENTIONS, cgs_value


class Units(NamedTuple):
    """The size in cgs of a proper code_length, and of the units of peculiar velocity and mass."""

    length: float
    velocity: float
    mass: float


@dataclass
class Convention:
    """The units, cosmology and box of a dataset, and what its file leaves in doubt.

    A format's function gets this filled in from yt, and overwrites what the file says better. It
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
    #: Where each convention came from, as in `Snapshot.sources`.
    sources: dict[str, str] = field(default_factory=lambda: dict.fromkeys(CONVENTIONS, "code"))
    doubts: list[str] = field(default_factory=list)  # what the file leaves open, and the cures

    @classmethod
    def from_yt(cls, ds: YTDataset, stored_type: str, units: Units) -> "Convention":
        """Return the convention that yt assumes for columns in these units."""
        box = None if ds.domain_left_edge is None else box_of_domain(ds, own_periodicity(ds))
        found = cls(stored_type, units, cosmology_from_yt(ds), box)
        found.sources |= {"cosmology": "file", "box": "file"}
        overridden = getattr(ds, "units_override", {})
        found.sources |= {name: "user" for name in Units._fields if f"{name}_unit" in overridden}
        return found

    def assume(self, *names: str) -> None:
        """Note that these conventions are assumed, unless the user gave them."""
        self.sources |= {name: "assumed" for name in names if self.sources[name] != "user"}


# Codes round the parsec and the solar mass, so smaller differences from yt are not worth a word.
_WORTH_A_LINE = Units(1e-5, 1e-5, 1e-3)
_WORTH_A_WARNING = Units(1e-2, 1e-2, 1e-2)


class Mark(NamedTuple):
    """The values of a field on disk that mark dark matter within a mixed type."""

    field: str
    values: tuple[int, ...]


class Format(NamedTuple):
    """A row of the table of formats: how a code's files are read, and what yt has wrong."""

    #: Overwrites yt's `Convention` with what the file says. None where yt is right.
    convention: Callable[[YTDataset, Convention], None] | None = None
    #: The dark matter, or the haloes. The first of these types that exists is the default.
    default_types: tuple[str, ...] = ()
    #: Whether `convention` may change the units, cosmology or box of the dataset itself.
    corrects: bool = False
    #: Makes a reader that needs no index from yt.
    files: Callable[[YTDataset], ParticleFiles] | None = None
    #: Gets the path and yt's arguments before the file is opened, to refuse it or to add to them.
    prepare: Callable[[str, dict[str, Any]], None] | None = None
    #: A mixin for yt's class, without which that class fails on ordinary files.
    mend: type | None = None
    #: Whether `convention` may keep some of yt's units, which loading must then work out first.
    keeps_yt_units: bool = True
    #: Refuses a dataset that lacks a part, before yt builds its index.
    require_complete: Callable[[YTDataset], None] | None = None
    #: How dark matter is told apart within the type "io". The first mark that exists is used.
    marks: tuple[Mark, ...] = ()
    #: The types in which zoom runs keep their heavier dark matter.
    zoom_types: tuple[str, ...] = ()
    #: The types of gas, and of what forms from it.
    gas_types: tuple[str, ...] = ()
    is_catalogue: bool = False
    #: Whether yt moves the particles outside its domain to the edge.
    clips_positions: bool = False
    #: Returns the fields that yt would read from the wrong rows.
    misplaced_fields: Callable[[YTDataset], set[tuple[str, str]]] | None = None
    #: Makes a working reader from yt's own, where that fails.
    mended_io: Callable[[Any], Any] | None = None
    #: Returns the number of particles of each type, where yt's index lacks the true ones.
    counts: Callable[[YTDataset], dict[str, int]] | None = None


def settle(ds: YTDataset, fmt: Format, found: Convention) -> None:
    """Correct yt's convention by the rules of the format, and then by the user's own units.

    Those are the `units_override` that `load_snapshot` takes where yt's own class does not.
    """
    if fmt.convention:
        fmt.convention(ds, found)
    if given := getattr(ds, "users_units", None):
        if unknown := set(given) - {f"{name}_unit" for name in Units._fields}:
            raise ValueError(
                f'units_override takes "length_unit", "velocity_unit" and "mass_unit" for '
                f"{ds.basename}, got {listing(sorted(unknown))}"
            )
        _override_units(found, found.units, given)
        found.units_known |= "length_unit" in given


def code_units(ds: YTDataset) -> Units:
    """Return the dataset's code_length, code_velocity and code_mass."""
    return Units(
        *(in_cgs(Unit(f"code_{name}", registry=ds.unit_registry)) for name in Units._fields)
    )


def cosmology_from_yt(ds: YTDataset) -> Cosmology | None:
    """Return the cosmology that the dataset's own attributes describe, if any."""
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


def set_stated_units(ds: YTDataset, found: Convention, stated: Units, source: str = "file") -> None:
    """Take the file's units, except for those in the user's `units_override`."""
    if "time_unit" in ds.units_override and "velocity_unit" not in ds.units_override:
        found.doubts.append(
            f'units_override["time_unit"] does not set the velocities of {ds.basename}, whose '
            'unit comes from the file. Give "velocity_unit" to change them.'
        )
    found.sources |= dict.fromkeys(Units._fields, source)
    _override_units(found, stated, ds.units_override)


def _override_units(found: Convention, units: Units, override: Mapping[str, object]) -> None:
    """Set these units, but for those in `override`. Doubt one that contradicts the file."""
    sizes = []
    for name, size, like in zip(Units._fields, units, ("cm", "cm/s", "g"), strict=True):
        if (given := override.get(f"{name}_unit")) is not None:
            argument = f'units_override["{name}_unit"]'
            own, size = size, cgs_value(given, like, found.cosmology, argument)
            if differs(size, own) and found.sources[name] != "assumed":
                found.doubts.append(contradiction(argument, size, own))
            found.sources[name] = "user"
        sizes.append(size)
    found.units = Units(*sizes)


def differs(value: float, other: float, tolerance: float = 1e-3) -> bool:
    """Return whether two numbers differ by more than this fraction."""
    return not math.isclose(value, other, rel_tol=tolerance)


def exact_parsecs(length_cm: float) -> float:
    """Return the exact kpc or Mpc for which a rounded 3.085678e21 or 3.085678e24 cm stands."""
    nearest = KPC_CM * 10.0 ** round(math.log10(length_cm / KPC_CM))
    return length_cm if differs(length_cm, nearest, 1e-5) else nearest


def contradiction(argument: str, given: float, stated: float) -> str:
    """Return the warning for an argument of the user's that disagrees with the file."""
    return (
        f"Using {argument} as given, though it is {given / stated:.4g} times what the file says. "
        "Leave it out to use the file's value."
    )


def report_units(ds: YTDataset, name: str, found: Convention, from_yt: Units) -> None:
    """Log our units where they are not yt's, and warn once that yt's own results are off."""
    if found.units_known:
        other = _cosmology_faults(ds, found)
        if other or _unit_faults(found.units, from_yt, _WORTH_A_LINE):
            rate = found.hubble or (found.cosmology.hubble_rate if found.cosmology else 0)
            info(
                f"From {name}: code_length is {found.units.length / KPC_CM:.6g} proper kpc, "
                f"the velocity unit {found.units.velocity / 1e5:.6g} km/s"
                + (f" and H(z) = {100 * rate / HUBBLE_100:.6g} km/s/Mpc." if rate else ".")
            )
        faults = _unit_faults(found.units, from_yt, _WORTH_A_WARNING)
        if faults or other:
            warn_once(
                ds,
                f"yt's own units for {name} are wrong: {'; '.join(faults + other)}. The tessvel "
                "fields use the right ones, but regions and plots that you make from this "
                f"dataset do not. To mend those, {found.cure}.",
            )
    for doubt in found.doubts:
        warn_once(ds, doubt)


def _unit_faults(true: Units, from_yt: Units, tolerances: Units) -> list[str]:
    """Return a phrase for each of yt's units that is off by more than its tolerance."""
    return [
        f"its {name} unit is "
        + (f"{theirs / ours:.4g} times the true one" if math.isfinite(theirs) else "missing")
        for name, ours, theirs, limit in zip(Units._fields, true, from_yt, tolerances, strict=True)
        if math.isfinite(ours) and differs(ours, theirs, limit)
    ]


def _cosmology_faults(ds: YTDataset, found: Convention) -> list[str]:
    """Return a phrase for a cosmology that yt has lost or assumed, or for its wrong h."""
    ours, theirs = found.cosmology, cosmology_from_yt(ds)
    if (ours is None) != (theirs is None):
        return ["it has lost the cosmology" if ours else "it assumes a cosmology"]
    if ours and theirs and differs(ours.hubble_constant, theirs.hubble_constant):
        return [f"it has h = {theirs.hubble_constant:.4g}"]
    return []


def box_of_domain(ds: YTDataset, periodic: ArrayLike) -> Box:
    """Return the domain of a yt dataset, with these flags."""
    return Box.of(ds.domain_left_edge.d, ds.domain_right_edge.d, periodic)


def check_length_prefix(
    ds: YTDataset, found: Convention, frame: Frame, ratio: float, *, may_be_light: bool
) -> None:
    """Object to a mass so far from Ω_m ρ_crit V, by `ratio`, that Mpc and kpc are confused.

    That is an error if the unit of length was assumed, and a warning if somebody stated it.
    """
    if not (ratio > 100 or (ratio < 1e-6 and not may_be_light)):
        return
    unit, cm = ("Mpccm/h", MPC_CM) if ratio > 1 else ("kpccm/h", KPC_CM)
    text = (
        f"mass in {ds.basename} is {ratio:.2g} times Omega_m rho_crit V, so its length unit, "
        f"taken as {frame.describe(1.0)}, is probably wrong, and every gradient with it. "
        f"If the unit is {unit}, load it with {found.length_cure.format(unit=unit, cm=cm)}"
    )
    if found.sources["length"] == "assumed":
        raise UnreadableFile(f"the {text}", path=ds.parameter_filename, needs_arguments=True)
    warn_once(ds, f"The {text}.")


def wrong_length_factor(name: str, found: Convention, ratio: float) -> str | None:
    """Return the cause and cure if a box's mass over Ω_m ρ_crit V shows a wrong power of h or a.

    A sample of the particles can be light by any factor, so a light box counts only if the unit of
    length was assumed.
    """
    if not found.cosmology or found.sources["length"] == "user":
        return None
    h, a = found.cosmology.hubble_constant, found.cosmology.scale_factor
    for expected, stretch, cause in (
        (h**-2, 1 / h, "have Gadget's factors of h, which SWIFT drops with cleanup_h_factors"),
        (h**2, h, "have no factors of h"),
        (a**-3, 1 / a, "be proper, not comoving"),
        (h**2 * a**-3, h / a, "be proper, and to have no factors of h"),
    ):
        counts = expected > 1.2 or (expected < 0.8 and found.sources["length"] == "assumed")
        if counts and not differs(ratio, expected, 0.01 if expected > 1 else 0.003):
            length = found.units.length * stretch / (MPC_CM * a / h)
            return (
                f"the mass in {name} is {ratio:.3g} times Omega_m rho_crit V, so its "
                f"lengths seem to {cause}. State its units in full: "
                f'unit_base={{"length": ({length:.7g}, "Mpccm/h"), "mass": ..., "velocity": ...}}, '
                f'where Gadget\'s velocity unit would be ({math.sqrt(a):.7g}, "km/s")'
            )
    return None
