"""The units, cosmology and box of GADGET and its relatives: AREPO, GIZMO and EAGLE.

With comoving integration they store comoving lengths and masses per h, and the peculiar
velocity over √a. GADGET-4's H0 is `Hubble` × `HubbleParam` in the file's units.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from unyt import Msun

from ....._errors import UnreadableFile
from ....._estimators.box import Box
from ....aliases import YTDataset
from ....compat.reading import users_cosmology, users_unit_base
from ....log import warn
from ....units.cosmology import HUBBLE_100, KPC_CM, MPC_CM, Cosmology
from ....units.names import is_comoving, parse_unit
from ....units.quantities import split_quantity
from ...convention import Convention, Units, contradiction, differs, exact_parsecs
from ...snapshot import cgs_value
from .binary import gadget4_hubble
from .hdf5 import attributes, column_units

_UNIT_KEYS = ("UnitLength_in_cm", "UnitVelocity_in_cm_per_s", "UnitMass_in_g")
_GIZMO_UNIT_KEYS = ("UnitLength_In_CGS", "UnitVelocity_In_CGS", "UnitMass_In_CGS")
USUAL_UNITS = Units(KPC_CM, 1e5, 1e10 * float(Msun.in_cgs()))
_HEADER_KEYS = {
    "hubble_constant": "HubbleParam",
    "omega_matter": "Omega0",
    "omega_lambda": "OmegaLambda",
    "current_redshift": "Redshift",
}
COSMOLOGY_CURE = (
    'open it with tv.load_snapshot(path, cosmology_parameters={"hubble_constant": ..., '
    '"omega_matter": ..., "omega_lambda": ..., "current_redshift": ...})'
)
LENGTH_CURE = 'unit_base={{"UnitLength_in_cm": {cm:.7g}}}'


def snapshot(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box of a snapshot or of initial conditions."""
    header = header_of(ds)
    found.cosmology = cosmology(ds, header, found.doubts)
    set_units(ds, header, found, USUAL_UNITS, velocity_power=0.5)
    set_box(ds, header, found)
    # With a cosmology, the mass in the box shows a wrong guess.
    if found.cosmology is None and found.sources["length"] == "assumed":
        found.doubts.append(
            f"{ds.basename} states no units, so yt's kpc and km/s set the scale of lengths and "
            'rates. Load it with unit_base={"length": (1, "kpc"), "velocity": (1, "km/s")} or '
            "whichever it has."
        )


def header_of(ds: YTDataset) -> dict[str, Any]:
    """Return the header of a snapshot or catalogue, with any units and parameters of the run."""
    path = ds.parameter_filename
    header = {**attributes(path, "Units"), **attributes(path, "Parameters"), **ds.parameters}
    return header | _implied_units(ds, header)


def _implied_units(ds: YTDataset, header: dict[str, Any]) -> dict[str, float]:
    """Return the units that a file does not state, but that follow from the code that wrote it."""
    if _UNIT_KEYS[0] in header:
        return {}
    if "monofonIC" in str(attributes(ds.parameter_filename, "ICs_parameters").get("Code")):
        return dict(zip(_UNIT_KEYS, USUAL_UNITS._replace(length=MPC_CM), strict=True))
    if header.get("Omega0") and (hubble := gadget4_hubble(ds)):
        # `Hubble` is in the file's own velocity per length, which is all that θ needs.
        in_mpc = 1000.0 ** round(math.log(hubble / 100, 1000))
        if 0.2 < hubble / in_mpc / 100 < 1.5:
            return {"Hubble": hubble, _UNIT_KEYS[0]: in_mpc * MPC_CM, _UNIT_KEYS[1]: 1e5}
    return {}


