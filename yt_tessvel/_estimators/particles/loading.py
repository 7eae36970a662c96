"""Read the particles, snap them to the coordinate lattice, and share them among the ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._geometry.space import Space
from ..._runtime.communicator import Communicator
from ..box import Box
from .decomposition import decompose
from .selection import thin_out
from .source import Source, Tally
from .store import VELOCITY, Columns, Particles, column_name

_PIECE = 1 << 15


class Loaded(NamedTuple):
    """What `load` returns."""

    space: Space
    everything: Particles
    #: Those that are tessellated: all of them, unless they were thinned.
    sites: Particles
    #: How many were read, and how many were left before coincident sites were merged.
    counts: tuple[int, int]


class _GrowingColumn:
    """An array that grows in place, and stays uniform or float32 while that loses nothing."""

    def __init__(self) -> None:
        self._count, self._array = 0, np.empty(0, np.float32)

    def append(self, values: np.ndarray) -> None:
        start, self._count = self._count, self._count + len(values)
        if len(self._array) <= 1 and (values == (self._array if start else values[:1])).all():
            self._array = values[:1].copy()
            return
        if len(self._array) <= 1:
            self._array = np.repeat(self._narrowed(self._array), start)
        kind = np.result_type(self._array, values := self._narrowed(values))
        self._array = self._array.astype(kind if start else values.dtype, copy=False)
        self._array.resize(self._count, refcheck=False)
        self._array[start:] = values

    @staticmethod
    def _narrowed(values: np.ndarray) -> np.ndarray:
        if values.dtype.kind != "f":
            return values
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float32)
        return narrow if (narrow == values).all() else values

    def finish(self) -> np.ndarray:
        full = len(self._array) == self._count
        return self._array if full else np.broadcast_to(self._array, self._count)


def read_columns(
    source: Source, extras: Sequence[str], comm: Communicator
) -> tuple[np.ndarray, Columns]:
    """Return this rank's share of the positions and columns, as read, once all are found fit.

    The columns are the velocity's, "mass", and the extras, of which "id" may be one. Collective.
    """
    names = {name: name if name == "id" else column_name(name) for name in extras}
    growing = {name: _GrowingColumn() for name in (*VELOCITY, "mass", *names.values())}
    points, tallies, bad = np.empty((0, 3)), [], dict.fromkeys(extras, 0)

    def keep(chunk: dict[str, np.ndarray]) -> None:
        tallies.append(source.tally(chunk))
        start = len(points)
        points.resize((start + len(chunk["position"]), 3), refcheck=False)
        points[start:] = chunk["position"]
        for axis, name in enumerate(VELOCITY):
            growing[name].append(chunk["velocity"][:, axis])
        growing["mass"].append(chunk["mass"])
        for extra, name in names.items():
            growing[name].append(chunk[extra])
            bad[extra] += int(np.count_nonzero(~np.isfinite(chunk[extra])))

    chunks = source.chunks(["position", "velocity", "mass", *extras], (comm.rank, comm.size))
    comm.consume(keep, chunks)
    shares = comm.allgather((tallies, bad))
    source.check(Tally.total(tally for share, _ in shares for tally in share))
    for extra in extras:
        if count := sum(share[extra] for _, share in shares):
            raise ValueError(
                f'{count} particles have a non-finite "{extra}"; leave them out with a particle '
                "filter, or derive a field that replaces those values"
            )
    columns = {name: column.finish() for name, column in growing.items()}
    if "id" in columns:  # a rank that read nothing must agree with the others on their type
        unsigned = any(comm.allgather(columns["id"].dtype == np.uint64))
        columns["id"] = columns["id"].astype(np.uint64 if unsigned else np.int64, copy=False)
    return points, columns


def _space_around(points: np.ndarray, box: Box, comm: Communicator) -> Space:
    """Return the box, widened along open axes to hold every particle."""
    left, right = box.left.copy(), box.right.copy()
    for axis in np.flatnonzero(~box.periodic):
        along = points[:, axis]
        ends = comm.allgather((along.min(initial=left[axis]), along.max(initial=right[axis])))
        left[axis], right[axis] = np.min(ends), np.max(ends)
    return Space(left, right, box.periodic)


def load(
    source: Source, box: Box, extras: Sequence[str], thin: float | None, comm: Communicator
) -> Loaded:
    """Read the particles with some extra columns, of which "id" may be one. Collective."""
    needs_ids = thin is not None and "id" not in extras
    points, columns = read_columns(source, [*extras, "id"] if needs_ids else extras, comm)
    space, count = _space_around(points, box, comm), sum(comm.allgather(len(points)))

    def snap(start: int) -> None:
        points[start : start + _PIECE] = space.snap(points[start : start + _PIECE])

    comm.map(snap, range(0, len(points), _PIECE))
    if comm.size > 1:
        points = decompose(points, columns, comm)
    if thin is None:
        everything = Particles(points, columns, comm)
        return Loaded(space, everything, everything, (count, count))
    kept = thin_out(points, columns["id"], space, thin / space.unit, comm)
    sites = Particles(points[kept], {name: column[kept] for name, column in columns.items()}, comm)
    everything = Particles(points, columns, comm)
    return Loaded(space, everything, sites, (count, sum(comm.allgather(len(kept)))))
