"""The private parts of yt's datasets, containers and file readers that reading relies on."""

import copy
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np
from unyt import UnitRegistry
from yt.data_objects.particle_filters import dfi
from yt.data_objects.static_output import Dataset
from yt.frontends.arepo.io import IOHandlerArepoHDF5
from yt.frontends.stream.data_structures import StreamParticlesDataset
from yt.geometry.geometry_handler import YTDataChunk
from yt.geometry.grid_geometry_handler import GridIndex
from yt.geometry.selection_routines import RegionSelector
from yt.utilities.io_handler import io_registry

from ..aliases import FieldKey, YTContainer, YTDataset
from ..units.cosmology import Cosmology

#: A name for yt's index at which no file can be, so that yt does without saving it.
NOWHERE = os.path.join(os.devnull, "index")


def accepts(cls: Any, path: str, arguments: dict[str, Any]) -> bool:
    """Return whether a dataset class accepts a file. If its test crashes, it does not."""
    try:
        return bool(cls._is_valid(path, **arguments))
    except Exception:
        return False


class QuickUnits:
    """A base for our datasets that halves the time in which yt sets up their units.

    To hash a unit, unyt prints its whole registry with sympy, anew after each of yt's many changes.
    """

    def set_code_units(self: YTDataset) -> None:
        registry, usual = self.unit_registry, type(self.unit_registry)
        registry.__class__ = _QuickRegistry if usual is UnitRegistry else usual
        try:
            super().set_code_units()  # type: ignore[misc]
        finally:
            registry.__class__ = usual


class _QuickRegistry(UnitRegistry):
    """A registry whose fingerprint holds in this process only."""

    @property
    def unit_system_id(self) -> str:
        return f"{abs(hash(tuple(self.lut.items()))):x}"


def set_cosmology(ds: YTDataset, cosmology: Cosmology | None) -> None:
    """Set the attributes from which yt makes a dataset's comoving units and `ds.cosmology`."""
    ds.cosmological_simulation = int(cosmology is not None)
    if cosmology is None:
        ds.current_redshift, ds.hubble_constant = 0.0, 1.0
        return
    ds.current_redshift, ds.hubble_constant = cosmology.redshift, cosmology.hubble_constant
    for name in ("omega_matter", "omega_lambda", "omega_radiation", "w_0", "w_a"):
        setattr(ds, name, getattr(cosmology, name))
    ds.use_dark_factor = (cosmology.w_0, cosmology.w_a) != (-1, 0)


def set_placeholder_units(ds: YTDataset) -> None:
    """Give a dataset some code units, for a correction to replace. yt's own need a cosmology."""
    ds.length_unit, ds.mass_unit = ds.quan(1, "Mpc"), ds.quan(1e10, "Msun")
    ds.velocity_unit = ds.quan(1, "km/s")
    ds.time_unit = ds.length_unit / ds.velocity_unit


class SelectingIO:
    """A base for yt's readers of particles, which need then give only the two methods below."""

    #: For one of yt's chunks and a type: a field, by its name; and the centres, as three rows, with
    #: the radii by which yt selects the particles.
    _read_rows: Any
    _spheres: Any

    def _read_particle_coords(self: Any, chunks: Any, ptf: Any) -> Iterator[Any]:
        for data_file in self._sorted_chunk_iterator(chunks):
            for ptype in filter(data_file.total_particles.get, sorted(ptf)):
                yield ptype, *self._spheres(data_file, ptype)

    def _read_particle_data_file(self: Any, data_file: Any, ptf: Any, selector: Any = None) -> Any:
        """Return the requested fields of the selected particles in one of yt's chunks."""
        values = {}
        for ptype in filter(data_file.total_particles.get, sorted(ptf)):
            mask = slice(None)
            if selector is not None and not getattr(selector, "is_all_data", False):
                centres, radii = self._spheres(data_file, ptype)
                mask = selector.select_points(*centres, radii)
            for field in ptf[ptype] if mask is not None else ():
                values[ptype, field] = self._read_rows(data_file, ptype, field)[mask]
        return values


