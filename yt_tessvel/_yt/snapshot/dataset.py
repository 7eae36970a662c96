"""A snapshot that reads from a yt dataset, in corrected units."""

import math
import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from yt.data_objects.data_containers import YTDataContainer
from yt.data_objects.static_output import Dataset
from yt.data_objects.time_series import DatasetSeries
from yt.geometry.particle_geometry_handler import ParticleIndex

from ..._errors import listing
from ..._estimators.box import Box
from ..._estimators.particles.source import Chunk, Tally
from ..log import info, warn_once
from ..units.cosmology import KPC_CM, MPC_CM
from ..units.frame import Frame
from ..units.names import DatasetLengths
from . import boundaries, particle_types
from .box import frame_fields, wrap
from .convention import Convention
from .field_units import field_unit
from .frontends import files_of, frontend_of
from .index import build_index
from .loading import load_snapshot
from .options import hubble_rate, periodic_flags
from .reader import Reader
from .report import report_units
from .snapshot import STANDARD_COLUMNS, Snapshot

# Neutrinos hold less mass than this fraction of the dark matter's, and a zoom's outskirts more.
_ZOOM_MASS = 0.25


def open_snapshot(
    source: Any, particle_type: str | None = None, *, hubble: Any = None, periodic: Any = None
) -> Snapshot:
    """The particles of a file, a dataset or a 3-D container. Collective under MPI."""
    if isinstance(source, str | os.PathLike):
        source = load_snapshot(source)
    return DatasetSnapshot(source, particle_type, hubble, periodic)


