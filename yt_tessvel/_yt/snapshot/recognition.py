"""Which of yt's dataset classes a file belongs to, or why it belongs to none."""

import os
import struct
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import h5py
import yt.frontends
from yt.frontends.art.data_structures import DarkMatterARTDataset
from yt.frontends.gadget.data_structures import GadgetHDF5Dataset
from yt.frontends.gadget_fof.data_structures import GadgetFOFDataset
from yt.frontends.swift.data_structures import SwiftDataset
from yt.utilities.hierarchy_inspection import find_lowest_subclasses
from yt.utilities.object_registries import output_type_registry

from ..._errors import listing
from ..compat.reading import accepts
from .files.hdf5 import open_hdf5
from .swift_frontend import TessvelSwiftDataset

_ART_HEADER_BYTES = 529


def dataset_class(path: str, hint: str | None, arguments: dict[str, Any]) -> Any:
    """The class that `yt.load` would choose, or the one that it should for a Gadget-like file."""
    # A frontend's classes are registered by its "api". Its package alone may be imported already.
    for name in yt.frontends.__all__:
        import_module(f"yt.frontends.{name}.api")
    for entry in entry_points(group="yt.frontends"):
        entry.load()
    family = _hdf5_family(path)
    if family in (TessvelSwiftDataset, GadgetFOFDataset):
        return family
    classes = [cls for cls in output_type_registry.values() if accepts(cls, path, arguments)]
    if family:  # initial conditions may name SWIFT as their code
        classes = [cls for cls in classes if not issubclass(cls, SwiftDataset)] or [family]
    classes = find_lowest_subclasses(
        [c for c in classes if (hint or "").lower() in c.__name__.lower()]
    )
    if len(classes) > 1:
        names = listing(cls.__name__ for cls in classes)
        raise ValueError(f"yt takes {path} for each of {names}; choose one with hint=")
    if not classes:
        raise ValueError(
            f"{_why_unknown(path)}. Read its particles in another way and pass them to "
            "VelocityField.from_arrays"
        )
    if issubclass(classes[0], DarkMatterARTDataset):
        _require_big_endian_art(path)
    return classes[0]


def _hdf5_family(path: str) -> Any:
    """The class for a SWIFT snapshot, a Gadget catalogue or another Gadget-like HDF5 file."""
    if not h5py.is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        header = file["Header"].attrs if "Header" in file else {}
        if "Ngroups_ThisFile" in header and "FOF" not in file:
            return GadgetFOFDataset
        if not {"NumPart_Total", "NumPart_ThisFile"} & set(header) or "FOF" in file:
            return None
        return TessvelSwiftDataset if "Policy" in file else GadgetHDF5Dataset


def _require_big_endian_art(path: str) -> None:
    """Refuse an ART or PM file in the other byte order, whose header yt would read as garbage."""
    for header in Path(path).parent.glob("PMcrd*"):
        if struct.unpack("<i", header.read_bytes()[:4].ljust(4)) == (_ART_HEADER_BYTES,):
            raise ValueError(
                f"{header.name} is little-endian, and yt reads ART's files only as big-endian; "
                "pass their particles to VelocityField.from_arrays"
            )


def _why_unknown(path: str) -> str:
    """The likeliest reason why no class of yt's accepts a file."""
    if os.path.isfile(path):
        with open(path, "rb") as file:
            start = file.read(4096)
        if not start:
            return f"{path} is empty"
        for endian in "<>" if len(start) > 24 else "":
            first = 16 * (start[4:8] == b"HEAD")  # format 2 has a label before the header
            (size,) = struct.unpack_from(f"{endian}I", start, first)
            if size > 64 and start[first + 4 + size : first + 8 + size] == start[first : first + 4]:
                return (
                    f"yt does not recognise {path}. It begins with a record of {size} bytes, like "
                    "a Gadget binary file, but yt reads only those with GADGET-2's header of 256 "
                    "bytes and whole blocks; GADGET-4 writes that header only if it is built "
                    "with GADGET2_HEADER"
                )
    return (
        f"yt does not recognise {path} as a snapshot; check that it is whole, and give any "
        "arguments that yt.load needs for its format"
    )
