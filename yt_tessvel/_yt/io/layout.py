"""Where each kind of result lies in a file. docs/file-format.md describes the same layout.

A file is one of yt's saved datasets, with further attributes of our own at its root.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Sequence

import h5py
import numpy as np
from numpy.typing import ArrayLike
from unyt import unyt_array
from yt.data_objects.construction_data_containers import YTCoveringGrid

from ..._estimators.request import Grid
from ..results.fields import TABLE, Field
from ..results.grid import frame_of_grid, make_grid
from ..results.spectra import PowerSpectra
from ..results.values import PointValues, Provenance, Values, parts_of
from ..units.arguments import as_grid
from ..units.cosmology import Cosmology
from ..units.frame import Frame
from .writer import Writer

#: Reads some arrays of a file, or wraps them in objects that read them later.
ArrayReader = Callable[[list[h5py.Dataset]], list[np.ndarray]]

#: The newest version that can be read. A file has the lowest version that can hold its contents.
FORMAT_VERSION = 2
#: A chunk of a grid is thin along x, since whole grids are read a few planes at a time.
GRID_CHUNK = (4, 64, 64)
_ROW_CHUNK = 2**14
_CELLS_AT_ONCE = 2**20


def write_piece(
    writer: Writer,
    dims: tuple[int, int, int],
    corner: tuple[int, ...],
    values: Values,
    names: Sequence[str],
) -> None:
    """Write the cells from the index `corner` on. The piece at (0, 0, 0) must come first."""
    if not any(corner):
        is_whole = _follows_from_measured(values, names)
        writer.set_attributes("/", {"tessvel_format": 1 if is_whole else 2})
        _create_fields(writer, "grid", [values.fields[name] for name in names], dims)
    _write_fields(writer, "grid", values, names, corner)


def write_header(writer: Writer, frame: Frame, cells: Grid, provenance: Provenance) -> None:
    """Describe a grid of these cells, which may be a part of the frame's box."""
    own = frame_of_grid(frame, cells)
    attributes = _common_attributes(own, provenance) | _grid_attributes(own, cells.dims)
    writer.set_attributes("/", attributes)


def read_grid(file: h5py.File, reader: ArrayReader) -> YTCoveringGrid:
    """Return the grid that `write_piece` and `write_header` wrote."""
    frame, provenance = _read_header(file)
    dims = tuple(file.attrs["ActiveDimensions"].tolist())
    derive = file.attrs["tessvel_format"] == 1
    values = _read_fields(file["grid"], dims, frame.hubble, derive, reader)
    return make_grid(frame, as_grid(frame.left, frame.right, dims), values, provenance)


def write_points(writer: Writer, points: PointValues, names: Sequence[str]) -> None:
    """Write the fields in the group "data", and the positions and radii in the group "points"."""
    values, frame = parts_of(points)
    attributes = _common_attributes(frame, points.provenance)
    attributes["tessvel_shape"] = json.dumps(points.positions.shape[:-1])
    writer.set_attributes("/", attributes | _table_attributes("points"))
    fields = [values.fields[name] for name in names]
    _create_fields(writer, "data", fields, values.shape)
    _write_fields(writer, "data", values, names, (0,))
    writer.set_attributes("points", {"num_elements": values.shape[0]})
    positions = points.positions.to_value("code_length").reshape(-1, 3)
    for axis, column in zip("xyz", positions.T, strict=True):
        _write_column(writer, f"points/position_{axis}", column, "code_length")
    _write_column(writer, "points/radius", points.radius.to_value("code_length"), "code_length")


def read_points(file: h5py.File) -> PointValues:
    """Return the fields at points that `write_points` wrote."""
    frame, provenance = _read_header(file)
    positions = np.stack([file[f"points/position_{axis}"][()] for axis in "xyz"], axis=-1)
    values = _read_fields(
        file["data"], (len(positions),), frame.hubble, False, lambda all: [a[()] for a in all]
    )
    positions = positions.reshape(*json.loads(file.attrs["tessvel_shape"]), 3)
    return PointValues(values, frame, positions, _read_column(file["points/radius"]), provenance)


def write_spectra(writer: Writer, spectra: PowerSpectra) -> None:
    """Write each array of the spectra in the group "data", and the other members as JSON."""
    members = {each.name: getattr(spectra, each.name) for each in dataclasses.fields(spectra)}
    frame, provenance = members.pop("frame"), members.pop("provenance")
    arrays = {name: value for name, value in members.items() if isinstance(value, np.ndarray)}
    others = {name: value for name, value in members.items() if name not in arrays}
    attributes = _common_attributes(frame, provenance) | _table_attributes("spectra")
    writer.set_attributes("/", attributes | {"tessvel_members": _to_json(others)})
    writer.set_attributes("data", {"num_elements": len(spectra.k)})
    for name, array in arrays.items():
        unit = str(array.units) if isinstance(array, unyt_array) else ""
        _write_column(writer, f"data/{name}", array, unit)


