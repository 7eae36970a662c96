"""What the units of an array mean, where it comes from a dataset whose units yt has wrong."""

from typing import NamedTuple

from unyt import UnitRegistry

from ..cosmology import Cosmology
from ..yt_private.reading import loaded_datasets
from .frontends import file_convention, frontend_of


class TrueLength(NamedTuple):
    """The proper size of a dataset's code_length, and the cosmology that its file states."""

    length_cm: float
    cosmology: Cosmology | None


def true_length(registry: UnitRegistry) -> TrueLength | None:
    """The corrected code_length of the dataset from `yt.load` that owns a unit registry.

    Returns None if no such dataset is alive, or if we know no better than yt for its format.
    """
    opened = [ds for ds in loaded_datasets() if hasattr(ds, "object_types")]  # not half made
    owners = [ds for ds in opened if ds.unit_registry is registry]
    # unyt copies registries, and exchanges equal ones in arithmetic.
    keys = ("code_length", "unitary", "a", "h")
    alike = [
        ds for ds in opened if all(ds.unit_registry.lut.get(k) == registry.lut.get(k) for k in keys)
    ]
    ds = next(iter(owners or alike), None)
    if ds is None or not (frontend := frontend_of(ds)).corrects:
        return None
    found = file_convention(ds, frontend)
    return TrueLength(found.units.length, found.cosmology) if found.units_known else None