def cosmology(ds: YTDataset, header: dict[str, Any], doubts: list[str]) -> Cosmology | None:
    """Return the header's cosmology, if the run expands.

    yt asks whether Ω_Λ is 0. We ask the file's flag, or whether its time is a scale factor.
    """
    redshift = float(header.get("Redshift", 0))
    if header.get("ComovingIntegrationOn") and "Redshift" not in header:
        redshift = 1 / float(header["Time"]) - 1
    elif "Redshift" not in header:
        redshift = 1 / float(header.get("ExpansionFactor", header.get("Scale-factor", 1))) - 1
    matter = float(header.get("Omega0", header.get("Omega_Matter", 0)))
    h = float(header.get("HubbleParam", 0))
    expands = abs(redshift) > 1e-6 or not differs(float(header.get("Time", 1)), 1)
    if not header.get("ComovingIntegrationOn", expands and matter > 0):
        if abs(redshift) > 1e-6 and "ComovingIntegrationOn" not in header:
            doubts.append(
                f"{ds.basename} has z = {redshift:.4g} but no Omega0, so it is read as not "
                f"cosmological. If it is, {COSMOLOGY_CURE}."
            )
        return None
    if not h > 0:
        raise UnreadableFile(
            f"{ds.basename} is cosmological but has HubbleParam = {h:g}, so its units are "
            f"undefined; {COSMOLOGY_CURE}, or pass its particles to VelocityField.from_arrays",
            needs_arguments=True,
        )
    if header.get("Hubble") and all(key in header for key in _UNIT_KEYS[:2]):
        rate = header["Hubble"] * header[_UNIT_KEYS[1]] / exact_parsecs(header[_UNIT_KEYS[0]])
        h *= float(rate / HUBBLE_100) if differs(rate, HUBBLE_100, 1e-12) else 1
    return Cosmology(
        redshift,
        h,
        matter,
        float(header.get("OmegaLambda", header.get("Omega_Lambda", 0))),
        float(header.get("Omega_Radiation", header.get("OmegaRadiation", 0))),
        float(header.get("DarkEnergyConstantW", getattr(ds, "w_0", -1))),
        float(getattr(ds, "w_a", 0)),
    )


def _stated_units(header: dict[str, Any]) -> list[float | None]:
    """Return the units of length, velocity and mass as a parameter file has them, or None."""
    h = float(header.get("HubbleParam") or 1)
    stated: list[float | None] = []
    # GIZMO's header has already divided its length and mass by h.
    for key, gizmo_key, undo in zip(_UNIT_KEYS, _GIZMO_UNIT_KEYS, (h, 1, h), strict=True):
        stated.append(float(header.get(key, header.get(gizmo_key, 0) * undo)) or None)
    return [stated[0] and exact_parsecs(stated[0]), *stated[1:]]


def set_units(
    ds: YTDataset, header: dict[str, Any], found: Convention, usual: Units, velocity_power: float
) -> None:
    """Set the units, with Gadget's factors of h and a to this power in the velocity."""
    user, stated = users_unit_base(ds), _stated_units(header)
    a = found.cosmology.scale_factor if found.cosmology else 1.0
    h = float(header.get("HubbleParam") or 1)
    if found.cosmology is None and _GIZMO_UNIT_KEYS[0] not in header:
        if differs(h, 1) and "length" not in user:
            found.doubts.append(
                f"{ds.basename} is not cosmological but has HubbleParam = {h:g}. As in yt, its "
                "lengths are not divided by that. If they should be, state the length in full "
                'with unit_base={"length": (value, "kpc")}.'
            )
        h = 1.0
    scalings, columns = [a / h, a**velocity_power, 1 / h], column_units(ds.parameter_filename)
    for index, column in enumerate(("position", "velocity", "mass")):
        if column in columns:  # a dataset's own unit wins, since cut-outs often lose the header's
            size, of_a, of_h = columns[column]
            stated[index] = exact_parsecs(size) if column == "position" else size
            scalings[index] = a**of_a * h**of_h
    choose_units(ds, found, stated, usual, Units(*scalings))
    _note_sources(ds, header, found, set(columns))
    found.time_unit_s = found.units.length / found.units.velocity * a ** (velocity_power - 1)
    if found.cosmology is None:
        found.time_s = float(header.get("Time", 0)) * found.time_unit_s


