"""The particles sorted into small boxes, from which any rank can fetch those of a region.

A bucket is a range of Morton keys that is a box, and that holds about a set number of particles.
The buckets follow from exact counts, so they are the same for any number of ranks. Each rank holds
a run of them, in memory or in a scratch file of its own.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path

import numpy as np

from ..._geometry.space import EVERYWHERE, NOWHERE, Space
from ..._runtime.communicator import Communicator
from ..reporter import Reporter
from .spool import ScratchFile, Spool, common_kinds
from .store import Columns

_BITS = 16  # of a key, for each axis
_MOST_BUCKETS = 1 << 15
#: The particles that are asked for at once. Each request leaves the rank that waits idle.
_MESSAGE = 1 << 20
#: A bucket with so many times the usual number of particles is split again.
_CROWDED = 16
#: The bits of each byte, and of each pair of bytes, with two zeros after each.
_BYTE = ((np.arange(256)[:, None] >> np.arange(8) & 1) << 3 * np.arange(8)).sum(axis=1)
_SPREAD = (_BYTE[:, None] << 24 | _BYTE).ravel()
#: The particles that are sifted at once for a region.
_SIFTED = 1 << 15

#: Turns (n, 3) stored positions into a new array of points on the coordinate lattice.
Snap = Callable[[np.ndarray], np.ndarray]


def images(space: Space, region: np.ndarray) -> np.ndarray:
    """Return (n, 6) disjoint boxes that hold the points of which an image lies in a region."""
    low, high = region[:3], region[3:]
    spanned = space.periodic & (high - low >= space.size * (1 - 1e-12))
    shifts = space.shifts_within(np.where(spanned, 0, low), np.where(spanned, 0, high))
    box = np.concatenate([np.where(spanned, -np.inf, low), np.where(spanned, np.inf, high)])
    return box - np.tile(shifts, 2)


def in_boxes(points: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Return which points are in one closed box, or in any of the `images` of a region."""
    found = np.full(len(points), len(boxes) > 0)
    for axis, x in enumerate(points.T):
        spans = set(map(tuple, boxes[:, axis::3].tolist())) - {(-np.inf, np.inf)}
        if spans:
            found &= reduce(np.logical_or, ((x >= low) & (x <= high) for low, high in spans))
    return found


