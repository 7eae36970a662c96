"""The chosen particles as a stream of columns, from the files directly or through yt."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._errors import listing
from ..._estimators.particles.source import Chunk
from ..units.names import in_cgs
from .box import extent
from .columns import column_unit, find_fields, stored_fields
from .convention import Units, code_units
from .files.base import ParticleFiles, ReadPiece
from .frontends import Frontend
from .particle_types import ParticleType, all_types, named
from .region import Region
from .snapshot import CHUNK_ROWS, STANDARD_COLUMNS
from .through_yt import CHOSEN, YtPieces


class Reader:
    """Reads every particle of one type, as stored, and leaves nothing in yt's caches.

    Where there are `files`, the standard columns of whole types are read from them directly, and
    yt builds its index only for particle filters and further fields.
    """

    def __init__(
        self, ds: Any, ptype: ParticleType, frontend: Frontend, files: ParticleFiles | None
    ) -> None:
        self.ds, self.ptype, self.files, self._frontend = ds, ptype, files, frontend
        self._through_yt: YtPieces | None = None
        if files is None or ptype.is_partial:
            self.through_yt()

    def through_yt(self) -> YtPieces:
        """The reader that uses yt's fields. The first call is collective under MPI."""
        if self._through_yt is None:
            self._through_yt = YtPieces(self.ds, self.ptype, self._frontend, self.files)
        return self._through_yt

    def has(self, column: str, ptype: ParticleType | None = None) -> bool:
        """Whether the particles, or those of another type, have one of the standard columns."""
        ptype = ptype or self.ptype
        if self.files:
            return all(column in self.files.columns[member] for member in ptype.members)
        return find_fields(self.ds, ptype.stored, column) is not None

    def units(self) -> Units:
        """The columns' units as yt has them, and NaN for one that it gives none."""
        ds, ptype = self.ds, self.ptype
        if not self.has("velocity"):
            types = (named(ds, self.files, name) for name in all_types(ds, self.files))
            others = [other.name for other in types if self.has("velocity", other)]
            cure = f"give particle_type= one of {listing(others)}" if others else "no type has any"
            raise ValueError(f'the "{ptype.stored}" particles of {ds} have no velocities; {cure}')
        if self.files:
            return code_units(ds)._replace(**({} if self.has("mass") else {"mass": np.nan}))
        sizes = []
        for column in ("position", "velocity", "mass"):
            unit = self.has(column) and column_unit(ds, ptype.members, ptype.stored, column)
            sizes.append(np.nan if unit is False or unit.is_dimensionless else in_cgs(unit))
        return Units(*sizes)

    def require_scalar(self, name: str) -> None:
        """Refuse a further field that is absent, a vector, or that yt would misplace."""
        through_yt = self.through_yt()
        stored_fields(self.ds, self.ptype.stored, name)
        through_yt.require_in_step(name)
        first = next(self.chunks([name]), None)
        if first is not None and first[name].ndim != 1:
            raise ValueError(
                f'"{name}" has {first[name][0].size} components, and only scalar fields can be '
                'averaged; use one component, such as "particle_velocity_x"'
            )

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest finite coordinates along each axis."""
        if self.files and not self.ptype.is_partial:
            return self.files.extent(self.ptype.members)
        return extent(chunk["position"] for chunk in self.chunks(["position"]))

    def chunks(
        self, columns: Sequence[str], share: tuple[int, int] = (0, 1), region: Region | None = None
    ) -> Iterator[Chunk]:
        """Yield a rank's share of the particles in a region, as `Snapshot.chunks` does."""
        if self.files and not self.ptype.is_partial and set(columns) <= set(STANDARD_COLUMNS):
            pieces = self.files.pieces(self.ptype.members, share)
        else:
            pieces = self.through_yt().pieces(share)
        for number, read in pieces:
            values = self._read_piece(read, number, list(dict.fromkeys(columns)), region)
            for start in range(0, len(next(iter(values.values()), ())), CHUNK_ROWS):
                yield {name: array[start : start + CHUNK_ROWS] for name, array in values.items()}

    def _read_piece(
        self, read: ReadPiece, number: int, columns: list[str], region: Region | None
    ) -> Chunk:
        """The columns of the chosen particles in one piece, with stand-ins for masses and IDs."""
        values, keep = {}, None
        if region is not None:  # most pieces then need no more than their positions
            values = read(["position"])
            keep = region.select(values["position"])
            if not keep.any():
                return {}
        absent = [name for name in columns if name in ("mass", "id") and not self.has(name)]
        wanted = [name for name in columns if name not in absent] or ["position"]
        values |= read([name for name in wanted if name not in values])
        sizes = {len(array) for array in values.values()}
        if len(sizes) > 1:
            raise ValueError(f"the fields of {self.ds} differ in length; is a file truncated?")
        if not (size := sizes.pop()):
            return {}
        if "mass" in absent:
            values["mass"] = np.ones(size)
        if "id" in absent:
            values["id"] = (number << 32) + np.arange(size, dtype=np.int64)
        if self.ptype.is_partial:
            chosen = read([CHOSEN])[CHOSEN]
            keep = chosen if keep is None else keep & chosen
        return {name: values[name] if keep is None else values[name][keep] for name in columns}
