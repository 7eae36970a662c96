"""The text catalogues of the halo finders: which finder wrote one, its columns and their units.

Rockstar, consistent-trees and AHF all write the names of their columns in a first line of comment,
and then a row of numbers for each halo. All measure positions from the corner of the box.
"""

import bz2
import gzip
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple, TextIO

import numpy as np
from unyt import Msun

from ...._errors import UnreadableFile
from ...units.cosmology import KPC_CM, Cosmology
from ..convention import Units

#: For each unit, a pattern of the names of Rockstar's columns that are in it, in lower case. The
#: patterns also cover consistent-trees' columns, and yt's names for those of the binary files.
ROCKSTAR_UNITS = {
    "Mpccm/h": r"[xyz]|posuncertainty|particle_mposition_.",
    "kpccm/h": r"r(vir|\d+[bcm])|rs|rs_klypin|klypin_rs|rvmax|xoff|halfmass_radius|virial_radius"
    r"|child_r|a\[.\].*|a2?[xyz]",
    "km/s": r"(bulk_)?v[xyz]|(first_acc_)?vmax(_r|\\?@mpeak)?|vrms|voff|vacc|vpeak|veluncertainty"
    r"|bulkvelunc|particle_(core|bulk)vel_.",
    "Msun/h": r"(sam_|first_acc_)?m(bound_)?(vir|\d+[bcm])(_all)?|m_pe_\w+|macc|mpeak|mgrav"
    r"|alt_m\d|sm|gas|bh(_mass)?",
    "Msun/h*Mpc/h*km/s": r"j[xyz]",
    "Msun/h*km**2/s**2": r"e|energy",
    "Msun/h/yr": r"acc_rate_.*",
}
AHF_UNITS = {
    "kpccm/h": r"[xyz]c|rvir|rhalo|rmax|r2|mbp_offset|com_offset",
    "km/s": r"v[xyz]c|vmax|v_esc|sigv",
    "Msun/h": r"mvir|mhalo|m_gas|m_star",
    "Msun/h*km**2/s**2": r"(ekin|epot)(_gas|_star)?|surfp",
    "km**2/s**2": r"phi0",
}

#: A column of a `Catalogue`: its values, or a function that reads them.
Column = np.ndarray | Callable[[], np.ndarray]


class Header(NamedTuple):
    """The lines of comment that open a finder's text file."""

    finder: str  # "Rockstar", "consistent-trees" or "AHF"
    names: list[str]  # of the columns, without their numbers
    text: str

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column that has one."""
        return units_of(self.names, AHF_UNITS if self.finder == "AHF" else ROCKSTAR_UNITS)

    def first(self, pattern: str) -> str | None:
        """Return the name of the first column that matches a pattern, in either case."""
        return next((name for name in self.names if re.fullmatch(pattern, name, re.I)), None)


def parse_header(lines: Sequence[str]) -> Header | None:
    """Return the header that these lines make up, or None if no finder of ours wrote them."""
    lines = [line.lstrip("\ufeff#").strip() for line in lines]
    if not lines:
        return None
    names, text = [re.sub(r"\(\d+\)$", "", word) for word in lines[0].split()], "\n".join(lines)
    lower = [name.lower() for name in names]
    if lower[:2] == ["id", "hosthalo"] and {"xc", "yc", "zc"} <= set(lower):
        return Header("AHF", names, text)
    if not {"x", "y", "z"} <= set(lower):
        return None
    if lower[:4] == ["scale", "id", "desc_scale", "desc_id"]:
        return Header("consistent-trees", names, text)
    is_rockstar = re.search(r"^Units: Positions in Mpc / h \(comoving\)", text, re.MULTILINE)
    return Header("Rockstar", names, text) if is_rockstar else None


def finder_units(lines: Sequence[str]) -> dict[str, str] | None:
    """Return the units of a table's columns by their names in lower case, if a finder wrote it."""
    header = parse_header(lines)
    return header and {name.lower(): unit for name, unit in header.units.items()}


def units_of(names: Iterable[str], patterns: Mapping[str, str]) -> dict[str, str]:
    """Return the unit of each name that matches one of a finder's patterns."""
    return {
        name: unit
        for name in names
        for unit, pattern in patterns.items()
        if re.fullmatch(pattern, name, re.IGNORECASE)
    }


def finder_code_units(model: Cosmology, kpc: float) -> Units:
    """Return the units of a finder whose unit of length is so many comoving kpc/h."""
    h = model.hubble_constant
    return Units(kpc * KPC_CM * model.scale_factor / h, 1e5, float(Msun.in_cgs()) / h)