def meeting(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return which of some boxes meet one, without periodic images."""
    x, y, z = ((boxes[:, :3] <= box[3:]) & (boxes[:, 3:] >= box[:3])).T
    return x & y & z


def within(boxes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which of some boxes lie wholly in one of the others."""
    found = np.zeros(len(boxes), bool)
    for box in others:
        found |= in_boxes(boxes[:, :3], box[None]) & in_boxes(boxes[:, 3:], box[None])
    return found


def box_around(boxes: np.ndarray) -> np.ndarray:
    """Return the box around some others."""
    return np.array([end(boxes[:, k]) for k, end in enumerate([np.min] * 3 + [np.max] * 3)])


class Buckets:
    """The particles of all ranks' spools, which it empties. Making one is collective.

    `counts` and `boxes` describe every bucket, on every rank. The others fetch from this rank by
    its service `name`, which is `serve`.
    """

    def __init__(
        self, name: str, space: Space, snap: Snap, comm: Communicator, spool: Spool, rows: int
    ) -> None:
        """Count the particles, `rows` at a time. `fill` then sorts them."""
        self.name, self._space, self._snap, self._comm, self._rows = name, space, snap, comm, rows
        self.constants = _common_constants(spool, comm)
        self._record = np.dtype(
            [
                (column, kind, (3,) if column == "position" else ())
                for column, kind in common_kinds(spool, comm).items()
                if column not in self.constants
            ]
        )
        self._edges, self.counts = self._counted(spool)
        self._starts = np.concatenate([[0], np.cumsum(self.counts)])
        middles = self._starts[:-1] + self.counts // 2
        self._holders = (middles / self._starts[-1] * comm.size).astype(int)
        self.own = range(*np.searchsorted(self._holders, [comm.rank, comm.rank + 1]).tolist())
        #: The bytes of this rank's buckets, wherever they are.
        self.size = self._offset(self.own.stop)
        self.boxes = np.tile(NOWHERE, (len(self.counts), 1))
        self._shelf: np.ndarray | ScratchFile = np.empty(0, np.uint8)

    @property
    def nbytes(self) -> int:
        """The memory that this rank's buckets take."""
        return self.size if isinstance(self._shelf, np.ndarray) else 0

    @property
    def row_bytes(self) -> int:
        return self._record.itemsize

    def fill(self, spool: Spool, on_disk: bool, scratch: Path | None, reporter: Reporter) -> None:
        """Move every particle to its bucket, in memory or in a scratch file. Collective."""
        comm, title = self._comm, "Sorting the particles into tiles"
        self._shelf = ScratchFile(scratch) if on_disk else np.empty(self.size, np.uint8)
        try:
            if isinstance(self._shelf, ScratchFile):  # a spool on disk shrinks as this file grows
                self._shelf.require(1.1 * self.size - spool.is_on_disk * spool.nbytes, comm.sharers)
            filled, done = np.zeros(len(self.counts), np.int64), 0
            chunks = spool.chunks(self._rows, drain=True)
            while any(comm.allgather(done < spool.count)):
                reporter.progress(title, min(done, spool.count - 1), spool.count)
                chunk = next(chunks, None)
                done += 0 if chunk is None else len(chunk["position"])
                shares = [None] * comm.size if chunk is None else self._shares(chunk)
                for share in filter(None, comm.alltoall(shares)):
                    self._place(filled, *share)
            reporter.progress(title, spool.count, spool.count)
            own = self.boxes[self.own.start : self.own.stop]
            self.boxes = np.asfortranarray(np.concatenate(comm.allgather(own)))  # for `meeting`
        except BaseException:
            if isinstance(self._shelf, ScratchFile):
                self._shelf.close()
            raise

    def serve(self, numbers: np.ndarray, boxes: np.ndarray | None) -> np.ndarray:
        """Return the records in some of this rank's buckets, or those that lie in some boxes."""
        boxes = EVERYWHERE[None] if boxes is None else boxes
        whole = within(self.boxes[numbers], boxes)
        parts = [np.empty(0, np.uint8), *self._runs(numbers[whole])]
        for batch in self._batches(numbers[~whole], _SIFTED):
            data = np.concatenate(list(self._runs(batch)))
            inside = in_boxes(self._snap(data.view(self._record)["position"]), boxes)
            parts.append(data.reshape(len(inside), -1).compress(inside, axis=0).ravel())
        return np.concatenate(parts)

    def _runs(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the bytes of each run of consecutive buckets among some of this rank's."""
        shelf = self._shelf
        for run in filter(len, np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)):
            start, stop = self._offset(run[0]), self._offset(run[-1] + 1)
            if isinstance(shelf, np.ndarray):
                yield shelf[start:stop]
            else:
                yield shelf.read(start, stop - start)

    def fetch(
        self, numbers: np.ndarray, boxes: np.ndarray | None = None
    ) -> tuple[np.ndarray, Columns]:
        """Return the points and columns in some buckets, or of those that lie in some boxes.

        The buckets of other ranks can be fetched only within `Communicator.share`.
        """
        most, parts = int(self.counts[numbers].sum()), []
        for batch in self._batches(numbers, _MESSAGE):
            holders = self._holders[batch]
            calls = {rank: (batch[holders == rank], boxes) for rank in np.unique(holders).tolist()}
            if set(calls) == {self._comm.rank}:
                parts.append(self.serve(batch, boxes))
            else:
                parts += self._comm.call_remote(calls, self.name)
        count = end = min(sum(map(len, parts)) // self.row_bytes, most)
        names = [name for name in self._record.names or () if name != "position"]
        points = np.empty((count, 3))
        columns = {name: np.empty(count, self._record[name]) for name in names}
        while parts:
            records = parts.pop().view(self._record)
            start = end - len(records)
            points[start:end] = self._snap(records["position"])
            for name in names:
                columns[name][start:end] = records[name]
            end = start
        return points, columns | {k: np.broadcast_to(v, count) for k, v in self.constants.items()}

    def own_batches(self) -> Iterator[np.ndarray]:
        """Yield the numbers of this rank's buckets, a few at a time."""
        return self._batches(np.array(self.own, int), self._rows)

    def _batches(self, numbers: np.ndarray, rows: int) -> Iterator[np.ndarray]:
        """Yield groups of some buckets that hold about `rows` particles."""
        groups = np.cumsum(self.counts[numbers]) // rows
        return filter(len, np.split(numbers, np.flatnonzero(np.diff(groups)) + 1))

    def _offset(self, number: int) -> int:
        """Return the byte at which one of this rank's buckets starts."""
        return int(self._starts[number] - self._starts[self.own.start]) * self.row_bytes

    def _located(self, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return, for each point, the last of some rising keys that is not above its own."""
        scale, keys = (1 << _BITS) / self._space.size.max(), np.zeros(len(points), np.int64)
        for x in points.T:
            keys <<= 1
            keys |= _SPREAD.take((x * scale).astype(np.int64), mode="clip")
        return np.searchsorted(edges, keys, side="right") - 1

    def _counted(self, spool: Spool) -> tuple[np.ndarray, np.ndarray]:
        """Return the first key of each bucket that is not empty, and its count. Collective."""
        total = sum(self._comm.allgather(spool.count))
        usual = max(self._rows // 32, total // _MOST_BUCKETS)
        edges, widths, counts = np.zeros(1, np.int64), np.array([1 << 3 * _BITS]), np.array([total])
        most = usual
        while (crowded := (counts > most) & (widths > 1)).any():
            halvings = np.ceil(np.log2(np.where(crowded, counts / usual, 1))).astype(int)
            parts = np.minimum(1 << halvings, widths)
            widths = np.repeat(widths // parts, parts)
            places = np.arange(len(widths)) - np.repeat(np.cumsum(parts) - parts, parts)
            edges = np.repeat(edges, parts) + places * widths
            counts = np.zeros(len(edges), np.int64)
            for chunk in spool.chunks(self._rows):
                found = self._located(self._snap(chunk["position"]), edges)
                counts += np.bincount(found, minlength=len(edges))
            self._comm.allreduce(counts)
            edges, widths, counts = (each[counts > 0] for each in (edges, widths, counts))
            most = _CROWDED * usual
        return edges, counts

    def _shares(self, chunk: Columns) -> list[tuple[np.ndarray, ...] | None]:
        """Return, for each rank, a chunk's buckets that it holds, and their parts of the chunk.

        A part is described by its number of particles, its box, and its records.
        """
        points = self._snap(chunk["position"])
        found = self._located(points, self._edges)
        # numpy sorts 16-bit numbers by their digits, which is far quicker.
        order = np.argsort(
            found.astype(np.uint16) if len(self._edges) <= 1 << 16 else found, kind="stable"
        )
        counts = np.bincount(found)
        numbers = np.flatnonzero(counts)
        starts = np.concatenate([[0], np.cumsum(counts[numbers])])
        points, records = points.take(order, axis=0), np.empty(len(order), self._record)
        boxes = np.hstack([f.reduceat(points, starts[:-1]) for f in (np.minimum, np.maximum)])
        for name in self._record.names or ():
            records[name] = chunk[name].take(order, axis=0)
        data = records.view(np.uint8).reshape(len(order), -1)
        ends = np.searchsorted(self._holders[numbers], np.arange(self._comm.size + 1)).tolist()
        return [
            (numbers[a:b], counts[numbers[a:b]], boxes[a:b], data[starts[a] : starts[b]])
            if a < b
            else None
            for a, b in itertools.pairwise(ends)
        ]

    def _place(
        self,
        filled: np.ndarray,
        numbers: np.ndarray,
        counts: np.ndarray,
        boxes: np.ndarray,
        data: np.ndarray,
    ) -> None:
        """Add a share to this rank's buckets, of which `filled` counts what each has so far."""
        self.boxes[numbers, :3] = np.minimum(self.boxes[numbers, :3], boxes[:, :3])
        self.boxes[numbers, 3:] = np.maximum(self.boxes[numbers, 3:], boxes[:, 3:])
        places = self._starts[numbers] - self._starts[self.own.start] + filled[numbers]
        filled[numbers] += counts
        ends = itertools.pairwise([0, *np.cumsum(counts).tolist()])
        for offset, (start, stop) in zip((places * self.row_bytes).tolist(), ends, strict=True):
            part = data[start:stop].ravel()
            if isinstance(self._shelf, np.ndarray):
                self._shelf[offset : offset + len(part)] = part
            else:
                self._shelf.write(offset, part)


def _common_constants(spool: Spool, comm: Communicator) -> Columns:
    """Return the columns that have one value on all ranks, with that value. Collective."""
    first, *others = filter(None, comm.allgather(spool.constants))
    return {
        name: value
        for name, value in first.items()
        if value is not None and all(np.array_equal(value, other[name]) for other in others)
    }
