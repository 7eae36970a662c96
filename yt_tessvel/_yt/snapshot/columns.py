"""Which of a dataset's fields make each column, and their units as yt has them."""

from typing import Any, NamedTuple

from unyt import Unit

from ..._errors import closest

_VECTORS = {"position": "particle_position", "velocity": "particle_velocity"}
_SCALARS = {"mass": ("particle_mass",), "id": ("particle_index", "particle_identifier", "ParPUID")}


class Stored(NamedTuple):
    """The one field, or the three components, behind a column."""

    names: tuple[str, ...]
    on_disk: bool  # if not, yt derives them


def _on_disk(ds: Any, ptype: str, name: str) -> str | None:
    """The field on disk that has this name, or for which this name is an alias."""
    for _ in range(8):
        if (ptype, name) in ds.field_list:
            return name
        field = ds.field_info.get((ptype, name))
        if field is None or not field.is_alias or field.alias_name[0] != ptype:
            break
        name = field.alias_name[1]
    return None


def find_fields(ds: Any, ptype: str, column: str) -> Stored | None:
    """The fields behind a column, or None.

    Those on disk come first, since derived ones are slow and pass through yt's units.
    """
    if column in _VECTORS:
        base = _VECTORS[column]
        candidates = [tuple(f"{base}_{axis}" for axis in "xyz"), (base,)]
        if column == "velocity":  # as AMReX's newer particle files name it
            candidates.append(tuple(f"particle_{axis}vel" for axis in "xyz"))
    else:
        candidates = [(name,) for name in _SCALARS.get(column, (column,))]
    for names in candidates:
        disk = tuple(filter(None, (_on_disk(ds, ptype, name) for name in names)))
        if len(disk) == len(names):
            return Stored(disk, True)
    for names in candidates:
        if all((ptype, name) in ds.field_info for name in names):
            # yt defines a velocity for every type, and lists only those that it can derive.
            if column in _VECTORS and (ptype, names[0]) not in ds.derived_field_list:
                continue
            return Stored(names, False)
    return None


def stored_fields(ds: Any, ptype: str, column: str) -> Stored:
    """The fields behind a column; if there are none, an error names the closest."""
    stored = find_fields(ds, ptype, column)
    if stored is not None:
        return stored
    choices = (name for kind, name in ds.derived_field_list if kind == ptype)
    raise ValueError(
        f'the "{ptype}" particles have no field {column!r}; the closest are '
        f"{closest(column, choices)}"
    )


def unit_of(ds: Any, ptype: str, name: str) -> Unit:
    """The unit of a field's values: those on disk, or those that yt derives."""
    return Unit(str(ds.field_info[ptype, name].units or ""), registry=ds.unit_registry)


def column_unit(ds: Any, members: tuple[str, ...], ptype: str, column: str) -> Unit:
    """The unit that a column is given in: code_length, or that of its first field."""
    if column == "position":
        return Unit("code_length", registry=ds.unit_registry)
    stored = stored_fields(ds, ptype, column)
    return unit_of(ds, members[0] if stored.on_disk else ptype, stored.names[0])
