"""Measure the speed and memory of yt_tessvel, beside another version and beside other codes.

    python tests/benchmarks/run.py [JOB ...] [--snapshot FILE] [--against OTHER] [--avx2]

The snapshot is a GADGET-4 HDF5 file with 128³ particles in 200 Mpc/h at z = 0. Without one,
``tv.make_snapshot`` writes one. Every run is a new process. Linux only.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import HERE, measure, median
from peers import gadget_copy
from tiling import tile

import yt_tessvel as tv

EXACT = {"radius": 15, "dims": 50}
FINE = {"radius": 8, "dims": 128}
MESH = FINE | {"tolerance": 1e-2}
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+sse4.2,+popcnt",
}
PARTICLES = 128**3


class Job(NamedTuple):
    label: str
    function: str = "jobs.grid"
    options: dict = {}  # noqa: RUF012
    #: Whether the other version, and AVX2, run it too.
    is_compared: bool = False


JOBS = {
    "delaunay": Job("Exact Delaunay, R = 15, 50³", options=EXACT, is_compared=True),
    "voronoi": Job(
        "Exact Voronoi, the same", options=EXACT | {"method": "voronoi"}, is_compared=True
    ),
    "mesh": Job("tolerance=1e-2, R = 8, 128³", options=MESH, is_compared=True),
    "command": Job("That as yt-tessvel grid --only theta", "harness.command", is_compared=True),
    "dense": Job(
        "256³ particles, to 1%, R = 15, 64³",
        options=MESH | {"radius": 15, "dims": 64},
        is_compared=True,
    ),
    "small": Job("The command on 32³ particles, exact, 32³", "harness.command", is_compared=True),
    "first": Job("The first call, which compiles", options=EXACT | {"dims": 4}, is_compared=True),
    "spectra": Job("Spectra", "jobs.spectra", is_compared=True),
    "corrected": Job(
        "Sharp, corrected spectra", "jobs.spectra", {"method": "sharp", "corrected": True}
    ),
    "out-of-core": Job(
        "θ to 1% within 600 MiB, R = 8, 128³", "jobs.saved", FINE | {"memory_limit": "600MiB"}
    ),
    "survey": Job("11,500 distances to a 64³ map with errors", "jobs.survey", {"count": 11_500}),
    "tessellation": Job("The tessellation alone", "jobs.tessellation"),
    "sharp": Job("Sharp, exact, R = 15, 50³", options=EXACT | {"method": "sharp"}),
    "sharp-mesh": Job("Sharp, tolerance=1e-2, R = 8, 128³", options=MESH | {"method": "sharp"}),
    "sheet": Job("Sheet, tolerance=1e-2, R = 8, 128³", options=MESH | {"method": "sheet"}),
    "cell": Job('window="cell", 128³', options={"dims": 128, "window": "cell"}),
    "slice": Job("An 800² slice at R = 8, once tessellated", "jobs.slice_plot", {"radius": 8}),
    "haloes": Job(
        "10⁶ points at R = 1, once tessellated", "jobs.haloes", {"count": 10**6, "radii": [1, 1]}
    ),
    "profiles": Job(
        "10⁴ profiles of ten radii, once tessellated", "jobs.profiles", {"count": 10**4}
    ),
    "radii": Job(
        "The same with R from 0.5 to 2", "jobs.haloes", {"count": 10**6, "radii": [0.5, 2]}
    ),
}


class Version(NamedTuple):
    """A copy of the package, and the settings that it runs with."""

    python: str
    env: dict

    def has_flag(self, flag):
        code = "from yt_tessvel._cli.main import main; main(['grid', '--help'])"
        words, settings = [self.python, "-c", code], os.environ | self.env
        done = subprocess.run(words, capture_output=True, text=True, env=settings, cwd=HERE)
        return flag in done.stdout


def other_version(path):
    """Return the version in a checkout, or the one that another Python has installed."""
    if Path(path, "yt_tessvel").is_dir():
        env = {"PYTHONPATH": str(Path(path).absolute()), "TESSVEL_OTHER_CHECKOUT": "1"}
        return Version(sys.executable, env)
    return Version(str(Path(path).absolute()), {"PYTHONPATH": ""})


def show(label, text):
    print(f"{label:<44}{text}", flush=True)


def optional(job, **options):
    """Return a job's report, or say why there is none."""
    try:
        return measure(job, **options)
    except (RuntimeError, OSError) as error:
        show(job, f"left out: {str(error).splitlines()[-1]}")


