"""The box, units and cosmology of a snapshot, after our corrections to what yt reports."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from unyt import Unit, UnitRegistry, dimensions, unyt_array
from yt.units.unit_systems import create_code_unit_system

from ..._estimators.box import Box
from .. import log
from .arrays import with_unit
from .cosmology import Cosmology
from .names import (
    BOX_UNITS,
    DatasetLengths,
    hint_about_hours,
    in_cgs,
    is_comoving,
    registry_for,
    scale_factor_of,
)
from .quantities import Quantity, as_floats, as_quantity, first_quantity, parts_of

AXES = "xyz"


@dataclass(frozen=True)
class Frame:
    """The box, units and cosmology that turn plain arrays into physical quantities."""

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
    def box(self) -> Box:
        """The corners and the periodicity as arrays."""
        return Box.of(self.left, self.right, self.periodic)

    @property
    def registry(self) -> UnitRegistry:
        """yt's unit names, with this frame's code units, h and scale factor."""
        return _registry(self)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Return (..., 3) points, moved into the box along its periodic axes."""
        box = self.box
        return np.where(box.periodic, box.left + (points - box.left) % box.sides, points)

    def quantity(self, numbers: ArrayLike, unit: str) -> unyt_array:
        """Return the numbers, not copied, with a unit of this frame's registry."""
        return with_unit(numbers, unit, self.registry)

    def code_length(self, value: object, name: str) -> np.ndarray:
        """Convert a length, or a nested sequence of lengths, to code_length.

        A unit is read by its name, with this frame's h and scale factor. The exception is the
        code_length of an array from another dataset, which stays that dataset's.
        """
        found = as_quantity(value, name)
        if found is not None:
            return as_floats(found.numbers, name) * self._factor(found, name)
        parts = parts_of(value)
        if len(parts) and not _is_number(parts[0]):
            lengths = [self.code_length(part, name) for part in parts]
            if len({length.shape for length in lengths}) > 1:
                raise ValueError(f"the parts of {name} must all have the same shape")
            return np.array(lengths)
        number = value if _is_number(value) else 8
        given = f"an array of shape {value.shape}" if isinstance(value, np.ndarray) else repr(value)
        raise ValueError(
            f"{name} needs a length unit, got {given[:60]}; give a (value, unit) pair such as "
            f'({number}, "{self.natural_unit()}"), or a quantity'
        )

    def size_of(self, unit: str) -> float:
        """Return one of a unit of length, such as "Mpccm/h", in code_length."""
        return self._factor(Quantity(1, unit), "length")

    def radius(self, value: object, name: str = "radius") -> float:
        """Return one finite length that is not negative, in code_length."""
        length = self.radii(value, name)
        if length.ndim:
            raise ValueError(f"{name} must be one length, got {length.size} in a sequence")
        return float(length)

    def radii(self, value: object, name: str = "radius") -> np.ndarray:
        """Return finite lengths that are not negative, in code_length and in their own shape."""
        lengths, first = self.code_length(value, name) + 0.0, first_quantity(value, name)
        if first is None or not lengths.size:
            return np.asarray(lengths)
        factor = self._factor(first, name)

        def typed(length: float) -> str:
            return f"{length / factor:g} {first.text}"

        for bad, rule in ((~np.isfinite(lengths), "finite"), (lengths < 0, "at least 0")):
            if bad.any():
                raise ValueError(f"{name} must be {rule}, got {typed(np.extract(bad, lengths)[0])}")
        largest = float(lengths.max())
        if self.cosmology and largest > 0 and self._is_proper(first, name):
            log.info(
                f"The {name} {typed(largest)} is a proper length: at z = "
                f"{self.cosmology.redshift:.4g} it is {self.describe(largest)} comoving. Write "
                '"Mpccm/h" for a comoving one.',
                stressed=True,
            )
        return np.asarray(lengths)

    def note_if_proper(self, positions: Quantity, name: str) -> None:
        """Say that coordinates are taken as proper, unless their own snapshot converted them."""
        is_converted = positions.registry and scale_factor_of(positions.registry)
        if self.cosmology and not is_converted and self._is_proper(positions, name):
            log.info(
                f'The coordinates of {name} are in "{positions.text}", a proper length: at z = '
                f"{self.cosmology.redshift:.4g} the comoving ones are "
                f'{1 + self.cosmology.redshift:.4g} times as large. Write "Mpccm/h" or the like '
                "if they are comoving.",
                stressed=True,
            )

    def describe(self, code_length: float) -> str:
        """Return a length as people would say it, such as "8 Mpccm/h" or "1.2 kpc"."""
        unit = self.natural_unit(code_length)
        return f"{code_length / self.size_of(unit):.4g} {unit}"

    def doubt_about(self, positions: Quantity) -> str | None:
        """Return why positions from a yt dataset may not mean what their unit says, or None."""
        theirs = _dataset_lengths(positions)
        if theirs is None or not self.units_known:
            return None
        cure = "Open that file with tv.load_snapshot, which corrects its units"
        is_own = self.yt_lengths is not None and self.yt_lengths.matches(theirs)
        misread = positions.misread
        if self.yt_lengths is not None and is_own and misread == 1:
            misread = self.length_cm / self.yt_lengths.length_cm
        if abs(misread - 1) > 1e-3 and not _in_box_units(positions):
            return (
                f'are ambiguous: they are in "{positions.text}" of a dataset whose length unit yt '
                f"has wrong by a factor of {misread:.4g}. They are taken at their word, which is "
                f'wrong if yt converted them. {cure}, or give them in "code_length".'
            )
        ratio = 1.0 if is_own else self._factor(positions._replace(text="code_length"), "length")
        size = theirs.width * ratio / self._widest
        has_same_numbers = math.isclose(theirs.width, self._widest, rel_tol=1e-4)
        is_off_by_a_prefix = any(math.isclose(size, off, rel_tol=1e-2) for off in (1e3, 1e-3))
        if not is_own and (is_off_by_a_prefix or (has_same_numbers and abs(size - 1) > 1e-2)):
            return (
                f"come from a dataset whose box is {size:.4g} times the size of this one. If it is "
                f"the same box, yt has its length unit wrong. {cure}."
            )
        return None

    @property
    def _widest(self) -> float:
        return self.unitary or max(hi - lo for lo, hi in zip(self.left, self.right, strict=True))

    def natural_unit(self, code_length: float | None = None) -> str:
        """Return the usual unit for a length of this size, by default a tenth of the box."""
        if not self.units_known:
            return "code_length"
        size = abs(code_length or self._widest / 10)
        choices = ("Mpccm/h", "kpccm/h") if self.cosmology else ("Mpc", "kpc", "pc", "km", "cm")
        fitting = (u for u in choices if size >= 0.1 * self.size_of(u))
        return next(fitting, choices[-1])

    def ordinary_unit(self, unit: str) -> str:
        """Return the unit, for a cgs one, in which the box's numbers are of ordinary size.

        It holds neither h nor the scale factor. A unit that is not a usual one is left as it is.
        """
        length = self._proper_unit
        if length in ("code_length", "km", "cm"):
            return unit
        return {
            "1/s": f"km/s/{length}",
            "cm": length,
            "cm/s": "km/s",
            "cm**2/s**2": "km**2/s**2",
            "erg/g": "km**2/s**2",
            "g": "Msun",
            "g/cm**3": "Msun/kpc**3" if length == "Mpc" else "Msun/pc**3",
            "s": "Myr",
        }.get(unit, unit)

    @cached_property
    def _proper_unit(self) -> str:
        return "Mpc" if self.cosmology else self.natural_unit(self._widest)

    @property
    def length_name(self) -> str:
        """A name for code_length that needs no dataset, such as "kpccm/h" or "100*Mpccm/h"."""
        if not self.units_known:
            return "code_length"
        comoving = ("Mpccm/h", "kpccm/h", "Mpccm", "kpccm") if self.cosmology else ()
        for unit in (*comoving, "Mpc", "kpc", "pc", "km", "cm"):
            if math.isclose(self.size_of(unit), 1, rel_tol=1e-12):
                return unit
        unit = self.natural_unit()
        return f"{1 / self.size_of(unit):.13g}*{unit}"

    def _is_proper(self, length: Quantity, name: str) -> bool:
        """Return whether a length is proper, at a time when that differs from comoving."""
        if self.cosmology is None or abs(self.cosmology.redshift) <= 1e-6:
            return False
        return not (_in_box_units(length) or is_comoving(length.unit(self.cosmology, name)))

    def _shares_code_length(self, theirs: DatasetLengths) -> bool:
        """Return whether a dataset's code_length is this frame's, whatever size yt gives it."""
        if self.yt_lengths is None and not self.units_known:
            return True  # plain arrays have no other unit to be in
        mine = DatasetLengths.of(self.registry)._replace(width=math.nan)
        same_size = math.isclose(theirs.length_cm, self.length_cm) and mine.matches(theirs)
        return same_size or (self.yt_lengths is not None and self.yt_lengths.matches(theirs))

    def _factor(self, length: Quantity, name: str) -> float:
        """Return the factor that converts the numbers of a length to code_length."""
        unit, text = length.unit(self.cosmology, name), length.text
        if unit.dimensions != dimensions.length:
            raise ValueError(
                f'{name} must be a length, got the unit "{text or "dimensionless"}"; '
                f'use one such as "{self.natural_unit()}"{hint_about_hours(text)}'
            )
        powers = {str(base): float(power) for base, power in unit.expr.as_powers_dict().items()}
        if sum(powers.get(symbol, 0) for symbol in BOX_UNITS) == 1:
            return float(unit.base_value) * self._widest ** powers.get("unitary", 0)
        theirs = _dataset_lengths(length) if _in_box_units(length) else None
        if theirs is not None and self._shares_code_length(theirs):
            return _rounded(in_cgs(Unit(text, registry=length.registry)) / theirs.length_cm)
        if not self.units_known:
            whose = " of another dataset" if theirs else ""
            raise ValueError(
                f'{name} is in "{text}"{whose}, but the data do not say how long their own unit '
                f'is. Give {name} as (values, "code_length") or in "unitary", or state the unit: '
                "unit_base= in yt.load, length_unit= in from_arrays"
            )
        if theirs and theirs.length_cm == 1 and theirs.width < 1e-9 * self._widest * self.length_cm:
            raise ValueError(
                f"{name} is in the code_length of a dataset that states no unit, so that yt takes "
                'it for 1 cm; give the numbers with their true unit, such as (values, "Mpc")'
            )
        return _rounded(in_cgs(unit) / self.length_cm)


def _rounded(factor: float) -> float:
    """Drop a factor's last bits, so that 100 Mpccm/h is exactly 100 in a file in Mpc/h."""
    return float(f"{factor:.14g}")


def _in_box_units(length: Quantity) -> bool:
    return any(symbol in length.text for symbol in BOX_UNITS)


def _dataset_lengths(length: Quantity) -> DatasetLengths | None:
    """Return what a quantity's own dataset takes code_length to be, or None if it has none."""
    registry = length.registry
    return DatasetLengths.of(registry) if registry and "code_length" in registry.lut else None


@lru_cache(maxsize=32)
def _registry(frame: Frame) -> UnitRegistry:
    """Return the registry that a yt dataset with this frame's units would have."""
    registry = registry_for(frame.cosmology)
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


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number)
