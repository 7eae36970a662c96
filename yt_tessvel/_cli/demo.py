"""``yt-tessvel demo``: from nothing to statistics and maps."""

import os
from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np

from .. import theory
from .._plots.maps import plot_slice
from .._simulation import linear_spectrum, make_snapshot
from .._yt import mpi
from .._yt.analysis.statistics import moments
from .._yt.analysis.web import classify_web
from .._yt.flow import VelocityField
from .._yt.io.output import check_output, replacing
from .._yt.units.arguments import whole
from .outputs import write_picture
from .session import say

_SPACING = 2.5  # between particles, in Mpc/h, as are the radii
_MAP_RADIUS, _MOMENTS_RADIUS = 4, 10
_MAPS = {"theta": "theta.png", "sigma": "shear.png", "omega": "vorticity.png"}


def run(arguments: Namespace) -> None:
    """Make a snapshot, print its statistics and draw its maps."""
    if mpi.current() is not None:
        raise ValueError("the demo is one small process; run it without mpirun")
    particles = whole(arguments.particles, "--particles", 16)
    cells, box = whole(arguments.resolution, "--resolution"), _SPACING * particles
    folder = arguments.output or _new_folder()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; name a folder")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "snapshot.hdf5"
    for name in (path.name, *_MAPS.values()):
        check_output(folder / name, arguments.overwrite)

    say(f"Simulating {particles}^3 particles in {box:g} Mpc/h, with Omega_m = 1")
    with replacing(path, arguments.overwrite) as scratch:
        make_snapshot(scratch, particles=particles, box=box)
    say(f"Wrote {path}")

    flow = VelocityField(path)
    grid = flow.covering_grid((_MOMENTS_RADIUS, "Mpccm/h"), particles // 2)
    k = np.geomspace(1e-4, 100, 400)
    n, gamma2 = theory.spectral_slopes(_MOMENTS_RADIUS, k, linear_spectrum(k))
    say(f"\n{moments(grid)}")
    say(f"Perturbation theory gives T3 = {theory.t3(n):.2f} and T4 = {theory.t4(n, gamma2):.1f}")
    say(f"\n{classify_web(grid, threshold=0.1)}\n")

    plane = flow.covering_grid(
        (_MAP_RADIUS, "Mpccm/h"), (cells, cells, 1), right_edge=([box, box, box / cells], "Mpccm/h")
    )
    for field, name in _MAPS.items():
        write_picture(plot_slice(plane, field).save, folder / name, arguments.overwrite)


def _new_folder() -> Path:
    """Return the first of tessvel_demo, tessvel_demo_2, ... that does not exist."""
    names = ("tessvel_demo" + (f"_{number}" if number > 1 else "") for number in count(1))
    return Path(next(name for name in names if not os.path.lexists(name)))