def _note_sources(
    ds: YTDataset, header: dict[str, Any], found: Convention, columns: set[str]
) -> None:
    """Correct the sources of the units for what the header alone does not tell.

    Only the `columns` that state their own units also state their powers of a.
    """
    path = ds.parameter_filename
    is_implied = bool(_implied_units(ds, {**attributes(path, "Units"), **ds.parameters}))
    if is_implied:
        found.sources |= {name: "code" for name in Units._fields if found.sources[name] == "file"}
    if not found.cosmology or "velocity" in columns or found.sources["velocity"] == "user":
        return
    is_known = is_implied or "GIZMO_version" in header or attributes(path, "Config")
    found.sources["velocity"] = (
        "code" if is_known and found.sources["velocity"] != "assumed" else "assumed"
    )
    time = float(header.get("Time", 0))
    if not (is_known or users_cosmology(ds)) and differs(time, found.cosmology.scale_factor, 1e-2):
        found.doubts.append(
            f"The Time of {ds.basename}, {time:.4g}, is not its scale factor, so Gadget did not "
            "write it. Its velocities are still taken to be peculiar ones over √a. If they are "
            'not, load it with unit_base={"length": ..., "velocity": ...}.'
        )


def choose_units(
    ds: YTDataset, found: Convention, stated: Sequence[float | None], usual: Units, scalings: Units
) -> None:
    """Take each unit from the user's `unit_base`, else from the file, else the usual one.

    `scalings` holds the factors of h and a that make each of them proper and peculiar.
    """
    user, units = users_unit_base(ds), []
    for name, key, own, default, scaling in zip(
        Units._fields, _UNIT_KEYS, stated, usual, scalings, strict=True
    ):
        if name in user:
            value = _spelled_out(name, user[name], found, scaling, own is not None)
        else:
            base = float(user.get(key, own or default))
            value = scaling * (exact_parsecs(base) if name == "length" else base)
        if own and differs(value, own * scaling):
            argument = f'unit_base["{name if name in user else key}"]'
            hint = _HINTS.get(name, "") if name in user and found.cosmology else ""
            found.doubts.append(f"{contradiction(argument, value, own * scaling)} {hint}".strip())
        units.append(value)
        is_given = name in user or (key in user and float(user[key]) != own)
        found.sources[name] = "user" if is_given else "file" if own else "assumed"
    found.units = Units(*units)
    if not {"specific_energy", "UnitEnergy_in_cgs"} & set(user) and stated[1]:
        found.specific_energy = stated[1] ** 2
    found.length_cure = LENGTH_CURE


_HINTS = {
    "length": 'Gadget\'s lengths are comoving: "Mpc/h" is proper in yt, and "Mpccm/h" comoving.',
    "velocity": "Gadget's velocities need a power of the scale factor (√a in snapshots) to become "
    'peculiar, which unit_base={"UnitVelocity_in_cm_per_s": ...} keeps and "velocity" drops.',
}


def _spelled_out(name: str, given: Any, found: Convention, scaling: float, stated: bool) -> float:
    """Return a unit that the user gave in full. Doubt it if it seems to lack the scale factor."""
    if isinstance(given, tuple | list) and isinstance(given[0], str):
        given = given[::-1]
    like, usual = {
        "length": ("kpc", (KPC_CM, MPC_CM)),
        "velocity": ("km/s", (1e5,)),
        "mass": ("g", ()),
    }[name]
    argument = f'unit_base["{name}"]'
    value = cgs_value(given, like, found.cosmology, argument)
    pair = split_quantity(given)
    if found.cosmology and pair and name in _HINTS and not stated:
        unit = parse_unit(pair[1], found.cosmology, argument)
        at_other_time = differs(found.cosmology.scale_factor, 1, 1e-6)
        scaled_by_hand = any(not differs(value, size * scaling, 1e-5) for size in usual)
        if at_other_time and not is_comoving(unit) and not scaled_by_hand:
            found.doubts.append(
                f"Using {argument} = {pair[0]} {pair[1]} as given, with no scale factor, at "
                f"z = {found.cosmology.redshift:.4g}. {_HINTS[name]}"
            )
    return value


