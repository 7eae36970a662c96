"""The points that ``yt-tessvel at`` reads, from a table or a yt dataset."""

import logging
import re
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from unyt import unyt_array

from .._errors import UnreadableFile, closest, listing
from .._yt.aliases import Lengths, YTDataset
from .._yt.log import info, only_from, warn
from .._yt.snapshot.dataset import open_snapshot
from .._yt.snapshot.formats.halo_finders import finder_units
from .._yt.snapshot.formats.table import format_of
from .._yt.snapshot.physics import check_haloes
from .._yt.snapshot.snapshot import Snapshot
from .._yt.units import arguments as checks
from .._yt.units.frame import Frame
from .._yt.units.names import BOX_UNITS, is_comoving, parse_unit, symbols
from .._yt.units.spelling import unit_name
from .session import open_file
from .tables import Column, Table, read_table

_PLACE = "(particle|halo|group|subhalo)?(pos|position|coord|coordinates?|cen|cent(er|re)|cm|c)"
_AXES = [
    re.compile(rf"{axis}|{_PLACE}[{axis}{n}]|{axis}({_PLACE}|comoving|halo)")
    for n, axis in enumerate("xyz")
]
_ID = re.compile("(halo|group|subhalo|object|particle)?(id|index|identifier)|name")
#: Further names by which a header is known, so that such columns are never taken for x, y and z.
_OTHER = re.compile("ra|dec|v[xyz]|m(ass|vir)")
#: Columns that show a table to be one of haloes, and not of voids or other points.
_OF_HALOES = re.compile(r"halo.*|(log(10)?)?(mass|mhalo|[mr](vir|\d{3}\w*))|vmax")
#: The comments in which Rockstar states its units, for a table that was cut from its output.
_STATED = re.compile(r"Units:.*\b(Positions|Radii) in (.*)")
_HALO_TYPES = ("halos", "Group", "Subhalo")
_ID_FIELDS = ("particle_identifier", "particle_index")


class Catalogue(NamedTuple):
    """The points of a catalogue, and the columns to copy to the output."""

    positions: np.ndarray  # in the snapshot's code_length, for the rows that are present
    radii: Lengths | None  # for the same rows, if each has its own
    is_present: np.ndarray  # whether each row has its coordinates and its radius
    kept: Mapping[str, ArrayLike]  # for all the rows
    are_haloes: bool  # whether the points are known to be, and so must lie on density peaks
    is_from_corner: bool  # whether the file measures from the box's corner, as halo finders do


def points_in(snapshot: Snapshot, arguments: Namespace) -> Catalogue:
    """Return the catalogue in a snapshot's coordinates, checked against it. Collective."""
    found, ds = read_catalogue(snapshot.frame, arguments), snapshot.ds
    if found.is_from_corner and all(ds.periodicity) and (corner := ds.domain_left_edge.d).any():
        info(f"Its positions are measured from the box's corner, at {corner.tolist()} code_length.")
        found = found._replace(positions=found.positions + corner)
    name = str(arguments.catalogue)
    cure = "Check that the files belong together, or give the true unit of a table with --unit"
    if found.are_haloes:
        check_haloes(snapshot, found.positions, name, cure)
    else:
        try:
            with only_from(logging.ERROR):  # other points need not lie on peaks
                check_haloes(snapshot, found.positions, name, cure)
        except ValueError as error:
            warn(f"If the points are haloes, {error}.")
    return found


def read_catalogue(frame: Frame, arguments: Namespace) -> Catalogue:
    """Read the catalogue as a table, or failing that through yt. Collective under MPI."""
    path = arguments.catalogue
    try:
        table, places = _open_table(arguments)
    except (ValueError, FileNotFoundError) as not_a_table:
        if ".fits" in path.suffixes:  # which yt would open as an image
            raise
        try:
            ds = open_file(path)
        except ValueError as not_a_dataset:
            is_binary = isinstance(not_a_table, UnreadableFile)
            raise (not_a_dataset if is_binary or path.is_dir() else not_a_table) from None
        found = _from_dataset(ds, frame, arguments)
    else:
        found = _from_table(table, places, frame, arguments)
    _check_extent(found.positions, frame)
    return found


def _open_table(arguments: Namespace) -> tuple[Table, list[int]]:
    """Return the table, and the places of its three coordinates."""
    named = {Column.of(name).key for name in arguments.columns or () if not name.isdecimal()}
    patterns = (*_AXES, _ID, _OTHER)
    table = read_table(
        arguments.catalogue,
        lambda column: column.key in named or any(p.fullmatch(column.key) for p in patterns),
    )
    if arguments.columns:
        places = [table.find(name) for name in arguments.columns]
        if len(set(places)) < 3:
            raise ValueError("--columns must name three different columns")
        return table, places
    if not table.has_header:
        radius = [table.find(arguments.radius_column[0])] if arguments.radius_column else []
        places = [place for place in table.numeric if place not in radius]
        places = table.numeric if len(table.numeric) == 3 else places
        if len(places) == 4 and len(table) > 2 and table.counts_rows(places[0]):
            first, *places = places
            warn(f"Column {first + 1} is taken to number the rows; if it is x, give --columns.")
        if len(places) == 3:
            return table, places
    matches = [table.matching(axis) for axis in _AXES]
    if any(len(places) != 1 for places in matches):
        raise ValueError(
            f"it is not clear which columns of {table.path} are x, y and z: {table.describe()}. "
            "Give their names, or their numbers from 1, as --columns X Y Z"
        )
    return table, [places[0] for places in matches]


