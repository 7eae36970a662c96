"""From the bytes of a text table to its lines, and from a line to its cells."""

import codecs
import csv
import gzip
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from ..._errors import UnreadableFile

#: How cells may be separated, in the order of preference where several readings are equally good.
#: "\t+" is for tabs that align the columns, and " " for any white space.
SEPARATORS = (";", "\t", "\t+", "|", " ", ",")

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FILES = {
    b"PK\x03\x04": "a spreadsheet or zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a numpy file",
    b"SIMPLE  =": "a FITS file",
}
# A spreadsheet's "#N/A" or "#DIV/0!" is a missing value, and its row must not vanish.
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//|\\)[#%!]*")
_DECORATION = re.compile(r"""[-=+|:,;"\s]*|\s*(```|~~~)\w*\s*|"?sep=."?[,;\s]*""", re.IGNORECASE)
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t])\s*"')
_WORD = re.compile(r'"[^"]*"|\S+')


class Line(NamedTuple):
    """A line with its number, from 1. A comment's text is without its marker."""

    number: int
    text: str
    is_comment: bool


def read_lines(path: Path) -> list[Line]:
    """The lines that say something: not blank ones, rules, code fences or Excel's "sep=;"."""
    lines: list[Line] = []
    is_inside_quotes = False
    for number, text in enumerate(re.split(r"\r\n|\r|\n", _decode(path)), start=1):
        has_odd_quotes = text.count('"') % 2 == 1
        if is_inside_quotes:
            lines[-1] = lines[-1]._replace(text=f"{lines[-1].text} {text}")
            is_inside_quotes = not has_odd_quotes
        elif marker := _COMMENT.match(text):
            lines.append(Line(number, text[marker.end() :], True))
        elif not _DECORATION.fullmatch(text):
            lines.append(Line(number, text, False))
            is_inside_quotes = has_odd_quotes and bool(_OPEN_QUOTE.search(text))
        if is_inside_quotes and number - lines[-1].number > 100:
            break
    if is_inside_quotes:
        raise ValueError(f"{path}, line {lines[-1].number}: a quotation mark is never closed")
    return lines


def split(text: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and without a comment at its end."""
    if "#" in text and '"' not in text:
        text = re.sub(r"(?<=\d)\s*#.*" if separator != " " else r"(\s|(?<=\d))#.*", "", text)
    if separator == "\t+":
        text, separator = re.sub(r"\t+", "\t", text.strip()), "\t"
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(text)] if '"' in text else text.split()
    if '"' not in text:
        return text.split(separator)
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True))


def _decode(path: Path) -> str:
    """A file's text, with wide digits, no-break spaces and the like in their plain forms."""
    with path.open("rb") as stream:
        is_packed = stream.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_packed else path.open("rb") as stream:
            start = stream.read(4096)
            encoding = _encoding(start, path)
            raw = start + stream.read()
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            if encoding != "utf-8":
                raise
            text = raw.decode("cp1252", errors="replace")  # digits are the same in all code pages
    except (EOFError, UnicodeDecodeError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged ({error}); save it again") from None
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")
    return re.sub("[\0\x1a\u200b\ufeff]", "", text)


def _encoding(start: bytes, path: Path) -> str:
    """The encoding of a text that begins so, and an error if it is no text."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    kind = next((kind for mark, kind in _OTHER_FILES.items() if start.startswith(mark)), None)
    if kind is None:
        for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
            text = start.decode(encoding, errors="replace")
            controls = len(re.findall("[\0-\x08\x0e-\x19]", text))
            is_mostly_ascii = encoding == "utf-8" or len(re.findall("[ -~]", text)) > len(text) / 2
            if controls <= len(text) / 20 and is_mostly_ascii:
                return encoding
    error = UnreadableFile if kind is None or start.startswith(b"\x89HDF") else ValueError
    raise error(f"{path} is {kind or 'a binary file'}, not a text table; save it as CSV")
