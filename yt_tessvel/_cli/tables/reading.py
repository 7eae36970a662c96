"""Opening a table: by astropy alone if its format describes the columns, else as plain text."""

import codecs
import io
import re
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from ..._errors import UnreadableFile
from ..._yt.log import info, warn
from .table import Column, Table
from .text import read_text

if TYPE_CHECKING:
    import astropy.table

_FITS, _HDF5 = b"SIMPLE  =", b"\x89HDF"
_OTHER_FILES = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x93NUMPY": "a numpy file",
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: How each of astropy's self-describing text formats begins.
_TEXT_FORMATS = {
    "ascii.ecsv": re.compile(r"# %ECSV"),
    "ascii.ipac": re.compile(r"(\\.*\n)*(\|.*\n)+[^|+\n]+(\n|$)"),
    "ascii.cds": re.compile(r"(?s).*\nByte-by-byte Description"),
    "votable": re.compile(r"(?s)<.*<VOTABLE|<VOTABLE"),
}


def read_table(
    path: Path, is_known: Callable[[Column], bool], report: Callable[[str], None] = warn
) -> Table:
    """Read a table, or raise `UnreadableFile` if the file is of no kind that holds one.

    `is_known` says which names are expected. They tell a header from other text, and choose among
    the tables of one file. `report` is told of each line that may be a row but is left out.
    """
    from astropy.utils.data import get_readable_fileobj

    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    with path.open("rb") as file, get_readable_fileobj(file, encoding="binary") as stream:
        with _reading(path):
            start = stream.read(4096)  # astropy undoes any compression
        is_text = not start.startswith((_FITS, _HDF5))
        encoding = _encoding(start, path) if is_text else ""
        with _reading(path):
            if is_text:
                text = _decode(start + stream.read(), encoding)
                tables = dict(_described_text(text))
            else:
                tables = dict(_in_fits(path) if start.startswith(_FITS) else _in_hdf5(path))
    if is_text and not tables:
        return read_text(path, text, is_known, report)
    if not tables:
        raise UnreadableFile(f"{path} holds no table", path=str(path))
    found = {name: _DescribedTable(path, table) for name, table in tables.items()}
    name = max(found, key=lambda name: sum(map(is_known, found[name].columns)))
    if len(found) > 1:
        info(f'{path} holds {len(found)} tables; reading "{name}".')
    return found[name]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Name the file in a library's errors, and hide astropy's warnings of units such as cMpc."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (EOFError, OSError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}); save it again") from None


class _DescribedTable(Table):
    """A table whose format states its columns. A vector column becomes "pos[0]", "pos[1]", ..."""

    def __init__(self, path: Path, table: "astropy.table.Table") -> None:
        self.path, self._length = path, len(table)
        self.comments = [str(line) for line in np.ravel(table.meta.get("comments", []))]
        self.columns, self._arrays = [], []
        for name, values in table.columns.items():
            if not isinstance(values, np.ndarray) or values.ndim > 2:
                continue  # such as a time or a matrix
            column = Column.of(name)
            unit = str(getattr(values, "unit", None) or column.unit).replace("littleh", "h")
            array = np.ma.array(np.asarray(values), mask=getattr(values, "mask", False))
            for n, part in enumerate(array.T if array.ndim == 2 else [array]):
                self.columns.append(Column(column.name + f"[{n}]" * (array.ndim == 2), unit))
                self._arrays.append(part)
        self.numeric = [n for n, array in enumerate(self._arrays) if array.dtype.kind in "iuf"]

    def __len__(self) -> int:
        return self._length

    def where(self, row: int) -> str:
        return f"row {row + 1}"

    def text(self, places: Sequence[int]) -> list[list[str]]:
        arrays = (self._arrays[place] for place in places)
        return [list(map(_as_text, array.data, np.ma.getmaskarray(array))) for array in arrays]

    def _plain_numbers(self, places: Sequence[int]) -> np.ndarray | None:
        if not set(places) <= set(self.numeric):
            return None
        return np.column_stack(
            [np.ma.filled(self._arrays[n].astype(float), np.nan) for n in places]
        )


