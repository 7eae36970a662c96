"""The names of units, and their sizes in a cosmology."""

from functools import lru_cache

from unyt import Unit, UnitRegistry, dimensions, unyt_array
from unyt.exceptions import UnytError

from .cosmology import Cosmology

_COMOVING_BASES = ("m", "pc", "AU", "au")
BOX_UNITS = {"code_length", "unitary"}


@lru_cache(maxsize=16)
def _registry(cosmology: Cosmology | None) -> UnitRegistry:
    """yt's unit names, with h and a from `cosmology` (1 without), and box units worth 1 m."""
    a = cosmology.scale_factor if cosmology else 1.0
    registry = UnitRegistry()
    registry.add(
        "h", float(cosmology.hubble_constant if cosmology else 1), dimensions.dimensionless
    )
    registry.add("a", a, dimensions.dimensionless)
    for base in _COMOVING_BASES:
        registry.add(f"{base}cm", Unit(base).base_value * a, dimensions.length, prefixable=True)
    for symbol in BOX_UNITS:
        registry.add(symbol, 1.0, dimensions.length)
    return registry


def parse_unit(text: str, cosmology: Cosmology | None, name: str) -> Unit:
    """The unit of this name, with h and the scale factor taken from `cosmology`."""
    try:
        unit = Unit(text, registry=_registry(cosmology))
    except (UnytError, SyntaxError, TypeError) as error:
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


def symbols(unit: Unit) -> set[str]:
    return {str(symbol) for symbol in unit.expr.free_symbols}


def is_comoving(unit: Unit) -> bool:
    endings = tuple(f"{base}cm" for base in _COMOVING_BASES)
    return any(symbol == "a" or symbol.endswith(endings) for symbol in symbols(unit))


def needs_cosmology(unit: Unit) -> bool:
    return is_comoving(unit) or "h" in symbols(unit)


def in_cgs(unit: Unit) -> float:
    """The size of a unit in cm, g and s."""
    return float(unyt_array(1.0, unit).in_cgs().d)
