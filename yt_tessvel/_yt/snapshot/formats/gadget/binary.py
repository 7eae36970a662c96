"""GADGET's binary formats 1 and 2, in either precision and byte order.

A file is a series of blocks, each between two copies of its length. Format 2 puts a label before
each. The lengths tell which blocks are there, and how many bytes each number has.
"""

import math
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import h5py
import numpy as np
from yt.frontends.gadget.data_structures import GadgetBinaryHeader

from ....._errors import UnreadableFile
from ....aliases import YTDataset
from ....compat.reading import gadget_binary_specs
from ...files import ParticleFiles, ReadRows, all_files, require_counts

_FIELDS = {"position": "Coordinates", "velocity": "Velocities", "id": "ParticleIDs", "mass": "Mass"}
_LABELS = {
    "Coordinates": "POS",
    "Velocities": "VEL",
    "ParticleIDs": "ID",
    "Mass": "MASS",
    "InternalEnergy": "U",
    "Density": "RHO",
    "SmoothingLength": "HSML",
}


class _Block(NamedTuple):
    """One record of a file."""

    label: str  # empty in format 1
    offset: int
    size: int
    is_whole: bool


class Stretch(NamedTuple):
    """Where one type's values of one field lie in a file. The dtype is that of a whole row."""

    offset: int
    dtype: np.dtype


class GadgetBinaryFiles(ParticleFiles):
    """Binary snapshots and initial conditions, whose types and fields have yt's names."""

    def __init__(self, ds: YTDataset) -> None:
        """Find the blocks of all the files, and refuse a snapshot that lacks a part."""
        super().__init__()
        header_spec, self._field_spec, self._types, self._widths = gadget_binary_specs(ds)
        self._table = dict(zip(self._types, ds.parameters["Massarr"], strict=True))
        self.paths = all_files(ds, ds.parameters["NumFiles"])
        self.counts = []
        #: For each file, the place of each (type, field) in it; None for a mass in the header.
        self.stretches: list[dict[tuple[str, str], Stretch | None]] = []
        for path in self.paths:
            self._add(path, GadgetBinaryHeader(path, header_spec))
        self.columns = {
            ptype: {column for column, field in _FIELDS.items() if self.has(ptype, field)}
            for ptype in sorted(self._types)
            if self.count([ptype])
        }
        # Many codes leave garbage in NallHW. A snapshot that needs it has many files.
        totals = [int(count) % 2**32 for count in ds.parameters["Nall"]]
        found = {ptype: self.count([ptype]) for ptype in self._types}
        # N-GenIC and its heirs keep the high word of type 1's count in that of type 2.
        if totals[2] < 2**12 and not (found[self._types[2]] or ds.parameters["Massarr"][2]):
            totals[1:3] = totals[1] + (totals[2] << 32), 0
        require_counts(ds, dict(zip(self._types, totals, strict=True)), found)
        self._note_widths(ds)

    def has(self, ptype: str, field: str) -> bool:
        """Return whether every file with particles of this type has this field for them."""
        files = zip(self.counts, self.stretches, strict=True)
        return all((ptype, field) in stretches for counts, stretches in files if counts[ptype])

    @contextmanager
    def open(self, number: int) -> Iterator[ReadRows]:
        """Open one file. Besides the columns, its reader takes any field by yt's name."""

        def rows(ptype: str, column: str, start: int, stop: int) -> np.ndarray:
            stretch = self.stretches[number][ptype, _FIELDS.get(column, column)]
            if stretch is None:
                return np.full(stop - start, self._table[ptype], dtype=np.float64)
            file.seek(stretch.offset + start * stretch.dtype.itemsize)
            return np.fromfile(file, stretch.dtype, stop - start)

        with open(self.paths[number], "rb") as file:
            yield rows

    def _add(self, path: str, header: GadgetBinaryHeader) -> None:
        """Find the fields in one file, in the order of yt's `field_spec` or by their labels."""
        name = os.path.basename(path)
        try:
            version, endian = header.gadget_format
            counts = dict(zip(self._types, map(int, header.value["Npart"]), strict=True))
        except (RuntimeError, struct.error) as error:
            raise UnreadableFile(f"{name} has no whole Gadget header; copy it again") from error
        with open(path, "rb") as file:
            start = header.position_offset - 16 * (version == 2)
            blocks = list(_blocks(file, start, endian, labelled=version == 2))
        labels, following = [block.label for block in blocks], 0
        stretches: dict[tuple[str, str], Stretch | None] = {
            (ptype, "Mass"): None for ptype in counts if self._table[ptype]
        }
        for entry in self._field_spec:
            field, owners = (entry, self._types) if isinstance(entry, str) else entry
            owners = (owners,) if isinstance(owners, str) else owners
            types = [t for t in counts if counts[t] and t in owners and (t, field) not in stretches]
            if not types:
                continue
            if _LABELS.get(field) in labels:
                following = labels.index(_LABELS[field])
            elif version == 2 and field in _LABELS and field not in _FIELDS.values():
                continue
            block = blocks[following] if following < len(blocks) else None
            width = self._widths.get(field, 1)
            size = block.size / (width * sum(counts[t] for t in types)) if block else 0
            if block is None or not block.is_whole or size not in (4, 8):
                _require_optional(name, field, block)
                break
            number = f"{endian}{'u' if field == 'ParticleIDs' else 'f'}{size:.0f}"
            offset, dtype = block.offset, np.dtype((number, (width,)) if width > 1 else number)
            for ptype in types:
                stretches[ptype, field] = Stretch(offset, dtype)
                offset += counts[ptype] * dtype.itemsize
            following += 1
        self.counts.append(counts)
        self.stretches.append(stretches)

    def _note_widths(self, ds: YTDataset) -> None:
        """Note 64-bit IDs, and whatever else would put yt's own reader out of step."""
        stored = [
            (key[1], place) for file in self.stretches for key, place in file.items() if place
        ]
        wide = {field for field, place in stored if place.dtype.base.itemsize == 8}
        if "ParticleIDs" in wide:
            self.id_dtype = np.uint64
        if wide - {"ParticleIDs"}:
            self.unlike_yt = "it is in double precision"
        elif bool(wide) != bool(ds.long_ids):
            self.unlike_yt = f"it has {64 if wide else 32}-bit IDs"
        elif self.count(self._types[:1]) and not self.has(self._types[0], "SmoothingLength"):
            self.unlike_yt = "its gas has no smoothing lengths"
        elif ds.file_count < 1:
            self.unlike_yt = "its header counts no files"


