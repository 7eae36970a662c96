"""Reading through yt's own index and fields: for mesh codes, filters and further fields."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from unyt import Unit, dimensions

from ..._errors import UnknownField, closest
from ..._estimators.particles.source import Chunk
from ..aliases import YTContainer, YTDataset
from ..compat import reading as yt_private
from ..units.names import in_cgs
from .convention import Convention, Format, Units, differs
from .files import ParticleFiles, ReadPiece, build_index, naming_the_cause
from .particle_types import ParticleType
from .snapshot import PIECE_ROWS, plain_unit

#: The name of a column that says which stored particles have the mark and pass the filters.
CHOSEN = "<chosen>"
_VECTORS = {"position": "particle_position", "velocity": "particle_velocity"}
_SCALARS = {"mass": ("particle_mass",), "id": ("particle_index", "particle_identifier", "ParPUID")}


class Stored(NamedTuple):
    """The one field, or the three components, behind a column."""

    names: tuple[str, ...]
    on_disk: bool  # if not, yt derives them


class YtPieces:
    """The pieces of a dataset as yt's readers give them."""

    def __init__(
        self, ds: YTDataset, ptype: ParticleType, fmt: Format, files: ParticleFiles | None
    ) -> None:
        """Build yt's index, and refuse a dataset that yt would misread."""
        if files and files.unlike_yt and not hasattr(ds, "particle_files"):
            raise ValueError(
                f"yt would misread the fields of {ds.basename}, since {files.unlike_yt}; open it "
                "with tv.load_snapshot"
            )
        build_index(ds)
        self._ds, self._ptype, self._files = ds, ptype, files
        self._clips_positions = fmt.clips_positions
        self._io = fmt.mended_io(ds.index.io) if fmt.mended_io else ds.index.io
        self._misplaced = fmt.misplaced_fields(ds) if fmt.misplaced_fields else set()
        for step in ptype.filters:
            for name in step.requires:
                self.require_in_step(name)

    def require_in_step(self, name: str) -> None:
        """Refuse a field whose values yt would give to the wrong particles."""
        if not self._misplaced:
            return
        ds, ptype = self._ds, self._ptype
        sources = ds.field_info[ptype.stored, name].get_dependencies(ds=ds).requested
        for source in {name, *(key[1] for key in sources)}:
            if any((member, source) in self._misplaced for member in ptype.members):
                raise ValueError(
                    f'yt would read "{source}" of {ds} for the wrong "{ptype.stored}" particles; '
                    "read that array yourself and use VelocityField.from_arrays"
                )

    def pieces(self, share: tuple[int, int]) -> Iterator[tuple[int, ReadPiece]]:
        """Yield the number of each of a rank's pieces, and a function that reads it."""
        for number, data in yt_private.visit_chunks(self._ds, share, PIECE_ROWS):
            yield number, partial(self._read, data)

    def _read(self, data: YTContainer, columns: Sequence[str]) -> Chunk:
        """Return these columns for all stored particles of the current chunk of `data`."""
        if CHOSEN in columns:
            return {CHOSEN: self._chosen(data)}
        ds, ptype = self._ds, self._ptype
        # Some formats keep their masses or IDs where only our direct reader finds them.
        hidden = {"mass", "id"} & set(columns) if self._files else set()
        direct = [name for name in hidden if not find_fields(ds, ptype.stored, name)]
        stored = {n: stored_fields(ds, ptype.stored, n) for n in columns if n not in direct}
        unclipped = stored.pop("position", None) if self._clips_positions else None
        names = sorted({n for fields in stored.values() if fields.on_disk for n in fields.names})
        blocks: dict[str, list[tuple[str, np.ndarray]]] = {name: [] for name in names}
        # In the union's own order, in which yt reads the derived fields and applies filters.
        members = ds.particle_unions.get(ptype.stored, ptype.members)
        if names:
            request = {member: list(names) for member in members}
            with naming_the_cause(ds):
                for (member, name), array in yt_private.read_fields(self._io, data, request):
                    blocks[name].append((member, array))
        values = {}
        for column, fields in stored.items():
            parts = [self._field(data, column, fields, name, blocks) for name in fields.names]
            values[column] = parts[0] if len(parts) == 1 else np.column_stack(parts)
        if self._files and direct:
            values |= self._files.piece(*yt_private.place_of_chunk(data), members, direct)
        if unclipped:
            parts = yt_private.read_coordinates(self._io, data, members)
            values["position"] = np.concatenate(parts or [np.empty(0)], dtype=np.float64)
        for column in values.keys() & {"position", "velocity"}:
            values[column] = values[column].reshape(-1, 3)
        return values

    def _chosen(self, data: YTContainer) -> np.ndarray:
        """Return a mask of the stored particles that have the mark, or pass the filters."""
        if mark := self._ptype.mark:
            return np.isin(self._read(data, [mark.field])[mark.field], mark.values)
        first, *others = self._ptype.filters
        keep = np.array(yt_private.apply_filter(first, data), ndmin=1)
        for step in others:
            if keep.any():
                keep[keep] = yt_private.apply_filter(step, data)
        return keep

    def _field(
        self,
        data: YTContainer,
        column: str,
        fields: Stored,
        name: str,
        blocks: dict[str, list[tuple[str, np.ndarray]]],
    ) -> np.ndarray:
        """Return one field as a new array in its column's unit. IDs on disk skip floats."""
        ds, ptype = self._ds, self._ptype
        dtype = self._id_dtype(blocks.get(name, [])) if column == "id" else np.float64
        unit = column_unit(ds, ptype.members, ptype.stored, column)
        if not fields.on_disk:
            return np.array(data[ptype.stored, name].to_value(unit), dtype=dtype, ndmin=1)
        parts: list[np.ndarray] = []
        for member, block in blocks[name]:
            parts.append(np.array(block, dtype=dtype, ndmin=1))
            own = unit_of(ds, member, name)
            if own.dimensions != unit.dimensions:
                raise ValueError(
                    f'the field ("{member}", "{name}") is in "{own}", which is no unit of {column}'
                )
            if abs((factor := own.base_value / unit.base_value) - 1) > 1e-12:
                parts[-1] *= factor
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0, dtype)])

    def _id_dtype(self, blocks: list[tuple[str, np.ndarray]]) -> type:
        """Return uint64 for IDs that are stored so, as they may not fit int64, and else int64."""
        if self._files:
            return self._files.id_dtype
        stored = (np.asarray(block).dtype.newbyteorder("=") for _, block in blocks)
        return np.uint64 if np.dtype(np.uint64) in stored else np.int64


