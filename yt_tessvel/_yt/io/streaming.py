"""Measure a grid piece by piece and write each piece at once, so that nobody holds all of it.

A piece is an ordinary sub-grid, and meets a tolerance by itself. The cuts depend on the grid and
on the memory limit, and not on the number of threads or ranks.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise, product
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..._estimators.request import Grid
from ..._runtime import resources
from .. import log, mpi
from ..results.values import Provenance, Values
from ..units.arguments import as_grid
from ..units.frame import Frame
from . import layout
from .output import check_output, check_space
from .writer import new_file

#: The values of a grid and their provenance, once for each file.
Measure = Callable[[Grid], Sequence[tuple[Values, Provenance]]]

_SHARE_OF_MEMORY = 4  # a piece's results take a quarter; particles, blocks and mesh need the rest
_DEFAULT_PIECE_BYTES = 1 << 30
_FEWEST_CELLS = 4096
#: Slabs along x keep the FFT periodic along y and z, so they may get this much thinner than wide.
_SLAB_ASPECT = (4, 1, 1)


def save_in_pieces(
    paths: Sequence[Path],
    frame: Frame,
    cells: Grid,
    measure: Measure,
    *,
    cell_bytes: float,
    field_count: int,
    memory_limit: int | None,
    overwrite: bool,
    derive: bool,
) -> None:
    """Write one file for each of the results of `measure`. Collective; the root rank writes.

    `cell_bytes` is the memory that `measure` needs for each cell, and `field_count` is the number
    of fields in each file. The paths and the free space are checked before anything is measured.
    """
    with mpi.together(), ExitStack() as files:
        mpi.warn_of_unjoined_tasks()
        writers, arrays = [], []
        if mpi.is_root():
            _check_paths(paths, overwrite, 8 * field_count * math.prod(cells.dims))
            writers = [files.enter_context(new_file(path, overwrite)) for path in paths]
        parts = list(pieces(cells, _piece_bytes(memory_limit) / cell_bytes))
        records = [Record() for _ in writers]
        for number, (corner, part) in enumerate(parts, 1):
            if len(parts) > 1:
                log.info(f"Measuring piece {number} of {len(parts)} of the grid.")
            results = measure(part)
            for index, (draft, stream) in enumerate(writers):
                records[index].add(*results[index])
                values = results[index][0]
                if number == 1:
                    fields, kind = list(values.fields.values()), np.dtype(float)
                    arrays.append(
                        layout.reserve_fields(
                            draft, fields, values.units, cells.dims, kind, part.dims
                        )
                    )
                layout.write_fields(stream, arrays[index], values, corner)
                del values
            del results  # before the next piece needs their memory
        for (draft, _), record in zip(writers, records, strict=True):
            layout.describe_grid(draft, frame, cells, record.combined(), derive)
        with mpi.together():
            pass  # no file appears unless every rank has come this far


def pieces(cells: Grid, most: float) -> Iterator[tuple[tuple[int, ...], Grid]]:
    """Yield sub-grids of at most `most` cells, each with the index of its first cell."""
    dims, sides = np.array(cells.dims), np.subtract(cells.right, cells.left)
    units = np.array([4, 1, 1])  # cuts along x fall between the chunks of the file
    layers = -(-dims // units)

    def fits(counts: np.ndarray) -> bool:
        largest = np.minimum(-(-layers // counts) * units, dims)
        return math.prod(largest.tolist()) <= max(most, _FEWEST_CELLS)

    counts = np.ones(3, int)
    while not fits(counts):
        counts[np.argmax(np.where(counts < layers, sides / counts * _SLAB_ASPECT, 0))] += 1
    while counts[0] > 1 and fits(counts - (1, 0, 0)):  # a last cut along y or z may overshoot
        counts[0] -= 1
    shape = -(-layers // counts) * units
    cuts = [[*range(0, n, step), n] for n, step in zip(dims, shape, strict=True)]
    for spans in product(*map(pairwise, cuts)):
        first, stop = np.transpose(spans)
        left = cells.left + sides * first / dims
        right = np.where(stop == dims, cells.right, cells.left + sides * stop / dims)
        yield tuple(first.tolist()), as_grid(left, right, stop - first)


class Record:
    """Collects the provenance of the pieces of one grid, and combines it into the whole's."""

    def __init__(self) -> None:
        self._provenances: list[Provenance] = []
        #: For each piece, the sum of squares of each field that may have a recorded error.
        self._squares: list[dict[str, float]] = []

    def add(self, values: Values, provenance: Provenance) -> None:
        """Take note of one piece."""
        names = {"theta", "sigma", "omega", *(provenance.get("errors") or ())} & set(values.fields)
        self._provenances.append(provenance)
        self._squares.append({name: _sum_of_squares(values, name) for name in names})

    def combined(self) -> Provenance:
        """Return the provenance of the whole grid."""
        if len(self._provenances) == 1:
            return self._provenances[0]
        # If some pieces were exact and others not, the grid is described by the others.
        whole = _merge(sorted(self._provenances, key=lambda each: not each.get("errors")))
        for name in whole.get("errors") or ():
            weights = [squares.get(name, math.nan) for squares in self._squares]
            if sum(weights) > 0:  # otherwise the largest error stays, which bounds the whole's
                errors = [(each["errors"] or {}).get(name, 0) for each in self._provenances]
                whole["errors"][name] = math.sqrt(np.average(np.square(errors), weights=weights))
        return whole | {"pieces": len(self._provenances)}


def _sum_of_squares(values: Values, name: str) -> float:
    """Return the sum of the squares of a field's numbers, without NaN."""
    return float(np.nansum(values.evaluate(name) ** 2))


def _merge(entries: list[Any]) -> Any:
    """Return the largest of some numbers, mappings merged by key, or else the first entry."""
    entries = [entry for entry in entries if entry is not None]
    if entries and all(isinstance(entry, dict) for entry in entries):
        keys = dict.fromkeys(key for entry in entries for key in entry)
        return {key: _merge([entry.get(key) for entry in entries]) for key in keys}
    if all(isinstance(entry, Real) for entry in entries):
        return max(entries, default=None)
    return entries[0]


def _piece_bytes(memory_limit: int | None) -> int:
    """Return the memory for the results of one piece, which is the same on all ranks."""
    if memory_limit is None:
        # A power of two, so that the cuts seldom change with what else runs on the machine.
        share = max(resources.memory_share(resources.ranks_on_node()) // _SHARE_OF_MEMORY, 1)
        size = min(_DEFAULT_PIECE_BYTES, 1 << (share.bit_length() - 1))
    else:
        size = memory_limit // _SHARE_OF_MEMORY
    return min(mpi.from_all(size))


def _check_paths(paths: Sequence[Path], overwrite: bool, size: int) -> None:
    for path in paths:
        check_output(path, overwrite, size)
        check_space(path.parent, size * sum(other.parent == path.parent for other in paths))
