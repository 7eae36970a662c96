"""Reading through yt's own index and fields: for mesh codes, filters and further fields."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._estimators.particles.source import Chunk
from ..compat import reading as yt_private
from .columns import Stored, column_unit, stored_fields, unit_of
from .files.base import ParticleFiles, ReadPiece
from .frontends import Frontend
from .index import build_index, naming_the_cause
from .particle_types import ParticleType
from .snapshot import PIECE_ROWS

#: The name of a column that says which stored particles have the mark and pass the filters.
CHOSEN = "<chosen>"


class YtPieces:
    """The pieces of a dataset as yt's readers give them."""

    def __init__(
        self, ds: Any, ptype: ParticleType, frontend: Frontend, files: ParticleFiles | None
    ) -> None:
        if files and files.unlike_yt and not hasattr(ds, "particle_files"):
            raise ValueError(
                f"yt would misread the fields of {ds.basename}, since {files.unlike_yt}; open it "
                "with tv.load_snapshot"
            )
        build_index(ds)
        self._ds, self._ptype, self._files = ds, ptype, files
        self._clips_positions = frontend.clips_positions
        self._io = frontend.mended_io(ds.index.io) if frontend.mended_io else ds.index.io
        self._misplaced = frontend.misplaced_fields(ds) if frontend.misplaced_fields else set()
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

    def _read(self, data: Any, columns: Sequence[str]) -> Chunk:
        """These columns for all stored particles of the current chunk of `data`."""
        if CHOSEN in columns:
            return {CHOSEN: self._chosen(data)}
        ds, ptype = self._ds, self._ptype
        stored = {name: stored_fields(ds, ptype.stored, name) for name in columns}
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
        if unclipped:
            parts = yt_private.read_coordinates(self._io, data, members)
            values["position"] = np.concatenate(parts or [np.empty(0)], dtype=np.float64)
        for column in values.keys() & {"position", "velocity"}:
            values[column] = values[column].reshape(-1, 3)
        return values

    def _chosen(self, data: Any) -> np.ndarray:
        """Which of the stored particles have the mark, or pass the filters."""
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
        data: Any,
        column: str,
        fields: Stored,
        name: str,
        blocks: dict[str, list[tuple[str, np.ndarray]]],
    ) -> np.ndarray:
        """One field as a new array in its column's unit. IDs on disk skip floats."""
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
        """uint64 for IDs that are stored so, since they may not fit int64; else int64."""
        if self._files:
            return self._files.id_dtype
        stored = (np.asarray(block).dtype.newbyteorder("=") for _, block in blocks)
        return np.uint64 if np.dtype(np.uint64) in stored else np.int64
