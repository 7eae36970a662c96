"""The HDF5 snapshots and initial conditions of GADGET, AREPO, GIZMO and SWIFT."""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any

import h5py
import numpy as np

from ....._errors import UnreadableFile
from ....aliases import YTDataset
from ....compat.reading import users_cosmology
from ...files import ParticleFiles, ReadRows, all_files, require_counts
from ...snapshot import PIECE_ROWS

SWIFT_LENGTH = "Unit length in cgs (U_L)"

_DATASETS = {
    "position": ("Coordinates",),
    "velocity": ("Velocities", "Velocity"),
    "mass": ("Masses", "Mass"),
    "id": ("ParticleIDs",),
}
#: The attributes with which a dataset states its unit in cgs, and that unit's powers of a and h.
_UNIT_ATTRIBUTES = (
    ("to_cgs", "a_scaling", "h_scaling"),  # AREPO, IllustrisTNG and GADGET-4
    ("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent"),  # OWLS and EAGLE
    (  # SWIFT
        "Conversion factor to CGS (not including cosmological corrections)",
        "a-scale exponent",
        "h-scale exponent",
    ),
)
_LARGEST_CACHE = 2**27


class Hdf5Files(ParticleFiles):
    """Files with a group "PartTypeN" for each type, and perhaps its mass in the header."""

    def __init__(self, ds: YTDataset) -> None:
        """Read the headers of all the files, and refuse a snapshot that lacks a part."""
        super().__init__()
        header = attributes(ds.parameter_filename, "Header")
        _require_same_header(ds, header)
        self._is_swift = SWIFT_LENGTH in attributes(ds.parameter_filename, "Units")
        self._table = _by_type(header, "MassTable")
        self._names: dict[tuple[str, str], str] = {}
        self._cache_bytes = 0
        self.paths = all_files(ds, self._count_files(ds))
        self.counts, self.columns = [], {}
        in_headers = []
        for path in self.paths:
            with open_hdf5(path) as file:
                try:
                    in_headers.append(self._add(file))
                except KeyError as error:  # as for a link to a file that is gone
                    raise _damaged(path, error) from error
        self.columns = dict(sorted(self.columns.items()))
        listed: Counter[str] = Counter()
        for path, stated, counts in zip(self.paths, in_headers, self.counts, strict=True):
            listed.update(stated)
            if lost := [name for name in self.columns if stated.get(name) and name not in counts]:
                raise UnreadableFile(
                    f"{os.path.basename(path)} lacks the positions of its {lost[0]} particles; "
                    "copy it again"
                )

        promised, cure = _totals(header), ""
        if listed.total():  # SWIFT, and people who copy files, leave out whole types
            self.absent = [name for name in promised if promised[name] and not listed[name]]
            promised = {name: count for name, count in promised.items() if listed[name]}
        if self._is_swift and listed.total():
            cure = "Load the virtual file that joins the parts of a distributed snapshot"
        require_counts(ds, promised, listed, cure)
        if listed.total() and not self.columns:
            raise UnreadableFile(
                f'the particles of {ds.basename} have no "Coordinates"; if their positions are '
                "stored in another form, convert them and use VelocityField.from_arrays"
            )
        if len(self.paths) > max(ds.file_count, 1):
            self.unlike_yt = "yt reads only one of its files"

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        """Open one file. Its reader fills in masses that only the header has."""
        path = self.paths[number]
        datasets: dict[tuple[str, str], h5py.Dataset] = {}

        def rows(ptype: str, column: str, start: int, stop: int) -> np.ndarray:
            if (key := (ptype, column)) not in self._names:
                return np.full(stop - start, self._table[ptype], dtype=np.float64)
            try:
                if key not in datasets:  # its cache lasts as long as it is open
                    datasets[key] = file[ptype][self._names[key]]
                return datasets[key][start:stop]
            except OSError as error:
                raise _damaged(path, error) from error

        with open_hdf5(path, rdcc_nbytes=self._cache_bytes) as file:
            yield rows

    def _count_files(self, ds: YTDataset) -> int:
        return int(attributes(ds.parameter_filename, "Header").get("NumFilesPerSnapshot", 1))

    def _stated_counts(self, file: h5py.File) -> dict[str, int]:
        return _by_type(file["Header"].attrs, "NumPart_ThisFile")

    def _implied_columns(self, ptype: str, group: h5py.Group) -> set[str]:
        """Return the columns that a type has even without a dataset for them."""
        return {"mass"} if self._table.get(ptype) else set()

    def _add(self, file: h5py.File) -> dict[str, int]:
        """Note what one file holds. Returns its counts, also of types without positions."""
        stated = self._stated_counts(file)
        listed, counts, read = {name: int(count) for name, count in stated.items()}, {}, []
        for ptype in filter(re.compile(r"PartType\d+").fullmatch, file):
            group = file[ptype]
            if "Coordinates" not in group or not listed.setdefault(
                ptype, len(group["Coordinates"])
            ):
                continue
            counts[ptype] = listed[ptype]
            columns = self._implied_columns(ptype, group)
            for column, names in _DATASETS.items():
                name = next((name for name in names if name in group), None)
                is_in_table = column == "mass" and self._table.get(ptype)
                if name and (self._is_swift or not is_in_table):  # SWIFT ignores the table
                    self._add_dataset(group[name], column, counts[ptype])
                    self._names[ptype, column] = name
                    columns.add(column)
                    read.append(group[name])
            self.columns[ptype] = columns & self.columns.get(ptype, columns)
        self.further_paths |= require_readable(read)
        self.counts.append(counts)
        return {name: count for name, count in listed.items() if name in file}

    def _add_dataset(self, dataset: h5py.Dataset, column: str, count: int) -> None:
        """Check a dataset's shape, and note what reading it will need."""
        expected = (count, 3) if column in ("position", "velocity") else (count,)
        if not dataset.ndim or dataset.shape[1:] != expected[1:] or len(dataset) < count:
            raise UnreadableFile(
                f"{os.path.basename(dataset.file.filename)} is incomplete: {dataset.name} has "
                f"shape {dataset.shape}, where its header promises {expected}. Mend the header, "
                "or pass the particles to VelocityField.from_arrays"
            )
        if column == "id" and dataset.dtype.kind == "u" and dataset.dtype.itemsize == 8:
            self.id_dtype = np.uint64
        # A compressed block that outlasts a piece is cached, so that it is decompressed once.
        if dataset.is_virtual or (dataset.chunks and PIECE_ROWS % dataset.chunks[0]):
            rows = dataset.chunks[0] if dataset.chunks else 2**20
            size = rows * math.prod(expected[1:]) * dataset.dtype.itemsize
            self._cache_bytes = min(max(self._cache_bytes, size), _LARGEST_CACHE)


