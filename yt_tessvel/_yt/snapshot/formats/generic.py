"""Datasets that no one simulation code wrote, and those of codes that we have not checked."""

import numpy as np

from ...._errors import option
from ...aliases import YTDataset
from ..convention import Convention, Units
from ..through_yt import stored_fields


def in_memory(ds: YTDataset, found: Convention) -> None:
    """Give bare velocities the `velocity_unit`, where yt uses length_unit / time_unit."""
    handler = ds.stream_handler
    found.sources = dict.fromkeys(found.sources, "user")
    length, _, time, velocity = (
        not (isinstance(unit, str) and unit.startswith("code_")) for unit in handler.code_units[:4]
    )
    found.length_cure = 'length_unit=(1, "{unit}")'
    name = stored_fields(ds, found.stored_type, "velocity").names[0]
    members = ds.particle_unions.get(found.stored_type, [found.stored_type])
    with_unit = [bool(handler.field_units.get((member, name))) for member in members]
    if all(with_unit):
        return
    if any(with_unit):
        raise ValueError(
            f'only some types in "{found.stored_type}" have a unit for their velocities; load '
            'each velocity as (array, "km/s"), or in whichever unit it has'
        )
    if velocity:
        found.units = found.units._replace(velocity=float(ds.velocity_unit.to_value("cm/s")))
        found.cure = 'load each velocity as (array, "km/s"), or in whichever unit it has'
    elif length and not time:
        found.sources["velocity"] = "assumed"
        found.doubts.append(
            "The velocities have no unit, so yt reads them as length_unit per second. Load each "
            'as (array, "km/s"), or give velocity_unit=.'
        )


def saved_by_yt(ds: YTDataset, found: Convention) -> None:
    """Doubt data that yt saved, since they keep any mistake that it made with the original."""
    found.assume(*Units._fields, "box")
    found.doubts.append(
        f"{ds.basename} was saved by yt, with whatever units and boundaries yt gave the original; "
        "we cannot check them. Use the original snapshot, or give "
        f"{option('periodic', False)} for a cut-out."
    )


def unchecked(ds: YTDataset, found: Convention) -> None:
    """Doubt the units of a cosmological run whose code we know nothing about."""
    found.assume(*Units._fields)
    if found.cosmology:
        found.doubts.append(
            f"We take yt's word that the velocities of {ds.basename} are peculiar and its lengths "
            f"comoving: {type(ds).__name__} is unchecked. If they are not, load it with "
            'units_override={"length_unit": ..., "velocity_unit": ...}.'
        )


def require_any(ds: YTDataset) -> None:
    """Refuse particles in memory if there are none, on which yt's index would fail."""
    if not any(np.size(values) for values in ds.stream_handler.fields["stream_file"].values()):
        raise ValueError(f"there are no particles in {ds}")
