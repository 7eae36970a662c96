"""Where each kind of result lies in a file. docs/file-format.md describes the same layout.

A file is one of yt's saved datasets, with further attributes of our own at its root.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import BinaryIO

import h5py
import numpy as np
from numpy.typing import ArrayLike
from unyt import unyt_array
from yt.data_objects.construction_data_containers import YTCoveringGrid

from ..._errors import option
from ..._estimators.request import Grid
from ..results.fields import FIELD_TYPE, TABLE, Field, is_average
from ..results.grid import TessvelDataset, frame_of_grid, make_grid
from ..results.profiles import Profiles
from ..results.spectra import PowerSpectra, columns_of, from_columns
from ..results.values import FileUnit, PointValues, Provenance, Values, file_units, parts_of
from ..units.arguments import as_grid
from ..units.cosmology import Cosmology
from ..units.frame import Frame
from .writer import Array, Draft

#: The version that is written. All earlier ones are read too.
FORMAT_VERSION = 3
#: The attribute by which `save_grid` knows a finished file of the same job.
JOB = "tessvel_job"
#: The kinds of result that are values at points, by their name in a file.
POINT_KINDS: dict[str, type[PointValues]] = {"points": PointValues, "profiles": Profiles}

#: The place of each field in a file, and the unit that it has there.
FieldArrays = dict[str, tuple[Array, FileUnit]]
#: Reads arrays of a file, each times a factor, or wraps them in objects that do so later.
ArrayReader = Callable[[list[tuple[h5py.Dataset, float]]], list[np.ndarray]]

_GRID_CHUNK = (4, 64, 64)  # at most; thin along x, since grids are read a few planes at a time
_ROW_CHUNK = 2**14
_CELLS_AT_ONCE = 2**20


def write_grid(
    draft: Draft, stream: BinaryIO, ds: TessvelDataset, fields: Sequence[Field], dtype: np.dtype
) -> None:
    """Write some fields of a whole grid in the group "grid"."""
    values = ds.values
    _write_all(draft, stream, values, ds.frame, fields, dtype)
    measured = {name for name, field in values.fields.items() if field.formula is None}
    is_whole = len(fields) == len(values.fields) and measured == set(values.stored)
    cells = as_grid(ds.frame.left, ds.frame.right, values.shape)
    derive = is_whole and dtype == np.float64
    describe_grid(draft, ds.frame, cells, ds.parameters[FIELD_TYPE], derive)


def describe_grid(
    draft: Draft, frame: Frame, cells: Grid, provenance: Provenance, derive: bool
) -> None:
    """Write the header of a grid, whose cells may be a part of the frame's box.

    `derive` says that the fields with a formula need not be read, as they follow from the others.
    """
    own = frame_of_grid(frame, cells)
    attributes = _common_attributes(own, provenance) | _grid_attributes(own, cells.dims)
    draft.set_attributes("/", attributes | {"tessvel_derive": int(derive)})


def read_grid(file: h5py.File, reader: ArrayReader) -> YTCoveringGrid:
    """Return the grid in a file."""
    frame, provenance = _read_header(file)
    dims = tuple(file.attrs["ActiveDimensions"].tolist())
    derive = bool(file.attrs.get("tessvel_derive", file.attrs["tessvel_format"] == 1))
    values = _read_fields(file["grid"], dims, frame.hubble, derive, reader)
    return make_grid(frame, as_grid(frame.left, frame.right, dims), values, provenance)


def write_points(
    draft: Draft, stream: BinaryIO, points: PointValues, fields: Sequence[Field], dtype: np.dtype
) -> None:
    """Write the fields in the group "data", and the positions and radii in the group "points"."""
    values, frame = parts_of(points)
    kind = next(name for name, each in reversed(POINT_KINDS.items()) if isinstance(points, each))
    attributes = _table_attributes(frame, points.provenance, kind)
    draft.set_attributes("/", attributes | {"tessvel_shape": to_json(points.positions.shape[:-1])})
    _write_all(draft, stream, values, frame, fields, dtype)
    positions = points.positions.to_value("code_length").reshape(-1, 3)
    draft.set_attributes("points", {"num_elements": len(positions)})
    columns = {f"position_{axis}": positions[:, k] for k, axis in enumerate("xyz")}
    for name, column in (columns | {"radius": points.radius.to_value("code_length")}).items():
        _write_column(draft, stream, f"points/{name}", column, frame.length_name)


def read_points(file: h5py.File) -> PointValues:
    """Return the fields at points that `write_points` wrote."""
    frame, provenance = _read_header(file)
    positions = np.stack([file[f"points/position_{axis}"][()] for axis in "xyz"], axis=-1)
    positions = positions.reshape(*json.loads(file.attrs["tessvel_shape"]), 3)
    radius = _read_column(file["points/radius"])
    shape = (math.prod(radius.shape or positions.shape[:-1]),)
    values = _read_fields(file["data"], shape, frame.hubble, False, read_whole)
    return POINT_KINDS[file.attrs["tessvel_kind"]](values, frame, positions, radius, provenance)


def write_spectra(draft: Draft, stream: BinaryIO, spectra: PowerSpectra) -> None:
    """Write each array of the spectra in the group "data"."""
    draft.set_attributes("/", _table_attributes(spectra.frame, spectra.provenance, "spectra"))
    draft.set_attributes("data", {"num_elements": len(spectra.k)})
    for name, array in columns_of(spectra).items():
        unit = str(array.units) if isinstance(array, unyt_array) else ""
        _write_column(draft, stream, f"data/{name}", array, unit)


def read_spectra(file: h5py.File) -> PowerSpectra:
    """Return the spectra that `write_spectra` wrote."""
    frame, provenance = _read_header(file)
    columns = {}
    for name, array in file["data"].items():
        numbers, unit = _read_column(array), array.attrs["units"]
        columns[name] = frame.quantity(numbers, unit) if unit else numbers
    return from_columns(columns, frame, provenance)


def reserve_fields(
    draft: Draft,
    fields: Sequence[Field],
    units: Mapping[str, FileUnit],
    shape: tuple[int, ...],
    dtype: np.dtype,
    tile: tuple[int, ...],
) -> FieldArrays:
    """Make room for the fields of a grid or of points, to be written in tiles of this shape."""
    group, largest = ("grid", _GRID_CHUNK) if len(shape) == 3 else ("data", (_ROW_CHUNK,))
    chunk = tuple(map(_chunk_side, shape, tile, largest))
    draft.set_attributes("/", {"tessvel_fields": json.dumps([field.name for field in fields])})
    draft.set_attributes(group, {"num_elements": math.prod(shape)})
    arrays = {}
    for field in fields:
        if "/" in field.name:
            raise ValueError(
                f'HDF5 cannot hold a field named "{field.name}"; give it an alias without /'
            )
        unit = units[field.name]
        attributes = {
            "units": unit.name,
            "load_units": field.unit,
            "load_factor": unit.size,
            "display_name": field.display_name,
            "definition": field.definition,
            "signed": field.signed,
        }
        array = draft.reserve(f"{group}/{field.name}", shape, chunk, dtype, attributes)
        arrays[field.name] = array, unit
    return arrays


def write_fields(
    stream: BinaryIO, arrays: FieldArrays, values: Values, corner: tuple[int, ...]
) -> None:
    """Write the tile that starts at the index `corner`, a few rows of one field at a time."""
    count, *row = values.shape
    for name, (array, unit) in arrays.items():
        step = array.chunk[0] * max(1, _CELLS_AT_ONCE // (array.chunk[0] * math.prod(row)))
        for start in range(0, count, step):

            def shifted(rows: slice, start: int = start) -> slice:
                return slice(start + rows.start, start + rows.stop)

            numbers = values.evaluate(name, (min(step, count - start), *row), shifted)
            if unit.size != 1:
                numbers /= unit.size
            if array.dtype == np.float32:
                _check_float32(numbers, name, unit)
            array.write(stream, (corner[0] + start, *corner[1:]), numbers)


def read_whole(arrays: list[tuple[h5py.Dataset, float]]) -> list[np.ndarray]:
    """Return the numbers of some arrays, each times its factor."""
    return [scaled(array[()], factor) for array, factor in arrays]


def scaled(numbers: np.ndarray, factor: float) -> np.ndarray:
    """Return numbers that were just read, times a factor, as float64 and in place if they are."""
    numbers = np.asarray(numbers, np.float64)
    return numbers if factor == 1 else np.multiply(numbers, factor, out=numbers)


def _write_all(
    draft: Draft,
    stream: BinaryIO,
    values: Values,
    frame: Frame,
    fields: Sequence[Field],
    dtype: np.dtype,
) -> None:
    """Write some fields as one tile."""
    units = file_units(fields, frame) | values.units
    arrays = reserve_fields(draft, fields, units, values.shape, dtype, values.shape)
    write_fields(stream, arrays, values, (0,) * len(values.shape))


def _check_float32(numbers: np.ndarray, name: str, unit: FileUnit) -> None:
    """Refuse numbers that would all lose their digits in float32, or overflow."""
    largest = np.abs(numbers).max(initial=0, where=np.isfinite(numbers))
    if largest and not 1e-35 < largest < 3e38:
        raise ValueError(
            f'"{name}" reaches {largest:.2g} {unit.name}, which float32 cannot hold; give '
            f"{option('dtype', 'float64')}, or leave that field out"
        )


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
    fields, units = {}, {}
    for name in json.loads(group.file.attrs["tessvel_fields"]):
        said = dict(group[name].attrs)
        unit, signed = said.get("load_units", said["units"]), bool(said["signed"])
        field = Field(name, unit, said["display_name"], said["definition"], signed=signed)
        # A particle field of an older file may have a name that the table has taken since.
        fields[name] = field if is_average(field) else TABLE.get(name, field)
        if (group[name].shape, unit) != (shape, fields[name].unit):
            raise OSError(f'"{name}" has the wrong shape or unit')
        if "load_factor" in said:
            units[name] = FileUnit(said["units"], float(said["load_factor"]))
    stored = [name for name, field in fields.items() if field.formula is None or not derive]
    arrays = reader([(group[name], units[name].size if units else 1) for name in stored])
    return Values(fields, dict(zip(stored, arrays, strict=True)), hubble, units)


def _chunk_side(count: int, tile: int, most: int) -> int:
    """Return a chunk's side along one axis. It divides the tile's, and wastes little space."""
    sides = np.arange(1, most + 1)
    if tile < count:
        sides = sides[tile % sides == 0]
    padded = -(-count // sides) * sides
    return int(sides[np.argmin(padded * (1 + 1 / sides))])  # small chunks have their price too


def _write_column(draft: Draft, stream: BinaryIO, name: str, numbers: ArrayLike, unit: str) -> None:
    """Write an array of any shape as one column, since yt reads no single numbers."""
    flat = np.asarray(numbers).reshape(-1)
    attributes = {"units": unit, "shape": json.dumps(np.shape(numbers))}
    chunk = (_chunk_side(len(flat), len(flat), _ROW_CHUNK),)
    draft.reserve(name, flat.shape, chunk, flat.dtype, attributes).write(stream, (0,), flat)


def _read_column(array: h5py.Dataset) -> np.ndarray:
    return array[()].reshape(json.loads(array.attrs["shape"]))


def to_json(value: object) -> str:
    """Return JSON for a record, whose numbers and arrays may be numpy's."""
    return json.dumps(value, default=lambda item: item.tolist())


