"""Taking the numbers and the unit out of what the user passes, so that no unit is dropped.

A quantity is a unyt array, a `(numbers, unit)` pair, a string such as "8 Mpccm/h", or an array
of astropy, pynbody or swiftsimio. Any other object that carries a unit is refused.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from unyt import Unit, UnitRegistry, dimensions, unyt_array

from . import foreign, spelling
from .cosmology import Cosmology
from .names import BOX_UNITS, DatasetLengths, parse_unit, registry_for, symbols


class Quantity(NamedTuple):
    """Numbers, the name of their unit, and the registry of the snapshot that they came from."""

    numbers: Any
    text: str
    registry: UnitRegistry | None = None
    misread: float = 1.0  # the true code_length of that snapshot over yt's, if we know of a fault

    def unit(self, cosmology: Cosmology | None, name: str) -> Unit:
        """The unit, as it counts for data with this cosmology."""
        return parse_unit(self.text, cosmology, name, self.registry)


def as_quantity(value: Any, name: str) -> Quantity | None:
    """The parts of a quantity, or None if `value` as a whole has no unit."""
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
    if not isinstance(unit, Unit) and not foreign.is_foreign_unit(unit):
        raise ValueError(
            f'{name} is a {type(value).__module__}.{type(value).__name__} in "{unit}", which '
            'cannot be converted; give its plain numbers with their unit, as (values, "kpc")'
        )
    found = _with_unit(np.asarray(_unmasked(value, name)), unit, name)
    if found is None:
        return None
    power = foreign.comoving_power(value, name)
    text = f"({found.text})*a**({power:g})" if power else found.text
    return found._replace(text=text, registry=foreign.registry_of(value, text) or found.registry)


def split_quantity(value: Any) -> tuple[Any, str] | None:
    """The numbers and the unit's name of a quantity, else None."""
    found = as_quantity(value, "a value")
    return None if found is None else (found.numbers, found.text)


def is_unit(value: Any) -> bool:
    """Whether this is a unit or the name of one."""
    return isinstance(value, str | Unit) or foreign.is_foreign_unit(value)


def parts_of(value: Any) -> Sequence[Any]:
    """The entries of a list or the like, each of which may have its own unit; else nothing."""
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | range | memoryview):
        return value
    holds_objects = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) > 0
    return list(value) if holds_objects else ()


def first_quantity(value: Any, name: str) -> Quantity | None:
    """`value` if it is a quantity, else the first quantity that it holds at any depth."""
    if (found := as_quantity(value, name)) is not None:
        return found
    parts = (part for part in parts_of(value) if not isinstance(part, float | int))
    return next(filter(None, (first_quantity(part, name) for part in parts)), None)


def has_unit(value: Any, name: str = "a value") -> bool:
    """Whether `value` is a quantity or holds one."""
    return first_quantity(value, name) is not None


def as_array(numbers: Any, name: str) -> np.ndarray:
    """Real numbers without a unit, as an array. One that is an array already is not copied."""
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
        if np.iscomplexobj(numbers):
            raise TypeError
        if numbers is not None and not foreign.is_foreign_unit(numbers):
            return np.asarray(numbers, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    kind = "real numbers" if isinstance(numbers, np.ndarray) else "numbers"
    raise ValueError(f"{name} must hold {kind}, got {repr(numbers)[:60]}")


def as_floats(numbers: Any, name: str) -> np.ndarray:
    """Real numbers without a unit, as a float64 array."""
    return as_array(numbers, name).astype(np.float64, copy=False)


def in_unit(value: Any, unit: str, name: str) -> Any:
    """The numbers of a quantity in `unit`. A value without a unit is returned as it is."""
    found = as_quantity(value, name)
    if found is None:
        parts = parts_of(value) if has_unit(value, name) else None
        return value if parts is None else np.array([in_unit(part, unit, name) for part in parts])
    given, wanted = found.unit(None, name), found._replace(text=unit).unit(None, name)
    if given.dimensions != wanted.dimensions:
        raise ValueError(f'{name} must have a unit like "{unit}", got "{found.text}"')
    return unyt_array(as_floats(found.numbers, name), given).to_value(wanted)


def _is_typed_quantity(value: Any) -> bool:
    return isinstance(value, str) and as_quantity(value, "") is not None


def _unit_of(value: Any) -> Any:
    """What an object calls its unit. A pandas column of pint's numbers has it in its dtype."""
    if hasattr(value, "columns"):  # whose attributes are its columns
        holders = list(getattr(value, "dtypes", ()))
    else:
        holders = [value, getattr(value, "dtype", None), getattr(value, "variable", None)]
        holders[-1] = getattr(holders[-1], "data", None)  # the array inside xarray's
    units = (getattr(holder, key, None) for holder in holders for key in ("units", "unit"))
    return next((unit for unit in units if unit is not None), None)


def _with_unit(numbers: Any, unit: Any, name: str) -> Quantity | None:
    """The numbers with a unit that is typed, or that is an object of any package we know."""
    if isinstance(unit, str):
        return Quantity(numbers, spelling.unit_name(unit))
    text = str(unit) if isinstance(unit, Unit) else foreign.unit_text(unit)
    if text is None:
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
    """A quantity of a yt dataset, with the true code_length where yt has that wrong."""
    from ..snapshot.registries import true_length  # not at import: the readers import this module

    truth = true_length(unit.registry) if "code_length" in unit.registry.lut else None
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
    """The columns of an astropy table side by side, in the unit of the first."""
    columns = [as_quantity(column, name) for column in table.itercols()]
    found = [column for column in columns if column is not None]
    if not found:
        return None
    if len(found) < len(columns) or len({column.text for column in found}) > 1:
        units = ", ".join(f'"{column.text}"' if column else "none" for column in columns)
        raise ValueError(f"the columns of {name} must have one unit, got {units}; convert them")
    return found[0]._replace(numbers=np.stack([column.numbers for column in found], axis=-1))


def _unmasked(values: Any, name: str) -> Any:
    """The data of a masked array of numpy or astropy, none of which may be masked."""
    if not (isinstance(values, np.ndarray) and hasattr(values, "mask")):
        return values
    if np.any(values.mask):
        raise ValueError(f"{name} has masked entries; leave those out")
    return getattr(values, "unmasked", values.data)
