"""Opening a snapshot as a yt dataset whose own units, cosmology and box are the file's."""

import copy
import logging
import os
import warnings
from functools import partial
from typing import Any

import yt
from yt.frontends.gadget.data_structures import GadgetDataset, GadgetHDF5Dataset
from yt.frontends.gadget_fof.data_structures import GadgetFOFDataset
from yt.frontends.tipsy.data_structures import TipsyDataset
from yt.sample_data.api import lookup_on_disk_data

from ..._estimators.box import Box
from .. import mpi
from ..compat.reading import has_bounding_box
from ..log import only_from
from . import boundaries, particle_types
from .convention import Convention, code_units
from .files.base import ParticleFiles
from .files.tipsy import has_double_positions
from .frontends import Frontend, file_convention, files_of, frontend_of, frontend_of_class
from .index import naming_the_cause
from .mended.catalogue import MendedCatalogue
from .mended.corrected import Corrected, Correction, Draft, combined
from .mended.gadget import MendedBinary, MendedHdf5
from .reader import Reader
from .recognition import dataset_class

# The changes without which yt's class fails on ordinary files: the first that fits.
_MENDS = {
    GadgetHDF5Dataset: MendedHdf5,
    GadgetDataset: MendedBinary,
    GadgetFOFDataset: MendedCatalogue,
}


def load_snapshot(path: str | os.PathLike[str], **yt_load_arguments: Any) -> Any:
    """Open a snapshot or a halo catalogue as a yt dataset with the file's own units.

    Use it in place of `yt.load`, which misreads the units, cosmology or box of several common
    formats, and fails on others. Spheres, plots and conversions of units on the dataset are then
    right too. It finds 64-bit IDs, double precision and compression by itself. Each call returns
    a new dataset and changes none that `yt.load` has opened. Under MPI it is collective.

    Parameters
    ----------
    path : str or path
        The file, or any one file of a snapshot that has several.
    **yt_load_arguments
        Arguments of `yt.load`, such as ``parameter_file`` or ``unit_base``. They win over the
        file. Gadget-like files and initial conditions also take ``cosmology_parameters``, with the
        keys ``"hubble_constant"``, ``"omega_matter"``, ``"omega_lambda"`` and
        ``"current_redshift"``.

    Returns
    -------
    yt.data_objects.static_output.Dataset
        The dataset, for `VelocityField` and for yt's own analysis.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file cannot be read, or a part of the snapshot is missing.

    Examples
    --------
    >>> ds = tv.load_snapshot("snapshot.hdf5")
    >>> round(float(ds.domain_width[0].to("Mpccm/h")), 6)
    100.0
    >>> flow = tv.VelocityField(ds)
    """
    with mpi.together():  # a file that one node cannot see must not leave the others waiting
        path, arguments = _existing(path), dict(yt_load_arguments)
        cls = dataset_class(path, arguments.pop("hint", None), arguments)
    if not frontend_of_class(cls).corrects:
        with naming_the_cause(path):
            return yt.load(path, **yt_load_arguments)

    mends = tuple(mend for base, mend in _MENDS.items() if issubclass(cls, base))[:1]
    preset = {"cosmology_parameters": arguments.pop("cosmology_parameters", {})} if mends else {}
    if issubclass(cls, TipsyDataset) and has_double_positions(path):
        arguments.setdefault("field_dtypes", {"Coordinates": "d"})
    # The file is opened twice: as yt has it, to learn what is wrong, and then corrected.
    with only_from(logging.WARNING):
        draft = _open(combined(cls, *([Draft, *mends] if mends else [])), path, arguments, preset)
    frontend = frontend_of(draft)
    with only_from(logging.ERROR):
        files = files_of(draft, frontend)
        if frontend.is_catalogue and frontend.require_complete:
            frontend.require_complete(draft)
        found = file_convention(draft, frontend)
        reopen = partial(load_snapshot, path, **yt_load_arguments)
        domain = _domain(draft, found, frontend, files)
        preset["correction"] = Correction(found, _time_unit(draft, found), domain, reopen)
        preset["particle_files"] = files
        ds = _open(combined(cls, Corrected, *mends), path, arguments, preset)
    ds.print_key_parameters()
    return ds


def _existing(path: str | os.PathLike[str]) -> str:
    """The absolute path of a file, which may also lie in yt's folder of test data."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
    name = os.path.expanduser(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that there is no such folder
            return os.path.abspath(lookup_on_disk_data(name))
    except FileNotFoundError:
        series = "; for a series, open each file in a loop" if set(name) & set("*?[") else ""
        raise FileNotFoundError(f"there is no file {name}{series}") from None


def _open(cls: Any, path: str, arguments: dict[str, Any], preset: dict[str, Any]) -> Any:
    """A dataset of this class that has these attributes before yt reads its file."""
    ds = cls.__new__(cls)
    vars(ds).update(preset)
    with naming_the_cause(path):
        # yt writes into a unit_base that it is given.
        ds.__init__(path, **{key: copy.copy(value) for key, value in arguments.items()})
    return ds


def _time_unit(ds: Any, found: Convention) -> float:
    """The true code_time in seconds: yt's, scaled as length over velocity, unless it is known."""
    in_yt = code_units(ds)
    scaling = found.units.length / in_yt.length * in_yt.velocity / found.units.velocity
    return found.time_unit_s or float(ds.time_unit.to_value("s")) * scaling


def _domain(
    ds: Any, found: Convention, frontend: Frontend, files: ParticleFiles | None
) -> Box | None:
    """The box that holds every particle as it is stored; None to keep yt's, or the user's."""
    if has_bounding_box(ds):
        return None
    if not files:
        return found.box
    reader = Reader(ds, particle_types.named(ds, files, "all"), frontend, files)
    region = boundaries.loaded_region(reader, found, None)
    if region.box.periodic.all():
        return region.box
    # A cut-out that straddles the faces of its parent's box is one piece only in that box.
    low, high = reader.extent()
    holds_all = (
        region.box.periodic | ((low >= region.box.left) & (high <= region.box.right))
    ).all()
    return region.box if holds_all else region.simulation
