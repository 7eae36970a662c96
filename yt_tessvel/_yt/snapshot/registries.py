"""What the units of an array mean, where it comes from a dataset whose units yt has wrong."""

from contextlib import suppress
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

from unyt import UnitRegistry

from ..compat.reading import loaded_datasets
from ..units.quantities import TrueLength
from .frontends import file_convention, frontend_of

_known: WeakKeyDictionary[Any, TrueLength | None] = WeakKeyDictionary()


def true_length(registry: UnitRegistry) -> TrueLength | None:
    """The corrected code_length of the dataset from `yt.load` that owns a unit registry.

    Returns None if no such dataset is alive, or if we know no better than its registry.
    """
    opened = loaded_datasets()
    owners = (ds for ds in opened if ds.unit_registry is registry)
    # unyt copies registries, and exchanges equal ones in arithmetic.
    keys = ("code_length", "unitary", "a", "h")
    alike = (
        ds for ds in opened if all(ds.unit_registry.lut.get(k) == registry.lut.get(k) for k in keys)
    )
    ds = next(chain(owners, alike), None)
    if ds is None or hasattr(ds, "correction"):
        return None
    if ds not in _known:
        _known[ds] = None  # first, since a quantity in its unit_base leads back here
        if (frontend := frontend_of(ds)).corrects:
            with suppress(ValueError):  # a dataset that we would refuse is taken at its word
                found = file_convention(ds, frontend)
                if found.units_known:
                    _known[ds] = TrueLength(found.units.length, found.cosmology)
    return _known[ds]
