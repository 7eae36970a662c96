"""The units of further particle fields, carried over to the corrected units."""

import math
from typing import Any

from unyt import Unit, dimensions

from ..units.names import in_cgs, needs_cosmology, symbols
from .columns import column_unit, find_fields, stored_fields, unit_of
from .convention import Convention, Units, differs
from .particle_types import ParticleType


def plain_unit(unit: Unit) -> tuple[str, float]:
    """A unit that means the same in every dataset, and how many of it make `unit`."""
    if needs_cosmology(unit) or any(s.startswith(("code_", "unitary")) for s in symbols(unit)):
        return str(unit.get_cgs_equivalent()), in_cgs(unit)
    return str(unit), 1.0


def field_unit(
    ds: Any, ptype: ParticleType, name: str, found: Convention, from_yt: Units
) -> tuple[str, float]:
    """A plain unit for a field's column and the factor to it, given our units and yt's."""
    fields = stored_fields(ds, ptype.stored, name)
    stored_name = fields.names[0]
    kinematic = {
        field: (unit, size)
        for column, unit, size in zip(
            ("position", "velocity", "mass"), ("cm", "cm/s", "g"), found.units, strict=True
        )
        if (stored := find_fields(ds, ptype.stored, column))
        for field in stored.names
    }
    unit = column_unit(ds, ptype.members, ptype.stored, name)
    text, factor = plain_unit(unit)
    ratios = Units(*(ours / theirs for ours, theirs in zip(found.units, from_yt, strict=True)))
    if fields.on_disk:
        if stored_name in kinematic and kinematic[stored_name][0] != "cm":
            return kinematic[stored_name]
        return text, factor * _correction(unit, ratios, found)

    sources = ds.field_info[ptype.stored, name].get_dependencies(ds=ds).requested
    if name.startswith("particle_") and all(key[1] in kinematic for key in sources):
        powers = unit.dimensions.as_powers_dict()
        length, time, mass = (
            float(powers.get(base, 0))
            for base in (dimensions.length, dimensions.time, dimensions.mass)
        )
        scaling = ratios.length ** (length + time) * ratios.velocity**-time * ratios.mass**mass
        return text, factor * scaling
    for key in sources:
        if differs(_correction(unit_of(ds, *key), ratios, found), 1):
            raise ValueError(
                f'yt derives "{name}" from "{key[1]}" in units that are wrong for this file; use '
                f"a field on disk, or {found.cure}"
            )
    return text, factor


def _correction(unit: Unit, ratios: Units, found: Convention) -> float:
    """The true size of a unit over its size in yt."""
    length, velocity, mass = ratios
    by_symbol = {
        "code_length": length,
        "code_velocity": velocity,
        "code_mass": mass,
        "code_time": length / velocity,
        "code_density": mass / length**3,
        "code_pressure": mass / length**3 * velocity**2,
    }
    if found.specific_energy:
        in_yt = in_cgs(Unit("code_specific_energy", registry=unit.registry))
        by_symbol["code_specific_energy"] = found.specific_energy / in_yt
    powers = unit.expr.as_powers_dict().items()
    return math.prod(by_symbol.get(str(base), 1.0) ** float(power) for base, power in powers)
