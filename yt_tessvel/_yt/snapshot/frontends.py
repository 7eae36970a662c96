"""The one table of what we know about each of yt's frontends."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..compat.reading import art_io_with_velocities
from .codes import gadget, generic, halo_finders, mesh_codes, swift, tipsy
from .convention import Convention, code_units
from .files.base import ParticleFiles
from .files.catalogue import require_whole_catalogue
from .files.gadget_binary import GadgetBinaryFiles
from .files.hdf5 import Hdf5Files
from .files.tipsy import TipsyFiles


class Mark(NamedTuple):
    """The values of a field on disk that mark dark matter within a mixed type."""

    field: str
    values: tuple[int, ...]


class Frontend(NamedTuple):
    """How the datasets of one of yt's classes are read, and what yt has wrong about them."""

    convention: Callable[[Any, Convention], None] | None = None  # None where yt is right
    default_types: tuple[str, ...] = ()  # the dark matter, or the haloes: the first that exists
    corrects: bool = False  # `convention` may change the units, cosmology or box
    files: Callable[[Any], ParticleFiles] | None = None  # a reader that needs no index
    require_complete: Callable[[Any], None] | None = None  # called before yt builds its index
    marks: tuple[Mark, ...] = ()  # for dark matter within "io": the first that exists
    zoom_types: tuple[str, ...] = ()  # where zoom runs keep their heavier dark matter
    gas_types: tuple[str, ...] = ()  # gas, and what forms from it
    is_catalogue: bool = False
    clips_positions: bool = False  # yt moves particles outside its domain to the edge
    misplaced_fields: Callable[[Any], set[tuple[str, str]]] | None = None  # read out of step
    mended_io: Callable[[Any], Any] | None = None  # from yt's reader, where that fails
    counts: Callable[[Any], dict[str, int]] | None = None  # if yt's index lacks the true ones


_SWIFT = Frontend(
    swift.snapshot,
    ("PartType1",),
    corrects=True,
    files=Hdf5Files,
    zoom_types=("PartType2",),
    gas_types=("PartType0", "PartType3", "PartType4", "PartType5"),
)
_SWIFT_INITIAL_CONDITIONS = _SWIFT._replace(convention=swift.initial_conditions)
_AMREX = Frontend(generic.unchecked, require_complete=mesh_codes.require_amrex_particles_read)

# Keyed by the name of yt's dataset class; a subclass without an entry has its parent's.
FRONTENDS = {
    "GadgetDataset": Frontend(
        gadget.snapshot,
        ("Halo",),
        corrects=True,
        files=GadgetBinaryFiles,
        zoom_types=("Disk", "Bulge", "Bndry"),
        gas_types=("Gas", "Stars"),
    ),
    "GadgetHDF5Dataset": Frontend(
        gadget.snapshot,
        ("PartType1",),
        corrects=True,
        files=Hdf5Files,
        zoom_types=("PartType2", "PartType3", "PartType5"),
        gas_types=("PartType0", "PartType4", "PartType5"),
    ),
    "SwiftDataset": _SWIFT,
    "TipsyDataset": Frontend(
        tipsy.snapshot,
        ("DarkMatter",),
        corrects=True,
        files=TipsyFiles,
        gas_types=("Gas", "Stars"),
        clips_positions=True,
        misplaced_fields=tipsy.misplaced_fields,
    ),
    # Enzo's type 4 is dark matter that forces refinement.
    "EnzoDataset": Frontend(None, ("DarkMatter",), marks=(Mark("particle_type", (1, 4)),)),
    "EnzoEDataset": Frontend(mesh_codes.enzo_e, ("dark",), gas_types=("star",)),
    "RAMSESDataset": Frontend(
        mesh_codes.ramses,
        corrects=True,
        marks=(
            Mark("particle_family", (1,)),
            Mark("conformal_birth_time", (0,)),
            Mark("particle_birth_time", (0,)),
        ),
        gas_types=("sink", "sink_csv"),
    ),
    "ARTDataset": Frontend(None, ("darkmatter",), gas_types=("stars",)),
    "DarkMatterARTDataset": Frontend(
        mesh_codes.art_nbody, ("darkmatter",), corrects=True, mended_io=art_io_with_velocities
    ),
    "ARTIODataset": Frontend(generic.unchecked, ("N-BODY",), gas_types=("STAR",)),
    "BoxlibDataset": _AMREX,
    "NyxDataset": _AMREX._replace(
        convention=mesh_codes.nyx,
        default_types=("DM",),
        corrects=True,
        counts=mesh_codes.amrex_counts,
    ),
    # GAMER's type 1 is a massive particle of no stated kind, as in its initial conditions.
    "GAMERDataset": Frontend(mesh_codes.gamer, corrects=True, marks=(Mark("ParType", (1, 2)),)),
    "FLASHDataset": Frontend(mesh_codes.flash, corrects=True),
    "GadgetFOFDataset": Frontend(
        gadget.catalogue,
        ("Group",),
        corrects=True,
        require_complete=require_whole_catalogue,
        is_catalogue=True,
    ),
    "OWLSSubfindDataset": Frontend(generic.unchecked, ("FOF",), is_catalogue=True),
    "RockstarDataset": Frontend(halo_finders.rockstar, ("halos",), is_catalogue=True),
    "AHFHalosDataset": Frontend(halo_finders.ahf, ("halos",), is_catalogue=True),
    "AdaptaHOPDataset": Frontend(generic.unchecked, ("halos",), is_catalogue=True),
    "YTHaloCatalogDataset": Frontend(generic.saved_by_yt, ("halos",), is_catalogue=True),
    "SavedDataset": Frontend(generic.saved_by_yt),
    "StreamParticlesDataset": Frontend(generic.in_memory, require_complete=generic.require_any),
    "StreamDataset": Frontend(generic.in_memory),
    "Dataset": Frontend(generic.unchecked),
}


def frontend_of_class(cls: type) -> Frontend:
    """The table's entry for one of yt's dataset classes."""
    return next(FRONTENDS[base.__name__] for base in cls.__mro__ if base.__name__ in FRONTENDS)


def frontend_of(ds: Any) -> Frontend:
    """The table's entry for a dataset. yt takes SWIFT's initial conditions for Gadget's."""
    frontend = frontend_of_class(type(ds))
    if frontend is FRONTENDS["GadgetHDF5Dataset"] and swift.has_swift_units(ds.parameter_filename):
        return _SWIFT_INITIAL_CONDITIONS
    return frontend


def files_of(ds: Any, frontend: Frontend) -> ParticleFiles | None:
    """The direct reader of a dataset, if its format has one. `load_snapshot` keeps its own."""
    return getattr(ds, "particle_files", None) or (frontend.files(ds) if frontend.files else None)


def file_convention(ds: Any, frontend: Frontend) -> Convention:
    """The true size of the dataset's code units, with its cosmology and box."""
    # Of a catalogue's two kinds of velocity, the subhaloes' is the one in code_velocity.
    found = Convention.from_yt(ds, "Subhalo" if frontend.is_catalogue else "io", code_units(ds))
    if frontend.convention:
        frontend.convention(ds, found)
    return found
