"""Save θ for many periodic copies of a snapshot, and count the time, memory and bytes.

    python tests/benchmarks/large_grids.py [PART ...] [--snapshot FILE]

size    128³ particles in memory, and 64 copies (512³) through a scratch file within 2 GiB
memory  2 and 20 copies, both through a scratch file within 700 MiB
ranks   64 tiles on one rank of one thread, on two, and in two unrelated processes at once
work    those tiles on 2, 4 and 8 ranks, which need not have a core each; and the last run's work
        replayed for 2048³ particles on 1,024 cores
points  `at` for 3 × 10⁷ points, which takes 6 GiB

The snapshot is a GADGET-4 HDF5 file with 128³ particles in 200 Mpc/h. Without one,
``tv.make_snapshot`` writes one. Every run is a new process. Linux only.
"""

import argparse
import heapq
import itertools
import json
import math
import os
import shutil
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from time import perf_counter, process_time
from types import SimpleNamespace

import h5py
import numpy as np
import yt
from harness import measure
from references import engine

import yt_tessvel as tv
from yt_tessvel._estimators import run, tiling
from yt_tessvel._estimators.particles.spool import ScratchFile
from yt_tessvel._estimators.request import Grid, Request
from yt_tessvel._runtime import collective

UNIT, SIDE, CELLS, RADIUS = "Mpccm/h", 200.0, 128, 8.0
COSMOLOGY = {"redshift": 0, "hubble_constant": 0.7, "omega_matter": 0.3}
#: A limit at which the snapshot's own grid has 64 tiles.
LOW_LIMIT = "24MiB"
ONE = 1, 1, 1


def piece(folder, image):
    """One copy of the particles. Positions stay float32, as production runs keep them."""
    x, v = (np.load(Path(folder, f"{name}.npy")) for name in "xv")
    return {
        "positions": (x + np.float32(SIDE) * np.float32(image), UNIT),
        "velocities": (v, "km/s"),
    }


def copies_of(folder, copies, **resources):
    pieces = [partial(piece, folder, image) for image in itertools.product(*map(range, copies))]
    box = ([[0, SIDE * n] for n in copies], UNIT)
    return tv.VelocityField.from_pieces(pieces, box, **COSMOLOGY, **resources)


def counters():
    """Count the bytes that this process sends, writes and reads, and the time of each tile."""
    found, tiles = Counter(), []

    def counted(owner, name, size):
        inner = getattr(owner, name)

        def outer(*arguments):
            result = inner(*arguments)
            found[name] += size(result, *arguments)
            return result

        setattr(owner, name, outer)

    def timed(job, inner=tiling._measured):
        if job.reserved:  # a half of a tile
            return inner(job)
        start, expected = process_time(), run.needs(job)[1]
        result = inner(job)
        tiles.append((process_time() - start, expected, job.centres.shape))
        return result

    counted(collective, "pack", lambda buffers, value: sum(map(len, buffers)))
    counted(ScratchFile, "write", lambda _, file, offset, data: len(data))
    counted(ScratchFile, "read", lambda data, *rest: len(data))
    tiling._measured = timed
    return found, tiles


def grid_job(folder, copies, **resources):
    """Save θ with a cell for each particle, in a process of its own that the harness starts."""
    if is_parallel := "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ:
        yt.enable_parallelism()
    (moved, tiles), start, cpu = counters(), perf_counter(), process_time()
    flow, dims = copies_of(folder, copies, **resources), [CELLS * n for n in copies]
    output = Path(folder, "theta.h5")
    flow.save_grid(output, (RADIUS, UNIT), dims, only=["theta"], tolerance=1e-2, overwrite=True)
    time, ranks = perf_counter() - start, [{"cpu": process_time() - cpu, "tiles": tiles, **moved}]
    if is_parallel:
        from mpi4py import MPI

        ranks = MPI.COMM_WORLD.allgather(ranks[0])
    if yt.is_root():  # in a file, since the ranks' long lines would mix in the output
        Path(folder, "ranks.json").write_text(json.dumps(ranks))
    return {"time": time}


