"""The fields of a grid or of some points, as one HDF5 array each."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from ..results.fields import TABLE, Field
from ..results.values import Values
from .writer import Writer

#: A chunk of a grid is thin along x, since whole grids are read a few planes at a time.
GRID_CHUNK = (4, 64, 64)
ROW_CHUNK = 2**14
_CELLS_AT_ONCE = 2**20


def create_fields(
    writer: Writer, group: str, fields: Sequence[Field], shape: tuple[int, ...]
) -> None:
    """Make a group with an empty array for each field."""
    writer.set_attributes("/", {"tessvel_fields": json.dumps([field.name for field in fields])})
    writer.set_attributes(group, {"num_elements": math.prod(shape)})
    for field in fields:
        if "/" in field.name:
            raise ValueError(
                f'HDF5 cannot hold a field named "{field.name}"; give it an alias without /'
            )
        attributes = {
            "units": field.unit,
            "display_name": field.display_name,
            "definition": field.definition,
            "signed": field.signed,
        }
        writer.create(f"{group}/{field.name}", shape, _chunk(shape), attributes)


def write_fields(
    writer: Writer, group: str, values: Values, names: Sequence[str], corner: tuple[int, ...]
) -> None:
    """Write fields into their arrays, from the index `corner` on."""
    for name in names:
        for start, numbers in in_rows(values, name):
            writer.write(f"{group}/{name}", (corner[0] + start, *corner[1:]), numbers)


def in_rows(values: Values, name: str) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a field a few rows at a time, each time with the index of the first row."""
    count, *row = values.shape
    depth = _chunk(values.shape)[0]
    step = depth * max(1, _CELLS_AT_ONCE // (depth * math.prod(row)))
    for start in range(0, count, step):

        def shifted(rows: slice, start: int = start) -> slice:
            return slice(start + rows.start, start + rows.stop)

        yield start, values.evaluate(name, (min(step, count - start), *row), shifted)


def follows_from_measured(values: Values, names: Sequence[str]) -> bool:
    """Whether these are all the fields, and those with a formula can be worked out again."""
    measured = {name for name, field in values.fields.items() if field.formula is None}
    return list(names) == list(values.fields) and "sampling" in measured == set(values.stored)


def read_fields(
    group: h5py.Group,
    shape: tuple[int, ...],
    hubble: float | None,
    derive: bool,
    reader: Callable[[list[h5py.Dataset]], list[Any]],
) -> Values:
    """Return the fields of a group, whose arrays `reader` reads or wraps.

    With `derive`, the fields that have a formula are not read, but worked out when they are used.
    """
    fields = {name: _field(name, group[name]) for name in _names(group)}
    for name, field in fields.items():
        if (group[name].shape, group[name].attrs["units"]) != (shape, field.unit):
            raise OSError(f'"{name}" has the wrong shape or unit')
    stored = [name for name, field in fields.items() if field.formula is None or not derive]
    arrays = reader([group[name] for name in stored])
    return Values(fields, dict(zip(stored, arrays, strict=True)), hubble)


def _names(group: h5py.Group) -> list[str]:
    return json.loads(group.file.attrs["tessvel_fields"])


def _field(name: str, array: h5py.Dataset) -> Field:
    """Return the table's field, or the one that the array describes.

    A particle field of an older file may have a name that the table has taken since.
    """
    said = array.attrs
    if name in TABLE and said["definition"] != f"the volume average of {name}":
        return TABLE[name]
    signed = bool(said["signed"])
    return Field(name, said["units"], said["display_name"], said["definition"], signed=signed)


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a chunk's shape. Its sides divide the array's nearly evenly, to waste little space."""
    largest = GRID_CHUNK if len(shape) == 3 else (ROW_CHUNK,)
    return tuple(
        math.ceil(n / math.ceil(n / most)) if n else 1
        for n, most in zip(shape, largest, strict=True)
    )
