"""Read the particles once, and hold them as they came: in memory, or in a scratch file."""

import os
import pickle
import shutil
import tempfile
import threading
import weakref
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from ..._errors import option
from ..._runtime import resources
from ..._runtime.communicator import Communicator
from ..._runtime.garbage import release_freed_memory
from ..._runtime.thread_pool import Threads, checkpoint
from ..reporter import Reporter
from .source import Chunk, Source, Tally, added, checksums
from .store import VELOCITY, Columns, column_name, is_uniform

_PIECE = 1 << 15  # particles whose copies stay in the processor's cache


class ScratchFile:
    """A temporary file without a name, which the system removes however the process ends."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = Path(folder or tempfile.gettempdir())
        with self._explained():
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)

    def require(self, size: float, sharers: int = 1) -> None:
        """Refuse to go on unless each of some processes has room for so many more bytes."""
        own = os.fstat(self._file.fileno()).st_size
        free = min(shutil.disk_usage(self._folder).free / sharers, resources.largest_file() - own)
        if size > free:
            raise OSError(
                f"the particles do not fit in memory, and would take {resources.in_words(size)} "
                f"more in the scratch folder {self._folder}, where this process has "
                f"{resources.in_words(max(free, 0))} free; give another folder as "
                f"{option('scratch')}, or raise {option('memory_limit')}"
            )

    def write(self, offset: int, data: bytes | np.ndarray) -> None:
        """Write bytes at an offset, from any thread."""
        rest = memoryview(data)  # type: ignore[arg-type]
        with self._explained():
            while len(rest):
                count = os.pwrite(self._file.fileno(), rest, offset)
                rest, offset = rest[count:], offset + count

    def read(self, offset: int, size: int) -> np.ndarray:
        """Return so many bytes from an offset, on any thread or in a forked process."""
        data, done = np.empty(size, np.uint8), 0
        with self._explained():
            while done < size:
                if not (count := os.preadv(self._file.fileno(), [data.data[done:]], offset + done)):
                    raise OSError("the file ended early")
                done += count
        return data

    def truncate(self, size: int) -> None:
        """Give the space beyond so many bytes back to the system."""
        self._file.truncate(size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise type(error)(
                f"the scratch folder {self._folder} cannot keep the particles "
                f"({error.strerror or error}); give another folder as {option('scratch')}"
            ) from error


class Spool:
    """This rank's particles in no order, as chunks with "position" and scalar columns.

    `fits(count, size)` says whether so many particles, of so many bytes, may stay in memory.
    `expected` is about how many will come, if that is known.
    """

    def __init__(
        self,
        fits: Callable[[float, float], bool] = lambda count, size: True,
        scratch: Path | None = None,
        expected: float = 0,
        sharers: int = 1,
    ) -> None:
        self._fits, self._scratch, self._expected, self._sharers = fits, scratch, expected, sharers
        self.count = self.nbytes = 0
        #: For each column, the types that it came in, and its one value if it has only one.
        self.kinds: dict[str, set[np.dtype]] = {}
        self.constants: dict[str, np.ndarray | None] = {}
        self._held: list[Columns] = []
        self._file: ScratchFile | None = None
        self._ends = [0]

    @property
    def is_on_disk(self) -> bool:
        return self._file is not None

    def append(self, chunk: Columns) -> None:
        """Keep a chunk, with each column as one value or as float32 if that loses nothing."""
        if not (count := len(chunk["position"])):
            return
        chunk = {name: _compact(column) for name, column in chunk.items()}
        for name, column in chunk.items():
            self.kinds.setdefault(name, set()).add(column.dtype)
            first = self.constants.setdefault(name, column[:1].copy())
            if first is not None and not (is_uniform(column) and column[0] == first[0]):
                self.constants[name] = None
        self.count += count
        self.nbytes += sum(column.nbytes for column in chunk.values() if not is_uniform(column))
        self._held.append(chunk)
        growth = max(self._expected / self.count, 1)
        if self._file is None and not self._fits(self.count * growth, self.nbytes * growth):
            self._file = ScratchFile(self._scratch)
            self._file.require(1.1 * self.nbytes * growth, self._sharers)
        while self._file is not None and self._held:
            held = self._held.pop().items()
            data = pickle.dumps({name: c[:1] if is_uniform(c) else c for name, c in held}, 5)
            self._file.require(len(data))
            self._file.write(self._ends[-1], data)
            self._ends.append(self._ends[-1] + len(data))

    def chunks(self, rows: int, drain: bool = False) -> Iterator[Columns]:
        """Yield the particles, about so many at a time. `drain` frees each chunk as it goes."""
        waiting: list[Columns] = []
        for chunk in self._stored(drain):
            for start in range(0, len(chunk["position"]), rows):
                waiting.append({name: c[start : start + rows] for name, c in chunk.items()})
                if sum(len(each["position"]) for each in waiting) >= rows // 2:
                    yield joined(waiting)
        if waiting:
            yield joined(waiting)

    def whole(
        self, kinds: dict[str, np.dtype], snap: Callable[[np.ndarray], np.ndarray], threads: Threads
    ) -> Columns:
        """Empty the spool into columns of the given types, with snapped points for "position"."""
        columns = {"position": np.empty((self.count, 3))}
        for name, kind in kinds.items():
            if (constant := self.constants.get(name)) is not None:
                columns[name] = np.broadcast_to(constant.astype(kind), self.count)
            elif name != "position":
                columns[name] = np.empty(self.count, kind)

        end, stored, lock = self.count, self._stored(drain=True), threading.Lock()

        def place() -> None:
            nonlocal end
            while True:
                checkpoint()
                with lock:
                    if (chunk := next(stored, None)) is None:
                        return
                    start = end = end - len(chunk["position"])
                for first in range(0, len(chunk["position"]), _PIECE):
                    parts = {name: each[first : first + _PIECE] for name, each in chunk.items()}
                    parts["position"] = snap(parts["position"])
                    for name, part in parts.items():
                        if not is_uniform(columns[name]):
                            columns[name][start + first :][: len(part)] = part

        threads.run([place] * threads.workers)
        release_freed_memory()
        return columns

    def close(self) -> None:
        """Let go of the particles."""
        self._held.clear()
        if self._file is not None:
            self._file.close()

    def _stored(self, drain: bool) -> Iterator[Columns]:
        """Yield the chunks from the last to the first, so that the file can shrink."""
        for number in reversed(range(len(self._held))):
            yield self._held.pop() if drain else self._held[number]
        for number in reversed(range(len(self._ends) - 1)):
            assert self._file is not None
            start, stop = self._ends[number : number + 2]
            chunk = pickle.loads(self._file.read(start, stop - start).data)
            if drain:
                self._file.truncate(start)
            count = len(chunk["position"])
            yield {name: np.broadcast_to(c, (count, *c.shape[1:])) for name, c in chunk.items()}


def _compact(column: np.ndarray) -> np.ndarray:
    """Return a column as one value, broadcast, or as float32, if that loses nothing."""
    count = len(column)
    if is_one := column.ndim == 1 and column[0] == column[-1] and (column == column[0]).all():
        column = column[:1].copy()
    if column.dtype == np.float64:
        with np.errstate(over="ignore"):
            narrow = column.astype(np.float32)
        column = narrow if (narrow == column).all() else column
    return np.broadcast_to(column, count) if is_one else np.ascontiguousarray(column)


def joined(chunks: list[Columns]) -> Columns:
    """Return several chunks as one, and empty their list."""
    whole = chunks[0]
    if len(chunks) > 1:
        whole = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in whole}
    chunks.clear()
    return whole


def common_kinds(spool: Spool, comm: Communicator) -> dict[str, np.dtype]:
    """Return, for each column, the type that holds all ranks' values. Collective."""
    kinds: dict[str, set[np.dtype]] = {}
    for found in comm.allgather(spool.kinds):
        for name, some in found.items():
            kinds.setdefault(name, set()).update(some)
    return {name: np.result_type(*some) for name, some in kinds.items()}


