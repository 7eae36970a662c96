"""A grid in a file, which is written in any number of pieces and may be read lazily."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
from yt.data_objects.construction_data_containers import YTCoveringGrid

from ..._estimators.request import Grid
from ..._runtime import resources
from ..results.grid import frame_of_grid, make_grid
from ..results.values import Values
from ..units.arguments import as_grid
from ..units.frame import Frame
from . import field_arrays, header
from .disk_array import DiskArray
from .writer import Writer

#: The arrays of a grid stay on disk if they take more than this, or a quarter of the memory.
LARGEST_IN_MEMORY = 512 << 20


def write_piece(
    writer: Writer,
    dims: tuple[int, int, int],
    corner: tuple[int, ...],
    values: Values,
    names: Sequence[str],
) -> None:
    """Write the cells from the index `corner` on. The piece at (0, 0, 0) must come first."""
    if not any(corner):
        is_whole = field_arrays.follows_from_measured(values, names)
        writer.set_attributes("/", {"tessvel_format": 1 if is_whole else 2})
        field_arrays.create_fields(writer, "grid", [values.fields[name] for name in names], dims)
    field_arrays.write_fields(writer, "grid", values, names, corner)


def write_header(writer: Writer, frame: Frame, cells: Grid, provenance: dict[str, Any]) -> None:
    """Describe a grid of these cells, which may be a part of the frame's box."""
    own = frame_of_grid(frame, cells)
    attributes = header.common_attributes(own, provenance) | header.grid_attributes(own, cells.dims)
    writer.set_attributes("/", attributes)


def read_grid(file: h5py.File, path: Path) -> tuple[YTCoveringGrid, bool]:
    """Return a file's grid, and whether its arrays are still on disk and need the open file."""
    frame, provenance = header.read_header(file)
    dims = tuple(file.attrs["ActiveDimensions"].tolist())
    room = min(LARGEST_IN_MEMORY, resources.memory_share(resources.ranks_on_node()) // 4)

    def reader(arrays: list[h5py.Dataset]) -> list[Any]:
        fits = sum(array.nbytes for array in arrays) <= room
        return [array[()] if fits else DiskArray(array, path) for array in arrays]

    derive = file.attrs["tessvel_format"] == 1
    values = field_arrays.read_fields(file["grid"], dims, frame.hubble, derive, reader)
    grid = make_grid(frame, as_grid(frame.left, frame.right, dims), values, provenance)
    return grid, any(isinstance(array, DiskArray) for array in values.stored.values())
