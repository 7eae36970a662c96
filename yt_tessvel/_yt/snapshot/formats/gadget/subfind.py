"""The FoF and Subfind catalogues of GADGET and AREPO."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from yt.frontends.gadget_fof.data_structures import GadgetFOFHaloDataset, GadgetFOFHDF5File

from ....._errors import UnreadableFile, option
from ....aliases import YTDataset
from ....compat.reading import set_cosmology, set_placeholder_units, users_cosmology
from ....units.cosmology import KPC_CM, MPC_CM
from ...convention import Convention
from ...files import all_files, file_template, require_counts
from .conventions import (
    LENGTH_CURE,
    USUAL_UNITS,
    TakesCosmology,
    cosmology,
    header_of,
    set_box,
    set_units,
    users_header,
)
from .hdf5 import attributes, open_hdf5, require_readable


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


class MendedCatalogue(TakesCosmology):
    """Opens a catalogue in one file or many, whose cosmology may be among its parameters."""

    _file_class, _set_code_unit_attributes = _CatalogueFile, set_placeholder_units

    @cached_property
    def _halos_ds(self) -> Any:
        members = GadgetFOFHaloDataset(self)
        members._file_class = _CatalogueFile
        return members

    def _parse_parameter_file(self: YTDataset) -> None:
        """Set the box, cosmology and files from the header and the parameters together."""
        path = self.parameter_filename
        header = {**attributes(path, "Parameters"), **attributes(path, "Header")}
        self.parameters = header | users_header(self.basename, header, users_cosmology(self))
        self.dimensionality, self.refine_by = 3, 2
        self.domain_left_edge, self.domain_right_edge = (
            np.zeros(3),
            np.full(3, header["BoxSize"], float),
        )
        self.domain_dimensions, self._periodicity = np.ones(3, "int32"), (True, True, True)
        self.current_time = float(header.get("Time", 0))
        self.omega_matter = self.omega_lambda = 0.0
        set_cosmology(self, cosmology(self, header_of(self), []))
        self.filename_template, self.file_count = file_template(path, header["NumFiles"])
        self.particle_types = self.particle_types_raw = ("Group", "Subhalo")


def halo_counts(header: Mapping[str, Any], scope: str) -> dict[str, int]:
    """Return the numbers of groups and subhaloes in the scope "ThisFile" or "Total" of a header."""
    subhaloes = header.get(f"Nsubhalos_{scope}", header.get(f"Nsubgroups_{scope}", 0))
    return {"Group": int(header.get(f"Ngroups_{scope}", 0)), "Subhalo": int(subhaloes)}


def require_whole_catalogue(ds: YTDataset) -> None:
    """Refuse a catalogue that lacks a file or is empty, and load any compressor that it needs."""
    found: Counter[str] = Counter()
    for path in all_files(ds, ds.parameters["NumFiles"]):
        with open_hdf5(path) as file:
            found.update(halo_counts(file["Header"].attrs, "ThisFile"))
            require_readable([file[name] for k in found if (name := f"{k}/{k}Pos") in file])
    require_counts(ds, halo_counts(ds.parameters, "Total"), found, "Restore the rest of its files")
    if not found.total():
        raise UnreadableFile(f"there are no haloes in {ds.basename}")


def convention(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box of a FoF or Subfind catalogue.

    FoF groups hold a times the peculiar velocity, and subhaloes the peculiar velocity itself.
    """
    powers = {"Group": -1.0, "Subhalo": 0.0}
    if found.stored_type not in powers:
        raise ValueError(
            f'"{found.stored_type}" mixes FoF groups with their own subhaloes, whose velocities '
            f'are in other units; give {option("particle_type", "Group")} or "Subhalo"'
        )
    header = header_of(ds)
    found.cosmology = cosmology(ds, header, found.doubts)
    set_units(ds, header, found, USUAL_UNITS._replace(length=MPC_CM), powers[found.stored_type])
    set_box(ds, header, found)
    if found.cosmology:
        found.field_units = {("Group", f"GroupVel_{i}"): "code_velocity/a" for i in range(3)}
    if found.sources["length"] == "assumed":
        found.doubts.append(
            f"{ds.basename} states no length unit, so Mpc/h is only yt's guess. Load it with "
            f"{LENGTH_CURE.format(cm=KPC_CM)} for kpc/h, or {MPC_CM:.7g} for Mpc/h."
        )
