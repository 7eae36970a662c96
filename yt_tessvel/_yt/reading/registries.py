"""What the units of an array mean, where it comes from a dataset whose units yt has wrong."""

from typing import NamedTuple

from unyt import UnitRegistry

from ..cosmology import Cosmology


class TrueLength(NamedTuple):
    """The proper size of a dataset's code_length, and the cosmology that its file states."""

    length_cm: float
    cosmology: Cosmology | None


def true_length(registry: UnitRegistry) -> TrueLength | None:
    """The corrected code_length of the dataset that owns a registry, if there is one."""
    return None
