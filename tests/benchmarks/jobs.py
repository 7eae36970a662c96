"""Our own jobs. Each returns a report with its time in seconds."""

import os
from pathlib import Path
from time import perf_counter

import h5py
import numpy as np
import yt
from harness import memory

import yt_tessvel as tv

UNIT = "Mpccm/h"
THETA = ("tessvel", "theta")


def positions(path):
    """In the unit cube."""
    with h5py.File(path) as file:
        return file["PartType1/Coordinates"][:].astype(float) / file["Header"].attrs["BoxSize"] % 1


def warm_up(path):
    """Compile every kernel that the benchmarks use."""
    start, flow = perf_counter(), tv.VelocityField(yt.load(path))
    flow.covering_grid((15, UNIT), 4)
    first = perf_counter() - start
    for method in ("delaunay", "voronoi"):
        flow.covering_grid((15, UNIT), 48, method=method, tolerance=0.03)
    return {"time": first}


def grid(path, radius, dims, flow=None, save=None, **options):
    """From yt.load to θ, with no index file of yt's to start from."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ:
        yt.enable_parallelism()
    for index in Path(path).parent.glob(Path(path).name + "*.ewah"):
        index.unlink(missing_ok=True)
    before, start = memory("VmRSS"), perf_counter()
    field = tv.VelocityField(yt.load(path), **(flow or {}))
    result = field.covering_grid((radius, UNIT), dims, **options)
    theta = result[THETA].d
    taken = perf_counter() - start
    if save:
        np.save(save, theta)
    return {"time": taken, "before": before, "errors": result.ds.parameters["tessvel"]["errors"]}


def tessellation(path=None, side=64, on_lattice=False, workers=None):
    """From positions in memory to all blocks built."""
    from references import engine, lattice

    from yt_tessvel._estimators.tessellation.blocks import Sweep

    def build(points):
        counts, machine = [], engine(points, workers=workers)
        start = perf_counter()
        machine._particles((), 0).tessellation.sweep(
            Sweep("", lambda patch: counts.append(len(patch.tets)))
        )
        return {"time": perf_counter() - start, "tets": sum(counts)}

    random = np.random.default_rng(0).random((side**3, 3))
    build(random[:1000])
    return build(positions(path) if path else lattice(side) if on_lattice else random)


def scattered(path, radius, side):
    """`at` for random points and a grid of as many, on one tessellation."""
    flow = tv.VelocityField(ds := yt.load(path))
    points = np.random.default_rng(0).random((side**3, 3)) * ds.domain_width.d
    flow.at(points[:1000], (radius, UNIT))
    start = perf_counter()
    flow.at(points, (radius, UNIT))["theta"]
    middle = perf_counter()
    flow.covering_grid((radius, UNIT), side)[THETA]
    return {"time": middle - start, "grid": perf_counter() - middle}


def cut_pairs(count, each=48):
    """Tetrahedra a fifth of the radius in size, each with centres of unit balls that cut it."""
    random = np.random.default_rng(0)
    tets = 0.06 * random.normal(size=(count, 4, 3))
    flipped = np.linalg.det(tets[:, 1:] - tets[:, :1]) < 0
    tets[flipped] = tets[flipped][:, [1, 0, 2, 3]]
    directions = random.normal(size=(each, 3))
    centres = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return tets - tets.mean(axis=1, keepdims=True), centres


def kernel(count):
    from yt_tessvel._geometry.overlap import culling
    from yt_tessvel._geometry.overlap.tet_overlap import add_tetrahedra

    tets, centres = cut_pairs(count)
    weights, leaves = culling.zero_rows(count, 9), count // culling.LEAF
    weights[:, 0] = np.linalg.det(tets[:, 1:] - tets[:, :1]) / 6
    listed = np.tile(np.arange(len(centres), dtype=np.uint32), leaves + 1)
    cuts = culling.Cuts(np.arange(leaves + 1) * len(centres), listed)
    indices, times = np.arange(4 * count, dtype=np.uint32).reshape(-1, 4), []
    for _ in range(20):
        balls = culling.Balls(centres.T.copy(), 1.0, culling.zero_rows(len(centres), 9), 9)
        start = perf_counter()
        add_tetrahedra(tets.reshape(-1, 3), indices, weights, None, balls, cuts)
        times.append(perf_counter() - start)
    return {"time": np.median(times) / (count * len(centres)), "volume": balls.sums[:, 0].sum()}
