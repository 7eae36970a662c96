"""A snapshot that reads from a yt dataset, in corrected units."""

import copy
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
from yt.data_objects.data_containers import YTDataContainer
from yt.data_objects.static_output import Dataset
from yt.data_objects.time_series import DatasetSeries
from yt.geometry.particle_geometry_handler import ParticleIndex

from ..._errors import UnreadableFile, listing, option
from ..._estimators.box import Box
from ..._estimators.particles.source import Chunk, Tally
from ..aliases import PathName, QuantityLike, YTContainer, YTDataset
from ..compat.reading import is_forced_periodic, stored_paths
from ..log import info, warn_once
from ..units.cosmology import MPC_CM
from ..units.frame import Frame
from ..units.names import DatasetLengths, in_cgs
from . import boundaries, particle_types
from .arrays import held_in_memory
from .convention import (
    Convention,
    Units,
    check_length_prefix,
    code_units,
    report_units,
    settle,
    wrong_length_factor,
)
from .files import ReadPiece, Stamps, build_index, file_stamps, require_unchanged
from .formats.table import files_of, format_of
from .loading import load_snapshot, reopener
from .particle_types import ParticleType
from .region import Region, wrap
from .snapshot import (
    CHUNK_ROWS,
    STANDARD_COLUMNS,
    Periodic,
    Snapshot,
    extent,
    frame_fields,
    hubble_rate,
    periodic_flags,
)
from .through_yt import CHOSEN, YtPieces, column_unit, field_unit, find_fields, stored_fields

# Neutrinos hold less mass than this fraction of the dark matter's, and a zoom's outskirts more.
_ZOOM_MASS = 0.25


def open_snapshot(
    source: PathName | YTDataset | YTContainer,
    particle_type: str | None = None,
    *,
    hubble: QuantityLike | None = None,
    periodic: Periodic | None = None,
) -> Snapshot:
    """Return the particles of a file, a dataset or a 3-D container. Collective under MPI."""
    if isinstance(source, str | os.PathLike):
        source = load_snapshot(source)
    return DatasetSnapshot(source, particle_type, hubble, periodic)


def _reopened(reopen: Callable[[], YTDataset], stamps: Stamps, *arguments: Any) -> Snapshot:
    """Return a snapshot that was pickled, if its files are as they were."""
    require_unchanged(stamps)
    return DatasetSnapshot(reopen(), *arguments)


def _dataset_of(source: YTDataset | YTContainer) -> YTDataset:
    """Return the dataset behind a source, which must be 3-D and Cartesian."""
    if isinstance(source, DatasetSeries):
        raise TypeError(
            "the source must be one dataset, not a DatasetSeries: loop with `for ds in series`"
        )
    if not isinstance(source, Dataset | YTDataContainer):
        raise TypeError(
            f"the source must be a path, a yt dataset or a data container, got "
            f"{type(source).__name__}; for arrays, use VelocityField.from_arrays"
        )
    # A container holds a weak proxy; a bound method leads to the dataset itself.
    proxy: YTDataset = source if isinstance(source, Dataset) else source.ds
    ds = proxy.all_data.__self__
    if ds.dimensionality != 3:
        raise ValueError(f"{ds} is {ds.dimensionality}-D; a velocity gradient needs 3-D data")
    if str(ds.geometry) != "cartesian":
        raise ValueError(
            f"{ds} has {ds.geometry} coordinates, and only Cartesian ones are supported; convert "
            "its particles and use VelocityField.from_arrays"
        )
    return ds


