"""Tipsy files: a header, and then one record for each gas, dark and star particle."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...compat.reading import tipsy_records
from .base import ParticleFiles, ReadRows

_COUNTS = {"Gas": "nsph", "DarkMatter": "ndark", "Stars": "nstar"}
_FIELDS = {"position": "Coordinates", "velocity": "Velocities", "mass": "Mass"}


class TipsyFiles(ParticleFiles):
    """The one file of a Tipsy snapshot. Its IDs, if any, are in a file of their own."""

    def __init__(self, ds: Any) -> None:
        super().__init__()
        offset, self._records = tipsy_records(ds)
        counts = {ptype: int(ds.parameters[key]) for ptype, key in _COUNTS.items()}
        self.paths, self.counts = [ds.parameter_filename], [counts]
        self.columns = {ptype: set(_FIELDS) for ptype, count in counts.items() if count}
        self._offsets = {}
        for ptype, count in counts.items():
            self._offsets[ptype] = offset
            offset += count * self._records[ptype].itemsize
        if (size := os.path.getsize(ds.parameter_filename)) != offset:
            raise ValueError(
                f"{ds.basename} has {size} bytes where yt expects {offset}, so it would be read "
                "out of step. Open it with tv.load_snapshot and no field_dtypes=, or pass its "
                "particles to VelocityField.from_arrays"
            )

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        """Open the file. Its reader picks one column out of whole records."""

        def rows(ptype: str, column: str, start: int, stop: int) -> np.ndarray:
            file.seek(self._offsets[ptype] + start * self._records[ptype].itemsize)
            values = np.fromfile(file, self._records[ptype], stop - start)[_FIELDS[column]]
            return values if column == "mass" else np.column_stack([values[a] for a in "xyz"])

        with open(self.paths[number], "rb") as file:
            yield rows


def has_double_positions(path: str) -> bool:
    """Whether a Tipsy file is too long for positions in single precision."""
    with open(path, "rb") as file:
        header = file.read(28)
    _, dimensions, *counts = np.frombuffer(header, "<i4", offset=8)
    if not 1 <= dimensions <= 3:
        counts = list(np.frombuffer(header, ">i4", offset=16))
    return os.path.getsize(path) > 32 + int(np.dot(np.array(counts, dtype=np.int64), [48, 36, 44]))