def _on_disk(ds: YTDataset, ptype: str, name: str) -> str | None:
    """Return the field on disk that has this name, or for which this name is an alias."""
    for _ in range(8):
        if (ptype, name) in ds.field_list:
            return name
        field = ds.field_info.get((ptype, name))
        if field is None or not field.is_alias or field.alias_name[0] != ptype:
            break
        name = field.alias_name[1]
    return None


def find_fields(ds: YTDataset, ptype: str, column: str) -> Stored | None:
    """Return the fields behind a column, or None.

    Those on disk come first, since derived ones are slow and pass through yt's units.
    """
    if column in _VECTORS:
        base = _VECTORS[column]
        candidates = [tuple(f"{base}_{axis}" for axis in "xyz"), (base,)]
        if column == "velocity":  # as AMReX's newer particle files name it
            candidates.append(tuple(f"particle_{axis}vel" for axis in "xyz"))
    else:
        candidates = [(name,) for name in _SCALARS.get(column, (column,))]
    for names in candidates:
        disk = tuple(filter(None, (_on_disk(ds, ptype, name) for name in names)))
        if len(disk) == len(names):
            return Stored(disk, True)
    for names in candidates:
        if all((ptype, name) in ds.field_info for name in names):
            # yt defines a velocity for every type, and lists only those that it can derive.
            if column in _VECTORS and (ptype, names[0]) not in ds.derived_field_list:
                continue
            return Stored(names, False)
    return None