def loaded_datasets() -> list[YTDataset]:
    """Return every dataset that is alive and fully made.

    yt keeps their widths in one weak mapping.
    """
    alive = list(vars(Dataset)["domain_width"].data)
    return [ds for ds in alive if hasattr(ds, "object_types")]


def has_index(ds: YTDataset) -> bool:
    """Return whether yt has built the dataset's index already."""
    return ds._instantiated_index is not None


def own_periodicity(ds: YTDataset) -> Any:
    """Return the periodicity that yt read, before any `bounding_box` or `force_periodicity`."""
    return ds._periodicity


def is_forced_periodic(ds: YTDataset) -> bool:
    """Return whether the user has called `ds.force_periodicity()`."""
    return bool(ds._force_periodicity)


def has_bounding_box(ds: YTDataset) -> bool:
    """Return whether the domain is the user's `bounding_box`."""
    return bool(getattr(ds, "_domain_override", False))


def users_unit_base(ds: YTDataset) -> dict[str, Any]:
    """Return `unit_base` as it was given to `yt.load`.

    yt writes its guess into the same attribute, and a user may give an equal value. Only the
    guess is the very tuple in yt's code.
    """
    given = ds._unit_base or {}
    methods = (vars(cls).get("_set_code_unit_attributes") for cls in type(ds).__mro__)
    constants = (value for method in filter(None, methods) for value in method.__code__.co_consts)
    guessed = "length" in given and any(given["length"] is value for value in constants)
    return {} if guessed else given


def users_cosmology(ds: YTDataset) -> dict[str, float]:
    """Return `cosmology_parameters` as it was given for a Tipsy or Gadget-like file."""
    return getattr(ds, "_cosmology_parameters", None) or {}


def container_kinds(container: YTContainer) -> list[str]:
    """Return the kind of a container, such as "sphere", and of each that it is cut from."""
    parent = container._data_source
    return [container._type_name, *([] if parent is None else container_kinds(parent))]


def gadget_binary_specs(ds: YTDataset) -> tuple[Any, Any, Any, dict[str, int]]:
    """Return the header, blocks and types that yt expects, and the widths of vectors."""
    from yt.frontends.gadget.io import IOHandlerGadgetBinary

    return ds._header.spec, ds._field_spec, ds._ptype_spec, IOHandlerGadgetBinary._vector_fields


def tipsy_records(ds: YTDataset) -> tuple[int, dict[str, np.dtype]]:
    """Return the bytes before the first particle of a Tipsy file, and the record of each type."""
    from yt.frontends.tipsy.io import IOHandlerTipsyBinary

    return ds._header_offset, IOHandlerTipsyBinary._compute_dtypes(ds._field_dtypes, ds.endian)


def tipsy_auxiliary_offsets(ds: YTDataset, piece: Any) -> Iterator[tuple[str, Any, dict[str, int]]]:
    """Yield each auxiliary array's name and dtype, and where yt starts to read each type."""
    io = ds.index.io
    for name, offsets in io._calculate_particle_offsets_aux(piece).items():
        yield name, io._aux_pdtypes[name], offsets


def ramses_bounding_box(ds: YTDataset) -> Any:
    """Return the two corners that were given as `bbox`, or None."""
    return ds._bbox


def art_first_mass(ds: YTDataset) -> float:
    """Return the mass that yt gives the lightest species of an ART N-body file, in code_mass."""
    return float(ds.index.io._get_field(("specie0", "particle_mass"))[0])


def art_io_with_velocities(io: Any) -> Any:
    """Return a copy of yt's ART N-body reader that reads velocities, as yt 4.4's does not."""
    from yt.frontends.art.io import read_particles

    def get_field(field: tuple[str, str]) -> np.ndarray:
        if not field[1].startswith("particle_velocity_"):
            return io._get_field(field)
        species = int(field[0].removeprefix("specie"))
        start, stop = [0, *map(int, io.ls)][species : species + 2]
        return read_particles(io.file_particle, io.Nrow, start, stop, [f"v{field[1][-1]}"])[0]

    mended = copy.copy(io)
    mended._get_field = get_field
    return mended