class Benchmark:
    """The jobs on one snapshot, which is a copy in a scratch folder."""

    def __init__(self, path, arguments):
        self.path, self.arguments, self.q = path, arguments, arguments.q
        self.kernels = Path(
            os.environ.setdefault("NUMBA_CACHE_DIR", str(path.with_name("kernels")))
        )
        self.small = tv.make_snapshot(path.with_name("small.hdf5"), particles=32, box=100)

    def run(self, name, version, **more):
        """Return the report of one run in which nothing was compiled, or everything for "first"."""
        job, options = JOBS[name], {"path": self.path, "workers": self.arguments.workers}
        if name == "first":
            with tempfile.TemporaryDirectory() as empty:
                env, options["path"] = version.env | {"NUMBA_CACHE_DIR": empty}, self.small
                return measure(
                    job.function, env=env, python=version.python, **job.options, **options
                )
        if name == "dense":
            options["path"] = self.dense
        if name in ("command", "small"):
            words = ["grid", "--radius", "8 Mpccm/h", "-o", self.path.with_name("out.h5")]
            words += (
                [self.path, "--dims", "128", "--tolerance", "1e-2"]
                if name == "command"
                else [self.small, "--dims", "32"]
            )
            words += ["--workers", str(self.arguments.workers)]
            options = {"words": words + ["--only", "theta"] * version.has_flag("--only")}
        for _ in range(3):
            kept = set(self.kernels.rglob("*"))
            for stale in (*self.path.parent.glob("*.ewah"), *self.path.parent.glob("*.h5")):
                stale.unlink()
            report = measure(job.function, **version._asdict(), **job.options | options | more)
            if kept >= set(self.kernels.rglob("*")):
                break
        return report

    @cached_property
    def dense(self):
        """A ΛCDM run of 256³ particles in 200 Mpc/h. Making one takes some minutes and 5 GiB."""
        path = self.path.with_name("dense.hdf5")
        if self.arguments.dense:
            return shutil.copyfile(self.arguments.dense, path)
        universe = {"omega_matter": 0.31, "hubble_constant": 0.68, "sigma8": 0.81}
        return tv.make_snapshot(path, particles=256, box=200, steps=16, **universe)

    def compare(self, name):
        """Print a job's rows. The versions take turns, so that both meet the same load."""
        job, versions = JOBS[name], [Version(sys.executable, {})]
        if job.is_compared and self.arguments.against:
            versions.append(other_version(self.arguments.against))
        for env in [{}, AVX2] if job.is_compared and self.arguments.avx2 else [{}]:
            held = [version._replace(env=version.env | env) for version in versions]
            runs = [[self.run(name, each) for each in held] for _ in range(self.arguments.repeats)]
            ours, *others = map(median, zip(*runs, strict=True))
            text = f"{ours['time']:6.1f} s {ours['gib']:5.2f} GiB"
            text += f" {ours['time'] / self.q:6.3f} Q" if self.q else ""
            if "before" in ours and name not in ("first", "dense"):
                text += f" {(ours['gib'] - ours['before']) * 2**30 / PARTICLES:5.0f} B each"
            for theirs in others:
                text += f" | other: {theirs['time']:6.1f} s {theirs['gib']:5.2f} GiB,"
                text += f" {theirs['time'] / ours['time']:.2f} times as long"
            show("  held to AVX2" if env else job.label, text)

    def scipy(self):
        """Q, the time of scipy's Delaunay triangulation, which later rows are divided by."""
        report = measure("peers.scipy", path=self.path)
        self.q = report["time"]
        show("scipy.spatial.Delaunay, which is Q", f"{self.q:6.1f} s {report['gib']:5.2f} GiB")

    def peers(self):
        """CGAL's tessellation and PyPI's overlap, if g++ with libcgal-dev and that are there."""
        if cgal := optional("peers.cgal", path=self.path):
            ours = self.run("tessellation", Version(sys.executable, {}), workers=1)
            show(
                "One core: CGAL's periodic Delaunay",
                f"{cgal['time']:6.1f} s, {cgal['tets']:,} cells",
            )
            show("  ours", f"{ours['time']:6.1f} s, {ours['tets']:,} cells")
        ours = measure("jobs.kernel", count=4096)
        show("One cut tetrahedron", f"{1e9 * ours['time']:6.0f} ns")
        if theirs := optional("peers.overlap", count=4096):
            gap = abs(theirs["volume"] / ours["volume"] - 1)
            show("  PyPI's overlap", f"{1e9 * theirs['time']:6.0f} ns, volumes differ by {gap:.0e}")

    def dtfe(self):
        """The DTFE program that --dtfe names, in turns with our command."""
        copy, ours = (
            gadget_copy(self.path, self.path.with_name("gadget")),
            Version(sys.executable, {}),
        )
        given = {"program": self.arguments.dtfe, "path": copy, "workers": self.arguments.workers}
        turns = range(self.arguments.repeats)
        runs = [(measure("peers.dtfe", **given), self.run("command", ours)) for _ in turns]
        for label, report in zip(
            ("DTFE", "  our command"), map(median, zip(*runs, strict=True)), strict=True
        ):
            show(label, f"{report['time']:6.1f} s {report['gib']:5.2f} GiB")

    def planner(self):
        """The CPU time of each path with a tolerance, and how far the chosen is from the best."""
        given = {"path": self.path, "radii": [5, 10, 20, 40], "sizes": [8, 24, 64]}
        for radius, size, expected, real in measure("planner.paths", **given)["rows"]:
            chosen = min(expected, key=expected.get)
            text = f"{real[chosen] / min(real.values()):.2f} of the best:" if real else "no rival"
            text += "".join(f" {k} {t:.1f} s ({expected[k]:.1f} expected)" for k, t in real.items())
            show(f"R = {radius}, {size}³: {chosen}", text)

    def scaling(self):
        """One 64³ run, tiled, so that the clustering and the work per particle stay the same."""
        seed = tv.make_snapshot(self.path.with_name("seed.hdf5"), particles=64, box=100)
        for copies in (1, 2, 4):
            tiled, count = tile(seed, self.path.with_name("tiled.hdf5"), copies), (64 * copies) ** 3
            for name, dims in (("delaunay", 16), ("mesh", 64)):
                found = self.run(name, Version(sys.executable, {}), path=tiled, dims=dims * copies)
                size = (found["gib"] - found["before"]) * 2**30 / count
                text = f"{1e6 * found['time'] / count:6.1f} µs {size:5.0f} B each"
                show(f"{64 * copies}³ particles, {name}", text)

    def accuracy(self):
        """The time and the error of each way to θ at R = 8 on 128³ cells."""
        saved = self.path.with_name("theta.npy")
        job = FINE | {"path": self.path, "save": saved}
        show("exact", f"{measure('jobs.grid', **job)['time']:6.1f} s")
        exact = np.load(saved)
        for label, name, key, values, options in (
            ("FFT", "jobs.grid", "tolerance", (0.1, 0.03, 0.01, 0.003, 0.001), {}),
            ("two-step", "jobs.grid", "mesh", (32, 64, 128), {"method": "two-step"}),
            ("yt's deposit", "peers.deposit", "mesh", (32, 64, 128), {}),
        ):
            for value in values:
                taken = measure(name, **job, **options, **{key: value})["time"]
                error = np.sqrt(np.mean((np.load(saved) - exact) ** 2) / np.mean(exact**2))
                show(f"{label}, {key} {value}", f"{taken:6.1f} s, error {error:.2g}")


