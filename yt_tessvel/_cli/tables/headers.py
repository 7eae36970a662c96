"""The names and units of a table's columns, from the lines above its data."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .lines import Line, split

_UNIT = re.compile(r"(?P<name>.+?)\s*(?:\[(?P<square>.*)\]|\s\((?P<round>.*)\)|\sin\s(?P<in>.*))")
_LENGTH_AFTER_NAME = re.compile(r"(?P<name>.+?)\s*[(_/ ,]\s*(?P<unit>.*pc.*?)\)?", re.IGNORECASE)
_ECSV_UNIT = re.compile(r"\{name: '?(?P<name>.*?)'?, unit: '?(?P<unit>.*?)'?[,}]")
_WORD_WITH_UNIT = re.compile(r"[^\s[(]+(?:\s*\[[^]]*\]|\s*\((?:[^()]|\([^()]*\))*\)|[^\s[(])*")


class Column(NamedTuple):
    """A column's name and unit as the header has them. Either may be empty."""

    name: str = ""
    unit: str = ""

    @classmethod
    def of(cls, title: str) -> "Column":
        """From a title such as "x [Mpc/h]", "k (h/Mpc)", "x_Mpc" or, with its number, "x(17)"."""
        title = re.sub(r"^\d+:|\(\d+\)$", "", title.strip().strip("'$"))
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


class Shape(NamedTuple):
    """What a header has to fit."""

    separator: str
    widths: range  # the numbers of titles that it may have: columns at the end may be empty
    has_row_names: bool  # whether the first column may be one that R leaves without a title


def find_header(
    above: list[Line], shape: Shape, is_known: Callable[[Column], bool]
) -> tuple[Line | None, list[Column]]:
    """The line that names the columns, and the columns.

    It is the one with the most known names, else the last that fits and is no comment.
    """
    found: list[tuple[int, Line, list[Column]]] = []
    for line in above:
        for titles in _readings(line.text, shape):
            columns = [Column.of(title) for title in titles]
            known = sum(map(is_known, columns))
            is_row = not line.is_comment and titles == _titles(line.text, shape.separator)
            if known or (is_row and not are_made_up(titles)):
                found.append((known, line, columns))
    if not found:
        return None, []
    _, line, columns = max(found, key=lambda entry: (entry[0], entry[1].number))
    stated = (_ECSV_UNIT.search(other.text) for other in above if other.is_comment)
    units = {match["name"]: match["unit"] for match in stated if match}
    return line, [Column(name, unit or units.get(name, "")) for name, unit in columns]


def are_made_up(titles: list[str]) -> bool:
    """Whether these are 0, 1, 2, ..., which pandas writes above columns without names."""
    titles = [title.strip() for title in titles]
    counted = [str(number) for number in range(len(titles))]
    return titles in (counted, ["", *counted[:-1]])


def with_units(columns: list[Column], line: Line, shape: Shape) -> list[Column]:
    """The columns, with any units that a line below their names gives them."""
    cells = next(_readings(line.text, shape), [])
    if not any("pc" in cell.lower() for cell in cells) and (line.is_comment or "|" in line.text):
        return columns  # a remark, or IPAC's row of types
    units = [re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$|^-+$", r"\1\2", cell.strip()) for cell in cells]
    units += [""] * len(columns)
    return [Column(name, unit or units[place]) for place, (name, unit) in enumerate(columns)]


def _titles(text: str, separator: str) -> list[str]:
    titles = split(text, separator)
    while titles and not titles[-1].strip():
        titles.pop()
    return titles


def _readings(text: str, shape: Shape) -> Iterator[list[str]]:
    """Each way to cut a line into as many titles as there are columns."""
    text = re.sub(r"^\s*(columns?|fields)\s*:", "", text, flags=re.IGNORECASE)
    for titles in (
        re.split(r"\s+(?=\d+:)", text.strip()),  # as CLASS numbers them
        *([] if shape.separator == " " else [_titles(text, shape.separator)]),
        re.split(r"\s*[,;\t]\s*", text.strip()),
        text.strip().removeprefix("|").removesuffix("|").split("|"),
        re.split(r"\s{2,}", text.strip()),
        _titles(text, " ") if '"' in text else _WORD_WITH_UNIT.findall(text),
    ):
        if len(titles) in shape.widths:
            yield titles
        elif shape.has_row_names and len(titles) + 1 in shape.widths:
            yield ["", *titles]
