"""Writing columns as a CSV file."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._yt.io.output import replacing

_ROWS = 2**14  # written at a time, since Python's numbers are large


def write_csv(columns: Mapping[str, Any], path: Path, overwrite: bool) -> None:
    """Write one header row, with any units in brackets, and numbers with all their digits."""
    units = [getattr(column, "units", None) for column in columns.values()]
    titles = [
        name if unit is None or unit.is_dimensionless else f"{name} [{unit}]"
        for name, unit in zip(columns, units, strict=True)
    ]
    arrays = [np.asarray(column).ravel() for column in columns.values()]
    with replacing(path, overwrite) as scratch, scratch.open("x", encoding="utf-8") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(titles)
        for start in range(0, len(arrays[0]), _ROWS):
            parts = (array[start : start + _ROWS].tolist() for array in arrays)
            writer.writerows(zip(*parts, strict=True))
