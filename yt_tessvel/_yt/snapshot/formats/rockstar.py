"""Rockstar's binary and text catalogues, and the hlists that consistent-trees makes of them."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from yt.frontends.rockstar.api import RockstarDataset
from yt.frontends.rockstar.definitions import halo_dts

from ...._errors import UnreadableFile, option
from ...._estimators.box import Box
from ...aliases import YTDataset
from ...compat.reading import accepts
from ...units.cosmology import Cosmology
from ..convention import Convention
from . import halo_finders as finders
from .catalogue import Catalogue

_MAGIC = 0xFADEDACEC0C0D0D0
#: The first bytes of the 256 that open a binary file. Only MPI-Rockstar sets "additions".
_HEADER = np.dtype(
    [
        *[(name, "u8") for name in ("magic", "snap", "chunk")],
        *[(name, "f4") for name in ("a", "omega_matter", "omega_lambda", "h")],
        ("bounds", "f4", 6),
        *[(name, "i8") for name in ("haloes", "members")],
        *[(name, "f4") for name in ("box", "particle_mass")],
        ("particle_type", "i8"),
        ("revision", "i4"),
        ("version", "S12"),
        ("additions", "i4"),
    ]
)
_HEADER_BYTES = 256
_WITH_WHOLE_PARTICLES = 2  # the particle_type of a dump of particles, which has no haloes
_PARTS = r"(.*\.)(\d+)(\.(?:bin|ascii)(?:\.gz|\.bz2)?)"
#: How the text files of Rockstar and of consistent-trees state each number of their headers.
_STATED = {
    "a": r"^a = ",
    "omega_matter": r"^(?:Om|Omega_M) = ",
    "omega_lambda": r"; (?:Ol|Omega_L) = ",
    "h": r"; h0? = ",
    "box": r"^(?:Box size:|Full box size =) ",
}
_NUMBER = r"[-+]?\d+\.?\d*(?:e[-+]?\d+)?"


def read(path: str, arguments: dict[str, Any]) -> Catalogue | None:
    """Return the haloes of a file and of its fellows, or None if it is of another format."""
    if not os.path.isfile(path):
        return None
    if _binary_header(path) is not None:
        return _read_binary(path)
    header = finders.read_header(path)
    return _read_text(path, header) if header and header.finder != "AHF" else None


def convention(ds: YTDataset, found: Convention) -> None:
    """Doubt yt's own dataset if its files cover only a part of the box."""
    bounds = {file.filename: file.header["bounds"] for file in ds.index.data_files}
    found.doubt_if_periodic = _doubt_about_gaps(
        ds.basename, list(bounds.values()), ds.parameters["chunk"], float(ds.domain_width[0])
    )


def _doubt_about_gaps(name: str, bounds: Sequence[Any], chunk: int, side: float) -> str:
    """Return a warning if the files of a parallel run do not cover the box.

    A run of one process has one file, whose bounds are only the extent of its haloes. The first
    file of a parallel run begins at the origin.
    """
    if len(bounds) == 1 and chunk == 0 and np.any(bounds[0][:3]):
        return ""
    covered = sum(np.prod(np.subtract(each[3:], each[:3]) / side) for each in bounds)
    if covered > 1.01:
        raise UnreadableFile(
            f"the files of {name} overlap, so they are not all from one run of Rockstar; move the "
            "others to another folder"
        )
    if not 0 < covered < 0.999:
        return ""
    return (
        f"The files of {name} cover {min(covered, 0.99):.0%} of the box, and elsewhere velocities "
        "are interpolated across the gap. Put the catalogue's other files beside it, or give "
        f"{option('periodic', False)}."
    )


def _catalogue(
    paths: list[str],
    stated: Sequence[Mapping[str, Any]],
    columns: Mapping[str, finders.Column],
    units: Mapping[str, str],
) -> Catalogue:
    """Return a catalogue, given the numbers that the header of each of its files states."""
    first, name = stated[0], os.path.basename(paths[0])
    for path, other in zip(paths, stated, strict=True):
        if any(other[key] != first[key] for key in _STATED):
            raise UnreadableFile(
                f"{path} differs from {name} in its time, box or cosmology, so it is no part of "
                "the same catalogue; move it to another folder",
                path=path,
            )
    a, matter, dark, h, side = (float(first[key]) for key in _STATED)
    if not (a > 0 and h > 0 and side > 0):
        raise UnreadableFile(
            f"{name} states a = {a:g}, h = {h:g} and a box of {side:g} Mpc/h, but all must be "
            "positive; pass its haloes to VelocityField.from_arrays",
            path=paths[0],
        )
    model = Cosmology(1 / a - 1, h, matter, dark)
    bounds = [each["bounds"] for each in stated if len(each["bounds"])]
    return Catalogue(
        columns,
        finders.finder_code_units(model, 1000),
        model,
        Box.of(0, side, True),
        paths,
        units,
        doubt_if_periodic=_doubt_about_gaps(name, bounds, first.get("chunk", 1), side),
    )