def _require_same_header(ds: YTDataset, header: dict[str, Any]) -> None:
    """Refuse a dataset whose file has been written anew since yt read its header."""
    read = ds.parameters.get("header", ds.parameters)  # SWIFT's is kept apart
    if not users_cosmology(ds) and any(
        np.any(header[key] != read[key]) for key in {"Time", "Redshift"} & set(header) & set(read)
    ):
        raise UnreadableFile(
            f"{ds.basename} has changed since yt opened it; open it again with tv.load_snapshot",
            path=ds.parameter_filename,
        )


def column_units(path: str) -> dict[str, tuple[float, float, float]]:
    """Return the units that the datasets state: a size in cgs, and its powers of a and of h.

    The keys are "position", "velocity" and "mass", for those of them that state one.
    """
    found: dict[str, set[tuple[float, float, float]]] = defaultdict(set)
    if not h5py.is_hdf5(path):
        return {}
    with open_hdf5(path) as file:
        groups = [file.get(name, {}) for name in file if re.fullmatch(r"PartType\d+", name)]
        for group, column in product(groups, ("position", "velocity", "mass")):
            stated: Any = next(
                (group[name].attrs for name in _DATASETS[column] if name in group), {}
            )
            for keys in (keys for keys in _UNIT_ATTRIBUTES if set(keys) <= set(stated)):
                size, of_a, of_h = (float(np.ravel(stated[key])[0]) for key in keys)
                if size:
                    found[column].add((size, of_a, of_h))
    for column, (first, *others) in found.items():
        if not all(np.allclose(first, other, rtol=1e-5, atol=0) for other in others):
            raise UnreadableFile(
                f"the types of particles in {os.path.basename(path)} have different units of "
                f"{column}; pass one of them to VelocityField.from_arrays",
                path=path,
            )
    return {column: min(units) for column, units in found.items()}


def open_hdf5(path: str, **options: Any) -> h5py.File:
    """Open a file for reading, or say that it is damaged."""
    try:
        return h5py.File(path, "r", **options)
    except OSError as error:
        raise _damaged(path, error) from error