def read_spectra(file: h5py.File) -> PowerSpectra:
    """Return the spectra that `write_spectra` wrote."""
    frame, provenance = _read_header(file)
    members = {name: _read_quantity(array, frame) for name, array in file["data"].items()}
    others = json.loads(file.attrs["tessvel_members"])
    return PowerSpectra(**members, **others, frame=frame, provenance=provenance)


def _write_column(writer: Writer, name: str, numbers: ArrayLike, unit: str) -> None:
    """Write an array of any shape as one column, since yt reads no single numbers."""
    flat = np.asarray(numbers).reshape(-1)
    attributes = {"units": unit, "shape": json.dumps(np.shape(numbers))}
    writer.create(name, flat.shape, (_ROW_CHUNK,), attributes, flat.dtype)
    writer.write(name, (0,), flat)


def _read_column(array: h5py.Dataset) -> np.ndarray:
    return array[()].reshape(json.loads(array.attrs["shape"]))


def _read_quantity(array: h5py.Dataset, frame: Frame) -> np.ndarray:
    unit = array.attrs["units"]
    return frame.quantity(_read_column(array), unit) if unit else _read_column(array)


def _create_fields(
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


def _write_fields(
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


def _follows_from_measured(values: Values, names: Sequence[str]) -> bool:
    """Return whether these are all the fields, and all with a formula can be worked out."""
    measured = {name for name, field in values.fields.items() if field.formula is None}
    return list(names) == list(values.fields) and "sampling" in measured == set(values.stored)


def _read_fields(
    group: h5py.Group,
    shape: tuple[int, ...],
    hubble: float | None,
    derive: bool,
    reader: ArrayReader,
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
    largest = GRID_CHUNK if len(shape) == 3 else (_ROW_CHUNK,)
    return tuple(
        math.ceil(n / math.ceil(n / most)) if n else 1
        for n, most in zip(shape, largest, strict=True)
    )


def _to_json(value: object) -> str:
    """Return JSON for a record, whose numbers and arrays may be numpy's."""
    return json.dumps(value, default=lambda item: item.tolist())


def _common_attributes(frame: Frame, provenance: Provenance) -> dict[str, object]:
    """Return the units, cosmology and provenance that every kind of file has."""
    whole = dataclasses.asdict(frame)
    described = {each.name: whole[each.name] for each in dataclasses.fields(frame) if each.compare}
    model = frame.cosmology
    return {
        **_with_unit("current_time", frame.time_s, "s"),
        **_with_unit("length_unit", frame.length_cm, "cm"),
        **_with_unit("mass_unit", frame.mass_g, "g"),
        **_with_unit("time_unit", 1.0, "s"),
        **_with_unit("velocity_unit", frame.velocity_cm_s, "cm/s"),
        **{name: float(getattr(model, name, 0)) for name in ("omega_matter", "omega_lambda")},
        "hubble_constant": float(model.hubble_constant if model else 0),
        "current_redshift": float(model.redshift if model else 0),
        "cosmological_simulation": int(model is not None),
        "unit_registry_json": frame.registry.to_json(),
        "tessvel": _to_json(provenance),
        "tessvel_frame": _to_json(described),
    }


def _grid_attributes(frame: Frame, shape: tuple[int, ...]) -> dict[str, object]:
    """Return the attributes of one of yt's saved arbitrary grids, which fills the frame's box."""
    left, right, dims = np.array(frame.left), np.array(frame.right), np.array(shape)
    # yt calls an axis periodic if the grid spans the domain along it.
    margin = np.where(frame.periodic, 0, (right - left) / dims)
    return {
        **_with_unit("left_edge", left, "code_length"),
        **_with_unit("right_edge", right, "code_length"),
        **_with_unit("domain_left_edge", left - margin, "code_length"),
        **_with_unit("domain_right_edge", right + margin, "code_length"),
        "data_type": "yt_data_container",
        "container_type": "arbitrary_grid",
        "con_args": "('left_edge', 'right_edge', 'ActiveDimensions')",
        "ActiveDimensions": dims,
        "domain_dimensions": dims,
        "dimensionality": 3,
        "geometry": "cartesian",
        "periodicity": frame.periodic,
    }


def _table_attributes(kind: str) -> dict[str, object]:
    """Return the attributes of a file that is no grid, which yt opens as plain arrays."""
    return {"data_type": "yt_array_data", "tessvel_format": 2, "tessvel_kind": kind}


def _read_header(file: h5py.File) -> tuple[Frame, Provenance]:
    """Return the frame and the provenance of a file."""
    described = json.loads(file.attrs["tessvel_frame"])
    described.update({key: tuple(described[key]) for key in ("left", "right", "periodic")})
    described["cosmology"] = described["cosmology"] and Cosmology(**described["cosmology"])
    return Frame(**described), json.loads(file.attrs["tessvel"])


def _with_unit(name: str, value: object, unit: str) -> dict[str, object]:
    return {name: value, f"{name}_units": unit}
