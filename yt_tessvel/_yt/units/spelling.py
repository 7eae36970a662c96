"""Quantities and units as people type them, in Python and on the command line.

This module imports nothing heavy, so that the command line can check its arguments at once.
"""

import re

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_H_INVERSE = re.compile(r"\*?\s*h\s*(?:(?:\^|\*\*)?\s*[({]?\s*[-−]\s*1(?!\d)\s*[)}]?|⁻¹)\s*\*?")
_PARSECS = re.compile(
    r"\b(?P<before>c|comoving|p|proper|physical)?(?P<size>[kmg]?)pc"
    r"(?P<after>cm|comoving|proper|physical)?\b",
    re.IGNORECASE,
)
_BARE_POWER = re.compile(r"(?<![\w.])([A-Za-z_]+)(-\d)")  # as in "km s-1"
_SPACE_BETWEEN_FACTORS = re.compile(r"(?<=[\w)])\s+(?=[\w(])")


def unit_name(text: str) -> str:
    """Return yt's name for a unit, such as "Mpccm/h" for "h^-1 cMpc".

    Unknown names are left alone. Parsecs may be typed in any case, so "mpc" is a megaparsec.
    """
    bare, per_h, rest = re.sub(r"[\s()]", "", _H_INVERSE.sub("/h", text)).lower().partition("/h")
    if match := _PARSECS.fullmatch(bare + rest):
        return _parsecs(match) + per_h
    text = text.strip().replace("−", "-").replace("⁻¹", "**-1").replace("^", "**")
    text = _BARE_POWER.sub(r"\1**\2", text.replace("{", "(").replace("}", ")"))
    return _SPACE_BETWEEN_FACTORS.sub("*", _PARSECS.sub(_parsecs, text))


def _parsecs(match: re.Match[str]) -> str:
    kinds = {word[0].lower() for word in (match["before"], match["after"]) if word}
    if len(kinds) > 1:
        raise ValueError(f'"{match[0]}" is both comoving and proper; write "Mpccm" or "Mpc"')
    size = match["size"].upper().replace("K", "k")
    return f"{size}pc{'cm' if kinds == {'c'} else ''}"


def quantity(text: str) -> tuple[float, str] | None:
    """Return the number and the unit (or "") of "70 km/s/Mpc", or None if it has no number."""
    match = re.fullmatch(rf"\s*({_NUMBER})\s*\*?(.*)", text, re.DOTALL)
    return (float(match[1]), unit_name(match[2])) if match else None


def lengths(text: str) -> list[tuple[float, str]]:
    """Return the lengths in a text such as "8, 12 Mpc/h". A bare number takes the next unit."""
    start, *parts = re.split(rf"(?:^|[\s,]+)({_NUMBER})", _H_INVERSE.sub(" /h ", text.strip()))
    if start or not parts:
        raise ValueError(f'expected a number and its unit, such as "8 Mpccm/h"; got "{text}"')
    found: list[tuple[float, str]] = []
    unit = ""
    for number, words in zip(parts[-2::-2], parts[::-2], strict=True):
        unit = unit_name(words.strip(" ,*")) or unit
        if not unit and float(number) != 0:
            raise ValueError(
                f'{number} needs a unit, such as "{number} Mpccm/h" (comoving), "{number} kpc" or '
                f'"{number} code_length"'
            )
        found.insert(0, (float(number), unit or "code_length"))
    return found
