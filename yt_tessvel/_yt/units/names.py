"""The names of units, and their sizes in a cosmology."""

import math
import re
from functools import lru_cache
from tokenize import TokenError
from typing import NamedTuple

from unyt import Unit, UnitRegistry, dimensions, unyt_array
from unyt.exceptions import UnytError

from .cosmology import Cosmology
from .spelling import unit_name

_COMOVING_BASES = ("m", "pc", "AU", "au")
BOX_UNITS = {"code_length", "unitary"}


class DatasetLengths(NamedTuple):
    """What the unit registry of a yt dataset says about that dataset's `code_length`."""

    length_cm: float  # proper cm per code_length
    scale_factor: float
    width: float  # of the domain, in code_length; NaN until yt knows it

    @classmethod
    def of(cls, registry: UnitRegistry) -> "DatasetLengths":
        """Read the lengths from a dataset's registry."""
        length = registry["code_length"][0]
        width = registry["unitary"][0] / length if "unitary" in registry else math.nan
        return cls(100 * length, scale_factor_of(registry) or 1.0, width)

    def matches(self, other: "DatasetLengths") -> bool:
        """Return whether the two describe one simulation's box in one unit, at whatever times.

        The widths need agree only roughly, since yt guesses some domains from the particles.
        """
        comoving = self.length_cm / self.scale_factor, other.length_cm / other.scale_factor
        unlike = self.width > 2 * other.width or other.width > 2 * self.width
        return math.isclose(*comoving, rel_tol=1e-6) and not unlike


def make_registry(scale_factor: float | None, h: float = 1.0) -> UnitRegistry:
    """Return a new registry with `h` and `a`, and comoving lengths if there is a scale factor."""
    registry = UnitRegistry(unit_system="cgs")
    registry.add("h", float(h), dimensions.dimensionless, "h")
    registry.add("a", float(scale_factor or 1), dimensions.dimensionless)
    for base in _COMOVING_BASES if scale_factor else ():
        size, tex = Unit(base).base_value * float(scale_factor or 1), rf"\rm{{{base}}}/(1+z)"
        registry.add(f"{base}cm", size, dimensions.length, tex, prefixable=True)
    return registry


def registry_for(cosmology: Cosmology | None) -> UnitRegistry:
    """Return a new registry with the h and the scale factor of a cosmology."""
    if cosmology is None:
        return make_registry(None)
    return make_registry(cosmology.scale_factor, cosmology.hubble_constant)


def scale_factor_of(registry: UnitRegistry) -> float | None:
    """Return the scale factor of a registry that has comoving lengths, else None."""
    return registry["mcm"][0] if "pccm" in registry.lut else None


@lru_cache(maxsize=16)
def _registry(cosmology: Cosmology | None) -> UnitRegistry:
    """Return yt's unit names, with the cosmology's h and a (or 1), and box units worth 1 m."""
    registry = registry_for(cosmology) if cosmology else make_registry(1.0)
    for symbol in BOX_UNITS:
        registry.add(symbol, 1.0, dimensions.length)
    return registry


def parse_unit(
    text: str, cosmology: Cosmology | None, name: str, source: UnitRegistry | None = None
) -> Unit:
    """Return the unit of this name, with h and the scale factor taken from `cosmology`.

    `source` is the registry of the snapshot that the numbers came from. It gives the size of the
    code units, and its h and scale factor serve for all but lengths in a cosmology. Those keep
    their size in comoving Mpc/h, so that a comoving position is the same place at every time.
    """
    registry = _registry(cosmology)
    if source is not None:
        theirs, is_cosmological = Unit(text, registry=source), scale_factor_of(source) is not None
        has_name = all(key in registry and key not in BOX_UNITS for key in symbols(theirs))
        if theirs.dimensions != dimensions.length:
            if is_cosmological or not has_name:
                return theirs
        elif is_cosmological and cosmology is not None:
            if not has_name:
                count = theirs.base_value / Unit("Mpccm/h", registry=source).base_value
                text = f"{count!r}*Mpccm/h"
        elif not has_name or (is_cosmological and needs_cosmology(theirs)):
            text = f"{in_cgs(theirs)!r}*cm"
    try:
        unit = Unit(unit_name(text), registry=registry)
    except (UnytError, SyntaxError, TypeError, TokenError) as error:
        raise ValueError(
            f'{name} has the unknown unit "{text}"; names are as in yt, such as "Mpccm/h" '
            '(comoving), "kpc", "km/s" or "code_length"'
        ) from error
    if cosmology is None and needs_cosmology(unit):
        raise ValueError(
            f'{name} is in "{text}", but the data have no cosmology to give h and the scale '
            'factor. Use a unit with neither, such as "Mpc" or "code_length"; from_arrays '
            "takes redshift=, hubble_constant= and omega_matter="
        )
    return unit


def hint_about_hours(text: str) -> str:
    """Return a sentence for an error about a unit with hours in it, else nothing."""
    hint = '. To astropy "h" is an hour: use its littleh, or give (values, "Mpccm/h") or the like'
    return hint if re.search(r"\bhr\b", text) else ""


def symbols(unit: Unit) -> set[str]:
    """Return the names that make up a unit."""
    return {str(symbol) for symbol in unit.expr.free_symbols}


def has_code_units(unit: Unit) -> bool:
    """Return whether a unit has a part whose size only a dataset can give."""
    return any(symbol.startswith("code_") or symbol in BOX_UNITS for symbol in symbols(unit))


def is_comoving(unit: Unit) -> bool:
    """Return whether a unit's size depends on the scale factor."""
    endings = tuple(f"{base}cm" for base in _COMOVING_BASES)
    return any(symbol == "a" or symbol.endswith(endings) for symbol in symbols(unit))


def needs_cosmology(unit: Unit) -> bool:
    """Return whether a unit's size depends on h or the scale factor."""
    return is_comoving(unit) or "h" in symbols(unit)


def in_cgs(unit: Unit) -> float:
    """Return the size of a unit in cm, g and s."""
    return float(unyt_array(1.0, unit).in_cgs().d)
