"""Opening a snapshot as a yt dataset whose own units, cosmology and box are the file's."""

import copy
import logging
import math
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import yt
from unyt import UnitRegistry
from yt.data_objects.static_output import ParticleDataset
from yt.sample_data.api import lookup_on_disk_data

from ..._estimators.box import Box
from .. import mpi
from ..aliases import PathName, YTDataset
from ..compat.reading import NOWHERE, QuickUnits, has_bounding_box, loaded_datasets, set_cosmology
from ..log import only_from
from ..units.quantities import TrueLength
from . import boundaries
from .convention import Convention, Format, code_units
from .files import ParticleFiles, file_stamps, naming_the_cause
from .formats.table import (
    FORMATS,
    dataset_class,
    file_convention,
    files_of,
    format_of,
    format_of_class,
    read_catalogue,
    snapshot_file,
)
from .particle_types import require_particles

_reopeners: WeakKeyDictionary[YTDataset, Callable[[], YTDataset]] = WeakKeyDictionary()


def load_snapshot(path: PathName, **yt_load_arguments: Any) -> YTDataset:
    """Open a snapshot or a halo catalogue as a yt dataset with the file's own units.

    Use it in place of `yt.load`, which misreads the units, cosmology or box of several common
    formats, and fails on others. Spheres, plots and conversions of units on the dataset are then
    right too. It finds 64-bit IDs, double precision and compression by itself. It writes nothing
    beside the file, and changes no dataset that `yt.load` has opened. Under MPI it is collective.

    Parameters
    ----------
    path : str or path
        The file, any one file of a snapshot that has several, or their folder, such as
        ``snapdir_010``.
    **yt_load_arguments
        Arguments of `yt.load`, such as ``parameter_file`` or ``unit_base``. They win over the
        file. Gadget-like files and initial conditions also take ``cosmology_parameters``, with the
        keys ``"hubble_constant"``, ``"omega_matter"``, ``"omega_lambda"`` and
        ``"current_redshift"``. So does an AHF catalogue, with ``box_size`` in Mpc/h and
        ``hubble_constant``. A FoF catalogue of SWIFT's takes ``snapshot``, for its velocities.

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
        path, arguments = snapshot_file(_existing(path)), dict(yt_load_arguments)
        hint, preset = arguments.pop("hint", None), dict[str, object]()
        cls: type
        if catalogue := None if hint else read_catalogue(path, arguments):
            cls, fmt, preset = (
                ParticleDataset,
                FORMATS["CatalogueDataset"],
                {"catalogue": catalogue},
            )
        else:
            cls = dataset_class(path, hint, arguments)
            fmt = format_of_class(cls, path)
        if fmt.prepare:
            fmt.prepare(path, arguments)
    if fmt.corrects:
        ds = _corrected(cls, fmt, path, arguments, preset)
    else:
        with naming_the_cause(path):
            ds = yt.load(path, **yt_load_arguments)
    # A relative name of a parameter file must still hold when the dataset is unpickled.
    if yt_load_arguments.get("parameter_file"):
        yt_load_arguments["parameter_file"] = os.path.abspath(yt_load_arguments["parameter_file"])
    _reopeners[ds] = partial(load_snapshot, path, **yt_load_arguments)
    return ds


def reopener(ds: YTDataset) -> Callable[[], YTDataset] | None:
    """Return a function that opens a dataset again, if `load_snapshot` has opened it."""
    return _reopeners.get(ds)


def _corrected(
    cls: type, fmt: Format, path: str, arguments: dict[str, Any], preset: dict[str, object]
) -> YTDataset:
    """Open a file twice: as yt has it, to learn what is wrong, and then with the corrections."""
    mends = [fmt.mend] if fmt.mend else []
    if mends:  # yt's own classes for these refuse the argument
        preset = {**preset, "users_units": arguments.pop("units_override", None)}
    with only_from(logging.WARNING):
        drafts = mends if fmt.keeps_yt_units else [Draft, *mends]
        draft = _open(combined(cls, *drafts), path, arguments, preset)
    with only_from(logging.ERROR):
        files = files_of(draft, fmt)
        if fmt.is_catalogue and fmt.require_complete:
            fmt.require_complete(draft)
        found = file_convention(draft, fmt)
        correction = Correction(found, _time_unit(draft, found), _domain(draft, found, files, fmt))
        preset = {**preset, "correction": correction, "particle_files": files}
        ds = _open(combined(cls, Corrected, *mends), path, arguments, preset)
    ds.stamps = files.stamps if files else file_stamps([path])
    ds.print_key_parameters()
    return ds


def _existing(path: PathName) -> str:
    """Return the absolute path of a file, which may also lie in yt's folder of test data."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
    name = os.path.expanduser(path)
    for ending in ("", ".hdf5", ".0.hdf5", ".0"):  # the codes name a snapshot without these
        if os.path.exists(name + ending):
            return os.path.abspath(name + ending)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that there is no such folder
            return os.path.abspath(lookup_on_disk_data(name))
    except FileNotFoundError:
        series = "; for a series, open each file in a loop" if set(name) & set("*?[") else ""
        raise FileNotFoundError(f"there is no file {name}{series}") from None


def _open(cls: Any, path: str, arguments: dict[str, Any], preset: dict[str, Any]) -> YTDataset:
    """Return a dataset of this class, which gets the attributes in `preset` before it loads."""
    ds = cls.__new__(cls)
    vars(ds).update(preset)
    with naming_the_cause(path):
        # yt writes into a unit_base that it is given.
        ds.__init__(path, **{key: copy.copy(value) for key, value in arguments.items()})
    return ds