class DatasetSnapshot(Snapshot):
    """The particles of one type in a yt dataset, or in a region of one.

    Where the format has a direct reader, the standard columns of whole types come from that, and
    yt builds its index only for particle filters and further fields. Nothing stays in yt's caches.
    """

    def __init__(
        self,
        source: YTDataset | YTContainer,
        particle_type: str | None,
        hubble: QuantityLike | None,
        periodic: Periodic | None,
    ) -> None:
        """Choose the particles, and settle their units, cosmology and box."""
        self.ds = ds = _dataset_of(source)
        self.name = str(ds) if hasattr(ds, "stream_handler") else ds.basename
        flags = None if periodic is None else periodic_flags(periodic)
        self._format = fmt = format_of(ds)
        if fmt.require_complete:
            fmt.require_complete(ds)
        self._files = files_of(ds, fmt)
        if self._files is None:
            build_index(ds)
        self._stamps = self._files.stamps if self._files else file_stamps(stored_paths(ds))
        self._stamps = self._stamps | getattr(ds, "stamps", {})  # from when it was loaded
        require_unchanged(self._stamps)
        self._arguments = (particle_type, hubble, periodic)
        self._is_container = not isinstance(source, Dataset)
        self._field_units: dict[str, tuple[str, float]] = {}

        self._choose_particles(particle_type)
        self.particle_type, self.selection = self._ptype.name, str(self._ptype)
        self.has_ids, self.has_masses = self._has("id"), self._has("mass")

        self._yt_units = self._units_in_yt()
        self._found = found = Convention.from_yt(ds, self._ptype.stored, self._yt_units)
        settle(ds, fmt, found)
        if not math.isfinite(found.units.velocity):
            raise UnreadableFile(
                f"yt gives the velocities of {self.name} no unit; pass its particles to "
                "VelocityField.from_arrays"
            )
        rate = hubble_rate(hubble, found.cosmology, found.hubble)
        report_units(ds, self.name, found, self._yt_units)
        self._report_choice(by_default=particle_type is None)

        # Haloes may leave any part of their box empty.
        filling = None if fmt.is_catalogue else self._files
        loaded = boundaries.loaded_region(ds, filling, self._extent, found, flags)
        self.sources = found.sources | {
            "hubble": found.sources["cosmology"] if hubble is None else "user"
        }
        self._region = loaded if isinstance(source, Dataset) else loaded.within(source)
        self.frame = Frame(
            **frame_fields(boundaries.with_users_flags(self._region, found, flags)),
            length_cm=float(found.units.length),
            velocity_cm_s=float(found.units.velocity),
            mass_g=float(found.units.mass) if math.isfinite(found.units.mass) else 1.0,
            time_s=self._time(),
            cosmology=found.cosmology,
            hubble=rate,
            unitary=float(loaded.box.sides.max()),
            units_known=found.units_known,
            yt_lengths=DatasetLengths.of(ds.unit_registry),
        )
        is_untested = not self.has_masses or self.sources["box"] == "assumed"
        is_guessed = filling and found.units_known and self.sources["length"] == "assumed"
        if found.cosmology and is_guessed and is_untested:
            warn_once(
                ds,
                f"{self.name} states no unit of length, and its mass cannot confirm the assumed "
                f"{self.frame.describe(1.0)}. If it is Mpccm/h, load it with "
                f"{found.length_cure.format(unit='Mpccm/h', cm=MPC_CM)}.",
            )
        if found.doubt_if_periodic and any(self.frame.periodic):
            warn_once(ds, found.doubt_if_periodic)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the way to open the files again if there is one, and otherwise the particles."""
        ptype, reopen = self._ptype, reopener(self.ds)
        is_custom = ptype.filters or (ptype.name not in ("all", "nbody", *ptype.members))
        if reopen and not (is_custom or self._is_container or is_forced_periodic(self.ds)):
            return _reopened, (reopen, self._stamps, *self._arguments)
        return copy.copy, (held_in_memory(self, self._field_units),)

    @cached_property
    def is_gas(self) -> bool:
        """Whether any particles are gas or formed from it. A mixed type is read to tell."""
        ptype, fmt = self._ptype, self._format
        if set(ptype.members) & set(fmt.gas_types):
            return True
        mark = None if ptype.mark else particle_types.stored_mark(self.ds, fmt)
        if mark is None or (ptype.stored, mark.field) not in self.ds.field_info:
            return False
        kinds = (chunk[mark.field] for chunk in self.chunks([mark.field]))
        return not all(np.isin(values, mark.values).all() for values in kinds)

    def count_hint(self) -> int | None:
        if self._ptype.is_partial or not self._region.is_whole:
            return None
        return self._stored_count()

    def field_unit(self, name: str) -> tuple[str, float]:
        """Check that a further field can be averaged, and give its corrected unit."""
        if name in STANDARD_COLUMNS:
            raise ValueError(
                f'"{name}" is a column, not a field; use a name such as "particle_mass"'
            )
        through_yt = self._yt_pieces()
        stored_fields(self.ds, self._ptype.stored, name)
        through_yt.require_in_step(name)
        first = next(self._stored_chunks([name]), None)
        if first is not None and first[name].ndim != 1:
            raise ValueError(
                f'"{name}" has {first[name][0].size} components, and only scalar fields can be '
                'averaged; use one component, such as "particle_velocity_x"'
            )
        unit = field_unit(self.ds, self._ptype, name, self._found, self._yt_units)
        return self._field_units.setdefault(name, unit)

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        """Yield the particles of the region, wrapped into the box along axes that were opened."""
        region = self._region
        opened = region.simulation.periodic & ~Box.of(0, 1, self.frame.periodic).periodic
        for chunk in self._stored_chunks(columns, share, None if region.is_whole else region):
            if "position" in chunk and region.is_whole:
                wrap(chunk["position"], region.box.left, region.box.sides, opened)
            yield chunk

    def reading_ahead(self) -> AbstractContextManager[None]:
        if self._files is None or self._ptype.is_partial:
            return super().reading_ahead()
        return self._files.reading_ahead(self._ptype.members)

    def check(self, tally: Tally) -> None:
        """Also refuse fewer particles than the header promises, and check their mass."""
        promised = self.count_hint()
        if promised is not None and tally.count < promised:
            raise UnreadableFile(
                f"{self.name} is incomplete: its header promises {promised} {self.selection} "
                f"particles, and {tally.count} were read. Copy its files again"
            )
        super().check(tally)
        if not self._region.is_whole:
            stored = None if self._ptype.is_partial else self._stored_count()
            rest = "the rest" if stored is None else f"the other {stored - tally.count}"
            info(f"{tally.count} particles lie in the region or bounding box; {rest} are left out.")
        if self.has_masses:
            self._check_mass(tally)

    def _choose_particles(self, name: str | None) -> None:
        """Take the named type, or by default the dark matter, or failing that all particles."""
        ds, files = self.ds, self._files
        self._through_yt: YtPieces | None = None
        if name is None:
            self._ptype = particle_types.default(ds, files, self._format)
        else:
            self._ptype = particle_types.named(ds, files, name)
        if files is None or self._ptype.is_partial:
            self._yt_pieces()
        if (mark := self._ptype.mark) and next(self._stored_chunks([mark.field]), None) is None:
            self._choose_particles("all")

    def _yt_pieces(self) -> YtPieces:
        """Return the reader that uses yt's fields. The first call is collective under MPI."""
        if self._through_yt is None:
            self._through_yt = YtPieces(self.ds, self._ptype, self._format, self._files)
        return self._through_yt

    def _has(self, column: str, ptype: ParticleType | None = None) -> bool:
        """Return whether the particles, or those of another type, have a standard column."""
        ptype = ptype or self._ptype
        if self._files:
            return all(column in self._files.columns[member] for member in ptype.members)
        return find_fields(self.ds, ptype.stored, column) is not None

    def _units_in_yt(self) -> Units:
        """Return the units that yt gives the columns, with NaN where it gives none."""
        ds, ptype = self.ds, self._ptype
        if not self._has("velocity"):
            types = (
                particle_types.named(ds, self._files, name)
                for name in particle_types.all_types(ds, self._files)
            )
            others = [other.name for other in types if self._has("velocity", other)]
            choice = f"give {option('particle_type')} one of {listing(others)}"
            cure = choice if others else "no type has any"
            if hasattr(ds, "catalogue"):
                cure = ds.catalogue.velocity_cure or cure
            raise ValueError(f'the "{ptype.stored}" particles of {ds} have no velocities; {cure}')
        if self._files:
            return code_units(ds)._replace(**({} if self._has("mass") else {"mass": np.nan}))
        sizes = []
        for column in ("position", "velocity", "mass"):
            unit = self._has(column) and column_unit(ds, ptype.members, ptype.stored, column)
            sizes.append(np.nan if unit is False or unit.is_dimensionless else in_cgs(unit))
        return Units(*sizes)

    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and greatest finite coordinates along each axis."""
        if self._files and not self._ptype.is_partial:
            return self._files.extent(self._ptype.members)
        return extent(chunk["position"] for chunk in self._stored_chunks(["position"]))

    def _stored_chunks(
        self, columns: Sequence[str], share: tuple[int, int] = (0, 1), region: Region | None = None
    ) -> Iterator[Chunk]:
        """Yield a rank's share of the particles in a region, or of all as they are stored."""
        require_unchanged(self._stamps)
        if self._files and not self._ptype.is_partial and set(columns) <= set(STANDARD_COLUMNS):
            pieces = self._files.pieces(self._ptype.members, share)
        else:
            pieces = self._yt_pieces().pieces(share)
        for number, read in pieces:
            values = self._read_piece(read, number, list(dict.fromkeys(columns)), region)
            for start in range(0, len(next(iter(values.values()), ())), CHUNK_ROWS):
                yield {name: array[start : start + CHUNK_ROWS] for name, array in values.items()}
        require_unchanged(self._stamps)

    def _read_piece(
        self, read: ReadPiece, number: int, columns: list[str], region: Region | None
    ) -> Chunk:
        """Return the chosen particles of one piece, with stand-ins for missing masses and IDs."""
        values, keep = {}, None
        if region is not None:  # most pieces then need no more than their positions
            values = read(["position"])
            keep = region.select(values["position"])
            if not keep.any():
                return {}
        absent = [name for name in columns if name in ("mass", "id") and not self._has(name)]
        wanted = [name for name in columns if name not in absent] or ["position"]
        values |= read([name for name in wanted if name not in values])
        sizes = {len(array) for array in values.values()}
        if len(sizes) > 1:
            raise UnreadableFile(f"the fields of {self.ds} differ in length; is a file truncated?")
        if not (size := sizes.pop()):
            return {}
        if "mass" in absent:
            values["mass"] = np.ones(size)
        if "id" in absent:
            values["id"] = (number << 32) + np.arange(size, dtype=np.int64)
        if self._ptype.is_partial:
            chosen = read([CHOSEN])[CHOSEN]
            keep = chosen if keep is None else keep & chosen
        return {name: values[name] if keep is None else values[name][keep] for name in columns}

    def _stored_count(self) -> int | None:
        """Return the number of particles of the chosen types on disk, if the headers state it."""
        members = self._ptype.members
        if self._files:
            return self._files.count(members)
        if self._format.counts:
            counts = self._format.counts(self.ds)
        elif isinstance(self.ds.index, ParticleIndex):
            counts = self.ds.particle_type_counts
        else:
            return None
        return sum(int(counts[member]) for member in members)

    def _time(self) -> float:
        """Return the snapshot's time in seconds: the age of its universe, if it has one."""
        found = self._found
        if found.cosmology and math.isfinite(age := found.cosmology.age):
            return age
        if found.time_s is not None:
            return float(found.time_s)
        return float(self.ds.current_time.to_value("s"))

    def _left_out(self) -> list[str]:
        """Return the types on disk that are not chosen."""
        members = self._ptype.members
        return [
            name for name in particle_types.raw_types(self.ds, self._files) if name not in members
        ]

    def _report_choice(self, by_default: bool) -> None:
        """Log which particles are used, and warn if the default leaves out a zoom's outskirts."""
        ptype, left_out = self._ptype, self._left_out()
        kind = "haloes" if self._format.is_catalogue else "dark matter"
        why = "" if not by_default else " (no dark matter is marked)"
        if by_default and ptype.name != "all":
            why = f" (the {kind})"
        others = f", not {listing(left_out)}" if left_out else ""
        choice = option("particle_type")
        info(f'Using the particles of type "{ptype}"{why}{others}. Choose with {choice}.')
        dark_types = self._format.default_types + self._format.zoom_types
        absent = [name for name in getattr(self._files, "absent", ()) if name in dark_types]
        if absent and (by_default or ptype.name in ("all", "nbody")):
            warn_once(
                self.ds,
                f"The header of {self.name} counts particles of {listing(absent)}, but its files "
                f'have none. Only "{ptype}" is used.',
            )
        heavy = [name for name in left_out if name in self._format.zoom_types]
        if by_default and heavy and self._found.cosmology and not self._are_light(heavy):
            warn_once(
                self.ds,
                f"{self.name} looks like a zoom: {listing(heavy)} may hold its heavier dark "
                f'matter. Values mean little away from "{ptype}"; to cover the box, give a '
                f"ParticleUnion of these types as {choice}.",
            )

    def _are_light(self, types: list[str]) -> bool:
        """Return whether these types hold only a small part of the mass, as neutrinos do."""
        if self._files is None:
            return False
        theirs, ours = (self._files.mass(t, roughly=True) for t in (types, self._ptype.members))
        return theirs is not None and ours is not None and theirs < _ZOOM_MASS * ours

    def _check_mass(self, tally: Tally) -> None:
        """Compare the mass in the box with Ω_m ρ_crit V, which shows a wrong unit of length."""
        found, files, left_out = self._found, self._files, self._left_out()
        ratio = found.box and self._mass_over_cosmic(tally, found.box.sides)
        if not (ratio and math.isfinite(found.units.mass)):
            return
        is_whole = self._region.is_whole and all(self._region.box.periodic)
        is_whole = is_whole and not self._ptype.filters
        if self._format.is_catalogue:
            if self.sources["length"] == "assumed" and is_whole:
                check_length_prefix(self.ds, found, self.frame, ratio, may_be_light=False)
            return
        missing = [*left_out, *(files.absent if files else ())]
        heavy_types = self._format.zoom_types + self._format.default_types
        is_subset = not is_whole or any(name in heavy_types for name in missing)
        check_length_prefix(self.ds, found, self.frame, ratio, may_be_light=is_subset)
        if not (is_whole and files):
            return
        for roughly in (True, False):  # all the other types' masses are read only to be sure
            others = files.mass(left_out, roughly=roughly) or 0
            fault = wrong_length_factor(self.name, found, ratio * (1 + others / tally.mass))
            if fault is None:
                return
        raise UnreadableFile(str(fault), path=self.ds.parameter_filename, needs_arguments=True)
