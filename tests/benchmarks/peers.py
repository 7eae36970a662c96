"""Other codes, doing the nearest thing. Each returns a report with its time in seconds."""

import os
import resource
import struct
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter

import h5py
import numpy as np
import yt
from jobs import cut_pairs, forget_index, positions
from scipy import fft
from scipy.io import FortranFile
from scipy.spatial import Delaunay


def scipy(path):
    """Time Qhull's Delaunay triangulation, which is not periodic."""
    points = positions(path)
    start = perf_counter()
    Delaunay(points)
    return {"time": perf_counter() - start}


def cgal(path):
    """Build and time CGAL's periodic Delaunay triangulation."""
    with tempfile.TemporaryDirectory() as folder:
        program, data = Path(folder, "cgal"), Path(folder, "points")
        source = Path(__file__).with_name("cgal_periodic.cpp")
        flags = ["-O3", "-DNDEBUG", "-std=c++17", "-lgmp", "-lmpfr"]
        subprocess.run(["g++", source, "-o", program, *flags], check=True)
        positions(path).tofile(data)
        taken, cells = subprocess.check_output([program, data]).split()
    return {"time": float(taken), "tets": int(cells)}


def gadget_copy(path, copy):
    """Write a snapshot's particles in GADGET's first binary format, which DTFE reads."""
    with h5py.File(path) as file, FortranFile(copy, "w") as out:
        group, box = file["PartType1"], file["Header"].attrs["BoxSize"]
        counts = [0, count := len(group["Coordinates"]), 0, 0, 0, 0]
        fields = *counts, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, *counts, 0, 1, box, 1, 0, 1
        out.write_record(np.frombuffer(struct.pack("6i8d2i6i2i4d96x", *fields), np.uint8))
        for name in ("Coordinates", "Velocities"):
            out.write_record(group[name][:].astype(np.float32))
        out.write_record(np.arange(count, dtype=np.uint32))
    return copy


def dtfe(program, path, workers):
    """Time the DTFE code's θ on 128³ cells, as a whole process."""
    words = [program, path, f"{path}.out", "--grid", "128", "--field", "divergence_a", "--periodic"]
    settings, start = os.environ | {"OMP_NUM_THREADS": str(workers)}, perf_counter()
    subprocess.run([*words, "--input", "101", "--MpcUnit", "1"], check=True, env=settings)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    return {"time": perf_counter() - start, "gib": peak}


def overlap(count):
    """Time one cut tetrahedron, without making the shapes or the call from Python."""
    import overlap

    tets, centres = cut_pairs(count)
    shapes = [overlap.Tetrahedron(tet) for tet in tets]

    def run(places):
        spheres = [overlap.Sphere(centre, 1.0) for centre in places]
        start = perf_counter()
        volume = sum(overlap.overlap_volume(ball, shape) for shape in shapes for ball in spheres)
        return (perf_counter() - start) / (count * len(places)), volume

    taken, volume = run(centres)
    return {"time": taken - run(centres * 100)[0], "volume": volume}


def deposit(path, radius, dims, mesh, save):
    """Time yt's mass-weighted cloud-in-cell velocity, then the top-hat and the divergence by FFT.

    For a snapshot at z = 0 in Mpc/h and km/s, and a mesh no finer than `dims`.
    """
    forget_index(path)
    start, ds = perf_counter(), yt.load(path)
    cells = ds.arbitrary_grid(ds.domain_left_edge, ds.domain_right_edge, [mesh] * 3)
    box, waves = float(ds.domain_width[0]), np.arange(1 - mesh // 2, mesh // 2)
    k = np.ix_(*[2 * np.pi * waves / box] * 3)
    modes = 0
    for axis, name in enumerate("xyz"):
        velocity = cells["deposit", f"PartType1_cic_velocity_{name}"].to_value("km/s")
        modes += 1j * k[axis] * fft.fftn(velocity, norm="forward", workers=2)[np.ix_(*[waves] * 3)]
    x = np.maximum(np.sqrt(sum(along**2 for along in k)) * radius, 1e-4)
    shift = np.exp(1j * sum(k) * box * (0.5 / dims - 0.5 / mesh))
    wide = np.zeros([dims] * 3, complex)
    wide[np.ix_(*[waves] * 3)] = modes * shift * 3 * (np.sin(x) - x * np.cos(x)) / x**3
    theta = fft.ifftn(wide, norm="forward", workers=2).real / 100
    taken = perf_counter() - start
    np.save(save, theta)
    return {"time": taken}