def read(
    source: Source, extras: Sequence[str], spool: Spool, comm: Communicator, reporter: Reporter
) -> dict[str, int]:
    """Read this rank's share of the particles into a spool, and refuse unfit ones. Collective.

    The columns are "position", the velocity's, "mass", and the extras, of which "id" may be one.
    Returns `checksums` of the columns as the source names them.
    """
    names = {name: name if name == "id" else column_name(name) for name in extras}
    tally, sums, bad = Tally(), added([]), dict.fromkeys(extras, 0)
    expected = (source.count_hint() or 0) // comm.size

    def examine(chunk: Chunk) -> None:
        nonlocal tally, sums
        tally = Tally.total([tally, source.tally(chunk)])
        sums = added([sums, checksums(chunk)])
        for extra in extras:
            bad[extra] += int(np.count_nonzero(~np.isfinite(chunk[extra])))

    def keep(chunk: Chunk) -> None:
        spool.append(
            {"position": chunk["position"], "mass": chunk["mass"]}
            | dict(zip(VELOCITY, chunk["velocity"].T, strict=True))
            | {name: chunk[extra] for extra, name in names.items()}
        )

    def take(chunk: Chunk) -> None:
        comm.threads.run([partial(examine, chunk), partial(keep, chunk)])

    def reported(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            yield chunk
            if spool.count < expected:
                reporter.progress("Reading the particles", spool.count, expected)
        reporter.progress("Reading the particles", expected, expected)

    chunks = source.chunks(["position", "velocity", "mass", *extras], (comm.rank, comm.size))
    comm.threads.consume(take, reported(chunks))
    shares = comm.allgather((tally, bad, sums))
    source.check(Tally.total(each for each, _, _ in shares))
    for extra in extras:
        if count := sum(share[extra] for _, share, _ in shares):
            raise ValueError(
                f'{count} particles have a non-finite "{extra}"; leave them out with a particle '
                "filter, or derive a field that replaces those values"
            )
    return added(share for _, _, share in shares)


def require_same_particles(source: Source, corners: np.ndarray, comm: Communicator) -> None:
    """Refuse ranks whose sources differ in their box, their count or their first chunk."""
    if comm.size == 1:
        return
    count, digest = source.count_hint(), zlib.crc32(corners.tobytes())
    if source.is_seen_whole:
        for chunk in source.chunks(["position", "velocity", "mass"], (0, 1)):
            digest = zlib.crc32(repr(checksums(chunk)).encode(), digest)
            break
    if len(set(comm.allgather((count, digest)))) > 1:
        raise ValueError(
            "the MPI ranks hold different particles, but they share one flow, so all must be "
            "given the same; to give each rank its own snapshot, loop with yt.parallel_objects, "
            "and to give each a part of one, use VelocityField.from_pieces"
        )
