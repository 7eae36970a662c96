"""The table of formats, and how a file or a dataset finds its row."""

import os
import re
import struct
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

import h5py
import yt.frontends
from yt.frontends.arepo.data_structures import ArepoHDF5Dataset
from yt.frontends.gadget.data_structures import GadgetHDF5Dataset
from yt.frontends.gadget_fof.data_structures import GadgetFOFDataset
from yt.frontends.swift.data_structures import SwiftDataset
from yt.utilities.hierarchy_inspection import find_lowest_subclasses
from yt.utilities.object_registries import output_type_registry

from ...._errors import UnreadableFile, listing
from ...aliases import YTDataset
from ...compat.reading import accepts, art_io_with_velocities
from ..convention import Convention, Format, Mark, code_units, settle
from ..files import ParticleFiles
from . import ahf, catalogue, generic, mesh_codes, pkdgrav, rockstar, tipsy
from .gadget import conventions, subfind, swift
from .gadget.binary import GadgetBinaryFiles
from .gadget.datasets import MendedBinary, MendedHdf5
from .gadget.hdf5 import Hdf5Files, open_hdf5
from .gadget.swift_frontend import TessvelSwiftDataset

_SWIFT = Format(
    swift.snapshot,
    ("PartType1",),
    corrects=True,
    files=Hdf5Files,
    zoom_types=("PartType2",),
    gas_types=("PartType0", "PartType3", "PartType4", "PartType5"),
)
_AMREX = Format(generic.unchecked, require_complete=mesh_codes.require_amrex_particles_read)

