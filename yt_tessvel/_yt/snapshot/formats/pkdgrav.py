"""The HDF5 files of pkdgrav3, which have Gadget's layout but hold the numbers of a Tipsy file.

The box is centred on 0, and velocities are dx/dt in units with G = 1. The header's `BoxSize` is
not in the unit of the coordinates, its `Time` is not the scale factor, and every file of a
snapshot counts the particles of all of them.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ...aliases import YTDataset
from ...compat.reading import users_cosmology, users_unit_base
from ...units.cosmology import KPC_CM, Cosmology
from ..convention import Convention, Units, differs
from ..files import ReadRows, file_template
from ..snapshot import cgs_value
from . import tipsy
from .gadget.datasets import MendedHdf5
from .gadget.hdf5 import Hdf5Files, attributes, open_hdf5


def is_hdf5(path: str) -> bool:
    """Return whether pkdgrav3 wrote this HDF5 file."""
    return "PKDGRAV version" in attributes(path, "Header")


def snapshot(ds: YTDataset, found: Convention) -> None:
    """Set the units, cosmology and box from the header, and from a parameter file beside it."""
    header, parameters = attributes(ds.parameter_filename, "Header"), _parameters(ds)
    if "Redshift" in header:
        tipsy.set_box(found, parameters, comoving=True)
        tipsy.set_comoving_units(ds, found, parameters, float(header["Redshift"]))
        total = parameters["dOmega0"] + parameters["dLambda"]
        if "bComove" not in parameters and differs(total, 1) and not users_cosmology(ds):
            found.assume("cosmology")
            found.doubts.append(
                f"Omega_m and Omega_Lambda of {ds.basename} add up to {total:.4g}. The rest is "
                "taken for curvature, since pkdgrav3 writes no other dark energy into the file. "
                "Load it with parameter_file= naming the run's parameters."
            )
        return
    tipsy.set_box(found, parameters, comoving=False)
    sizes, user = [], users_unit_base(ds)
    for name, key, like, unit in (
        ("length", "dKpcUnit", "kpc", KPC_CM),
        ("mass", "dMsolUnit", "g", tipsy.MSUN),
    ):
        given = name in user and cgs_value(user[name], like, None, f'unit_base["{name}"]')
        sizes.append(given or parameters.get(key, 1.0) * unit)
    length, mass = sizes
    found.cosmology, found.time_unit_s = None, math.sqrt(length**3 / (tipsy.NEWTON * mass))
    found.units = Units(length, length / found.time_unit_s, mass)
    found.time_s = float(header["Time"]) * found.time_unit_s
    tipsy.note_units(ds, found, parameters)


def _parameters(ds: YTDataset) -> dict[str, Any]:
    """Return the run's parameters, with those that the file itself states over any others."""
    path = ds.parameter_filename
    header, units = attributes(path, "Header"), attributes(path, "Units")
    name = getattr(ds, "parameter_file", None) or tipsy.parameter_file_beside(path)
    parameters = tipsy.read_parameters(name) if name else {}
    keys = {"dHubble0": "Hubble0", "dOmega0": "Omega0", "dLambda": "OmegaLambda"}
    parameters |= {key: float(header[stored]) for key, stored in keys.items() if stored in header}
    if header.get("HubbleParam"):
        parameters["h"] = float(header["HubbleParam"])
    # A run that was given no units writes defaults, and 1 for the unit of time.
    if units.get("SecUnit", 1) != 1 and math.isfinite(units["KpcUnit"]):
        parameters |= {"dKpcUnit": float(units["KpcUnit"]), "dMsolUnit": float(units["MsolUnit"])}
    return parameters


def _counts(file: h5py.File) -> dict[str, int]:
    """Return the number of particles of each type that one file really holds."""
    types = (name for name in file if name.startswith("PartType") and "Coordinates" in file[name])
    return {name: len(file[name]["Coordinates"]) for name in types}


def _count_files(path: str) -> int:
    """Return how many files it takes to hold all the particles, or one more than there are."""

    def held(part: str) -> int:
        with open_hdf5(part) as file:
            return sum(_counts(file).values())

    total = int(np.sum(attributes(path, "Header")["NumPart_Total"], dtype=np.int64))
    template, count = file_template(path, 2)
    if count == 1 or held(path) >= total:
        return 1
    count = 0
    while total > 0 and os.path.exists(part := template % {"num": count}):
        total, count = total - held(part), count + 1
    return count if total <= 0 else max(count + 1, 2)


class PkdgravFiles(Hdf5Files):
    """Files whose masses may be in a table of classes, and whose IDs may count up from a start."""

    def _count_files(self, ds: YTDataset) -> int:
        return _count_files(ds.parameter_filename)

    def _stated_counts(self, file: h5py.File) -> dict[str, int]:
        return _counts(file)

    def _implied_columns(self, ptype: str, group: h5py.Group) -> set[str]:
        has = {"mass": "classes" in group, "id": "iOrder" in group.attrs}
        return {column for column in has if has[column]}

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        """Open one file. Whether it stores or implies masses and IDs differs from file to file."""

        def rows(ptype: str, column: str, start: int, stop: int) -> np.ndarray:
            group = file[ptype]
            if column == "id" and "ParticleIDs" not in group:
                return int(np.ravel(group.attrs["iOrder"])[0]) + np.arange(start, stop)
            if column == "mass" and "Masses" not in group:
                classes = group["classes"][:]
                if "class" in group:
                    return classes["mass"][group["class"][start:stop]]
                ids = rows(ptype, "id", start, stop).astype(np.uint64)
                return classes["mass"][np.searchsorted(classes["start"], ids, side="right") - 1]
            return stored(ptype, column, start, stop)

        with super().open(number) as stored, open_hdf5(self.paths[number]) as file:
            yield rows


class MendedPkdgrav(MendedHdf5):
    """Opens all the files of a snapshot, and takes `parameter_file` as yt's Tipsy class does."""

    def __init__(self, *args: Any, parameter_file: str | None = None, **kwargs: Any) -> None:
        self.parameter_file = parameter_file and os.path.abspath(parameter_file)
        super().__init__(*args, **kwargs)

    def _read_header(self: YTDataset) -> dict[str, Any]:
        return super()._read_header() | {"NumFiles": _count_files(self.parameter_filename)}

    def _stated_cosmology(self: YTDataset) -> Cosmology | None:
        if "Redshift" not in self.parameters:
            return None
        redshift = float(self.parameters["Redshift"])
        return tipsy.cosmology(self, _parameters(self), redshift, [])[0]
