"""Columns whose rows are numbered through all ranks, so that any rank can ask for any row."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np

from ...._geometry.space import Space
from ...._runtime.communicator import Communicator
from ...particles.population import Machine
from ...particles.source import Source
from ...particles.spool import Spool, common_kinds, read
from ...particles.store import VELOCITY, Columns

_Item = TypeVar("_Item")


def own_part(items: Sequence[_Item], comm: Communicator) -> Sequence[_Item]:
    """Return this rank's part of some items that all ranks know."""
    return items[len(items) * comm.rank // comm.size : len(items) * (comm.rank + 1) // comm.size]


def in_rounds(items: Sequence[_Item], size: int, comm: Communicator) -> Iterator[Sequence[_Item]]:
    """Yield groups of items, with empty ones at the end, so that all ranks have equally many."""
    for start in range(0, max(comm.allgather(len(items))), size):
        yield items[start : start + size]


class Table:
    """Columns of which rank r holds the rows from ``firsts[r]``. Every call is collective."""

    def __init__(self, columns: Columns, comm: Communicator) -> None:
        self.columns, self.comm = columns, comm
        self.firsts = np.cumsum([0, *comm.allgather(len(next(iter(columns.values()))))])
        self.total = int(self.firsts[-1])

    @classmethod
    def sums(cls, total: int, numbers: np.ndarray, values: np.ndarray, comm: Communicator) -> Table:
        """Return a table whose column "sum" adds up all ranks' values for each row's number."""
        first, stop = (total * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        table = cls({"sum": np.zeros(stop - first)}, comm)
        shares = _shares(numbers, table.firsts[1:-1])
        for rows, amounts in comm.alltoall([(numbers[at], values[at]) for at in shares]):
            table.columns["sum"] += np.bincount(rows - first, amounts, stop - first)
        return table

    @property
    def numbers(self) -> np.ndarray:
        """The numbers of this rank's rows."""
        return np.arange(*self.firsts[self.comm.rank : self.comm.rank + 2])

    def take(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """Return the rows of a column that have some numbers, in an array of the numbers' shape."""
        column, comm, flat = self.columns[name], self.comm, numbers.ravel()
        if comm.size == 1:
            return column.take(numbers, axis=0)
        shares = _shares(flat, self.firsts[1:-1])
        asked = comm.alltoall([flat[at] for at in shares])
        answers = comm.alltoall([column[rows - self.firsts[comm.rank]] for rows in asked])
        result = np.empty((len(flat), *column.shape[1:]), column.dtype)
        for at, answer in zip(shares, answers, strict=True):
            result[at] = answer
        return result.reshape(*numbers.shape, *column.shape[1:])

    def sort(self, name: str) -> None:
        """Renumber the rows in the order of a column of whole numbers."""
        comm, keys = self.comm, self.columns[name]
        if comm.size > 1:
            step = max(self.total // (256 * comm.size), 1)
            sample = np.sort(np.concatenate(comm.allgather(np.sort(keys)[::step])))
            shares = _shares(keys, sample[np.arange(1, comm.size) * len(sample) // comm.size])
            for key, column in self.columns.items():
                self.columns[key] = np.concatenate(comm.alltoall([column[at] for at in shares]))
            del shares, keys, column
        order = np.argsort(self.columns[name])
        for key, column in self.columns.items():
            self.columns[key] = column.take(order, axis=0)
        self.firsts = np.cumsum([0, *comm.allgather(len(order))])

    def repeats(self, name: str) -> int:
        """Return how many values of the column that the table is sorted by equal the one before."""
        keys = self.columns[name]
        return sum(self.comm.allgather(int(np.count_nonzero(keys[1:] == keys[:-1]))))


def _shares(keys: np.ndarray, splitters: np.ndarray) -> list[np.ndarray | slice]:
    """Return, for each rank, the places of the keys that fall between its splitters."""
    if not len(splitters):
        return [slice(None)]
    holders = np.searchsorted(splitters, keys, side="right").astype(np.uint32)
    ends = np.cumsum(np.bincount(holders, minlength=len(splitters) + 1))
    return list(np.split(np.argsort(holders, kind="stable"), ends[:-1]))


def read_by_id(source: Source, space: Space, machine: Machine) -> Table:
    """Return the particles in the order of their IDs. Collective.

    The columns are "id", "position", "velocity", and "mass", which is left out if all are equal.
    """
    spool, comm = Spool(), machine.comm
    read(source, ["id"], spool, comm, machine.reporter)
    found = spool.whole(common_kinds(spool, comm), space.snap, comm.threads)
    points = found.pop("position")
    kind = np.result_type(*(found[name] for name in VELOCITY))
    columns = {"id": np.ascontiguousarray(found.pop("id")), "position": points}
    columns["velocity"] = np.stack([found.pop(name) for name in VELOCITY], axis=1, dtype=kind)
    masses = found.pop("mass")
    ends = np.concatenate(comm.allgather([masses.min(), masses.max()] if len(masses) else []))
    if ends.min() < ends.max():
        columns["mass"] = masses.astype(float)
    del points, masses
    table = Table(columns, comm)
    table.sort("id")
    if repeats := table.repeats("id"):
        raise ValueError(
            f"the phase-space sheet tells particles apart by their IDs, but {repeats:,} of the "
            f"{table.total:,} IDs repeat another; choose one kind of particle, or another method"
        )
    return table
