"""A snapshot that holds the user's arrays, and never follows a later change to them."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from ..._errors import closest
from ..._estimators.particles.source import Chunk, Tally
from ..log import warn
from ..units.frame import Frame
from .snapshot import CHUNK_ROWS, STANDARD_COLUMNS, Snapshot

#: Arrays up to this size are copied. Larger ones, which may be mapped from disk, are watched.
COPY_BYTES = 2**24
VELOCITY_ERRORS = ("velocity_error_x", "velocity_error_y", "velocity_error_z")


class KeptColumn:
    """An array that is read in chunks, with the values that it had when it was given.

    A chunk has the type `dtype`, and is multiplied by `factor`.
    """

    def __init__(
        self, values: np.ndarray, name: str, dtype: type = np.float64, factor: float = 1
    ) -> None:
        self._name, self._dtype, self._factor = name, dtype, factor
        self._checksums: dict[int, int] = {}
        self._values = values.copy() if values.nbytes <= COPY_BYTES else values
        if self._values is values:
            starts = range(0, len(values), CHUNK_ROWS)
            self._checksums = {start: zlib.crc32(self.chunk(start).data) for start in starts}

    def __len__(self) -> int:
        return len(self._values)

    def chunk(self, start: int) -> np.ndarray:
        """A new array of the chunk that begins at row `start`."""
        given = self._values[start : start + CHUNK_ROWS]
        rows: np.ndarray = np.array(given, dtype=self._dtype, order="C")
        if self._factor != 1:
            rows *= self._factor
        if self._checksums and zlib.crc32(rows.data) != self._checksums[start]:
            raise ValueError(
                f"the array of {self._name} has changed since it was given to from_arrays, which "
                f"does not copy one of over {COPY_BYTES >> 20} MiB; call from_arrays again, or "
                "give it a copy"
            )
        return rows


class ArraySnapshot(Snapshot):
    """Particles from columns. `units` holds the plain unit and its factor for each scalar field."""

    def __init__(
        self,
        columns: dict[str, KeptColumn],
        units: dict[str, tuple[str, float]],
        frame: Frame,
        mass_known: bool,
    ) -> None:
        self._columns, self._units, self._mass_known = columns, units, mass_known
        self.frame, self.ds, self.name = frame, None, "arrays"
        self.particle_type = self.selection = "all"
        self.has_ids, self.has_masses = "id" in columns, "mass" in columns
        self.has_velocity_errors = VELOCITY_ERRORS[0] in columns

    def count_hint(self) -> int:
        return len(self._columns["position"])

    def field_unit(self, name: str) -> tuple[str, float]:
        if name not in self._units:
            others = f"the closest are {closest(name, self._units)}" if self._units else ""
            raise ValueError(
                f"there is no field {name!r}; {others or 'pass it to from_arrays in fields='}"
            )
        return self._units[name]

    def chunks(self, columns: Sequence[str], share: tuple[int, int] = (0, 1)) -> Iterator[Chunk]:
        for start in range(0, self.count_hint(), CHUNK_ROWS)[share[0] :: share[1]]:
            yield {name: self._column(name, start) for name in columns}

    def check(self, tally: Tally) -> None:
        super().check(tally)
        sides = np.subtract(self.frame.right, self.frame.left)
        ratio = self._mass_over_cosmic(tally, sides) if self._mass_known else None
        if ratio is not None and ratio > 100 and all(self.frame.periodic):
            warn(
                f"The masses add up to {ratio:.2g} times Omega_m rho_crit V, so length_unit= or "
                "mass_unit= is probably wrong."
            )

    def _column(self, name: str, start: int) -> np.ndarray:
        """One chunk of a column. Without masses all are 1, and without IDs they count the rows."""
        if name in self._columns:
            return self._columns[name].chunk(start)
        if name not in STANDARD_COLUMNS:
            self.field_unit(name)  # raises
        stop = min(start + CHUNK_ROWS, self.count_hint())
        return np.arange(start, stop, dtype=np.int64) if name == "id" else np.ones(stop - start)
