"""Any of yt's dataset classes, with the units, cosmology and box that its file states."""

import math
from functools import cache
from typing import Any, NamedTuple

from ...._estimators.box import Box
from ...units.cosmology import Cosmology
from ..convention import Convention


class Unlisted:
    """A base for datasets that stay out of yt's list of classes and its cache of open files.

    So `yt.load` neither chooses them, nor returns one that `load_snapshot` has made.
    """

    def __init_subclass__(cls) -> None:
        pass

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return object.__new__(cls)


@cache
def combined(cls: type, *mixins: type) -> Any:
    """A subclass of one of yt's dataset classes that has its name and these changes."""
    return type(cls)(cls.__name__, (*mixins, Unlisted, cls), {})  # type: ignore[misc]


class Draft:
    """Leaves out the slowest step of yt's loading, where the file's units replace all of yt's."""

    def set_code_units(self: Any) -> None:
        self._set_code_unit_attributes()


class Correction(NamedTuple):
    """What a corrected dataset has in place of yt's values."""

    found: Convention
    time_unit_s: float
    domain: Box | None  # None to keep yt's
    reopen: Any  # a function that opens the same dataset again


class Corrected:
    """Applies `correction` at the steps of yt's loading that set the box and the units."""

    correction: Correction

    def __reduce__(self) -> Any:
        return self.correction.reopen, ()

    def _parse_parameter_file(self: Any) -> None:
        """Let yt parse the file, and then replace its cosmology and domain."""
        super()._parse_parameter_file()  # type: ignore[misc]
        set_cosmology(self, self.correction.found.cosmology)
        self.field_units = {**self.field_units, **self.correction.found.field_units}
        if (box := self.correction.domain) is not None:
            self.domain_left_edge, self.domain_right_edge = box.left.copy(), box.right.copy()
            self._periodicity = tuple(box.periodic.tolist())

    def _set_code_unit_attributes(self: Any) -> None:
        """Let yt choose its units, and then replace them and the time."""
        super()._set_code_unit_attributes()  # type: ignore[misc]
        found = self.correction.found
        self.length_unit = self.quan(found.units.length, "cm")
        self.velocity_unit = self.quan(found.units.velocity, "cm/s")
        self.time_unit = self.quan(self.correction.time_unit_s, "s")
        if math.isfinite(found.units.mass):
            self.mass_unit = self.quan(found.units.mass, "g")
        if found.specific_energy:
            self.specific_energy_unit = self.quan(found.specific_energy, "erg/g")
        set_cosmology(self, found.cosmology)  # again, since yt's Tipsy class rescales h here
        if found.cosmology:
            self.unit_registry.modify("h", found.cosmology.hubble_constant)
        if found.cosmology and math.isfinite(age := found.cosmology.age):
            self.current_time = self.quan(age, "s")
        elif found.time_s is not None:
            self.current_time = self.quan(found.time_s, "s")

    def setup_cosmology(self: Any) -> None:
        """Make yt's `ds.cosmology`, and give it the curvature that yt leaves out."""
        super().setup_cosmology()  # type: ignore[misc]
        if self.cosmological_simulation:
            flat = self.omega_matter + self.omega_lambda + self.omega_radiation
            self.cosmology.omega_curvature = 0.0 if math.isclose(flat, 1) else 1 - flat
            self.critical_density = self.cosmology.critical_density(self.current_redshift)


def set_cosmology(ds: Any, cosmology: Cosmology | None) -> None:
    """Set the attributes from which yt makes a dataset's comoving units and `ds.cosmology`."""
    ds.cosmological_simulation = int(cosmology is not None)
    if cosmology is None:
        ds.current_redshift, ds.hubble_constant = 0.0, 1.0
        return
    ds.current_redshift, ds.hubble_constant = cosmology.redshift, cosmology.hubble_constant
    for name in ("omega_matter", "omega_lambda", "omega_radiation", "w_0", "w_a"):
        setattr(ds, name, getattr(cosmology, name))
    ds.use_dark_factor = (cosmology.w_0, cosmology.w_a) != (-1, 0)
