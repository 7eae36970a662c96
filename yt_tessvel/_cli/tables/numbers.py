"""Numbers in the cells of a table, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    """Fortran writes "1.5D-3", and leaves the letter out of "1.5-100"."""
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+|\d*"
    return re.compile(
        rf"(?P<whole>[-+]?(?=[{decimal}]?\d)(?:{whole}))(?:[{decimal}](?P<fraction>\d*))?"
        r"(?:[eEdD](?P<power>[-+]?\d+)|(?(fraction)(?P<long_power>[-+]\d{3})|(?!)))?"
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|none|#N/A|#[A-Z/0]+[!?]", re.IGNORECASE)


def _value(cell: str, decimal: str) -> float | None:
    """The number in a cell that has this decimal mark, or None if it holds none."""
    cell = cell.strip()
    match = _GRAMMARS[decimal].fullmatch(f"-{cell[:-1]}" if cell.endswith("-") else cell)
    if match is None:
        return None
    whole, power = re.sub(r"[.,' ]", "", match["whole"]), match["power"] or match["long_power"]
    return float(f"{whole}.{match['fraction'] or 0}e{power or 0}")


def is_number(cell: str) -> bool:
    """Whether a cell holds a number with either decimal mark, or a word for a missing number."""
    return any(_value(cell, mark) is not None for mark in _GRAMMARS) or bool(
        _NOT_FINITE.fullmatch(cell.strip())
    )


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    readable = ([mark for mark in _GRAMMARS if _value(cell, mark) is not None] for cell in cells)
    return {marks[0] for marks in readable if len(marks) == 1}


def read_number(cell: str, marks: set[str]) -> float:
    """The finite number in a cell. `marks` are those of its neighbours, which settle "1,234"."""
    found = {mark: value for mark in _GRAMMARS if (value := _value(cell, mark)) is not None}
    if len(set(found.values())) > 1:
        marks = marks or ({".", ","} if "," in cell else {"."})
        if len(marks) > 1:
            raise ValueError(
                f'the mark in "{cell}" may be for decimals or for thousands; save the table with '
                "decimal points and no thousands marks"
            )
        return found[min(marks)]
    if found and math.isfinite(only := min(found.values())):
        return only
    if cell.startswith("(") and is_number(cell.strip("()")):
        raise ValueError(f'"{cell}" may be negative or only doubtful; write it without brackets')
    fault = f'"{cell}" is not a finite number' if cell else "the value is missing"
    raise ValueError(f"{fault}; correct it or remove the row")
