"""Taking the numbers and the unit out of what the user passes."""

from typing import Any

import numpy as np
from unyt import Unit, unyt_array


def split_quantity(value: Any) -> tuple[Any, str] | None:
    """The numbers and the unit's name of a quantity or a (value, unit) pair, else None."""
    if isinstance(value, unyt_array):
        return value.d, str(value.units)
    if isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[1], str | Unit):
        return value[0], str(value[1])
    return None


def has_unit(value: Any) -> bool:
    if split_quantity(value) is not None:
        return True
    return isinstance(value, list | tuple) and any(map(has_unit, value))


def as_floats(numbers: Any, name: str) -> np.ndarray:
    """Plain numbers as a float64 array."""
    if isinstance(numbers, unyt_array) and not numbers.units.is_dimensionless:
        raise ValueError(f"{name} has two units: give a quantity or a (value, unit) pair, not both")
    try:
        if numbers is not None:
            return np.asarray(numbers, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must hold numbers, got {repr(numbers)[:60]}")
