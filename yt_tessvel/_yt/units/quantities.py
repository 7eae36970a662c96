"""Taking the numbers and the unit out of what the user passes, so that no unit is dropped.

A quantity is a unyt array, a `(numbers, unit)` pair, a string such as "8 Mpccm/h", or an array
of astropy, pynbody or swiftsimio. None of those packages is imported: their objects are known by
their attributes. Any other object that carries a unit is refused.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from unyt import Unit, UnitRegistry, dimensions, unyt_array

from . import spelling
from .cosmology import Cosmology
from .names import BOX_UNITS, DatasetLengths, make_registry, parse_unit, registry_for, symbols

#: Names that mean the same in all the packages. Other units are first reduced to SI.
_SHARED = {"m", "cm", "km", "pc", "kpc", "Mpc", "Gpc", "s", "yr", "Myr", "Gyr", "g", "kg", "K"}
_SHARED |= {"J", "erg", "eV", "keV"}
_ASTROPY = {"solMass": "Msun", "littleh": "h", "h": "hr", "mpc": "mpc"}
_PYNBODY = {"Msol": "Msun", "a": "a", "h": "h"}


class TrueLength(NamedTuple):
    """The proper size of a dataset's code_length, and the cosmology that its file states."""

    length_cm: float
    cosmology: Cosmology | None


#: Finds the true code_length of the dataset that owns a registry, or None if yt has it right.
_true_length: Callable[[UnitRegistry], TrueLength | None] | None = None


def use_true_lengths(find: Callable[[UnitRegistry], TrueLength | None]) -> None:
    """Correct the quantities that come from plain yt datasets with `find` from now on.

    Only the readers of snapshots know where yt has a length unit wrong, and they import this
    module. So they hand their knowledge down, when they are imported.
    """
    global _true_length
    _true_length = find


class Quantity(NamedTuple):
    """Numbers, the name of their unit, and the registry of the snapshot that they came from."""

    numbers: object
    text: str
    registry: UnitRegistry | None = None
    misread: float = 1.0  # the true code_length of that snapshot over yt's, if we know of a fault

    def unit(self, cosmology: Cosmology | None, name: str) -> Unit:
        """Return the unit, as it counts for data with this cosmology."""
        return parse_unit(self.text, cosmology, name, self.registry)


def as_quantity(value: object, name: str) -> Quantity | None:
    """Return the parts of a quantity, or None if `value` as a whole has no unit."""
    if isinstance(value, Quantity):
        return value
    if isinstance(value, str):
        pair = spelling.quantity(value)
        return Quantity(*pair) if pair and pair[1] else None
    if isinstance(value, list | tuple):
        is_pair = len(value) == 2 and is_unit(value[1]) and not _is_typed_quantity(value[0])
        return _with_unit(value[0], value[1], name) if is_pair else None
    if hasattr(value, "itercols"):
        return _of_table(value, name)
    if isinstance(value, np.ma.MaskedArray) and isinstance(value.data, unyt_array):
        return as_quantity(_unmasked(value, name), name)
    unit = _unit_of(value)
    if unit is None:
        return None
    if not isinstance(unit, Unit) and not _is_foreign_unit(unit):
        raise ValueError(
            f'{name} is a {type(value).__module__}.{type(value).__name__} in "{unit}", which '
            'cannot be converted; give its plain numbers with their unit, as (values, "kpc")'
        )
    found = _with_unit(np.asarray(_unmasked(value, name)), unit, name)
    if found is None:
        return None
    power = _comoving_power(value, name)
    text = f"({found.text})*a**({power:g})" if power else found.text
    return found._replace(text=text, registry=_foreign_registry(value, text) or found.registry)


def split_quantity(value: object) -> tuple[object, str] | None:
    """Return the numbers and the unit's name of a quantity, else None."""
    found = as_quantity(value, "a value")
    return None if found is None else (found.numbers, found.text)


def is_unit(value: object) -> bool:
    """Return whether this is a unit or the name of one."""
    return isinstance(value, str | Unit) or _is_foreign_unit(value)