# Keyed by the name of yt's dataset class; a subclass without an entry has its parent's.
FORMATS = {
    "GadgetDataset": Format(
        conventions.snapshot,
        ("Halo",),
        corrects=True,
        files=GadgetBinaryFiles,
        mend=MendedBinary,
        keeps_yt_units=False,
        zoom_types=("Disk", "Bulge", "Bndry"),
        gas_types=("Gas", "Stars"),
    ),
    "GadgetHDF5Dataset": Format(
        conventions.snapshot,
        ("PartType1",),
        corrects=True,
        files=Hdf5Files,
        mend=MendedHdf5,
        keeps_yt_units=False,
        zoom_types=("PartType2", "PartType3", "PartType5"),
        gas_types=("PartType0", "PartType4", "PartType5"),
    ),
    "SwiftDataset": _SWIFT,
    "TipsyDataset": Format(
        tipsy.snapshot,
        ("DarkMatter",),
        corrects=True,
        files=tipsy.TipsyFiles,
        prepare=tipsy.find_precision,
        mend=tipsy.MendedTipsy,
        gas_types=("Gas", "Stars"),
        clips_positions=True,
        misplaced_fields=tipsy.misplaced_fields,
    ),
    # Enzo's type 4 is dark matter that forces refinement.
    "EnzoDataset": Format(None, ("DarkMatter",), marks=(Mark("particle_type", (1, 4)),)),
    "EnzoEDataset": Format(mesh_codes.enzo_e, ("dark",), gas_types=("star",)),
    "RAMSESDataset": Format(
        mesh_codes.ramses,
        corrects=True,
        marks=(
            Mark("particle_family", (1,)),
            Mark("conformal_birth_time", (0,)),
            Mark("particle_birth_time", (0,)),
        ),
        gas_types=("sink", "sink_csv"),
    ),
    "ARTDataset": Format(None, ("darkmatter",), gas_types=("stars",)),
    "DarkMatterARTDataset": Format(
        mesh_codes.art_nbody,
        ("darkmatter",),
        corrects=True,
        prepare=mesh_codes.require_big_endian_art,
        mended_io=art_io_with_velocities,
    ),
    "ARTIODataset": Format(generic.unchecked, ("N-BODY",), gas_types=("STAR",)),
    "BoxlibDataset": _AMREX,
    "NyxDataset": _AMREX._replace(
        convention=mesh_codes.nyx,
        default_types=("DM",),
        corrects=True,
        counts=mesh_codes.amrex_counts,
    ),
    # GAMER's type 1 is a massive particle of no stated kind, as in its initial conditions.
    "GAMERDataset": Format(mesh_codes.gamer, corrects=True, marks=(Mark("ParType", (1, 2)),)),
    "FLASHDataset": Format(mesh_codes.flash, corrects=True),
    "GadgetFOFDataset": Format(
        subfind.convention,
        ("Group",),
        corrects=True,
        mend=subfind.MendedCatalogue,
        keeps_yt_units=False,
        require_complete=subfind.require_whole_catalogue,
        is_catalogue=True,
    ),
    "CatalogueDataset": Format(
        catalogue.convention,
        ("halos", "Group"),
        corrects=True,
        files=catalogue.CatalogueFiles,
        mend=catalogue.CatalogueDataset,
        keeps_yt_units=False,
        is_catalogue=True,
    ),
    "OWLSSubfindDataset": Format(generic.unchecked, ("FOF",), is_catalogue=True),
    "RockstarDataset": Format(rockstar.convention, ("halos",), is_catalogue=True),
    "AHFHalosDataset": Format(ahf.convention, ("halos",), is_catalogue=True),
    "AdaptaHOPDataset": Format(generic.unchecked, ("halos",), is_catalogue=True),
    "YTHaloCatalogDataset": Format(generic.saved_by_yt, ("halos",), is_catalogue=True),
    "SavedDataset": Format(generic.saved_by_yt),
    "StreamParticlesDataset": Format(generic.in_memory, require_complete=generic.require_any),
    "StreamDataset": Format(generic.in_memory),
    "Dataset": Format(generic.unchecked),
}
#: The formats that yt takes for Gadget's HDF5, each with the test that tells its files.
GADGET_LIKE = {
    pkdgrav.is_hdf5: FORMATS["GadgetHDF5Dataset"]._replace(
        convention=pkdgrav.snapshot, files=pkdgrav.PkdgravFiles, mend=pkdgrav.MendedPkdgrav
    ),
    swift.has_swift_units: _SWIFT._replace(
        convention=swift.initial_conditions, mend=MendedHdf5, keeps_yt_units=False
    ),
}
#: Our own readers of halo catalogues, which are tried before yt's classes.
CATALOGUES = (swift.read_groups, rockstar.read, ahf.read)

#: Those of yt's frontends that read the HDF5 files of Gadget's family.
_GADGET_FRONTENDS = ("arepo", "eagle", "gadget", "gadget_fof", "gizmo", "owls", "swift")
_USUAL_NAMES = r"(snap|snapshot|groups|fof_tab|fof_subhalo_tab|eagle_subfind_tab)_\d"


def format_of_class(cls: type, path: str) -> Format:
    """Return the table's row for a file that one of yt's dataset classes opens."""
    name = next(base.__name__ for base in cls.__mro__ if base.__name__ in FORMATS)
    others = GADGET_LIKE.items() if name == "GadgetHDF5Dataset" else ()
    return next((fmt for is_one, fmt in others if is_one(path)), FORMATS[name])


def format_of(ds: YTDataset) -> Format:
    """Return the table's row for a dataset."""
    return format_of_class(type(ds), ds.parameter_filename)


def read_catalogue(path: str, arguments: dict[str, Any]) -> catalogue.Catalogue | None:
    """Return the haloes of a file if one of our own readers knows it.

    That reader takes the arguments that it uses out of `arguments`.
    """
    return next(filter(None, (read(path, arguments) for read in CATALOGUES)), None)