def _from_table(table: Table, places: list[int], frame: Frame, arguments: Namespace) -> Catalogue:
    """Return the points of a table whose coordinates are in the columns at `places`."""
    if arguments.catalogue_type:
        raise ValueError(f"--catalogue-type is for a yt dataset, but {table.path} is a table")
    stated = {match[1]: match[2] for match in map(_STATED.search, table.comments) if match}
    finders = finder_units(table.comments) or {}
    own_units = [column.unit or finders.get(column.name.lower(), "") for column in table.columns]
    headed = [own_units[place] for place in places]
    shared = next(filter(None, headed), stated.get("Positions", ""))
    units = [_unit(arguments.unit, own or shared, frame, "--unit") for own in headed]
    columns = zip(table.numbers(places).T, units, strict=True)
    positions = np.stack([frame.code_length(column, "each coordinate") for column in columns], 1)
    names = ", ".join(table.columns[place].name or str(place + 1) for place in places)
    info(f"Read {len(table):,} points from {table.path}: columns {names}, in {units[0]}.")

    radii, is_present = None, np.isfinite(positions).all(axis=1)
    if arguments.radius_column:
        name, *words = arguments.radius_column
        place = table.find(name)
        own = own_units[place] or stated.get("Radii", "")
        unit = _unit(unit_name(" ".join(words)), own, frame, f"--radius-column {name}")
        numbers = table.numbers([place])[:, 0]
        for row in np.flatnonzero(numbers < 0)[:1]:
            raise table.fault(row, place, "a radius must be at least 0; write nan if there is none")
        is_present &= np.isfinite(numbers)
        radii = numbers[is_present], unit
    _warn_of_missing(is_present, table.path, table.where)
    keep = [table.find(name) for name in arguments.keep or ()] or table.matching(_ID)[:1]
    titles = [table.columns[place].title or f"column_{place + 1}" for place in keep]
    cells = (np.array(column, dtype=object) for column in table.text(keep))
    return Catalogue(
        positions[is_present],
        radii,
        is_present,
        dict(zip(titles, cells, strict=True)),
        are_haloes=bool(finders or table.matching(_OF_HALOES)),
        is_from_corner=bool(finders) and "code_length" not in units,
    )


def _warn_of_missing(is_present: np.ndarray, path: Path, where: Callable[[int], str]) -> None:
    """Say which rows get no values."""
    missing = np.flatnonzero(~is_present)
    if 0 < len(missing) < len(is_present):
        more = f" and {len(missing) - 5:,} more" if len(missing) > 5 else ""
        some = ", ".join(map(where, missing[:5])) + more
        warn(f"{path}, {some}: a coordinate or the radius is missing, so the fields are nan.")


def _unit(given: str | None, headed: str, frame: Frame, option: str) -> str:
    """Return the unit of a column of lengths: that given with `option`, else the header's.

    A header's "Mpc/h" is proper to yt, but comoving to most who write it.
    """
    stated, model = unit_name(headed), frame.cosmology
    if given:
        if stated and stated.replace("pccm", "pc") != given.replace("pccm", "pc"):
            warn(f'Using "{given}" as given with {option}, though the table says "{headed}".')
    elif not stated:
        if frame.units_known:
            raise ValueError(
                f"the table gives no unit for its lengths; give one, as {option} "
                f"{frame.natural_unit()}, or {option} code_length for the snapshot's own"
            )
        return "code_length"
    unit = given or stated
    parsed = parse_unit(unit, model, "the catalogue")
    is_proper = not (is_comoving(parsed) or symbols(parsed) & BOX_UNITS)
    if model and abs(model.redshift) > 1e-6 and is_proper:
        comoving = f"{option} {unit.replace('pc', 'pccm')}"
        if given:
            warn(f'"{unit}" is a proper length; if the catalogue is comoving, give {comoving}.')
        elif not re.search("proper|physical|p[kM]pc", headed):
            raise ValueError(
                f'the table has lengths in "{headed}", which at z = {model.redshift:.4g} may be '
                f"comoving or proper; give {comoving} if they are comoving, else {option} {unit}"
            )
    return unit