def visit_chunks(
    ds: YTDataset, share: tuple[int, int], rows: int
) -> Iterator[tuple[int, YTContainer]]:
    """Yield the number of each of a rank's chunks, and a container that then reads only that one.

    The chunks are the same for any number of ranks. yt itself cuts the files of particle codes
    into chunks of 64³ rows; grids and particles in memory are taken about `rows` at a time.
    """
    data = ds.all_data()
    data._selector = _Everything(data)
    for number, (chunk, part) in islice(enumerate(_chunks(data, rows)), share[0], None, share[1]):
        data.selector.rows = part
        with data._chunked_read(chunk):
            yield number, data


def read_fields(
    io: Any, data: YTContainer, request: dict[str, list[str]]
) -> Iterator[tuple[FieldKey, np.ndarray]]:
    """Yield ((type, field), values) for fields on disk in the container's current chunk."""
    for key, values in io._read_particle_fields([data._current_chunk], request, data.selector):
        if isinstance(key, tuple):  # yt's AHF reader also yields bare coordinates
            yield key, values


def place_of_chunk(data: YTContainer) -> tuple[str, int]:
    """Return the file and the first row of the container's current chunk of a particle code."""
    (piece,) = {piece for part in data._current_chunk.objs for piece in part.data_files}
    return piece.filename, piece.start


def read_coordinates(io: Any, data: YTContainer, types: Iterable[str]) -> list[np.ndarray]:
    """Return each type's positions in the current chunk, which yt has not clipped to its domain."""
    found = io._read_particle_coords([data._current_chunk], {name: [] for name in types})
    return [np.column_stack(xyz) for _, xyz, _ in found]


def apply_filter(particle_filter: Any, data: YTContainer) -> np.ndarray:
    """Return which particles of the filtered type pass the filter, called as yt calls it."""
    with data._field_type_state(particle_filter.filtered_type, dfi):
        return np.asarray(particle_filter.function(particle_filter, data), dtype=bool)


class _Everything(RegionSelector):
    """Selects the whole domain, and unlike `all_data` also the particles on or past its edge."""

    def __init__(self, container: YTContainer) -> None:
        super().__init__(container)
        self.is_all_data = True
        self.rows: slice | None = None  # a part of each type, for particles in memory

    def select_points(self, x: np.ndarray, *rest: Any) -> np.ndarray | slice | None:
        if self.rows is not None:
            return self.rows
        return np.ones(len(x), dtype=bool) if len(x) else None


def _chunks(data: YTContainer, rows: int) -> Iterator[tuple[Any, slice | None]]:
    """Yield yt's chunks, each with the rows to take from it if those are not all."""
    ds = data.ds
    is_mesh = isinstance(ds.index, GridIndex)
    for chunk in _grid_chunks(data, rows) if is_mesh else ds.index._chunk(data, "io"):
        if isinstance(ds, StreamParticlesDataset):  # which yt keeps as one chunk
            for start in range(0, max(ds.particle_type_counts.values()), rows):
                yield chunk, slice(start, start + rows)
        else:
            yield chunk, None


def _grid_chunks(data: YTContainer, rows: int) -> Iterator[Any]:
    """Yield grids in batches. yt's own batches depend on the number of ranks, and count cells."""
    in_order = sorted(data.ds.index.grids, key=lambda grid: (str(grid.filename), grid.id))
    for _, grids in groupby(in_order, key=lambda grid: str(grid.filename)):
        batch, count = [], 0
        for grid in grids:
            batch.append(grid)
            count += int(np.sum(grid.NumberOfParticles))
            if count >= rows:
                yield YTDataChunk(data, "io", batch, None, cache=False)
                batch, count = [], 0
        if batch:
            yield YTDataChunk(data, "io", batch, None, cache=False)


