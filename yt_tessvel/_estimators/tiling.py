"""Cut a job into tiles that fit in memory, share them among the ranks, and join their results.

A tile needs only the particles in and around it, and one process measures it alone. With a
tolerance each tile meets it by itself, and so does the whole.
"""

import heapq
import math
from collections.abc import Callable, Sequence

import numpy as np

from .centres import GridCentres, Index
from .job import Job
from .particles.population import LARGEST_TILE
from .reporter import Reporter
from .request import Measurement, Tile, combined, tiles_of
from .run import TooLarge, announce_long_wait, is_worth_halving, may_use_fft, needs, run

#: The share of the room that a usual tile is planned to take, since some hold more particles.
_PLANNED = 0.95
#: The most seconds on one core that a tile is planned to take, since a stopped job loses it.
_LONGEST = 300
#: A job of fewer seconds is not cut for the sake of idle ranks.
SHORT = 2.0
#: With so many tiles for each rank, none waits long.
_ENOUGH = 8
#: On a few ranks, a finer cut must be expected to take less than this share of the time.
_GAIN = 0.88
#: The bytes of a scattered centre and of its number.
POINT_BYTES = 28


def measure(job: Job) -> list[Measurement]:
    """Return the measurement for each radius at all the centres, on every rank. Collective."""
    comm, results = job.loaded.comm, []
    is_small = job.loaded.everything.is_small
    size, seconds = needs(job)
    if (
        (is_small or size <= LARGEST_TILE)
        and size <= job.room
        and (comm.size == 1 or seconds < SHORT)
    ):
        measure_parts(job, [None], lambda number, found: results.extend(found))
        return comm.allgather(results)[0]
    is_grid = isinstance(job.centres, GridCentres)
    reserved = _result_bytes(job) + (0 if is_grid else POINT_BYTES * job.centres.count)
    job = Job(job.loaded, job.centres, job.layout, job.reporter, reserved)
    if is_grid:
        parts: list[Index] = [tile.slices for tile in lattice(job)]
    else:
        parts = _groups(job)
    whole = _Whole(job)  # only now, since grouping many points takes much memory too
    records = measure_parts(job, parts, lambda number, found: whole.add(parts[number], found))
    for array in whole.arrays:
        comm.allreduce(array)
    return whole.measurements(records)


def measure_parts(
    job: Job, parts: Sequence[Index | None], deliver: Callable[[int, list[Measurement]], None]
) -> list[Measurement]:
    """Measure some parts of a job's centres, or with None all of them, the hardest first.

    `deliver(number, measurements)` is called on the rank that made a part. Returns, for each
    radius, the record of all the parts together. Collective.
    """
    loaded, comm, is_plain = job.loaded, job.loaded.comm, job.request.subsample is None
    order, records, blanks = list(range(len(parts))), {}, np.zeros((2, len(job.radii)), np.int64)
    if is_plain:
        _warn_of_sparseness(job)
    if len(parts) > 1:
        job.reporter.info(f"Measuring in {len(parts):,} tiles.")
        if not may_use_fft(job):
            announce_long_wait(job, job.threads.workers * comm.size)
    if len(parts) > comm.size > 1:
        order = np.argsort(-_seconds(job, parts), kind="stable").tolist()

    def work(turn: int, reporter: Reporter) -> None:
        index = parts[number := order[turn]]
        centres = job.centres if index is None else job.centres.part(index)
        is_alone = centres.count == job.centres.count
        found = _measured(Job(loaded, centres, job.layout, reporter, job.reserved, is_alone))
        records[number] = [each._replace(values={}) for each in found]
        if job.hull is not None:
            blanks[0] += [_count_blanks(each, len(centres.shape)) for each in found]
            blanks[1] += centres.count
        deliver(number, found)

    loaded.share(job.method, job.layout, len(parts), work, "Measuring the tiles", job.reporter)
    comm.allreduce(blanks)
    made = sorted(item for share in comm.allgather(records) for item in share.items())
    whole = [combined(each) for each in zip(*(found for _, found in made), strict=True)]
    for radius, record, blank, count in zip(job.radii, whole, *blanks, strict=False):
        if len(parts) > 1 and record.errors:
            errors = ", ".join(f"{name} {error:.2g}" for name, error in record.errors.items())
            job.reporter.info(f"Measured errors over the rms at {job.length(radius)}: {errors}.")
        if blank and is_plain:
            (job.reporter.warn if blank == count else job.reporter.info)(
                f"{blank:,} of {count:,} values are NaN: at open boundaries, their windows, which "
                f"reach {job.length(job.window.reach(radius))} from their centres, are not wholly "
                "inside the particles' hull."
            )
    return whole


def lattice(job: Job) -> list[Tile]:
    """Return tiles of one shape that fill a job's grid. Collective.

    They are the largest that fit in memory and take a few minutes, whatever the ranks and threads.
    Only if that would leave ranks idle are they cut finer.
    """
    comm, dims = job.loaded.comm, job.centres.shape
    room, shape = min(job.room, LARGEST_TILE) * _PLANNED, dims
    while (finer := _finer(job, shape)) != shape:
        usual = _usual_tiles(job, shape)
        size, seconds = np.median([needs(part) for part in usual], axis=0)
        if (size <= room and seconds <= _LONGEST) or not is_worth_halving(usual[0]):
            break
        shape = finer
    best = tiles = tiles_of(dims, shape)
    if comm.size == 1 or len(tiles) >= _ENOUGH * comm.size or needs(job)[1] < SHORT:
        return tiles
    least = (_GAIN if comm.size <= _ENOUGH else 1) * _expected_wait(job, tiles)
    while len(tiles) < _ENOUGH * comm.size and (finer := _finer(job, shape)) != shape:
        tiles = tiles_of(dims, shape := finer)
        if (wait := _expected_wait(job, tiles)) < least:
            best, least = tiles, wait
    return best


