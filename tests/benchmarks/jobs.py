"""Our own jobs. Each returns a report with its time in seconds.

They use public names where they can, so that other versions run them too.
"""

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
    """Return a snapshot's positions in the unit cube."""
    with h5py.File(path) as file:
        return file["PartType1/Coordinates"][:].astype(float) / file["Header"].attrs["BoxSize"] % 1


def forget_index(path):
    """Delete the index that yt keeps beside a snapshot, which a first reading would not have."""
    for index in Path(path).parent.glob(Path(path).name + "*.ewah"):
        index.unlink(missing_ok=True)


def grid(path, dims, radius=None, workers=None, save=None, **options):
    """Time a grid from ``yt.load`` to θ."""
    forget_index(path)
    before, start = memory("VmRSS"), perf_counter()
    flow = tv.VelocityField(yt.load(path), workers=workers)
    theta = flow.covering_grid(*([(radius, UNIT)] if radius else []), dims=dims, **options)[THETA].d
    taken = perf_counter() - start
    if save:
        np.save(save, theta)
    return {"time": taken, "before": before}


def tessellated(path, workers):
    """Return a dataset and its flow, whose whole tessellation is built and kept."""
    flow = tv.VelocityField(ds := yt.load(path), workers=workers)
    flow.covering_grid((8, UNIT), 8)
    return ds, flow


def slice_plot(path, radius, workers=None):
    """Time the pixels of yt's default slice, after the tessellation."""
    ds, flow = tessellated(path, workers)
    start = perf_counter()
    flow.add_fields((radius, UNIT))
    assert yt.SlicePlot(ds, "z", THETA).frb[THETA].shape == (800, 800)
    return {"time": perf_counter() - start}


def haloes(path, count, radii, workers=None):
    """Time `at` for random points, after the tessellation, with radii spread evenly in log R."""
    ds, flow = tessellated(path, workers)
    random = np.random.default_rng(0)
    points = random.random((count, 3)) * ds.domain_width.d
    radius = np.exp(random.uniform(*np.log(radii), count)) if radii[0] < radii[1] else radii[0]
    start = perf_counter()
    flow.at(points, (radius, UNIT))["theta"]
    return {"time": perf_counter() - start}


def profiles(path, count, workers=None):
    """Time the profiles about random points, at ten radii from 2 to 20, after the tessellation."""
    ds, flow = tessellated(path, workers)
    points = np.random.default_rng(0).random((count, 3)) * ds.domain_width.d
    start = perf_counter()
    flow.profiles(points, (np.geomspace(2, 20, 10), UNIT))["theta"]
    return {"time": perf_counter() - start}


def spectra(path, workers=None, **options):
    """Time the spectra from ``yt.load`` on."""
    start = perf_counter()
    tv.VelocityField(yt.load(path), workers=workers).power_spectra(**options)
    return {"time": perf_counter() - start}


def survey(count, **unused):
    """Time a map with errors, from made-up distances that are about as deep as Cosmicflows-3's."""
    from astropy.coordinates import SkyCoord

    random = np.random.default_rng(0)
    normals = random.normal(size=(3, count))
    normals /= np.linalg.norm(normals, axis=0)
    sky = SkyCoord(np.arctan2(*normals[1::-1]), np.arcsin(normals[2]), unit="rad", frame="galactic")
    r = 8 + random.gamma(3, 25, count).clip(0, 250)
    z = (100 * r * (1 + 7.8e-5 * r) + random.normal(300 * normals[0], 300)) / 299_792.458
    moduli = random.normal(5 * np.log10(r * (1 + z) / 0.7) + 25, 0.4)
    start = perf_counter()
    found = tv.Survey.from_distances(sky, z, moduli, 0.4, omega_matter=0.31)
    found.covering_grid((10, "Mpc/h"), 64)["tessvel", "theta_error"]
    return {"time": perf_counter() - start}


def saved(path, radius, dims, **resources):
    """Time θ from ``yt.load`` to a file."""
    start, output = perf_counter(), Path(path).with_name("saved.h5")
    flow = tv.VelocityField(yt.load(path), **resources)
    flow.save_grid(output, (radius, UNIT), dims, only=["theta"], tolerance=1e-2)
    return {"time": perf_counter() - start}


def tessellation(path, workers=None):
    """Time the tessellation from positions in memory to all blocks built."""
    from references import engine

    from yt_tessvel._estimators.tessellation import Sweep

    def build(points):
        counts, machine = [], engine(points, workers=workers)
        start = perf_counter()
        sweep = Sweep("", lambda patch: counts.append(len(patch.tets)))
        machine._particles(()).tessellation.sweep(sweep)
        return {"time": perf_counter() - start, "tets": sum(counts)}

    build(np.random.default_rng(0).random((1000, 3)))
    return build(positions(path))


def cut_pairs(count, each=48):
    """Return tetrahedra a fifth of the radius in size, and centres of unit balls that cut them."""
    random = np.random.default_rng(0)
    tets = 0.06 * random.normal(size=(count, 4, 3))
    flipped = np.linalg.det(tets[:, 1:] - tets[:, :1]) < 0
    tets[flipped] = tets[flipped][:, [1, 0, 2, 3]]
    directions = random.normal(size=(each, 3))
    centres = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return tets - tets.mean(axis=1, keepdims=True), centres


def kernel(count):
    """Time one cut tetrahedron."""
    from yt_tessvel._geometry.overlap import culling
    from yt_tessvel._geometry.overlap.tet_overlap import add_tetrahedra

    tets, centres = cut_pairs(count)
    points, indices = tets.reshape(-1, 3), np.arange(4 * count, dtype=np.uint32).reshape(-1, 4)
    weights, boxes = culling.zero_rows(count, 9), culling.leaf_boxes(points, indices)
    weights[:, 0] = np.linalg.det(tets[:, 1:] - tets[:, :1]) / 6
    listed = np.tile(np.arange(len(centres), dtype=np.uint32), len(boxes) + 1)
    cuts, times = culling.Cuts(boxes, np.arange(len(boxes) + 1) * len(centres), listed), []
    for _ in range(20):
        spheres = np.c_[centres, np.ones(len(centres))]
        balls = culling.Balls(spheres, culling.zero_rows(len(centres), 9))
        start = perf_counter()
        add_tetrahedra(points, indices, weights, None, balls, cuts)
        times.append(perf_counter() - start)
    return {"time": np.median(times) / (count * len(centres)), "volume": balls.sums[:, 0].sum()}
