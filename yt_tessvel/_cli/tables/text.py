"""A plain text table: its separator, its header, and which of its lines are rows.

astropy reads the rows once these are known. Its own guesses would drop rows that start with "#",
and fail on titles, totals and decimal commas. What can be read in only one way is read, a line that
may be a row is never left out in silence, and anything else is refused with its line and the cause.
"""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .table import Column, Table, is_missing, is_number, plain, readings

#: How cells may be separated, in the order of preference where several readings are equally good.
#: "\t+" is for tabs that align the columns, and " " for any white space.
_SEPARATORS = (";", "；", "\t", "\t+", "|", " ", ",", "，")
_BLOCK = 2**14  # rows that astropy reads at a time, which bounds its memory
_SAMPLE = 200  # rows from which the layout is judged
# A spreadsheet's "#N/A" or "#DIV/0!" is a missing value, and not a comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//|\\)[#%!]*")
_NO_VALUES = re.compile(r"""[-=+|:,;"\s]*""")
_RULE = re.compile(r"---|[=+:]")
_DECORATION = re.compile(r"""\s*(```|~~~)\w*\s*|"?sep=."?[,;\s]*""", re.IGNORECASE)
_QUOTED = re.compile(r'(?:^|(?<=[,;\t])) *"(?:[^"]|"")*("(?!")|\Z)')
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_WORD_WITH_UNIT = re.compile(r"[^\s[(]+(?:\s*\[[^]]*\]|\s*\((?:[^()]|\([^()]*\))*\)|[^\s[(])*")
_SUMMARY = re.compile(r"\W*(grand )?(totals?|sum|mean|average)\b[\s:]*([,;\t|\"]|\s[-+\d])", re.I)


class _Line(NamedTuple):
    """A line with its number, from 1, and the mark that makes it a comment if it has one."""

    number: int
    text: str
    marker: str = ""
    is_blank: bool = False  # it has only separators and dashes

    @property
    def whole(self) -> str:
        return self.marker + self.text