def _as_text(value: object, is_masked: bool) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if is_masked else str(value)


def _in_fits(path: Path) -> Iterator[tuple[str, "astropy.table.Table"]]:
    """Yield the tables of a FITS file, with their names."""
    from astropy.io import fits
    from astropy.table import Table

    with path.open("rb") as file, fits.open(file, memmap=False, character_as_bytes=True) as units:
        for number, unit in enumerate(units):
            if isinstance(unit, fits.BinTableHDU | fits.TableHDU):
                table = Table.read(unit, unit_parse_strict="silent")
                for column in unit.columns:  # whose units astropy may misread, such as "mpc"
                    if column.name in table.colnames and column.unit:
                        table[column.name].unit = _verbatim(column.unit)
                yield f"{number} {unit.name}".strip(), table


def _in_hdf5(path: Path) -> Iterator[tuple[str, "astropy.table.Table"]]:
    """Yield the tables of an HDF5 file: its arrays of records, or else the arrays at its top."""
    from astropy.table import Table

    with h5py.File(path, "r") as file:
        if "Header" in file or "tessvel_format" in file.attrs:
            return  # the output of a simulation code, or a result of ours
        names: list[str] = []
        file.visit(names.append)
        arrays = {name: file[name] for name in names if getattr(file[name], "shape", None)}
        records = [name for name, array in arrays.items() if array.dtype.names]
        yield from ((name, Table.read(file, path=name, format="hdf5")) for name in records)
        top = {name: array for name, array in arrays.items() if "/" not in name and array.ndim < 3}
        if top and not records:
            rows = max(map(len, top.values()))
            table = Table({name: array[()] for name, array in top.items() if len(array) == rows})
            for name, column in table.columns.items():
                unit = top[name].attrs.get("units", top[name].attrs.get("unit", ""))
                column.unit = _verbatim(_as_text(unit, False)) if unit else None
            yield "/", table


def _verbatim(unit: str) -> "astropy.units.UnitBase":
    from astropy.units import UnrecognizedUnit

    return UnrecognizedUnit(unit)


def _described_text(text: str) -> Iterator[tuple[str, "astropy.table.Table"]]:
    """Yield the table of a text that describes its columns, unless an edit has spoilt that."""
    from astropy.table import Table

    start = re.sub("\r\n?", "\n", text[:100_000])
    for name in (name for name, pattern in _TEXT_FORMATS.items() if pattern.match(start)):
        source = (
            io.BytesIO(text.encode()) if name == "votable" else re.split("\r\n?|\n", text.rstrip())
        )
        options = {"comment": r"#(?= |$)"} if name == "ascii.ecsv" else {}  # "#2" is a name
        try:
            yield name, Table.read(source, format=name, **options)
        except Exception:  # astropy's readers raise many kinds; as plain text it gets a message
            return


def _decode(raw: bytes, encoding: str) -> str:
    """Return the text of a file. One that is not the UTF-8 it seemed is in a Windows code page."""
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise
        text = raw.decode("cp1252", errors="replace")  # digits are the same in all code pages
    return re.sub("[\0\x1a\ufeff]", "", text)


def _encoding(start: bytes, path: Path) -> str:
    """Return the encoding of a file that starts so, and refuse one that is no text."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for mark, kind in _OTHER_FILES.items():
        if start.startswith(mark):
            raise ValueError(f"{path} is {kind}, not a text table; save it as CSV")
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = start.decode(encoding, errors="replace")
        controls = len(re.findall("[\0-\x08\x0e-\x19]", text))
        is_mostly_ascii = encoding == "utf-8" or len(re.findall("[ -~]", text)) > len(text) / 2
        if controls <= len(text) / 20 and is_mostly_ascii:
            return encoding
    raise UnreadableFile(f"{path} is a binary file, not a table; save it as CSV", path=str(path))
