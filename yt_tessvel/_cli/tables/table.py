"""What a table gives the commands, whatever its format: its columns, as numbers or as text."""

import math
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import listing

_UNIT = re.compile(r"(?P<name>.+?)\s*(?:\[(?P<square>.*)\]|\s\((?P<round>.*)\)|\sin\s(?P<in>.*))")
_LENGTH_AFTER_NAME = re.compile(r"(?P<name>.+?)\s*[(_/ ,]\s*(?P<unit>.*pc.*?)\)?", re.IGNORECASE)
_LONGEST_TITLE = 200


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number. Fortran writes "1.5D-3", and no letter in "1.5-100"."""
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+|\d*"
    fraction = r"\d*" if decimal == "." else r"\d+"  # the comma of "1.250," separates
    return re.compile(
        rf"(?P<whole>[-+]?(?=[{decimal}]?\d)(?:{whole}))(?:[{decimal}](?P<fraction>{fraction}))?"
        r"(?:[eEdD](?P<power>[-+]?\d+)|(?(fraction)(?P<long_power>[-+]\d{3})|(?!)))?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NO_NUMBER = re.compile(
    r"[-+]?(nan|inf(inity)?)|n/?a|<na>|null|none|--|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE
)
_BLANK = re.compile(r"[-–—.?]*")


def plain(text: str) -> str:
    """Return a number or a title with wide digits, no-break spaces and the like made ordinary."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")
    return text.strip()


def readings(cell: str) -> dict[str, float]:
    """Return the number in a cell, for each of the decimal marks with which it is a number."""
    cell, found = plain(cell), {}
    for mark, grammar in _GRAMMARS.items():
        if match := grammar.fullmatch(f"-{cell[:-1]}" if cell.endswith("-") else cell):
            whole = re.sub(r"[.,' ]", "", match["whole"])
            power = match["power"] or match["long_power"]
            found[mark] = float(f"{whole}.{match['fraction'] or 0}e{power or 0}")
    return found


def is_number(cell: str) -> bool:
    """Return whether a cell holds a number, or a word that stands for one, such as "nan"."""
    return bool(readings(cell) or _NO_NUMBER.fullmatch(plain(cell)))


def is_missing(cell: str) -> bool:
    """Return whether a cell is blank, or says that it has no value."""
    return bool(_BLANK.fullmatch(plain(cell)) or _NO_NUMBER.fullmatch(plain(cell)))


class Column(NamedTuple):
    """A column's name and unit as the header has them. Either may be empty."""

    name: str = ""
    unit: str = ""

    @classmethod
    def of(cls, title: str) -> "Column":
        """Read a title such as "x [Mpc/h]", "k (h/Mpc)", "x_Mpc" or, with its number, "x(17)"."""
        title = re.sub(r"^\d+:|\(\d+\)$", "", plain(title).strip("'$"))
        if len(title) > _LONGEST_TITLE:
            return cls(title)
        if match := _UNIT.fullmatch(title):
            unit = match["square"] or match["round"] or match["in"] or ""
            if unit not in ("0", "1", "2", "x", "y", "z", "k"):  # as in "pos[0]"
                return cls(match["name"], unit)
        match = _LENGTH_AFTER_NAME.fullmatch(title)
        return cls(match["name"], match["unit"]) if match else cls(title)

    @property
    def title(self) -> str:
        """The name, with any unit in brackets."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    @property
    def key(self) -> str:
        """The name as it is compared: only its letters and digits, in lower case."""
        return re.sub(r"[\W_]", "", self.name.lower())


class Table(ABC):
    """The rows of a file, with its `columns` and the `comments` above them.

    A column is known by its place, counted from 0. `numeric` lists those that hold numbers.
    """

    path: Path
    columns: list[Column]
    comments: list[str]
    numeric: list[int]

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def where(self, row: int) -> str:
        """Return where a row is in the file, such as "line 12", for a message."""

    @abstractmethod
    def text(self, places: Sequence[int]) -> list[list[str]]:
        """Return the cells of some columns, as they stand in the file."""

    @abstractmethod
    def _plain_numbers(self, places: Sequence[int]) -> np.ndarray | None:
        """Return some columns as floats, or None unless astropy reads all of them as numbers."""

    def _sample(self) -> Iterable[str]:
        """Return some cells of all the columns of numbers, which show the decimal mark."""
        return ()

    @property
    def has_header(self) -> bool:
        return any(column.name for column in self.columns)

    def describe(self) -> str:
        """Return which columns there are, for an error."""
        if self.has_header:
            return f"its columns are {listing(column.name for column in self.columns)}"
        return f"it has {len(self.columns)} columns and no header with as many names"

    def matching(self, keys: re.Pattern[str]) -> list[int]:
        """Return the places of the columns whose `Column.key` matches."""
        return [place for place, column in enumerate(self.columns) if keys.fullmatch(column.key)]

    def find(self, name: str) -> int:
        """Return the place of the column with this name, or with this number, counted from 1."""
        exact = [place for place, column in enumerate(self.columns) if column.name == name]
        key = Column.of(name).key
        places = exact or (self.matching(re.compile(key)) if key else [])
        if len(places) > 1:
            raise ValueError(f'{self.path} has several columns "{name}"; give the number of one')
        if places or (name.isdecimal() and 1 <= int(name) <= len(self.columns)):
            return places[0] if places else int(name) - 1
        raise ValueError(f'{self.path} has no column "{name}"; {self.describe()}')

    def counts_rows(self, place: int) -> bool:
        """Return whether a column is 0, 1, 2, ... or 1, 2, 3, ..., judging by its first rows."""
        cells = [cell.strip() for cell in self.text([place])[0][:200]]
        return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))

    def numbers(self, places: Sequence[int]) -> np.ndarray:
        """Return some columns with shape (rows, columns), with NaN where a value is missing."""
        found = self._plain_numbers(places)
        if found is None:
            found = np.empty((len(self), len(places)))
            for column, (place, cells) in enumerate(zip(places, self.text(places), strict=True)):
                marks = _decimal_marks(cells) or _decimal_marks(self._sample())
                for row, cell in enumerate(cells):
                    try:
                        found[row, column] = _number(cell, marks)
                    except ValueError as error:
                        raise self.fault(row, place, str(error)) from None
        return np.where(np.isfinite(found), found, np.nan)

    def fault(self, row: int, place: int, cause: str) -> ValueError:
        """Return the error for one cell."""
        name = self.columns[place].name or place + 1
        return ValueError(f"{self.path}, {self.where(row)}, column {name}: {cause}")


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of those cells that can be read in only one way."""
    return {min(found) for found in map(readings, cells) if len(found) == 1}


def _number(cell: str, marks: set[str]) -> float:
    """Return the number in a cell. `marks` are those of its neighbours, which settle "1,234"."""
    found, cell = readings(cell), plain(cell)
    if len(set(found.values())) > 1:
        marks = marks or ({".", ","} if "," in cell else {"."})
        if len(marks) > 1:
            raise ValueError(
                f'the mark in "{cell}" may be for decimals or for thousands; save the table with '
                "decimal points and no thousands marks"
            )
        return found[min(marks)]
    if found or is_missing(cell):
        return min(found.values(), default=math.nan)
    if cell.startswith("(") and is_number(cell.strip("()")):
        raise ValueError(f'"{cell}" may be negative or only doubtful; write it without brackets')
    raise ValueError(f'"{cell[:60]}" is not a number; correct it, or write nan if there is none')