STUDIES = {
    name: getattr(Benchmark, name)
    for name in ("scipy", "dtfe", "peers", "planner", "scaling", "accuracy")
}


def parse():
    labels = {name: job.label for name, job in JOBS.items()}
    labels |= {name: f"(not by default) {study.__doc__}" for name, study in STUDIES.items()}
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="jobs:\n" + "\n".join(f"  {name:<14}{label}" for name, label in labels.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB")
    parser.add_argument("--snapshot", metavar="FILE")
    parser.add_argument("--dense", metavar="FILE", help='the snapshot of the job "dense"')
    parser.add_argument("--dtfe", metavar="PROGRAM", default="DTFE", help="the DTFE code's program")
    parser.add_argument("--against", metavar="OTHER", help="a checkout, or an install's python")
    parser.add_argument("--avx2", action="store_true", help="also run with numba held to AVX2")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each job (default: 3)")
    parser.add_argument("--workers", type=int, default=2, help="threads (default: 2)")
    parser.add_argument("--q", type=float, help='the seconds that the job "scipy" took before')
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(labels):
        parser.error(f"no job is called {unknown.pop()}; choose from {', '.join(labels)}")
    for path in filter(None, (arguments.snapshot, arguments.dense, arguments.against)):
        if not Path(path).exists():
            parser.error(f"{path} does not exist")
    return arguments


def main():
    arguments = parse()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "snapshot.hdf5")
        if arguments.snapshot:
            shutil.copyfile(arguments.snapshot, path)
        else:
            tv.make_snapshot(path, particles=128, box=200)
        benchmark = Benchmark(path, arguments)
        for name in arguments.jobs:
            try:
                STUDIES[name](benchmark) if name in STUDIES else benchmark.compare(name)
            except RuntimeError as error:
                show(name, f"failed: {str(error).splitlines()[-1]}")


if __name__ == "__main__":
    main()
