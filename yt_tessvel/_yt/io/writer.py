"""Write an HDF5 file so that a full disk or a signal is an ordinary error.

HDF5 cannot close a file after one of its writes has failed, and then crashes the interpreter.
So it writes through a file object that never reports a failure, and we raise the error ourselves.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from ..._runtime.signals import deferred_signals
from .output import os_error, replacing


class _QuietFile(io.FileIO):
    """A file that keeps its first error in `failure`, and drops all writes after it."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # whose frame would outlive HDF5's buffer
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class Writer:
    """An HDF5 file that is being written. Each method raises `OSError` if the disk refuses."""

    def __init__(self, stream: _QuietFile, path: Path) -> None:
        self._stream, self._path = stream, path
        self._file: Any = None

    def set_attributes(self, group: str, attributes: Mapping[str, object]) -> None:
        """Set attributes of a group, which is made if it is new."""
        with self._guard():
            self._file.require_group(group).attrs.update(attributes)

    def create(
        self,
        name: str,
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        attributes: Mapping[str, object],
        kind: DTypeLike = np.float64,
    ) -> None:
        """Make an array that has a checksum for each chunk. `chunks` is cut down to the shape."""
        chunked = {"chunks": tuple(map(min, chunks, shape)), "fletcher32": True}
        options = chunked if all(shape) else {}
        with self._guard():
            self._file.create_dataset(name, shape, kind, **options).attrs.update(attributes)

    def write(self, name: str, corner: tuple[int, ...], numbers: np.ndarray) -> None:
        """Fill the part of an array that starts at the index `corner`."""
        index = tuple(slice(i, i + n) for i, n in zip(corner, numbers.shape, strict=True))
        with self._guard():
            self._file[name][index] = numbers

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Keep the file open during this block, and close it whatever happens."""
        try:
            with self._guard():
                self._file = h5py.File(self._stream, "w", rdcc_nbytes=0)
            yield
        finally:
            with deferred_signals():
                if self._file is not None:
                    self._file.close()
        self._raise_failure()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        """Surround a call to HDF5. A signal's exception inside it would be a failed write too."""
        with deferred_signals():
            try:
                yield
            finally:
                self._raise_failure()

    def _raise_failure(self) -> None:
        if (failure := self._stream.failure) is not None:
            raise os_error(
                failure.errno,
                f"cannot write {self._path} ({failure.strerror}), and nothing was changed; make "
                "room, choose another folder, or save fewer fields",
            )


@contextmanager
def new_file(path: Path, overwrite: bool) -> Iterator[Writer]:
    """Yield a writer whose file appears at `path` only if the block and all its writes succeed."""
    with replacing(path, overwrite) as scratch, _QuietFile(scratch, "x+") as stream:
        writer = Writer(stream, path)
        with writer.opened():
            yield writer