def points_job(folder, count, **resources):
    """Time `at` for random points, and compare some of them with a call of their own."""
    points = np.random.default_rng(0).random((count, 3), np.float32) * np.float32(SIDE)
    flow, start = copies_of(folder, (1, 1, 1), **resources), process_time()
    found = flow.at((points, UNIT), (1, UNIT))["theta"].d
    time, some = process_time() - start, slice(None, None, count // 1000)
    alone = flow.at((points[some], UNIT), (1, UNIT))["theta"].d
    return {"time": time, "gap": abs(found[some] - alone).max() / alone.std()}


def error(folder):
    """Return the saved grid's error against exact values at some cells, and the recorded one."""
    grid = tv.load(Path(folder, "theta.h5"))
    cells = np.random.default_rng(0).integers(grid.shape, size=(2000, 3))
    centres = (cells % CELLS + 0.5) * SIDE / CELLS
    exact = copies_of(folder, (1, 1, 1)).at((centres, UNIT), (RADIUS, UNIT))["theta"].d
    found = grid["tessvel", "theta"].d[tuple(cells.T)]
    recorded = grid.ds.parameters["tessvel"]["errors"]["theta"]
    return math.sqrt(np.mean((found - exact) ** 2) / np.mean(exact**2)), recorded


def report(folder, copies, ranks=0, **resources):
    """Run one job and print what it took. Return its ranks' counts."""
    found = measure(
        "large_grids.grid_job", ranks=ranks, folder=folder, copies=copies, workers=1, **resources
    )
    shares, count = json.loads(Path(folder, "ranks.json").read_text()), math.prod(copies) * CELLS**3
    cpu, tiles = [share["cpu"] for share in shares], [t for share in shares for t in share["tiles"]]
    sent, written, read = [
        sum(share.get(key, 0) for share in shares) / count for key in ("pack", "write", "read")
    ]
    print(
        f"{count:,} particles, {len(shares)} ranks, {resources}: {len(tiles)} tiles of "
        f"{max(shape for *_, shape in tiles)}, {found['time']:.1f} s, {found['gib']:.2f} GiB a "
        f"rank, {1e6 * sum(cpu) / count:.2f} µs a particle, of which "
        f"{sum(t for t, *_ in tiles) / sum(cpu):.0%} in tiles; {np.mean(cpu) / max(cpu):.0%} busy; "
        f"bytes a particle: {sent:.0f} sent, {written:.0f} written to scratch, {read:.0f} read",
        flush=True,
    )
    other = sum(cpu) - sum(t for t, *_ in tiles)
    return SimpleNamespace(tiles=tiles, cpu=sum(cpu) / count, other=other / count)


def planned(copies, ranks, memory_limit):
    """Return the expected seconds of each tile that the engine cuts for so many copies a side."""
    side, total = SIDE * copies, (CELLS * copies) ** 3
    machine = engine(
        np.random.default_rng(0).random((99, 3)) * side, box=side, memory_limit=memory_limit
    )
    particles = machine._particles(()).sites
    vars(particles).update(read=total, total=total, is_small=False, particle_bytes=52)
    particles._boxes, particles._counts = (
        np.array([[0, 0, 0, *particles.space.size]]),
        np.array([total]),
    )
    grid = Grid((0, 0, 0), (side,) * 3, (CELLS * copies,) * 3)
    job = machine._job(grid, Request((RADIUS,), tolerance=1e-2, basics=frozenset(["divergence"])))
    job.loaded.comm = SimpleNamespace(size=ranks, threads=job.threads)

    @cache
    def of_shape(dims):
        return run.needs(job.part(job.centres.part(tuple(map(slice, dims))), job.reporter))[1]

    def seconds(job, parts):
        return np.array([of_shape(tuple(s.stop - s.start for s in part)) for part in parts])

    tiling._seconds = seconds
    tiles = tiling.lattice(job)
    return tiles[0].dims, seconds(job, [tile.slices for tile in tiles])


def replay(counted, copies=16, cores=1024):
    """Hand out a larger job's tiles as the engine does, with times drawn from a real run's.

    Each tile takes its expected time, times the ratio of real to expected time of a real tile. All
    that is not a tile, such as reading and sorting, is shared evenly.
    """
    ratios, random = (
        [real / expected for real, expected, _ in counted.tiles],
        np.random.default_rng(0),
    )
    shape, expected = planned(copies, cores, 2 << 30)
    seconds, ends = np.sort(expected)[::-1] * random.choice(ratios, len(expected)), [0.0] * cores
    for each in seconds.tolist():
        heapq.heapreplace(ends, ends[0] + each)
    other = counted.other * (CELLS * copies) ** 3 / cores
    print(
        f"{CELLS * copies}³ on {cores:,} ranks of one thread: {len(seconds):,} tiles of {shape}, "
        f"{max(ends) + other:.0f} s, {(np.mean(ends) + other) / (max(ends) + other):.0%} busy, "
        f"{np.mean(ends) / (max(ends) + other):.0%} in tiles",
        flush=True,
    )


def size(folder):
    """The small job runs again and again beside the large one, so that both meet the same load."""
    within, small = partial(report, memory_limit="2GiB"), []
    within(folder, ONE)  # which may have to compile
    with tempfile.TemporaryDirectory() as other, ThreadPoolExecutor() as pool:
        shutil.copytree(folder, other, dirs_exist_ok=True)
        large = pool.submit(within, other, (4, 4, 4))
        while not large.done():
            small.append(within(folder, ONE).cpu)
        ratio = large.result().cpu / np.mean(small)
        print(f"{ratio:.2f} times the small job's mean of {1e6 * np.mean(small):.2f} µs a particle")
        for each in (folder, other):
            print("error {:.2g}, recorded as {:.2g}".format(*error(each)), flush=True)


def memory(folder):
    for copies in ((2, 1, 1), (5, 2, 2)):
        report(folder, copies, memory_limit="700MiB")


def ranks(folder):
    """The unrelated processes show how much the machine itself slows two busy cores."""
    for count in (0, 2):
        report(folder, ONE, count, memory_limit=LOW_LIMIT)
    with tempfile.TemporaryDirectory() as other, ThreadPoolExecutor() as pool:
        shutil.copytree(folder, other, dirs_exist_ok=True)
        list(pool.map(partial(report, copies=ONE, memory_limit=LOW_LIMIT), (folder, other)))


def work(folder):
    for count in (2, 4, 8):
        counted = report(folder, ONE, count, memory_limit=LOW_LIMIT)
    replay(counted)


def points(folder):
    count = 3 * 10**7
    found = measure("large_grids.points_job", folder=folder, count=count, memory_limit="6GiB")
    print(
        f"{count:,} points: {found['time']:.0f} s of CPU, {found['gib']:.1f} GiB, "
        f"off by {found['gap']:.0e}"
    )


PARTS = {part.__name__: part for part in (size, memory, ranks, work, points)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--snapshot")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    with tempfile.TemporaryDirectory() as folder:
        path = arguments.snapshot or tv.make_snapshot(
            Path(folder, "s.hdf5"), particles=CELLS, box=SIDE
        )
        with h5py.File(path) as file:
            for name, key in (("x", "Coordinates"), ("v", "Velocities")):
                np.save(Path(folder, name), file["PartType1"][key][:].astype(np.float32))
        for name in arguments.parts:
            PARTS[name](folder)


if __name__ == "__main__":
    main()