def own_bounds(container: YTContainer) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a container's own shape in code_length, whatever it is cut from."""
    left, right = container._get_bbox()
    return np.array(left.to_value("code_length")), np.array(right.to_value("code_length"))


def stored_paths(ds: YTDataset) -> set[str]:
    """Return the files from which yt reads a dataset that has its index."""
    if hasattr(ds, "stream_handler"):
        return set()
    index, path = ds.index, Path(ds.parameter_filename)
    parts = [*getattr(index, "data_files", ()), *getattr(index, "grids", ())]
    names = {getattr(part, "filename", None) for part in parts}
    for domain in getattr(index, "domains", ()):  # RAMSES
        names |= {handler.fname for handler in domain.particle_handlers}
    names |= set(map(str, Path(getattr(ds, "output_dir", path)).glob("*/Level_*/DATA_*")))  # AMReX
    return {name for name in (str(path), *names) if isinstance(name, str) and os.path.isfile(name)}


@contextmanager
def nothing_saved(ds: YTDataset) -> Iterator[None]:
    """Keep yt from saving anything beside a dataset while it builds the index.

    An index that is already there, or whose file the user has named, is left to yt.
    """
    if ds.dataset_type in ("gadget_hdf5", "tipsy") and "_index_class" not in vars(ds):
        use_reader(ds, io_registry[ds.dataset_type])
    is_new = not os.path.exists(f"{ds.parameter_filename}.ewah")
    if not (is_new and getattr(ds, "index_filename", "") is None):
        yield
        return
    ds.index_filename = NOWHERE
    try:
        yield
    finally:
        ds.index_filename = None


def use_reader(ds: YTDataset, reader: type) -> None:
    """Make the index that a dataset of SPH particles is yet to build read with this class.

    Any smoothing lengths that yt has to compute stay in memory.
    """
    computes = ds.dataset_type == "tipsy" or (
        ds.gen_hsmls and not issubclass(reader, IOHandlerArepoHDF5)
    )
    ds._index_class = _index_class(type(ds)._index_class, reader, computes)


@cache
def _index_class(index_class: Any, reader: Any, computes_smoothing: bool) -> type:
    """Return a subclass of one of yt's indexes that reads with this class."""
    if computes_smoothing:  # under a name of its own, since yt lists every reader by its name
        names = {"_dataset_type": f"{reader._dataset_type}_smoothing_in_memory"}
        reader = type(reader.__name__, (_SmoothingInMemory, reader), names)

    class Index(index_class):
        """yt's index, which keeps nothing in the folder of the snapshot."""

        def _setup_data_io(self) -> None:
            self.io = reader(self.dataset)

        def _initialize_index(self) -> None:
            if self.regions is None:  # yt would index a Gadget binary file twice
                super()._initialize_index()

    return Index


class _SmoothingInMemory:
    """Computes the gas's smoothing lengths as yt does, but saves neither them nor their tree."""

    def _generate_smoothing_length(self: Any, index: Any) -> None:
        from yt.frontends.gadget.io import generate_smoothing_length

        positions = {
            piece.file_id: block
            for piece in index.data_files
            for _, block in self._yield_coordinates(piece, needed_ptype=self.ds._sph_ptypes[0])
        }
        if not positions:
            return
        index._generate_kdtree(None)
        tree, points = index.kdtree, np.concatenate(list(positions.values()), dtype=np.float64)
        lengths = generate_smoothing_length(points[tree.idx], tree, self.ds._num_neighbors)
        ends = np.cumsum([len(block) for block in positions.values()])
        blocks = np.split(lengths[np.argsort(tree.idx)], ends)
        self._smoothing = dict(zip(positions, blocks, strict=False))

    def _get_smoothing_length(self: Any, data_file: Any, *dtype_and_shape: Any) -> np.ndarray:
        return self._smoothing[data_file.file_id]

    _read_smoothing_length = _get_smoothing_length  # as the reader of Tipsy calls it
