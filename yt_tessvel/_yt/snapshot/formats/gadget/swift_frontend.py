"""A yt frontend for the SWIFT snapshots on which yt's own fails.

Every call of `yt.load` imports this module through the entry point `yt.frontends`, so it imports
nothing that yt has not loaded by then. Our readers are imported only for a file that needs them.
"""

import warnings
from typing import Any

import numpy as np
from yt.frontends.swift.data_structures import SwiftDataset
from yt.frontends.swift.io import IOHandlerSwift


class _SwiftIO(IOHandlerSwift):
    """yt's reader, which first refuses a snapshot that lacks a part, and loads any compressor."""

    _dataset_type = "tessvel_swift"

    def __init__(self, ds: Any) -> None:
        from .hdf5 import Hdf5Files

        Hdf5Files(ds)
        super().__init__(ds)


class TessvelSwiftDataset(SwiftDataset):
    """A SWIFT snapshot, with or without gas, in one file or many.

    SWIFT stores each number as an array of one element, which numpy no longer converts as yt
    expects, and a run without gas has no "HydroScheme" group.
    """

    def _get_info_attributes(self, dataset: str) -> dict[str, Any]:
        from .hdf5 import attributes

        return attributes(self.filename, dataset)

    def _parse_parameter_file(self) -> None:
        """Let yt parse the header, and then count the parts of a distributed snapshot."""
        from ...files import file_template

        super()._parse_parameter_file()
        self.dataset_type = _SwiftIO._dataset_type
        count = self.parameters["header"].get("NumFilesPerSnapshot", 1)
        self.filename_template, self.file_count = file_template(self.filename, count)

    def _set_code_unit_attributes(self) -> None:
        """SWIFT's velocities are peculiar, where yt would multiply them by the scale factor."""
        super()._set_code_unit_attributes()
        a = 1 / (1 + self.current_redshift)
        self.velocity_unit = (self.length_unit / a / self.time_unit).in_cgs()
        self.specific_energy_unit = self.velocity_unit**2 * energy_scaling(self, a)
        for name, unit in self.units_override.items():
            setattr(self, name, self.quan(unit))

    @classmethod
    def _is_valid(cls, filename: str, *args: Any, **kwargs: Any) -> bool:
        """Take only the SWIFT snapshots whose header yt's own class fails to read."""
        if not super()._is_valid(filename, *args, **kwargs):
            return False
        trial = object.__new__(SwiftDataset)
        trial._input_filename = filename
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                trial._parse_parameter_file()
        except (TypeError, KeyError):
            from .hdf5 import attributes

            return bool(attributes(filename, "Policy"))  # catalogues and the like have none
        return False


def energy_scaling(ds: Any, scale_factor: float) -> float:
    """Return the factor from SWIFT's comoving internal energies to proper ones."""
    gamma = float(np.ravel(ds.parameters["hydro"].get("Adiabatic index", 5 / 3))[0])
    return scale_factor ** (3 - 3 * gamma)