def require_readable(datasets: list[h5py.Dataset]) -> set[str]:
    """Load the compressors that these datasets need, and check the parts of virtual ones.

    Returns the paths of those parts. HDF5 itself fills a part that it cannot open with zeros.
    """
    parts = defaultdict(set)
    for dataset in datasets:
        layout = dataset.id.get_create_plist()
        for index in range(layout.get_nfilters()):
            code, _, _, name = layout.get_filter(index)
            _require_filter(code, name.decode(errors="replace"), dataset.file.filename)
        for index in range(layout.get_virtual_count() if dataset.is_virtual else 0):
            if layout.get_virtual_vspace(index).get_select_npoints():
                part = dataset.file.filename, layout.get_virtual_filename(index)
                parts[part].add(layout.get_virtual_dsetname(index))
    paths = {key: _find_part(*key) for key in parts}
    if paths:
        _allow_open_files(len(paths), datasets[0].file.filename)
    for (whole, part), names in parts.items():
        with open_hdf5(paths[whole, part]) as file:
            if absent := sorted(name for name in names if name not in file):
                raise UnreadableFile(
                    f"{os.path.basename(whole)} is a virtual file, and its part {part} lacks "
                    f"{absent[0]}; copy that part again"
                )
            require_readable([file[name] for name in names])
    return set(paths.values())


def _allow_open_files(count: int, whole: str) -> None:
    """Raise the limit on open files for the parts of a virtual file, which HDF5 keeps open."""
    if os.name != "posix":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    needed = count + len(os.listdir("/dev/fd")) + 32
    if soft == resource.RLIM_INFINITY or needed <= soft:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (OSError, ValueError):
        raise UnreadableFile(
            f"{os.path.basename(whole)} is a virtual file of {count} parts, and this process may "
            f"have only {soft} open files. Raise that limit with `ulimit -n {needed}`, or open "
            "any one of the parts, from which all are read in turn",
            path=whole,
        ) from None


def _find_part(whole: str, part: str) -> str:
    """Return the path of a part of a virtual file, sought where HDF5 seeks it."""
    if part == ".":
        return whole
    folder = os.path.dirname(os.path.abspath(whole))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    name = os.path.basename(part) if os.path.isabs(part) else part
    places = [os.path.join(prefix, name) for prefix in (*filter(None, prefixes), folder, "")]
    for path in [part, *places] if os.path.isabs(part) else places:
        if os.path.isfile(path):
            return path
    raise UnreadableFile(
        f"{os.path.basename(whole)} is a virtual file, and its part {part} is missing; put all of "
        "its parts beside it"
    )


def _require_filter(code: int, name: str, path: str) -> None:
    """Make HDF5 able to decompress with this filter. Importing hdf5plugin registers the usual."""
    if h5py.h5z.filter_avail(code):
        return
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401
    if not h5py.h5z.filter_avail(code):
        raise UnreadableFile(
            f"{os.path.basename(path)} is compressed with the HDF5 filter {code} "
            f"({name.partition(';')[0] or 'unnamed'}), which is not installed. For Blosc and the "
            'other usual ones, run: pip install "yt_tessvel[blosc]", which adds hdf5plugin. '
            "Otherwise decompress the particles and pass them to VelocityField.from_arrays"
        )


def _damaged(path: str, error: Exception) -> UnreadableFile:
    """Return the error for a file that HDF5 fails to read."""
    return UnreadableFile(
        f"HDF5 cannot read {os.path.basename(path)}: {error}. Copy it again, or pass whatever "
        "particles you can read to VelocityField.from_arrays"
    )


def _by_type(header: Any, key: str) -> dict[str, Any]:
    """Return an attribute that has one entry for each particle type, as a mapping."""
    return {f"PartType{i}": value for i, value in enumerate(np.ravel(header.get(key, [])).tolist())}


def _totals(header: dict[str, Any]) -> dict[str, int]:
    """Return the number of particles of each type that the header promises in all files."""
    high, totals = _by_type(header, "NumPart_Total_HighWord"), {}
    for name, low in _by_type(header, "NumPart_Total").items():
        # Some writers put the whole count in the low word and fill the high one as well.
        totals[name] = (
            int(low) if low >= 2**32 else int(low) % 2**32 + (int(high.get(name, 0)) << 32)
        )
    return totals


def attributes(path: str, group: str) -> dict[str, Any]:
    """Return the attributes of an HDF5 group, if any. Arrays of one element become scalars."""
    if not h5py.is_hdf5(path):
        return {}
    with open_hdf5(path) as file:
        values = dict(file[group].attrs) if group in file else {}
    return {key: np.ravel(v)[0] if np.size(v) == 1 else v for key, v in values.items()}
