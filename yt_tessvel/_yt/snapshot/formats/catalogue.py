"""A yt dataset around a halo catalogue that one of our own readers has read whole.

A reader is a function of the path and of the arguments of `load_snapshot`. It returns a
`Catalogue`, or None if the file is not of its format, and is listed in `table.CATALOGUES`.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from yt.data_objects.static_output import ParticleFile
from yt.fields.field_info_container import FieldInfoContainer
from yt.geometry.particle_geometry_handler import ParticleIndex
from yt.utilities.io_handler import BaseIOHandler

from ...._estimators.box import Box
from ...aliases import YTContainer, YTDataset
from ...compat.reading import SelectingIO, set_placeholder_units
from ...units.cosmology import Cosmology
from ..convention import Convention, Units
from ..files import ParticleFiles, ReadRows
from ..snapshot import STANDARD_COLUMNS

#: For each of yt's standard fields: its column, the component of that, and its unit.
_STANDARD_FIELDS = {
    **{f"particle_position_{a}": ("position", i, "code_length") for i, a in enumerate("xyz")},
    **{f"particle_velocity_{a}": ("velocity", i, "code_velocity") for i, a in enumerate("xyz")},
    "particle_mass": ("mass", None, "code_mass"),
    "particle_identifier": ("id", None, ""),
}


@dataclass
class Catalogue:
    """The haloes of a catalogue, and what their numbers mean."""

    #: "position" and perhaps "velocity", of shape (n, 3); perhaps "mass" and "id"; and further
    #: scalars under the finder's names. A function stands for a column that is costly to get.
    columns: Mapping[str, np.ndarray | Callable[[], np.ndarray]]
    units: Units  # of the positions, velocities and masses
    cosmology: Cosmology | None
    box: Box | None  # None if the files state none
    paths: list[str]  # every file that it comes from
    column_units: Mapping[str, str] = field(default_factory=dict)  # such as {"rvir": "kpccm/h"}
    particle_type: str = "halos"
    hubble: float | None = None  # H(z) in 1/s, if the files know more than `cosmology` holds
    sources: Mapping[str, str] = field(default_factory=dict)  # those that are not "code"
    doubts: list[str] = field(default_factory=list)
    doubt_if_periodic: str = ""
    velocity_cure: str = ""  # what to do if it has no velocities, and the flow needs them
    #: Opens it as yt does, where yt can, for the dataset's `parameters` and `halo`.
    open_with_yt: Callable[[], YTDataset] | None = None


def convention(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box that the catalogue's reader found."""
    haloes: Catalogue = ds.catalogue
    found.units, found.cosmology, found.box = haloes.units, haloes.cosmology, haloes.box
    found.hubble, found.doubt_if_periodic = haloes.hubble, haloes.doubt_if_periodic
    found.time_unit_s, found.time_s = haloes.units.length / haloes.units.velocity, 0.0
    found.sources |= haloes.sources
    found.doubts += haloes.doubts


class CatalogueFiles(ParticleFiles):
    """Serves the columns of a `Catalogue` as if they were in one file."""

    def __init__(self, ds: YTDataset) -> None:
        super().__init__()
        haloes: Catalogue = ds.catalogue
        self._values, self.paths = dict(haloes.columns), haloes.paths
        self.counts = [{haloes.particle_type: len(self.column("position"))}]
        has_any = self.count([haloes.particle_type]) > 0
        standard = set(STANDARD_COLUMNS) & set(self._values)
        self.columns = {haloes.particle_type: standard} if has_any else {}
        if "id" in standard and self.column("id").dtype == np.uint64:
            self.id_dtype = np.uint64

    def column(self, name: str) -> np.ndarray:
        """Return a whole column. One that is given as a function is computed once."""
        values = self._values[name]
        self._values[name] = array = values() if callable(values) else values
        return array

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        yield lambda ptype, column, start, stop: self.column(column)[start:stop].copy()


class _CatalogueIO(SelectingIO, BaseIOHandler):
    """Gives yt the columns of a `Catalogue`, under yt's names for the standard ones."""

    _dataset_type = "tessvel_catalogue"

    def _read_rows(self, data_file: Any, ptype: str, name: str) -> np.ndarray:
        """Return a field or a column for one of yt's chunks."""
        column, axis, _ = _STANDARD_FIELDS.get(name, (name, None, ""))
        rows = self.ds.particle_files.column(column)[data_file.start : data_file.end]
        return np.array(rows if axis is None else rows[:, axis], None if column == "id" else float)

    def _count_particles(self, data_file: Any) -> dict[str, int]:
        ((ptype, count),) = self.ds.particle_files.counts[0].items()
        return {ptype: len(range(count)[data_file.start : data_file.end])}

    def _identify_fields(self, data_file: Any) -> tuple[list[tuple[str, str]], dict[Any, str]]:
        haloes: Catalogue = self.ds.catalogue
        units = {name: u for name, (key, _, u) in _STANDARD_FIELDS.items() if key in haloes.columns}
        further = (name for name in haloes.columns if name not in STANDARD_COLUMNS)
        units |= {name: haloes.column_units.get(name, "") for name in further}
        fields = {(haloes.particle_type, name): unit for name, unit in units.items()}
        return list(fields), fields

    def _yield_coordinates(self, data_file: Any) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the positions by which yt selects haloes, wrapped into its domain."""
        ds, ptype = self.ds, self.ds.catalogue.particle_type
        positions = self._read_rows(data_file, ptype, "position")
        left, sides = ds.domain_left_edge.d, ds.domain_width.d
        yield ptype, np.where(ds.periodicity, left + (positions - left) % sides, positions)

    def _spheres(self, data_file: Any, ptype: str) -> tuple[np.ndarray, float]:
        return next(self._yield_coordinates(data_file))[1].T, 0.0


class CatalogueDataset:
    """Makes yt's `ParticleDataset` show the `catalogue` that it is given before it loads."""

    catalogue: Catalogue
    _index_class, _file_class, _field_info_class = ParticleIndex, ParticleFile, FieldInfoContainer
    _set_code_unit_attributes = set_placeholder_units

    def __init__(self: YTDataset, path: str, **arguments: Any) -> None:
        super().__init__(path, _CatalogueIO._dataset_type, **arguments)  # type: ignore[call-arg]

    @classmethod
    def _is_valid(cls, filename: str, *args: Any, **kwargs: Any) -> bool:
        return False

    def halo(self: YTDataset, ptype: str, particle_identifier: int) -> YTContainer:
        """Return yt's object for one halo and the IDs of its members, where yt has one."""
        if self.catalogue.open_with_yt is None:
            raise ValueError(f"yt cannot list the members of the haloes in {self}; use its fields")
        return self._as_in_yt.halo(ptype, particle_identifier)

    def _parse_parameter_file(self: YTDataset) -> None:
        """Set what yt needs of every dataset. The correction then sets the box and cosmology."""
        self.dimensionality, self.refine_by, self.domain_dimensions = 3, 2, np.ones(3, "int32")
        self.domain_left_edge = self.domain_right_edge = None
        self._periodicity, self.current_time, self.cosmological_simulation = (False,) * 3, 0.0, 0
        self.omega_matter = self.omega_lambda = 0.0
        self.filename_template, self.file_count = self.parameter_filename.replace("%", "%%"), 1
        self.particle_types = self.particle_types_raw = (self.catalogue.particle_type,)
        if self.catalogue.open_with_yt is not None:
            self._as_in_yt = self.catalogue.open_with_yt()
            self.parameters.update(self._as_in_yt.parameters)