def is_from_arepo(path: str) -> bool:
    """Return whether AREPO wrote a file. Its public version has no option that says so."""
    names = {*attributes(path, "Config"), *attributes(path, "Parameters")}
    return bool(names & {"VORONOI", "AMR", "LimitUBelowThisDensity"})


def set_box(ds: YTDataset, header: dict[str, Any], found: Convention) -> None:
    """Set the box: `BoxSize`, stretched or opened by the options that the code was built with."""
    config = attributes(ds.parameter_filename, "Config")
    if "TWODIMS" in config or "ONEDIMS" in config or header.get("Dimension", 3) != 3:
        raise UnreadableFile(
            f"{ds.basename} is a 1-D or 2-D run; a velocity gradient needs 3-D data"
        )
    if users_cosmology(ds):
        found.sources["cosmology"] = "user"
    sides = np.full(3, header["BoxSize"], dtype=np.float64)
    if not (sides > 0).all():
        found.box = None
        return
    is_arepo = is_from_arepo(ds.parameter_filename)
    is_gadget4 = bool(config) and "Hubble" in header and not is_arepo
    periodic = np.full(3, "PERIODIC" in config or not is_gadget4)
    for axis, letter in enumerate("XYZ"):
        sides[axis] *= float(config.get(f"LONG_{letter}", 1))
        sides[axis] /= 2 ** float(config.get(f"LONG_{letter}_BITS", 0))
        periodic[axis] &= f"REFLECTIVE_{letter}" not in config
    if "GRAVITY_NOT_PERIODIC" in config:
        periodic[:] = False
    if "GRAVITY_TALLBOX" in config:
        periodic[int(config["GRAVITY_TALLBOX"]) if is_gadget4 else 2] = False
    found.box = None if is_gadget4 and "PERIODIC" not in config else Box.of(0, sides, periodic)
    found.states_sides = is_arepo or is_gadget4 or np.size(header["BoxSize"]) == 3
    found.periodic_in_doubt = found.cosmology is None and not (is_arepo or is_gadget4)


def users_header(name: str, header: dict[str, Any], given: dict[str, float]) -> dict[str, Any]:
    """Return the entries of a header that the user's `cosmology_parameters` set."""
    if not given:
        return {}
    if unknown := set(given) - set(_HEADER_KEYS):
        raise ValueError(f"cosmology_parameters takes {list(_HEADER_KEYS)}, got {sorted(unknown)}")
    entries = {_HEADER_KEYS[key]: float(value) for key, value in given.items()}
    for key, stated in _HEADER_KEYS.items():
        if key in given and header.get(stated) and differs(given[key], header[stated]):
            warn(f'Using cosmology_parameters["{key}"] as given; {name} has {header[stated]:g}.')
    known = {**header, **entries}
    if "OmegaLambda" not in known and "Omega0" in known:
        entries["OmegaLambda"] = known["OmegaLambda"] = 1 - known["Omega0"]
    if missing := [key for key, stated in _HEADER_KEYS.items() if stated not in known]:
        raise ValueError(
            f"cosmology_parameters lacks {missing}, which {name} does not state either"
        )
    return {**entries, "ComovingIntegrationOn": 1}


class TakesCosmology:
    """Lets one of yt's Gadget classes take `cosmology_parameters`, as its Tipsy class does."""

    def __init__(
        self, *args: Any, cosmology_parameters: dict[str, float] | None = None, **kwargs: Any
    ) -> None:
        self._cosmology_parameters = cosmology_parameters
        super().__init__(*args, **kwargs)