def _finer(job: Job, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of tiles with one more cut across their longest side, if one is possible.

    A long side is a multiple of 8, so that it suits the chunks of a file.
    """
    dims, bounds = np.array(job.centres.shape), job.centres.bounds
    steps = (bounds[3:] - bounds[:3]) / np.maximum(dims - 1, 1)
    axis = int(np.argmax(np.where(np.array(shape) > 1, np.round(steps * shape, 12), -1)))
    size, side = int(dims[axis]), shape[axis]
    for count in range(math.ceil(size / side) + 1, size + 1):
        least = math.ceil(size / count)
        if (new := least if least < 32 else 8 * math.ceil(least / 8)) < side:
            return (*shape[:axis], new, *shape[axis + 1 :])
    return shape


def _usual_tiles(job: Job, shape: tuple[int, ...]) -> list[Job]:
    """Return the jobs of a few tiles of one shape, along the diagonal of the grid."""
    spare = np.subtract(job.centres.shape, shape)
    firsts = dict.fromkeys(tuple((spare * k // 4).tolist()) for k in range(5))
    tiles = (Tile(first, tuple(np.add(first, shape).tolist())) for first in firsts)
    return [job.part(job.centres.part(tile.slices), job.reporter) for tile in tiles]


def _seconds(job: Job, parts: Sequence[Index | None]) -> np.ndarray:
    """Return the rough seconds that each part takes. Collective, since the ranks share the sums."""
    comm, seconds = job.loaded.comm, np.zeros(len(parts))
    for number in range(comm.rank, len(parts), comm.size):
        centres = job.centres if (index := parts[number]) is None else job.centres.part(index)
        seconds[number] = needs(job.part(centres, job.reporter))[1]
    comm.allreduce(seconds)
    return seconds


def _expected_wait(job: Job, tiles: list[Tile]) -> float:
    """Return the rough seconds until the last rank is done, if the hardest tiles go first."""
    seconds, ends = (
        np.sort(_seconds(job, [tile.slices for tile in tiles])),
        [0.0] * job.loaded.comm.size,
    )
    for each in seconds[::-1].tolist():
        heapq.heapreplace(ends, ends[0] + each)
    return max(ends) + 0.2 * seconds[-1]  # since the last tile may take longer than expected


def _groups(job: Job) -> list[Index]:
    """Return the numbers of scattered centres, in compact groups that fit and keep ranks busy."""
    ranks, seconds = job.loaded.comm.size, needs(job)[1]
    longest = math.inf if ranks == 1 or seconds < SHORT else seconds / (1.5 * ranks)
    groups: list[Index] = []
    count = job.centres.count
    waiting = [(job.centres, np.arange(count, dtype=np.min_scalar_type(count)))]
    while waiting:
        centres, numbers = waiting.pop()
        size, seconds = needs(part := job.part(centres, job.reporter))
        is_large = size > min(job.room, LARGEST_TILE) * _PLANNED and is_worth_halving(part)
        halves = centres.halves() if is_large or (seconds > longest and centres.count > 1) else []
        parts = [(centres.part(half), numbers[half]) for half in halves]
        times = (needs(job.part(some, job.reporter))[1] for some, _ in parts)
        if is_large or (parts and sum(times) < 1.6 * seconds and len(groups) < 64 * ranks):
            waiting += parts
        else:
            groups.append(numbers)
    return groups


def _measured(job: Job) -> list[Measurement]:
    """Return a job's measurements, from its halves if it turns out not to fit in memory."""
    try:
        return run(job)
    except TooLarge:
        vars(job).pop("near", None)
    whole, records = _Whole(job), []
    for half in job.centres.halves():
        found = _measured(job.part(job.centres.part(half), job.reporter, _result_bytes(job)))
        whole.add(half, found)
        records.append([each._replace(values={}) for each in found])
        del found
    return whole.measurements([combined(each) for each in zip(*records, strict=True)])


def _result_bytes(job: Job) -> int:
    numbers = sum(map(math.prod, job.layout.shapes.values()))
    return 8 * numbers * len(job.radii) * job.centres.count


class _Whole:
    """The arrays of a job's answer, which start as zeros and are filled part by part."""

    def __init__(self, job: Job) -> None:
        shapes, self.arrays = job.layout.shapes, []
        self._values: list[dict[str, np.ndarray]] = [{} for _ in job.radii]
        for values in self._values:
            for name, components in shapes.items():
                self.arrays.append(array := np.zeros((*components, *job.centres.shape)))
                values[name] = np.moveaxis(
                    array, range(len(components)), range(-len(components), 0)
                )

    def add(self, index: Index, found: list[Measurement]) -> None:
        for values, part in zip(self._values, found, strict=True):
            for name, array in values.items():
                array[index] = part.values[name]

    def measurements(self, records: list[Measurement]) -> list[Measurement]:
        return [one._replace(values=v) for one, v in zip(records, self._values, strict=True)]


def _count_blanks(found: Measurement, axes: int) -> int:
    """Return the number of centres, with so many axes, at which every quantity is NaN."""
    firsts = (
        array[(slice(None),) * axes + (0,) * (array.ndim - axes)] for array in found.values.values()
    )
    return int(np.all([np.isnan(first) for first in firsts], axis=0).sum()) if found.values else 0


def _warn_of_sparseness(job: Job) -> None:
    radius = min(filter(None, job.radii), default=math.inf)
    if job.window_kind.has_radius and radius < job.spacing:
        job.reporter.warn(
            f"The radius {job.length(radius)} is below the mean particle spacing of "
            f"{job.length(job.spacing)}. Trust the result only where the field "
            '"sampling" is above 1.'
        )
