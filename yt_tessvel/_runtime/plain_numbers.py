"""Arguments as plain arrays, for the layers that know no library of units."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def plain_numbers(name: str, value: Any, unit: str = "dimensionless") -> NDArray[np.float64]:
    """Return a value as numbers in a unit. Its own unit is converted or refused, never dropped."""
    if isinstance(value, list | tuple) and any(_unit_of(each) is not None for each in value):
        return np.array([plain_numbers(name, each, unit) for each in value])
    wanted = "plain numbers" if unit == "dimensionless" else f"plain numbers in {unit}"
    if (own := _unit_of(value)) is not None:
        try:
            value = value.to_value("" if unit == "dimensionless" else unit)
        except Exception:  # each library of units has errors of its own
            raise ValueError(f"{name} must be {wanted}, got the unit {own}") from None
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {wanted}, got {value!r}") from None


def _unit_of(value: object) -> object:
    return getattr(value, "units", getattr(value, "unit", None))
