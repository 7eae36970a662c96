"""The user's options that datasets and arrays share."""

import math
from typing import Any

import numpy as np
from unyt import Unit

from ..log import warn
from ..units.cosmology import HUBBLE_100, Cosmology
from ..units.names import has_code_units, hint_about_hours, in_cgs
from ..units.quantities import as_floats, as_quantity


def cgs_value(value: Any, like: str, cosmology: Cosmology | None, name: str) -> float:
    """One positive quantity with the dimensions of `like`, in cgs."""
    found = as_quantity(value, name)
    if found is None:
        number = value if isinstance(value, int | float) else 1
        raise ValueError(f'{name} needs a unit, got {value!r}; write ({number}, "{like}")')
    numbers, unit = as_floats(found.numbers, name), found.unit(cosmology, name)
    if unit.dimensions != Unit(like).dimensions or (has_code_units(unit) and not found.registry):
        raise ValueError(
            f'{name} must have a physical unit like "{like}", got "{found.text}"'
            + hint_about_hours(found.text)
        )
    if numbers.size != 1 or not 0 < numbers.item() < math.inf:
        raise ValueError(f"{name} must be one positive number, got {numbers} {found.text}")
    return numbers.item() * in_cgs(unit)


def hubble_rate(given: Any, cosmology: Cosmology | None, stated: float | None) -> float | None:
    """H(z) in 1/s: the user's, else the one that the file states, else its cosmology's."""
    own = stated or (cosmology.hubble_rate if cosmology else None)
    if given is None:
        if own is not None and not 0 < own < math.inf:
            raise ValueError(
                f'{cosmology} has no expansion rate; give H(z) as hubble=(value, "km/s/Mpc")'
            )
        return own
    rate = cgs_value(given, "km/s/Mpc", cosmology, "hubble")
    if cosmology and own and abs(rate / own - 1) > 1e-3:
        warn(
            f"Using hubble = {100 * rate / HUBBLE_100:.5g} km/s/Mpc as given, though the data's "
            f"cosmology has H = {100 * own / HUBBLE_100:.5g} km/s/Mpc at z = "
            f"{cosmology.redshift:.4g}. hubble= is H(z), not H0."
        )
    return rate


def periodic_flags(periodic: Any) -> np.ndarray:
    """One flag or three, as three."""
    flags = list(periodic) if np.iterable(periodic) else [periodic] * 3
    if len(flags) != 3 or not all(np.isscalar(flag) and flag in (0, 1) for flag in flags):
        raise ValueError(f"periodic must be True, False or three such flags, got {periodic!r}")
    return np.array(flags, dtype=bool)