def _time_unit(ds: YTDataset, found: Convention) -> float:
    """Return the true code_time in seconds. Unless it is known, it scales as length / velocity."""
    in_yt = code_units(ds)
    scaling = found.units.length / in_yt.length * in_yt.velocity / found.units.velocity
    return found.time_unit_s or float(ds.time_unit.to_value("s")) * scaling


def _domain(
    ds: YTDataset, found: Convention, files: ParticleFiles | None, fmt: Format
) -> Box | None:
    """Return the box that holds every stored particle, or None to keep yt's or the user's."""
    if has_bounding_box(ds):
        return None
    if not files:
        return found.box
    require_particles(ds, list(files.columns))
    limits = partial(files.extent, files.columns)
    if fmt.is_catalogue:
        low, high = limits()
        box = found.box or Box.of(low, high, False)
        return box.widened(np.nextafter(low, -np.inf), np.nextafter(high, np.inf))
    region = boundaries.loaded_region(ds, files, limits, found, None)
    if region.box.periodic.all():
        return region.box
    # A cut-out that straddles the faces of its parent's box is one piece only in that box.
    low, high = limits()
    holds_all = (
        region.box.periodic | ((low >= region.box.left) & (high <= region.box.right))
    ).all()
    return region.box if holds_all else region.simulation


class Unlisted:
    """A base for datasets that stay out of yt's list of classes and its cache of open files.

    So `yt.load` neither chooses them, nor returns one that `load_snapshot` has made.
    """

    _index_filename: str | None = None

    def __init_subclass__(cls) -> None:
        pass

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return object.__new__(cls)

    @property
    def index_filename(self) -> str:
        """The file in which yt keeps its index. Unless the user names one, it keeps none."""
        return self._index_filename or NOWHERE

    @index_filename.setter
    def index_filename(self, name: str | None) -> None:
        self._index_filename = name


@cache
def combined(cls: type, *mixins: type) -> Any:
    """Return a subclass of one of yt's dataset classes that has its name and these changes."""
    return type(cls)(cls.__name__, (QuickUnits, *mixins, Unlisted, cls), {})  # type: ignore[misc]


class Draft:
    """Leaves out the slowest step of yt's loading, where the file's units replace all of yt's."""

    def set_code_units(self: YTDataset) -> None:
        self._set_code_unit_attributes()


class Correction(NamedTuple):
    """What a corrected dataset has in place of yt's values."""

    found: Convention
    time_unit_s: float
    domain: Box | None  # None to keep yt's


class Corrected:
    """Applies `correction` at the steps of yt's loading that set the box and the units."""

    correction: Correction

    def __reduce__(self) -> Any:
        return reopener(self), ()

    def _parse_parameter_file(self: YTDataset) -> None:
        """Let yt parse the file, and then replace its cosmology and domain."""
        super()._parse_parameter_file()  # type: ignore[misc]
        set_cosmology(self, self.correction.found.cosmology)
        self.field_units = {**self.field_units, **self.correction.found.field_units}
        if (box := self.correction.domain) is not None:
            self.domain_left_edge, self.domain_right_edge = box.left.copy(), box.right.copy()
            self._periodicity = tuple(box.periodic.tolist())

    def _set_code_unit_attributes(self: YTDataset) -> None:
        """Let yt choose its units, and then replace them and the time."""
        super()._set_code_unit_attributes()  # type: ignore[misc]
        found = self.correction.found
        self.length_unit = self.quan(found.units.length, "cm")
        self.velocity_unit = self.quan(found.units.velocity, "cm/s")
        self.time_unit = self.quan(self.correction.time_unit_s, "s")
        if math.isfinite(found.units.mass):
            self.mass_unit = self.quan(found.units.mass, "g")
        if found.specific_energy:
            self.specific_energy_unit = self.quan(found.specific_energy, "erg/g")
        set_cosmology(self, found.cosmology)  # again, since yt's Tipsy class rescales h here
        if found.cosmology:
            self.unit_registry.modify("h", found.cosmology.hubble_constant)
        if found.cosmology and math.isfinite(age := found.cosmology.age):
            self.current_time = self.quan(age, "s")
        elif found.time_s is not None:
            self.current_time = self.quan(found.time_s, "s")

    def setup_cosmology(self: YTDataset) -> None:
        """Make yt's `ds.cosmology`, and give it the curvature that yt leaves out."""
        super().setup_cosmology()  # type: ignore[misc]
        if self.cosmological_simulation:
            flat = self.omega_matter + self.omega_lambda + self.omega_radiation
            self.cosmology.omega_curvature = 0.0 if math.isclose(flat, 1) else 1 - flat
            self.critical_density = self.cosmology.critical_density(self.current_redshift)


_known: WeakKeyDictionary[YTDataset, TrueLength | None] = WeakKeyDictionary()


def true_length(registry: UnitRegistry) -> TrueLength | None:
    """Return the corrected code_length of the dataset from `yt.load` that owns a unit registry.

    Returns None if no such dataset is alive, or if we know no better than its registry.
    """
    opened = loaded_datasets()
    owners = (ds for ds in opened if ds.unit_registry is registry)
    # unyt copies registries, and exchanges equal ones in arithmetic.
    keys = ("code_length", "unitary", "a", "h")
    alike = (
        ds for ds in opened if all(ds.unit_registry.lut.get(k) == registry.lut.get(k) for k in keys)
    )
    ds = next(chain(owners, alike), None)
    if ds is None or hasattr(ds, "correction"):
        return None
    if ds not in _known:
        _known[ds] = None  # first, since a quantity in its unit_base leads back here
        if (fmt := format_of(ds)).corrects:
            with suppress(ValueError):  # a dataset that we would refuse is taken at its word
                found = file_convention(ds, fmt)
                if found.units_known:
                    _known[ds] = TrueLength(found.units.length, found.cosmology)
    return _known[ds]
