"""Writing columns as a table, in the format that the file's name asks for."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..._yt.io.output import replacing
from .table import is_number, plain

#: astropy's name of the format, for each ending.
FORMATS = {".csv": "csv", ".txt": "basic", ".ecsv": "ascii.ecsv", ".fits": "fits", ".hdf5": "hdf5"}
_ROWS = 2**14  # of text are written at a time, since Python's strings are large
#: Text that a spreadsheet would run. An angle such as -12:30:15, or a dash, is none.
_FORMULA = re.compile(r"""[=@]|(?![-+]\d[\d.:dhms°′'" ]*$|[-+]+$)[-+]""")
_INTEGER = re.compile(r"0|-?[1-9]\d{0,19}")
_REAL = re.compile(r"|nan|-?(0|[1-9]\d{0,14})(\.\d*)?([eE][-+]?\d+)?")


def write_columns(columns: Mapping[str, ArrayLike], path: Path, overwrite: bool) -> None:
    """Write arrays of numbers or of text. A unit is an array's own, or in brackets in its title."""
    arrays = {}
    for title, column in columns.items():
        unit = getattr(column, "units", None)
        title = title if unit is None or unit.is_dimensionless else f"{title} [{unit}]"
        array = np.asarray(column).ravel()
        if array.dtype.kind == "O":
            array = np.array(["" if cell is None else str(cell) for cell in array], "O")
        arrays[title] = array
    form = FORMATS[path.suffix]
    with replacing(path, overwrite) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about names and units that the FITS standard lacks
        (_write_text if form in ("csv", "basic") else _write_described)(arrays, scratch, form)


def _write_text(arrays: dict[str, np.ndarray], path: Path, form: str) -> None:
    """Write one row of titles, and the numbers with all their digits."""
    from astropy.io import ascii
    from astropy.table import Table

    def write(parts: list[np.ndarray]) -> None:
        if form == "csv":
            parts = [_inert(part) if part.dtype.kind in "OU" else part for part in parts]
        ascii.write(Table(parts), stream, format="no_header", **options)

    options = {"delimiter": "," if form == "csv" else " ", "strip_whitespace": False}
    with path.open("x", encoding="utf-8", newline="") as stream:
        write([np.array([title]) for title in arrays])
        for start in range(0, max(map(len, arrays.values())), _ROWS):
            write([array[start : start + _ROWS] for array in arrays.values()])


def _inert(cells: np.ndarray) -> np.ndarray:
    """Return text with an apostrophe before each formula, so that a spreadsheet only shows it."""
    is_run = (_FORMULA.match(plain(cell)) and not is_number(cell) for cell in cells)
    return np.array(["'" * bool(run) + cell for run, cell in zip(is_run, cells, strict=True)], "O")


def _write_described(arrays: dict[str, np.ndarray], path: Path, form: str) -> None:
    """Write a format that holds each column's type and unit."""
    from astropy.table import Column, Table
    from astropy.units import Unit

    table = Table()
    for title, array in arrays.items():
        name, _, unit = title[:-1].partition(" [") if " [" in title else (title, "", "")
        unit = unit if "pccm" in unit else re.sub(r"\bh\b", "littleh", unit)  # h is astropy's hour
        array = _typed(array) if array.dtype.kind == "O" else array
        if array.dtype.kind == "U" and form != "ascii.ecsv":
            array = np.char.encode(array, "utf-8")
        table[name] = Column(array, unit=Unit(unit, parse_strict="silent") if unit else None)
    options = {"path": "table", "serialize_meta": True} if form == "hdf5" else {}
    table.write(path, format=form, **options)


def _typed(cells: np.ndarray) -> np.ndarray:
    """Return copied text as integers or floats if that loses nothing, as it would of "007"."""
    if all(map(_INTEGER.fullmatch, cells)):
        for dtype in (np.int64, np.uint64):
            with suppress(OverflowError):
                if dtype is np.int64 or not any(cell.startswith("-") for cell in cells):
                    return np.array([int(cell) for cell in cells], dtype)
    elif all(map(_REAL.fullmatch, cells)) and any(cells):
        return np.array([float(cell or "nan") for cell in cells])
    return cells.astype(str)
