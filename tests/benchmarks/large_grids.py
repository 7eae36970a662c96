"""Measure the memory that `save_grid` takes, on one process and on 1, 2 and 4 MPI ranks.

    python tests/benchmarks/large_grids.py SNAPSHOT [whole] [ranks] [--tiles N]

SNAPSHOT is a periodic GADGET-4 HDF5 file with 128³ particles in 200 Mpc/h. "whole" repeats it
twice along each axis and saves θ on 512³ cells within 4 GiB. "ranks" saves θ on 256³ cells of the
snapshot itself, or with ``--tiles 2`` does the job of "whole". Linux only.
"""

import argparse
import os
import tempfile
from pathlib import Path
from time import perf_counter, process_time

import h5py
import numpy as np
import yt
from harness import measure
from tiling import tile

import yt_tessvel as tv

RADIUS = (8, "Mpccm/h")
CELLS_PER_TILE = 256


def job(path, dims, output, **resources):
    """Save θ, in a process of its own that the harness starts."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ:
        yt.enable_parallelism()
    start = perf_counter()
    flow = tv.VelocityField(yt.load(path), **resources)
    flow.save_grid(output, RADIUS, dims, only=["theta"], tolerance=1e-2, overwrite=True)
    return {"time": perf_counter() - start, "cpu": process_time()}


def check(snapshot, output):
    """Describe a saved grid, with its error against exact values at cells of all its tiles."""
    grid, flow = tv.load(output), tv.VelocityField(ds := yt.load(snapshot))
    cells = np.random.default_rng(0).integers(grid.shape[0], size=(2000, 3))
    exact = flow.at((cells % CELLS_PER_TILE + 0.5) / CELLS_PER_TILE * ds.domain_width.d, RADIUS)
    with h5py.File(output) as file:
        saved = np.array([file["grid/theta"][tuple(cell)] for cell in cells])
    error = np.sqrt(np.mean((saved - exact["theta"].d) ** 2) / np.mean(exact["theta"].d ** 2))
    provenance = grid.ds.parameters["tessvel"]
    return (
        f"{provenance.get('pieces', 1)} pieces, {Path(output).stat().st_size / 2**30:.2f} GiB on "
        f"disk, error {error:.2g}, recorded as {provenance['errors']['theta']:.2g}"
    )


def run(snapshot, tiles, settings):
    """Print the time and the peak memory for each of some (ranks, resources)."""
    dims = CELLS_PER_TILE * tiles
    with tempfile.TemporaryDirectory() as folder:
        path, output = tile(snapshot, Path(folder, "tiled.hdf5"), tiles), Path(folder, "theta.h5")
        small = tv.make_snapshot(Path(folder, "small.hdf5"), particles=16, box=25)
        # This compiles the kernels, which takes memory too.
        measure("large_grids.job", path=small, dims=96, output=output, memory_limit="64MiB")
        for ranks, resources in settings:
            found = measure(
                "large_grids.job", ranks=ranks, path=path, dims=dims, output=output, **resources
            )
            print(
                f"{128 * tiles}³ to {dims}³, {ranks or 1} ranks, {resources}: "
                f"{found['time']:.0f} s, {found['cpu']:.0f} s of CPU and {found['gib']:.2f} GiB "
                "a rank",
                flush=True,
            )
        print(check(tile(snapshot, Path(folder, "one.hdf5"), 1), output), flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("snapshot")
    parser.add_argument("parts", nargs="*", default=["whole", "ranks"])
    parser.add_argument("--tiles", type=int, default=1)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {"whole", "ranks"}:
        parser.error(f"no part is called {unknown.pop()}")
    if "whole" in arguments.parts:
        run(arguments.snapshot, 2, [(0, {"memory_limit": "4GiB"})])
    if "ranks" in arguments.parts:
        resources = {"workers": 1, "memory_limit": f"{arguments.tiles**2}GiB"}
        run(arguments.snapshot, arguments.tiles, [(n, resources) for n in (1, 2, 4)])


if __name__ == "__main__":
    main()
