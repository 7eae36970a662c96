"""yt's Gadget datasets, made to open the headers and files that the codes really write."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from yt.frontends.arepo.io import IOHandlerArepoHDF5
from yt.frontends.gadget.io import IOHandlerGadgetBinary, IOHandlerGadgetHDF5

from ....aliases import YTDataset
from ....compat.reading import SelectingIO, set_cosmology, use_reader, users_cosmology
from ....units.cosmology import Cosmology
from ...files import file_template
from . import swift
from .conventions import TakesCosmology, cosmology, header_of, users_header
from .hdf5 import attributes, open_hdf5

_MOST_TYPES = 32


class _DirectIO:
    """Gives yt's index the counts and positions that our direct reader finds."""

    ds: YTDataset

    def _count_particles(self, data_file: Any) -> dict[str, int]:
        files, (start, stop) = self.ds.particle_files, (data_file.start, data_file.end)
        counts = files.counts[files.paths.index(data_file.filename)]
        return {name: min(max(counts.get(name, 0), start), stop) - start for name in files.columns}

    def _read_rows(self, data_file: Any, ptype: str, field: str) -> np.ndarray:
        """Return one field of one type in one of yt's chunks."""
        files, start = self.ds.particle_files, data_file.start
        with files.open(files.paths.index(data_file.filename)) as rows:
            values = rows(ptype, field, start, start + data_file.total_particles[ptype])
        return values.astype(
            np.float64 if values.dtype.kind == "f" else values.dtype.newbyteorder("=")
        )

    def _yield_coordinates(self, data_file: Any, needed_ptype: str | None = None) -> Iterator[Any]:
        for ptype, count in data_file.total_particles.items():
            if count and needed_ptype in (None, ptype):
                yield ptype, self._read_rows(data_file, ptype, "position")


class _Hdf5IO(_DirectIO, IOHandlerGadgetHDF5):
    """Reads HDF5 files with any number of particle types, and with or without counts."""

    _dataset_type = "tessvel_gadget_hdf5"
    _known_ptypes: Any = tuple(f"PartType{number}" for number in range(_MOST_TYPES))

    def _identify_fields(self, data_file: Any) -> tuple[list[tuple[str, str]], dict[Any, Any]]:
        fields, units = super()._identify_fields(data_file)
        return [key for key in fields if key[0] in self.ds.particle_files.columns], units


class _ArepoIO(_Hdf5IO, IOHandlerArepoHDF5):
    """Reads AREPO's files, whose smoothing lengths come from the cells' volumes."""

    _dataset_type = "tessvel_arepo_hdf5"


class _BinaryIO(_DirectIO, SelectingIO, IOHandlerGadgetBinary):
    """Reads binary files by the lengths of their blocks, where yt assumes a layout."""

    _dataset_type = "tessvel_gadget_binary"

    def _identify_fields(self, data_file: Any) -> tuple[list[tuple[str, str]], dict[Any, Any]]:
        files = self.ds.particle_files
        stored = dict.fromkeys(key for stretches in files.stretches for key in stretches)
        return [key for key in stored if key[0] in files.columns and files.has(*key)], {}

    def _calculate_field_offsets(self, *arguments: Any) -> dict[Any, int]:
        return {}

    def _get_smoothing_length(self, data_file: Any, *dtype_and_shape: Any) -> np.ndarray:
        """Return the gas's smoothing lengths, or zeros for initial conditions, which have none."""
        ptype = self.ds._sph_ptypes[0]
        if self.ds.particle_files.has(ptype, "SmoothingLength"):
            return self._read_rows(data_file, ptype, "SmoothingLength")
        return np.zeros(data_file.total_particles[ptype])

    def _spheres(self, data_file: Any, ptype: str) -> tuple[np.ndarray, Any]:
        is_gas = ptype == self.ds._sph_ptypes[0]
        radii = self._get_smoothing_length(data_file) if is_gas else 0.0
        return self._read_rows(data_file, ptype, "position").T, radii


class MendedBinary(TakesCosmology):
    """Opens a Gadget file with any number of files and sides, and keeps its cosmology."""

    def _read_header(self) -> dict[str, Any]:
        """Return the header under the names that yt's class expects."""
        return super()._get_hvals()  # type: ignore[misc]

    def _get_hvals(self: YTDataset) -> dict[str, Any]:
        """Return the header without what yt's class fails on, which is set after its parsing."""
        self._whole_header = header = self._read_header()
        header |= users_header(self.basename, header, users_cosmology(self))
        shown = {**header, "NumFiles": 1, "BoxSize": np.max(header["BoxSize"])}
        if not (header.get("HubbleParam") and "Omega0" in header):
            shown.pop("OmegaLambda", None)
        return shown

    def _parse_parameter_file(self: YTDataset) -> None:
        """Let yt parse the header, and then set the files, the reader and the true cosmology."""
        super()._parse_parameter_file()  # type: ignore[misc]
        self.parameters |= self._whole_header
        use_reader(self, self._reader_class())
        count = self.parameters["NumFiles"]
        self.filename_template, self.file_count = file_template(self.parameter_filename, count)
        set_cosmology(self, self._stated_cosmology())  # for a comoving unit_base

    def _stated_cosmology(self: YTDataset) -> Cosmology | None:
        is_swift = swift.has_swift_units(self.parameter_filename)
        header = (swift.header_of_initial_conditions if is_swift else header_of)(self)
        return cosmology(self, header, [])

    def _reader_class(self) -> type:
        return _BinaryIO


class MendedHdf5(MendedBinary):
    """Opens an HDF5 file, whose header may be as bare as that of SWIFT's initial conditions."""

    def _get_uvals(self: YTDataset) -> dict[str, Any] | None:
        """Keep yt's class for AREPO from writing the file's units over the user's `unit_base`."""
        return None if self.dataset_type == "arepo_hdf5" else super()._get_uvals()  # type: ignore[misc]

    def _reader_class(self: YTDataset) -> type:
        has_volumes = self.dataset_type == "arepo_hdf5" and self._has_densities
        return _ArepoIO if has_volumes else _Hdf5IO

    def _read_header(self: YTDataset) -> dict[str, Any]:
        """Return the header and parameters, with defaults for what is absent."""
        path = self.parameter_filename
        header = {**attributes(path, "Header"), **attributes(path, "Parameters")}
        with open_hdf5(path) as file:
            gas = file.get(self._sph_ptypes[0], {})
            self.gen_hsmls = "Coordinates" in gas and "SmoothingLength" not in gas
            self._has_densities = "Density" in gas and "Masses" in gas
        masses = np.ravel(header.get("MassTable", []))
        count = header.get("NumFilesPerSnapshot", 1)
        time = 1 / (1 + header["Redshift"]) if header.get("Redshift") else 0.0
        return {
            **{"Time": time, "BoxSize": 0.0, "NumFilesPerSnapshot": count},
            **header,
            **{"NumFiles": count, "Massarr": np.pad(masses, (0, _MOST_TYPES - len(masses)))},
        }
