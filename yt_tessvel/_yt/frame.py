"""The box, units and cosmology of a snapshot, after our corrections to what yt reports."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from unyt import UnitRegistry, dimensions, unyt_array
from yt.funcs import is_root
from yt.units.unit_systems import create_code_unit_system
from yt.utilities.logger import ytLogger

from .cosmology import HUBBLE_100, KPC_CM, MPC_CM, Cosmology  # noqa: F401
from .quantities import as_floats, has_unit, split_quantity  # noqa: F401
from .results import with_unit
from .units import (  # noqa: F401
    BOX_UNITS,
    DatasetLengths,
    in_cgs,
    is_comoving,
    make_registry,
    needs_cosmology,
    parse_unit,
    symbols,
)


@dataclass(frozen=True)
class Frame:
    """What turns a snapshot's plain arrays into physical quantities."""

    left: tuple[float, float, float]  # the box, in code_length: the file's coordinates
    right: tuple[float, float, float]
    periodic: tuple[bool, bool, bool]
    length_cm: float  # proper cm per code_length
    velocity_cm_s: float  # peculiar cm/s per unit of the "velocity" column
    mass_g: float  # grams per unit of the "mass" column
    time_s: float
    cosmology: Cosmology | None
    hubble: float | None  # H(z) in 1/s
    unitary: float | None = None  # the snapshot's widest side, where the box is only a part of it
    units_known: bool = True  # if not, length_cm is nominal and physical lengths are refused
    #: What plain `yt.load` takes code_length to be, by which we know that dataset's arrays.
    yt_lengths: DatasetLengths | None = field(default=None, compare=False)

    @property
    def registry(self) -> UnitRegistry:
        """yt's unit names, with this frame's code units, h and scale factor."""
        return _registry(self)

    def quantity(self, numbers: Any, unit: str) -> unyt_array:
        """The numbers, not copied, as a unyt array or quantity in this frame's registry."""
        return with_unit(numbers, unit, self.registry)

    def code_length(self, value: Any, name: str) -> np.ndarray:
        """Convert a length, or a nested sequence of lengths, to code_length.

        A quantity is read by the name of its unit, whichever dataset it came from.
        """
        pair = split_quantity(value)
        if pair is not None:
            return as_floats(pair[0], name) * self._factor(pair[1], name)
        if isinstance(value, list | tuple) and value and not _is_number(value[0]):
            parts = [self.code_length(part, name) for part in value]
            if len({part.shape for part in parts}) > 1:
                raise ValueError(f"the parts of {name} must all have the same shape")
            return np.array(parts)
        number = value if _is_number(value) else 8
        found = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
        raise ValueError(
            f"{name} needs a length unit, got {found[:60]}; give a (value, unit) pair such as "
            f'({number}, "{self._natural_unit(None)}"), or a quantity'
        )

    def radius(self, value: Any, name: str = "radius") -> float:
        """One finite length that is not negative, in code_length."""
        length = self.code_length(value, name)
        pair = split_quantity(value)
        if pair is None or length.ndim:
            raise ValueError(f"{name} must be one length, got {length.size} in a sequence")
        given = f"{float(pair[0]):g} {pair[1]}"
        if not np.isfinite(length):
            raise ValueError(f"{name} must be finite, got {given}")
        if length < 0:
            raise ValueError(f"{name} must be at least 0, got {given}")
        unit = parse_unit(pair[1], self.cosmology, name)
        proper = not is_comoving(unit) and not symbols(unit) & BOX_UNITS
        redshift = self.cosmology.redshift if self.cosmology else 0.0
        if proper and abs(redshift) > 1e-6 and length > 0 and is_root():
            ytLogger.info(
                f"The {name} {given} is a proper length: at z = {redshift:.4g} it is "
                f'{self.describe(float(length))} comoving. Write "Mpccm/h" for a comoving one.'
            )
        return float(length) + 0.0

    def describe(self, code_length: float) -> str:
        """A length as people would say it, such as "8 Mpccm/h" or "1.2 kpc"."""
        unit = self._natural_unit(code_length)
        return f"{code_length / self._factor(unit, 'length'):.4g} {unit}"

    @property
    def _widest(self) -> float:
        return self.unitary or max(hi - lo for lo, hi in zip(self.left, self.right, strict=True))

    def _natural_unit(self, code_length: float | None) -> str:
        if not self.units_known:
            return "code_length"
        size = abs(code_length or self._widest / 10)
        choices = ("Mpccm/h", "kpccm/h") if self.cosmology else ("Mpc", "kpc", "pc", "km", "cm")
        return next((u for u in choices if size >= 0.1 * self._factor(u, "length")), choices[-1])

    def _factor(self, text: str, name: str) -> float:
        """code_length per the named unit."""
        unit = parse_unit(text, self.cosmology, name)
        if unit.dimensions != dimensions.length:
            raise ValueError(
                f'{name} must be a length, got the unit "{text or "dimensionless"}"; '
                f'use one such as "{self._natural_unit(None)}"'
            )
        powers = {str(base): float(power) for base, power in unit.expr.as_powers_dict().items()}
        in_box_units = sum(powers.get(symbol, 0) for symbol in BOX_UNITS)
        if in_box_units == 1:
            return float(unit.base_value) * self._widest ** powers.get("unitary", 0)
        if not self.units_known:
            raise ValueError(
                f'{name} is in "{text}", but the data do not say how long their own unit is. Give '
                f'{name} in "code_length" or "unitary", or state the unit: unit_base= in yt.load, '
                "length_unit= in from_arrays"
            )
        # Rounding off the last bits makes 100 Mpccm/h exactly 100 in a file in Mpc/h.
        return float(f"{in_cgs(unit) / self.length_cm:.14g}")


@lru_cache(maxsize=32)
def _registry(frame: Frame) -> UnitRegistry:
    """The registry that a yt dataset with this frame's units would have."""
    model = frame.cosmology
    registry = (
        make_registry(model.scale_factor, model.hubble_constant) if model else make_registry(None)
    )
    length, mass, speed = frame.length_cm / 100, frame.mass_g / 1000, frame.velocity_cm_s / 100
    for symbol, size, dimension in (
        ("code_length", length, dimensions.length),
        ("unitary", length * frame._widest, dimensions.length),
        ("code_mass", mass, dimensions.mass),
        ("code_time", 1, dimensions.time),
        ("code_temperature", 1, dimensions.temperature),
        ("code_velocity", speed, dimensions.velocity),
        ("code_density", mass / length**3, dimensions.density),
        ("code_pressure", mass / length, dimensions.pressure),
        ("code_specific_energy", speed**2, dimensions.specific_energy),
    ):
        registry.add(symbol, float(size), dimension)
    create_code_unit_system(registry)  # for in_base("code")
    return registry


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)