def gadget4_hubble(ds: YTDataset) -> float | None:
    """Return the parameter `Hubble`, if GADGET-4 wrote this file with GADGET-2's header.

    It follows `HubbleParam`. Such a header is told by its end, which repeats the totals in 64 bits.
    """
    if h5py.is_hdf5(ds.parameter_filename):
        return None
    header = GadgetBinaryHeader(ds.parameter_filename, gadget_binary_specs(ds)[0])
    version, endian = header.gadget_format
    with header.open() as file:
        file.seek(4 + 16 * (version == 2))
        values = struct.unpack(f"{endian}96x6I40xd40x6Q", file.read(256).ljust(256, b"\0"))
    low_words, hubble, totals = values[:6], values[6], values[7:]
    is_gadget4 = any(totals) and low_words == tuple(total % 2**32 for total in totals)
    return hubble if is_gadget4 and 0 < hubble < math.inf else None


def _blocks(file: BinaryIO, offset: int, endian: str, *, labelled: bool) -> Iterator[_Block]:
    """Yield the records from `offset` on, up to the first that is not whole."""
    end = file.seek(0, os.SEEK_END)

    def read(at: int) -> bytes:
        file.seek(at)
        return file.read(4)

    while offset + 16 * labelled + 4 <= end:
        label = read(offset + 4).decode("latin-1").strip(" \0") if labelled else ""
        offset += 16 * labelled
        marker = read(offset)
        (stated,) = struct.unpack(f"{endian}I", marker)
        # The length of a block of over 4 GiB has overflowed its marker.
        sizes = range(stated, end - offset - 7, 2**32)
        size = next((size for size in sizes if read(offset + 4 + size) == marker), None)
        yield _Block(label, offset + 4, size or stated, size is not None)
        if size is None:
            return
        offset += size + 8


def _require_optional(name: str, field: str, block: _Block | None) -> None:
    """Refuse a file in which the block of a standard column is missing or has a strange length."""
    if field not in _FIELDS.values():
        return
    if block is None or not block.is_whole:
        raise UnreadableFile(
            f'{name} is truncated or damaged in its block "{field}"; copy it again'
        )
    raise UnreadableFile(
        f'the block "{field}" of {name} has {block.size} bytes, which does not fit the numbers of '
        "particles in its header. Describe its layout with field_spec=, or pass its particles to "
        "VelocityField.from_arrays",
        needs_arguments=True,
    )
