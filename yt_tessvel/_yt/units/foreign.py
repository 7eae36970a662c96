"""The units of astropy, pynbody and swiftsimio, written in yt's names.

None of those packages is imported: their objects are known by their attributes.
"""

import re
from collections.abc import Iterable
from typing import Any

from unyt import UnitRegistry

from .names import make_registry

#: Names that mean the same in all the packages. Other units are first reduced to SI.
_SHARED = {"m", "cm", "km", "pc", "kpc", "Mpc", "Gpc", "s", "yr", "Myr", "Gyr", "g", "kg", "K"}
_SHARED |= {"J", "erg", "eV", "keV"}
_ASTROPY = {"solMass": "Msun", "littleh": "h", "h": "hr", "mpc": "mpc"}
_PYNBODY = {"Msol": "Msun", "a": "a", "h": "h"}


def is_foreign_unit(unit: Any) -> bool:
    """Whether this is a unit of astropy or pynbody."""
    return _is_astropy(unit) or _is_pynbody(unit)


def unit_text(unit: Any) -> str | None:
    """yt's name for a unit of astropy or pynbody, or None for pynbody's `NoUnit`."""
    return _astropy_text(unit) if _is_astropy(unit) else _pynbody_text(unit)


def comoving_power(array: Any, name: str) -> float:
    """The power of the scale factor that makes a swiftsimio array physical; 0 for other arrays."""
    is_comoving = getattr(array, "comoving", False)
    expression: Any = getattr(getattr(array, "cosmo_factor", None), "expr", None)
    power = 0.0 if expression in (None, 1) else float(expression.as_base_exp()[1])
    if (is_comoving and expression is None) or (is_comoving is None and power):
        raise ValueError(
            f"{name} does not say both whether it is comoving and how it scales; give its numbers "
            'with their unit, such as (values, "Mpccm")'
        )
    return power if is_comoving else 0.0


def registry_of(array: Any, text: str) -> UnitRegistry | None:
    """A registry with the a and h of a swiftsimio or pynbody array's snapshot, if it knows them."""
    known = array.conversion_context() if hasattr(array, "conversion_context") else {}
    a = getattr(getattr(array, "cosmo_factor", None), "scale_factor", known.get("a"))
    if not a or (re.search(r"\bh\b", text) and not known.get("h")):
        return None
    return make_registry(float(a), known.get("h") or 1)


def _is_astropy(unit: Any) -> bool:
    return hasattr(unit, "decompose") and hasattr(unit, "physical_type")


def _is_pynbody(unit: Any) -> bool:
    return hasattr(unit, "irrep") and hasattr(unit, "ratio")


def _astropy_text(unit: Any) -> str:
    """A unit that astropy does not know, or a logarithmic one, keeps its name for unyt to judge."""
    if hasattr(unit, "function_unit") or type(unit).__name__ == "UnrecognizedUnit":
        return str(unit)
    if not all(base.name in _SHARED or base.name in _ASTROPY for base in unit.bases):
        unit = unit.decompose()
    names = (_ASTROPY.get(base.name, base.name) for base in unit.bases)
    return _product(unit.scale, zip(names, unit.powers, strict=True))


def _pynbody_text(unit: Any) -> str | None:
    if type(unit).__name__ == "NoUnit":
        return None
    if not all(name in _SHARED or name in _PYNBODY for name, _ in _pynbody_factors(unit)):
        unit = unit.irrep()
    factors = _pynbody_factors(unit)
    # The printed scale has only three digits.
    scale = unit.ratio(" ".join(["1", *(f"{name}**{power}" for name, power in factors)]))
    return _product(scale, ((_PYNBODY.get(name, name), power) for name, power in factors))


def _pynbody_factors(unit: Any) -> list[tuple[str, str]]:
    """The names and powers in a unit that prints as "1.00e+10 Msol h**-1"."""
    words = (word.partition("**") for word in str(unit).split() if word[0].isalpha())
    return [(name, power or "1") for name, _, power in words]


def _product(scale: float, factors: Iterable[tuple[str, Any]]) -> str:
    terms = [name if str(power) == "1" else f"{name}**({power})" for name, power in factors]
    number = f"{float(scale):.15g}"
    return "*".join(terms if number == "1" else [number, *terms]) or "dimensionless"