def numbered_files(path: str, pattern: str) -> dict[int, str]:
    """Return the files beside `path` whose names differ from it only in a number, by that number.

    The pattern has three groups: what comes before the number, the number, and what follows.
    """
    folder, name = os.path.split(path)
    if not (own := re.fullmatch(pattern, name)):
        return {0: path}
    matches = (re.fullmatch(pattern, other) for other in os.listdir(folder))
    alike = (found for found in matches if found and found.group(1, 3) == own.group(1, 3))
    return dict(sorted((int(found[2]), os.path.join(folder, found[0])) for found in alike))


def read_header(path: str) -> Header | None:
    """Return the header of a finder's text file, or None for any other file."""
    lines: list[str] = []
    try:
        with _open(path) as file:
            for line in islice(iter(partial(file.readline, 2**16), ""), 1000):
                if line.startswith("#"):
                    lines.append(line)
                elif line.strip():
                    break
    except (OSError, EOFError, zlib.error):
        return None
    return parse_header(lines)


def read_columns(
    paths: Sequence[str], header: Header, axes: Sequence[str]
) -> tuple[dict[str, Column], dict[str, str]]:
    """Return the columns of a `Catalogue` from a finder's text files, and their units.

    `axes` names the three columns of the position. The standard columns are read at once, and the
    others when they are asked for.
    """
    vectors = {"position": axes, "velocity": [f"v{axis}" for axis in axes]}
    parts = {key: [header.first(axis) for axis in names] for key, names in vectors.items()}
    mass, identifier = header.first(r"m(vir|halo|\d+[bcm])"), header.first("id")
    wanted = [*parts["position"], *parts["velocity"], mass, identifier, header.first("scale")]
    values = _read_rows(paths, header, [name for name in wanted if name])

    columns: dict[str, Column] = {
        name: values[name] if name in values else partial(_read_one, paths, header, name)
        for name in header.names
        if name != identifier
    }
    for key, names in parts.items():
        if all(names):
            columns[key] = np.column_stack([values[str(name)] for name in names])
    columns |= {key: values[name] for key, name in (("mass", mass), ("id", identifier)) if name}
    units = header.units
    if radius := header.first(r"r(vir|halo|\d+[bcm])"):  # under yt's name too
        columns["virial_radius"], units["virial_radius"] = columns[radius], units[radius]
    return columns, units


def _open(path: str) -> TextIO:
    openers = {".gz": gzip.open, ".bz2": bz2.open}
    file: TextIO = openers.get(path[path.rfind(".") :], open)(  # type: ignore[operator]
        path, "rt", encoding="utf-8-sig", errors="replace"
    )
    return file


def _read_one(paths: Sequence[str], header: Header, name: str) -> np.ndarray:
    return _read_rows(paths, header, [name])[name]


def _read_rows(paths: Sequence[str], header: Header, names: list[str]) -> dict[str, np.ndarray]:
    """Return some columns of the files. Every row must have as many columns as the header."""
    identifier = header.first("id")
    kinds = [
        "S24" if name == identifier else "f8" if name in names else "S1" for name in header.names
    ]
    dtype = np.dtype([(str(number), kind) for number, kind in enumerate(kinds)])
    tables = []
    for path in paths:
        try:
            with _open(path) as file, warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that a file has no rows
                tables.append(np.loadtxt(file, dtype, ndmin=1))
        except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise _bad_rows(path, header, error) from None
    columns = {
        name: np.concatenate([table[str(header.names.index(name))] for table in tables])
        for name in names
    }
    if identifier in columns:
        columns[identifier] = _whole_numbers(columns[identifier], paths[0])
    return columns


def _bad_rows(path: str, header: Header, error: Exception) -> UnreadableFile:
    """Return the error for a file whose rows are not those that its header promises."""
    if header.finder == "consistent-trees" and os.path.basename(path).startswith("tree_"):
        return UnreadableFile(
            f"{path} holds merger trees, whose haloes are of all times; give the hlist of one time",
            path=path,
        )
    return UnreadableFile(
        f"{path} has the header of {header.finder}, but not {len(header.names)} numbers in each "
        f"row (numpy says: {error}). If the file is cut "
        "short, copy it again; if it was edited, pass its columns to VelocityField.from_arrays",
        path=path,
    )


def _whole_numbers(words: np.ndarray, path: str) -> np.ndarray:
    """Return IDs from their text, without passing through floats unless they are written so."""
    for kind in (np.int64, np.uint64, np.float64):
        try:
            numbers = words.astype(kind)
        except (OverflowError, ValueError):
            continue
        if kind is not np.float64:
            return numbers
        if (np.abs(numbers) < 2**53).all() and (numbers == np.rint(numbers)).all():
            return numbers.astype(np.int64)
    raise UnreadableFile(
        f"the IDs in {path} are not all whole numbers of 64 bits; use the file as the halo finder "
        "wrote it, or pass its columns to VelocityField.from_arrays",
        path=path,
    )