def read_text(
    path: Path, text: str, is_known: Callable[[Column], bool], report: Callable[[str], None]
) -> Table:
    """Return the table in a file's text, with the separator that finds the most numbers."""
    csv.field_size_limit(max(len(text), csv.field_size_limit()))
    lines = _lines(path, text)
    rows = [line for line in lines if not (line.marker or line.is_blank)]
    if not any(re.search(r"\d", line.text) for line in rows[-2:]):  # all may be named "#1", ...
        rows += [line for line in lines if line.marker and not line.text[:1].isspace()][-_SAMPLE:]
    sample = [line.whole for line in rows[:: max(1, len(rows) // _SAMPLE)]]
    scores = {
        separator: sum(
            is_number(cell) and " " not in cell.strip()
            for text in sample
            for cell in _split(_uncommented(text, separator), separator)
        )
        for separator in _SEPARATORS
    }
    if not (best := max(scores.values())):
        raise ValueError(f"{path} holds no rows of numbers" if lines else f"{path} is empty")
    errors = []
    # Numbers in a title, and the spaces in names and angles, favour white space.
    likely = [separator for separator in _SEPARATORS if scores[separator] > 0.6 * best]
    likely.sort(key=lambda separator: separator == " " and scores[separator] < best)
    headed = [
        separator
        for separator, line in product(";\t|,", lines[:_SAMPLE])
        if scores[separator]
        and len(titles := _split(line.text, separator))
        == len(_split(sample[len(sample) // 2], separator))
        and sum(is_known(Column.of(title)) for title in titles) > 1
    ]
    for separator in dict.fromkeys(headed + likely):
        try:
            table = _TextTable(path, lines, sample, separator, is_known)
        except ValueError as error:
            errors.append((scores[separator], error))
            continue
        for doubt, numbers in table.doubts.items():
            some = ", ".join(map(str, sorted(numbers)[:5])) + ", ..." * (len(numbers) > 5)
            report(f"{path}, line{'s' * (len(numbers) > 1)} {some}: {doubt}.")
        return table
    raise max(errors, key=lambda entry: entry[0])[1]


class _TextTable(Table):
    """The rows of a text. `doubts` lists the lines that the user should hear of, by the reason."""

    def __init__(
        self,
        path: Path,
        lines: list[_Line],
        sample: list[str],
        separator: str,
        is_known: Callable[[Column], bool],
    ) -> None:
        self.path, self._separator = path, separator
        self.doubts: dict[str, list[int]] = {}
        self._width, self.numeric = self._layout(sample)
        first = self._first_row(lines)
        above = lines[:first]
        self.comments = [line.text for line in above if not line.is_blank]
        titles = {line.whole for line in above if not line.is_blank}  # which joined files repeat
        self._rows = [row for row in lines[first:] if row.whole not in titles and self._is_row(row)]
        while len(self._rows) > 1 and self._is_footer(self._rows[-1]):
            self._doubt(self._rows.pop(), "left out, as a remark, total or gap below the data")
        self.columns = self._read_header(above, self._check_rows(), is_known)

    def __len__(self) -> int:
        return len(self._rows)

    def where(self, row: int) -> str:
        return f"line {self._rows[row].number}"

    def text(self, places: Sequence[int]) -> list[list[str]]:
        # Spaces round a cell are padding if the numbers have them too, and else part of its text.
        is_padded = self._separator == "\t+" or any(cell != cell.strip() for cell in self._sample())
        found: list[list[str]] = [[] for _ in places]
        for cells in map(self._cells, self._rows):
            for column, place in zip(found, places, strict=True):
                cell = cells[place] if place < len(cells) else ""
                column.append(cell.strip() if is_padded else cell)
        return found

    def _sample(self) -> Iterator[str]:
        return (cell for line in self._rows[:_SAMPLE] for cell in self._values(line))

    def _plain_numbers(self, places: Sequence[int]) -> np.ndarray | None:
        from astropy.io import ascii

        if any("," in cell for cell in self._sample()):
            return None
        names, found = [str(place) for place in range(self._width)], []
        options = {"delimiter": self._separator, "comment": None, "names": names}
        wanted, blanks = [names[place] for place in places], [("", "0"), ("--", "0")]
        for start in range(0, len(self), _BLOCK):
            text = "".join(f"{row.whole}\n" for row in self._rows[start : start + _BLOCK])
            text = text.replace("\t", " ") if self._separator == " " else text
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    reader = ascii.FastNoHeader(include_names=wanted, fill_values=blanks, **options)
                    table = reader.read(text)
            except (ValueError, ascii.ParameterError):
                return None
            if '"' in text or any(table[name].dtype.kind not in "iuf" for name in wanted):
                return None
            found.append(np.column_stack([np.ma.filled(table[n] * 1.0, np.nan) for n in wanted]))
        return np.concatenate(found) if sum(map(len, found)) == len(self) else None

    def _cells(self, line: _Line) -> list[str]:
        """Return a line's cells. A "#" begins a comment unless the row fits the table with it."""
        text = line.whole
        cells = _split(text, self._separator)
        if "#" in text and (
            len(cells) != self._width
            or any("#" in cells[n] and not is_missing(cells[n]) for n in self.numeric)
        ):
            return _split(_uncommented(text, self._separator), self._separator)
        return cells

    def _values(self, line: _Line) -> list[str]:
        """Return a line's cells in the columns of numbers."""
        cells = self._cells(line)
        return [cells[place] for place in self.numeric if place < len(cells)]

    def _share_of_numbers(self, line: _Line) -> float:
        return sum(map(is_number, self._values(line))) / len(self.numeric)

    def _fits(self, line: _Line) -> bool:
        """Return whether a line has all the cells of a row, each number being there or missing."""
        are_values = (is_number(cell) or is_missing(cell) for cell in self._values(line))
        return len(self._cells(line)) == self._width and all(are_values)

    def _is_marked_row(self, line: _Line) -> bool:
        """Return whether a comment is a row without its mark, or with it as part of a name."""
        row = line._replace(marker="") if 0 in self.numeric else line
        has_width = len(self._cells(line)) == self._width
        return has_width and self._fits(row) and self._share_of_numbers(row) > 0

    def _doubt(self, line: _Line, reason: str) -> None:
        self.doubts.setdefault(reason, []).append(line.number)

    def _layout(self, sample: list[str]) -> tuple[int, list[int]]:
        """Return the number of cells in most rows of numbers, and the places that hold numbers."""
        rows = (_split(_uncommented(text, self._separator), self._separator) for text in sample)
        flags = [[is_number(cell) for cell in cells] for cells in rows]
        weights: Counter[int] = Counter()
        for row in flags:
            weights[len(row)] += sum(row)
        width = weights.most_common(1)[0][0]
        counts = np.sum([row for row in flags if len(row) == width], axis=0)
        return width, np.flatnonzero(counts >= counts.max() / 2).tolist()

    def _first_row(self, lines: list[_Line]) -> int:
        """Return the place of the first line of data. One with a faulty value counts."""
        rows = [n for n, line in enumerate(lines) if not (line.marker or line.is_blank)]
        first = next((n for n in rows if self._share_of_numbers(lines[n]) == 1), len(lines))
        for n in reversed(range(first)):
            line, text = lines[n], lines[n].text.strip()
            is_count = text.isdecimal() and text == str(sum(row > n for row in rows))
            if line.marker or line.is_blank:
                if line.marker and n + 1 == first and self._is_marked_row(line):
                    first = n
            elif self._share_of_numbers(line) >= 0.5 and not is_count:
                first = n
            elif first < len(lines):
                break
        if first == len(lines):
            raise ValueError(f"{self.path} holds no rows of numbers")
        return first

    def _is_row(self, line: _Line) -> bool:
        """Return whether a line among the data is a row, and not a comment or a gap."""
        if not line.marker:
            return not line.is_blank or self._fits(line)
        if not self._is_marked_row(line):
            return False
        is_named = 0 not in self.numeric and not line.text.startswith(" ")
        taken = "read as a row, though it starts like" if is_named else "left out as"
        self._doubt(line, f"{taken} a comment")
        return is_named

    def _is_footer(self, line: _Line) -> bool:
        """Return whether the last line is a remark, a total or an empty line of a spreadsheet."""
        if _SUMMARY.match(line.text[:200]):
            return self._share_of_numbers(line) < 1 or self._sums_up(line)
        if line.is_blank or self._fits(line):
            return line.is_blank and "-" not in line.text
        first, *others = self._cells(line)
        is_odd, is_text = 1 + len(others) != self._width, not self._share_of_numbers(line)
        is_labelled = 0 in self.numeric and not is_number(first)
        if self._separator == " ":
            return is_text or (is_odd and is_labelled)
        return is_text and (is_odd or (is_labelled and not "".join(others).strip()))

    def _sums_up(self, line: _Line) -> bool:
        """Return whether most numbers of a line are the sums or the means of those above it."""
        rows = [row for row in self._rows if not _SUMMARY.match(row.text[:200])] + [line]
        values = np.full((len(rows), len(self.numeric)), np.nan)
        for numbers, row in zip(values, rows, strict=True):
            for place, cell in enumerate(self._values(row)):
                numbers[place] = min(readings(cell).values(), default=np.nan)
        sums, counts = np.nansum(values[:-1], axis=0), np.isfinite(values[:-1]).sum(axis=0)
        matches = np.isclose(values[-1], [sums, sums / np.maximum(counts, 1)], rtol=0.01)
        if not (is_sum := bool(matches.mean(axis=1).max() > 0.5)):
            self._doubt(line, "read as a row, since it is no sum or mean of the others")
        return is_sum

    def _check_rows(self) -> int:
        """Refuse rows whose cells may be shifted, and return how many columns hold anything."""
        filled = self.numeric[-1] + 1
        for line in self._rows:
            cells = self._cells(line)
            if len(cells) != self._width and (
                self._share_of_numbers(line) < 1 or any(map(is_number, cells[filled:]))
            ):
                raise ValueError(
                    f"{self.path}, line {line.number}: it has {len(cells)} values where most rows "
                    f'have {self._width}: "{line.text.strip()[:60]}". Complete it, put quotes '
                    "round values that hold the separator, or begin it with # to leave it out"
                )
            while filled < self._width and any(cell.strip() for cell in cells[filled:]):
                filled += 1
        return filled

    def _titles(self, line: _Line, filled: int) -> Iterator[list[str]]:
        """Yield each way to cut a line into titles, the last of which may be over empty columns."""
        cells = self._cells(line._replace(marker=""))
        while cells and not cells[-1].strip():
            cells.pop()
        text = re.sub(r"(?<=  ) +", "", plain(line.text))
        text = re.sub(r"^(columns?|fields)\s*:\s*", "", text, flags=re.IGNORECASE)
        text = text if len(text) < 200 * self._width else ""  # on which the patterns are slow
        for titles in (
            re.split(r"\s+(?=\d+:)", text),  # as CLASS numbers them
            *([] if self._separator == " " and text else [cells]),
            re.split(r"\s*[,;\t]\s*", text),
            text.removeprefix("|").removesuffix("|").split("|"),
            re.split(r"\s{2,}", text),
            _split(text, " ") if '"' in text else _WORD_WITH_UNIT.findall(text),
        ):
            if filled <= len(titles) <= self._width:
                yield titles
            elif filled <= len(titles) + 1 <= self._width and (
                0 not in self.numeric or self.counts_rows(0)
            ):
                yield ["", *titles]  # R gives the column of row names no title

    def _read_header(
        self, above: list[_Line], filled: int, is_known: Callable[[Column], bool]
    ) -> list[Column]:
        """Return the columns, and add to the rows any below the header that have few numbers.

        The header is the line with the most known names, else the last that fits and is no comment.
        """
        found = []
        for line in (line for line in above if not line.is_blank):
            own = [plain(cell) for cell in self._cells(line)]
            for titles in self._titles(line, filled):
                columns = [Column.of(title) for title in titles]
                is_row = own[: len(titles)] == [plain(title) for title in titles]
                is_row &= bool(titles[-1].strip()) and not (line.marker or any(own[len(titles) :]))
                if (known := sum(map(is_known, columns))) or is_row:
                    found.append((known, line, columns))
        if not found:
            self._drop_numbered_titles()
            for line in above:
                if not line.marker and self._fits(line):
                    self._doubt(line, "left out, as a title or gap above the data")
            return [Column()] * filled
        _, header, columns = max(found, key=lambda entry: (entry[0], entry[1].number))
        empty = []
        for line in (line for line in above if line.number > header.number):
            values, fits = self._values(line), not line.marker and self._fits(line)
            is_rule = self._separator == "|" or len(line.text) == len(header.text)
            if fits and "-" in map(plain, values):
                self._doubt(line, "left out as a row of units; write nan for a missing value")
            elif fits or line.is_blank:
                empty += [line] * (fits and not (line.is_blank and is_rule and "-" in line.text))
            elif line.marker or (any(map(str.strip, values)) and not any(map(is_number, values))):
                columns = _with_units(columns, line, next(self._titles(line, filled), []))
            elif line.text.strip() != str(len(self)):
                raise ValueError(
                    f'{self.path}, line {line.number}: "{line.text.strip()[:60]}" is neither a row '
                    "of units nor a whole row of data; complete it, or begin it with #"
                )
        self._rows[:0] = empty
        return columns

    def _drop_numbered_titles(self) -> None:
        """Leave out a first row of 0, 1, 2, ..., which pandas writes if columns have no names."""
        if len(self) > 1 and not any(map(str.isdecimal, self._cells(self._rows[1])[-2:])):
            cells = [cell.strip() for cell in self._cells(self._rows[0])]
            counted = [str(number) for number in range(len(cells))]
            if cells == counted:
                self._doubt(self._rows[0], "left out as titles; if it is a row, add a header above")
            if cells in (counted, ["", *counted[:-1]]):
                del self._rows[0]


def _with_units(columns: list[Column], line: _Line, cells: list[str]) -> list[Column]:
    """Return the columns with any units that the cells of a line below their names give them."""
    if not any("pc" in cell.lower() for cell in cells) and (line.marker or "|" in line.text):
        return columns  # a remark, or a row of types
    units = [re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$|^-+$", r"\1\2", plain(cell)) for cell in cells]
    units += [""] * len(columns)
    return [Column(name, unit or units[place]) for place, (name, unit) in enumerate(columns)]


def _lines(path: Path, text: str) -> list[_Line]:
    """Return the lines, without empty ones, rules, code fences and Excel's "sep=;".

    A line goes on to the next while a quotation mark is open.
    """
    parts, lines = re.split(r"(\r\n|\r|\n)", text), []
    numbered = enumerate(zip(parts[::2], ["", *parts[1::2]], strict=True), start=1)
    for number, (line, _) in numbered:
        if marker := _COMMENT.match(line):
            lines.append(_Line(number, line[marker.end() :], marker[0]))
        elif _NO_VALUES.fullmatch(line):
            if line.strip(" ") and not _RULE.search(line):
                lines.append(_Line(number, line, is_blank=True))
        elif not _DECORATION.fullmatch(line):
            while line.count('"') % 2 and "" in _QUOTED.findall(line):
                last, (more, end) = next(numbered, (number + 101, ("", "")))
                if last > number + 100:
                    raise ValueError(f"{path}, line {number}: a quotation mark is never closed")
                line += end + more
            lines.append(_Line(number, line))
    return lines


def _uncommented(text: str, separator: str) -> str:
    """Return a line without a comment that follows a number, or white space if that separates."""
    for mark in islice(re.finditer("#(?!N/A)", text), _SAMPLE):
        before = text[: mark.start()]
        is_apart = separator == " " and before[-1:].isspace()
        last = before.rpartition(separator[0])[2].strip('" ')
        if before.strip() and before.count('"') % 2 == 0 and (is_apart or readings(last)):
            return before
    return text


def _split(text: str, separator: str) -> list[str]:
    """Return the cells of a line, without their quotes."""
    if separator == "\t+":
        text, separator = re.sub(r"\t+", "\t", text.strip()), "\t"
    if '"' not in text:
        return text.split(None if separator == " " else separator)
    if separator == " ":
        return [word or quoted.replace('""', '"') for quoted, word in _WORD.findall(text)]
    is_padded = bool(re.search(f'(^|[{separator}]) +"', text))
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=is_padded))
    except csv.Error:  # a line end outside the quotes, so this is not the separator
        return [text]
