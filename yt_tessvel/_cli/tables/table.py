"""A text table: where its data begin and end, how they are separated, and the columns' values.

What can be read in only one way is read. Anything else is refused with the line and the cause.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..._errors import listing
from ..._yt.log import info
from . import numbers
from .headers import Column, Shape, are_made_up, find_header, with_units
from .lines import SEPARATORS, Line, read_lines, split

_SAMPLE = 200  # rows from which the layout is judged
_SUMMARY = re.compile(r"\W*(grand )?(totals?|sum|mean|average)\b[\s:]*([,;\t|\"]|\s[-+\d])", re.I)


def read_table(path: Path, is_known: Callable[[Column], bool]) -> "Table":
    """Read a table. `is_known` tells its header from other text, by the names that are expected."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    lines = read_lines(path)
    rows = [line for line in lines if not line.is_comment]
    sample = rows[:: max(1, len(rows) // _SAMPLE)]
    scores = {
        separator: sum(
            numbers.is_number(cell) and " " not in cell.strip()
            for line in sample
            for cell in split(line.text, separator)
        )
        for separator in SEPARATORS
    }
    if not (best := max(scores.values())):
        raise ValueError(f"{path} holds no rows of numbers" if lines else f"{path} is empty")
    errors = []
    # Numbers in a title, or in names with spaces, favour white space a little.
    for separator in (separator for separator in SEPARATORS if scores[separator] > 0.6 * best):
        try:
            return Table(path, lines, separator, is_known)
        except ValueError as error:
            errors.append((scores[separator], error))
    raise max(errors, key=lambda entry: entry[0])[1]


class Table:
    """The rows of a text table, with its `columns` and the `comments` above it."""

    def __init__(
        self, path: Path, lines: list[Line], separator: str, is_known: Callable[[Column], bool]
    ) -> None:
        self.path, self._separator = path, separator
        rows = [line for line in lines if not line.is_comment]
        self._width, self._numeric = self._layout(rows)
        first, last = self._bounds(rows)
        above = [line for line in lines if line.number < rows[first].number]
        titles = {line.text for line in above}  # which files that were joined repeat
        self._rows = [line for line in rows[first : last + 1] if line.text not in titles]
        filled = self._check_rows()
        self.comments = [line.text for line in above]
        self.columns = self._name_columns(above, filled, is_known)
        for line in rows[last + 1 :]:
            info(f'{path}, line {line.number}: left out "{line.text[:40]}", below the data.')

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def has_header(self) -> bool:
        return any(column.name for column in self.columns)

    def data_columns(self) -> list[int]:
        """The places of the columns of numbers, but for a first one that only counts the rows."""
        counts = len(self._numeric) > 2 and len(self) > 2 and self._counts_rows(self._numeric[0])
        return self._numeric[1:] if counts else self._numeric

    def find(self, name: str) -> int:
        """The place of the column with this name, or with this number, counted from 1."""
        exact = [place for place, column in enumerate(self.columns) if column.name == name]
        key = Column.of(name).key
        alike = [place for place, column in enumerate(self.columns) if key and column.key == key]
        places = exact or alike
        if len(places) > 1:
            raise ValueError(f'{self.path} has several columns "{name}"; give the number of one')
        if places or (name.isdecimal() and 1 <= int(name) <= len(self.columns)):
            return places[0] if places else int(name) - 1
        raise ValueError(f'{self.path} has no column "{name}"; {self.describe()}')

    def describe(self) -> str:
        """Which columns there are, for an error."""
        if self.has_header:
            return f"its columns are {listing(column.name for column in self.columns)}"
        return f"it has {len(self.columns)} columns and no header with as many names"

    def text(self, places: Sequence[int]) -> list[list[str]]:
        """The cells of some columns, as they stand."""
        found: list[list[str]] = [[] for _ in places]
        for line in self._rows:
            cells = self._cells(line)
            for column, place in zip(found, places, strict=True):
                column.append(cells[place].strip() if place < len(cells) else "")
        return found

    def numbers(self, places: Sequence[int]) -> np.ndarray:
        """The finite numbers of some columns, with shape (rows, columns)."""
        columns = self.text(places)
        sample = (self._cells(line) for line in self._rows[:_SAMPLE])
        others = [cells[place] for cells in sample for place in self._numeric]
        try:
            if not any("," in cell for cell in others):
                found = np.array(columns, dtype=np.float64).T
                if np.isfinite(found).all():
                    return found
        except ValueError:
            pass
        found = np.empty((len(self), len(places)))
        for column, (place, cells) in enumerate(zip(places, columns, strict=True)):
            marks = numbers.decimal_marks(cells) or numbers.decimal_marks(others)
            for row, cell in enumerate(cells):
                try:
                    found[row, column] = numbers.read_number(cell, marks)
                except ValueError as error:
                    name = self.columns[place].name
                    where = f"line {self.line_number(row)}, column {name or place + 1}"
                    raise ValueError(f"{self.path}, {where}: {error}") from None
        return found

    def line_number(self, row: int) -> int:
        """The line of the file that holds a row."""
        return self._rows[row].number

    def _cells(self, line: Line) -> list[str]:
        return split(line.text, self._separator)

    def _layout(self, rows: list[Line]) -> tuple[int, list[int]]:
        """The number of cells in most rows of numbers, and the places that mostly hold numbers."""
        sample = [self._cells(line) for line in rows[:: max(1, len(rows) // _SAMPLE)]]
        flags = [[numbers.is_number(cell) for cell in cells] for cells in sample]
        weights: Counter[int] = Counter()
        for row in flags:
            weights[len(row)] += sum(row)
        width = weights.most_common(1)[0][0]
        counts = np.sum([row for row in flags if len(row) == width], axis=0)
        if not counts.any():
            raise ValueError(f"{self.path} holds no rows of numbers")
        return width, np.flatnonzero(counts >= counts.max() / 2).tolist()

    def _share_of_numbers(self, line: Line) -> float:
        """Which share of the places for numbers holds one."""
        cells = self._cells(line)
        places = (place for place in self._numeric if place < len(cells))
        return sum(numbers.is_number(cells[place]) for place in places) / len(self._numeric)

    def _bounds(self, rows: list[Line]) -> tuple[int, int]:
        """The first and last of the data's rows. One with a faulty value counts among them."""
        whole = (n for n, line in enumerate(rows) if self._share_of_numbers(line) == 1)
        first, last = next(whole, 0), len(rows) - 1
        while first and self._share_of_numbers(rows[first - 1]) >= 0.5:
            if rows[first - 1].text.strip() == str(len(rows) - first):  # the number of rows
                break
            first -= 1
        follows = first < last and not any(map(str.isdecimal, self._cells(rows[first + 1])[-2:]))
        if follows and are_made_up(self._cells(rows[first])):
            first += 1
        while last > first and (_SUMMARY.match(rows[last].text) or self._is_remark(rows[last])):
            last -= 1
        return first, last

    def _is_remark(self, line: Line) -> bool:
        """Whether a line is plain text, and not a row with some of its values missing."""
        cells = self._cells(line)
        if self._separator == " ":
            return not self._share_of_numbers(line) or (
                len(cells) != self._width and not numbers.is_number(cells[0]) and 0 in self._numeric
            )
        return len(cells) != self._width and not self._share_of_numbers(line)

    def _check_rows(self) -> int:
        """Refuse rows whose cells may be shifted. Returns how many columns hold anything."""
        filled = self._numeric[-1] + 1
        for line in self._rows:
            cells = self._cells(line)
            if len(cells) != self._width and (
                self._share_of_numbers(line) < 1 or any(map(numbers.is_number, cells[filled:]))
            ):
                raise ValueError(
                    f"{self.path}, line {line.number}: it has {len(cells)} values where most rows "
                    f'have {self._width}: "{line.text.strip()[:60]}". Complete it, put quotes '
                    "round values that hold the separator, or begin it with # to leave it out"
                )
            while filled < self._width and any(cell.strip() for cell in cells[filled:]):
                filled += 1
        return filled

    def _counts_rows(self, place: int) -> bool:
        """Whether a column begins 0, 1, 2, ... or 1, 2, 3, ..."""
        cells = [self._cells(line)[place].strip() for line in self._rows[:_SAMPLE]]
        return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))

    def _name_columns(
        self, above: list[Line], filled: int, is_known: Callable[[Column], bool]
    ) -> list[Column]:
        """The columns, with the names and units that the lines above the data give them."""
        has_row_names = 0 not in self._numeric or self._counts_rows(0)
        shape = Shape(self._separator, range(filled, self._width + 1), has_row_names)
        header, columns = find_header(above, shape, is_known)
        if header is None:
            return [Column()] * filled
        for line in (line for line in above if line.number > header.number):
            cells = self._cells(line)
            texts = [cells[place].strip() for place in self._numeric if place < len(cells)]
            if line.is_comment or (any(texts) and not any(map(numbers.is_number, texts))):
                columns = with_units(columns, line, shape)
            elif line.text.strip() != str(len(self)):
                raise ValueError(
                    f'{self.path}, line {line.number}: "{line.text.strip()[:60]}" is neither a row '
                    "of units nor a whole row of data; complete it, or begin it with #"
                )
        return columns