def stored_fields(ds: YTDataset, ptype: str, column: str) -> Stored:
    """Return the fields behind a column; if there are none, an error names the closest."""
    stored = find_fields(ds, ptype, column)
    if stored is not None:
        return stored
    choices = (name for kind, name in ds.derived_field_list if kind == ptype)
    raise UnknownField(
        f'the "{ptype}" particles have no field {column!r}; the closest are '
        f"{closest(column, choices)}",
        name=column,
    )


def unit_of(ds: YTDataset, ptype: str, name: str) -> Unit:
    """Return the unit of a field's values: those on disk, or those that yt derives."""
    return Unit(str(ds.field_info[ptype, name].units or ""), registry=ds.unit_registry)


def column_unit(ds: YTDataset, members: tuple[str, ...], ptype: str, column: str) -> Unit:
    """Return the unit that a column is given in: code_length, or that of its first field."""
    if column == "position":
        return Unit("code_length", registry=ds.unit_registry)
    stored = stored_fields(ds, ptype, column)
    return unit_of(ds, members[0] if stored.on_disk else ptype, stored.names[0])


def field_unit(
    ds: YTDataset, ptype: ParticleType, name: str, found: Convention, from_yt: Units
) -> tuple[str, float]:
    """Return a plain unit for a field, and the factor to it that corrects yt's units."""
    fields = stored_fields(ds, ptype.stored, name)
    stored_name = fields.names[0]
    kinematic = {
        field: (unit, size)
        for column, unit, size in zip(
            ("position", "velocity", "mass"), ("cm", "cm/s", "g"), found.units, strict=True
        )
        if (stored := find_fields(ds, ptype.stored, column))
        for field in stored.names
    }
    unit = column_unit(ds, ptype.members, ptype.stored, name)
    text, factor = plain_unit(unit)
    ratios = Units(*(ours / theirs for ours, theirs in zip(found.units, from_yt, strict=True)))
    if fields.on_disk:
        if stored_name in kinematic and kinematic[stored_name][0] != "cm":
            return kinematic[stored_name]
        return text, factor * _correction(unit, ratios, found)

    sources = ds.field_info[ptype.stored, name].get_dependencies(ds=ds).requested
    if name.startswith("particle_") and all(key[1] in kinematic for key in sources):
        powers = unit.dimensions.as_powers_dict()
        length, time, mass = (
            float(powers.get(base, 0))
            for base in (dimensions.length, dimensions.time, dimensions.mass)
        )
        scaling = ratios.length ** (length + time) * ratios.velocity**-time * ratios.mass**mass
        return text, factor * scaling
    for key in sources:
        if differs(_correction(unit_of(ds, *key), ratios, found), 1):
            raise ValueError(
                f'yt derives "{name}" from "{key[1]}" in units that are wrong for this file; use '
                f"a field on disk, or {found.cure}"
            )
    return text, factor


def _correction(unit: Unit, ratios: Units, found: Convention) -> float:
    """Return the true size of a unit over its size in yt."""
    length, velocity, mass = ratios
    by_symbol = {
        "code_length": length,
        "code_velocity": velocity,
        "code_mass": mass,
        "code_time": length / velocity,
        "code_density": mass / length**3,
        "code_pressure": mass / length**3 * velocity**2,
    }
    if found.specific_energy:
        in_yt = in_cgs(Unit("code_specific_energy", registry=unit.registry))
        by_symbol["code_specific_energy"] = found.specific_energy / in_yt
    powers = unit.expr.as_powers_dict().items()
    return math.prod(by_symbol.get(str(base), 1.0) ** float(power) for base, power in powers)
