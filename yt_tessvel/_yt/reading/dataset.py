"""A snapshot that reads from a yt dataset, in corrected units."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

from yt.data_objects.data_containers import YTDataContainer
from yt.data_objects.static_output import Dataset
from yt.data_objects.time_series import DatasetSeries
from yt.geometry.particle_geometry_handler import ParticleIndex

from ..frame import KPC_CM, MPC_CM, Frame, in_cgs
from ..units import DatasetLengths
from . import boundaries, particle_types
from .box import Box, wrap
from .columns import column_unit, stored_fields
from .convention import Convention, Units, cosmology_from_yt
from .field_units import field_unit
from .frontends import Frontend, frontend_of
from .loading import load_snapshot
from .messages import info, listing, warn_once
from .options import hubble_rate, periodic_flags
from .reader import Reader
from .report import report_units
from .snapshot import STANDARD_COLUMNS, Chunk, Snapshot, Tally


def open_snapshot(
    source: Any, particle_type: str | None = None, *, hubble: Any = None, periodic: Any = None
) -> Snapshot:
    """The particles of a dataset or a 3-D container. Collective under MPI, as `ds.index` is."""
    return DatasetSnapshot(source, particle_type, hubble, periodic)


def _dataset_of(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        source = load_snapshot(source)
    if isinstance(source, DatasetSeries):
        raise TypeError(
            "the source must be one dataset, not a DatasetSeries: loop with `for ds in series`"
        )
    if not isinstance(source, Dataset | YTDataContainer):
        raise TypeError(
            f"the source must be a yt dataset or data container, got {type(source).__name__}; "
            "for arrays, use VelocityField.from_arrays"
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


def _build_index(ds: Any, frontend: Frontend) -> None:
    """This is collective, so it is done now and not while reading."""
    try:
        if frontend.require_complete:
            frontend.require_complete(ds)
        ds.index  # noqa: B018
    except ZeroDivisionError as error:
        if (ds.domain_width.d != 0).all():
            raise
        raise ValueError(
            f"the particles of {ds} lie in one plane; a velocity gradient needs 3-D data"
        ) from error


class DatasetSnapshot(Snapshot):
    def __init__(self, source: Any, particle_type: str | None, hubble: Any, periodic: Any) -> None:
        self.ds = ds = _dataset_of(source)
        self.name = str(ds) if hasattr(ds, "stream_handler") else ds.basename
        flags = None if periodic is None else periodic_flags(periodic)
        self._frontend = frontend = frontend_of(ds)
        _build_index(ds, frontend)

        self._reader = reader = self._choose_particles(particle_type)
        self.particle_type, self.selection = reader.ptype.name, str(reader.ptype)
        self.has_ids, self.has_masses = reader.has("id"), reader.has("mass")

        self._yt_units = self._units_from_yt()
        self._found = found = Convention(
            reader.ptype.stored,
            self._yt_units,
            cosmology_from_yt(ds),
            Box.of_domain(ds, ds._periodicity),
        )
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
            **boundaries.with_users_flags(self._region, found, flags).frame_fields(),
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

    def count_hint(self) -> int | None:
        if self._reader.ptype.is_partial or not self._region.is_whole:
            return None
        return self._stored_count()

    def field_unit(self, name: str) -> tuple[str, float]:
        if name in STANDARD_COLUMNS:
            raise ValueError(
                f'"{name}" is a column, not a field; use a name such as "particle_mass"'
            )
        stored_fields(self.ds, self._reader.ptype.stored, name)
        self._reader.require_in_step(name)
        first = next(self._reader.chunks([name]), None)
        if first is not None and first[name].ndim != 1:
            raise ValueError(
                f'"{name}" has {first[name][0].size} components, and only scalar fields can be '
                'averaged; use one component, such as "particle_velocity_x"'
            )
        return field_unit(self.ds, self._reader.ptype, name, self._found, self._yt_units)

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        region = self._region
        opened = region.simulation.periodic & ~Box.of(0, 1, self.frame.periodic).periodic
        for chunk in self._reader.chunks(columns, share, None if region.is_whole else region):
            if "position" in chunk and region.is_whole:
                wrap(chunk["position"], region.box.left, region.box.sides, opened)
            yield chunk

    def check(self, tally: Tally) -> None:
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
        ds, frontend = self.ds, self._frontend
        if name is not None:
            return Reader(ds, particle_types.named(ds, name), frontend)
        reader = Reader(ds, particle_types.default(ds, frontend), frontend)
        if (mark := reader.ptype.mark) and next(reader.chunks([mark.field]), None) is None:
            return Reader(ds, particle_types.named(ds, "all"), frontend)
        return reader

    def _stored_count(self) -> int | None:
        if self._frontend.counts:
            counts = self._frontend.counts(self.ds)
        elif isinstance(self.ds.index, ParticleIndex):
            counts = self.ds.particle_type_counts
        else:
            return None
        return sum(int(counts[member]) for member in self._reader.ptype.members)

    def _units_from_yt(self) -> Units:
        """The columns' units as yt has them, and NaN for one that it gives none."""
        ptype, sizes = self._reader.ptype, []
        for column in ("position", "velocity", "mass"):
            if column == "mass" and not self.has_masses:
                sizes.append(math.nan)
                continue
            unit = column_unit(self.ds, ptype.members, ptype.stored, column)
            sizes.append(math.nan if unit.is_dimensionless else in_cgs(unit))
        return Units(*sizes)

    def _time(self) -> float:
        found = self._found
        if found.cosmology and math.isfinite(age := found.cosmology.age):
            return age
        if found.time_s is not None:
            return float(found.time_s)
        return float(self.ds.current_time.to_value("s"))

    def _left_out(self) -> list[str]:
        members = self._reader.ptype.members
        return [name for name in particle_types.raw_types(self.ds) if name not in members]

    def _report_choice(self, by_default: bool) -> None:
        ptype, left_out = self._reader.ptype, self._left_out()
        kind = "haloes" if self._frontend.is_catalogue else "dark matter"
        why = "" if not by_default else " (no dark matter is marked)"
        if by_default and ptype.name != "all":
            why = f" (the {kind})"
        others = f", not {listing(left_out)}" if left_out else ""
        info(f'Using the particles of type "{ptype}"{why}{others}. Choose with particle_type=.')
        heavy = [name for name in left_out if name in self._frontend.zoom_types]
        if by_default and heavy and self._found.cosmology:
            warn_once(
                self.ds,
                f"{self.name} looks like a zoom: {listing(heavy)} may hold its heavier dark "
                f'matter. Values mean little away from "{ptype}"; to cover the box, give a '
                "ParticleUnion of these types as particle_type=.",
            )

    def _check_mass(self, tally: Tally) -> None:
        """Taking Mpc for kpc, or the reverse, changes the mean density a billion times."""
        found = self._found
        if found.box is None or not math.isfinite(found.units.mass):
            return
        ratio = self._mass_over_cosmic(tally, found.box.sides)
        ptype = self._reader.ptype
        holds_most = self._region.is_whole and not ptype.filters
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