def _dataset_of(source: Any) -> Any:
    """The dataset behind a source, which must be 3-D and Cartesian."""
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
    proxy: Any = source if isinstance(source, Dataset) else source.ds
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
    """The particles of one type in a yt dataset, or in a region of one."""

    def __init__(self, source: Any, particle_type: str | None, hubble: Any, periodic: Any) -> None:
        self.ds = ds = _dataset_of(source)
        self.name = str(ds) if hasattr(ds, "stream_handler") else ds.basename
        flags = None if periodic is None else periodic_flags(periodic)
        self._frontend = frontend = frontend_of(ds)
        if frontend.require_complete:
            frontend.require_complete(ds)
        self._files = files_of(ds, frontend)
        if self._files is None:
            build_index(ds)

        self._reader = reader = self._choose_particles(particle_type)
        self.particle_type, self.selection = reader.ptype.name, str(reader.ptype)
        self.has_ids, self.has_masses = reader.has("id"), reader.has("mass")

        self._yt_units = reader.units()
        self._found = found = Convention.from_yt(ds, reader.ptype.stored, self._yt_units)
        if frontend.convention:
            frontend.convention(ds, found)
        if not math.isfinite(found.units.velocity):
            raise ValueError(
                f"yt gives the velocities of {self.name} no unit; pass its particles to "
                "VelocityField.from_arrays"
            )
        rate = hubble_rate(hubble, found.cosmology, found.hubble)
        report_units(ds, self.name, found, self._yt_units)
        self._report_choice(by_default=particle_type is None)

        loaded = boundaries.loaded_region(reader, found, flags)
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
        if found.doubt_if_periodic and any(self.frame.periodic):
            warn_once(ds, found.doubt_if_periodic)

    @cached_property
    def is_gas(self) -> bool:
        """Whether any particles are gas or formed from it. A mixed type is read to tell."""
        ptype, frontend = self._reader.ptype, self._frontend
        if set(ptype.members) & set(frontend.gas_types):
            return True
        mark = None if ptype.mark else particle_types.stored_mark(self.ds, frontend)
        if mark is None or (ptype.stored, mark.field) not in self.ds.field_info:
            return False
        kinds = (chunk[mark.field] for chunk in self.chunks([mark.field]))
        return not all(np.isin(values, mark.values).all() for values in kinds)

    def count_hint(self) -> int | None:
        if self._reader.ptype.is_partial or not self._region.is_whole:
            return None
        return self._stored_count()

    def field_unit(self, name: str) -> tuple[str, float]:
        """Check that a further field can be averaged, and give its corrected unit."""
        if name in STANDARD_COLUMNS:
            raise ValueError(
                f'"{name}" is a column, not a field; use a name such as "particle_mass"'
            )
        self._reader.require_scalar(name)
        return field_unit(self.ds, self._reader.ptype, name, self._found, self._yt_units)

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        """Yield the particles of the region, wrapped into the box along axes that were opened."""
        region = self._region
        opened = region.simulation.periodic & ~Box.of(0, 1, self.frame.periodic).periodic
        for chunk in self._reader.chunks(columns, share, None if region.is_whole else region):
            if "position" in chunk and region.is_whole:
                wrap(chunk["position"], region.box.left, region.box.sides, opened)
            yield chunk

    def check(self, tally: Tally) -> None:
        """Also refuse fewer particles than the header promises, and doubt an absurd mass."""
        promised = self.count_hint()
        if promised is not None and tally.count < promised:
            raise ValueError(
                f"{self.name} is incomplete: its header promises {promised} {self.selection} "
                f"particles, and {tally.count} were read. Copy its files again"
            )
        super().check(tally)
        if not self._region.is_whole:
            stored = None if self._reader.ptype.is_partial else self._stored_count()
            rest = "the rest" if stored is None else f"the other {stored - tally.count}"
            info(f"{tally.count} particles lie in the region or bounding box; {rest} are left out.")
        if self.has_masses and not self._frontend.is_catalogue:
            self._check_mass(tally)

    def _choose_particles(self, name: str | None) -> Reader:
        """A reader of the named type, or of the dark matter, or failing that of all."""
        ds, frontend, files = self.ds, self._frontend, self._files
        if name is None:
            reader = Reader(ds, particle_types.default(ds, files, frontend), frontend, files)
            mark = reader.ptype.mark
            if mark is None or next(reader.chunks([mark.field]), None) is not None:
                return reader
            name = "all"
        return Reader(ds, particle_types.named(ds, files, name), frontend, files)

    def _stored_count(self) -> int | None:
        """The number of particles of the chosen types on disk, if the headers state it."""
        members = self._reader.ptype.members
        if self._files:
            return self._files.count(members)
        if self._frontend.counts:
            counts = self._frontend.counts(self.ds)
        elif isinstance(self.ds.index, ParticleIndex):
            counts = self.ds.particle_type_counts
        else:
            return None
        return sum(int(counts[member]) for member in members)

    def _time(self) -> float:
        """The time of the snapshot in seconds: the age of its universe, if it has one."""
        found = self._found
        if found.cosmology and math.isfinite(age := found.cosmology.age):
            return age
        if found.time_s is not None:
            return float(found.time_s)
        return float(self.ds.current_time.to_value("s"))

    def _left_out(self) -> list[str]:
        """The types on disk that are not chosen."""
        members = self._reader.ptype.members
        return [
            name for name in particle_types.raw_types(self.ds, self._files) if name not in members
        ]

    def _report_choice(self, by_default: bool) -> None:
        """Log which particles are used, and warn if the default leaves out a zoom's outskirts."""
        ptype, left_out = self._reader.ptype, self._left_out()
        kind = "haloes" if self._frontend.is_catalogue else "dark matter"
        why = "" if not by_default else " (no dark matter is marked)"
        if by_default and ptype.name != "all":
            why = f" (the {kind})"
        others = f", not {listing(left_out)}" if left_out else ""
        info(f'Using the particles of type "{ptype}"{why}{others}. Choose with particle_type=.')
        heavy = [name for name in left_out if name in self._frontend.zoom_types]
        if by_default and heavy and self._found.cosmology and not self._are_light(heavy):
            warn_once(
                self.ds,
                f"{self.name} looks like a zoom: {listing(heavy)} may hold its heavier dark "
                f'matter. Values mean little away from "{ptype}"; to cover the box, give a '
                "ParticleUnion of these types as particle_type=.",
            )

    def _are_light(self, types: list[str]) -> bool:
        """Whether these types hold only a small part of the mass, as neutrinos do."""
        if self._files is None:
            return False
        theirs, ours = (
            self._files.mass(t, roughly=True) for t in (types, self._reader.ptype.members)
        )
        return theirs is not None and ours is not None and theirs < _ZOOM_MASS * ours

    def _check_mass(self, tally: Tally) -> None:
        """Warn of a mean density so far off that Mpc and kpc must have been confused."""
        found = self._found
        if found.box is None or not math.isfinite(found.units.mass):
            return
        ratio = self._mass_over_cosmic(tally, found.box.sides)
        ptype = self._reader.ptype
        holds_most = self._region.is_whole and self._region.box.periodic.all() and not ptype.filters
        holds_most &= not any(
            name in self._frontend.zoom_types + self._frontend.default_types
            for name in self._left_out()
        )
        # A subset can be light for good reasons, but never heavy.
        if ratio is None or not (ratio > 100 or (ratio < 1e-6 and holds_most)):
            return
        unit, cm = ("Mpccm/h", MPC_CM) if ratio > 1 else ("kpccm/h", KPC_CM)
        warn_once(
            self.ds,
            f"The mass in {self.name} is {ratio:.2g} times Omega_m rho_crit V, so its length unit, "
            f"taken as {self.frame.describe(1.0)}, is probably wrong, and every gradient with it. "
            f"If the unit is {unit}, load it with {found.length_cure.format(unit=unit, cm=cm)}.",
        )