def parts_of(value: object) -> Sequence[object]:
    """Return the entries of a list or the like, which may each have a unit, or else ()."""
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | range | memoryview):
        return value
    holds_objects = getattr(value, "dtype", None) == np.dtype(object) and getattr(value, "ndim", 0)
    return list(value) if holds_objects and isinstance(value, Iterable) else ()


def first_quantity(value: object, name: str) -> Quantity | None:
    """Return `value` if it is a quantity, else the first quantity that it holds at any depth."""
    if (found := as_quantity(value, name)) is not None:
        return found
    parts = (part for part in parts_of(value) if not isinstance(part, float | int))
    return next(filter(None, (first_quantity(part, name) for part in parts)), None)


def has_unit(value: object, name: str = "a value") -> bool:
    """Return whether `value` is a quantity or holds one."""
    return first_quantity(value, name) is not None


def as_array(numbers: object, name: str) -> np.ndarray:
    """Return real numbers without a unit as an array. An array is not copied."""
    whole = as_quantity(numbers, name)
    if whole is not None and whole.text != "dimensionless":
        raise ValueError(f"{name} has two units: give a quantity or a (value, unit) pair, not both")
    if whole is None and has_unit(numbers, name):
        raise ValueError(f"{name} is a list of quantities; make it one array with one unit")
    if hasattr(numbers, "itercols"):
        numbers = np.stack([as_array(column, name) for column in numbers.itercols()], axis=-1)
    numbers = _unmasked(numbers, name) if whole is None else whole.numbers
    if isinstance(numbers, np.ndarray) and numbers.dtype.kind in "biuf":
        return np.asarray(numbers)
    try:
        if np.iscomplexobj(numbers):  # type: ignore[arg-type]
            raise TypeError
        if numbers is not None and not _is_foreign_unit(numbers):
            return np.asarray(numbers, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    kind = "real numbers" if isinstance(numbers, np.ndarray) else "numbers"
    raise ValueError(f"{name} must hold {kind}, got {repr(numbers)[:60]}")


def as_floats(numbers: object, name: str) -> np.ndarray:
    """Return real numbers without a unit, as a float64 array."""
    return as_array(numbers, name).astype(np.float64, copy=False)


def in_unit(value: object, unit: str, name: str) -> Any:
    """Return a quantity's numbers in `unit`. A value without a unit is returned as it is."""
    found = as_quantity(value, name)
    if found is None:
        parts = parts_of(value) if has_unit(value, name) else None
        return value if parts is None else np.array([in_unit(part, unit, name) for part in parts])
    given, wanted = found.unit(None, name), found._replace(text=unit).unit(None, name)
    if given.dimensions != wanted.dimensions:
        raise ValueError(f'{name} must have a unit like "{unit}", got "{found.text}"')
    return unyt_array(as_floats(found.numbers, name), given).to_value(wanted)


def _is_typed_quantity(value: object) -> bool:
    return isinstance(value, str) and as_quantity(value, "") is not None


def _unit_of(value: Any) -> object:
    """Return an object's unit, or None. A pandas column of pint's keeps it in its dtype."""
    if hasattr(value, "columns"):  # whose attributes are its columns
        holders = list(getattr(value, "dtypes", ()))
    else:
        holders = [value, getattr(value, "dtype", None), getattr(value, "variable", None)]
        holders[-1] = getattr(holders[-1], "data", None)  # the array inside xarray's
    units = (getattr(holder, key, None) for holder in holders for key in ("units", "unit"))
    return next((unit for unit in units if unit is not None), None)


def _with_unit(numbers: object, unit: object, name: str) -> Quantity | None:
    """Return the quantity of some numbers and a unit, which is a name or a package's object."""
    if isinstance(unit, str):
        return Quantity(numbers, spelling.unit_name(unit))
    spell = str if isinstance(unit, Unit) else _astropy_text if _is_astropy(unit) else _pynbody_text
    if (text := spell(unit)) is None:  # pynbody's NoUnit
        return None
    if type(unit).__name__ != "UnrecognizedUnit" and re.search(r"\b(mpc|cpc|ppc|Ppc)", text):
        raise ValueError(
            f'{name} is in "{text}", where the prefix is that of SI: "mpc" is a milliparsec. Write '
            '"Mpc" for megaparsecs and "pccm" for comoving ones, or else convert it to "pc"'
        )
    if not isinstance(unit, Unit):
        return Quantity(numbers, text)
    return _corrected(Quantity(numbers, text, unit.registry), unit)


def _corrected(found: Quantity, unit: Unit) -> Quantity:
    """Return a quantity of a yt dataset, with the true code_length where yt has that wrong."""
    is_from_dataset = "code_length" in unit.registry.lut
    truth = _true_length(unit.registry) if _true_length and is_from_dataset else None
    if truth is None:
        return found
    stated, model = DatasetLengths.of(unit.registry), truth.cosmology
    found = found._replace(misread=truth.length_cm / stated.length_cm)
    if unit.dimensions != dimensions.length or not symbols(unit) <= BOX_UNITS:
        return found
    registry = registry_for(model)
    registry.add("code_length", truth.length_cm / 100, dimensions.length)
    if math.isfinite(stated.width):
        registry.add("unitary", truth.length_cm / 100 * stated.width, dimensions.length)
    return found._replace(registry=registry)


def _of_table(table: Any, name: str) -> Quantity | None:
    """Return the columns of an astropy table side by side, in the unit of the first."""
    columns = [as_quantity(column, name) for column in table.itercols()]
    found = [column for column in columns if column is not None]
    if not found:
        return None
    if len(found) < len(columns) or len({column.text for column in found}) > 1:
        units = ", ".join(f'"{column.text}"' if column else "none" for column in columns)
        raise ValueError(f"the columns of {name} must have one unit, got {units}; convert them")
    return found[0]._replace(numbers=np.stack([np.asarray(c.numbers) for c in found], axis=-1))


def _unmasked(values: object, name: str) -> object:
    """Return the data of a masked array of numpy or astropy, none of which may be masked."""
    if not (isinstance(values, np.ndarray) and hasattr(values, "mask")):
        return values
    if np.any(values.mask):
        raise ValueError(f"{name} has masked entries; leave those out")
    return getattr(values, "unmasked", values.data)


def _is_foreign_unit(unit: object) -> bool:
    """Return whether this is a unit of astropy or pynbody."""
    return _is_astropy(unit) or (hasattr(unit, "irrep") and hasattr(unit, "ratio"))


def _comoving_power(array: object, name: str) -> float:
    """Return the power of a that makes a swiftsimio array physical, or 0 for other arrays."""
    is_comoving = getattr(array, "comoving", False)
    expression: Any = getattr(getattr(array, "cosmo_factor", None), "expr", None)
    power = 0.0 if expression in (None, 1) else float(expression.as_base_exp()[1])
    if (is_comoving and expression is None) or (is_comoving is None and power):
        raise ValueError(
            f"{name} does not say both whether it is comoving and how it scales; give its numbers "
            'with their unit, such as (values, "Mpccm")'
        )
    return power if is_comoving else 0.0


def _foreign_registry(array: object, text: str) -> UnitRegistry | None:
    """Return a registry with the a and h of a swiftsimio or pynbody array, if it knows them."""
    known = array.conversion_context() if hasattr(array, "conversion_context") else {}
    a = getattr(getattr(array, "cosmo_factor", None), "scale_factor", known.get("a"))
    if not a or (re.search(r"\bh\b", text) and not known.get("h")):
        return None
    return make_registry(float(a), known.get("h") or 1)


def _is_astropy(unit: object) -> bool:
    return hasattr(unit, "decompose") and hasattr(unit, "physical_type")


def _astropy_text(unit: Any) -> str:
    """Return yt's name for astropy's unit. An unknown or logarithmic one keeps its own."""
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


def _pynbody_factors(unit: object) -> list[tuple[str, str]]:
    """Return the names and powers in a unit that prints as "1.00e+10 Msol h**-1"."""
    words = (word.partition("**") for word in str(unit).split() if word[0].isalpha())
    return [(name, power or "1") for name, _, power in words]


def _product(scale: float, factors: Iterable[tuple[str, object]]) -> str:
    terms = [name if str(power) == "1" else f"{name}**({power})" for name, power in factors]
    number = f"{float(scale):.15g}"
    return "*".join(terms if number == "1" else [number, *terms]) or "dimensionless"
