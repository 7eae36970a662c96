"""Work out one of everything from a snapshot, and save it. Each rank saves its own copy."""

import sys

import numpy as np
import yt

import yt_tessvel as tv
from yt_tessvel._estimators import tiling
from yt_tessvel._estimators.request import tiles_of

R = (15, "Mpccm/h")


def results(path):
    ds, found = yt.load(path), {}

    def keep(label, grid, *names):
        for name in ("theta", "omega", "sampling", *names):
            found[f"{label} {name}"] = grid["tessvel", name].d

    flow, extras = tv.VelocityField(ds), ["delta", "velocity_x", "velocity_dispersion"]
    for method in ("delaunay", "voronoi", "two-step"):
        keep(method, flow.covering_grid(R, 5, method=method, fields=extras), *extras)
    for method in ("delaunay", "voronoi"):
        grid = flow.covering_grid(R, (40, 41, 42), method=method, tolerance=0.03, fields=extras)
        assert grid.ds.parameters["tessvel"]["errors"]
        keep(f"{method} mesh", grid, *extras)
    corner = {"left_edge": ([90, -5, 0], "Mpccm/h"), "right_edge": ([104, 5, 9], "Mpccm/h")}
    keep("part", flow.covering_grid((5, "Mpccm/h"), 3, fields=["density"], **corner), "density")
    smooth = {"window": "gaussian", "tolerance": 0.05, "fields": ["delta"]}
    keep("gaussian part", flow.covering_grid((3, "Mpccm/h"), 4, **smooth, **corner), "delta")
    points = np.random.default_rng(0).random((50, 3)) * 100
    keep("points", flow.at((points, "Mpccm/h"), R))
    keep("unsmoothed", flow.at((points, "Mpccm/h"), 0))
    found["spectrum"] = flow.power_spectra(16).delta_theta.d
    keep("thinned", tv.VelocityField(ds, thin=(20, "Mpccm/h")).covering_grid(R, 4))
    slab = tv.VelocityField(ds, periodic=(True, False, False))
    keep("open", slab.covering_grid(R, 5, method="voronoi"))
    few = tv.VelocityField.from_arrays((points[:2], "Mpc"), (points[2:4], "km/s"), 100)
    found["two particles"] = few.covering_grid((40, "Mpc"), 3)["tessvel", "shear_xy"].d
    return found


def more_results(path):
    """The methods, windows and options that `results` leaves out."""
    flow, found = tv.VelocityField(path), {}
    points = np.random.default_rng(0).random((20, 3)) * 100
    for label, grid in {
        "sharp": flow.covering_grid(R, 4, method="sharp"),
        "sheet": flow.covering_grid(R, 4, method="sheet", tolerance=0.1),
        "cell": flow.covering_grid(dims=(3, 4, 5), window="cell"),
        "redshift space": tv.VelocityField(path, redshift_space="z").covering_grid(R, 4),
    }.items():
        found[label] = grid["tessvel", "theta"].d
    found["radii"] = flow.at((points, "Mpccm/h"), (np.arange(20.0), "Mpccm/h"))["theta"].d
    errors = {"velocity_errors": (points[:, 0], "km/s")}
    noisy = tv.VelocityField.from_arrays(
        (points, "Mpc"), (points**2, "km/s"), 100, hubble=(70, "km/s/Mpc"), **errors
    )
    found["noise"] = noisy.covering_grid((30, "Mpc"), 3)["tessvel", "theta_noise"].d
    return found


def in_tiles(job, whole=tiling.measure):
    """Cut every exact job in three, however short it is."""
    tiling.SHORT = 0 if job.request.tolerance is None else 1e9
    return whole(job)


def thirds(job):
    x, y, z = job.centres.shape
    return tiles_of((x, y, z), (-(-x // 3), y, z))


if __name__ == "__main__":
    yt.enable_parallelism()
    tiling.measure, tiling.lattice = in_tiles, thirds
    tiling._groups = lambda job: [half for half in job.centres.halves() if len(half)]
    function, path, output = sys.argv[1:]
    rank = yt.config.ytcfg.get("yt", "internals", "global_parallel_rank")
    np.savez(f"{output}_{rank}", **globals()[function](path))