def snapshot_file(path: str) -> str:
    """Return the path, or for a folder of numbered files, as Gadget writes, the first of them."""
    first: dict[str, str] = {}
    is_gadgets = re.match("snap|groups", os.path.basename(path))
    for name in sorted(os.listdir(path)) if os.path.isdir(path) else ():
        parts = re.fullmatch(r"(.+?)(\.\d{1,4})?(\.hdf5|\.h5)?", name)
        if parts and "hsml" not in name and (parts[2] or (parts[3] and is_gadgets)):
            first.setdefault(parts[1], os.path.join(path, name))
    # Merger trees and the most bound particles lie beside these.
    usual = [stem for stem in first if re.match(_USUAL_NAMES, stem)] or list(first)
    if len(usual) > 1:
        raise UnreadableFile(
            f"{path} holds several outputs, such as {listing(usual[:3])}; name a file of one",
            path=path,
        )
    return first[usual[0]] if usual else path


def files_of(ds: YTDataset, fmt: Format) -> ParticleFiles | None:
    """Return the direct reader of a dataset, if its format has one."""
    return getattr(ds, "particle_files", None) or (fmt.files(ds) if fmt.files else None)


def file_convention(ds: YTDataset, fmt: Format) -> Convention:
    """Return the true size of the dataset's code units, with its cosmology and box."""
    # Of a catalogue's two kinds of velocity, the subhaloes' is the one in code_velocity.
    found = Convention.from_yt(ds, "Subhalo" if fmt.is_catalogue else "io", code_units(ds))
    settle(ds, fmt, found)
    return found


def dataset_class(path: str, hint: str | None, arguments: dict[str, Any]) -> type:
    """Return the class that `yt.load` would choose, or for a Gadget-like file the right one."""
    family = _hdf5_family(path)
    # A frontend's classes are registered by its "api". Its package alone may be imported already.
    for name in _GADGET_FRONTENDS if family and not hint else yt.frontends.__all__:
        import_module(f"yt.frontends.{name}.api")
    for entry in entry_points(group="yt.frontends"):
        entry.load()
    if family and family is not GadgetHDF5Dataset and not (hint and family is ArepoHDF5Dataset):
        return family
    classes = [cls for cls in output_type_registry.values() if accepts(cls, path, arguments)]
    if family:  # initial conditions may name SWIFT as their code
        classes = [cls for cls in classes if not issubclass(cls, SwiftDataset)] or [family]
    classes = find_lowest_subclasses(
        [c for c in classes if (hint or "").lower() in c.__name__.lower()]
    )
    if len(classes) > 1:
        names = listing(cls.__name__ for cls in classes)
        raise UnreadableFile(
            f"yt takes {path} for each of {names}; choose one with hint=",
            path=path,
            needs_arguments=True,
        )
    if not classes:
        cause = _why_unknown(path)
        guess = (
            f"yt does not recognise {path} as a snapshot; check that it is whole, and give any "
            "arguments that yt.load needs for its format"
        )
        raise UnreadableFile(
            f"{cause or guess}. Read its particles in another way and pass them to "
            "VelocityField.from_arrays",
            path=path,
            needs_arguments=cause is None,
        )
    return classes[0]


def _hdf5_family(path: str) -> type | None:
    """Return the class for a file of Gadget's family, or None for any other file."""
    if not h5py.is_hdf5(path):
        return None
    with open_hdf5(path) as file:
        header = file["Header"].attrs if "Header" in file else {}
        if "Ngroups_ThisFile" in header and "FOF" not in file:
            return GadgetFOFDataset
        if not {"NumPart_Total", "NumPart_ThisFile"} & set(header) or "FOF" in file:
            return None
        if "Policy" in file:
            return TessvelSwiftDataset
    return ArepoHDF5Dataset if conventions.is_from_arepo(path) else GadgetHDF5Dataset


def _why_unknown(path: str) -> str | None:
    """Return the reason why none of yt's classes accepts a file, if the file shows it."""
    if os.path.exists(os.path.join(path, "Header", "attr-v2")):
        return f"{path} is in MP-Gadget's BigFile format, which yt cannot read"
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
    return None
