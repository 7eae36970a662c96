"""The fields at points, and power spectra, as files of plain columns."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
from unyt import unyt_array

from ..results.spectra import PowerSpectra
from ..results.values import PointValues, parts_of
from ..units.frame import Frame
from . import field_arrays, header
from .writer import Writer


def write_points(writer: Writer, points: PointValues, names: Sequence[str]) -> None:
    """Write the fields in the group "data", and the positions and radii in the group "points"."""
    values, frame = parts_of(points)
    attributes = header.common_attributes(frame, points.provenance)
    attributes["tessvel_shape"] = json.dumps(points.positions.shape[:-1])
    writer.set_attributes("/", attributes | header.table_attributes("points"))
    fields = [values.fields[name] for name in names]
    field_arrays.create_fields(writer, "data", fields, values.shape)
    field_arrays.write_fields(writer, "data", values, names, (0,))
    writer.set_attributes("points", {"num_elements": values.shape[0]})
    positions = points.positions.to_value("code_length").reshape(-1, 3)
    for axis, column in zip("xyz", positions.T, strict=True):
        _write_column(writer, f"points/position_{axis}", column, "code_length")
    _write_column(writer, "points/radius", points.radius.to_value("code_length"), "code_length")


def read_points(file: h5py.File) -> PointValues:
    """Return the fields at points that `write_points` wrote."""
    frame, provenance = header.read_header(file)
    positions = np.stack([file[f"points/position_{axis}"][()] for axis in "xyz"], axis=-1)
    values = field_arrays.read_fields(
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
    attributes = header.common_attributes(frame, provenance) | header.table_attributes("spectra")
    writer.set_attributes("/", attributes | {"tessvel_members": header.to_json(others)})
    writer.set_attributes("data", {"num_elements": len(spectra.k)})
    for name, array in arrays.items():
        unit = str(array.units) if isinstance(array, unyt_array) else ""
        _write_column(writer, f"data/{name}", array, unit)


def read_spectra(file: h5py.File) -> PowerSpectra:
    """Return the spectra that `write_spectra` wrote."""
    frame, provenance = header.read_header(file)
    members = {name: _read_quantity(array, frame) for name, array in file["data"].items()}
    others = json.loads(file.attrs["tessvel_members"])
    return PowerSpectra(**members, **others, frame=frame, provenance=provenance)


def _write_column(writer: Writer, name: str, numbers: Any, unit: str) -> None:
    """Write an array of any shape as one column, since yt reads no single numbers."""
    flat = np.asarray(numbers).reshape(-1)
    attributes = {"units": unit, "shape": json.dumps(np.shape(numbers))}
    writer.create(name, flat.shape, (field_arrays.ROW_CHUNK,), attributes, flat.dtype)
    writer.write(name, (0,), flat)


def _read_column(array: h5py.Dataset) -> np.ndarray:
    return array[()].reshape(json.loads(array.attrs["shape"]))


def _read_quantity(array: h5py.Dataset, frame: Frame) -> np.ndarray:
    unit = array.attrs["units"]
    return frame.quantity(_read_column(array), unit) if unit else _read_column(array)