def _read_text(path: str, header: finders.Header) -> Catalogue:
    """Return the haloes of out_*.list, of an hlist, or of all the files halos_*.N.ascii."""
    paths = list(finders.numbered_files(path, _PARTS).values())
    columns, units = finders.read_columns(paths, header, "xyz")
    stated = []
    for part in paths:
        own = finders.read_header(part)
        text = own.text if own and own.names == header.names else ""
        found = {
            key: re.search(f"{start}({_NUMBER})", text, re.M) for key, start in _STATED.items()
        }
        numbers: dict[str, Any] = {key: float(match[1]) for key, match in found.items() if match}
        if header.finder == "consistent-trees":
            numbers["a"] = _only_scale_factor(np.asarray(columns[header.names[0]]), part)
        if missing := [key for key in _STATED if key not in numbers]:
            raise UnreadableFile(
                f"the header of {part} does not state {', '.join(missing)}, as {header.finder} "
                "does; use the file as it was written, or pass its columns to "
                "VelocityField.from_arrays",
                path=part,
            )
        corners = re.findall(_NUMBER, "".join(re.findall(r"^Bounds:.*", text, re.M)))
        stated.append(numbers | {"bounds": [float(x) for x in corners]})
    return _catalogue(paths, stated, columns, units)


def _only_scale_factor(column: np.ndarray, path: str) -> float:
    """Return the scale factor that all the haloes of an hlist share."""
    if len(times := np.unique(column)) != 1:
        holds = "haloes of several times; give the hlist of one" if len(times) else "no haloes"
        raise UnreadableFile(f"{path} holds {holds}", path=path)
    return float(times[0])


def _binary_header(path: str) -> tuple[dict[str, Any], Literal["<", ">"]] | None:
    """Return the header of a binary catalogue and its byte order, or None for any other file."""
    with open(path, "rb") as file:
        start = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
    for order in ("<", ">"):
        (header,) = np.frombuffer(start, _HEADER.newbyteorder(order), 1)
        if header["magic"] == _MAGIC and header["particle_type"] != _WITH_WHOLE_PARTICLES:
            return {name: header[name].tolist() for name in _HEADER.names or ()}, order
    return None


def _read_binary(path: str) -> Catalogue:
    """Return the haloes of all the files halos_*.N.bin. Their columns have yt's names."""
    paths = list(finders.numbered_files(path, _PARTS).values())
    headers, parts = zip(*map(_read_haloes, paths), strict=True)
    filled = [part for part in parts if len(part)] or [parts[0]]
    names = set.intersection(*(set(part.dtype.names) for part in filled))
    columns = {
        name: np.concatenate([part[name] for part in filled])
        for name in filled[0].dtype.names
        if name in names
    }
    for key in ("position", "velocity"):
        columns[key] = np.stack([columns.pop(f"particle_{key}_{x}") for x in "xyz"], 1, dtype=float)
    columns["mass"] = columns.pop("particle_mass").astype(float)
    columns["id"] = columns.pop("particle_identifier").astype(np.int64)
    found = _catalogue(paths, headers, columns, finders.units_of(columns, finders.ROCKSTAR_UNITS))
    if accepts(RockstarDataset, path, {}):
        found.open_with_yt = partial(RockstarDataset, path)
    return found


def _read_haloes(path: str) -> tuple[dict[str, Any], np.ndarray]:
    """Return the header and the haloes of one binary file. The IDs of their members follow them.

    Forks of Rockstar give one revision to different layouts, so the file's size must tell.
    """
    if (found := _binary_header(path)) is None:
        raise UnreadableFile(f"{path} is empty or damaged; copy it again", path=path)
    header, order = found
    size, count = os.path.getsize(path), header["haloes"]
    for layout in _layouts(header["revision"], header["additions"]):
        if count >= 0 and size == _HEADER_BYTES + count * layout.itemsize + 8 * header["members"]:
            haloes = np.fromfile(path, layout.newbyteorder(order), count, offset=_HEADER_BYTES)
            if haloes["num_p"].sum() == header["members"]:
                return header, haloes
    raise UnreadableFile(
        f"{path} has {size:,} bytes, which fits no known layout of Rockstar's {count:,} haloes in "
        f"revision {header['revision']}. If the file is cut short, copy it again; if it is from a "
        "modified Rockstar, give the text catalogue, such as out_0.list",
        path=path,
    )


def _layouts(revision: int, additions: int) -> list[np.dtype]:
    """Return the layouts that a halo may have. yt knows all but Rockstar's own revision 2."""
    if revision != 2:
        return [halo_dts[revision]] if revision in halo_dts else []
    fields: dict[str, Any] = dict(halo_dts[1].fields or {})
    fields["halfmass_radius"] = "f4", 196  # in what was a gap
    # MPI-Rockstar can append the χ² of a profile, intermediate axes and inertia tensors.
    appended = sum(size for bit, size in ((1, 4), (2, 24), (4, 48)) if additions & bit)
    formats, offsets = zip(*fields.values(), strict=True)
    itemsize = (260 + appended + 7) // 8 * 8
    own = {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": itemsize}
    return [np.dtype(own), halo_dts[2]]  # type: ignore[call-overload]