def _from_dataset(ds: YTDataset, frame: Frame, arguments: Namespace) -> Catalogue:
    """Return the haloes or particles of a yt dataset."""
    name, *words = arguments.radius_column or [None]
    if arguments.columns or arguments.unit or words:
        raise ValueError(
            f"{arguments.catalogue} is a yt dataset, which has its own positions and units; leave "
            "out --columns, --unit and any unit of --radius-column"
        )
    kind, data = _halo_type(ds, arguments.catalogue_type), ds.all_data()
    fields = [field for owner, field in ds.derived_field_list if owner == kind]

    def read(field: str) -> unyt_array:
        if field not in fields:
            raise ValueError(
                f'"{kind}" in {arguments.catalogue} has no field "{field}"; the closest are '
                f"{closest(field, fields)}"
            )
        return data[kind, field]

    positions, radii = read("particle_position"), None if name is None else read(name)
    is_present = np.isfinite(positions.d).all(axis=1) & (radii is None or np.isfinite(radii.d))
    _warn_of_missing(is_present, arguments.catalogue, lambda row: f"row {row + 1}")
    info(f'Read {len(positions):,} points of type "{kind}" from {arguments.catalogue}.')
    ids = [field for field in _ID_FIELDS if field in fields]
    kept = {field: _as_column(read(field), field) for field in arguments.keep or ids[:1]}
    for field, column in kept.items():
        if _has_lost_digits(field, column):
            kept[field] = _exact_ids(ds, kind, field, column, positions)
    are_haloes = format_of(ds).is_catalogue
    return Catalogue(
        checks.points(frame, positions[is_present]),
        None if radii is None else radii[is_present],
        is_present,
        kept,
        are_haloes=are_haloes,
        is_from_corner=are_haloes and kind == "halos" and not ds.domain_left_edge.d.any(),
    )


def _has_lost_digits(field: str, column: np.ndarray) -> bool:
    """Return whether a field holds IDs that are too large for the floats in which yt gives them."""
    is_id = field in _ID_FIELDS or re.search("ID|Id|(^|_)id$|host", field)
    return bool(is_id and column.dtype.kind == "f" and (np.abs(column) >= 2**53).any())


def _exact_ids(
    ds: YTDataset, kind: str, field: str, rounded: np.ndarray, positions: unyt_array
) -> np.ndarray:
    """Return the IDs that yt has rounded to floats, with all their 64 bits and in yt's order."""

    def order(ids: np.ndarray, x: np.ndarray) -> np.ndarray:
        x = (x - ds.domain_left_edge.d) / ds.domain_width.d % 1  # yt may have wrapped them
        return np.lexsort([*x.astype(np.float32).T, ids.astype(float)])

    if field in _ID_FIELDS:
        with only_from(logging.ERROR):
            chunks = list(open_snapshot(ds, kind).chunks(["position", "id"]))
        ids, x = (np.concatenate([chunk[key] for chunk in chunks]) for key in ("id", "position"))
        if len(ids) == len(rounded):
            exact = np.empty_like(ids)
            exact[order(rounded, positions.to_value("code_length"))] = ids[order(ids, x)]
            if (exact.astype(float) == rounded).all():
                return exact
    raise ValueError(
        f'yt rounds "{field}" in {ds}, whose integers have more than 53 bits; choose other fields '
        "with --keep, and match the rows by their order"
    )


def _halo_type(ds: YTDataset, given: str | None) -> str:
    """Return the type of particle to take: the one given, else the haloes, else the only one."""
    types = sorted({kind for kind, name in ds.derived_field_list if name == "particle_position"})
    stored = [kind for kind in ds.particle_types_raw if kind in types]
    usual = [kind for kind in _HALO_TYPES if kind in stored] or stored * (len(stored) == 1)
    if given in types or (given is None and usual):
        return given or usual[0]
    if not types:
        raise ValueError(f"{ds} holds no haloes or particles to take as points")
    raise ValueError(f"choose the points in {ds} with --catalogue-type: one of {listing(types)}")


def _as_column(values: unyt_array, name: str) -> np.ndarray:
    """Return a field in a unit that needs no dataset, or as integers if it holds IDs."""
    if values.ndim != 1:
        raise ValueError(f'"{name}" has {values.shape[1]} components; --keep takes one at a time')
    if values.units.is_dimensionless:
        is_whole = (
            values.dtype.kind == "f" and ((values.d % 1 == 0) & (abs(values.d) < 2**53)).all()
        )
        return values.d.astype(np.int64) if is_whole else values.d
    return values.in_cgs() if "code_" in str(values.units) else values


def _check_extent(positions: np.ndarray, frame: Frame) -> None:
    """Warn if the points' extent suggests that they are in another unit than was said."""
    if not len(positions):
        raise ValueError("the catalogue holds no points with all their coordinates")
    farthest = (np.abs(positions - frame.left) / frame.box.sides).max()
    if farthest > 2 or (len(positions) > 10 and farthest < 2e-3):
        warn(
            f"The catalogue's points reach {farthest:.3g} times the side of the snapshot's box "
            "from its corner. Is their unit right?"
        )