def described(frame: Frame) -> dict[str, object]:
    """Return the members of a frame that a file keeps."""
    whole = dataclasses.asdict(frame)
    return {each.name: whole[each.name] for each in dataclasses.fields(frame) if each.compare}


def _common_attributes(frame: Frame, provenance: Provenance) -> dict[str, object]:
    """Return the units, cosmology and provenance that every kind of file has."""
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
        "code_length": frame.length_name,
        "tessvel_format": FORMAT_VERSION,
        "tessvel": to_json(provenance),
        "tessvel_frame": to_json(described(frame)),
    }


def _grid_attributes(frame: Frame, shape: tuple[int, ...]) -> dict[str, object]:
    """Return the attributes of one of yt's saved arbitrary grids, which fills the frame's box."""
    (left, right, _), dims = frame.box, np.array(shape)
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


def _table_attributes(frame: Frame, provenance: Provenance, kind: str) -> dict[str, object]:
    """Return the attributes of a file that is no grid, which yt opens as plain arrays."""
    return _common_attributes(frame, provenance) | {
        "data_type": "yt_array_data",
        "tessvel_kind": kind,
    }


def _read_header(file: h5py.File) -> tuple[Frame, Provenance]:
    """Return the frame and the provenance of a file."""
    members = json.loads(file.attrs["tessvel_frame"])
    members.update({key: tuple(members[key]) for key in ("left", "right", "periodic")})
    members["cosmology"] = members["cosmology"] and Cosmology(**members["cosmology"])
    return Frame(**members), json.loads(file.attrs["tessvel"])


def _with_unit(name: str, value: object, unit: str) -> dict[str, object]:
    return {name: value, f"{name}_units": unit}
