"""yt's dataset of FoF and Subfind catalogues, made to open those of GADGET-4 and AREPO."""

from functools import cached_property
from typing import Any

import numpy as np
from yt.frontends.gadget_fof.data_structures import GadgetFOFHaloDataset, GadgetFOFHDF5File

from ..codes import gadget
from ..files.catalogue import halo_counts
from ..swift_frontend import attributes, file_template
from .corrected import set_cosmology
from .gadget import users_header


class _CatalogueFile(GadgetFOFHDF5File):
    """One file of a catalogue, whose counts get the names and the type that yt expects."""

    @property
    def header(self) -> dict[str, Any]:
        return self._header

    @header.setter
    def header(self, stored: dict[str, Any]) -> None:
        counts = halo_counts(stored, "ThisFile")
        self._header = {
            **stored,
            "Ngroups_ThisFile": counts["Group"],
            "Nsubgroups_ThisFile": counts["Subhalo"],
            "Nids_ThisFile": int(stored.get("Nids_ThisFile", 0)),
        }


class MendedCatalogue:
    """Opens a catalogue in one file or many, whose cosmology may be among its parameters."""

    _file_class = _CatalogueFile
    cosmology_parameters: dict[str, float]  # the user's, under yt's names for them

    @cached_property
    def _halos_ds(self) -> Any:
        members = GadgetFOFHaloDataset(self)
        members._file_class = _CatalogueFile
        return members

    def _parse_parameter_file(self: Any) -> None:
        """Set the box, cosmology and files from the header and the parameters together."""
        path = self.parameter_filename
        header = {**attributes(path, "Parameters"), **attributes(path, "Header")}
        self.parameters = header | users_header(self.basename, header, self.cosmology_parameters)
        self.dimensionality, self.refine_by = 3, 2
        self.domain_left_edge, self.domain_right_edge = (
            np.zeros(3),
            np.full(3, header["BoxSize"], float),
        )
        self.domain_dimensions, self._periodicity = np.ones(3, "int32"), (True, True, True)
        self.current_time = float(header.get("Time", 0))
        self.omega_matter = self.omega_lambda = 0.0
        set_cosmology(self, gadget.cosmology(self, gadget.header_of(self), []))
        self.filename_template, self.file_count = file_template(path, header["NumFiles"])
        self.particle_types = self.particle_types_raw = ("Group", "Subhalo")

    def _set_code_unit_attributes(self: Any) -> None:
        """Set placeholders, which the correction replaces. yt's own need a cosmology."""
        self.length_unit, self.mass_unit = self.quan(1, "Mpc"), self.quan(1e10, "Msun")
        self.velocity_unit = self.quan(1, "km/s")
        self.time_unit = self.length_unit / self.velocity_unit
