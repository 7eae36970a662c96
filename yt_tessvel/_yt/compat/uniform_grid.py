"""A yt dataset of one uniform grid that stores nothing, built on yt's stream frontend."""

import gc
import sys
from itertools import pairwise, product
from typing import Any
from weakref import WeakSet

import numpy as np
from unyt import unyt_array
from yt.data_objects.construction_data_containers import YTCoveringGrid
from yt.data_objects.derived_quantities import DerivedQuantityCollection
from yt.frontends.stream.data_structures import (
    StreamDataset,
    StreamDictFieldHandler,
    StreamHandler,
)
from yt.frontends.stream.fields import StreamFieldInfo
from yt.geometry.coordinates.cartesian_coordinates import CartesianCoordinateHandler
from yt.utilities.exceptions import YTFieldNotFound
from yt.utilities.object_registries import output_type_registry

from ..aliases import FieldKey, FieldName
from ..units.frame import Frame
from .reading import QuickUnits, set_cosmology

_BLOCK = 64  # cells along a side of the blocks that yt works through
_BLOCKS_PER_CHUNK = 4
_GAS_PLUGINS = ("angular_momentum", "astro", "fluid", "fluid_vector", "magnetic_field")
_BYTES_WORTH_COLLECTING = 4 << 20  # collecting takes less time than yt needs to make a dataset
_large_datasets: WeakSet[Any] = WeakSet()


class _Coordinates(CartesianCoordinateHandler):
    """Coordinates that keep yt's plots from drawing periodic images along an open axis."""

    @property
    def period(self) -> unyt_array:
        return self.ds.domain_width * np.where(self.ds.periodicity, 1, 1e9)


class _Fields(StreamFieldInfo):
    """yt's fields, but for those of gas, which it would take long to try in vain."""

    def load_plugin(self, plugin_name: str, *arguments: Any, **options: Any) -> Any:
        if plugin_name in _GAS_PLUGINS:
            return []
        return super().load_plugin(plugin_name, *arguments, **options)


class UniformDataset(QuickUnits, StreamDataset):
    """A uniform grid over a frame's box, with that frame's units and cosmology."""

    #: The bytes that the dataset keeps alive.
    nbytes = 0
    _field_info_class = _Fields

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        del output_type_registry[cls.__name__]  # yt enrols it as a frontend, but it opens no file

    def __new__(cls, *arguments: object) -> "UniformDataset":
        return object.__new__(cls)  # not yt's, which caches by file name

    def __init__(self, frame: Frame, dims: tuple[int, int, int], name: str) -> None:
        self.frame = frame
        super().__init__(_handler(frame, dims, name))
        self.coordinates = _Coordinates(self)

    def create_field_info(self) -> None:
        """Make yt work through a few blocks at a time. yt calls this once the index exists."""
        super().create_field_info()
        self.index._grid_chunksize = _BLOCKS_PER_CHUNK

    def print_key_parameters(self) -> None:
        """Say nothing: yt's version is collective, and repeats the snapshot's."""

    def stand_in_for(self, field: FieldName) -> FieldKey | None:
        """Return the field to use in place of a missing one, or None. It may raise instead."""
        return None

    def _get_field_info(self, field: Any, /) -> Any:
        try:
            return super()._get_field_info(field)
        except YTFieldNotFound:
            if (other := self.stand_in_for(field)) is None:
                raise
        return super()._get_field_info(other)

    def _parse_parameter_file(self) -> None:
        super()._parse_parameter_file()
        if self.frame.cosmology is not None:
            set_cosmology(self, self.frame.cosmology)


del output_type_registry[UniformDataset.__name__]


class WholeGrid(YTCoveringGrid):
    """The covering grid of all cells of a `UniformDataset`, which keeps that dataset alive.

    Nothing that it holds refers back to it, so it is deleted as soon as it is dropped.
    """

    _skip_add = True  # keeps the class out of yt's registry

    def __init__(self, ds: UniformDataset) -> None:
        if ds.nbytes >= _BYTES_WORTH_COLLECTING and ds not in _large_datasets:
            if len(_large_datasets) > 1:
                gc.collect()  # a plot that was dropped holds its grid in cycles of its own
            _large_datasets.add(ds)
        super().__init__(0, ds.domain_left_edge.copy(), ds.domain_dimensions, ds=ds)
        # yt's sum of cell widths can round to just outside an open domain.
        region: Any = self._data_source
        self.right_edge[:] = region.right_edge[:] = ds.domain_right_edge

    @property
    def quantities(self) -> DerivedQuantityCollection:
        """yt's derived quantities. They refer to the grid, so they are made anew at each use."""
        return DerivedQuantityCollection(self)

    @quantities.setter
    def quantities(self, _: DerivedQuantityCollection) -> None:
        pass

    def __del__(self) -> None:
        """Free a large dataset that nobody else holds. yt's datasets are full of cycles."""
        nbytes = getattr(vars(self).get("ds"), "nbytes", 0)
        if nbytes and not sys.is_finalizing() and nbytes >= _BYTES_WORTH_COLLECTING:
            vars(self).clear()
            gc.collect()

    def chunks(self, *arguments: Any, **options: Any) -> Any:
        """Yield the cells in pieces for profiles and quantities, as yt's own grids do not."""
        everything = self.ds.all_data(field_parameters=self.field_parameters)
        return everything.chunks(*arguments, **options)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the whole dataset, where yt would send only its hash."""
        return WholeGrid, (self.ds,), {"field_parameters": self.field_parameters}


def _handler(frame: Frame, dims: tuple[int, int, int], name: str) -> StreamHandler:
    """Return yt's description of a grid that is cut into blocks, which hold no data."""
    cuts = [np.linspace(0, n, -(-n // _BLOCK) + 1).round().astype(int) for n in dims]
    spans = np.array(list(product(*map(pairwise, cuts))))  # block, axis, first and last edge
    edges = np.stack(
        [np.linspace(frame.left[k], frame.right[k], dims[k] + 1)[spans[:, k]] for k in range(3)], 1
    )
    count = len(spans)
    handler = StreamHandler(
        edges[..., 0],
        edges[..., 1],
        (spans[..., 1] - spans[..., 0]).astype(np.int32),
        np.zeros((count, 1), np.int32),
        np.full(count, -1),
        np.zeros((count, 1), np.int64),
        np.zeros((count, 1)),
        StreamDictFieldHandler({block: {} for block in range(count)}),
        {},
        (frame.length_cm, frame.mass_g, 1.0, frame.velocity_cm_s, 1.0),
        periodicity=frame.periodic,
    )
    vars(handler).update(
        name=name,
        domain_left_edge=np.array(frame.left),
        domain_right_edge=np.array(frame.right),
        domain_dimensions=np.array(dims),
        dimensionality=3,
        refine_by=2,
        simulation_time=frame.time_s,
        cosmology_simulation=0,
    )
    return handler
