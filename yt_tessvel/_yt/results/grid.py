"""The yt dataset behind a grid, whose fields look up what was measured.

Its fields are derived ones that depend on nothing. A field stored in yt's sense would be
copied whole, and reading it on a covering grid would be collective under MPI.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from unyt import unyt_array
from yt.data_objects.construction_data_containers import YTCoveringGrid
from yt.data_objects.index_subobjects.grid_patch import AMRGridPatch
from yt.fields.derived_field import DerivedField
from yt.fields.field_detector import FieldDetector

from ..._errors import option
from ..._estimators.request import Grid
from ..aliases import FieldKey, FieldName, YTContainer
from ..compat.uniform_grid import UniformDataset, WholeGrid
from ..units.arguments import as_grid
from ..units.arrays import with_unit
from ..units.frame import Frame
from .fields import FIELD_TYPE, Field
from .registration import add_field, add_plane_velocities
from .values import Index, Provenance, Values


class TessvelDataset(UniformDataset):
    """A uniform grid whose ``"tessvel"`` fields are those of `values`. It pickles whole."""

    default_fluid_type = FIELD_TYPE
    fluid_types = (FIELD_TYPE, "gas", "index")
    values: Values

    def __reduce__(self) -> tuple[object, ...]:
        dims = tuple(self.domain_dimensions.tolist())
        return _make_dataset, (self.frame, dims, self.values, self.parameters[FIELD_TYPE])

    def stand_in_for(self, field: FieldName) -> FieldKey | None:
        """Give yt's tools the fields that they expect, and say why one of ours is missing."""
        kind, name = field if isinstance(field, tuple) else (FIELD_TYPE, field)
        if not hasattr(self, "values"):
            return None
        if kind == FIELD_TYPE and ("gas", name) in self.field_info and "cutting_plane" in name:
            return "gas", name
        if kind == FIELD_TYPE:
            raise self.values.missing(name) from None
        # The default weight of profiles. Its unit keeps it from being taken for a mass.
        return ("index", "cell_volume") if (kind, name) == ("gas", "mass") else None

    def register(self, field: Field) -> None:
        """Make a field of `values` known to yt."""
        self.values.fields[field.name] = field
        key = FIELD_TYPE, field.name
        add_field(self, key, field, "cell", _look_up, self.parameters[FIELD_TYPE])


def make_grid(frame: Frame, cells: Grid, values: Values, provenance: Provenance) -> YTCoveringGrid:
    """Return a covering grid of these values, on a new dataset whose domain is the grid."""
    return WholeGrid(_make_dataset(frame_of_grid(frame, cells), cells.dims, values, provenance))


def frame_of_grid(frame: Frame, cells: Grid) -> Frame:
    """Return the frame whose box is the grid. It wraps only along axes that the grid spans."""
    wraps = np.isclose(np.subtract(cells.right, cells.left), frame.box.sides, rtol=1e-9, atol=0)
    x, y, z = (wraps & frame.periodic).tolist()
    return replace(frame, left=cells.left, right=cells.right, periodic=(x, y, z), unitary=None)


def _make_dataset(
    frame: Frame, dims: tuple[int, int, int], values: Values, provenance: Provenance
) -> TessvelDataset:
    """Return the dataset of values that fill the frame's box."""
    ds = TessvelDataset(frame, dims, provenance["source"].replace(".", "_"))
    ds.parameters[FIELD_TYPE] = provenance
    ds.index  # noqa: B018  (yt looks for its own fields now, and must get its own errors)
    ds.values, ds.nbytes = replace(values, fields={}), values.nbytes
    for field in values.fields.values():
        ds.register(field)
    add_plane_velocities(ds, "gas", values.fields)  # so that our type lists only what is measured
    return ds


def grid_of(source: YTContainer) -> YTContainer:
    """Return the grid of a grid's dataset. Anything else is returned as it is."""
    return WholeGrid(source) if isinstance(source, TessvelDataset) else source


def dataset_of(grid: object) -> TessvelDataset:
    """Return the dataset of a grid that we made, and refuse anything else."""
    ds = getattr(grid, "ds", None)
    if not (isinstance(grid, YTCoveringGrid) and isinstance(ds, TessvelDataset)):
        raise TypeError(
            f"expected one grid from VelocityField.covering_grid or load, got {type(grid).__name__}"
        )
    if cells_of(grid) != as_grid(ds.frame.left, ds.frame.right, ds.domain_dimensions):
        raise TypeError(
            "expected a grid from VelocityField.covering_grid or load, got another one on its "
            f"dataset; for a part of the box, give covering_grid {option('left_edge')} and "
            f"{option('right_edge')}"
        )
    return ds


def cells_of(container: YTContainer) -> Grid:
    """Return the cells of a covering grid or a grid patch."""
    left, right = (
        edge.to_value("code_length") for edge in (container.LeftEdge, container.RightEdge)
    )
    return as_grid(left, right, container.ActiveDimensions)


def _look_up(field: DerivedField, data: YTContainer) -> unyt_array:
    """Return a field's values in a container's cells. yt calls this for each of our fields."""
    ds, name = data.ds, field.name[1]
    if isinstance(data, FieldDetector):
        found = np.ones(data.size if data.flat else data.shape)
    elif isinstance(data, YTCoveringGrid | AMRGridPatch):
        found = _on_cells(ds, name, cells_of(data))
    else:
        cells = data.icoords
        found = ds.values.evaluate(name, (len(cells),), lambda rows: tuple(cells[rows].T))
    return with_unit(found, field.units, ds.unit_registry)


def _on_cells(ds: TessvelDataset, name: str, cells: Grid) -> np.ndarray:
    """Return the values of the cells that hold these centres, and NaN past an open edge."""
    frame, indices, outside = ds.frame, [], []
    for axis, count in enumerate(ds.values.shape):
        step = (cells.right[axis] - cells.left[axis]) / cells.dims[axis]
        offsets = cells.left[axis] - frame.left[axis] + (np.arange(cells.dims[axis]) + 0.5) * step
        index = np.floor(offsets * count / (frame.right[axis] - frame.left[axis])).astype(int)
        indices.append(index % count)
        outside.append((index != index % count) & (not frame.periodic[axis]))
    found = ds.values.evaluate(name, cells.dims, _outer_index(*indices))
    found[outside[0]] = found[:, outside[1]] = found[:, :, outside[2]] = np.nan
    return found


def _outer_index(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Callable[[slice], Index]:
    """Return a function from some rows of `x` to the index of the cells in those rows."""
    if all((np.diff(index) == 1).all() for index in (x, y, z)):  # slices copy nothing
        return lambda rows: tuple(slice(i[0], i[-1] + 1) for i in (x[rows], y, z))
    return lambda rows: np.ix_(x[rows], y, z)
