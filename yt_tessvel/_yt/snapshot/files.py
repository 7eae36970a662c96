"""Reading a snapshot's files directly, piece by piece, and the errors for files that fail."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property, partial
from itertools import groupby, islice, product
from operator import itemgetter

import numpy as np

from ..._errors import UnreadableFile
from ..._estimators.particles.source import Chunk
from ..._runtime.thread_pool import ThreadPool, checkpoint
from ..aliases import YTDataset
from ..compat.reading import nothing_saved
from .snapshot import PIECE_ROWS, extent

#: Reads (particle type, column, first row, end row) from one open file, as stored.
ReadRows = Callable[[str, str, int, int], np.ndarray]
#: Reads the named columns of one piece.
ReadPiece = Callable[[Sequence[str]], Chunk]

#: The size and the time of the last change of each file.
Stamps = dict[str, tuple[int, int] | None]

_NUMBERED = r"(.*\.)\d+(\.[A-Za-z]\w*)?"  # as in "snap.3" or "snap.3.hdf5"
_KEPT_PIECES = 4
_PIECES_AHEAD = 8  # which take about as long to decompress as numba takes to import


class ParticleFiles(ABC):
    """The files of a snapshot, from which the four standard columns are read directly.

    A piece is the same range of at most 64³ rows of every type in one file, as in yt's chunks.
    Making one of these reads only headers, and refuses a snapshot that is incomplete.
    """

    paths: list[str]
    counts: list[dict[str, int]]  # of each type in each file
    columns: dict[str, set[str]]  # those that each type has, in the order in which yt reads types
    id_dtype: type = np.int64
    absent: Sequence[str] = ()  # the types that the header counts, but that were left out
    unlike_yt: str = ""  # why yt's own reader would go wrong on these files, if it would

    def __init__(self) -> None:
        self.further_paths: set[str] = set()  # other files that the particles are read from
        self._extents: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._kept: dict[tuple[int, int, str, str], np.ndarray] = {}

    @cached_property
    def stamps(self) -> Stamps:
        """The state of the files when this was first asked for, just after their headers."""
        return file_stamps([*self.paths, *self.further_paths])

    @abstractmethod
    def open(self, number: int) -> AbstractContextManager[ReadRows]:
        """Open one of the files for reading."""

    def count(self, types: Iterable[str]) -> int:
        """Return the number of particles of these types in all the files."""
        return sum(counts.get(name, 0) for name in types for counts in self.counts)

    def pieces(
        self, types: Sequence[str], share: tuple[int, int] = (0, 1)
    ) -> Iterator[tuple[int, ReadPiece]]:
        """Yield the number of each of a rank's pieces, and a function that reads it."""
        mine = islice(enumerate(self._places()), share[0], None, share[1])
        for file, numbered in groupby(mine, key=lambda item: item[1][0]):
            with self.open(file) as rows:
                for number, (_, start) in numbered:
                    yield number, partial(self._read, rows, file, start, types)

    def piece(self, path: str, start: int, types: Iterable[str], columns: Sequence[str]) -> Chunk:
        """Return these columns of the piece that starts at a row of a file, type after type."""
        with self.open(file := self.paths.index(path)) as rows:
            parts = [self._read(rows, file, start, [name], columns) for name in types]
        return {column: np.concatenate([part[column] for part in parts]) for column in columns}

    def scattered_positions(self) -> Iterator[np.ndarray]:
        """Yield the positions of all types, from pieces taken far apart first.

        The first few are kept for their next reading, since decompressing them is costly.
        """
        places = list(self._places())
        order = sorted(range(len(places)), key=lambda i: (0 < i < len(places) - 1, bin(i)[:1:-1]))
        for file, start in (places[i] for i in order):
            with self.open(file) as rows:
                parts = []
                for name, stop in self._ends(file, start, self.columns):
                    parts.append(rows(name, "position", start, stop))
                    if len(self._kept) < _KEPT_PIECES:
                        self._kept[file, start, name, "position"] = parts[-1]
            yield np.concatenate(parts, dtype=np.float64)

    @contextmanager
    def reading_ahead(self, types: Sequence[str]) -> Iterator[None]:
        """Read the first pieces on another thread during a block, and keep them for `pieces`."""

        def read() -> None:  # if it fails, the real reading does too, and reports that
            for file, places in groupby(islice(self._places(), _PIECES_AHEAD), itemgetter(0)):
                with self.open(file) as rows:
                    for (_, start), column in product(places, ("position", "velocity")):
                        for name, stop in self._ends(file, start, types):
                            checkpoint()
                            if (key := (file, start, name, column)) not in self._kept:
                                self._kept[key] = rows(name, column, start, stop)

        (pool := ThreadPool([read], 1)).start()
        try:
            yield
        finally:
            pool.stop()
            pool.finished.wait()

    def extent(self, types: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and greatest coordinates of these types. Each type is read once."""
        for name in (types := list(types)):
            if name not in self._extents:
                blocks = (read(["position"]) for _, read in self.pieces([name]))
                self._extents[name] = extent(block["position"] for block in blocks)
        lows, highs = zip(*(self._extents[name] for name in types), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def mass(self, types: Iterable[str], *, roughly: bool = False) -> float | None:
        """Return the total mass of these types, or None if one has no masses.

        With `roughly`, it is estimated from the first piece of each type.
        """
        total = 0.0
        for name in types:
            if "mass" not in self.columns[name]:
                return None
            blocks = (read(["mass"])["mass"] for _, read in self.pieces([name]))
            if roughly:
                total += float(next(filter(len, blocks)).mean()) * self.count([name])
            else:
                total += sum(float(block.sum()) for block in blocks)
        return total

    def _places(self) -> Iterator[tuple[int, int]]:
        """Yield the file and the first row of every piece."""
        for file, counts in enumerate(self.counts):
            for start in range(0, max(counts.values(), default=0), PIECE_ROWS):
                yield file, start

    def _ends(self, file: int, start: int, types: Iterable[str]) -> Iterator[tuple[str, int]]:
        """Yield those of these types that have rows in a piece, and where their rows end."""
        for name in self.columns:
            if name in types and (count := self.counts[file].get(name, 0)) > start:
                yield name, min(count, start + PIECE_ROWS)

    def _read(
        self, rows: ReadRows, file: int, start: int, types: Sequence[str], columns: Sequence[str]
    ) -> Chunk:
        """Return these columns of one piece, as new arrays of the types that `Snapshot` names."""
        values: Chunk = {}
        for column in columns:
            parts = []
            for name, stop in self._ends(file, start, types):
                kept = self._kept.pop((file, start, name, column), None)
                parts.append(rows(name, column, start, stop) if kept is None else kept)
            empty = np.empty((0, 3) if column in ("position", "velocity") else 0)
            dtype = self.id_dtype if column == "id" else np.float64
            if len(parts) == 1:
                values[column] = np.ascontiguousarray(parts[0], dtype=dtype)
            else:
                values[column] = np.concatenate(parts or [empty], dtype=dtype, casting="unsafe")
        return values


def all_files(ds: YTDataset, count: int) -> list[str]:
    """Return the paths of a snapshot's `count` files, and refuse it if any is missing."""
    template, count = file_template(ds.parameter_filename, count)
    names = [template % {"num": number} for number in range(count)]
    missing = [os.path.basename(name) for name in names if not os.path.exists(name)]
    if missing:
        raise UnreadableFile(
            f"{ds.basename} is incomplete: its header promises the particles of {len(names)} "
            f"files, and {len(missing)} of them are missing ({', '.join(missing[:4])}). Put all "
            "of them in one folder"
        )
    return names


def require_counts(
    ds: YTDataset, promised: Mapping[str, int], found: Mapping[str, int], cure: str = ""
) -> None:
    """Refuse a snapshot that has fewer particles of some type than its header promises."""
    for name, count in promised.items():
        if found.get(name, 0) < count:
            raise UnreadableFile(
                f"{ds.basename} is incomplete: its header promises {count} {name} particles, and "
                f"its files hold {found.get(name, 0)}. "
                + (cure or "Restore the rest, or mend the header's total if it is a subset")
            )


@contextmanager
def naming_the_cause(source: YTDataset | str) -> Iterator[None]:
    """Turn a failure of yt to read a dataset, or to open a path, into an error with a cure."""
    try:
        yield
    except (MemoryError, UnreadableFile):
        raise
    except Exception as error:
        is_path = isinstance(source, str)
        cure = "Check its arguments" if is_path else "Try tv.load_snapshot for yt.load"
        raise UnreadableFile(
            f"yt cannot read {source}: {type(error).__name__}: {error}. {cure}, or read its "
            "particles in another way and pass them to VelocityField.from_arrays",
            path=getattr(source, "parameter_filename", str(source)),
            needs_arguments=is_path,
        ) from error


def build_index(ds: YTDataset) -> None:
    """Have yt build its index and its list of fields, which is collective under MPI."""
    with naming_the_cause(ds), nothing_saved(ds):
        ds.index  # noqa: B018


def file_template(path: str, count: int) -> tuple[str, int]:
    """Return yt's pattern for the names of a snapshot's files, and their number.

    The header counts `count` files. One whose name has no number, as in "snap.3.hdf5", is alone.
    """
    folder, name = os.path.split(path.replace("%", "%%"))
    numbered = re.fullmatch(_NUMBERED, name)
    if count <= 1 or not numbered:
        return os.path.join(folder, name), 1
    return os.path.join(folder, f"{numbered[1]}%(num)s{numbered[2] or ''}"), int(count)


def file_stamps(paths: Iterable[str]) -> Stamps:
    """Return the size and the time of the last change of each file, or None if it is not there."""
    stamps: Stamps = dict.fromkeys(paths)
    for path in stamps:
        with suppress(OSError):
            status = os.stat(path)
            stamps[path] = status.st_size, status.st_mtime_ns
    return stamps


def require_unchanged(stamps: Stamps) -> None:
    """Refuse to go on if a file has changed, since its old header may not fit its new contents."""
    for path, stamp in file_stamps(stamps).items():
        if stamp != stamps[path]:
            raise UnreadableFile(
                f"{os.path.basename(path)} has {'changed' if stamp else 'been moved or deleted'} "
                "since it was opened; open the snapshot again",
                path=path,
            )
