"""Write an HDF5 file from many processes at once, without parallel HDF5.

One process lets HDF5 lay the file out in memory, with room for every chunk of every array. The
chunks are then written to their places with ordinary writes, by any process and in any order.
HDF5's own records go to the disk last, so no program can open the file before it is whole.

HDF5 itself never touches the disk. It could not close a file after a write had failed, and would
then crash the interpreter.
"""

import io
import json
import math
import operator
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
from numpy.typing import DTypeLike

from ..._runtime.signals import deferred_signals

#: The attribute at the root that holds a checksum for each of the other attributes.
CHECKSUMS = "tessvel_checksums"
_PAGE = 4096
_HEAD = 16  # bytes before a heap of strings, and before each of its entries
_CHECKSUM_BYTES = 4  # after each chunk


class Array(NamedTuple):
    """The place of one array in a file."""

    chunk: tuple[int, ...]
    dtype: np.dtype
    #: The first byte of each chunk, with an axis for each axis of the array.
    offsets: np.ndarray

    def write(self, stream: BinaryIO, corner: tuple[int, ...], numbers: np.ndarray) -> None:
        """Write whole chunks from the index `corner` on. Only the array's ends may cut one."""
        first, remainder = np.divmod(corner, self.chunk)
        assert not remainder.any()
        counts = (-(-n // side) for n, side in zip(numbers.shape, self.chunk, strict=True))
        for index in np.ndindex(*counts):
            spans = (slice(i * n, (i + 1) * n) for i, n in zip(index, self.chunk, strict=True))
            chunk = np.ascontiguousarray(numbers[tuple(spans)], self.dtype)
            if chunk.shape != self.chunk:
                chunk = np.pad(chunk, [(0, n) for n in np.subtract(self.chunk, chunk.shape)])
            stream.seek(self.offsets[tuple(first + index)])
            stream.write(b"".join([chunk.data, _fletcher32(chunk)]))


class Draft:
    """An HDF5 file in memory, which holds everything but the numbers of its arrays."""

    def __init__(self) -> None:
        self._image, self._arrays = _SparseFile(), list[Array]()
        # HDF5 calls `_SparseFile`, and would take a signal's exception there for a failed write.
        with deferred_signals():
            # The format of HDF5 1.10 is the first whose records all have checksums.
            self._file = h5py.File(self._image, "w", libver=("v110", "v110"))

    def close(self) -> None:
        """Let go of HDF5's file. This may be called again."""
        with deferred_signals():
            self._file.close()

    def set_attributes(self, group: str, attributes: Mapping[str, object]) -> None:
        """Set attributes of a group, which is made if it is new."""
        with deferred_signals():
            self._file.require_group(group).attrs.update(attributes)

    def reserve(
        self,
        name: str,
        shape: tuple[int, ...],
        chunk: tuple[int, ...],
        dtype: DTypeLike,
        attributes: Mapping[str, object],
    ) -> Array:
        """Make room for an array that has a checksum for each chunk, and return its place."""
        offsets = np.zeros([-(-n // side) for n, side in zip(shape, chunk, strict=True)], np.int64)
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        options = {"chunks": chunk, "fletcher32": True, "dcpl": properties} if all(shape) else {}

        def note(found: Any) -> None:
            offsets[tuple(map(operator.floordiv, found.chunk_offset, chunk))] = found.byte_offset

        with deferred_signals():
            array = self._file.create_dataset(name, shape, dtype, **options)
            array.attrs.update(attributes)
            if options:
                array.id.chunk_iter(note)
        self._arrays.append(Array(chunk, np.dtype(dtype), offsets))
        return self._arrays[-1]

    @property
    def size(self) -> int:
        """The bytes from the start of the file to the end of its last chunk."""
        return int(self._chunks()[:, 1].max(initial=0))

    def finish(self, stream: BinaryIO) -> None:
        """Write HDF5's records between the chunks, and last the signature that makes it open."""
        with deferred_signals():
            names = ["/"]
            self._file.visit(names.append)
            sums = {name: _checksums(self._file[name]) for name in names}
            self._file.attrs[CHECKSUMS] = json.dumps(sums)
        self.close()
        stream.truncate(self.size)  # an earlier attempt may have got this far
        stream.truncate(self._image.size)
        gaps = np.concatenate([[0], self._chunks().ravel(), [self._image.size]]).reshape(-1, 2)
        for start, stop in gaps[gaps[:, 0] < gaps[:, 1]][::-1].tolist():
            self._image.seek(start)
            stream.seek(start)
            stream.write(self._image.read(stop - start))

    def _chunks(self) -> np.ndarray:
        """Return the first byte of each chunk and the one after its last, in the file's order."""
        spans = [np.empty((0, 2), np.int64)]
        for array in self._arrays:
            size = math.prod(array.chunk) * array.dtype.itemsize + _CHECKSUM_BYTES
            spans.append(array.offsets.reshape(-1, 1) + (0, size))
        return np.sort(np.concatenate(spans), axis=0)


def check_attributes(path: Path) -> None:
    """Raise `OSError` if an attribute has changed since `Draft.finish`. New ones are allowed.

    HDF5 keeps strings in heaps that have no checksums of their own.
    """
    with deferred_signals(), _HeapChecker(path) as stream, h5py.File(stream, "r") as file:
        for name, expected in json.loads(file.attrs[CHECKSUMS]).items():
            found = _checksums(file[name])
            for key, checksum in expected.items():
                if found.get(key) != checksum:
                    raise OSError(f'the attribute "{key}" of "{name}" fails its checksum')


class _HeapChecker(io.FileIO):
    """A file that refuses a heap whose entries do not lead to its end, as HDF5 would hang on it."""

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        if bytes(buffer[:4]) == b"GCOL":
            place, end = start + _HEAD, start + self._head_at(start)[1]
            while place + _HEAD <= end:
                number, size = self._head_at(place)
                step = _HEAD + -(-size // 8) * 8 if number else size  # entry 0 is the free space
                if not _HEAD <= step <= end - place:
                    raise OSError("a heap of strings is broken")
                place += step
        return count

    def _head_at(self, place: int) -> tuple[int, int]:
        """Return the number and the size with which a heap, or an entry of one, begins."""
        self.seek(place)
        head = self.read(_HEAD)
        return int.from_bytes(head[:2], "little"), int.from_bytes(head[8:], "little")


def _checksums(item: h5py.HLObject) -> dict[str, int]:
    """Return the CRC-32 of each attribute of a group or an array."""
    texts = {key: json.dumps(np.asarray(v).tolist(), default=repr) for key, v in item.attrs.items()}
    return {key: zlib.crc32(text.encode()) for key, text in texts.items()}


def _fletcher32(chunk: np.ndarray) -> bytes:
    """Return the checksum that HDF5 expects after a chunk.

    It holds the sum of the chunk's big-endian 16-bit words and the sum of their running sums,
    both modulo 65535. In that arithmetic, swapping a word's bytes multiplies it by 256.
    """
    words = chunk.reshape(-1).view("<u2")
    if missing := -len(words) % 256:
        words = np.pad(words, (missing, 0))  # zeros in front change neither sum
    table = words.reshape(-1, 256)
    rows, columns = (table.sum(axis, np.uint32).astype(np.int64) for axis in (1, 0))
    running = 256 * int(rows.cumsum()[:-1].sum()) + int(columns.cumsum().sum())
    sums = [total and (256 * total - 1) % 65535 + 1 for total in (int(rows.sum()), running)]
    return np.array(sums, "<u2").tobytes()


class _SparseFile(io.RawIOBase):
    """A file in memory that keeps no pages for the zeros with which HDF5 fills new chunks."""

    def __init__(self) -> None:
        self._pages: dict[int, bytearray] = {}
        self._position = self.size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        # HDF5's records are never all zeros, and what lies beneath a chunk is never read.
        if np.frombuffer(view, np.uint8).max(initial=0):
            for number, in_page, in_view in self._parts(len(view)):
                self._pages.setdefault(number, bytearray(_PAGE))[in_page] = view[in_view]
        self.size = max(self.size, self.seek(len(view), os.SEEK_CUR))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        for number, in_page, in_view in self._parts(len(view)):
            view[in_view] = self._pages.get(number, bytes(_PAGE))[in_page]
        self.seek(len(view), os.SEEK_CUR)
        return len(view)

    def _parts(self, size: int) -> Iterator[tuple[int, slice, slice]]:
        """Yield each page that the next `size` bytes touch, and their overlap in it and in them."""
        start, stop = self._position, self._position + size
        for number in range(start // _PAGE, -(-stop // _PAGE)):
            base = number * _PAGE
            low, high = max(start, base), min(stop, base + _PAGE)
            yield number, slice(low - base, high - base), slice(low - start, high - start)
